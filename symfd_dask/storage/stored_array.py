"""Zarr arrays that are safe to send to another process.

Zarr reads a chunk that it cannot find as the fill value. A relative path, or a disk that a worker
has not mounted, would therefore give a blank image and no error.
"""

import copy
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from symfd_dask.storage.chunks import ATTRIBUTE, ChunkFiles, Layout
from symfd_dask.storage.files import Folder, accessing
from symfd_dask.storage.locations import redact


class StoredArray:
    """A zarr array at an absolute location, which fails where its store cannot be seen."""

    def __init__(self, array: Any, location: str) -> None:
        self.array, self.location = array, location
        self.shape, self.dtype, self.ndim, self.chunks = array.shape, array.dtype, array.ndim, array.chunks

    def __getitem__(self, index: Any) -> np.ndarray:
        if layout := self.array.attrs.get(ATTRIBUTE):
            self._check(Layout(**layout), index)
        try:
            window, fill = accessing(self.location, self.array.__getitem__, index), self.array.fill_value or 0
        except FileNotFoundError:  # zarr looks for the folder once, when it first reads
            raise FileNotFoundError(unseen(self.location)) from None
        if np.any(window == fill if fill == fill else window != window):
            self._require_store()
        return window

    def _check(self, layout: Layout, index: Any) -> None:
        """An array of one of our results is held to its checksums, whoever has opened it."""
        index = np.index_exp[index]
        index += (slice(None),) * (self.ndim - len(index))
        wanted = [np.arange(size)[span].reshape(-1) for size, span in zip(self.shape, index, strict=True)]
        leading, spatial = wanted[: -layout.dimensions], wanted[-layout.dimensions :]
        if all(along.size for along in spatial):
            del leading[layout.channel_axis]
            files = ChunkFiles(Folder(self.location.rstrip("/")), self.array, layout)
            window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in spatial)
            for plane in itertools.product(*(along.tolist() for along in leading)):
                if found := files.damage_in(plane, window):
                    self._require_store()
                    raise found[0]

    def _require_store(self) -> None:
        from zarr.core.sync import sync

        name = ".zarray" if self.array.metadata.zarr_format == 2 else "zarr.json"
        if hasattr(self.array.store, "fs"):  # the store's own file system has the user's credentials
            seen = accessing(self.location, lambda: sync((self.array.store_path / name).exists()))
        else:
            seen = Folder(self.location).exists(name)
        if not seen:
            raise FileNotFoundError(unseen(self.location))


def unseen(location: str) -> str:
    return f"{redact(location)} is gone, or this worker cannot see it. Workers must reach it under the same path."


def anchored(array: Any) -> Any:
    """An array in which each zarr array, also within a Dask graph, is a `StoredArray` if it has a store."""
    if isinstance(array, da.Array):
        return _with_inputs(array, anchored)
    if not type(array).__module__.startswith("zarr."):
        return array
    import zarr

    store = array.store
    if isinstance(store, zarr.storage.LocalStore):
        root = os.path.abspath(store.root)
        place = zarr.storage.StorePath(zarr.storage.LocalStore(root, read_only=True), array.path)
        return StoredArray(zarr.Array(zarr.AsyncArray(array.metadata, place)), os.path.join(root, array.path))
    if isinstance(store, zarr.storage.FsspecStore):
        root = getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(store.path).removeprefix("file://")
        return StoredArray(array, f"{root}/{array.path}".rstrip("/"))
    return array


def inputs_of(array: Any) -> Iterator[Any]:
    """The array itself or, for a Dask array, whatever `from_array` was given."""
    if not isinstance(array, da.Array):
        yield array
        return
    found: list[Any] = []
    _with_inputs(array, lambda item: found.append(item) or item)  # type: ignore[func-returns-value]
    yield from found


def _with_inputs(array: da.Array, change: Callable[[Any], Any]) -> da.Array:
    """An array in whose graph each array that `from_array` was given is changed."""
    if da.array_expr_enabled():
        expression = array.expr
        for node in array.expr.walk():
            if type(node).__name__ == "FromArray" and (new := change(node.array)) is not node.array:
                expression = expression.substitute(node, node.substitute_parameters({"array": new}))
        return type(array)(expression)
    layers = {name: _layer_with_inputs(name, layer, change) for name, layer in array.dask.layers.items()}
    if all(layers[name] is layer for name, layer in array.dask.layers.items()):
        return array
    return da.Array(HighLevelGraph(layers, array.dask.dependencies), array.name, array.chunks, meta=array._meta)


def _layer_with_inputs(name: str, layer: Any, change: Callable[[Any], Any]) -> Any:
    """Dask keeps an input array as a layer of its own, or inline."""

    def changed(value: Any) -> Any:
        held = getattr(value, "value", value)
        if not hasattr(held, "shape") or isinstance(held, da.Array):
            return value
        return value if (new := change(held)) is held else new

    if str(name).startswith("original-"):
        values = {key: changed(value) for key, value in layer.items()}
        return layer if all(values[key] is value for key, value in layer.items()) else MaterializedLayer(values)
    if isinstance(layer, Blockwise):
        indices = tuple((value if axes is not None else changed(value), axes) for value, axes in layer.indices)
        if any(new[0] is not old[0] for new, old in zip(indices, layer.indices, strict=True)):
            layer = copy.copy(layer)
            layer.indices = indices
            vars(layer).pop("_cached_dict", None)
    return layer
