"""What limits a run on a large cluster: the scheduler's cost for each task, and stages of few tasks."""

import math
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

import symfd_dask as sfd
from benchmarks.report import table
from symfd_dask.pipeline.executors.schedulers import ClusterScheduler

_LOCAL = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": None}
_CORES = 200
_LEAST_SHARE = 0.002  # of the work, for a row


def _nothing(*_: object) -> None:
    """A task that costs only its scheduling."""


def scheduler_cost(tasks: int = 3000) -> float:
    """Seconds of CPU for each task, of the client and the scheduler together; the least of three turns."""
    with LocalCluster(threads_per_worker=1, **_LOCAL) as cluster, Client(cluster) as client:
        scheduler = ClusterScheduler(client, 1)
        job = scheduler.share(sfd.Ridges())
        contenders = {
            "symfd-dask": lambda: list(scheduler.map(_nothing, range(tasks), str, job)),
            "`Client.map`": lambda: client.gather(client.map(_nothing, range(tasks), pure=False)),
        }
        costs = defaultdict(list)
        with mock.patch.object(ClusterScheduler, "threads", return_value=_CORES):
            for name, work in list(contenders.items()) * 3:
                started = time.process_time()
                work()
                costs[name].append((time.process_time() - started) / tasks)
    table("CPU for one empty task", ["Through", "ms"], [[name, f"{1e3 * min(costs[name]):.1f}"] for name in costs])
    return min(costs["symfd-dask"])


def _task_seconds(source: Path, output: Path, tile: int | None, cores: int) -> dict[str, list[float]]:
    """Of a run on two workers, whose tasks are cut for so many cores."""
    with LocalCluster(threads_per_worker=1, **_LOCAL) as cluster, Client(cluster) as client:
        sfd.run(
            source, output, sfd.Ridges(graph="raw"), client=client, region=":3000,:3000", overwrite=True
        )  # warms up
        with mock.patch.object(ClusterScheduler, "threads", return_value=cores), get_task_stream(client) as stream:
            sfd.run(source, output, sfd.Ridges(graph="raw"), client=client, tile=tile, overwrite=True)
    seconds = defaultdict(list)
    for task in stream.data:
        spans = (span for span in task["startstops"] if span["action"] == "compute")
        seconds[key_split(task["key"])].append(sum(span["stop"] - span["start"] for span in spans))
    return seconds


def _stages(title: str, seconds: dict[str, list[float]], cost: float) -> None:
    """A scheduler feeds as many cores as the tasks are longer than their scheduling."""
    work, rows = sum(map(sum, seconds.values())), []
    for name, times in sorted(seconds.items(), key=lambda item: -sum(item[1])):
        each, share = sum(times) / len(times), sum(times) / work
        if share >= _LEAST_SHARE:
            rows.append([f"`{name}`", len(times), f"{share:.1%}", f"{each:.2f}", f"{each / cost:,.0f}"])
    table(title, ["Tasks", "How many", "Share of the work", "Seconds each", "Cores that can be fed"], rows)


def cluster_sizes(source: Path, output: Path) -> None:
    cost, seconds = scheduler_cost(), _task_seconds(source, output, None, _CORES)
    _stages(f"The tasks of a run for {_CORES} cores", seconds, cost)

    def duration(cores: int) -> float:
        """Each stage takes its share of the work, its scheduling or its longest task, whichever is most."""
        return sum(max(sum(times) / cores, len(times) * cost, max(times)) for times in seconds.values())

    rows = [
        [cores, f"{duration(cores):.0f}", f"{duration(1) / duration(cores):.0f}×"] for cores in (10, 50, _CORES)
    ]
    table("That run, by extrapolation", ["Cores", "Seconds", "Speed over one core"], rows)


def large_tiles(source: Path, output: Path) -> None:
    cost, seconds = scheduler_cost(), _task_seconds(source, output, 4096, 2)
    _stages("The tasks of a run with --tile 4096 for two cores", seconds, cost)
    megapixels, tasks = math.prod(sfd.open_image(source).shape) / 1e6, sum(map(len, seconds.values()))
    row = [f"{megapixels:.0f}", tasks, f"{tasks / megapixels:.2f}"]
    table("All tasks with --tile 4096", ["Megapixels", "Tasks", "For each megapixel"], [row])
