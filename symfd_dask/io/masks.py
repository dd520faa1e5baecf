"""Masks that limit a run. Each says which pixels of a window of a plane are wanted."""

import os
from typing import Any

from symfd_dask.io.formats.opening import is_image
from symfd_dask.io.image import Image
from symfd_dask.io.image_mask import ImageMask
from symfd_dask.io.locations import normalise
from symfd_dask.io.polygon_mask import PolygonMask

TISSUE = "tissue"
Mask = ImageMask | PolygonMask


def means_tissue(source: Any) -> bool:
    """In other letter cases, a file of that name comes first."""
    return isinstance(source, str) and (
        source == TISSUE or (source.strip().lower() == TISSUE and not os.path.exists(source))
    )


def open_mask(source: Any, image: Image) -> Mask:
    if isinstance(source, str | os.PathLike) and not is_image(normalise(source)):
        return PolygonMask(normalise(source), image._placement, image.shape)
    mask = ImageMask(source, image._placement, image.shape)
    mask.require_overlap()
    return mask
