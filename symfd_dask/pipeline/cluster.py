"""A cluster's workers: how much memory they have, and keeping their tasks within it."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

from symfd_dask.errors import InputError, RunError
from symfd_dask.measures.planar.fast import scratch
from symfd_dask.pipeline.resources import available_memory
from symfd_dask.storage.locations import redact

if TYPE_CHECKING:
    from distributed import Client

_QUIET_WAIT = 3  # seconds


class SchedulerLostError(RunError):
    """No other image of a batch can be run either."""


@contextlib.contextmanager
def reaching(client: "Client") -> Iterator[None]:
    """For calls to the scheduler, whose loss would otherwise pass for a fault of the disk or of a task."""
    from distributed.client import ClosedClientError, FutureCancelledError

    address = getattr(client.scheduler, "address", None)
    try:
        yield
    except (RunError, InputError):
        raise
    except Exception as error:
        cancelled = isinstance(error, FutureCancelledError) and error.reason == "scheduler-connection-lost"
        if not (cancelled or isinstance(error, OSError | ClosedClientError) or client.status != "running"):
            raise
        scheduler = f"the Dask scheduler at {address}" if address else "the Dask scheduler"
        raise SchedulerLostError(redact(f"The connection to {scheduler} was lost. Start it again.")) from error


def thread_count(client: "Client") -> int:
    with reaching(client):
        return sum(client.nthreads().values())


def tightest_worker(
    client: "Client", memory: int | None, threads: int | None, patience: float | None
) -> tuple[int, int]:
    """The memory limit and threads of the worker with the least memory.

    Until one has started, the cluster's own settings or else `memory` and `threads` tell. If nothing
    does, this waits for a worker: for `patience` seconds, or without end.
    """
    with reaching(client):
        workers = _running(client) or _specified(getattr(client, "cluster", None))
        if not workers and not memory:
            _wait_for_a_worker(client, patience)
            workers = _running(client)
    sizes = [(limit or memory or available_memory(), count) for limit, count in workers or [(0, threads or 1)]]
    return min(sizes)


def _running(client: "Client") -> list[tuple[int, int]]:
    workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
    return [(worker["memory_limit"], worker["nthreads"]) for worker in workers]


def _specified(cluster: object) -> list[tuple[int, int]]:
    """From the options that a LocalCluster or a dask-jobqueue cluster starts its workers with."""
    from dask.utils import parse_bytes
    from distributed.deploy.utils import nprocesses_nthreads

    options = (getattr(cluster, "new_spec", None) or {}).get("options", {})
    if options.get("memory") and options.get("cores"):  # for a whole job
        processes = options.get("processes") or nprocesses_nthreads(options["cores"])[0]
        return [(parse_bytes(options["memory"]) // processes, max(options["cores"] // processes, 1))]
    limit = options.get("memory_limit")
    if not limit or limit == "auto" or (isinstance(limit, float) and limit <= 1):
        return []
    return [(parse_bytes(limit), options.get("nthreads") or 1)]


def _wait_for_a_worker(client: "Client", patience: float | None) -> None:
    task = client.submit(int, pure=False)  # an adaptive cluster starts a worker only for a task
    try:
        with contextlib.suppress(TimeoutError):
            task.result(_QUIET_WAIT)
            return
        warnings.warn(
            "Waiting for the cluster's first worker, to learn its memory. --memory tells it.", stacklevel=2
        )
        task.result(patience)
    except TimeoutError:
        raise InputError(
            "The cluster has no worker yet, so its memory is not known. Give it with --memory."
        ) from None
    finally:
        task.cancel()


@contextlib.contextmanager
def taking_turns(tasks: int) -> Iterator[None]:
    """On a worker with more threads than its memory serves, let only some tasks run at a time."""
    from distributed import get_worker

    if get_worker().state.nthreads <= tasks:
        yield
        return
    with _turns(tasks):
        try:
            yield
        finally:
            scratch.release()  # the next turn may be another thread's


@cache
def _turns(tasks: int) -> threading.Semaphore:
    return threading.Semaphore(tasks)
