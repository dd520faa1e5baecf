"""Maps as a tiled, pyramidal OME-TIFF or GeoTIFF, written a tile at a time."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import tifffile

from symfd_dask.errors import install_hint
from symfd_dask.sources import projections
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane, Tiling, Window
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


class Pyramid(Protocol):
    """As `Multiscale` has these."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def placement(self) -> Placement: ...
    @property
    def levels(self) -> int: ...
    def tiling(self, level: int) -> Tiling: ...
    def read(self, level: int, plane: Plane, window: Window, channel: int) -> np.ndarray: ...


def write_tiff(maps: Pyramid, names: Sequence[str], path: str, ome: bool) -> None:
    """A GeoTIFF if the source was georeferenced, unless it has to be `ome`."""
    if not ome and (georeference := maps.placement.own_georeference):
        _write_geotiff(maps, names, path, georeference)
    else:
        _write_ome_tiff(maps, names, path)


def _tiles(maps: Pyramid, names: Sequence[str], level: int) -> Iterator[np.ndarray]:
    """Plane by plane, then channel by channel."""
    shape = maps.tiling(level).shape
    tiling = Tiling.regular(shape[-2:], _TILE)
    for plane in _stored_planes(maps):
        for channel in range(len(names)):
            for tile in tiling:
                yield maps.read(level, plane, tile.window, channel)


def _stored_planes(maps: Pyramid) -> list[tuple[int, ...]]:
    order = [axis for axes in maps.placement.folded_axes.values() for axis in axes]
    return sorted(np.ndindex(maps.shape[:-2]), key=lambda plane: [plane[axis] for axis in order])


def _writer(maps: Pyramid, names: Sequence[str], path: str, ome: bool) -> Any:
    large = math.prod(maps.shape) * len(names) * 4 * 4 / 3 > 3.9e9
    return tifffile.TiffWriter(path, bigtiff=large, ome=ome)


def _write_ome_tiff(maps: Pyramid, names: Sequence[str], path: str) -> None:
    place, axes = maps.placement, maps.placement.folded_axes
    planes = [math.prod(maps.shape[axis] for axis in axes.get(name, ())) for name in "tz"]
    metadata: dict[str, Any] = {"axes": "TZCYX", "Channel": {"Name": list(names)}}
    if place.pixel_size:
        micrometres = np.multiply(place.pixel_size, micrometres_per(place.unit) or 1).tolist()
        metadata |= {"PhysicalSizeY": micrometres[0], "PhysicalSizeX": micrometres[1]}
    for name, key, per_unit in (("z", "PhysicalSizeZ", micrometres_per), ("t", "TimeIncrement", seconds_per)):
        if [place.plane_axes[at] for at in axes.get(name, ())] == [name] and (
            size := per_unit(place.axis(name).unit)
        ):
            metadata[key] = abs(place.axis(name).step) * size
    with _writer(maps, names, path, ome=True) as tiff:
        for level in range(maps.levels):
            shape = (*planes, len(names), *maps.tiling(level).shape[-2:])
            role = {"subfiletype": _REDUCED} if level else {"subifds": maps.levels - 1, "metadata": metadata}
            tiff.write(_tiles(maps, names, level), shape=shape, **_OPTIONS, **role)


def _write_geotiff(maps: Pyramid, names: Sequence[str], path: str, georeference: Georeference) -> None:
    bands = list(names) * math.prod(maps.shape[:-2])
    items = (
        f'<Item name="DESCRIPTION" sample="{at}" role="description">{name}</Item>' for at, name in enumerate(bands)
    )
    keyed = projections.with_keys(georeference)
    if georeference.wkt and not keyed.keys:
        warnings.warn(f"The GeoTIFF does not name its coordinate system. {install_hint('formats')}", stacklevel=3)
    nodata = (_GDAL_NODATA, "s", 0, "nan", True)
    tags = [*keyed.to_tags(), (_GDAL_METADATA, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True)]
    with _writer(maps, names, path, ome=False) as tiff:
        for level in range(maps.levels):
            size = maps.tiling(level).shape[-2:]
            layout = (
                {"shape": (len(bands), *size), "planarconfig": "separate"} if len(bands) > 1 else {"shape": size}
            )
            role = {"subfiletype": _REDUCED, "extratags": [nodata]} if level else {"extratags": [*tags, nodata]}
            tiff.write(_tiles(maps, names, level), metadata=None, **layout, **_OPTIONS, **role)
