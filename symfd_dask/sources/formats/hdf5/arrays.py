"""An HDF5 file's plain arrays, and the pyramids that several of them make."""

import contextlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from symfd_dask.sources.formats.arrays import array_level, array_series, guess_axes
from symfd_dask.sources.formats.container import Series, chunks_problem, parsing
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.sources.placement import Axis

AXES = ("t", "c", "z", "y", "x")
_MOST_ITEMS = 20_000


Described = tuple[Series, list[Any]]  # with an array for each level


class _Dataset:
    def __init__(self, dataset: h5py.Dataset, location: str) -> None:
        self._dataset, self._location = dataset, location
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype.newbyteorder("="), dataset.chunks

    def __getitem__(self, index: Any) -> np.ndarray:
        with parsing(self._location):
            return self._dataset[index].astype(self.dtype, copy=False)


class Volumes:
    """A (t, c, z, y, x) array whose volumes are each a dataset. Those may be padded beyond its shape."""

    def __init__(
        self, volume: Callable[[int, int], h5py.Dataset], shape: tuple[int, ...], dtype: np.dtype, location: str
    ) -> None:
        self._volume, self._location = volume, location
        self.shape, self.dtype, self.chunks = shape, dtype, (1, 1, *(volume(0, 0).chunks or (1, 1, 1)))

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        times, channels = (np.arange(size)[span] for size, span in zip(self.shape, index[:2], strict=False))
        with parsing(self._location):
            found = np.array([self._volume(t, c)[index[2:]] for t in times.flat for c in channels.flat])
        return found.reshape(times.shape + channels.shape + found.shape[1:]).astype(self.dtype, copy=False)


def described_arrays(file: h5py.File, location: str) -> list[Described]:
    """The largest first."""
    found: list[h5py.Dataset] = []

    def visit(_: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.size and item.dtype.kind in "buif":
            found.append(item)
        return len(found) >= _MOST_ITEMS or None

    file.visititems(visit)
    return [_array(dataset, location) for dataset in sorted(found, key=lambda dataset: -dataset.size)]


def _array(dataset: h5py.Dataset, location: str) -> Described:
    """Fiji's plugin and PlantSeg give `element_size_um`, and ilastik gives `axistags`."""
    array, labels = _Dataset(dataset, location), [dimension.label.lower() for dimension in dataset.dims]
    with contextlib.suppress(KeyError, TypeError, ValueError):
        labels = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    steps = np.ravel(dataset.attrs.get("element_size_um", [])).tolist()
    is_named = {"y", "x"} <= set(labels) <= set(AXES) and len(set(labels)) == dataset.ndim
    axes = tuple(labels) if is_named else guess_axes(dataset.shape)
    if len(steps) == 3 and not is_named and dataset.ndim > 2:
        is_colour = dataset.ndim == 4 and dataset.shape[-1] in (3, 4)
        axes = (
            ("z", "y", "x", "c") if is_colour else (*guess_axes((*dataset.shape[:-3], 0, 0))[:-2], "z", "y", "x")
        )
    series = array_series(array, axes, dataset.name.lstrip("/"))
    series = replace(series, problem=dataset.chunks and chunks_problem(dataset.shape, dataset.chunks))
    return sized(series, steps, "um", "element_size_um"), [array]


def sized(series: Series, steps: list[float], unit: str | None, source: str) -> Series:
    """`steps` are ([z,] y, x)."""
    size = in_micrometres(steps[-2:], [unit] * 2) if len(steps) > 1 else None
    if size:
        depth = plane_steps(steps[0] if len(steps) > 2 else None, unit)
        return replace(series, pixel_size=size, size_source=source, coordinates=depth)
    # Without a unit, the steps still give the voxel's shape.
    return replace(
        series, coordinates={axis: Axis(step) for axis, step in zip("zyx", steps, strict=False) if steps[2:]}
    )


def pyramid(series: Series, arrays: list[Volumes], factors: Sequence[tuple[float, ...]]) -> Described:
    """`factors` are each level's (z, y, x)."""
    levels = []
    for array, (deep, *lateral) in zip(arrays, factors, strict=True):
        level = array_level(array, AXES, (lateral[0], lateral[1]))
        if deep != 1 and (z := series.coordinates.get("z")):
            level = replace(
                level, coordinates={"z": Axis(z.step * deep, z.start + z.step * (deep - 1) / 2, z.unit)}
            )
        levels.append(level)
    return replace(series, levels=tuple(levels)), arrays
