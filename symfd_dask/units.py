"""Lengths and byte counts, as people and files spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence

from symfd_dask.errors import InputError

MICROMETRE, METRE, SECOND = "micrometer", "meter", "second"
LENGTH_UNITS = ("nm", "um", "mm", "m")  # that tables can have

_MICROMETRES = {
    name: size
    for size, names in {
        1e-6: "pm picometer",
        1e-4: "å angstrom ångström",
        1e-3: "nm nanometer",
        1.0: "um μm micron micrometer",
        1e3: "mm millimeter",
        1e4: "cm centimeter",
        1e6: "m meter",
        1e9: "km kilometer",
        25400.0: "in inch inches",
        304800.0: "ft foot feet",
        1e5: "dm decimeter",
    }.items()
    for name in names.split()
}
_SECONDS = {
    name: size
    for size, names in {
        1e-9: "ns nanosecond",
        1e-6: "us μs usec microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        86400.0: "d day",
    }.items()
    for name in names.split()
}
_SYMBOLS = {MICROMETRE: "um", METRE: "m", "foot": "ft"}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)?\s*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def micrometres_per(unit: str | None) -> float | None:
    """Micrometres in one `unit`, or None if it is not a length."""
    return _look_up(unit, _MICROMETRES)


def seconds_per(unit: str | None) -> float | None:
    return _look_up(unit, _SECONDS)


def _look_up(unit: str | None, sizes: dict[str, float]) -> float | None:
    # ImageJ writes the micro sign as the literal text \u00B5.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), unit or "")
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("metre", "meter")
    return sizes.get(text) or (sizes.get(text.removesuffix("s")) if len(text) > 3 else None)


def parse_number(text: str, field: str) -> float:
    """A number with a decimal point or comma. Raises ValueError if it is none."""
    if _THOUSANDS.fullmatch(text := text.strip()):
        readings = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise InputError(f"{field} is {text}, which could be {readings}. Write one of those.")
    return float(text.replace(",", "."))


def symbol(unit: str) -> str:
    """The short ASCII name of a pixel size's unit, for column names."""
    return _SYMBOLS.get(unit, unit)


def length_factor(own: str | None, wanted: str | None) -> float:
    """What turns lengths in one unit into those in another. An unknown unit counts as micrometres."""
    return (micrometres_per(own) or 1) / (micrometres_per(wanted) or 1)


def in_readable_unit(pixel: float, unit: str | None, wanted: str | None = None) -> tuple[float, str]:
    """A pixel's size in the `wanted` unit, or else in one that suits it; and that unit's symbol."""
    if not (own := micrometres_per(unit)):
        return pixel, symbol(str(unit))
    size = pixel * own
    wanted = wanted or ("m" if unit == METRE else "nm" if size < 0.02 else "um" if size < 50 else "mm")
    return size / _MICROMETRES[wanted], wanted


def parse_length(text: str, field: str) -> tuple[float, bool]:
    """Read "4", "4px" or "5um" as (number, is physical); a physical length is in micrometres."""
    match = _QUANTITY.fullmatch(text)
    if match and (match[2] or "px").lower() in ("px", "pixel", "pixels"):
        return parse_number(match[1], field), False
    if match and (size := micrometres_per(match[2])):
        return parse_number(match[1], field) * size, True
    raise InputError(f"{field} must be a number of pixels or a length such as '5um', not {text!r}.")


def parse_bytes(size: int | str, field: str = "memory") -> int:
    """Read a byte count such as 2_000_000_000, "2GB" or "1.5 GiB"."""
    match = _QUANTITY.fullmatch(str(size))
    unit = re.fullmatch(r"(?:([kmgt])(i)?)?b?", (match[2] or "").lower()) if match else None
    if not match or not unit or not 0 < (count := parse_number(match[1], field)) < math.inf:
        raise InputError(f"{field} must be a size such as '2GB', not {size!r}.")
    power = " kmgt".index(unit[1] or " ")
    return int(count * (1024 if unit[2] else 1000) ** power)


def object_table(feature: str, dimensions: int) -> str:
    """The table that has a row for each of a feature's objects."""
    return "points" if feature == "blobs" else "curves" if feature == "ridges" or dimensions == 2 else "surfaces"


def format_count(count: int, feature: str, dimensions: int = 2) -> str:
    """So many of a feature's objects."""
    return counted(count, (feature if feature in ("blobs", "sheets") else object_table(feature, dimensions))[:-1])


def format_bytes(count: float) -> str:
    """A byte count in decimal units, to three digits."""
    power = min(int(math.log10(max(count * 1.0005, 1)) // 3), 4)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def enough_bytes(count: int) -> str:
    """Likewise, but never less."""
    last_digit = 10 ** max(len(str(count)) - 3, 0)
    return format_bytes(-(-count // last_digit) * last_digit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
