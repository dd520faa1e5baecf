"""Windows and tiles, for any number of spatial axes.

An image's shape is (planes..., [z,] y, x). A plane has an index for each leading axis, and a window a slice for
each spatial one. So the z of a stack belongs to the plane, and that of a volume to the window.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Plane = tuple[int, ...]
Window = tuple[slice, ...]
Margin = int | Sequence[int]  # the same along all spatial axes, or one for each


def whole(shape: Iterable[int]) -> Window:
    return tuple(slice(0, size) for size in shape)


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in window)


def corner_of(window: Window) -> tuple[int, ...]:
    return tuple(span.start for span in window)


def overlap(first: Window, second: Window) -> Window:
    """What two windows share; a slice of it stops at or before its start if that is nothing."""
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def shifted(window: Window, offsets: Iterable[int]) -> Window:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(window, offsets, strict=True))


def within(inner: Window, outer: Window) -> Window:
    """`inner` as an index into the pixels of `outer`."""
    return shifted(inner, (-span.start for span in outer))


def widened(window: Window, margin: Margin) -> Window:
    """With a margin on all sides, which may reach past the image."""
    margins = [margin] * len(window) if isinstance(margin, int) else margin
    return tuple(slice(span.start - by, span.stop + by) for span, by in zip(window, margins, strict=True))


def _nearest_pixels(places: np.ndarray, extent: Sequence[int]) -> np.ndarray:
    return np.floor(places + 0.5).astype(int).clip(0, np.subtract(extent, 1)[:, None])


def pixels_at(places: np.ndarray, extent: Sequence[int]) -> tuple[Window, np.ndarray]:
    """Of places with a row for each axis: the window around their pixels, and their indices into it."""
    pixels = _nearest_pixels(places, extent)
    window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in pixels)
    return window, pixels - pixels.min(1, keepdims=True)


def box_at(position: Sequence[int], sides: Sequence[int]) -> Window:
    """One box of a regular grid that starts at the origin."""
    return tuple(slice(at * side, (at + 1) * side) for at, side in zip(position, sides, strict=True))


def positions_on(window: Window, sides: Sequence[int]) -> list[tuple[int, ...]]:
    """The boxes of such a grid that a window lies on, in reading order."""
    ranges = (range(span.start // side, -(-span.stop // side)) for span, side in zip(window, sides, strict=True))
    return list(itertools.product(*ranges))


@dataclass(frozen=True)
class Tile:
    index: int
    plane: Plane
    window: Window

    @property
    def place(self) -> tuple[Any, ...]:
        """The tile as an index into the whole array."""
        return (*self.plane, *self.window)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.window)

    @property
    def corner(self) -> tuple[int, ...]:
        return corner_of(self.window)

    def halved(self) -> "Tile":
        return Tile(
            self.index, self.plane, tuple(slice(span.start // 2, -(-span.stop // 2)) for span in self.window)
        )

    def pieces(self, side: int) -> "Iterator[Tile]":
        """Squares or cubes, counted from the tile's corner."""
        for piece in Tiling(self.shape, (side,) * len(self.window)):
            yield Tile(self.index, self.plane, shifted(piece.window, self.corner))

    def __str__(self) -> str:
        where = ",".join(f"{span.start}:{span.stop}" for span in self.window)
        return f"tile {self.index} (region {where}{f' of plane {self.plane}' if self.plane else ''})"


@dataclass(frozen=True)
class Tiling:
    """The tiles of all planes, numbered in reading order. A row is a line of tiles; in a volume, a layer."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]  # of a tile, along each spatial axis

    @classmethod
    def regular(cls, shape: Sequence[int], side: int, dimensions: int = 2) -> "Tiling":
        """Of squares or cubes."""
        return cls(tuple(shape), (side,) * dimensions)

    @property
    def dimensions(self) -> int:
        return len(self.sides)

    @property
    def planes(self) -> tuple[int, ...]:
        """The sizes of the leading axes."""
        return self.shape[: -self.dimensions]

    @property
    def extent(self) -> tuple[int, ...]:
        """The sizes of the spatial axes."""
        return self.shape[-self.dimensions :]

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """How many tiles there are along each axis, the leading ones included."""
        return (*self.planes, *(-(-size // side) for size, side in zip(self.extent, self.sides, strict=True)))

    @property
    def down(self) -> int:
        return self.grid[-self.dimensions]

    @property
    def across(self) -> int:
        return math.prod(self.grid[1 - self.dimensions :])

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes along each axis, as Dask gives them."""
        sides = (*(1 for _ in self.planes), *self.sides)
        return tuple(
            tuple(min(side, size - at) for at in range(0, size, side))
            for size, side in zip(self.shape, sides, strict=True)
        )

    def __len__(self) -> int:
        return math.prod(self.grid)

    def __getitem__(self, index: int) -> Tile:
        if not 0 <= index < len(self):
            raise IndexError(index)
        position, leading = self.position_of(index), len(self.planes)
        return Tile(index, position[:leading], overlap(box_at(position[leading:], self.sides), whole(self.extent)))

    def __iter__(self) -> Iterator[Tile]:
        return (self[index] for index in range(len(self)))

    def position_of(self, index: int) -> tuple[int, ...]:
        """A tile's place in the `grid`."""
        return tuple(map(int, np.unravel_index(index, self.grid)))

    def holding(self, planes: Sequence[np.ndarray], places: np.ndarray) -> Iterator[tuple[Tile, np.ndarray]]:
        """Each tile that has some places, and their indices. Both arguments have a row for each axis."""
        pixels = _nearest_pixels(places, self.extent)
        tiles = np.ravel_multi_index((*planes, *(pixels // np.array(self.sides)[:, None])), self.grid)
        order = np.argsort(tiles, kind="stable")
        for group in filter(len, np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)):
            yield self[int(tiles[group[0]])], group

    def describe(self, index: int) -> str:
        return str(self[index])

    def grown(self, tile: Tile, margin: Margin) -> Window:
        """A tile's window with a margin, cut to the image."""
        return overlap(widened(tile.window, margin), whole(self.extent))

    def largest_window(self, margin: Margin) -> tuple[int, ...]:
        """The shape of the largest that `grown` gives."""
        return tuple(map(min, shape_of(widened(whole(self.sides), margin)), self.extent))

    def near(self, tile: Tile, margin: Margin = 0) -> list[int]:
        """The indices of the tiles within a margin of a tile, which may be one of another grid."""
        positions = positions_on(self.grown(tile, margin), self.sides)
        return [int(np.ravel_multi_index((*tile.plane, *position), self.grid)) for position in positions]


def assembled(window: Window, pieces: Iterable[tuple[Window, np.ndarray]]) -> np.ndarray:
    """A window's pixels from those of other windows that cover it. Leading axes, such as channels, stay."""
    pixels = None
    for span, values in pieces:
        if pixels is None:
            pixels = np.empty((*values.shape[: -len(window)], *shape_of(window)), values.dtype)
        if min(shape_of(shared := overlap(span, window))) > 0:
            leading = (slice(None),) * (values.ndim - len(window))
            pixels[leading + within(shared, window)] = values[leading + within(shared, span)]
    assert pixels is not None
    return pixels


FAN_IN = 8  # how many children a node of `Bands` has


class Bands:
    """A tree over the tiles, in which what crosses their seams is joined. Its leaves are bands of whole rows."""

    def __init__(self, tiling: Tiling) -> None:
        self._across, self._rows = tiling.across, len(tiling) // tiling.across
        self._height = max(FAN_IN // tiling.across, 1)
        self.nodes = [-(-self._rows // self._height)]  # how many each level has
        while self.nodes[-1] > 1:
            self.nodes.append(-(-self.nodes[-1] // FAN_IN))

    def __len__(self) -> int:
        return self.nodes[0]

    def rows(self, band: int) -> range:
        return range(band * self._height, min((band + 1) * self._height, self._rows))

    def tiles(self, row: int) -> range:
        return range(row * self._across, (row + 1) * self._across)

    def band_of(self, row: Any) -> Any:
        return row // self._height

    def below(self, level: int, node: int) -> range:
        """The nodes that a node joins; for a band, its tiles."""
        if level:
            return range(node * FAN_IN, min((node + 1) * FAN_IN, self.nodes[level - 1]))
        return range(self.rows(node).start * self._across, self.rows(node).stop * self._across)

    def above(self, band: int) -> list[tuple[int, int]]:
        """The (level, node) of each join that may complete an object of a band."""
        return [(level, band // FAN_IN**level) for level in range(len(self.nodes))]

    def starting_with(self, band: int) -> list[tuple[int, int]]:
        """Those of them whose first band it is."""
        return [(level, node) for level, node in self.above(band) if band % FAN_IN**level == 0]


def some_planes(planes: Sequence[int], most: int) -> list[Plane]:
    """Spread evenly over leading axes of these sizes."""
    numbers = np.unique(np.linspace(0, math.prod(planes) - 1, most).round().astype(int))
    return [tuple(map(int, np.unravel_index(number, planes))) for number in numbers]
