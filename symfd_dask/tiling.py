"""Square tiles over a stack of planes, numbered in reading order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Tile:
    index: int
    plane: tuple[int, ...]
    rows: slice
    columns: slice

    @property
    def window(self) -> Window:
        return self.rows, self.columns

    @property
    def place(self) -> tuple[Any, ...]:
        """The tile as an index into a (planes..., y, x) array."""
        return (*self.plane, self.rows, self.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def halved(self) -> "Tile":
        rows, columns = (slice(part.start // 2, -(-part.stop // 2)) for part in self.window)
        return Tile(self.index, self.plane, rows, columns)

    def pieces(self, side: int) -> "Iterator[Tile]":
        rows, columns = (
            [slice(start, min(start + side, part.stop)) for start in range(part.start, part.stop, side)]
            for part in self.window
        )
        return (Tile(self.index, self.plane, row, column) for row in rows for column in columns)

    def __str__(self) -> str:
        where = f"{self.rows.start}:{self.rows.stop},{self.columns.start}:{self.columns.stop}"
        return f"tile {self.index} (region {where}{f' of plane {self.plane}' if self.plane else ''})"


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]  # (planes..., y, x)
    side: int

    @property
    def down(self) -> int:
        return -(-self.shape[-2] // self.side)

    @property
    def across(self) -> int:
        return -(-self.shape[-1] // self.side)

    def __len__(self) -> int:
        return math.prod(self.shape[:-2]) * self.down * self.across

    def __getitem__(self, index: int) -> Tile:
        if not 0 <= index < len(self):
            raise IndexError(index)
        *plane, row, column = map(int, np.unravel_index(index, (*self.shape[:-2], self.down, self.across)))
        rows, columns = (
            slice(at * self.side, min((at + 1) * self.side, size))
            for at, size in zip((row, column), self.shape[-2:], strict=True)
        )
        return Tile(index, tuple(plane), rows, columns)

    def __iter__(self) -> Iterator[Tile]:
        return (self[index] for index in range(len(self)))

    def describe(self, index: int) -> str:
        return str(self[index])

    def grown(self, tile: Tile, margin: int) -> Window:
        """A tile's window with a margin, cut to the image."""
        rows, columns = (
            slice(max(part.start - margin, 0), min(part.stop + margin, size))
            for part, size in zip(tile.window, self.shape[-2:], strict=True)
        )
        return rows, columns

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes along each axis, as Dask gives them."""
        sides = (tuple(min(self.side, size - at) for at in range(0, size, self.side)) for size in self.shape[-2:])
        return (*((1,) * count for count in self.shape[:-2]), *sides)

    def touching(self, other: Tile) -> list[Tile]:
        """The tiles that a tile of another grid lies on."""
        first = (
            int(np.ravel_multi_index(other.plane, self.shape[:-2])) * self.down * self.across if other.plane else 0
        )
        return [self[index] for row in self.near(replace(other, index=first), 0) for index in row]

    def near(self, tile: Tile, margin: int) -> list[list[int]]:
        """The indices, row by row, of the tiles of the same plane within `margin` of a tile."""
        first = tile.index - tile.index % (self.down * self.across)
        rows, columns = (
            range(part.start // self.side, -(-part.stop // self.side)) for part in self.grown(tile, margin)
        )
        return [[first + row * self.across + column for column in columns] for row in rows]


def overlap(first: Window, second: Window) -> Window:
    """What two windows share; a slice of it stops at or before its start if that is nothing."""
    rows, columns = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return rows, columns


def within(inner: Window, outer: Window) -> Window:
    """`inner` as an index into the pixels of `outer`."""
    rows, columns = (
        slice(part.start - whole.start, part.stop - whole.start) for part, whole in zip(inner, outer, strict=True)
    )
    return rows, columns
