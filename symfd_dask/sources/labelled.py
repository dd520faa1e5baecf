"""What an xarray DataArray says of its axes."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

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


def volume_last(array: "DataArray") -> "DataArray":
    """With the axes named z, y and x last, if it has all three."""
    names = {str(name).lower(): name for name in array.dims}
    return array.transpose(..., *(names[axis] for axis in "zyx")) if set("zyx") <= names.keys() else array


def _step_of(array: "DataArray", name: Hashable) -> tuple[float, float] | None:
    """A coordinate's step in micrometres, and its unit's; if it is evenly spaced and its `units` are a length."""
    unit = micrometres_per(str(array[name].attrs.get("units", array[name].attrs.get("unit"))))
    if not unit or array[name].size < 2 or array[name].dtype.kind not in "iuf":
        return None
    steps = np.diff(array[name].to_numpy().astype(float))
    is_even = steps.mean() and np.allclose(steps, steps.mean(), rtol=0.01, atol=0)
    return (abs(float(steps.mean())) * unit, unit) if is_even else None


def pixel_size_of(array: "DataArray") -> tuple[tuple[float, float], str] | tuple[None, None]:
    """The (y, x) size and its unit."""
    along_y, along_x = (_step_of(array, name) for name in array.dims[-2:])
    if not (along_y and along_x):
        return None, None
    if min(along_y[1], along_x[1]) >= 1e6:
        return (along_y[0] / 1e6, along_x[0] / 1e6), "meter"
    return (along_y[0], along_x[0]), "micrometer"


def steps_of(array: "DataArray", z_step: float | str | None) -> dict[str, Any]:
    """A volume's `pixel_size` and `z_step`, for `open_image`. One that is given comes before its own."""
    size, unit = pixel_size_of(array) if array.ndim > 2 else (None, None)
    if size is None:
        return {}
    factor, own = micrometres_per(unit) or 1, _step_of(array, array.dims[-3])
    z_step = (own and own[0]) if z_step is None else z_step if isinstance(z_step, str) else z_step * factor
    return {"pixel_size": (size[0] * factor, size[1] * factor), "z_step": z_step}
