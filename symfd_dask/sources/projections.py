"""Coordinate systems. GDAL turns GeoTIFF keys into one and back, and pyproj does the geodesy."""

import io
import itertools
import warnings
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from symfd_dask.errors import InputError, install_hint
from symfd_dask.sources.georeference import Georeference

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

LONGITUDE_LATITUDE = "OGC:CRS84"
_TRUE_TO_SCALE = 0.005  # a grid whose metres are this near the ground's, such as UTM, is taken at its word
_UNEVEN, _TOO_UNEVEN = 0.02, 0.2  # worst relative error of a length, with one pixel size for the whole image
# Without pyproj: UTM zones and national grids in metres, all true to scale.
_METRIC_GRIDS = (
    range(32601, 32661), range(32701, 32761), range(25828, 25839), range(26901, 26924), range(28348, 28359),
    (2056, 2154, 2193, 27700, 28992),
)  # fmt: skip
_METRIC_PROJECTIONS = (3031, 3035, 3395, 3413, 3577, 3857, 5070, 6933)  # in metres, but not the ground's


class GroundSize(NamedTuple):
    size: tuple[float, float] | None  # (y, x), in metres
    source: str | None = None
    warning: str | None = None


def is_installed() -> bool:
    return bool(find_spec("pyproj") and find_spec("rasterio"))


def parse_system(name: str) -> "CRS":
    """A pyproj CRS from a code, URN or WKT."""
    if not is_installed():
        raise InputError(f"Other coordinate systems need pyproj. {install_hint('formats')}")
    import pyproj

    try:
        return pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"The coordinate system {name[:80]!r} is not known.") from None


@lru_cache(maxsize=16)
def system_of(georeference: Georeference) -> "CRS | None":
    """A pyproj CRS; None if the file names no system, or pyproj is not installed."""
    if not is_installed() or not (georeference.wkt or georeference.keys):
        return None
    import rasterio
    import tifffile

    if georeference.wkt:
        return parse_system(georeference.wkt)
    content = io.BytesIO()
    tags = replace(georeference, transform=(2, 0, 0, 0, -2, 0)).to_tags()
    tifffile.imwrite(content, np.zeros((1, 1), np.uint8), extratags=tags)
    with rasterio.MemoryFile(content.getvalue()) as memory, memory.open() as file:
        return parse_system(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None


def require_system(georeference: Georeference) -> "CRS":
    parse_system(LONGITUDE_LATITUDE)  # says so if pyproj is what is missing
    if (system := system_of(georeference)) is None:
        raise InputError(
            "Of the image and its mask, only one names a coordinate system. Give the other a .prj file."
        )
    return system


def differ(first: Georeference, second: Georeference) -> bool:
    """Whether two maps may be in different systems."""
    if replace(first, transform=()) == replace(second, transform=()):
        return False
    if not is_installed():
        return first.epsg is None or first.epsg != second.epsg
    return system_of(first) != system_of(second)


def epsg_of(georeference: Georeference) -> int | None:
    system = system_of(georeference)
    return georeference.epsg if system is None else system.to_epsg()


def name_of(georeference: Georeference, short: bool = False) -> str | None:
    """ "EPSG:32633", or else WKT or, if it must be `short`, a PROJ string."""
    if code := epsg_of(georeference):
        return f"EPSG:{code}"
    if (system := system_of(georeference)) is None:
        return georeference.wkt or None
    if short and system.geodetic_crs:
        with warnings.catch_warnings(action="ignore"):  # that a PROJ string says less
            return system.to_proj4()
    return system.to_wkt()


def with_keys(georeference: Georeference) -> Georeference:
    """The same with its system as GeoTIFF keys, if GDAL is there to write them."""
    if not (georeference.wkt and is_installed()):
        return georeference
    import rasterio
    import tifffile

    with rasterio.MemoryFile() as memory:
        profile = {
            "width": 1,
            "height": 1,
            "count": 1,
            "dtype": "uint8",
            "crs": parse_system(georeference.wkt).to_wkt(),
        }
        memory.open(driver="GTiff", transform=rasterio.Affine(2, 0, 0, 0, -2, 0), **profile).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            keyed = Georeference.from_tags(tiff.pages.first.tags)
    return replace(keyed, transform=georeference.transform) if keyed else georeference


@lru_cache(maxsize=16)
def _transformer(source: "CRS", target: "CRS") -> "Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"There is no way from the system {source.name!r} to {target.name!r}.") from None


def reproject(x: np.ndarray, y: np.ndarray, source: "CRS", target: "CRS") -> tuple[np.ndarray, np.ndarray]:
    """East and north, or longitude and latitude, in another CRS. What has no place there is infinite."""
    return (x, y) if source == target else _transformer(source, target).transform(x, y)


def ground_size(georeference: Georeference, rows: tuple[float, float], columns: tuple[float, float]) -> GroundSize:
    """The size on the ground of the pixels between some rows and columns."""
    system = system_of(georeference)
    if system is None:
        return _size_from_keys(georeference)
    nominal = None if system.is_geographic else _scaled(georeference, system.axis_info[0].unit_conversion_factor)
    if system.geodetic_crs is None:  # a local grid
        known = georeference.wkt or georeference.metres_per_unit
        return GroundSize(nominal, "the map's transform") if known else GroundSize(None)

    corners = [(sum(rows) / 2, sum(columns) / 2), *itertools.product(rows, columns)]
    steps = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
    lengths = _ground_lengths(georeference, system, np.array(corners), steps)
    if not (np.isfinite(lengths[0]).all() and lengths[0].all()):
        doubt = "The image lies outside its coordinate system, so sizes on the ground cannot be checked."
        return GroundSize(nominal, nominal and "the map's transform", doubt)
    size, source = (float(lengths[0, 0]), float(lengths[0, 1])), "the map's transform, as measured on the ground"
    if nominal and np.allclose(size, nominal, _TRUE_TO_SCALE, 0):
        size, source = nominal, "the map's transform"
    error = float(np.nanmax(np.abs(lengths / np.hypot(*(steps * size).T) - 1)))
    if error <= _UNEVEN:
        return GroundSize(size, source)
    doubt = f"In this projection a pixel's size on the ground varies by up to {error:.0%} over the image"
    remedy = "Use a smaller --region, or warp the image to a local grid such as UTM."
    if error > _TOO_UNEVEN:
        return GroundSize(None, None, f"{doubt}, so no lengths are given in metres. {remedy}")
    return GroundSize(size, source, f"{doubt}; lengths in metres use the size at its centre. {remedy}")


def _ground_lengths(
    georeference: Georeference, system: "CRS", places: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(place, step): in metres, along the ellipsoid."""
    geodetic, ellipsoid = system.geodetic_crs, system.get_geod()
    assert geodetic and ellipsoid
    degrees = np.degrees(geodetic.axis_info[0].unit_conversion_factor)
    ends = (np.moveaxis(places[:, None] + sign * steps / 2, -1, 0) for sign in (-1, 1))
    try:
        angles = [angle for end in ends for angle in reproject(*georeference.to_map(*end), system, geodetic)]
    except InputError:  # a projection with parameters left out
        return np.full((len(places), len(steps)), np.nan)
    return ellipsoid.inv(*(angle * degrees for angle in angles))[2]


def _size_from_keys(georeference: Georeference) -> GroundSize:
    code = georeference.epsg
    true_to_scale = any(code in codes for codes in _METRIC_GRIDS)
    metres = georeference.metres_per_unit or (1.0 if true_to_scale or code in _METRIC_PROJECTIONS else None)
    doubt = None
    if not true_to_scale and (georeference.keys or georeference.wkt) and not is_installed():
        outcome = (
            "Lengths are in the map's metres, which may not be the ground's" if metres else "No size is known"
        )
        doubt = f"{outcome}, without pyproj. {install_hint('formats')}"
    if metres is None:
        return GroundSize(None, None, doubt)
    return GroundSize(_scaled(georeference, metres), "the map's transform", doubt)


def _scaled(georeference: Georeference, metres: float) -> tuple[float, float]:
    return georeference.steps[0] * metres, georeference.steps[1] * metres
