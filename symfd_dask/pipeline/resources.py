"""The cores and memory that this process may use: the machine's, within cgroup and SLURM limits."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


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
    return min(limits)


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
                yield from (CGROUP_ROOT / controllers / part for part in (relative, *relative.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in some files; "max" and -1 mean no limit."""
    words: list[str] = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]
