"""Masks that limit a run. Each says which pixels of a window of a plane are wanted."""

import os
from typing import Any

from symfd_dask.sources.formats.opening import is_image
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.masks.polygon_mask import PolygonMask
from symfd_dask.storage.locations import normalise

TISSUE = "tissue"
Mask = ImageMask | PolygonMask


def means_tissue(source: Any) -> bool:
    """In other letter cases, a file of that name comes first."""
    return isinstance(source, str) and (
        source == TISSUE or (source.strip().lower() == TISSUE and not os.path.exists(source))
    )


def open_mask(source: Any, image: Image) -> Mask:
    if isinstance(source, str | os.PathLike) and not is_image(normalise(source)):
        return PolygonMask(normalise(source), image.placement, image.shape)
    mask = ImageMask(source, image.placement, image.shape)
    mask.check_coverage()
    return mask
