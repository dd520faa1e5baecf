"""A result's maps as a tiled, pyramidal OME-TIFF or GeoTIFF, streamed from the store."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from symfd_dask.errors import install_hint
from symfd_dask.results.store import Store
from symfd_dask.sources import projections
from symfd_dask.sources.georeference import Georeference
from symfd_dask.tiling import Tiling
from symfd_dask.units import micrometres_per, seconds_per

_TILE = 512
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_REDUCED = 1
_OPTIONS: dict[str, Any] = {
    "dtype": np.float32,
    "tile": (_TILE, _TILE),
    "photometric": "minisblack",
    "compression": "zlib",
    "compressionargs": {"level": 1},
    "buffersize": 2**24,
}


def _tiles(store: Store, level: int) -> Iterator[np.ndarray]:
    """Plane by plane, then channel by channel."""
    shape = store.maps.tiling(level).shape
    tiling = Tiling(shape[-2:], _TILE)
    for plane in _stored_planes(store):
        for channel in range(len(store.map_names)):
            for tile in tiling:
                yield store.maps.read(level, plane, tile.window, channel)


def _stored_planes(store: Store) -> list[tuple[int, ...]]:
    order = [axis for axes in store.placement.folded_axes.values() for axis in axes]
    return sorted(np.ndindex(store.shape[:-2]), key=lambda plane: [plane[axis] for axis in order])


def _writer(store: Store, path: str, ome: bool) -> Any:
    large = math.prod(store.shape) * len(store.map_names) * 4 * 4 / 3 > 3.9e9
    return tifffile.TiffWriter(path, bigtiff=large, ome=ome)


def write_ome_tiff(store: Store, path: str) -> None:
    place, axes = store.placement, store.placement.folded_axes
    planes = [math.prod(store.shape[axis] for axis in axes.get(name, ())) for name in "tz"]
    metadata: dict[str, Any] = {"axes": "TZCYX", "Channel": {"Name": list(store.map_names)}}
    if place.pixel_size:
        micrometres = np.multiply(place.pixel_size, micrometres_per(place.unit) or 1).tolist()
        metadata |= {"PhysicalSizeY": micrometres[0], "PhysicalSizeX": micrometres[1]}
    for name, key, per_unit in (("z", "PhysicalSizeZ", micrometres_per), ("t", "TimeIncrement", seconds_per)):
        if [place.plane_axes[at] for at in axes.get(name, ())] == [name] and (
            size := per_unit(place.axis(name).unit)
        ):
            metadata[key] = abs(place.axis(name).step) * size
    with _writer(store, path, ome=True) as tiff:
        for level in range(store.maps.levels):
            shape = (*planes, len(store.map_names), *store.maps.tiling(level).shape[-2:])
            role = {"subfiletype": _REDUCED} if level else {"subifds": store.maps.levels - 1, "metadata": metadata}
            tiff.write(_tiles(store, level), shape=shape, **_OPTIONS, **role)


def write_geotiff(store: Store, path: str, georeference: Georeference) -> None:
    names = list(store.map_names) * math.prod(store.shape[:-2])
    items = (
        f'<Item name="DESCRIPTION" sample="{at}" role="description">{name}</Item>' for at, name in enumerate(names)
    )
    keyed = projections.with_keys(georeference)
    if georeference.wkt and not keyed.keys:
        warnings.warn(f"The GeoTIFF does not name its coordinate system. {install_hint('formats')}", stacklevel=3)
    nodata = (_GDAL_NODATA, "s", 0, "nan", True)
    tags = [
        *keyed.to_tags(),
        (_GDAL_METADATA, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True),
    ]
    with _writer(store, path, ome=False) as tiff:
        for level in range(store.maps.levels):
            size = store.maps.tiling(level).shape[-2:]
            bands = (
                {"shape": (len(names), *size), "planarconfig": "separate"} if len(names) > 1 else {"shape": size}
            )
            role = {"subfiletype": _REDUCED, "extratags": [nodata]} if level else {"extratags": [*tags, nodata]}
            tiff.write(_tiles(store, level), metadata=None, **bands, **_OPTIONS, **role)
