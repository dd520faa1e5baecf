"""The files that GDAL and GIS programs put beside an image: .aux.xml, .msk, world files and .prj."""

import math
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import Container, Series, parsing
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.windows import resample
from symfd_dask.storage.files import beside
from symfd_dask.storage.locations import is_single_link, redact
from symfd_dask.storage.text import decode_text, read_small_file
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import parse_number

_MAX_BYTES = 64 * 10**6  # an .aux.xml may hold histograms and attribute tables


def with_sidecars(image: Container) -> Container:
    """The image with what its sidecars say of its main series, in GDAL's order of precedence."""
    location, series = image.location, image.series[image.main]
    if is_single_link(location):
        return image
    stem, _, suffix = location.rpartition(".") if "." in location.rpartition("/")[2] else (location, "", "")
    world_suffixes = [f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld"]
    files = {"aux": beside(location, [".aux.xml"]), "mask": beside(location, [".msk"])}
    if not series.georeference and (world := beside(stem, world_suffixes)):
        files |= {"world": world, "prj": beside(stem, [".prj"])}
        series = replace(series, georeference=_world_file(world, files["prj"]))
    if auxiliary := files["aux"]:
        series = _with_auxiliary(series, auxiliary)
    found = [path for path in files.values() if path]
    return _WithSidecars(image, series, found, files["mask"]) if found else image


def _text(location: str) -> str:
    return decode_text(read_small_file(location, _MAX_BYTES)).strip()


def _transform(words: list[str], location: str) -> list[float]:
    try:
        numbers = [float(word.replace(",", ".")) for word in words]
    except ValueError:
        numbers = []
    if len(numbers) != 6 or not np.isfinite(numbers).all():
        raise InputError(
            f"{redact(location)} does not hold the six numbers that place an image. Mend or remove it."
        )
    return numbers


def _checked(transform: tuple[float, ...], location: str) -> tuple[float, ...]:
    if transform[0] * transform[4] == transform[1] * transform[3]:
        raise InputError(f"{redact(location)} gives the pixels no area. Mend or remove it.")
    return transform


def _world_file(location: str, system: str | None) -> Georeference:
    a, d, b, e, x, y = _transform(_text(location).split()[:6], location)
    centred = Georeference(_checked((a, b, x, d, e, y), location), wkt=_text(system) if system else "")
    return centred.moved((-0.5, -0.5), (1, 1))


def _with_auxiliary(series: Series, location: str) -> Series:
    with parsing(location):
        root = ElementTree.fromstring(_text(location))
        words = [item.text or "" for item in root.iterfind("PAMRasterBand/NoDataValue")]
        colour = root.findtext("Metadata/MDI[@key='NODATA_VALUES']", "").split()
        values = np.unique([parse_number(word, "nodata") for word in words]).tolist()
    place = series.georeference
    if numbers := root.findtext("GeoTransform"):
        c, a, b, f, d, e = _transform(numbers.split(","), location)
        transform = _checked((a, b, c, d, e, f), location)
        place = replace(place, transform=transform) if place else Georeference(transform)
    if place and (system := root.findtext("SRS", "").strip()):
        place = Georeference(place.transform, wkt=system)
    series = replace(series, georeference=place)
    if colour and len(colour) == len(series.channels) and series.display != "palette":
        numbers_of_colour = tuple(parse_number(word, "nodata") for word in colour)
        note = f"nodata is the colour {numbers_of_colour}, by the .aux.xml"
        series = replace(series, nodata_colour=numbers_of_colour, reading=(*series.reading, note))
    if len(values) > 1:
        doubt = f"{redact(location)} gives the bands different nodata values, which are not applied."
        return replace(series, warnings=(*series.warnings, doubt))
    if not values or values[0] == series.nodata or (math.isnan(values[0]) and series.dtype.kind == "f"):
        return series
    return replace(
        series, nodata=values[0], reading=(*series.reading, f"nodata is {values[0]!r}, by the .aux.xml")
    )


class _WithSidecars(Container):
    def __init__(self, image: Container, series: Series, files: list[str], mask: str | None) -> None:
        self._image, self._files, self._mask = image, files, None
        self.location, self.main = image.location, image.main
        if mask:
            from symfd_dask.sources.formats.tiff import TiffContainer

            self._mask = TiffContainer(mask)
            if self._mask.series[0].shape(0)[-2:] != series.shape(0)[-2:]:
                raise InputError(f"{redact(mask)} is not of its image's size. Mend or remove it.")
            series = replace(
                series, masked=True, reading=(*series.reading, "the .msk says which pixels are missing")
            )
        self.series = [series if number == self.main else other for number, other in enumerate(image.series)]

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return self._image.read(series, level, plane, channels, window)

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        return self._image.palette(series, plane)

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        valid = np.ones((1, 1), bool)
        if self._image.series[series].masked:
            valid = self._image.read_valid(series, level, plane, channels, window)
        if self._mask and series == self.main:
            full, reduced = (self.series[series].shape(at)[-2:] for at in (0, level))
            valid = valid & resample(partial(_any_band, self._mask), full, reduced, window)
        return valid

    @property
    def companions(self) -> list[str]:
        return [*self._image.companions, *self._files]

    @property
    def members(self) -> list[str]:
        return self._image.members

    def identity(self) -> dict[str, Any]:
        """Without the text files: GIS programs rewrite them, and what counts in them is recorded anyway."""
        return self._image.identity() | ({"mask file": self._mask.identity()} if self._mask else {})


def _any_band(mask: Container, window: Window) -> np.ndarray:
    layout = mask.series[0]
    bands = list(range(len(layout.channels)))
    return np.asarray(mask.read(0, 0, (0,) * len(layout.plane_axes), bands, window).any(0))
