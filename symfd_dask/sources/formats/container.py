"""What every reader offers: series of levels, read a window at a time."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import DecodedCache
from symfd_dask.sources.formats.identity import file_identity, files_identity
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.placement import Axis
from symfd_dask.storage.locations import redact
from symfd_dask.storage.remote import raising_failed_reads
from symfd_dask.storage.retries import is_disk_hiccup
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import format_bytes

MAX_SIDE = 2_000_000
MAX_PLANES = 1_000_000
MAX_PIXELS = 10**12
MAX_CHUNKS, MAX_TINY_CHUNKS, TINY_CHUNK = 10**9, 10**6, 256  # the last in values
MAX_DECODED_BYTES = 4 * 10**9  # of a strip, tile, chunk or whole picture that decodes in one piece
RECENT_BYTES = 32 * 2**20  # of decoded tiles, which the margins of the next windows need again
SLAB_BYTES = 64 * 2**20  # of the planes that are read together, and kept. A container keeps two.
_ASIDES = ("label", "macro", "thumbnail", "overview", "map")
RGB = ("red", "green", "blue")
RENUMBERED = "images of one name are each a series"  # a `Series.reading`; before it, their numbers were others


class Along(NamedTuple):
    """Several planes in a row."""

    axis: int  # among the plane axes
    planes: int


@dataclass(frozen=True)
class Level:
    shape: tuple[int, ...]  # along the series' axes
    chunk: tuple[int, int]  # the (y, x) size of what decodes in one piece
    downsample: tuple[float, float] = (1.0, 1.0)
    cached: bool = False  # whether whole rows of chunks are kept decoded between reads
    depth: int = 1  # planes and channels in a chunk
    coordinates: dict[str, Axis] = field(default_factory=dict)  # of planes, where they are not the series' own
    shift: float = 0.0  # in full pixels, from the middle of the block that a pixel stands for to its centre
    deep: Along | None = None  # the axis along which a chunk holds most planes, if it holds several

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
    colour: bool = False  # whether three channels are red, green and blue: the first, unless named so
    path: str = ""  # within the container, such as a plate's "A/2/0"; it names the series too
    alpha: int | None = None  # the index of a sample after `channels` that is transparency
    bits: int | None = None
    significant_bits: int | None = None  # of those, if the metadata says that fewer are used
    tints: tuple[str, ...] = ()  # the colour that each channel is shown in, if that is red, green or blue
    # How stored values are shown. A palette's one stored sample gives three channels.
    display: Literal["plain", "inverted", "palette"] = "plain"
    nodata: float | None = None  # a stored value
    nodata_colour: tuple[float, ...] = ()  # the stored channels of a missing pixel, which must all match
    masked: bool = False  # whether `Container.read_valid` applies
    pixel_size: tuple[float, float] | None = None  # in micrometres; a georeference gives its own
    size_source: str | None = None
    unit_is_assumed: bool = False  # whether the file gives its steps as bare numbers
    coordinates: dict[str, Axis] = field(default_factory=dict)  # y and x only if the format gives them an origin
    georeference: Georeference | None = None
    data_bar: int | None = None  # the first row of a microscope's lettering
    flipped_elsewhere: bool = False  # whether QuPath and Fiji show its rows in the reverse order
    # What decides the pixels besides the file's bytes. A result is resumed only if this is the same,
    # so a correction to a reader adds an entry for the files that it changes.
    reading: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    whole: bool = False  # whether it takes in the container's other images of its size
    problem: str | None = None  # why this series cannot be read, though others may

    @property
    def plane_axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.axes if axis not in ("c", "y", "x"))

    @property
    def shown_dtype(self) -> np.dtype:
        return np.dtype(np.uint8) if self.display == "palette" else self.dtype

    @property
    def has_holes(self) -> bool:
        return self.nodata is not None or self.alpha is not None or bool(self.nodata_colour) or self.masked

    @property
    def is_aside(self) -> bool:
        """Whether it only accompanies a slide."""
        return self.name.lower().removesuffix(" image") in _ASIDES

    def stored_samples(self, channels: Sequence[int]) -> list[int]:
        """The samples that hold some channels."""
        return (
            sorted({max(channel - 2, 0) for channel in channels}) if self.display == "palette" else list(channels)
        )

    def reads_like(self, other: "Series") -> bool:
        return (self.levels[0].shape, self.dtype, self.reading) == (
            other.levels[0].shape,
            other.dtype,
            other.reading,
        )

    def shape(self, level: int) -> tuple[int, ...]:
        """(planes..., y, x)."""
        sizes = dict(zip(self.axes, self.levels[level].shape, strict=True))
        return tuple(sizes[axis] for axis in (*self.plane_axes, "y", "x"))

    def levels_with_planes_of(self, level: int) -> list[int]:
        """Some pyramids also halve z."""
        return [at for at in range(len(self.levels)) if self.shape(at)[:-2] == self.shape(level)[:-2]]

    def index(self, plane: Sequence[Any], channel: Any, rows: slice, columns: slice) -> tuple[Any, ...]:
        """An index along the series' own axes."""
        indices = dict(zip(self.plane_axes, plane, strict=True)) | {"c": channel, "y": rows, "x": columns}
        return tuple(indices[axis] for axis in self.axes)


class Container:
    location: str
    series: list[Series]
    main = 0  # the series that is read unless another is chosen
    held_bytes = 0  # by its library, beyond what the plan counts for any source

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        """A (channel, y, x) window of stored values that lies inside the level."""
        raise NotImplementedError

    def read_stack(
        self, series: int, level: int, plane: Plane, channels: list[int], window: Window, along: Along
    ) -> np.ndarray:
        """The same as (channel, z, y, x), from a plane on.

        If it decodes in whole rows, these are kept for the windows to the right, which come next.
        """
        layout, (rows, columns) = self.series[series], window
        column_bytes = along.planes * (rows.stop - rows.start) * len(channels) * layout.dtype.itemsize
        width, most = layout.shape(level)[-1], SLAB_BYTES // column_bytes
        left = 0 if width <= most else columns.start - columns.start % max(most // 2, 1)
        if not layout.levels[level].cached or columns.stop > left + most:
            return self._stacked(series, level, plane, channels, window, along)
        place = series, level, plane, channels, (rows, slice(left, min(left + most, width))), along
        slab = self._slabs.get(repr(place), self._stacked, *place, room=2 * SLAB_BYTES)
        return slab[..., columns.start - left : columns.stop - left].copy()

    def _stacked(
        self, series: int, level: int, plane: Plane, channels: list[int], window: Window, along: Along
    ) -> np.ndarray:
        before, (first, *after) = plane[: along.axis], plane[along.axis :]
        planes = ((*before, first + at, *after) for at in range(along.planes))
        stack = np.empty(0)
        for at, one in enumerate(planes):
            pixels = self.read(series, level, one, channels, window)
            if not at:
                stack = np.empty((len(pixels), along.planes, *pixels.shape[1:]), pixels.dtype)
            stack[:, at] = pixels
        return stack

    @cached_property
    def _slabs(self) -> DecodedCache:
        return DecodedCache()

    @property
    def companions(self) -> list[str]:
        """Where the pixels lie, besides the location that was opened."""
        return []

    @property
    def members(self) -> list[str]:
        """The files that hold the main series and no other image."""
        return self.companions

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        """Which pixels of a window of a masked series hold data."""
        raise NotImplementedError

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        """The (3, N) colours of a series that is shown by a palette."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """JSON values that change when the pixels do."""
        return file_identity(self.location) | files_identity(self.companions)

    def identity_of(self, series: int, level: int) -> dict[str, Any]:
        """The same for a series and level that `identity` does not cover."""
        return {}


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


def chunks_problem(shape: tuple[int, ...], chunks: tuple[int, ...]) -> str | None:
    """Why a store is in too many pieces to be read in any useful time, if it is."""
    count = math.prod(-(-size // max(side, 1)) for size, side in zip(shape, chunks, strict=True))
    if count <= (MAX_TINY_CHUNKS if math.prod(chunks) < TINY_CHUNK else MAX_CHUNKS):
        return None
    return (
        f"has {count:,} chunks of {' × '.join(map(str, chunks))}. The limit is {MAX_CHUNKS:,}, or "
        f"{MAX_TINY_CHUNKS:,} if they hold under {TINY_CHUNK} values. Save it in larger chunks."
    )


def data_bar_warning(series: Series, level: int, bottom: int) -> str | None:
    """If a level's rows down to `bottom` reach into it."""
    if series.data_bar is None or bottom <= (first := int(series.data_bar / series.levels[level].downsample[0])):
        return None
    return f"The rows from {first} on are the microscope's data bar. Leave them out with --region 0:{first},:"


def damaged(location: str, detail: object) -> InputError:
    return InputError(redact(f"{location} is truncated or damaged ({detail}). Copy or save it again."))


@contextlib.contextmanager
def parsing(location: str) -> Iterator[None]:
    """Report whatever a format's library raises as damage, unless it is a failure to read at all."""
    with raising_failed_reads():
        try:
            yield
        except (InputError, FileNotFoundError, PermissionError, MemoryError):
            raise
        except Exception as error:  # a broken file can fail anywhere in a parser
            if is_disk_hiccup(error):
                raise
            raise damaged(location, str(error).rstrip(".") or type(error).__name__) from None


def downsample(full: tuple[int, ...], reduced: tuple[int, ...]) -> tuple[float, float]:
    """A level's (y, x) factors: a whole number where only rounding of its size hides one."""
    pairs = list(zip(full, reduced, strict=True))
    ratio = max(full) / max(max(reduced), 1)
    for whole in (2 ** round(math.log2(ratio)), max(round(ratio), 1)):
        if all(abs(size / whole - small) < 1 for size, small in pairs):
            return float(whole), float(whole)
    return full[0] / reduced[0], full[1] / reduced[1]
