"""Between napari's world and the pixels of a level or region."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane, Window, overlap, shape_of, whole
from symfd_dask.units import micrometres_per, seconds_per


class View(NamedTuple):
    plane: Plane
    window: Window

    @property
    def pixels(self) -> int:
        return math.prod(shape_of(self.window))


def placing(place: Placement, corner: Sequence[int] | None = None, planes: bool = True) -> dict[str, Any]:
    """The keywords of a layer whose first pixel is at `corner`. Without `planes`, it shows on all of them."""
    names = (*place.plane_axes * planes, "y", "x")
    axes = [place.axis(name) for name in names]
    return {
        "scale": [axis.step for axis in axes],
        "translate": [
            axis.start + at * axis.step for axis, at in zip(axes, corner or [0] * len(axes), strict=True)
        ],
        "units": [axis.unit if micrometres_per(axis.unit) or seconds_per(axis.unit) else "pixel" for axis in axes],
        "axis_labels": names,
    }


def to_index(viewer: Any, place: Placement, world: Sequence[float]) -> np.ndarray:
    """A place in the world as (planes..., y, x). With several units in use, the world has one of them."""
    layer_place = placing(place)
    count = len(layer_place["scale"])
    shown = (viewer.layers.extent.units or layer_place["units"])[-count:]
    sizes = [
        [micrometres_per(str(unit)) or seconds_per(str(unit)) or 1 for unit in of]
        for of in (shown, layer_place["units"])
    ]
    return (np.multiply(world[-count:], np.divide(sizes[0], sizes[1])) - layer_place["translate"]) / layer_place[
        "scale"
    ]


def pixel_at(
    viewer: Any, place: Placement, shape: Sequence[int], world: Sequence[float]
) -> tuple[int, ...] | None:
    index = np.floor(to_index(viewer, place, world) + 0.5).astype(int)
    return tuple(index.tolist()) if ((index >= 0) & (index < shape)).all() else None


def view_of(viewer: Any, place: Placement, shape: Sequence[int]) -> View:
    """What the canvas shows of an image."""
    dims, camera = viewer.dims, viewer.scene.camera
    if dims.ndisplay != 2 or sorted(dims.displayed) != [dims.ndim - 2, dims.ndim - 1] or dims.ndim < len(shape):
        raise InputError("This works plane by plane. Show the image's own planes in 2D, or tick 3-D.")
    corners = np.array([dims.point] * 2, float)
    half = np.divide(viewer.canvas.size, 2 * camera.zoom)
    corners[:, list(dims.displayed)] = camera.center[-2:] + np.outer([-1, 1], half)
    low, high = np.sort([np.floor(to_index(viewer, place, corner) + 0.5) for corner in corners], 0)
    low, high = np.maximum(low, 0).astype(int).tolist(), np.minimum(high + 1, shape).astype(int).tolist()
    if any(start >= stop for start, stop in zip(low, high, strict=True)):
        raise InputError("The image is out of view.")
    return View(tuple(low[:-2]), (slice(low[-2], high[-2]), slice(low[-1], high[-1])))


def block_in_view(viewer: Any, place: Placement, shape: Sequence[int], most: int) -> View:
    """Of a volume: a box about the middle of the view, as wide as the canvas, and of at most so many voxels."""
    dims, camera = viewer.dims, viewer.scene.camera
    if min(dims.displayed) < dims.ndim - 3 or dims.ndim < len(shape):
        raise InputError("Show the volume's own axes.")
    corners = np.array([dims.point] * 2, float)
    corners[:, list(dims.displayed)] = camera.center[-dims.ndisplay :]
    corners[1, -3:] += max(viewer.canvas.size) / (2 * camera.zoom)
    middle, beyond = (to_index(viewer, place, corner) for corner in corners)
    half, middle = np.abs(beyond - middle)[-3:], np.rint(middle).clip(0, np.subtract(shape, 1)).astype(int)
    while True:
        spans = zip(middle[-3:].tolist(), half.astype(int).tolist(), strict=True)
        window = overlap(tuple(slice(at - by, at + by + 1) for at, by in spans), whole(shape[-3:]))
        if (view := View(tuple(middle[:-3].tolist()), window)).pixels <= most:
            return view
        half *= 0.95


def sight(viewer: Any) -> tuple[Any, ...]:
    """All that decides what is in view."""
    dims, camera = viewer.dims, viewer.scene.camera
    return tuple(camera.center), camera.zoom, tuple(viewer.canvas.size), dims.point, dims.displayed
