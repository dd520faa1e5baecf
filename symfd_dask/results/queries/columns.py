"""Columns in the units that a user wants: of length, degrees and seconds. And finding one by a typed name."""

import difflib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.results.store import Store
from symfd_dask.storage.locations import redact
from symfd_dask.units import length_factor, micrometres_per, seconds_per

ANGLES = ("orientation", "orientation_physical", "elevation", "relative_angle")
INTENSITY = re.compile(r"(ring_)?(mean|sum|max|std)_.+", re.DOTALL)
_PHYSICAL = re.compile(r"(?P<name>\w+?)(?P<per>_per)?_(?P<unit>nm|um|mm|cm|m|km|ft)(?P<power>[23])?")
_RELATIONS = ("region", "nearest_region", "distance", "relative_angle")


def require_size(store: Store, purpose: str) -> None:
    if not (store.physical_pixel and micrometres_per(store.placement.unit)):
        flags = "--pixel-size" if store.axes == "yx" else "--pixel-size and --z-step"
        raise InputError(
            f"{purpose} needs the pixel size, which {redact(store.location)} lacks. Run it again with {flags}."
        )


def _physical(column: str) -> re.Match[str] | None:
    return None if INTENSITY.fullmatch(column) else _PHYSICAL.fullmatch(column)


def _converted(values: pd.Series, own: re.Match[str], unit: str) -> tuple[str, pd.Series]:
    ratio = length_factor(own["unit"], unit)
    power = int(own["power"] or 1) * (-1 if own["per"] else 1)
    return f"{own['name']}{own['per'] or ''}_{unit}{own['power'] or ''}", values * ratio**power


def in_unit(frame: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """With each physical column, such as area_um2, replaced by that in another unit."""
    if unit is None:
        return frame
    columns = (
        _converted(values, own, unit) if (own := _physical(name)) else (name, values)
        for name, values in frame.items()
    )
    return pd.DataFrame(dict(columns), copy=False)


def with_degrees_and_seconds(frame: pd.DataFrame, store: Store) -> pd.DataFrame:
    """The frame's `t` counts the source's planes, and its first is at 0 seconds."""
    added = {f"{name}_deg": np.degrees(frame[name]) for name in ANGLES if name in frame}
    step, _, unit = store.placement.axis("t")
    if "t" in frame and (seconds := seconds_per(unit)):
        added["t_s"] = (frame["t"] * (step * seconds)).round(12)
    return frame.assign(**added)


def column_of(frame: pd.DataFrame, typed: str) -> pd.Series:
    """In any letter case, and a physical one in any unit. Raises KeyError."""
    if typed in frame:
        return frame[typed]
    name = re.sub("_[µμ]m", "_um", typed.lower())
    if len(alike := [column for column in frame if column.lower() == name]) == 1:
        return frame[alike[0]]
    for column in frame if (wanted := _physical(name)) else ():
        own = _physical(column)
        if wanted and own and own.group("name", "per", "power") == wanted.group("name", "per", "power"):
            return _converted(frame[column], own, wanted["unit"])[1]
    raise KeyError(typed)


def no_such_column(name: str, known: Iterable[str], table: str, elsewhere: str | None) -> InputError:
    """`elsewhere` is another table that has it."""
    by_lower = {column.lower(): column for column in known}
    nearest = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower, 3, 0.5)]
    hint = f"The nearest names are {', '.join(nearest)}." if nearest else f"It has {', '.join(by_lower.values())}."
    physical = _physical(name)
    if name.startswith(_RELATIONS) and "region" not in by_lower:
        hint = "It comes with --regions."
    elif name == "region_on_border":
        hint = "That is a column of the summary. The picture of groups leaves those regions out by itself."
    elif name == "azimuth":
        hint = "Only objects on a georeferenced image have it. Use orientation_deg."
    elif name.startswith("ring_") and not any(column.startswith("ring_") for column in by_lower):
        hint = "It comes with --ring."
    elif physical and not any(map(_physical, by_lower)) and physical["name"] in by_lower:
        hint = f"The pixel size is not known, so there is only {physical['name']}, in pixels."
    elif elsewhere:
        hint += f" For that of the {elsewhere}, add --table {elsewhere}."
    elif not nearest or len(name) < 3 or name[0].isupper():
        hint += " A text needs quotes."
    return InputError(f"The table of {table} has no column {name!r}. {hint}")
