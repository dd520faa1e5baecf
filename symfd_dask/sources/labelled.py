"""What an xarray DataArray says of its axes."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from symfd_dask.arrays import Coordinates
from symfd_dask.units import micrometres_per

if TYPE_CHECKING:
    from xarray import DataArray


def image_last(array: "DataArray") -> "DataArray":
    """With the axes named y and x last, if it has both and another comes after them."""
    names = {str(name).lower(): name for name in array.dims}
    if {"y", "x"} <= names.keys() and {names["y"], names["x"]} != set(array.dims[-2:]):
        return array.transpose(..., names["y"], names["x"])
    if [str(name).lower() for name in array.dims[-2:]] == ["x", "y"]:
        warnings.warn(
            "The array's axes are (x, y), but angles and tables take its rows for y. Transpose it first.",
            stacklevel=3,
        )
    return array


def coordinates_of(array: "DataArray") -> Coordinates:
    return Coordinates(
        array.dims, {name: (item.dims, item.data, item.attrs) for name, item in array.coords.items()}
    )


def pixel_size_of(array: "DataArray") -> tuple[tuple[float, float], str] | tuple[None, None]:
    """The (y, x) size and its unit, if both coordinates are evenly spaced and their `units` are lengths."""
    sides, units = [], []
    for name in array.dims[-2:]:
        units.append(micrometres_per(str(array[name].attrs.get("units", array[name].attrs.get("unit")))))
        if not units[-1] or array[name].size < 2 or array[name].dtype.kind not in "iuf":
            return None, None
        steps = np.diff(array[name].to_numpy().astype(float))
        if not steps.mean() or not np.allclose(steps, steps.mean(), rtol=0.01, atol=0):
            return None, None
        sides.append(abs(float(steps.mean())) * units[-1])
    if all(unit and unit >= 1e6 for unit in units):
        return (sides[0] / 1e6, sides[1] / 1e6), "meter"
    return (sides[0], sides[1]), "micrometer"
