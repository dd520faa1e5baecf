"""An image whose values name regions, placed on the source as a mask is."""

from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Tiling

_SEARCH_TILE = 2048
_COLOUR = 2**24  # added to a packed colour, to tell it from a grey value


class LabelImage(ImageMask):
    """`inside` gives each pixel's label. In 8-bit colour, each colour but black is one."""

    _noun = "The label image"

    def __init__(self, source: Any, placement: Placement, shape: tuple[int, ...]) -> None:
        self._refuse_lossy(source)
        super().__init__(source, placement, shape)
        self._coloured = len(self._image.mixture.samples) > 1
        if self._coloured and not (self._image.layout.colour and self._image.layout.dtype == np.uint8):
            raise InputError(f"{self._name} has several channels. It must have one, or be 8-bit colour.")
        self.tiling = Tiling(self._image.shape, _SEARCH_TILE)

    @staticmethod
    def _refuse_lossy(source: Any) -> None:
        if str(source).lower().endswith((".jpg", ".jpeg")):
            raise InputError(
                "A JPEG does not keep labels as they were drawn. Save the label image as PNG or TIFF."
            )

    def labels_in(self, index: int) -> np.ndarray:
        """The labels in one tile of `tiling`."""
        values = self._read(self.tiling[index].plane, *self.tiling[index].window).ravel()
        return np.unique(values[np.append(True, values[1:] != values[:-1]) & (values != 0)])

    def check_labels(self, labels: np.ndarray, most: int) -> None:
        if len(labels) > most:
            raise InputError(f"{self._name} has more than {most:,} labels.")

    def name_of(self, label: int) -> str:
        return f"#{label - _COLOUR:06x}" if self._coloured and label >= _COLOUR else str(label)

    def _read(self, plane: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        if self._coloured:
            bands = (self._image.with_channel(band).read(plane, rows, columns) for band in range(3))
            red, green, blue = (np.nan_to_num(band).astype(np.int64) for band in bands)
            return np.where((red == green) & (green == blue), red, _COLOUR | red << 16 | green << 8 | blue)
        values = np.nan_to_num(self._image.read(plane, rows, columns), posinf=0.5, neginf=0.5)
        if values.dtype.kind == "f" and (values % 1).any():
            raise InputError(f"{self._name} has values that are not whole numbers, so they name no regions.")
        return values.astype(np.int64)
