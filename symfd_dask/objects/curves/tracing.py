"""Ordered polylines from linked pixels, with their length and curvature."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.pixels import (
    END_KIND,
    JUNCTION_KIND,
    LINE_KIND,
    LOOP_KIND,
    NO_ANCHOR,
    ROW,
    Pixels,
    neighbours,
    places_of,
)
from symfd_dask.objects.tables import Columns

_SMOOTHING = 3  # pixels to each side; a pixel chain's own length is up to 8 % too long
LINE_ROOM = _SMOOTHING + 1
_CURVATURE_REACH = 5  # pixels to each side
_CLASSES, _LOOP_CLASS = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]]), 6  # by its ends: at a junction, free or cut


class Traced(NamedTuple):
    """Complete curves, numbered from 1. Junctions and spurs come last among the pixels, in curve 0."""

    keys: np.ndarray  # of the pixels, in order along their curves
    values: np.ndarray
    kinds: np.ndarray
    bounds: np.ndarray  # where each curve starts among them
    loops: np.ndarray
    # These have a column for each end.
    anchors: np.ndarray
    ends: np.ndarray  # the key of its anchor, or of its own pixel
    end_kinds: np.ndarray
    cut: np.ndarray

    @classmethod
    def of(cls, pixels: Pixels, dimensions: int) -> "Traced":
        order, bounds, loops = _in_order(
            neighbours(pixels.keys, pixels.links, dimensions), pixels.kinds != LINE_KIND
        )
        first, last = order[bounds[:-1]], order[bounds[1:] - 1]
        # A single pixel between two junctions holds both anchors.
        anchors = np.stack([pixels.anchors[first, 0], pixels.anchors[last, (first == last).astype(int)]], 1)
        free_ends = np.stack([pixels.keys[first], pixels.keys[np.where(loops, first, last)]], 1)
        ends = np.where(anchors == NO_ANCHOR, free_ends, anchors)
        end_kinds = np.where(
            anchors == NO_ANCHOR, np.where(loops, LOOP_KIND, END_KIND)[:, None], JUNCTION_KIND
        ).astype(np.int8)
        cut, kinds = pixels.cut[np.column_stack([first, last])] & (end_kinds == END_KIND), pixels.kinds[order]
        kinds[bounds[:-1][end_kinds[:, 0] == END_KIND]] = kinds[bounds[1:][end_kinds[:, 1] == END_KIND] - 1] = (
            END_KIND
        )
        return cls(
            pixels.keys[order], pixels.values.take(order, 0), kinds, bounds, loops, anchors, ends, end_kinds, cut
        )

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.bounds)

    def points(self, axes: str) -> Columns:
        """The first columns of that table."""
        ids = np.repeat(np.arange(1, len(self.loops) + 1), self.counts)
        places = places_of(self.keys, len(axes)).T.astype(np.int32, order="C")
        return {"curve": np.pad(ids, (0, len(self.keys) - len(ids)))} | dict(zip(axes, places, strict=True))

    def topology(self, axes: str) -> Columns:
        """The curves' columns that tell of their ends."""
        columns = {
            "closed": self.loops | ((self.ends[:, 0] == self.ends[:, 1]) & (self.end_kinds[:, 0] == JUNCTION_KIND))
        }
        for at, end in enumerate(("start", "end")):
            places = places_of(self.ends[:, at], len(axes)).T.astype(np.int32, order="C")
            columns |= {f"{end}_{axis}": values for axis, values in zip(axes, places, strict=True)}
            columns[f"{end}_kind"] = self.end_kinds[:, at]
        classes = _CLASSES[*((self.end_kinds == END_KIND).astype(int) + self.cut).T]
        return columns | {
            "class": np.where(self.loops, _LOOP_CLASS, classes).astype(np.int8),
            "on_border": np.any(self.cut, 1),
        }


def trace_curves(pixels: Pixels, pixel_size: tuple[float, float], signed: bool) -> tuple[Columns, Columns]:
    """The (points, curves) of a plane.

    `signed` says whether heights keep their sign along a curve; an edge's flips where its angle wraps.
    """
    traced = Traced.of(pixels, 2)
    values, counts = traced.values, traced.counts
    angles, work = values[:, 1].copy(), np.empty((4, len(values) + 2 * (_SMOOTHING + _CURVATURE_REACH) + 2))
    lengths, bending, forwards = np.zeros((len(counts), 2)), np.full_like(angles, np.nan), np.ones_like(angles)
    shape = traced.bounds, traced.loops, traced.anchors, (float(pixel_size[0]), float(pixel_size[1]))
    tangents = np.array([np.sin(angles), np.cos(angles)])
    _geometry(traced.keys, angles, tangents, *shape, work, lengths, bending, forwards)
    curvature = np.abs(bending)
    if not signed:  # an edge's height tells its brighter side, as seen along its orientation
        bending = bending * forwards * np.sign(values[:, 3])
    points = traced.points("yx") | dict(zip(MAP_NAMES, values.T, strict=True))
    points |= {"curvature": curvature, "signed_curvature": bending, "kind": traced.kinds}

    ends = traced.topology("yx")
    chord = np.hypot(ends["end_y"] - ends["start_y"], ends["end_x"] - ends["start_x"])
    curves = {
        "curve": np.arange(1, len(counts) + 1),
        "points": counts,
        "length": lengths[:, 0],
        "measure": mean_by_curve(points["measure"], counts),
        "width": mean_by_curve(points["width"], counts),
        "height": mean_by_curve(points["height"] if signed else np.abs(points["height"]), counts),
        "curvature": mean_by_curve(curvature, counts),
        "signed_curvature": mean_by_curve(bending, counts),
        "tortuosity": np.maximum(lengths[:, 0] / np.where(chord > 0, chord, np.nan), 1),
    }
    return points, curves | ends | {"cut": traced.cut, "physical_length": lengths[:, 1]}


def mean_by_curve(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean of each run of `counts` values, NaN aside."""
    values, starts = values[: counts.sum()], np.cumsum(counts) - counts
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(known, values, 0), starts, dtype=np.float64)
        return (sums / np.add.reduceat(known, starts, dtype=np.int64)).astype(np.float32)


def _in_order(linked: np.ndarray, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels in curve order, where each curve starts in that order, and which are loops."""
    order, bounds, loops = np.empty(len(aside), np.int64), np.zeros(len(aside) + 1, np.int64), np.empty_like(aside)
    curves = _walk(linked, aside.copy(), order, bounds, loops)
    order[bounds[curves] :] = np.flatnonzero(aside)
    return order, bounds[: curves + 1], loops[:curves]


@lean_kernel
def _walk(linked: np.ndarray, seen: np.ndarray, order: np.ndarray, bounds: np.ndarray, loops: np.ndarray) -> int:
    placed = curves = 0
    for looping in range(2):  # chains from their first end; whatever is left then is a loop
        for start in range(len(seen)):
            if seen[start]:
                continue
            degree = 0
            for bit in range(linked.shape[1]):
                degree += linked[start, bit] >= 0
            if degree == 2 and not looping:
                continue
            following = start
            while following >= 0:
                pixel, following = following, -1
                order[placed], seen[pixel] = pixel, True
                placed += 1
                for bit in range(linked.shape[1]):
                    if linked[pixel, bit] >= 0 and not seen[linked[pixel, bit]]:
                        following = linked[pixel, bit]
                        break
            loops[curves], bounds[curves + 1] = looping, placed
            curves += 1
    return curves


@lean_kernel
def _geometry(
    keys: np.ndarray,
    angles: np.ndarray,
    tangents: np.ndarray,
    bounds: np.ndarray,
    loops: np.ndarray,
    anchors: np.ndarray,
    size: tuple[float, float],
    work: np.ndarray,
    lengths: np.ndarray,
    curvature: np.ndarray,
    forwards: np.ndarray,
) -> None:
    """Each curve's length, in pixels and in physical units; each point's curvature, which is positive where the
    curve turns clockwise; and -1 where it runs against the point's orientation.
    """
    # Vertices: a curve's pixels and its junctions or, for a loop, a stretch of it again at both ends.
    (size_y, size_x), ys, xs, turned, along = size, work[0], work[1], work[2], work[3]
    for curve in range(len(loops)):
        start, count = bounds[curve], bounds[curve + 1] - bounds[curve]
        before, after = int(anchors[curve, 0] != NO_ANCHOR), int(anchors[curve, 1] != NO_ANCHOR)
        smoothing = _SMOOTHING
        if loops[curve]:
            before = after = _SMOOTHING + _CURVATURE_REACH
            smoothing = _loop_smoothing(count)
        total = before + count + after
        for vertex in range(total):
            index = vertex - before
            if 0 <= index < count or loops[curve]:
                index = start + (index if 0 <= index < count else index % count)
                key, turned[vertex] = keys[index], angles[index]
            else:
                key = anchors[curve, int(index > 0)]
            ys[vertex], xs[vertex] = key // ROW, key % ROW

        # The line is measured from `first` to `last`; angles are known from `low` to `high`.
        first, last = (before, before + count) if loops[curve] else (0, total - 1)
        low, high = (0, total - 1) if loops[curve] else (before, before + count - 1)
        y, x, along[0] = ys[0], xs[0], 0
        for vertex in range(1, total):
            reach = min(min(smoothing, vertex), total - 1 - vertex)
            step_y, step_x = _smoothed(ys, vertex, reach) - y, _smoothed(xs, vertex, reach) - x
            y, x = y + step_y, x + step_x
            along[vertex] = along[vertex - 1] + np.sqrt(step_y**2 + step_x**2)
            if first < vertex <= last:
                lengths[curve, 1] += np.sqrt((step_y * size_y) ** 2 + (step_x * size_x) ** 2)
            if low < vertex <= high:  # angles are known only up to half turns
                turned[vertex] -= np.pi * np.rint((turned[vertex] - turned[vertex - 1]) / np.pi)
        lengths[curve, 0] = along[last] - along[first]
        for index in range(count):
            vertex = before + index
            behind, ahead = max(vertex - _CURVATURE_REACH, low), min(vertex + _CURVATURE_REACH, high)
            curvature[start + index] = _slope(along, turned, behind, ahead)
            behind, ahead, at = max(vertex - 2, 0), min(vertex + 2, total - 1), start + index
            if (ys[ahead] - ys[behind]) * tangents[0, at] + (xs[ahead] - xs[behind]) * tangents[1, at] < 0:
                forwards[at] = -1


@lean_helper
def smooth_line(values: np.ndarray, count: int, loop: bool, line: np.ndarray, start: int, axis: int) -> None:
    """One axis of the line whose length is a curve's, into some rows of `line`. A loop's is closed.

    The curve's pixels and junctions lie in `values` with `LINE_ROOM` before and after them.
    """
    margin = _loop_smoothing(count) if loop else 0
    for step in range(margin + loop):
        values[LINE_ROOM + count + step] = values[LINE_ROOM + step % count]
        values[LINE_ROOM - 1 - step] = values[LINE_ROOM + (-1 - step) % count]
    for vertex in range(count + loop):
        reach = margin if loop else min(min(_SMOOTHING, vertex), count - 1 - vertex)
        line[start + vertex, axis] = _smoothed(values, LINE_ROOM + vertex, reach)


@lean_helper
def _loop_smoothing(count: int) -> int:
    return min(_SMOOTHING, count // 12)  # smoothing shrinks a small loop


@lean_helper
def _smoothed(values: np.ndarray, at: int, reach: int) -> float:
    total = 0.0
    for step in range(-reach, reach + 1):
        total += (reach + 1 - abs(step)) * values[np.uint64(at + step)]
    return total / (reach + 1) ** 2


@lean_helper
def _slope(xs: np.ndarray, ys: np.ndarray, first: int, last: int) -> float:
    """Of the least-squares line through some points; NaN for a single one."""
    sum_x = sum_y = sum_xx = sum_xy = 0.0
    for index in range(first, last + 1):
        x, y = xs[np.uint64(index)] - xs[first], ys[np.uint64(index)] - ys[first]
        sum_x, sum_y, sum_xx, sum_xy = sum_x + x, sum_y + y, sum_xx + x * x, sum_xy + x * y
    count = last - first + 1
    return (count * sum_xy - sum_x * sum_y) / (count * sum_xx - sum_x**2)
