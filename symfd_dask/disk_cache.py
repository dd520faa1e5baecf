"""Files that spare the next process some work: machine code, and banks. Any number of processes may share them."""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import secrets
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
import scipy
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_BYTES = 100 * 10**6  # of one function's files; those that were used longest ago go
NO_FOLDER = (RuntimeError, OSError)  # how numba says that none is writable, or that a function has no source
_IMPORT = re.compile(r"^from symfd_dask([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class CacheFiles:
    """A file for each of a function's keys, named after all that decides its content.

    numba's own index notices only a kernel's file, not its helpers'. It also numbers the files, so
    two processes that fill it at once can leave one CPU's code under the other's key.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._folder, self._name = folder, f"{source.stem}.{function.__name__}"
        self._prefix = f"{self._name}-{_sources_digest(source)}"

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "CacheFiles | None":
        """In the folder that numba chooses, if there is one."""
        try:
            return cls(Path(FunctionCache(function).cache_path), function)
        except NO_FOLDER:
            return None

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._prefix}-{_digest(repr((key, numba.__version__, sys.version)).encode())}.nbc"

    def load(self, key: Any) -> Any:
        """None if it is missing or damaged."""
        try:
            checksum, _, content = (path := self._path(key)).read_bytes().partition(b"\n")
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return pickle.loads(content) if checksum == _digest(content).encode() else None

    def save(self, key: Any, data: Any) -> None:
        partial, content = self._folder / f".{secrets.token_hex(8)}.partial", dumps(data)
        with contextlib.suppress(OSError):  # a full disk costs only the same work again
            try:
                partial.write_bytes(f"{_digest(content)}\n".encode() + content)
                os.replace(partial, self._path(key))
            finally:
                partial.unlink(missing_ok=True)
            self._prune()

    def _prune(self) -> None:
        files, kept = {path: path.stat() for path in self._folder.glob(f"{self._name}-*.nb[ci]")}, 0
        for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
            if path.name.startswith(self._prefix) and kept + files[path].st_size <= MOST_BYTES:
                kept += files[path].st_size
            else:
                path.unlink(missing_ok=True)


def cached_on_disk(function: Function) -> Function:
    """Keep its results where the kernels are. Its arguments' `repr` must say all about them."""

    @wraps(function)
    def cached(*arguments: Any) -> Any:
        if not (files := CacheFiles.of(function)):
            return function(*arguments)
        # The last bits depend on all of these, and must not depend on who has filled the cache.
        key = (
            arguments,
            platform.machine(),
            llvmlite.binding.get_host_cpu_name(),
            np.__version__,
            scipy.__version__,
        )
        if (result := files.load(key)) is None:
            files.save(key, result := function(*arguments))
        return result

    return cast(Function, cached)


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
