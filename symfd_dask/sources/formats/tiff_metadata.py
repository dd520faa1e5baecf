"""What a TIFF's descriptions and tags say of a series: names, sizes, places and nodata."""

import re
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPage, TiffPageSeries

from symfd_dask.sources.formats import ndtiff
from symfd_dask.sources.formats.container import RGB
from symfd_dask.sources.formats.resolution import orientation_warnings
from symfd_dask.sources.formats.tiff_ome import OmeImage
from symfd_dask.sources.formats.tiff_sizes import TESCAN, Calibration, calibration, is_from_electron_microscope
from symfd_dask.sources.georeference import Georeference
from symfd_dask.tiling import Window
from symfd_dask.units import parse_number

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_SEARCHED = 0.3  # of the rows, from the last one up
_MOST_READ = 2048, 16384  # rows and columns
_LEAST_ROWS = 8
_FLAT = 0.5  # the share of a bar's row that has one value; noise leaves no row of an image like that
_MOST_BELOW = 0.05  # of the rows; a bar may float over the image


def read_metadata(tiff: TiffFile, series: TiffPageSeries, ome: OmeImage | None, is_scan: bool) -> dict[str, Any]:
    """Fields of `Series`."""
    page = series.keyframe
    size = calibration(tiff, page, is_scan)
    if ome and ome.gives_size:
        size = Calibration(ome.pixel_size, "the OME-XML", size.steps)
    doubts = (
        *orientation_warnings(page.tags.valueof("Orientation")),
        *Georeference.doubts(page.tags),
        size.warning,
    )
    return {
        "name": ome.name if ome else series.name,
        "channels": ome.channels if ome else _channel_names(tiff, series),
        "tints": _tints(tiff),
        "significant_bits": _significant_bits(page, ome),
        "nodata": nodata(page),
        "nodata_colour": _nodata_colour(page),
        "georeference": Georeference.from_tags(page.tags),
        "pixel_size": size.pixel_size,
        "size_source": size.pixel_size and size.source,
        "coordinates": (size.steps or {}) | (ome.coordinates if ome else {}),
        "warnings": tuple(filter(None, doubts)),
    }


def _channel_names(tiff: TiffFile, series: TiffPageSeries) -> tuple[str, ...]:
    if tiff.is_qpi and "C" in series.axes:
        matches = (re.search(r"<Name>(.*?)</Name>", page.aspage().description) for page in series.pages)
        return tuple(match[1] if match else "" for match in matches)
    if tiff.is_lsm:
        return tuple(map(str, (tiff.lsm_metadata.get("ChannelColors") or {}).get("ColorNames", ())))
    if series.kind == "ndtiff" and (indexed := ndtiff.channel_names(tiff.filehandle.dirname)):
        return indexed
    if series.kind in ("mmstack", "ndtiff"):
        return tuple(map(str, tiff.micromanager_metadata["Summary"].get("ChNames") or ()))
    if tiff.is_imagej:
        metadata = tiff.imagej_metadata or {}
        labels = metadata.get("Labels")
        names = labels[: metadata.get("channels", 1)] if isinstance(labels, list) else []
        return tuple(str(name).partition("\n")[0] for name in names)
    described = {
        item.get("sample"): item.text or "" for item in _gdal_items(series.keyframe, "role", "description")
    }
    return tuple(described.get(str(sample), "") for sample in range(series.keyframe.samplesperpixel))


def _tints(tiff: TiffFile) -> tuple[str, ...]:
    colours = (tiff.lsm_metadata.get("ChannelColors") or {}).get("Colors", ()) if tiff.is_lsm else ()
    pure = {(255, 0, 0): "red", (0, 255, 0): "green", (0, 0, 255): "blue"}
    return tuple(pure.get((red, green, blue), "") for red, green, blue, *_ in colours)


def _significant_bits(page: TiffPage, ome: OmeImage | None) -> int | None:
    if ome and (declared := ome.pixels.get("SignificantBits", "")).isdecimal():
        return int(declared)
    largest = page.tags.valueof("MaxSampleValue")
    return None if largest is None else int(np.max(largest)).bit_length()


def _gdal_items(page: TiffPage, key: str, value: str) -> list[ElementTree.Element]:
    try:
        items = ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA, "<none/>"))
    except ElementTree.ParseError:
        return []
    return [item for item in items if item.get(key) == value]


def with_band_colours(page: TiffPage, names: tuple[str, ...], in_colour: bool) -> tuple[str, ...]:
    """The channels' names, with red, green and blue wherever GDAL declares them. A grey band keeps its own."""
    said = {item.get("sample"): str(item.text).lower() for item in _gdal_items(page, "role", "colorinterp")}
    usual = (*RGB, *names[3:]) if in_colour else names
    declared = tuple(said.get(str(sample), name) for sample, name in enumerate(usual))
    if not set(RGB) <= set(declared) or (any(names) and not in_colour):
        return usual
    return tuple(
        colour if colour in RGB else name for colour, name in zip(declared, ("",) * 3 + usual[3:], strict=True)
    )


def _nodata_colour(page: TiffPage) -> tuple[float, ...]:
    words = " ".join(item.text or "" for item in _gdal_items(page, "name", "NODATA_VALUES")).split()
    return tuple(parse_number(word, "nodata") for word in words) if len(words) == page.samplesperpixel else ()


def nodata(page: TiffPage) -> float | None:
    try:
        return float(page.tags.valueof(_GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None


def data_bar(tiff: TiffFile, page: TiffPage, read: Callable[[Window], np.ndarray]) -> int | None:
    """Its first row, as the vendor records it or else as the pixels show it."""
    if not is_from_electron_microscope(tiff, page):
        return None
    if 0 < (recorded := _recorded(tiff, page)) < page.imagelength:
        return recorded
    top = page.imagelength - min(int(page.imagelength * _SEARCHED) + 1, _MOST_READ[0])
    foot = read((slice(top, page.imagelength), slice(0, min(page.imagewidth, _MOST_READ[1]))))
    found = _first_row(foot, int(_MOST_BELOW * page.imagelength))
    return None if found is None else top + found


def _recorded(tiff: TiffFile, page: TiffPage) -> int:
    if tiff.is_fei:
        rows = tiff.fei_metadata.get("Image", {}).get("ResolutionY", 0)
        return rows if isinstance(rows, int) else 0
    strip = re.search(r"ImageStripSize=(\d+)", str(page.tags.valueof(TESCAN)))
    return page.imagelength - int(strip[1]) if strip else 0


def _first_row(foot: np.ndarray, most_below: int) -> int | None:
    """Of the last run of flat rows, if that has lettering and lies under rows that are not flat."""
    flat = np.array([np.unique(row, return_counts=True)[1].max() >= _FLAT * len(row) for row in foot])
    rows = np.flatnonzero(flat)
    if not len(rows) or rows[-1] < len(foot) - 1 - most_below:
        return None
    rows = np.split(rows, np.flatnonzero(np.diff(rows) > _LEAST_ROWS) + 1)[-1]  # dense lettering breaks a run
    if len(rows) < _LEAST_ROWS or not rows[0] or np.ptp(foot[rows[0] : rows[-1] + 1].astype(float)) == 0:
        return None
    return int(rows[0])
