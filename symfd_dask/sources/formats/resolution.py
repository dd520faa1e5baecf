"""Pixel sizes, steps and orientations that several formats state in the same way."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symfd_dask.sources.placement import Axis
from symfd_dask.units import MICROMETRE, SECOND, micrometres_per, seconds_per

DPI_TAG = "the resolution tag, which may be only a print setting"
UNEVEN = 0.25  # of the usual step between frames
UNEVEN_TIMES = "The frames are not evenly spaced in time, so the time step is only the usual one."
_DEFAULT_DPI = (1, 2.54, 25.4, 72, 96)  # what software writes when it does not know


def in_micrometres(sizes: Sequence[Any], units: Sequence[str | None]) -> tuple[float, float] | None:
    """A (y, x) size, if both are positive lengths."""
    try:
        y, x = (float(size) * (micrometres_per(unit) or 0) for size, unit in zip(sizes, units, strict=True))
    except (TypeError, ValueError):
        return None
    return (y, x) if 0 < y < math.inf and 0 < x < math.inf else None


def plane_steps(depth: Any, depth_unit: Any, interval: Any = None, time_unit: Any = "s") -> dict[str, Axis]:
    """The z and t axes, in micrometres and seconds, of those steps that are numbers with a known unit."""
    axes = {}
    for name, step, factor, unit in (
        ("z", depth, micrometres_per(str(depth_unit)), MICROMETRE),
        ("t", interval, seconds_per(str(time_unit)), SECOND),
    ):
        with contextlib.suppress(TypeError, ValueError):
            if factor and 0 < abs(float(step)) < math.inf:
                axes[name] = Axis(float(step) * factor, 0.0, unit)
    return axes


def usual_step(times: Sequence[float]) -> tuple[float | None, tuple[str, ...]]:
    """The step between some frames' times, and a warning if they are not evenly spaced."""
    steps = np.diff(np.asarray(times, float))
    if not steps.size or not (steps > 0).all():
        return None, ()
    if np.abs(steps - steps.mean()).max() <= UNEVEN * steps.mean():
        return float(steps.mean()), ()
    return float(np.median(steps)), (UNEVEN_TIMES,)


def from_dots_per_inch(dpi: Sequence[float]) -> tuple[float, float] | None:
    if not all(dpi) or any(math.isclose(dpi[0], default, rel_tol=0.01) for default in _DEFAULT_DPI):
        return None
    return in_micrometres([1 / float(dots) for dots in dpi], ["inch"] * 2)


def orientation_warnings(orientation: int | None) -> tuple[str, ...]:
    if orientation in (None, 0, 1):
        return ()
    return (f"The orientation tag ({orientation}) is not applied: results follow the pixels as stored.",)
