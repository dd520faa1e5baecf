"""One OME-Zarr pyramid: its metadata, its arrays, and windows of its planes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.errors import DamagedResultError
from symfd_dask.results.metadata import array_files, described_array
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.sources.windows import lazy_windows
from symfd_dask.storage.checksums import CHANGED, damage, read_whole
from symfd_dask.storage.chunks import ChunkFiles, Layout
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url
from symfd_dask.storage.stored_array import unseen
from symfd_dask.tiling import Tile, Tiling, Window

_CHUNK = 512
_BLOCK = 1024  # what one task writes of a reduced level
_SMALLEST = 256  # levels stop once the image is no larger
_AXIS_TYPES = {"t": "time", "c": "channel"}


@dataclass(frozen=True)
class Multiscale:
    """Arrays are stored as ([t,] c, [z,] y, x); callers see planes as the source has them."""

    location: str
    path: str
    shape: tuple[int, ...]  # (planes..., y, x)
    placement: Placement
    channels: int
    tile: int  # what one task writes of level 0: whole chunks, or one shard
    zarr_format: int
    dense: bool = False  # whether new arrays are compressed for size rather than speed
    reduced: bool = True  # whether it has levels besides the first
    tiles_halve: bool = False  # whether a tile's task writes its share of level 1 too, where it can
    revising: bool = False  # whether writes mend what is there
    checksums: bool = True
    # Without those: whether an absent chunk at (this pyramid, level, plane, channel, window) may be blank.
    may_be_blank: Callable[..., bool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    @property
    def levels(self) -> int:
        return max(math.ceil(math.log2(max(self.shape[-2:]) / _SMALLEST)), 0) * self.reduced + 1

    def tiling(self, level: int) -> Tiling:
        """Each of its tiles is written by one task."""
        shape = (*self.shape[:-2], *(-(-size >> level) for size in self.shape[-2:]))
        if level == 1 and self.tiles_own_level_1:
            return Tiling(shape, self.tile // 2)
        return Tiling(shape, _BLOCK if level else self.tile)

    @property
    def tiles_own_level_1(self) -> bool:
        """Whether a halved tile is whole files of level 1, which the tile's own task can then write."""
        return self.tiles_halve and self.levels > 1 and self.zarr_format == 2 and self.tile % (2 * _CHUNK) == 0

    def chunk(self, level: int) -> int:
        tile = self.tiling(level).side
        if level and level == self.levels - 1:  # it is no larger
            return _SMALLEST
        return next((side for side in (_CHUNK, _CHUNK // 2) if tile % side == 0), tile)

    def takes_pieces_of(self, side: int) -> bool:
        """Whether a tile of level 0 can be written in squares of this side."""
        return self.tile % side == 0 and side % self.chunk(0) == 0

    def _along_axes(self, planes: dict[str, Any], channel: Any, y: Any, x: Any) -> tuple[Any, ...]:
        parts = planes | {"c": channel, "y": y, "x": x}
        return tuple(parts[axis] for axis in "tczyx" if axis in parts)

    def _layout(self, level: int) -> Layout:
        return Layout(int("t" in self.placement.folded_axes), self.tiling(level).side if self.checksums else None)

    def _stored_plane(self, plane: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.placement.folded_plane(plane, self.shape).values())

    def descriptions(self, dtype: str) -> dict[str, bytes]:
        """The files that describe its arrays, by their paths in the result."""
        planes = {
            name: math.prod(self.shape[axis] for axis in axes) for name, axes in self.placement.folded_axes.items()
        }
        axes, files = self._along_axes({name: name for name in planes}, "c", "y", "x"), dict[str, bytes]()
        for level in range(self.levels):
            tiling = self.tiling(level)
            shape = self._along_axes(planes, self.channels, *tiling.shape[-2:])
            sides = self.chunk(level), tiling.side
            own = array_files(shape, axes, dtype, sides, self.zarr_format, self.dense, self._layout(level))
            files |= {f"{self.path}{level}/{name}": content for name, content in own.items()}
        return files

    def create(self, dtype: str) -> None:
        """Parts that start together write the same files."""
        folder = Folder(self.location)
        for name, content in self.descriptions(dtype).items():
            folder.write(name, content)

    def metadata(self, name: str, method: str) -> dict[str, Any]:
        """The "multiscales" attribute."""
        place = self.placement
        planes = {
            stored: place.axis(place.plane_axes[axes[0]]) if len(axes) == 1 else Axis()
            for stored, axes in place.folded_axes.items()
        }
        datasets = []
        for level in range(self.levels):
            axes = self._along_axes(planes, Axis(), place.axis("y", 2**level), place.axis("x", 2**level))
            transformations = [
                {"type": "scale", "scale": [axis.step for axis in axes]},
                {"type": "translation", "translation": [axis.start for axis in axes]},
            ]
            datasets.append({"path": str(level), "coordinateTransformations": transformations})
        described = [
            {"name": letter, "type": _AXIS_TYPES.get(letter, "space")} | ({"unit": axis.unit} if axis.unit else {})
            for letter, axis in zip(self._along_axes({name: name for name in planes}, *"cyx"), axes, strict=True)
        ]
        return {"multiscales": [{"name": name, "axes": described, "datasets": datasets, "type": method}]}

    @cached_property
    def _opened(self) -> dict[int, ChunkFiles]:
        return {}

    def _files(self, level: int) -> ChunkFiles:
        if level not in self._opened:
            folder = Folder(f"{self.location}/{self.path}{level}")
            name = "zarr.json" if self.zarr_format == 3 else ".zarray"
            if (array := described_array(name, read_whole(folder, name))) is None:
                raise damage(folder, name, CHANGED)
            judge = partial(self._may_be_blank, level) if self.may_be_blank else None
            self._opened[level] = ChunkFiles(folder, array, self._layout(level), judge)
        return self._opened[level]

    def _may_be_blank(self, level: int, stored: tuple[int, ...], channel: int, window: Window) -> bool:
        assert self.may_be_blank
        return self.may_be_blank(self, level, self.placement.unfolded_plane(stored, self.shape), channel, window)

    def read(self, level: int, plane: tuple[int, ...], window: Window, channel: int | None = None) -> np.ndarray:
        """One channel of a window, cut to the image; or all of them, stacked."""
        channels, shape = range(self.channels) if channel is None else [channel], self.tiling(level).shape
        rows, columns = (slice(*part.indices(size)[:2]) for part, size in zip(window, shape[-2:], strict=True))
        try:
            stack = self._files(level).read(self._stored_plane(plane), channels, (rows, columns))
        except DamagedResultError:
            if is_url(self.location) or Folder(self.location).exists():
                raise
            raise FileNotFoundError(unseen(self.location)) from None
        return stack if channel is None else stack[0]

    def write(self, level: int, tile: Tile, pixels: np.ndarray) -> None:
        """The first channels of a tile of `tiling(level)`, or of its next piece. The others are blank."""
        self._files(level).write(self._stored_plane(tile.plane), tile.window, pixels, self.revising)

    def damage_in(self, level: int, index: int) -> list[DamagedResultError]:
        """What is wrong with one tile of `tiling(level)`."""
        tile = self.tiling(level)[index]
        try:
            return self._files(level).damage_in(self._stored_plane(tile.plane), tile.window)
        except DamagedResultError as error:
            return [error]

    def read_channel(
        self, level: int, channel: int, plane: tuple[int, ...], rows: slice, columns: slice
    ) -> np.ndarray:
        return self.read(level, plane, (rows, columns), channel)

    def lazy(self, channel: int, level: int = 0) -> da.Array:
        """One channel as a (planes..., y, x) Dask array."""
        tiling = self.tiling(level)
        chunks = Tiling(tiling.shape, tiling.side * -(-_BLOCK // tiling.side)).chunks
        read, locations = partial(self.read_channel, level, channel), (f"{self.location}/{self.path}{level}",)
        return lazy_windows(read, chunks, self._files(level).dtype, locations=locations)
