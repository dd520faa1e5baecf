"""The colours, ranges and labels of the maps, which pictures, films and the viewer share."""

import math

import numpy as np

COLOUR_MAPS = {
    "measure": "plasma",
    "orientation": "hsv",
    "width": "turbo",
    "height": "Spectral_r",
    "curvature": "turbo",
    "fibre": "gist_rainbow",
}
_UNITS = {"orientation": " (degrees, clockwise)", "curvature": " (1/pixel)", "width": " (pixels)"}


def shown_unit(name: str, pixel_size: tuple[float, float] | None, unit: str | None) -> tuple[float, str]:
    """The factor on a map's values, and its label."""
    if name == "width" and pixel_size:
        return math.sqrt(math.prod(pixel_size)), f"width ({'m' if unit == 'meter' else 'µm'})"
    return 180 / math.pi if name == "orientation" else 1, name + _UNITS.get(name, "")


def colour_range(name: str, values: np.ndarray) -> tuple[float, float]:
    """For some of a map's values, in its own unit."""
    if name == "orientation":
        return -math.pi / 2, math.pi / 2
    if name in ("measure", "fibre") or not (values := values[np.isfinite(values)]).size:
        return 0, 1
    low, high = np.quantile(np.abs(values), [0.01, 0.98]).tolist()
    if name == "height":
        return -high * bool(values.min() < 0), high * bool(values.max() > 0)
    if name == "width" and high:  # near-equal widths get near-equal colours
        return min(low, 0.45 * (low + high)), max(high, 0.55 * (low + high))
    return 0, high or 1
