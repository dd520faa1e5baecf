"""A result's tables in the coordinates of the full-resolution source."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from symfd_dask.errors import install_hint
from symfd_dask.results.store import Store
from symfd_dask.sources import projections
from symfd_dask.sources.placement import Placement
from symfd_dask.units import symbol

_ENDS = ("", "start_", "end_")
_LENGTHS = ("width", "length", "gap_length", "perimeter", "major_axis", "minor_axis")


def at_full_resolution(frame: pd.DataFrame, place: Placement) -> pd.DataFrame:
    """Pixel columns in full-resolution pixels, whose centres are whole numbers, and map coordinates."""
    changed: dict[str, Any] = {}
    for prefix in (prefix for prefix in _ENDS if f"{prefix}y" in frame):
        y, x = (place.to_full(frame[prefix + name].astype(float), axis) for axis, name in enumerate("yx"))
        changed |= {f"{prefix}y": y - 0.5, f"{prefix}x": x - 0.5}
        if place.georeference:
            changed[f"{prefix}map_x"], changed[f"{prefix}map_y"] = place.georeference.to_map(y, x)
    if place.full_pixel_size and place.unit and "y" in frame:
        for name, size in zip("yx", place.full_pixel_size, strict=True):
            changed[f"{name}_{symbol(place.unit)}"] = changed[name] * size
    factor = math.sqrt(math.prod(place.downsample))
    powers = dict.fromkeys(_LENGTHS, 1) | {"area": 2, "curvature": -1}
    return frame.assign(
        **changed,
        **{name: frame[name] * factor**power for name, power in powers.items() if name in frame and factor != 1},
    )


def frames(store: Store, table: str) -> Iterator[pd.DataFrame]:
    return (at_full_resolution(frame, store.placement) for frame in store.table(table).frames())


def system_name(placement: Placement, short: bool) -> str | None:
    """The name of a map's coordinate system, or a warning that the export cannot give it."""
    if (place := placement.georeference) is None:
        return None
    if (name := projections.name_of(place, short)) is None:
        remedy = "Assign it in your GIS." if projections.is_installed() else install_hint("formats")
        warnings.warn(
            f"The export is in the source's map coordinates, whose system it cannot name. {remedy}", stacklevel=5
        )
    return name
