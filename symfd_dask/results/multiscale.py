"""One OME-Zarr pyramid: its metadata, its arrays, and windows of its planes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import zarr

from symfd_dask.results.chunks import ChunkFiles
from symfd_dask.results.metadata import array_files, described_array
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.storage.files import Folder, accessing, zarr_store
from symfd_dask.storage.stored_array import StoredArray, unseen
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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    @property
    def levels(self) -> int:
        return max(math.ceil(math.log2(max(self.shape[-2:]) / _SMALLEST)), 0) * self.reduced + 1

    def tiling(self, level: int) -> Tiling:
        shape = (*self.shape[:-2], *(-(-size >> level) for size in self.shape[-2:]))
        return Tiling(shape, _BLOCK if level else self.tile)

    @property
    def tiles_own_level_1(self) -> bool:
        """Whether a halved tile is whole files of level 1, which the tile's own task can then write."""
        return self.levels > 1 and self.zarr_format == 2 and self.tile % (2 * _CHUNK) == 0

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

    def _index(self, plane: tuple[int, ...], channel: Any, window: Window) -> tuple[Any, ...]:
        return self._along_axes(self.placement.folded_plane(plane, self.shape), channel, *window)

    def create(self, dtype: str) -> None:
        """Parts that start together write the same files."""
        planes = {
            name: math.prod(self.shape[axis] for axis in axes) for name, axes in self.placement.folded_axes.items()
        }
        axes, folder = self._along_axes({name: name for name in planes}, "c", "y", "x"), Folder(self.location)
        for level in range(self.levels):
            tiling = self.tiling(level)
            shape, sides = (
                self._along_axes(planes, self.channels, *tiling.shape[-2:]),
                (self.chunk(level), tiling.side),
            )
            for name, content in array_files(shape, axes, dtype, sides, self.zarr_format, self.dense).items():
                folder.write(f"{self.path}{level}/{name}", content)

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
    def _opened(self) -> dict[int | tuple[int, bool], Any]:
        return {}

    def _array(self, level: int, writing: bool = False) -> zarr.Array:
        if (level, writing) not in self._opened:
            location, mode = f"{self.location}/{self.path}{level}", "r+" if writing else "r"
            store = zarr_store(location, read_only=not writing)
            self._opened[level, writing] = accessing(
                location, zarr.open_array, store, mode=mode, zarr_format=self.zarr_format
            )
        return self._opened[level, writing]

    def _files(self, level: int) -> ChunkFiles:
        if level not in self._opened:
            folder = Folder(f"{self.location}/{self.path}{level}")
            if (zarray := folder.read(".zarray")) is None:
                raise FileNotFoundError(unseen(folder.location))
            self._opened[level] = ChunkFiles(folder, described_array(zarray))
        return self._opened[level]

    def read(self, level: int, plane: tuple[int, ...], window: Window, channel: int | None = None) -> np.ndarray:
        """One channel of a window, cut to the image; or all of them, stacked."""
        if self.zarr_format == 3:
            place = self._index(plane, slice(None) if channel is None else channel, window)
            return accessing(self.location, self._array(level).__getitem__, place)
        files, channels = self._files(level), range(self.channels) if channel is None else [channel]
        rows, columns = (
            slice(*part.indices(size)[:2]) for part, size in zip(window, files.shape[-2:], strict=True)
        )
        stack = np.empty((len(channels), rows.stop - rows.start, columns.stop - columns.start), files.dtype)
        for index, out in zip(channels, stack, strict=True):
            files.read(self._index(plane, index, window)[:-2], (rows, columns), out)
        return stack if channel is None else stack[0]

    def write(self, level: int, tile: Tile, pixels: np.ndarray) -> None:
        """Write the first channels of one tile of `tiling(level)`."""
        # One shard at a time: where one of several fails, zarr-python leaves the others' writes running.
        for channel, values in enumerate(pixels):
            place = self._index(tile.plane, channel, tile.window)
            if self.zarr_format == 3:
                accessing(self.location, self._array(level, writing=True).__setitem__, place, values)
            else:
                self._files(level).write(place[:-2], tile.window, values)

    def lazy(self, channel: int, level: int = 0) -> da.Array:
        """One channel as a (planes..., y, x) Dask array."""
        array, tiling = StoredArray(self._array(level), f"{self.location}/{self.path}{level}"), self.tiling(level)
        side = tiling.side * -(-_BLOCK // tiling.side)
        whole = dict.fromkeys(self.placement.folded_axes, slice(None))
        stored = da.from_array(array, chunks=(*[1] * (array.ndim - 2), side, side), name=False, meta=array.meta)
        order = [axis for axes in self.placement.folded_axes.values() for axis in axes]
        planes = stored[self._along_axes(whole, channel, slice(None), slice(None))]
        planes = planes.reshape(*(self.shape[axis] for axis in order), *tiling.shape[-2:])
        return planes.transpose(*np.argsort(order).tolist(), -2, -1)
