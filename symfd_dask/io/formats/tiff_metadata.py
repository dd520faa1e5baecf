"""Pixel sizes and channel names, in the dialects of OME, ImageJ, slide scanners and GDAL."""

import re
from typing import Any
from xml.etree import ElementTree

from symfd_dask.io.formats.resolution import from_dots_per_inch, in_micrometres
from symfd_dask.io.georeference import Georeference
from symfd_dask.units import MICROMETRE

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_INCH, _UNIT_NAMES = 2, {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def read_metadata(tiff: Any, number: int, series: Any) -> dict[str, Any]:
    """The `Series` fields that a file's descriptions and tags give."""
    page = series.keyframe
    found: dict[str, Any] = {"nodata": nodata(page), "channels": _gdal_names(page)}
    if georeference := Georeference.from_tags(page.tags):
        size = georeference.pixel_size
        return found | {"georeference": georeference, "pixel_size": size, "unit": size and "meter"}
    if series.kind == "ome":
        found |= _ome(tiff.ome_metadata, number, page)
    elif tiff.is_imagej:
        found |= _imagej(tiff.imagej_metadata or {}, page)
    elif match := re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", page.description):
        main = number == 0  # a thumbnail repeats the slide's description
        found["pixel_size"] = in_micrometres([match[1].replace(",", ".")] * 2, ["um"] * 2) if main else None
    else:
        found["pixel_size"] = _tag_size(page)
    if tiff.is_qpi and "C" in series.axes:
        found["channels"] = _qptiff_names(series)
    return found | {"unit": MICROMETRE if found.get("pixel_size") else None}


def _resolution(page: Any) -> list[float]:
    """Pixels for each unit, as (y, x); 0 where there is none."""
    fractions = [page.tags.valueof(name, (0, 1)) for name in ("YResolution", "XResolution")]
    return [above / below if below else 0 for above, below in fractions]


def _tag_size(page: Any) -> tuple[float, float] | None:
    inch = in_micrometres([1, 1], [_UNIT_NAMES.get(page.tags.valueof("ResolutionUnit", _INCH))] * 2)
    return inch and from_dots_per_inch([dots * 25400 / inch[0] for dots in _resolution(page)])


def _ome(description: str, number: int, page: Any) -> dict[str, Any]:
    images = ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")
    if number >= len(images):
        return {}
    pixels = images[number]
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "YX"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "YX"]
    steps = {}
    if depth := in_micrometres([pixels.get("PhysicalSizeZ")] * 2, [pixels.get("PhysicalSizeZUnit", "um")] * 2):
        steps["z"] = (depth[0], MICROMETRE)
    return {
        "name": ElementTree.fromstring(description).findall("{*}Image")[number].get("Name", ""),
        "pixel_size": in_micrometres(sizes, units) if any(sizes) else _tag_size(page),
        "channels": tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel")),
        "plane_steps": steps,
    }


def _imagej(metadata: dict[str, Any], page: Any) -> dict[str, Any]:
    if "unit" not in metadata:
        size = _tag_size(page)
    else:
        units = [str(metadata.get("yunit", metadata["unit"])), str(metadata["unit"])]
        size = in_micrometres([dots and 1 / dots for dots in _resolution(page)], units)
        if units[1] == "inch":
            size = from_dots_per_inch(_resolution(page))
    depth = in_micrometres([metadata.get("spacing")] * 2, [str(metadata.get("zunit", metadata.get("unit")))] * 2)
    labels = metadata.get("Labels")
    names = labels[: metadata.get("channels", 1)] if isinstance(labels, list) else []
    return {
        "pixel_size": size,
        "channels": tuple(str(name).partition("\n")[0] for name in names),
        "plane_steps": {"z": (depth[0], MICROMETRE)} if depth else {},
    }


def _qptiff_names(series: Any) -> tuple[str, ...]:
    matches = (re.search(r"<Name>(.*?)</Name>", page.aspage().description) for page in series.pages)
    return tuple(match[1] if match else "" for match in matches)


def _gdal_names(page: Any) -> tuple[str, ...]:
    try:
        items = list(ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA, "<none/>")))
    except ElementTree.ParseError:
        return ()
    names = {item.get("sample"): item.text or "" for item in items if item.get("role") == "description"}
    return tuple(names.get(str(sample), "") for sample in range(page.samplesperpixel))


def nodata(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(_GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None
