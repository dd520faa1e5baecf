"""The colours, ranges and labels of the maps, which pictures, films and the viewer share."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from symfd_dask.storage.text import terminal_safe
from symfd_dask.units import in_readable_unit

COLOUR_MAPS = {
    "measure": "plasma",
    "orientation": "hsv",
    "elevation": "coolwarm",
    "width": "turbo",
    "height": "Spectral_r",
    "curvature": "turbo",
    "fibre": "gist_rainbow",
    "mesh": "gist_rainbow",
}
NAMED_BY_COLOUR = ("fibre", "mesh")  # their colours only tell objects apart
# By type: its meaning, its marker and its colour.
NODE_STYLES = {
    "I": ("free end", "o", "lime"),
    "Y": ("fork", "^", "yellow"),
    "X": ("crossing", "s", "cyan"),
    "E": ("cut", "D", "white"),
}
DISTINCT = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C564B", "#000000")  # for names
_ANGLES = ("orientation", "elevation")
_UNITS = {"orientation": "degrees, clockwise", "elevation": "degrees", "curvature": "1/pixel", "width": "pixels"}


class ShownUnit(NamedTuple):
    factor: float  # on a map's values
    unit: str
    label: str


def shown_unit(name: str, pixel_size: tuple[float, float] | None, unit: str | None) -> ShownUnit:
    factor, shown = 180 / math.pi if name in _ANGLES else 1, _UNITS.get(name, "")
    if name == "width" and pixel_size:
        factor, shown = in_readable_unit(math.sqrt(math.prod(pixel_size)), unit)
        shown = shown.replace("um", "µm")
    return ShownUnit(factor, shown, f"{name} ({shown})" if shown else name)


def short_label(name: str) -> str:
    return terminal_safe(name if len(name) <= 30 else name[:29] + "…")


def usual_map(names: Collection[str], dimensions: int = 2) -> str:
    """The one to show, where there is room for only one. In a volume, one angle is only half of a direction."""
    best = ("orientation", "width") if dimensions == 2 else ("width", "height")
    return next(name for name in (*best, "measure") if name in names)


def colour_range(name: str, values: np.ndarray) -> tuple[float, float]:
    """For some of a map's values, in its own unit."""
    if name in _ANGLES:
        return -math.pi / 2, math.pi / 2
    if name in ("measure", *NAMED_BY_COLOUR) or not (values := values[np.isfinite(values)]).size:
        return 0, 1
    low, high = np.quantile(np.abs(values), [0.01, 0.98]).tolist()
    if name == "height":
        return -high if values.min() < 0 else 0, high if values.max() > 0 else 0
    if name == "width" and high:  # near-equal widths get near-equal colours
        return min(low, 0.45 * (low + high)), max(high, 0.55 * (low + high))
    return 0, high or 1


def node_types(nodes: pd.DataFrame) -> np.ndarray:
    """A result of version 0.2 has only their degrees."""
    if "type" in nodes:
        return nodes["type"].to_numpy(str)
    return np.select([nodes["degree"] == 1, nodes["degree"] < 4], ["I", "Y"], "X")
