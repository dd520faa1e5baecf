"""Marks that are drawn shapes."""

import itertools
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.opening import read_drawing
from symfd_dask.sources.drawings.placing import drawn_plane, placed_shapes, planes_as_drawn
from symfd_dask.sources.drawings.polygons import paint_polygon, rasterise
from symfd_dask.sources.drawings.shapes import QUPATH, Drawing, Shape, bounds_of, touching
from symfd_dask.sources.image import Image
from symfd_dask.sources.marks.sheet import PATCH, Patch, Sheet
from symfd_dask.tiling import Plane, Window

_REJECTING = {"not this", "not", "no", "negative", "background", "ignore"}
_NUMBER = re.compile(r"(?<=\w{3})[ (#]*\d[\d ()]*$")  # that tells names apart, as ImageJ adds; "no 3" is a number
_FRAMING = {"region", "roi"}
_LEAST_HELD = 2  # a polygon around this many other marks is their region
_CLOSING_GAP = 0.12  # of its extent: a line whose ends are this close is a loop


class DrawnMarks:
    """`nested` says that marks may lie inside each other, as edges do; then only a rectangle frames others."""

    def __init__(
        self, source: str | dict[str, Any] | list[Any] | Drawing, image: Image, nested: bool, not_this: set[str]
    ) -> None:
        drawing = (
            source if isinstance(source, Drawing) else read_drawing(source, ("polygon", "line", "point"), True)
        )
        self.name, self._image = drawing.name, image
        self.locations = [source] if isinstance(source, str) else []
        shapes = placed_shapes(drawing, image.placement, image.shape, "mark") if drawing.shapes else []
        self._shapes = [replace(drawn, rings=list(map(self._in_level, drawn.rings))) for drawn in shapes]
        self._bounds = bounds_of(self._shapes)
        self._roles = [_named_role(drawn, not_this or _REJECTING) for drawn in shapes]
        if not not_this and any("negative" in drawn.texts for drawn in shapes):
            warnings.warn(
                f"{self.name}: marks of the class Negative are taken as not wanted. If they are wanted too, "
                "give --not-this another class.",
                stacklevel=3,
            )
        self.has_planes = any(drawn.plane for drawn in shapes) or drawing.program == QUPATH
        self._find_frames(nested)
        if shapes:
            self._check_place(drawing, shapes)
        self.has_regions, self.has_rejections = ("regions" in self._roles), ("rejected" in self._roles)

    @property
    def categories(self) -> set[str]:
        """The classes of those that mark a feature."""
        return {drawn.category for drawn, role in self.shapes_and_roles() if drawn.category and not role}

    def shapes_and_roles(self) -> list[tuple[Shape, str]]:
        """A role is "rejected", "regions", or empty for a feature."""
        return list(zip(self._shapes, self._roles, strict=True))

    def _in_level(self, ring: np.ndarray) -> np.ndarray:
        """As (x, y) in which the image's first pixel spans 0 to 1."""
        place = self._image.placement
        return (ring - place.shift) / place.downsample[::-1] - place.offset[::-1]

    def _find_frames(self, nested: bool) -> None:
        plain = np.flatnonzero([not role for role in self._roles])
        sizes = (self._bounds[plain, 2:] - self._bounds[plain, :2]).prod(1)
        for index in plain[np.argsort(-sizes)[:64]]:
            drawn, box = self._shapes[index], self._bounds[index]
            if drawn.kind != "polygon" or (nested and len(drawn.rings[0]) > 5):
                continue
            middles = (self._bounds[plain, :2] + self._bounds[plain, 2:]) / 2
            inside = plain[
                ((middles > box[:2]) & (middles < box[2:])).all(1) & (sizes < sizes[plain == index] / 4)
            ]
            others = (self._shapes[at] for at in inside[:: len(inside) // 64 + 1])
            places = (other.rings[0][len(other.rings[0]) // 2] for other in others if other.plane == drawn.plane)
            if sum(rasterise(drawn.rings, place[1:], place[:1]).item() for place in places) >= _LEAST_HELD:
                self._roles[index] = "regions"

    def _check_place(self, drawing: Drawing, shapes: list[Shape]) -> None:
        place, (height, width) = self._image.placement, self._image.shape[-2:]
        if not touching(self._bounds, 0, height, 0, width).any():
            raise InputError(f"{self.name}: no mark lies in the region of the image that was chosen.")
        if place.georeference:  # one layer may serve several maps
            return
        points = np.concatenate([drawn.rings[0] for drawn in shapes])
        if len(points) > 1 and np.ptp(points, 0).max() < 2:
            raise InputError(
                f"{self.name}: all marks lie within two pixels. They seem to be in degrees or another "
                "coordinate system, but the image has no georeference; give them in full-resolution pixels."
            )
        outside = np.count_nonzero(~touching(bounds_of(shapes), 0, place.full_shape[0], 0, place.full_shape[1]))
        problem = f"{self.name}: {outside} of the {len(shapes)} marks lie outside the image"
        if outside > len(shapes) / 2:
            raise InputError(f"{problem}. They seem to be of another image, or of this one at another size.")
        if outside:
            warnings.warn(f"{problem}, and are left out.", stacklevel=3)

    def patches(self) -> dict[Patch, bool]:
        """Those that hold a shape, each with whether one is more than a region."""
        shape, found = self._image.shape, dict[Patch, bool]()
        planes = planes_as_drawn(self._image.placement, shape)
        size = np.array(shape[:-3:-1])
        for drawn, role, box in zip(self._shapes, self._roles, self._bounds, strict=True):
            if (drawn.plane or (0, 0)) not in planes:  # outside the range that was opened
                continue
            if drawn.kind == "polygon":
                first, last = np.floor(box[:2].clip(0, size) / PATCH), np.ceil(box[2:].clip(0, size) / PATCH)
                places: Any = itertools.product(*map(range, first.astype(int), last.astype(int)))
            else:
                places = (_along(drawn.rings[0], size, PATCH / 4) // PATCH).tolist()
            for column, row in places:
                patch = planes[drawn.plane or (0, 0)], row, column
                found[patch] = found.get(patch, False) or role != "regions"
        return found

    def read(self, plane: Plane, window: Window) -> Sheet:
        sheet, (rows, columns) = Sheet.blank(window), window
        ys, xs = (np.arange(span.start, span.stop) + 0.5 for span in window)
        shown = drawn_plane(self._image.placement, plane, self._image.shape)
        near = np.flatnonzero(touching(self._bounds, rows.start, rows.stop, columns.start, columns.stop))
        sizes = (self._bounds[near, 2:] - self._bounds[near, :2]).prod(1)
        for index in near[np.argsort(-sizes, kind="stable")].tolist():  # small ones stay on top
            drawn, role = self._shapes[index], self._roles[index]
            if (drawn.plane or (0, 0)) != shown:
                continue
            if drawn.kind == "polygon":
                paint_polygon(getattr(sheet, role or "areas"), drawn.rings, ys, xs, 1 if role else index + 1)
                continue
            path = drawn.rings[0] - (columns.start, rows.start)
            getattr(sheet, role or f"{drawn.kind}s")[*_along(path, np.array([len(xs), len(ys)]), 0.5).T[::-1]] = 1
            if (
                not role
                and len(path) > 3
                and np.hypot(*(path[0] - path[-1])) <= _CLOSING_GAP * np.ptp(path, 0).max()
            ):
                paint_polygon(sheet.loops, drawn.rings, ys, xs, index + 1)
        return sheet


def _named_role(drawn: Shape, rejecting: set[str]) -> str:
    """The field of a sheet that a shape goes to, unless it marks a feature."""
    words = set(map(_plain, drawn.texts))
    if (words | {_NUMBER.sub("", word) for word in words}) & set(map(_plain, rejecting)):
        return "rejected"
    return "regions" if words & _FRAMING and drawn.kind == "polygon" else ""


def _plain(text: str) -> str:
    return text.partition(":")[0].strip("* ").replace("_", " ").replace("-", " ")


def _along(path: np.ndarray, size: np.ndarray, step: float) -> np.ndarray:
    """The (x, y) of the pixels that a path passes, about a step apart, within an image of (width, height)."""
    starts, moves = path, np.diff(path, axis=0, append=path[-1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        first, last = np.sort([-starts / moves, (size - starts) / moves], 0)
    first, last = np.fmax.reduce(first, 1, initial=0).clip(0, 1), np.fmin.reduce(last, 1, initial=1).clip(0, 1)
    counts = np.ceil(((last - first).clip(0) * np.hypot(*moves.T)).clip(0, size.sum()) / step).astype(int) + 1
    piece = np.repeat(np.arange(len(path)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]) / np.maximum(counts - 1, 1)[piece]
    places = starts[piece] + moves[piece] * (first[piece] + share * (last - first)[piece])[:, None]
    return places[((places >= 0) & (places < size)).all(1)].astype(np.int64)
