"""Time and peak memory of a piece of work, in a fresh process on a fixed number of cores."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from statistics import median
from typing import Any

import psutil


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int


class PeakMemory:
    """Samples the resident memory of a process and all of its children."""

    def __init__(self, pid: int) -> None:
        self.peak, self._process, self._done = 0, psutil.Process(pid), threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> "PeakMemory":
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._done.wait(0.05):
            try:
                family = [self._process, *self._process.children(recursive=True)]
                self.peak = max(self.peak, sum(member.memory_info().rss for member in family))
            except psutil.Error:
                continue


def _pin(cores: int) -> int:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    return os.getpid()


def _time(cores: int, work: Callable[..., Any], *arguments: Any) -> float:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(cores):
        started = time.perf_counter()
        work(*arguments)
        return time.perf_counter() - started


def compare(
    contenders: dict[str, tuple[int, Callable[..., Any], tuple[Any, ...]]], rounds: int
) -> dict[str, Measurement]:
    """Each contender's (cores, work, arguments), as the median of some rounds.

    They take turns, so that a slow spell of the machine hits all alike. A first round, which is not
    timed, loads libraries and compiles.
    """
    context = multiprocessing.get_context("spawn")
    pools = {name: ProcessPoolExecutor(1, context) for name in contenders}
    pids = {name: pools[name].submit(_pin, cores).result() for name, (cores, _, _) in contenders.items()}
    runs: dict[str, list[Measurement]] = {name: [] for name in contenders}
    try:
        for _ in range(rounds + 1):
            for name, (cores, work, arguments) in contenders.items():
                with PeakMemory(pids[name]) as memory:
                    seconds = pools[name].submit(_time, cores, work, *arguments).result()
                runs[name].append(Measurement(seconds, memory.peak))
    finally:
        for pool in pools.values():
            pool.shutdown()
    return {
        name: Measurement(median(run.seconds for run in timed), max(run.peak_bytes for run in timed))
        for name, (_, *timed) in runs.items()
    }
