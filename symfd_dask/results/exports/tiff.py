"""Maps or labels as a tiled, pyramidal OME-TIFF or GeoTIFF, written a tile at a time."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import tifffile

from symfd_dask.errors import install_hint
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.sources import projections
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane, Tiling, Window, whole
from symfd_dask.units import micrometres_per, seconds_per

_TILE = 512
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_REDUCED = 1
_SLAB_VALUES, _MOST_IN_STRIPS = 2**26, 2**25
_OPTIONS: dict[str, Any] = {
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


class Planes:
    """The first level of maps or labels, plane by plane. A volume's chunks are deep, so many are read at once."""

    levels = 1

    def __init__(self, stored: Multiscale) -> None:
        self.shape, self.placement, self._stored = stored.shape, stored.placement, stored
        most = _SLAB_VALUES // (math.prod(self.shape[-2:]) * stored.channels)
        self._depth = min(2 ** (most.bit_length() - 1), stored.chunk(0)) if most else 0
        self._slab = lru_cache(1)(self._read_slab)

    def _read_slab(self, plane: Plane, first: int) -> np.ndarray:
        return self._stored.read(0, plane, (slice(first, first + self._depth), *whole(self.shape[-2:])))

    def tiling(self, level: int) -> Tiling:
        return Tiling.regular(self.shape, _TILE)

    def read(self, level: int, plane: Plane, window: Window, channel: int) -> np.ndarray:
        if self._stored.dimensions == 2:
            return self._stored.read(0, plane, window, channel)
        *leading, z = plane
        if not self._depth:
            return self._stored.read(0, tuple(leading), (slice(z, z + 1), *window), channel)[0]
        return self._slab(tuple(leading), z - z % self._depth)[channel][z % self._depth][window]


def write_tiff(maps: Pyramid, names: Sequence[str], path: str, ome: bool, dtype: type = np.float32) -> None:
    """A GeoTIFF if the source was georeferenced, unless it has to be `ome`."""
    if not ome and (georeference := maps.placement.own_georeference):
        _write_geotiff(maps, names, path, georeference, dtype)
    else:
        _write_ome_tiff(maps, names, path, dtype)


def _tile_of(maps: Pyramid) -> tuple[int, int] | None:
    """Small planes without a pyramid go in strips, since ImageJ and ITK do not read tiles by themselves."""
    return None if maps.levels == 1 and math.prod(maps.shape[-2:]) <= _MOST_IN_STRIPS else (_TILE, _TILE)


def _tiles(maps: Pyramid, names: Sequence[str], level: int, dtype: type, tile: Any) -> Iterator[np.ndarray]:
    """Plane by plane, then channel by channel."""
    shape = maps.tiling(level).shape
    tiling = Tiling.regular(shape[-2:], _TILE if tile else max(shape[-2:]))
    for plane in _stored_planes(maps):
        for channel in range(len(names)):
            for piece in tiling:
                yield maps.read(level, plane, piece.window, channel).astype(dtype, copy=False)


def _stored_planes(maps: Pyramid) -> list[tuple[int, ...]]:
    order = [axis for axes in maps.placement.folded_axes.values() for axis in axes]
    return sorted(np.ndindex(maps.shape[:-2]), key=lambda plane: [plane[axis] for axis in order])


def _writer(maps: Pyramid, names: Sequence[str], path: str, ome: bool) -> Any:
    large = math.prod(maps.shape) * len(names) * 4 * 4 / 3 > 3.9e9
    return tifffile.TiffWriter(path, bigtiff=large, ome=ome)


def _write_ome_tiff(maps: Pyramid, names: Sequence[str], path: str, dtype: type) -> None:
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
    tile = _tile_of(maps)
    with _writer(maps, names, path, ome=True) as tiff:
        for level in range(maps.levels):
            shape = (*planes, len(names), *maps.tiling(level).shape[-2:])
            role = {"subfiletype": _REDUCED} if level else {"subifds": maps.levels - 1, "metadata": metadata}
            tiff.write(
                _tiles(maps, names, level, dtype, tile),
                dtype=dtype,
                shape=shape,
                tile=tile,
                **_OPTIONS,
                **role,
            )


def _write_geotiff(
    maps: Pyramid, names: Sequence[str], path: str, georeference: Georeference, dtype: type
) -> None:
    bands = list(names) * math.prod(maps.shape[:-2])
    items = (
        f'<Item name="DESCRIPTION" sample="{at}" role="description">{name}</Item>' for at, name in enumerate(bands)
    )
    keyed = projections.with_keys(georeference)
    if georeference.wkt and not keyed.keys:
        warnings.warn(f"The GeoTIFF does not name its coordinate system. {install_hint('formats')}", stacklevel=3)
    nodata = (_GDAL_NODATA, "s", 0, "nan" if dtype is np.float32 else "0", True)
    tags = [*keyed.to_tags(), (_GDAL_METADATA, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True)]
    tile = _tile_of(maps) if len(bands) == 1 else (_TILE, _TILE)
    with _writer(maps, names, path, ome=False) as tiff:
        for level in range(maps.levels):
            size = maps.tiling(level).shape[-2:]
            layout = (
                {"shape": (len(bands), *size), "planarconfig": "separate"} if len(bands) > 1 else {"shape": size}
            )
            role = {"subfiletype": _REDUCED, "extratags": [nodata]} if level else {"extratags": [*tags, nodata]}
            tiff.write(
                _tiles(maps, names, level, dtype, tile),
                dtype=dtype,
                metadata=None,
                **layout,
                tile=tile,
                **_OPTIONS,
                **role,
            )
