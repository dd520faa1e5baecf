"""How the package compiles its hot loops, and caches their machine code."""

import contextlib
import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial and without the GIL: the scheduler's threads supply the parallelism.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_IMPORT = re.compile(r"^from symfd_dask([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, and cache the machine code if some folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no cache folder is writable, or there is no source
        files = FunctionCache(function)
        files._cache_file = _CacheFiles(Path(files.cache_path), function)
        compiled._cache = files
    return compiled


def helper(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class _CacheFiles:
    """A file for each variant of a kernel, named after all that decides its code.

    numba's own index notices only the kernel's file, not its helpers'. It also numbers the files, so
    two processes that fill it at once can leave one CPU's code under the other's key.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._folder, self._kernel = folder, f"{source.stem}.{function.__name__}"
        self._prefix = f"{self._kernel}-{_sources_digest(source)}"

    def _path(self, key: Any) -> Path:
        """numba's key holds the signature, the CPU's name and its features."""
        return self._folder / f"{self._prefix}-{_digest(repr((key, numba.__version__, sys.version)).encode())}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        partial = self._folder / f".{secrets.token_hex(8)}.partial"
        with contextlib.suppress(OSError):  # a full disk costs only the next compilation
            try:
                partial.write_bytes(dumps(data))
                os.replace(partial, self._path(key))
            finally:
                partial.unlink(missing_ok=True)
            for path in self._folder.glob(f"{self._kernel}-*.nb[ci]"):
                if not path.name.startswith(self._prefix):
                    path.unlink()


@cache
def _sources_digest(source: Path) -> str:
    """Of a module and of all of the package that it imports, where its helpers and constants live."""
    found, waiting = set(), {source}
    while waiting:
        found.add(path := waiting.pop())
        waiting |= _read(path)[1] - found
    return _digest("".join(sorted(_read(path)[0] for path in found)).encode())


@cache
def _read(source: Path) -> tuple[str, frozenset[Path]]:
    """A module's digest, and the package's modules that it imports."""
    content, imported = source.read_bytes(), set()
    for module, names in _IMPORT.findall(content.decode()):
        base = Path(__file__).parent.joinpath(*module.split("."))
        inner = ["__init__", *re.findall(r"\w+", names)]
        imported |= {base.with_suffix(".py"), *(base / f"{name}.py" for name in inner)}
    return _digest(content), frozenset(path for path in imported if path.is_file())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
