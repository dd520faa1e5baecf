"""Rectangles and planes, as users write them."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symfd_dask.errors import InputError

Region = str | tuple[Any, ...]  # "Y0:Y1,X0:X1", two slices, or two (start, stop) pairs


def parse_region(region: Region | None, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns of a region, cut to the image."""
    problem = InputError(f"region must be Y0:Y1,X0:X1 in pixels, such as 0:512,1024:2048, not {region!r}.")
    bounds: list[Any] = [None] * 4
    if isinstance(region, str):
        match = re.fullmatch(r"(\d*):(\d*),(\d*):(\d*)", "".join(region.split()).strip("[]()").replace(";", ","))
        if not match:
            raise problem
        bounds = [int(bound) if bound else None for bound in match.groups()]
    elif region is not None:
        try:
            pairs = [(span.start, span.stop) if isinstance(span, slice) else span for span in region]
            bounds = [None if bound is None else operator.index(bound) for pair in pairs for bound in pair]
        except TypeError:
            raise problem from None
        stepped = any(getattr(span, "step", None) not in (None, 1) for span in region)
        if len(bounds) != 4 or stepped or any(bound < 0 for bound in bounds if bound):
            raise problem
    rows, columns = (slice(*slice(*bounds[2 * axis : 2 * axis + 2]).indices(shape[axis])[:2]) for axis in (0, 1))
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"region {region!r} holds no pixel of the image, which is {shape[0]} × {shape[1]}.")
    return rows, columns


def parse_plane(
    plane: int | Sequence[int] | None, shape: tuple[int, ...], axes: tuple[str, ...]
) -> tuple[int, ...]:
    """The default is the middle one."""
    sizes = shape[:-2]
    chosen = tuple(size // 2 for size in sizes) if plane is None else tuple(np.ravel(plane).tolist())
    if len(chosen) != len(sizes) or not all(0 <= at < size for at, size in zip(chosen, sizes, strict=True)):
        planes = ", ".join(f"{axis} below {size}" for axis, size in zip(axes, sizes, strict=True))
        raise InputError(f"plane needs one index for each axis ({planes or 'there is none'}), not {plane}.")
    return chosen
