"""A Dask cluster: reaching or starting one, and how much memory its workers have."""

import contextlib
import json
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from symfd_dask.errors import InputError, RunError
from symfd_dask.measures import scratch
from symfd_dask.pipeline.executors.resources import available_cores, available_memory, local_budget
from symfd_dask.storage.locations import PathLike, redact
from symfd_dask.units import format_bytes

if TYPE_CHECKING:
    from distributed import Client, LocalCluster
    from distributed.deploy import Cluster

ClientLike: TypeAlias = "Client | Cluster | PathLike | None"

_CONNECT_TIMEOUT, _QUIET_WAIT = 15, 3  # seconds
_CLIENT_BYTES, _NANNY_BYTES = 400 * 10**6, 50 * 10**6  # this process with the scheduler, and for each worker
_ROOMY_WORKER, _LEAST_WORKER = 1250 * 10**6, 1000 * 10**6


@contextlib.contextmanager
def connected(
    client: ClientLike, workers: int | None, memory: int | None = None, progress: bool = False
) -> Iterator["Client | None"]:
    """The client itself; or one that is closed afterwards, for a cluster, an address, a file or "local"."""
    if client is None or hasattr(client, "submit"):
        yield client
        return
    if not (isinstance(client, str | os.PathLike) or hasattr(client, "scheduler_address")):
        raise InputError(
            f"client must be a distributed.Client, a cluster, a scheduler's address or file, or 'local', "
            f"not {client!r}."
        )
    from distributed import Client

    with contextlib.ExitStack() as stack:
        target: Any = os.fspath(client).strip() if isinstance(client, str | os.PathLike) else client
        if isinstance(client, str) and target.lower() == "local":
            cluster = stack.enter_context(_local_cluster(workers, memory))
            target = cluster.scheduler_address
            if progress:
                print(f"Dashboard: {cluster.dashboard_link}", file=sys.stderr)
        elif isinstance(target, str) and (":" not in os.path.splitdrive(target)[1] or os.path.isfile(target)):
            target = _address_in(target)
        try:
            connection = Client(target, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            address = getattr(target, "scheduler_address", target)
            raise InputError(redact(f"Cannot reach a Dask scheduler at {address}: {error}")) from None
        yield stack.enter_context(connection)


def _address_in(path: str) -> str:
    """Dask itself would wait for the file without end."""
    try:
        return str(json.loads(Path(path).expanduser().read_bytes())["address"])
    except OSError as error:
        raise InputError(
            f"Cannot read the scheduler file {path}: {error.strerror}. A scheduler is such a file, an address "
            "such as tcp://HOST:8786, or 'local'."
        ) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is no scheduler file, as 'dask scheduler --scheduler-file' writes.") from None


def _local_cluster(workers: int | None, memory: int | None) -> "LocalCluster":
    """As many processes as the memory serves well, which share the threads evenly."""
    from distributed import LocalCluster

    threads, budget = workers or available_cores(), local_budget(memory)
    each = {count: (budget - _CLIENT_BYTES) // count - _NANNY_BYTES for count in range(1, threads + 1)}
    if each[1] < _LEAST_WORKER:
        raise InputError(
            f"A local cluster needs {format_bytes(budget - each[1] + _LEAST_WORKER)} of memory or more, but has "
            f"{format_bytes(budget)}. Raise --memory, or leave out --scheduler."
        )
    processes = max((count for count in each if threads % count == 0 and each[count] >= _ROOMY_WORKER), default=1)
    return LocalCluster(
        n_workers=processes,
        threads_per_worker=threads // processes,
        memory_limit=each[processes],
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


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
