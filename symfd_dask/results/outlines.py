"""A result as a mask, as regions or as marks for another: its outlines, as a label image."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.results.describe import is_result
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import Store
from symfd_dask.sources.formats.arrays import ArrayContainer, array_series
from symfd_dask.sources.image import open_image
from symfd_dask.storage.locations import normalise


class _LabelArray:
    """Sliced with a number for each plane, or with a range along a volume's z."""

    def __init__(self, labels: Multiscale) -> None:
        self._labels, self.shape, self.dtype = labels, labels.shape, np.dtype(np.uint32)
        self.chunks = (1,) * (len(labels.shape) - labels.dimensions) + (labels.chunk(0),) * labels.dimensions

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        leading = len(self.shape) - self._labels.dimensions
        for axis, at in enumerate(index[:leading]):
            if isinstance(at, slice):
                return np.stack([self[*index[:axis], one, *index[axis + 1 :]] for one in range(at.start, at.stop)])
        if not isinstance(at := index[leading], slice):
            return self[*index[:leading], slice(at, at + 1), *index[leading + 1 :]][0]
        return self._labels.read(0, index[:leading], index[leading:], 0)


class _Labels(ArrayContainer):
    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name, array = store, name, _LabelArray(store.labels[name])
        super().__init__([array_series(array, (*store.placement.plane_axes, "y", "x"), name)], [[array]])

    @property
    def companions(self) -> list[str]:
        return [self._store.location]

    def identity(self) -> dict[str, Any]:
        assert self._store.manifest.objects
        return {"labels": self._name, "objects": self._store.manifest.objects.id}


def _result_of(source: Any) -> Result | None:
    is_one = isinstance(source, Result) or (isinstance(source, str | os.PathLike) and is_result(normalise(source)))
    return open_result(source) if is_one else None


def is_empty_result(source: Any) -> bool:
    result = _result_of(source)
    return result is not None and result.summary.get("objects") == 0


def are_cut(source: Any) -> np.ndarray | None:
    """For each outline of a result, whether the border cuts it. None if it is no such result."""
    if (result := _result_of(source)) is None or not result.store.manifest.has_topology:
        return None
    table = "points" if result.store.manifest.feature == "blobs" else "meshes"
    if table not in result.store.manifest.tables:
        return None
    return np.concatenate([frame["on_border"] for frame in result.store.table(table).frames(["on_border"])])


def outlines_if_result(source: Any) -> Any:
    """The outlines of a result or its path, as an `Image`; anything else as it is."""
    if (result := _result_of(source)) is None:
        return source
    result.require_objects()
    store, name = result.store, "outlines"
    if not result.summary["objects"]:
        raise InputError(f"{result.path} has no objects, so nothing lies inside them.")
    if name not in store.labels:
        name, feature = "filled", store.manifest.feature
        if name not in store.labels:
            raise InputError(f"{result.path} has {feature} without a width, so nothing lies inside them.")
        remedy = " For real ones, run it with --outlines." if feature == "blobs" else ""
        warnings.warn(
            f"{result.path} has no outlines, so its {feature} count at their measured width.{remedy}", stacklevel=3
        )
    return replace(open_image(_Labels(store, name)), lies_at=store.placement)
