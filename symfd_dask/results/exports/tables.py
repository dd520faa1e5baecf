"""A result's tables in the coordinates of the full-resolution source, as CSV or Parquet."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.errors import install_hint
from symfd_dask.objects.directions import is_oblong
from symfd_dask.objects.tables import POWERS, in_unit
from symfd_dask.results.store import Store
from symfd_dask.sources import projections
from symfd_dask.sources.placement import Placement
from symfd_dask.units import symbol

_ENDS = ("", "start_", "end_")
_LENGTHS = (
    "width",
    "width_min",
    "width_max",
    "width_std",
    "length",
    "gap_length",
    "perimeter",
    "major_axis",
    "minor_axis",
)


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
    powers = dict.fromkeys(_LENGTHS, 1) | {"area": 2, "curvature": -1, "signed_curvature": -1}
    return frame.assign(
        **changed,
        **{name: frame[name] * factor**power for name, power in powers.items() if name in frame and factor != 1},
    )


def in_the_source(frame: pd.DataFrame, store: Store) -> pd.DataFrame:
    """The same for any result. Planes are numbered as in the whole stack."""
    place = store.placement
    frame = frame.assign(**{axis: frame[axis] + place.first_plane(axis) for axis in store.plane_axes})
    return at_full_resolution(frame, place) if store.axes == "yx" else _of_a_volume(frame, store)


def _of_a_volume(frame: pd.DataFrame, store: Store) -> pd.DataFrame:
    place, changed = store.placement, dict[str, Any]()
    for prefix in (prefix for prefix in _ENDS if f"{prefix}z" in frame):
        changed[f"{prefix}z"] = place.to_full_z(frame[f"{prefix}z"].astype(float))
        for axis, name in enumerate("yx"):
            changed[prefix + name] = place.to_full(frame[prefix + name].astype(float), axis) - 0.5
    if (size := store.voxel_size) and "z" in frame:
        full_steps = np.multiply(store.steps, size) / (place.z_downsample, *place.downsample)
        for name, step in zip("zyx", full_steps.tolist(), strict=True):
            changed[in_unit(name, 1, symbol(str(place.unit)))] = changed[name] * step
    factor = place.downsample[1]
    changed |= {
        name: frame[name] * factor**power for name, power in POWERS.items() if name in frame and factor != 1
    }
    return frame.assign(**changed)


def frames(store: Store, table: str) -> Iterator[pd.DataFrame]:
    """Of a selection, only its objects."""
    for frame in store.table(table).frames():
        yield in_the_source(frame[store.selection.holds(frame)] if store.selection else frame, store)


def system_name(placement: Placement, short: bool) -> str | None:
    """The name of a georeference's coordinate system, or a warning that the export cannot give it."""
    if (place := placement.georeference) is None:
        return None
    if (name := projections.name_of(place, short)) is None:
        remedy = "Assign it in your GIS." if projections.is_installed() else install_hint("formats")
        warnings.warn(
            f"The export is in the source's map coordinates, whose system it cannot name. {remedy}", stacklevel=5
        )
    return name


def merged_frames(
    tables: Mapping[str, tuple[Store, pd.DataFrame, Iterable[pd.DataFrame]]],
) -> Iterator[pd.DataFrame]:
    """With the image's name first, and every column that any of them has. Each has a frame without rows first."""
    heads = [head.dtypes for _, head, _ in tables.values()]
    types = {column: dtype for head in heads for column, dtype in head.items()}
    for column, dtype in types.items():
        if pd.api.types.is_numeric_dtype(dtype):  # NaN where it lacks one
            types[column] = np.result_type(*(head.get(column, np.float32) for head in heads))
    for name, (store, _, frames) in tables.items():
        for frame in frames:
            frame = with_twins(frame, types, store).reindex(columns=list(types)).astype(types)
            yield pd.concat([pd.Series(name, frame.index, "string", "image"), frame], axis=1)


def with_twins(frame: pd.DataFrame, columns: Iterable[str], store: Store) -> pd.DataFrame:
    """Beside oblong pixels, the physical shapes and directions of square ones are their plain ones."""
    if is_oblong(store.placement.pixel_size):
        return frame
    plain = {name: name.replace("_physical", "") for name in columns if name not in frame}
    return frame.assign(**{name: frame[column] for name, column in plain.items() if column in frame})


def write_parquet(frames: Iterable[pd.DataFrame], path: str) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
