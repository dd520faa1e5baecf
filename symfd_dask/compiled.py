"""How the package compiles its hot loops, and caches their machine code."""

import contextlib
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from symfd_dask.disk_cache import CacheFiles, Function

# Serial and without the GIL: the scheduler's threads supply the parallelism.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and cache the machine code if some folder is writable."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no cache folder is writable, or there is no source
        files = FunctionCache(function)
        files._cache_file = CacheFiles(Path(files.cache_path), function)  # numba's keys name the CPU
        compiled._cache = files
    return compiled


def helper(function: Function, **options: Any) -> Function:
    """Compile a small function into the kernels that call it."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **wrappers, **_OPTIONS, **options)(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. It counts no references, which is quicker to compile and to run."""
    return kernel(function, _nrt=False)


def lean_helper(function: Function) -> Function:
    return helper(function, _nrt=False)
