"""What every reader offers: series of levels, read a window at a time."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.io.georeference import Georeference
from symfd_dask.io.locations import redact, resolve
from symfd_dask.units import format_bytes

MAX_SIDE = 2_000_000
MAX_PLANES = 1_000_000
MAX_PIXELS = 10**12
MAX_DECODED_BYTES = 4 * 10**9  # of a strip, tile, chunk or whole picture that decodes in one piece
RGB = ("red", "green", "blue")

_HASHED_WHOLE = 64 * 2**20
_HASHED_ENDS = 2**20


@dataclass(frozen=True)
class Level:
    shape: tuple[int, ...]  # along the series' axes
    chunk: tuple[int, int]  # the (y, x) size of what decodes in one piece
    downsample: tuple[float, float] = (1.0, 1.0)
    cached: bool = False  # whether whole rows of chunks are kept decoded between reads
    depth: int = 1  # planes and channels in a chunk

    @property
    def chunk_values(self) -> int:
        return math.prod(self.chunk) * self.depth


@dataclass(frozen=True)
class Series:
    """One image of a container. Its axes include y, x and at most one c."""

    name: str
    axes: tuple[str, ...]
    levels: tuple[Level, ...]
    dtype: np.dtype
    channels: tuple[str, ...] = ()
    colour: bool = False  # whether the first three channels are red, green and blue
    alpha: int | None = None  # the index of a sample after `channels` that is transparency
    bits: int | None = None
    nodata: float | None = None
    masked: bool = False  # whether `Container.read_valid` applies
    pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    origin: tuple[float, float] = (0.0, 0.0)  # the first pixel's centre, in `unit`
    plane_steps: dict[str, tuple[float, str | None]] = field(default_factory=dict)  # by axis
    georeference: Georeference | None = None
    warnings: tuple[str, ...] = ()

    @property
    def plane_axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.axes if axis not in ("c", "y", "x"))

    def shape(self, level: int) -> tuple[int, ...]:
        """(planes..., y, x)."""
        sizes = dict(zip(self.axes, self.levels[level].shape, strict=True))
        return tuple(sizes[axis] for axis in (*self.plane_axes, "y", "x"))

    def index(self, plane: tuple[int, ...], channel: Any, rows: slice, columns: slice) -> tuple[Any, ...]:
        """An index along the series' own axes."""
        parts = dict(zip(self.plane_axes, plane, strict=True)) | {"c": channel, "y": rows, "x": columns}
        return tuple(parts[axis] for axis in self.axes)


class Container:
    series: list[Series]

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        """A (channel, y, x) window that lies inside the level."""
        raise NotImplementedError

    @property
    def companions(self) -> list[str]:
        """Where the pixels lie, besides the location that was opened."""
        return []

    def read_valid(self, series: int, level: int, rows: slice, columns: slice) -> np.ndarray:
        """Which pixels of a window of a masked series hold data."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """JSON values that change when the pixels do."""
        raise NotImplementedError


def check_size(name: str, shape: tuple[int, ...], chunk_bytes: int = 0) -> None:
    """Refuse a (planes..., y, x) shape, or a piece to decode, that is past the limits."""
    if max(shape[-2:]) > MAX_SIDE or math.prod(shape[:-2]) > MAX_PLANES or math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{name} declares a size of {' × '.join(map(str, shape))}, which is too large. The limits are "
            f"{MAX_SIDE:,} pixels a side, {MAX_PLANES:,} planes and {MAX_PIXELS:.0e} pixels in all."
        )
    if chunk_bytes > MAX_DECODED_BYTES:
        raise InputError(
            f"{name} is too large to decode: it declares {format_bytes(chunk_bytes)} in one piece, and the "
            f"limit is {format_bytes(MAX_DECODED_BYTES)}. Save it as a tiled TIFF or OME-Zarr."
        )


def damaged(location: str, detail: object) -> InputError:
    return InputError(redact(f"{location} is truncated or damaged ({detail}). Copy or save it again."))


def downsample(full: tuple[int, ...], reduced: tuple[int, ...]) -> tuple[float, float]:
    """A level's (y, x) factors: a whole number where only rounding of its size hides one."""
    pairs = list(zip(full, reduced, strict=True))
    ratio = max(full) / max(max(reduced), 1)
    for whole in (2 ** round(math.log2(ratio)), max(round(ratio), 1)):
        if all(abs(size / whole - small) < 1 for size, small in pairs):
            return float(whole), float(whole)
    return full[0] / reduced[0], full[1] / reduced[1]


def file_identity(location: str) -> dict[str, Any]:
    """A small file's checksum; a large one's ends and modification time."""
    filesystem, path = resolve(location)
    info = filesystem.info(path)
    size, digest = info["size"], hashlib.sha256()
    whole = size <= _HASHED_WHOLE
    for start, stop in [(0, size)] if whole else [(0, _HASHED_ENDS), (size - _HASHED_ENDS, size)]:
        digest.update(filesystem.cat_file(path, start=start, end=stop))
    return {"size": size, "checksum": digest.hexdigest()[:32]} | ({} if whole else {"modified": stamp(info)})


def stamp(info: dict[str, Any]) -> str:
    """The version of a file, from its fsspec listing."""
    keys = ("ETag", "etag", "mtime", "LastModified", "updated", "created")
    return next((str(info[key]) for key in keys if key in info), "")
