"""Rectangles and planes, as users write them."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symfd_dask.errors import InputError

Region = str | tuple[Any, ...]  # "Y0:Y1,X0:X1", two slices, or two (start, stop) pairs
REGION_FORM = "Y0:Y1,X0:X1 in pixels, such as 0:512,1024:2048"


def parse_region(region: Region | None, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns of a region, cut to the image."""
    spans = [slice(None)] * 2 if region is None else parse_ranges(region, "region", REGION_FORM)
    if len(spans) != 2:
        raise InputError(f"region must be {REGION_FORM}, not {region!r}.")
    rows, columns = (slice(*span.indices(size)[:2]) for span, size in zip(spans, shape, strict=False))
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"region {region!r} holds no pixel of the image, which is {shape[0]} × {shape[1]}.")
    return rows, columns


def parse_ranges(given: Any, name: str, form: str) -> list[slice]:
    """From text such as "0:5,2:", from slices, or from (start, stop) pairs. `form` is for the message."""
    problem = InputError(f"{name} must be {form}, not {given!r}.")
    if isinstance(given, str):
        text = "".join(given.split()).strip("[]()").replace(";", ",")
        if not re.fullmatch(r"\d*:\d*(,\d*:\d*)*", text):
            raise problem
        return [slice(*(int(end) if end else None for end in span.split(":"))) for span in text.split(",")]
    try:
        spans = [span if isinstance(span, slice) else slice(*_pair(span)) for span in given]
        ends = [
            [None if end is None else operator.index(end) for end in (span.start, span.stop)] for span in spans
        ]
    except (TypeError, ValueError):
        raise problem from None
    if any(span.step not in (None, 1) for span in spans) or any(end < 0 for pair in ends for end in pair if end):
        raise problem
    return [slice(*pair) for pair in ends]


def _pair(span: Any) -> tuple[Any, Any]:
    start, stop = span
    return start, stop


def split_region(region: Region | None) -> tuple[slice | None, Region | None]:
    """The range along z of one that has three, and the rest."""
    spans = [] if region is None else parse_ranges(region, "region", REGION_FORM)
    return (spans[0], tuple(spans[1:])) if len(spans) == 3 else (None, region)


def parse_window(region: Region | None, extent: tuple[int, ...]) -> tuple[slice, ...]:
    """As `parse_region`, with a range along z if the extent has three axes. That may be left out."""
    if len(extent) == 2:
        return parse_region(region, extent)
    depths, region = split_region(region)
    if not (planes := range(extent[0])[depths or slice(None)]):
        raise InputError(f"The region's range along z holds no plane of the volume, which has {extent[0]}.")
    return slice(planes.start, planes.stop), *parse_region(region, extent[1:])


def parse_plane(
    plane: int | Sequence[int] | None, shape: tuple[int, ...], axes: tuple[str, ...]
) -> tuple[int, ...]:
    """The default is the middle one."""
    sizes = shape[: len(axes)]
    chosen = tuple(size // 2 for size in sizes) if plane is None else tuple(np.ravel(plane).tolist())
    if len(chosen) != len(sizes) or not all(0 <= at < size for at, size in zip(chosen, sizes, strict=True)):
        planes = ", ".join(f"{axis} below {size}" for axis, size in zip(axes, sizes, strict=True))
        raise InputError(f"plane needs one index for each axis ({planes or 'there is none'}), not {plane}.")
    return chosen
