"""Objects from maps that are in memory, or lazy."""

from dataclasses import dataclass, fields, replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from symfd_dask.arrays import check_pixels, without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.maps import Maps
from symfd_dask.objects import settings as object_settings
from symfd_dask.objects.in_memory import extract_lazily, extract_now
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import TABLES
from symfd_dask.tiling import Tiling


@dataclass(frozen=True, eq=False)
class Objects:
    """Curves or blobs, as NumPy arrays and pandas tables or as their lazy Dask counterparts.

    Attributes
    ----------
    mask : bool array
        Thinned curves, or blob centres.
    filled : bool array or None
        Ridges and blobs painted at their measured width. Edges have none.
    points : DataFrame
        A row for each curve pixel, in order along its curve, or for each blob.
    curves : DataFrame
        A row for each curve between two ends or junctions. It is empty for blobs, as are the next two.
    fibres, nodes : DataFrame
        A row for each whole fibre, and for each end or junction. A result of version 0.1 has None until
        its command is run again.
    outlines : uint32 array or None
        Each blob's id on its pixels, with `Blobs(outlines=True)`.
    """

    mask: Any
    filled: Any
    points: Any
    curves: Any
    fibres: Any = None
    nodes: Any = None
    outlines: Any = None

    @classmethod
    def of(cls, labels: dict[str, Any], tables: dict[str, Any]) -> "Objects":
        filled = labels["filled"] > 0 if "filled" in labels else None
        return cls(labels["centres"] > 0, filled, **tables, outlines=labels.get("outlines"))

    def compute(self, **options: Any) -> "Objects":
        """These objects in memory, computed in one pass; `options` go to `dask.compute`."""
        items = {field.name: getattr(self, field.name) for field in fields(self)}
        # As delayed values, arrays and tables share their common tasks.
        pieces = {
            name: item.to_delayed(optimize_graph=False) if name in TABLES else item.to_delayed(False).tolist()
            for name, item in items.items()
            if dask.is_dask_collection(item)
        }
        whole = {
            name: pd.concat(parts, ignore_index=True) if name in TABLES else np.block(parts)
            for name, parts in dask.compute(pieces, **options)[0].items()
        }
        return replace(self, **whole) if whole else self


def extract(
    maps: Maps, *, threshold: float | None = None, min_length: float | str | None = None, image: Any = None
) -> Objects:
    """Threshold the measure, and turn it into traced curves and fibres, or into blobs.

    Parameters
    ----------
    maps : Maps
        From `detect` or `open_result`.
    threshold : float, optional
        Pixels with a larger measure count. The default is the detector's.
    min_length : float or str, optional
        Connected sets of curves with fewer pixels are dropped. The default is the detector's.
    image : array or Image, optional
        For outlines, if the maps are those of a result whose source has moved or was an array.

    Returns
    -------
    Objects
        Lazy if the maps are. Masks, tables and ids do not depend on the maps' chunks.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> len(sfd.extract(sfd.detect(image, sfd.Ridges(polarity="bright"))).curves)
    1
    """
    if image is not None and isinstance(maps, Maps):
        given = image.intensities() if hasattr(image, "intensities") else {"intensity": image}
        maps = replace(maps, intensities=given)
    settings = Settings.for_maps(maps, threshold, min_length)
    arrays, images = maps.as_dict(), list((maps.intensities or {}).values()) if settings.outlines else []
    check_pixels(maps.measure.shape, maps.measure.dtype)
    if any(array.shape != maps.measure.shape for array in arrays.values()):
        raise InputError("All maps must have the same shape.")
    if settings.outlines and not (images and np.shape(images[0]) == maps.measure.shape):
        raise InputError(f"Outlines need the image, of shape {maps.measure.shape}. Give it as image=.")
    tiling = Tiling.regular(tuple(maps.measure.shape), object_settings.TILE)
    if all(isinstance(array, np.ndarray) for array in arrays.values()):
        return Objects.of(*extract_now(arrays, list(map(without_mask, dask.compute(*images))), tiling, settings))
    return Objects.of(*extract_lazily(arrays, images, tiling, settings, maps.pending_detector))
