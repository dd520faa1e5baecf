"""One OME-Zarr pyramid: its metadata, its arrays, and windows of its planes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.errors import DamagedResultError
from symfd_dask.measures.simd import BLOCK, alternate, load_block, store, where_greater
from symfd_dask.results.metadata import array_files, described_array
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.sources.windows import lazy_windows
from symfd_dask.storage.checksums import CHANGED, damage, read_whole
from symfd_dask.storage.chunks import ChunkFiles, Layout
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url
from symfd_dask.storage.stored_array import unseen
from symfd_dask.tiling import Plane, Tile, Tiling, Window, assembled

# A chunk's side, by the number of spatial axes. One task writes twice that of a reduced level, and levels stop
# once the image is no larger than half of it.
_CHUNK = {2: 512, 3: 64}
_AXIS_TYPES = {"t": "time", "c": "channel"}
METHOD = "of the pixels that become one, that whose first channel is largest"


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
    dimensions: int = 2  # with three, the last plane axis is spatial too, and is chunked and reduced
    dense: bool = False  # whether new arrays are compressed for size rather than speed
    reduced: bool = True  # whether it has levels besides the first
    revising: bool = False  # whether writes mend what is there
    checksums: bool = True
    # Without those: whether an absent chunk at (this pyramid, level, plane, channel, window) may be blank.
    may_be_blank: Callable[..., bool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    def factors(self, level: int) -> tuple[int, ...]:
        """How much smaller a level is along each spatial axis. A coarse z waits until x has caught up."""
        voxel = self.placement.voxel_shape
        lag = max(round(math.log2(voxel[0])), 0) if voxel else 0
        return (2 ** max(level - lag, 0),) * (self.dimensions - 2) + (2**level, 2**level)

    def _extent(self, level: int) -> tuple[int, ...]:
        sizes = self.shape[-self.dimensions :]
        return tuple(-(-size // factor) for size, factor in zip(sizes, self.factors(level), strict=True))

    @cached_property
    def levels(self) -> int:
        count = 1
        while self.reduced and max(self._extent(count - 1)) > _CHUNK[self.dimensions] // 2:
            count += 1
        return count

    def tiling(self, level: int) -> Tiling:
        """Each of its tiles is written by one task."""
        side = 2 * _CHUNK[self.dimensions] if level else self.tile
        if level == 1 and self.tiles_write_level_1:
            side = self.tile // 2
        return Tiling.regular((*self.shape[: -self.dimensions], *self._extent(level)), side, self.dimensions)

    @cached_property
    def tiles_write_level_1(self) -> bool:
        """Whether a halved tile is whole files of level 1, which saves reading the largest level back."""
        is_whole_chunks = self.tile % (2 * _CHUNK[self.dimensions]) == 0 and min(self.factors(1)) == 2
        return is_whole_chunks and self.levels > 1 and self.zarr_format == 2

    def chunk(self, level: int) -> int:
        tile, usual = self.tiling(level).sides[0], _CHUNK[self.dimensions]
        if level and level == self.levels - 1:  # it is no larger
            return usual // 2
        return next((side for side in (usual, usual // 2) if tile % side == 0), tile)

    def takes_pieces_of(self, side: int) -> bool:
        """Whether a tile of level 0 can be written in pieces of this side."""
        return self.tile % side == 0 and side % self.chunk(0) == 0

    def _layout(self, level: int) -> Layout:
        block = self.tiling(level).sides[0] if self.checksums else None
        return Layout(int("t" in self.placement.folded_axes), block, self.dimensions)

    def _stored_plane(self, plane: Plane) -> Plane:
        folded = self.placement.folded_plane(plane if self.dimensions == 2 else (*plane, 0), self.shape)
        return tuple(at for axis, at in folded.items() if axis == "t" or self.dimensions == 2)

    def descriptions(self, dtype: str) -> dict[str, bytes]:
        """The files that describe its arrays, by their paths in the result."""
        files: dict[str, bytes] = {}
        for level in range(self.levels):
            tiling = self.tiling(level)
            sizes = {
                name: math.prod(tiling.shape[axis] for axis in axes)
                for name, axes in self.placement.folded_axes.items()
            }
            sizes = _in_stored_order(sizes | {"c": self.channels, "y": tiling.shape[-2], "x": tiling.shape[-1]})
            sides, layout = (self.chunk(level), tiling.sides[0]), self._layout(level)
            found = array_files(
                tuple(sizes.values()), tuple(sizes), dtype, sides, self.zarr_format, self.dense, layout
            )
            files |= {f"{self.path}{level}/{name}": content for name, content in found.items()}
        return files

    def create(self, dtype: str) -> None:
        """Parts that start together write the same files."""
        folder = Folder(self.location)
        for name, content in self.descriptions(dtype).items():
            folder.write(name, content)

    def metadata(self, name: str, method: str) -> dict[str, Any]:
        """The "multiscales" attribute."""
        datasets = []
        for level in range(self.levels):
            axes = self._axes(level).values()
            transformations = [
                {"type": "scale", "scale": [axis.step for axis in axes]},
                {"type": "translation", "translation": [axis.start for axis in axes]},
            ]
            datasets.append({"path": str(level), "coordinateTransformations": transformations})
        described = [
            {"name": letter, "type": _AXIS_TYPES.get(letter, "space")} | ({"unit": axis.unit} if axis.unit else {})
            for letter, axis in self._axes(0).items()
        ]
        return {"multiscales": [{"name": name, "axes": described, "datasets": datasets, "type": method}]}

    def _axes(self, level: int) -> dict[str, Axis]:
        place, factors = self.placement, dict(zip("zyx"[-self.dimensions :], self.factors(level), strict=True))
        axes = {
            stored: place.axis(place.plane_axes[folded[0]], factors.get(stored, 1)) if len(folded) == 1 else Axis()
            for stored, folded in place.folded_axes.items()
        }
        return _in_stored_order(axes | {"c": Axis()} | {name: place.axis(name, factors[name]) for name in "yx"})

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

    def read(self, level: int, plane: Plane, window: Window, channel: int | None = None) -> np.ndarray:
        """One channel of a window, cut to the image; or all of them, stacked."""
        channels, extent = range(self.channels) if channel is None else [channel], self._extent(level)
        window = tuple(slice(*span.indices(size)[:2]) for span, size in zip(window, extent, strict=True))
        try:
            stack = self._files(level).read(self._stored_plane(plane), channels, window)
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

    def lazy(self, channel: int, level: int = 0) -> da.Array:
        """One channel, as a Dask array with the source's axes."""
        tiling, least = self.tiling(level), 2 * _CHUNK[self.dimensions]
        chunks = Tiling(tiling.shape, tuple(side * -(-least // side) for side in tiling.sides)).chunks
        return lazy_windows(
            partial(self.read, level, channel=channel),
            chunks,
            self._files(level).dtype,
            locations=(f"{self.location}/{self.path}{level}",),
            dimensions=self.dimensions,
        )


def _in_stored_order(axes: dict[str, Any]) -> dict[str, Any]:
    return {name: axes[name] for name in "tczyx" if name in axes}


def write_tile(pyramid: Multiscale, piece: Tile, stack: np.ndarray) -> None:
    """A tile of level 0, or its next piece; with its share of level 1, if it has one."""
    pyramid.write(0, piece, stack)
    if not pyramid.tiles_write_level_1:
        return
    tile = pyramid.tiling(0)[piece.index]
    if piece == tile:
        pyramid.write(1, tile.halved(), _halved(stack, along_z=True))
    elif all(span.stop == last.stop for span, last in zip(piece.window, tile.window, strict=True)):
        reduce_tile(pyramid, 1, tile.halved())


def reduce_tile(pyramid: Multiscale, level: int, tile: Tile) -> None:
    """Write one tile of a level from the stored level above it, a chunk at a time."""
    steps = np.floor_divide(pyramid.factors(level), pyramid.factors(level - 1)).tolist()

    def reduced(piece: Tile) -> tuple[Window, np.ndarray]:
        above = tuple(
            slice(step * span.start, step * span.stop) for span, step in zip(piece.window, steps, strict=True)
        )
        return piece.window, _halved(pyramid.read(level - 1, tile.plane, above), along_z=steps[0] == 2)

    pyramid.write(level, tile, assembled(tile.window, map(reduced, tile.pieces(pyramid.chunk(level)))))


def _halved(stack: np.ndarray, along_z: bool) -> np.ndarray:
    """Of (channel, [z,] y, x). Of equals, the first in reading order survives."""
    if stack.ndim == 3:
        return _halved_plane(stack)
    depth = stack.shape[1]
    planes = np.stack([_halved(stack[:, z], along_z) for z in range(depth)], 1)
    if not along_z:
        return planes
    first, second = planes[:, ::2], planes[:, np.arange(1, depth + 1, 2).clip(None, depth - 1)]
    return np.where(second[:1] > first[:1], second, first)


def _halved_plane(stack: np.ndarray) -> np.ndarray:
    channels, height, width = stack.shape
    if height % 2 or width % (2 * BLOCK):
        stack = np.pad(stack, [(0, 0), (0, height % 2), (0, -width % (2 * BLOCK))], "edge")
    if stack.dtype == np.float32:
        halved = np.empty((channels, stack.shape[1] // 2, stack.shape[2] // 2), np.float32)
        _halve_maps(np.ascontiguousarray(stack), halved)
    else:  # labels, which have one channel
        rows = np.maximum(stack[:, ::2], stack[:, 1::2])
        halved = np.maximum(rows[..., ::2], rows[..., 1::2])
    return halved[..., : (width + 1) // 2]


@lean_kernel
def _halve_maps(stack: np.ndarray, halved: np.ndarray) -> None:
    channels, height, width = halved.shape
    for row in range(height):
        for block in range(width // BLOCK):
            a, b, c, d = _squares(stack, 4 * row * width + 2 * block * BLOCK, 2 * width)
            upper = where_greater(b, a, b, a)
            three = where_greater(c, upper, c, upper)
            for channel in range(channels):
                start = (channel * height + row) * width
                own = _squares(stack, 4 * start + 2 * block * BLOCK, 2 * width)
                value = where_greater(c, upper, own[2], where_greater(b, a, own[1], own[0]))
                store(halved, start + block * BLOCK, where_greater(d, three, own[3], value))


@lean_helper
def _squares(stack: np.ndarray, at: int, width: int) -> tuple[Any, Any, Any, Any]:
    """The four pixels of a block of squares, in reading order."""
    a, b = alternate(load_block(stack, at), load_block(stack, at + BLOCK))
    c, d = alternate(load_block(stack, at + width), load_block(stack, at + width + BLOCK))
    return a, b, c, d
