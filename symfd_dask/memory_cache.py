"""Arrays that are kept for use again, within a number of bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np


class RecentArrays:
    """Those that were used longest ago go. Threads may share it."""

    def __init__(self, most_bytes: int) -> None:
        self._arrays, self._lock, self._room = OrderedDict[Hashable, np.ndarray](), threading.Lock(), most_bytes

    def get(self, key: Hashable) -> np.ndarray | None:
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def put(self, key: Hashable, values: np.ndarray) -> None:
        with self._lock:
            self._room += self._arrays.pop(key, values[:0]).nbytes - values.nbytes
            self._arrays[key] = values
            while self._room < 0:
                self._room += self._arrays.popitem(last=False)[1].nbytes

    def get_or_make(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        if (values := self.get(key)) is None:
            self.put(key, values := make())
        return values
