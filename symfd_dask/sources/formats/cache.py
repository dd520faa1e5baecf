"""Decoded strips, tiles or frames that serve more than one window."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

MIN_CACHE_BYTES = 64 * 2**20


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
