"""The cores and memory that this process may use: the machine's, within cgroup, SLURM and ulimit limits."""

import contextlib
import ctypes
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil
import pyarrow as pa

from symfd_dask import validation as check
from symfd_dask.units import parse_bytes

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
_DEFAULT_SHARE = 0.8  # of the machine's memory
_RESERVED_BY_LIBRARIES, _RESERVED_BY_THREAD = 400 * 10**6, 80 * 10**6  # a thread has a stack and an arena
_RESERVED_BY_MIMALLOC = 2**30  # at Arrow's first allocation
_LARGE_RESERVATION = 100 * 10**6  # more than dense tissue's, which fresh pages would slow


_reserved: list[int] = []  # bytes, by the tasks of this process
_released = threading.Condition()


@contextlib.contextmanager
def reserving(size: int, room: int) -> Iterator[None]:
    """Wait until the other tasks leave enough of the room, or there are none."""
    with _released:
        _released.wait_for(lambda: not _reserved or sum(_reserved) + size <= room)
        _reserved.append(size)
    try:
        if size > _LARGE_RESERVATION:
            return_freed_memory()
        yield
    finally:
        with _released:
            _reserved.remove(size)
            _released.notify_all()


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed, where no other can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def checked_workers(workers: int | None) -> int | None:
    return None if workers is None else check.integer("workers", workers, 1, 4096)


def checked_memory(memory: int | str | None) -> int | None:
    return None if memory is None else max(parse_bytes(memory), 1)


def local_budget(asked: int | None) -> int:
    available = available_memory()
    return min(asked or int(_DEFAULT_SHARE * available), available)


def available_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")
    for folder in _cgroups("cpu"):
        for numbers in (_numbers(folder, "cpu.max"), _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")):
            if len(numbers) == 2:
                limits.append(math.ceil(numbers[0] / numbers[1]))
    return max(min(limits), 1)


def available_memory() -> int:
    limits = [psutil.virtual_memory().total]
    limits += [megabytes << 20 for megabytes in _slurm("SLURM_MEM_PER_NODE")]
    limits += [megabytes * available_cores() << 20 for megabytes in _slurm("SLURM_MEM_PER_CPU")]
    for folder in _cgroups("memory"):
        limits += _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits + _address_space())


def _address_space() -> list[int]:
    """What `ulimit -v` and `-d` leave for memory in use, since they also count what is only reserved."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    used = process.memory_info()
    limits = (
        (process.rlimit(kind)[0], size)
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data))
    )
    to_come = _RESERVED_BY_LIBRARIES + _RESERVED_BY_THREAD * available_cores()
    pool = pa.default_memory_pool()
    if pool.backend_name == "mimalloc" and not pool.max_memory():
        to_come += _RESERVED_BY_MIMALLOC
    return [
        max(limit - max(size - used.rss, 0) - to_come, 1)
        for limit, size in limits
        if limit != psutil.RLIM_INFINITY
    ]


def _slurm(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdigit() and int(value) else []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it, since any of them may hold the limit."""
    with contextlib.suppress(OSError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 or version 1
                relative = Path(group.lstrip("/"))
                # A shared mount may list its controllers in another order, but each one's name links to it.
                for mount in {controllers, controller if controllers else ""}:
                    yield from (CGROUP_ROOT / mount / folder for folder in (relative, *relative.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in some files; "max" and -1 mean no limit."""
    words: list[str] = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]
