"""The geometry of a CZI: which blocks make up each plane of each level of a scene."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.tiling import Window, overlap


class Block(NamedTuple):
    """A directory entry. czifile 2019, the last for Python 3.11, describes it in other words than later ones."""

    entry: Any
    start: dict[str, int]
    size: dict[str, int]
    stored: dict[str, int]  # less than `size` in a pyramid
    scene: int
    dtype: np.dtype
    samples: int

    @classmethod
    def of(cls, entry: Any) -> "Block":
        names = (entry.dims if hasattr(entry, "dims") else entry.axes)[:-1]  # the last is the samples'
        start, size, stored = (
            {name: int(value) for name, value in zip(names, values, strict=False) if name != "S"}
            for values in (entry.start, entry.shape, entry.stored_shape)
        )
        scene = entry.start[names.index("S")] if "S" in names else max(getattr(entry, "scene_index", 0), 0)
        return cls(entry, start, size, stored, scene, np.dtype(entry.dtype).base, entry.shape[-1])

    @property
    def longest(self) -> int:
        return max(self.stored["Y"], self.stored["X"])

    @property
    def reduction(self) -> float:
        """The file's coordinates to a stored pixel."""
        exact = max(self.size["Y"], self.size["X"]) / self.longest
        return round(exact) if abs(exact - round(exact)) < 0.02 * exact else exact


class Scene:
    def __init__(self, blocks: list[Block]) -> None:
        groups: dict[float, list[Block]] = {}
        for block in sorted(blocks, key=lambda block: -block.longest):  # a sliver's reduction is imprecise
            misfits = {factor: abs(math.log(factor / block.reduction)) for factor in groups}
            near = [factor for factor in misfits if misfits[factor] < 0.1 + 0.5 / block.longest]
            groups.setdefault(min(near, key=misfits.__getitem__, default=block.reduction), []).append(block)
        self.factors = sorted(groups)
        self.finest = groups[self.factors[0]]
        self.first = {axis: min(block.start[axis] for block in self.finest) for axis in self.finest[0].start}
        self.sizes = {
            axis: max(block.start[axis] + block.size[axis] for block in self.finest) - first
            for axis, first in self.first.items()
        }
        self.plane_axes = [axis for axis, size in self.sizes.items() if axis not in "CYX" and size > 1]
        self._levels = [self._by_position(groups[factor]) for factor in self.factors]

    def _by_position(self, blocks: list[Block]) -> dict[tuple[int, ...], list[Block]]:
        """By plane and channel, in the order of painting: later tiles of a mosaic lie on top."""
        found = defaultdict(list)
        for block in sorted(blocks, key=lambda block: (block.entry.mosaic_index or 0, block.entry.file_position)):
            spans = (
                range(at := block.start.get(axis, 0) - self.first.get(axis, 0), at + block.size.get(axis, 1))
                for axis in (*self.plane_axes, "C")
            )
            for position in itertools.product(*spans):
                found[position].append(block)
        return dict(found)

    def shape(self, level: int) -> tuple[int, int]:
        height, width = (max(round(self.sizes[axis] / self.factors[level]), 1) for axis in "YX")
        return height, width

    @property
    def is_whole(self) -> bool:
        """Whether every plane and channel is one block."""
        positions = math.prod(self.sizes.get(axis, 1) for axis in (*self.plane_axes, "C"))
        spanning = all(block.size[axis] == self.sizes[axis] for block in self.finest for axis in "YX")
        return spanning and len(self._levels[0]) == positions

    def touching(
        self, level: int, position: tuple[int, ...], window: Window, stored_level: int
    ) -> Iterator[tuple[Block, Window, Window]]:
        """The blocks of `stored_level` in a window of `level`: each, where it lies, and what the two share."""
        factor = self.factors[level]

        def span(block: Block, axis: str) -> slice:
            start = round((block.start[axis] - self.first[axis]) / factor)
            return slice(
                start,
                start + (block.stored[axis] if stored_level == level else math.ceil(block.size[axis] / factor)),
            )

        for block in self._levels[stored_level].get(position, []):
            covered = span(block, "Y"), span(block, "X")
            shared = overlap(covered, window)
            if all(span.start < span.stop for span in shared):
                yield block, covered, shared

    def index(self, block: Block, position: tuple[int, ...], window: Window) -> tuple[Any, ...]:
        """Into a block's own axes, for a plane and channel."""
        wanted = dict(zip((*self.plane_axes, "C"), position, strict=True))
        spatial = dict(zip("YX", window, strict=True))
        return tuple(
            spatial.get(axis, wanted.get(axis, 0) + self.first[axis] - at) for axis, at in block.start.items()
        )
