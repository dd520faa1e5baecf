"""An image whose values name regions, placed on the source as a mask is."""

import copy
import re
import warnings
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.image import open_mask_image
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.placement import Placement
from symfd_dask.sources.runs import Runs
from symfd_dask.tiling import Plane, Tiling, Window

_SEARCH_TILE = 2048
_COLOUR = 2**24  # added to a packed colour, to tell it from a grey value


class LabelImage(ImageMask):
    """`inside` gives each pixel's label. In 8-bit colour, each colour but black is one."""

    _noun = "The label image"

    def __init__(self, source: Any, placement: Placement, shape: tuple[int, ...]) -> None:
        self._refuse_lossy(source)
        source, covered = open_mask_image(source), np.multiply(shape[-2:], placement.downsample)
        cropped = (covered < np.subtract(placement.full_shape, placement.downsample)).any()
        placed = source.lies_at or source.placement.georeference or "y" in source.placement.coordinates
        if cropped and source.shape[-2:] == shape[-2:] and not placed:
            warnings.warn(
                "The label image has the shape of the result's region, and is laid over that.", stacklevel=2
            )
            placement = Placement((shape[-2], shape[-1]), plane_axes=placement.plane_axes)
        super().__init__(source, placement, shape)
        self._coloured = len(self._image.mixture.samples) > 1
        if self._coloured and not (self._image.layout.colour and self._image.layout.dtype == np.uint8):
            raise InputError(f"{self._name} has several channels. It must have one, or be 8-bit colour.")
        self.tiling = Tiling.regular(self._image.shape, _SEARCH_TILE)

    @staticmethod
    def _refuse_lossy(source: Any) -> None:
        if str(source).lower().endswith((".jpg", ".jpeg")):
            raise InputError(
                "A JPEG does not keep labels as they were drawn. Save the label image as PNG or TIFF."
            )

    def labels_in(self, index: int) -> np.ndarray:
        """The labels in one tile of `tiling`."""
        values = self._read(self.tiling[index].plane, self.tiling[index].window).ravel()
        return np.unique(values[np.append(True, values[1:] != values[:-1]) & (values != 0)])

    @property
    def has_objects_by_plane(self) -> bool:
        """Whether it is a result's stack, in which each label is an object of one plane."""
        return bool(self._image.lies_at and self._planes.are_several and self._planes.are_the_sources)

    def check_labels(self, labels: np.ndarray, most: int) -> None:
        if len(labels) > most:
            raise InputError(f"{self._name} has more than {most:,} labels.")

    def names_of(self, labels: np.ndarray) -> list[str]:
        if not self._coloured or labels.max() < _COLOUR:
            return list(map(str, labels.tolist()))
        return [f"#{label - _COLOUR if label >= _COLOUR else label * 0x010101:06x}" for label in labels.tolist()]

    def sketch(self, plane: Plane, step: int, window: Window) -> Runs:
        """The labels in a window of pixels that are `step` times as large."""
        image = copy.copy(self)
        image.placement = image.placement.coarser((step, step))
        return Runs.of(image.inside(plane, window))

    def label_named(self, name: str) -> int:
        """The way back from `names_of`."""
        if self._coloured and re.fullmatch("#[0-9a-fA-F]{6}", name):
            return value // 0x010101 if (value := int(name[1:], 16)) % 0x010101 == 0 else _COLOUR | value
        if not re.fullmatch(r"[1-9][0-9]{0,17}", name):
            raise InputError(f"{self._name} has no region {name!r}. Its regions are known by their values.")
        return int(name)

    def _read(self, plane: Plane, window: Window) -> np.ndarray:
        if self._coloured:
            bands = (self._image.with_channel(band).read(plane, window) for band in range(3))
            red, green, blue = (np.nan_to_num(band).astype(np.int64) for band in bands)
            return np.where((red == green) & (green == blue), red, _COLOUR | red << 16 | green << 8 | blue)
        if (values := self._image.read(plane, window)).dtype.kind == "f":
            values = np.nan_to_num(values, posinf=0.5, neginf=0.5)
            if (values % 1).any():
                raise InputError(f"{self._name} has values that are not whole numbers, so they name no regions.")
        return values.astype(np.int64)
