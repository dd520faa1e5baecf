"""How the package compiles its hot loops, and caches their machine code."""

import contextlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.types import unliteral

from symfd_dask.compiler import KernelCompiler
from symfd_dask.disk_cache import NO_FOLDER, CacheFiles, Function

# Serial and without the GIL: the scheduler's threads supply the parallelism.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = CacheFiles(Path(self.cache_path), function)  # numba's keys name the CPU

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, and cached code needs only its runtime."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    template = compiled.get_call_template
    # numba would compile it once more for each caller that passes a constant, or a counter that starts as one.
    compiled.get_call_template = lambda arguments, names: template(tuple(map(unliteral, arguments)), names)
    return compiled


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and cache the machine code if some folder is writable."""
    compiled = _compiled(function, pipeline_class=KernelCompiler, **options)
    with contextlib.suppress(*NO_FOLDER):
        compiled._cache = _KernelCache(function)
    return compiled


def helper(function: Function, **options: Any) -> Function:
    """Compile a small function into the kernels that call it."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True, **options)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. It counts no references, which is quicker to compile and to run."""
    return kernel(function, _nrt=False)


def lean_helper(function: Function) -> Function:
    return helper(function, _nrt=False)


class _FirstCompilation(event.Listener):
    def __init__(self, call: Callable[[], object]) -> None:
        self._call, self._once = call, threading.Lock()

    def on_start(self, _: Any) -> None:
        if self._once.acquire(blocking=False):
            self._call()

    def on_end(self, _: Any) -> None:
        pass


def before_compiling(call: Callable[[], object]) -> contextlib.AbstractContextManager[Any]:
    """Within it, `call` is made once, when the first kernel is not found in the cache."""
    return event.install_listener("numba:compile", _FirstCompilation(call))
