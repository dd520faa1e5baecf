"""Marks and regions from whatever the user gives."""

import math
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.shapes import Drawing, Shape
from symfd_dask.sources.formats.opening import is_image
from symfd_dask.sources.image import Image
from symfd_dask.sources.marks.drawn import DrawnMarks
from symfd_dask.sources.marks.painted import PaintedMarks
from symfd_dask.sources.region import parse_region
from symfd_dask.storage.locations import normalise

Marks = DrawnMarks | PaintedMarks


def is_drawing(source: Any) -> bool:
    """GeoJSON in memory, or QuPath's bare list of features."""
    return isinstance(source, dict) or (isinstance(source, list) and bool(source) and isinstance(source[0], dict))


def open_marks(source: Any, image: Image, nested: bool = False, not_this: Iterable[Any] = ()) -> Marks:
    classes = {str(name).strip().lower() for name in not_this}
    source = getattr(source, "__geo_interface__", source)
    if is_drawing(source):
        return DrawnMarks(source, image, nested, classes)
    if isinstance(source, str | os.PathLike):
        if not is_image(normalise(source)):
            return DrawnMarks(normalise(source), image, nested, classes)
    elif not hasattr(source, "shape"):
        raise InputError(f"Marks must be GeoJSON, a mask or a label image, not {type(source).__name__}.")
    elif len(source.shape) == 2 and source.shape[1] == 2 != image.shape[-1]:
        raise InputError(
            'An array of marks is a mask, but this one seems to hold coordinates. Give {"type": "MultiPoint", '
            '"coordinates": [[x, y], ...]}, or "LineString".'
        )
    return PaintedMarks(source, image, classes)


def warn_if_planeless(marks: Marks, image: Image) -> None:
    if math.prod(image.shape[:-2]) > 1 and not marks.has_planes:
        warnings.warn(f"{marks.name} has no planes, and is taken to mark the image's first.", stacklevel=4)


def open_regions(source: Any, image: Image) -> Marks:
    """They may also be a rectangle, as `open_image` takes one."""
    if isinstance(source, tuple) or (
        isinstance(source, str) and re.fullmatch(r"[\d\s]*:[\d\s,;]*:[\d\s]*", source)
    ):
        (top, bottom), (left, right) = (
            [image.placement.to_full(end - 0.5, axis) for end in (span.start, span.stop)]
            for axis, span in enumerate(parse_region(source, image.shape[-2:]))
        )
        box = Shape([np.array([(left, top), (right, top), (right, bottom), (left, bottom)])])
        return DrawnMarks(Drawing("The region", [box], program="symfd"), image, False, set())
    return open_marks(source, image)
