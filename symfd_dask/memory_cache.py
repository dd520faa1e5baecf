"""Arrays that are kept for use again, within a number of bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

MIN_CACHE_BYTES = 64 * 2**20


class RecentArrays:
    """Or anything else with `nbytes`. Those that were used longest ago go. Threads may share it."""

    def __init__(self, most_bytes: int) -> None:
        self._arrays, self._lock = OrderedDict[Hashable, Any](), threading.Lock()
        self._room = self._most_bytes = most_bytes

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """Another process starts with none."""
        return RecentArrays, (self._most_bytes,)

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def put(self, key: Hashable, values: Any) -> None:
        with self._lock:
            self._room += self._arrays.pop(key, np.empty(0)).nbytes - values.nbytes
            self._arrays[key] = values
            while self._room < 0:
                self._room += self._arrays.popitem(last=False)[1].nbytes

    def get_or_make(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if (values := self.get(key)) is None:
            self.put(key, values := make())
        return values


class DecodedCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._bytes, self._capacity = 0, MIN_CACHE_BYTES

    def get(self, name: Hashable, decode: Callable[..., np.ndarray], *arguments: Any, room: int = 0) -> np.ndarray:
        """`decode(*arguments)`, kept in a cache of at least `room` bytes."""
        with self._lock:  # held while decoding, so that no two threads decode one piece
            self._capacity = max(self._capacity, room)
            if name not in self._held:
                self._held[name] = decode(*arguments)
                self._bytes += self._held[name].nbytes
                while self._bytes > self._capacity and len(self._held) > 1:
                    self._bytes -= self._held.popitem(last=False)[1].nbytes
            self._held.move_to_end(name)
            return self._held[name]
