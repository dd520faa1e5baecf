"""Checks of single parameter values. Each returns the value in its plain Python form."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.units import LENGTH_UNITS, parse_length, parse_number

_LISTS = ("search_scales", "plane")  # in any other field a comma is a decimal one


def from_text(text: str, field: str) -> Any:
    """The value that a flag or a quoted setting spells, yet to be checked."""
    text = text.strip().lower()
    try:
        if field in _LISTS and re.fullmatch(r"[\[(]?\s*\d+(\s*[,;]\s*\d+)+\s*[\])]?", text):
            return tuple(map(int, re.findall(r"\d+", text)))
        return int(text) if text.lstrip("+-").isdecimal() else parse_number(text, field)
    except InputError:
        raise
    except ValueError:
        return {"true": True, "false": False, "none": None}.get(text, text)


def number(field: str, value: Any, low: float, high: float = math.inf, also: str = "") -> float:
    """A finite number from `low` to `high`; `also` names the other values that the field takes."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low <= value <= high or abs(value) > 1e300:
        bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{field} must be a finite number {bounds}{also}, not {value!r}.")
    return float(value)


def integer(field: str, value: Any, low: int, high: float = math.inf, also: str = "") -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low <= value <= min(high, 2**62) or value != math.floor(value):
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{field} must be a whole number {bounds}{also}, not {value!r}.")
    return math.floor(value)


def choice(field: str, value: Any, options: Sequence[str]) -> str:
    """One of some lower-case words, in any letter case."""
    if not isinstance(value, str) or value.strip().lower() not in options:
        raise InputError(f"{field} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value.strip().lower()


def checked_unit(unit: Any) -> str | None:
    spelled = re.sub("[µμ]", "u", unit) if isinstance(unit, str) else unit
    return None if unit is None else choice("unit", spelled, LENGTH_UNITS)


def flag(field: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field} must be true or false, not {value!r}.")
    return bool(value)


def length(field: str, value: Any, low: float, high: float) -> float | str:
    """A number of pixels, or the text of a physical length, which is kept as it is."""
    if isinstance(value, str):
        size, physical = parse_length(value, field)
        if physical:
            if not 0 <= size < math.inf or (low and not size):
                raise InputError(f"{field} must be a positive length, not {value!r}.")
            return value
        value = size
    return number(field, value, low, high, also=" pixels")
