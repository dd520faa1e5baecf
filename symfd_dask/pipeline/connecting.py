"""Reaching a cluster by its scheduler's address or file, or starting one on this machine."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from symfd_dask.errors import InputError
from symfd_dask.pipeline.planning import Limits, local_budget
from symfd_dask.pipeline.resources import available_cores
from symfd_dask.storage.locations import PathLike, redact
from symfd_dask.units import format_bytes

if TYPE_CHECKING:
    from distributed import Client, LocalCluster
    from distributed.deploy import Cluster

ClientLike: TypeAlias = "Client | Cluster | PathLike | None"

_CONNECT_TIMEOUT = 15  # seconds
_CLIENT_BYTES, _NANNY_BYTES = 400 * 10**6, 50 * 10**6  # this process with the scheduler, and for each worker
_ROOMY_WORKER, _LEAST_WORKER = 1250 * 10**6, 1000 * 10**6


@contextlib.contextmanager
def connected(client: ClientLike, limits: Limits, progress: bool = False) -> Iterator["Client | None"]:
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
            cluster = stack.enter_context(_local_cluster(limits))
            target = cluster.scheduler_address
            if progress:
                print(f"Dashboard: {cluster.dashboard_link}", file=sys.stderr)
        elif isinstance(target, str) and (":" not in os.path.splitdrive(target)[1] or os.path.isfile(target)):
            target = _address_in(target)
        try:
            own = Client(target, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            address = getattr(target, "scheduler_address", target)
            raise InputError(redact(f"Cannot reach a Dask scheduler at {address}: {error}")) from None
        yield stack.enter_context(own)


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


def _local_cluster(limits: Limits) -> "LocalCluster":
    """As many processes as the memory serves well, which share the threads evenly."""
    from distributed import LocalCluster

    threads, budget = limits.workers or available_cores(), local_budget(limits.memory)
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
