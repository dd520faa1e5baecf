"""A run's totals on the specimen."""

import math
from typing import Any

from symfd_dask.objects.directions import is_oblong
from symfd_dask.objects.tables import in_unit
from symfd_dask.units import in_readable_unit, symbol

POWERS = {"total_length": 1, "total_area": 2, "median_width": 1}


def pixel_of(summary: dict[str, Any]) -> float | None:
    """The side by which its totals scale. Among oblong pixels there is none, as it depends on the directions."""
    if not (sides := summary.get("pixel_size")) or not summary["unit"]:
        return None
    if summary.get("dimensions") == 3:
        return sides[1] if summary["spacing"] else None
    return None if is_oblong(sides) else math.sqrt(math.prod(sides))


def physical_totals(summary: dict[str, Any], wanted_unit: str | None) -> dict[str, float]:
    """Such as total_length_um, from a result's summary."""
    if not (pixel := pixel_of(summary)):
        return {}
    pixel, unit = (
        in_readable_unit(pixel, summary["unit"], wanted_unit) if wanted_unit else (pixel, symbol(summary["unit"]))
    )
    known = (name for name in POWERS if summary.get(name) is not None)
    return {in_unit(name, POWERS[name], unit): summary[name] * pixel ** POWERS[name] for name in known}
