"""A source as lazy levels for display. Those that its file lacks are made in the background."""

import itertools
import math
import threading
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import RecentArrays
from symfd_dask.sources.channels import STACKED
from symfd_dask.sources.image import Image
from symfd_dask.sources.windows import Reader, lazy_windows
from symfd_dask.tiling import Plane, Tiling, Window, box_at, overlap, positions_on, shape_of, whole, within

_COARSEST = 1024  # the side of the last level, at most
_WIDEST_GAP = 4.5  # between a file's own levels, that is left as it is
_TILE = 2048
_AT_ONCE = 2**25  # pixels of a level that are reduced without waiting for the background
_FULLY_READ = 32  # of levels that are reduced further, only some tiles are read
_MOST_VOXELS, _DEPTH = 2**24, 64
_KEPT_BYTES = 128 * 10**6

_Key = tuple[int, Image, tuple[int, ...], int, int]  # step, level, plane, and the tile's row and column


def lazy_level(
    read: Reader, shape: tuple[int, ...], dtype: Any, samples: int = 0, dimensions: int = 2
) -> da.Array:
    """Its graph stays small however large it is, since napari reads it in windows."""
    side = max(_TILE, math.ceil(max(shape[-2:]) / 16))
    chunks = Tiling.regular(shape, side).chunks if dimensions == 2 else Tiling(shape, (_DEPTH, side, side)).chunks
    return lazy_windows(read, chunks, np.dtype(dtype), samples=samples, dimensions=dimensions)


def fits_in_3d(shape: tuple[int, ...]) -> bool:
    """napari draws the last level of a volume whole."""
    return math.prod(shape[-3:]) <= _MOST_VOXELS and max(shape[-3:]) <= _TILE


class Pyramid:
    """Of one channel, or of an image in colour."""

    def __init__(self, image: Image, levels: list[int]) -> None:
        self._samples = 3 * (image.mixture.name == STACKED)
        self._dtype = image.layout.shown_dtype.newbyteorder("=") if self._samples else image.dtype
        self._files_own = [image.whole_level(level) for level in levels]
        self._kept, self._wanted = RecentArrays(_KEPT_BYTES), dict[_Key, None]()
        self._lock, self._has_news = threading.Lock(), False
        self._problem: str | None = None
        self.busy = False

    def levels(self) -> list[da.Array]:
        sides, levels = [max(level.shape[-2:]) for level in self._files_own], []
        for level, side, following in itertools.zip_longest(self._files_own, sides, sides[1:]):
            levels.append(lazy_level(partial(self._read, level), level.shape, self._dtype, self._samples))
            step, until = 1, _WIDEST_GAP * following if following else _COARSEST
            while side / step > until and step < _TILE:
                step *= 2
                shape = (*level.shape[:-2], *(-(-size // step) for size in level.shape[-2:]))
                levels.append(lazy_level(partial(self._reduced, level, step), shape, self._dtype, self._samples))
        return levels

    def volume_levels(self) -> list[da.Array]:
        """The last is small enough to be drawn in 3-D: the file's own, or every so many voxels of its last."""
        finest, levels = self._files_own[0], []
        for number in range(len(finest.layout.levels)):
            level = finest.whole_level(number)
            levels.append(lazy_level(partial(self._read, level), level.shape, self._dtype, self._samples, 3))
            if fits_in_3d(level.shape):
                return levels
        step, shape = 1, level.shape
        while not fits_in_3d(shape):
            step += 1
            shape = (*level.shape[:-3], *(-(-size // step) for size in level.shape[-3:]))
        return [*levels, lazy_level(partial(self._strided, level, step), shape, self._dtype, self._samples)]

    def _strided(self, level: Image, step: int, plane: Plane, window: Window) -> np.ndarray:
        spans = overlap(
            tuple(slice(step * span.start, step * span.stop) for span in window), whole(level.shape[-2:])
        )
        return self._read(level, (*plane[:-1], step * plane[-1]), spans)[::step, ::step]

    def display_range(self) -> tuple[float, float]:
        if self._samples and self._dtype == np.uint8:
            return 0, 255
        level = self._files_own[-1]
        plane = tuple(size // 2 for size in level.shape[:-2])
        starts = [sorted({max(size * at // 4 - 256, 0) for at in (1, 2, 3)}) for size in level.shape[-2:]]
        windows = (
            tuple(slice(at, min(at + 512, size)) for at, size in zip(corner, level.shape[-2:], strict=True))
            for corner in itertools.product(*starts)
        )
        values = np.hstack([self._read(level, plane, window)[::2, ::2].ravel() for window in windows]).astype(
            float
        )
        if not (values := values[np.isfinite(values)]).size:
            return 0, 1
        low, high = np.quantile(values, [0.001, 0.999]).tolist()
        return (low, high) if low < high else (values.min(), max(values.max(), values.min() + 1))

    def take_news(self) -> bool:
        """Whether more has been reduced since the last call."""
        with self._lock:
            news, problem, self._has_news, self._problem = self._has_news, self._problem, False, None
        if problem:
            raise InputError(problem)
        return news

    def rest(self) -> None:
        with self._lock:
            self._wanted.clear()

    def _read(self, level: Image, plane: Plane, window: Window) -> np.ndarray:
        pixels = level.read(plane, window)
        if self._samples:
            pixels = np.moveaxis(np.nan_to_num(pixels) if level.may_miss_pixels else pixels, 0, -1)
        return pixels.astype(self._dtype, copy=False)

    def _reduced(self, level: Image, step: int, plane: Plane, window: Window) -> np.ndarray:
        """What is not there yet is left blank."""
        side, stride = _TILE // step, max(step // _FULLY_READ, 1)
        shown = np.zeros((*shape_of(window), 3) if self._samples else shape_of(window), self._dtype)
        now = step == 2 or math.prod(level.shape[-2:]) <= _AT_ONCE
        span = side * stride
        for row, column in positions_on(window, (span, span)):
            tile = box_at((row, column), (span, span))
            pixels = self._tile((step, level, plane, row * stride, column * stride), now)
            shared = overlap(tile, window)
            if pixels is not None:
                shown[within(shared, window)] = (
                    pixels[within(shared, tile)] if stride == 1 else pixels.mean((0, 1))
                )
        return shown

    def _tile(self, key: _Key, now: bool) -> np.ndarray | None:
        with self._lock:
            if (pixels := self._kept.get(key)) is not None:
                return pixels
            if not now:
                if self._wanted and next(iter(self._wanted))[2] != key[2]:  # another plane is shown by now
                    self._wanted.clear()
                self._wanted[key] = None
                if not self.busy:
                    self.busy = True
                    threading.Thread(target=self._work, daemon=True).start()
                return None
        return self._reduce(key)

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._wanted:
                    self.busy = False
                    return
                key = min(self._wanted, key=lambda wanted: wanted[0])  # what is in view, before napari's thumbnail
            try:
                self._reduce(key)
            except Exception as error:
                self._problem = str(error)
                self.rest()
            self._has_news = True

    def _reduce(self, key: _Key) -> np.ndarray:
        """The coarser steps come almost free, and are kept too."""
        asked, level, plane, *place = key
        window = overlap(box_at(place, (_TILE, _TILE)), whole(level.shape[-2:]))
        pixels, step, made = self._read(level, plane, window), 1, {}
        while step < asked or (step < _TILE and max(level.shape[-2:]) / step > _COARSEST):
            pixels, step = _halved(pixels), 2 * step
            if step >= asked:
                made[step, *key[1:]] = (pixels if self._dtype.kind == "f" else np.rint(pixels)).astype(self._dtype)
        with self._lock:
            for tile_key, values in made.items():
                self._kept.put(tile_key, values)
                self._wanted.pop(tile_key, None)
        return made[key]


def _halved(pixels: np.ndarray) -> np.ndarray:
    if any(odd := [size % 2 for size in pixels.shape[:2]]):
        pixels = np.pad(pixels, [(0, more) for more in odd] + [(0, 0)] * (pixels.ndim - 2), "edge")
    rows = np.add(pixels[::2], pixels[1::2], dtype=np.float32)
    return (rows[:, ::2] + rows[:, 1::2]) / 4
