"""The smoothed lines of traced curves: what is measured, clipped and exported."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.objects.curves.tracing import LINE_ROOM, smooth_line
from symfd_dask.objects.directions import Size
from symfd_dask.objects.pixels import JUNCTION_KIND, LOOP_KIND
from symfd_dask.objects.tables import Columns

_TANGENT_REACH = 4  # vertices to each side; a single segment still shows the pixel grid


class Segments(NamedTuple):
    """The pieces between a line's vertices, which are about a pixel long. Pairs are (y, x)."""

    middles: np.ndarray
    vectors: np.ndarray
    lengths: np.ndarray
    axial: np.ndarray  # the length times exp(2iθ), of the tangent θ; sums of it give a mean direction
    curves: np.ndarray  # the row of each one's curve
    points: np.ndarray  # and of a point beside it


class Lines(NamedTuple):
    vertices: np.ndarray  # (n, 2); a loop repeats its first
    bounds: np.ndarray  # where each curve's vertices start, and the last one's stop
    points: np.ndarray  # the row of each vertex's point; a junction takes its neighbour's

    @classmethod
    def of(cls, points: Columns, curves: Columns) -> "Lines":
        """From tables that hold the same whole curves."""
        traced = np.flatnonzero(points["curve"] > 0)
        pixels = np.column_stack([points["y"][traced], points["x"][traced]]).astype(np.float64)
        ends = np.array([[curves[f"{end}_{axis}"] for axis in "yx"] for end in ("start", "end")], np.float64)
        kinds = np.array([curves["start_kind"], curves["end_kind"]], np.int8)
        counts = np.array(curves["points"], np.int64)
        bounds = np.cumsum(np.append(0, counts + (kinds == JUNCTION_KIND).sum(0) + (kinds[0] == LOOP_KIND)))
        vertices, rows = np.empty((bounds[-1], 2)), np.empty(bounds[-1], np.int64)
        work = np.empty(counts.max(initial=0) + 2 + 2 * LINE_ROOM)
        _smooth_lines(pixels, counts, ends, kinds, bounds, work, vertices, rows)
        return cls(vertices, bounds, traced[rows])

    def segments(self) -> Segments:
        curves = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds) - 1)
        firsts = np.arange(len(curves)) + curves
        before, after = self.vertices.take(firsts, 0), self.vertices.take(firsts + 1, 0)
        lengths = np.sqrt(np.add(*((vectors := after - before) ** 2).T))
        low = np.maximum(firsts - _TANGENT_REACH, self.bounds[curves])
        high = np.minimum(firsts + 1 + _TANGENT_REACH, self.bounds[curves + 1] - 1)
        down, right = (self.vertices.take(high, 0) - self.vertices.take(low, 0)).T
        weights = lengths / np.maximum(down**2 + right**2, 1e-12)
        axial = np.column_stack([(right**2 - down**2) * weights, 2 * right * down * weights]).view(complex).ravel()
        return Segments((before + after) / 2, vectors, lengths, axial, curves, self.points[firsts])


def physical_axial(segments: Segments, size: Size) -> np.ndarray:
    """The segments' `axial` on the specimen."""
    angle = np.angle(segments.axial) / 2
    turned = np.arctan2(np.sin(angle) * size[0], np.cos(angle) * size[1])
    return np.where(segments.axial == 0, 0, np.hypot(*(segments.vectors * size).T) * np.exp(2j * turned))


@lean_kernel
def _smooth_lines(
    pixels: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    work: np.ndarray,
    vertices: np.ndarray,
    rows: np.ndarray,
) -> None:
    first = 0
    for curve in range(len(counts)):
        before, is_loop = int(kinds[0, curve] == JUNCTION_KIND), kinds[0, curve] == LOOP_KIND
        count, start, total = counts[curve], bounds[curve], bounds[curve + 1] - bounds[curve] - is_loop
        for axis in range(2):
            for vertex in range(total):
                index = vertex - before
                rows[start + vertex] = first + min(max(index, 0), count - 1)
                work[LINE_ROOM + vertex] = (
                    pixels[first + index, axis] if 0 <= index < count else ends[int(index > 0), axis, curve]
                )
            smooth_line(work, total, is_loop, vertices, start, axis)
        if is_loop:
            rows[start + total] = first
        first += count
