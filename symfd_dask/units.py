"""Lengths and byte counts, as people and files spell them."""

import math
import re
import unicodedata

from symfd_dask.errors import InputError

MICROMETRE = "micrometer"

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
    }.items()
    for name in names.split()
}
_SYMBOLS = {MICROMETRE: "um", "meter": "m", "foot": "ft"}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)?\s*")


def micrometres_per(unit: str | None) -> float | None:
    """Micrometres in one `unit`, or None if it is not a length."""
    # ImageJ writes the micro sign as the literal text \u00B5.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), unit or "")
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("metre", "meter")
    return _MICROMETRES.get(text) or (_MICROMETRES.get(text.removesuffix("s")) if len(text) > 3 else None)


def symbol(unit: str) -> str:
    """The short ASCII name of a pixel size's unit, for column names."""
    return _SYMBOLS.get(unit, unit)


def parse_length(text: str, field: str) -> tuple[float, bool]:
    """Read "4", "4px" or "5um" as (number, is physical); a physical length is in micrometres."""
    match = _QUANTITY.fullmatch(text)
    if match and (match[2] or "px").lower() in ("px", "pixel", "pixels"):
        return float(match[1]), False
    if match and (size := micrometres_per(match[2])):
        return float(match[1]) * size, True
    raise InputError(f"{field} must be a number of pixels or a length such as '5um', not {text!r}.")


def parse_bytes(size: int | str, field: str = "memory") -> int:
    """Read a byte count such as 2_000_000_000, "2GB" or "1.5 GiB"."""
    match = _QUANTITY.fullmatch(str(size))
    unit = re.fullmatch(r"(?:([kmgt])(i)?)?b?", (match[2] or "").lower()) if match else None
    if not match or not unit or not 0 < float(match[1]) < math.inf:
        raise InputError(f"{field} must be a size such as '2GB', not {size!r}.")
    power = " kmgt".index(unit[1] or " ")
    return int(float(match[1]) * (1024 if unit[2] else 1000) ** power)


def format_bytes(count: float) -> str:
    """A byte count in decimal units, to three digits."""
    power = min(int(math.log10(max(count * 1.0005, 1)) // 3), 4)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
