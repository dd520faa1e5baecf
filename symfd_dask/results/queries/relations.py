"""Each object's region, and its distance and angle to the nearest border."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.measures.maps import directions_at
from symfd_dask.objects.tables import Columns, in_unit
from symfd_dask.results.outlines import is_empty_result, outlines_if_result
from symfd_dask.results.store import Store
from symfd_dask.sources.borders import Borders, DrawnBorders, LabelBorders
from symfd_dask.sources.formats.opening import is_image
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.zones import DrawnRegions, Zones
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.units import symbol

_AROUND_MIDDLE = 2  # points to each side, whose mean places a curve between the pixels


def open_regions(regions: Any, store: Store) -> DrawnRegions | LabelImage:
    regions = outlines_if_result(regions)
    if isinstance(regions, str | os.PathLike) and not is_image(normalise(regions)):
        return DrawnRegions(normalise(regions), Zones(store.placement, store.shape, store.steps))
    return LabelImage(regions, store.placement, store.shape)


def middles_of(curves: Any, points: Any, axes: str) -> Columns:
    """Of whole curves, whose points come first and in their order."""
    counts = np.asarray(curves["points"])
    starts = np.cumsum(counts) - counts
    skipped = np.maximum((counts - 1) // 2 - _AROUND_MIDDLE, 0)
    sums = (np.append(0, np.cumsum(np.asarray(points[axis]), dtype=float)) for axis in axes)
    means = ((own[starts + counts - skipped] - own[starts + skipped]) / (counts - 2 * skipped) for own in sums)
    return dict(zip(axes, means, strict=True))


class Relations:
    """Without `regions`, it gives only empty columns. `border` names the one region whose border counts."""

    def __init__(self, store: Store, regions: Any = None, border: str | None = None) -> None:
        self._store, self._only = store, 0
        self._borders: Borders | None = None
        if is_empty_result(regions):
            warnings.warn(
                f"The result that gives the regions of {redact(store.location)} found nothing.", stacklevel=2
            )
        elif regions is not None:
            if isinstance(opened := open_regions(regions, store), LabelImage):
                self._borders = LabelBorders(opened, store.shape, store.metric)
            else:
                self._borders = DrawnBorders(opened, store.metric)
            try:
                self._only = 0 if border is None else self._borders.id_of(border)
            except InputError as error:
                raise InputError(f"{redact(store.location)}: {error}") from None

    def warn_if_unknown(self, name: str) -> None:
        try:
            if self._borders and name:
                self._borders.id_of(name)
        except InputError as error:
            warnings.warn(f"{redact(self._store.location)}: {error}", stacklevel=2)

    def columns(self, rows: pd.DataFrame) -> dict[str, Any]:
        """For rows as they are stored, with a place each."""
        store, borders, directions = self._store, self._borders, self._directions(rows)
        places, planes = rows[list(store.axes)].to_numpy(float).T, rows[list(store.plane_axes)].to_numpy(int).T
        regions, nearest = np.zeros((2, len(rows)), np.int64)
        distances, normals = np.full(len(rows), np.nan), np.full(places.T.shape, np.nan)
        for tile, items in store.object_tiling.holding(planes, places) if borders else ():
            assert borders
            own = regions[items] = borders.holding(tile.plane, places[:, items])
            own = borders.holding(tile.plane, places[:, items], self._only) if self._only else own
            found = borders.nearest(tile.plane, places[:, items], self._only, directions is not None)
            distances[items], normals[items] = np.where(own, -found.distances, found.distances), found.normals
            is_own = (own != 0) & (found.sides == own[:, None]).any(1)
            nearest[items] = np.where(is_own, own, np.where(found.sides[:, 0], *found.sides.T))
        columns = {"region": self._names(regions), "nearest_region": self._names(nearest)}
        columns["distance"] = distances = np.where(np.isinf(distances), np.nan, distances).astype(np.float32)
        if pixel := store.physical_pixel:
            columns[in_unit("distance", 1, symbol(str(store.placement.unit)))] = distances * np.float32(pixel)
        if directions is not None:
            with np.errstate(invalid="ignore"):
                cosines = np.abs((directions * normals).sum(1) / np.linalg.norm(normals, axis=1)).clip(0, 1)
            is_normal = store.manifest.object_table == "surfaces"
            columns["relative_angle"] = (np.arccos if is_normal else np.arcsin)(cosines).astype(np.float32)
        return columns

    def _directions(self, rows: pd.DataFrame) -> np.ndarray | None:
        """On the specimen."""
        if "orientation" not in rows:
            return None
        angles = rows.get("orientation_physical", rows["orientation"]).to_numpy(float)
        if self._store.axes == "zyx":
            return directions_at(angles, rows["elevation"].to_numpy(float))
        return np.column_stack([np.sin(angles), np.cos(angles)])

    def _names(self, ids: np.ndarray) -> Any:
        present, codes = np.unique(ids, return_inverse=True)
        names = np.full(len(present), None, object)
        if self._borders:
            names[present != 0] = self._borders.names(present[present != 0])
        return pd.array(names, "string").take(codes)
