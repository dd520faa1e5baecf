"""Marks that are a mask or a label image. Negative values say "not this"."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.image import Image
from symfd_dask.sources.marks.sheet import PATCH, Patch, Sheet
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.tiling import Plane, Tiling, Window

_SCAN_TILE = 16 * PATCH
_MOST_FINER = 8  # samples along a pixel, of marks that are finer than the image
_BUSY = 0.4  # no mask has this share of pixels that differ from their neighbour
_THIN = 1.5  # such marks are lines or dots if they touch this many times the pixels that they fill


class PaintedMarks(LabelImage):
    _noun = "The mask"
    has_regions = False

    def __init__(self, source: Any, image: Image, not_this: set[str]) -> None:
        super().__init__(source, image.placement, image.shape)
        self.name, self._shape = self._name, image.shape
        self._not_this, self.has_planes = not_this, self._planes.are_several
        spanned = np.divide(image.placement.full_shape, image.placement.downsample)
        self._fineness = 1.0 if self._by_coordinates else float(np.mean(self._image.shape[-2:] / spanned))

    def patches(self) -> dict[Patch, bool]:
        """Those that hold a mark."""
        return self._scanned[0]

    @property
    def has_rejections(self) -> bool:
        return any(value < 0 for value in self._scanned[1])

    @property
    def categories(self) -> set[str]:
        """Its values, if there are just two: likely two classes, rather than two objects."""
        values = sorted(value for value in self._scanned[1] if value > 0)
        return set(self.names_of(np.array(values))) if len(values) == 2 else set()

    @cached_property
    def _scanned(self) -> tuple[dict[Patch, bool], set[int]]:
        found, values = dict[Patch, bool](), set[int]()
        step = 2 ** int(np.clip(math.log2(1 / self._fineness), 0, math.log2(PATCH)))
        for tile in Tiling.regular(self._shape, _SCAN_TILE * step):
            if any(tile.plane) and not self.has_planes:  # a single plane marks the first
                break
            labels = self._labels(tile.plane, tile.window, step)
            rows, columns = np.nonzero(labels)
            values |= set(np.unique(labels[rows, columns]).tolist())
            corners = (np.array([rows, columns]).T * step + tile.corner) // PATCH
            keys = np.unique(corners @ (2**31, 1))
            found |= {(tile.plane, key >> 31, key % 2**31): True for key in keys.tolist()}
        return found, values

    def _read(self, plane: Plane, window: Window) -> np.ndarray:
        labels = super()._read(plane, window)
        if (
            self._coloured and self._image.layout.alpha is not None and not labels.any()
        ):  # a black brush on a layer
            opaque = np.isfinite(self._image.with_channel(0).read(plane, window))
            labels = labels + opaque * (opaque.mean() < 0.5)
        changing = np.count_nonzero((labels[:, 1:] != labels[:, :-1]) & (labels[:, 1:] != 0))
        if labels.size > 1000 and changing > _BUSY * labels.size:
            raise InputError(
                f"{self.name} looks like a photograph, not a mask. Give the images first, and as marks only what "
                "was painted, on black or on a transparent layer."
            )
        if self._not_this and (values := np.unique(labels)).any():
            named = [name in self._not_this for name in self.names_of(values)]
            labels = np.where(np.isin(labels, values[named]), -1, labels)
        return labels

    def _labels(self, plane: Plane, window: Window, step: int = 1) -> np.ndarray:
        ys, xs = (centres[::step] for centres in self.placement.centres(window))
        labels, finer = self.inside_at(plane, ys, xs), min(math.ceil(self._fineness - 0.01), _MOST_FINER)
        if finer < 2:
            return labels
        offsets = (np.arange(finer) + 0.5) / finer - 0.5
        ys, xs = (
            np.add.outer(at, offsets * by).ravel()
            for at, by in zip((ys, xs), self.placement.downsample, strict=True)
        )
        blocks = self.inside_at(plane, ys, xs).reshape(len(labels), finer, -1, finer)
        touched = np.where(blocks.min((1, 3)) < 0, -1, blocks.max((1, 3)))
        return touched if np.count_nonzero(touched) > _THIN * np.count_nonzero(labels) else labels

    def read(self, plane: Plane, window: Window) -> Sheet:
        sheet = Sheet.blank(window)
        if any(plane) and not self.has_planes:
            return sheet
        labels = _without_soft_rims(self._labels(plane, window))
        numbers = np.unique(np.append(0, labels.clip(0)), return_inverse=True)[1][1:]
        return sheet._replace(areas=numbers.reshape(labels.shape).astype(np.int32), rejected=labels < 0)


def _without_soft_rims(labels: np.ndarray) -> np.ndarray:
    """A soft brush, or a mask that was resized, leaves many values that change from pixel to pixel."""
    values, marked = np.unique(labels[labels > 0]), labels > 0
    if len(values) < 8:
        return labels
    middle = labels[1:-1, 1:-1]
    alike = sum(
        middle == other for other in (labels[:-2, 1:-1], labels[2:, 1:-1], labels[1:-1, :-2], labels[1:-1, 2:])
    )
    lesser = (middle > 0) & (middle < values[-1])
    touching = marked[:-2, 1:-1] | marked[2:, 1:-1] | marked[1:-1, :-2] | marked[1:-1, 2:]
    is_soft = np.count_nonzero(lesser & touching & (alike < 2)) > 0.5 * np.count_nonzero(lesser)
    return np.where(marked, labels > values[-1] / 2, labels) if is_soft else labels
