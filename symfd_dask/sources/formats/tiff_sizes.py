"""A TIFF's pixel size and plane steps. The first vendor that speaks of them beats the resolution tag."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from symfd_dask.sources.formats.resolution import DPI_TAG, from_dots_per_inch, in_micrometres, plane_steps
from symfd_dask.sources.placement import Axis
from symfd_dask.units import micrometres_per

_INCH, _CENTIMETRE, _UNIT_NAMES = 2, 3, {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_MICRO_MANAGER, TESCAN, _XMP, _EXIF = 51123, 50431, 700, 34665
_JEOL = "<TemReporter"
_GATAN_UNITS, _GATAN_SCALES = (65004, 65003), (65010, 65009)


class Calibration(NamedTuple):
    """A vendor that knows that it has no size gives None, so that the resolution tag is not believed."""

    pixel_size: tuple[float, float] | None
    source: str
    steps: dict[str, Axis] | None = None
    warning: str | None = None


def calibration(tiff: TiffFile, page: TiffPage, is_scan: bool) -> Calibration:
    """`is_scan` is false for a slide's label or thumbnail, which may repeat the scan's description."""
    for vendor in _VENDORS:
        try:
            found = vendor(tiff, page)
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError):
            doubt = "The microscope's own metadata holds no usable pixel size. Give it with --pixel-size."
            return Calibration(None, "", warning=doubt)
        if found:
            return found if is_scan else Calibration(None, "")
    return Calibration(_tag_size(page), "Hamamatsu's resolution tag" if tiff.is_ndpi else DPI_TAG)


def is_from_electron_microscope(tiff: TiffFile, page: TiffPage) -> bool:
    tagged = tiff.is_fei or tiff.is_sem or tiff.is_tvips or page.is_sis
    return bool(tagged or TESCAN in page.tags or _GATAN_UNITS[0] in page.tags or _JEOL in page.description)


def _resolution(page: TiffPage) -> list[float]:
    """Pixels for each unit, as (y, x); 0 where there is none."""
    fractions = [page.tags.valueof(name, (0, 1)) for name in ("YResolution", "XResolution")]
    return [above / below if below else 0 for above, below, *_ in fractions]


def _tag_size(page: TiffPage) -> tuple[float, float] | None:
    inch = in_micrometres([1, 1], [_UNIT_NAMES.get(page.tags.valueof("ResolutionUnit", _INCH))] * 2)
    return inch and from_dots_per_inch([dots * 25400 / inch[0] for dots in _resolution(page)])


def _square(size: Any, unit: str | None) -> tuple[float, float] | None:
    return in_micrometres([size] * 2, [unit] * 2)


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _imagej(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.pages.first.is_imagej:
        return None
    metadata = tifffile.tifffile.imagej_description_metadata(tiff.pages.first.imagej_description)
    unit = metadata.get("unit")
    steps = plane_steps(
        metadata.get("spacing", 1 if metadata.get("slices", 1) > 1 else None),  # ImageJ leaves out a spacing of 1
        metadata.get("zunit", unit),
        metadata.get("finterval"),
        metadata.get("tunit", "s"),
    )
    if unit is None:
        return Calibration(_tag_size(page), DPI_TAG, steps)
    if unit == "inch":
        return Calibration(from_dots_per_inch(_resolution(page)), "ImageJ's calibration", steps)
    units = [str(metadata.get("yunit", unit)), str(unit)]
    if page.tags.valueof("ResolutionUnit") == _CENTIMETRE and micrometres_per(units[1]) == 1:
        units = ["cm", "cm"]  # Micro-Manager's way, which ImageJ honours
    return Calibration(
        in_micrometres([dots and 1 / dots for dots in _resolution(page)], units), "ImageJ's calibration", steps
    )


def _micro_manager(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    plane = page.tags.valueof(_MICRO_MANAGER)
    if not isinstance(plane, dict):
        return None
    summary = (tiff.micromanager_metadata or {}).get("Summary") or plane.get("Summary") or {}
    size = plane.get("PixelSizeUm", summary.get("PixelSize_um"))
    steps = plane_steps(summary.get("z-step_um"), "um", summary.get("Interval_ms"), "ms")
    return None if size is None else Calibration(_square(size, "um"), "Micro-Manager's metadata", steps)


def _aperio(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    match = re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", page.description)
    return match and Calibration(_square(match[1].replace(",", "."), "um"), "Aperio's MPP")


def _philips(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.is_philips:
        return None
    spacings = re.findall(
        r'"PixelDataRepresentation".*?"DICOM_PIXEL_SPACING"[^>]*>([^<]*)', tiff.philips_metadata, re.DOTALL
    )
    return Calibration(
        in_micrometres(spacings[0].replace("&quot;", "").replace('"', "").split(), ["mm"] * 2), "Philips' XML"
    )


def _ventana(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    match = re.search(r'<iScan[^>]*\sScanRes="([\d.]+)"', _text(tiff.pages.first.tags.valueof(_XMP)))
    return match and Calibration(_square(match[1], "um"), "Ventana's ScanRes")


def _thermo_fisher(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.is_fei:
        return None
    metadata = tiff.fei_metadata
    scan = metadata.get("Scan") or metadata.get("EScan") or metadata["IScan"]
    size = in_micrometres([scan.get("PixelHeight", scan["PixelWidth"]), scan["PixelWidth"]], ["m"] * 2)
    return Calibration(size, "FEI's tag")


def _zeiss_sem(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.is_sem:
        return None
    # Its "pixel size" is that of a store 1024 pixels wide, whatever the image's width.
    shares = {"ap_image_pixel_size": 1, "ap_width": 1 / page.imagewidth, "ap_pixel_size": 1024 / page.imagewidth}
    key = next((key for key in shares if key in tiff.sem_metadata), "")
    _, size, unit = tiff.sem_metadata[key]
    return Calibration(_square(size * shares[key], unit), "the Zeiss SEM tag")


def _tescan(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if TESCAN not in page.tags:
        return None
    values = dict(re.findall(r"(PixelSize[XY])=([-+\d.eE]+)", _text(page.tags.valueof(TESCAN))))
    size = in_micrometres([values["PixelSizeY"], values["PixelSizeX"]], ["m"] * 2)
    return Calibration(size, "Tescan's tag")


def _gatan(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    units, sizes = ([page.tags.valueof(code) for code in codes] for codes in (_GATAN_UNITS, _GATAN_SCALES))
    if not all(isinstance(unit, str) for unit in units) or not all(isinstance(size, float) for size in sizes):
        return None
    return Calibration(in_micrometres(sizes, units), "DigitalMicrograph's tags")


def _tvips(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.is_tvips or "PixelSizeX" not in tiff.tvips_metadata:
        return None
    return Calibration(
        in_micrometres([tiff.tvips_metadata[f"PixelSize{axis}"] for axis in "YX"], ["nm"] * 2), "TVIPS' tag"
    )


def _jeol(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if _JEOL not in page.description:
        return None
    raise ValueError  # its resolution tag is the camera's pitch, before magnification


def _olympus(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if "pixelsizex" not in (metadata := (page.is_sis and tiff.sis_metadata) or {}):
        return None
    return Calibration(
        in_micrometres([metadata["pixelsizey"], metadata["pixelsizex"]], ["m"] * 2), "Olympus' SIS tag"
    )


def _zeiss_lsm(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    if not tiff.is_lsm:
        return None
    metadata = tiff.lsm_metadata
    size = in_micrometres([metadata["VoxelSizeY"], metadata["VoxelSizeX"]], ["m"] * 2)
    return Calibration(
        size, "the Zeiss LSM tag", plane_steps(metadata["VoxelSizeZ"], "m", metadata.get("TimeIntervall"))
    )


def _metamorph(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    steps = None
    if tiff.is_metaseries:
        plane = tiff.metaseries_metadata["PlaneInfo"]
        values = [plane.get(f"spatial-calibration-{key}") for key in ("state", "y", "x", "units")]
    elif tiff.is_stk:
        stack = tiff.stk_metadata
        values = [
            stack.get(key) for key in ("SpatialCalibration", "YCalibration", "XCalibration", "CalibrationUnits")
        ]
        steps = plane_steps(np.median(stack.get("ZDistance", 0)), "um")
    else:
        return None
    calibrated, *sizes, unit = values
    return Calibration(in_micrometres(sizes, [unit] * 2) if calibrated else None, "MetaMorph's calibration", steps)


def _camera(tiff: TiffFile, page: TiffPage) -> Calibration | None:
    """A photograph's scale depends on the distance, which no tag knows."""
    exif = page.tags.valueof(_EXIF)
    return Calibration(None, "") if isinstance(exif, dict) and "FocalLength" in exif else None


_VENDORS: tuple[Callable[[Any, Any], Calibration | None], ...] = (
    _micro_manager, _aperio, _philips, _ventana, _thermo_fisher, _zeiss_sem, _tescan, _gatan, _tvips, _jeol,
    _olympus, _zeiss_lsm, _metamorph, _imagej, _camera,
)  # fmt: skip
