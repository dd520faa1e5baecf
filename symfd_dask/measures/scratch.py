"""Work arrays that each thread reuses from cell to cell, since fresh pages cost as much as an FFT."""

import math
import threading
from typing import Any

import numpy as np

_CACHE_LINE = 64
_local = threading.local()


def release() -> None:
    """Free this thread's arrays."""
    vars(_local).clear()


def scratch(name: str, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An aligned, uninitialised array that is valid until this thread asks for `name` again."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    held = vars(_local)
    if name not in held or held[name].size < size:
        held.pop(name, None)
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        held[name] = memory[-memory.ctypes.data % _CACHE_LINE :]
    return held[name][:size].view(dtype).reshape(shape)
