"""An image's pixel size: the file's, or the one that a user types."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import Series
from symfd_dask.sources.formats.resolution import DPI_TAG
from symfd_dask.sources.placement import Axis
from symfd_dask.sources.projections import ground_size
from symfd_dask.units import METRE, MICROMETRE, micrometres_per, parse_length

_PER_PIXEL = re.compile(r"\s*(/|per)\s*(px|pix|pixels?)\b", re.IGNORECASE)
_PLACEHOLDERS = ("angstrom", "nm", "um", "mm", "cm", "inch", "m")
_FINEST_PRINT = 9650  # dpi; a finer tag is a microscope's
_OTHER_UNIT = 500  # a size that is wrong by this factor has the wrong unit
_NO_UNIT = "Its steps have no unit, and are taken as millimetres. If they are not, give --pixel-size."
_ONE_COMMA = re.compile(r"(\d*),(\d+)\s*([^\d\s.,]*)")


class PixelSize(NamedTuple):
    sides: tuple[float, float] | None  # (y, x), of the first level
    unit: str | None = None
    source: str | None = None
    warning: str | None = None


def file_size(series: Series, rows: tuple[float, float], columns: tuple[float, float]) -> PixelSize:
    """With a georeference it depends on which rows and columns of the first level are meant."""
    if series.georeference:
        sides, source, warning = ground_size(series.georeference, rows, columns)
        return PixelSize(sides, sides and METRE, source, warning)
    sides = series.pixel_size
    if sides and series.unit_is_assumed:
        return PixelSize(sides, MICROMETRE, series.size_source, _NO_UNIT)
    return PixelSize(sides, sides and MICROMETRE, series.size_source, sides and _doubt(sides, series.size_source))


def z_in_proportion(series: Series, coordinates: dict[str, Axis], given: PixelSize) -> dict[str, Axis]:
    """If a file's steps have no unit, or the wrong one, a given pixel size sets the z step too."""
    depth = coordinates.get("z")
    stated = series.pixel_size[1] if series.pixel_size else abs(coordinates.get("x", Axis(0)).step)
    if not (depth and given.sides and stated) or {depth.step, stated} == {1}:
        return {}
    factor = given.sides[1] / stated
    if depth.unit and not series.unit_is_assumed and 1 / _OTHER_UNIT < factor < _OTHER_UNIT:
        return {}
    factor *= micrometres_per(depth.unit) or 1
    return {"z": Axis(depth.step * factor, depth.start * factor, given.unit)}


def placeholder_unit(micrometres: float) -> str | None:
    """The unit of which a length is exactly one."""
    exact = (unit for unit in _PLACEHOLDERS if math.isclose(micrometres, micrometres_per(unit) or 0, rel_tol=1e-6))
    return next(exact, None)


def _doubt(sides: tuple[float, float], source: str | None) -> str | None:
    """A warning, if the size may never have been measured."""
    remedy = "Physical lengths use it; if it is wrong, give --pixel-size."
    if (unit := placeholder_unit(sides[0])) and unit == placeholder_unit(sides[1]):
        return f"The pixel size is exactly 1 {unit}, which programs write when they do not know it. {remedy}"
    if source == DPI_TAG and (dpi := (micrometres_per("inch") or 0) / sides[1]) <= _FINEST_PRINT:
        return (
            f"The pixel size of {sides[1]:.4g} um comes from a resolution of {dpi:.5g} dpi, which may be only a "
            f"print setting. {remedy}"
        )
    return None


def given_size(given: Any, stated: PixelSize) -> PixelSize:
    """Bare numbers are in the unit of the file's own size."""
    sides, warning = (
        _split(given) if isinstance(given, str) else (np.ravel(np.array(given, object)).tolist(), None)
    )
    if len(sides) not in (1, 2) or (
        isinstance(given, str) and len(re.findall(r"\d[\d.,]*\s*[^\W\d]+", given)) > 2
    ):
        raise InputError(f"pixel_size must be one length or a (y, x) pair, not {given!r}. For z, give --z-step.")
    unit = stated.unit or MICROMETRE

    def in_unit(side: Any) -> float:
        value = check.from_text(_PER_PIXEL.sub("", side), "pixel_size") if isinstance(side, str) else side
        if isinstance(value, str):
            size, physical = parse_length(value.replace("mpp", "um"), "pixel_size")
            value = size / (micrometres_per(unit) or 1) if physical else value
        return check.number("pixel_size", value, 1e-12, also=" or a length such as '0.25um'")

    return PixelSize((in_unit(sides[0]), in_unit(sides[-1])), unit, "--pixel-size", warning)


def _split(text: str) -> tuple[list[str], str | None]:
    """One length or two. A comma parts them unless it can only be a decimal one."""
    text = _PER_PIXEL.sub("", text).strip().strip("()[]")
    if len(sides := re.split(r"[;×]|(?<!p)x|(?<=[^\W\d]),(?=.*,)|, (?=.*,)", text.lower())) > 1:
        return sides, None
    match = _ONE_COMMA.fullmatch(text)
    if not match:
        return text.split(","), None
    whole, fraction, unit = match.groups()
    if not int(whole or 0) or not int(fraction):  # no side is 0
        return [text], None
    return text.split(","), (
        f"pixel_size {text} is read as a pair: {whole} along y, and {fraction}{unit} along x. For one size with a "
        f"decimal comma, write {whole}.{fraction}{unit}."
    )
