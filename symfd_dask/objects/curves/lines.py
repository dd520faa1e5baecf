"""The smoothed lines of traced curves: what is measured, clipped and exported."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.tracing import smooth_line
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
        vertices, bounds, rows = _smoothed_lines(pixels, np.array(curves["points"], np.int64), ends, kinds)
        return cls(vertices, bounds, traced[rows])

    def segments(self) -> Segments:
        firsts, curves, lengths, axial = _segments(self.vertices, self.bounds)
        before, after = self.vertices.take(firsts, 0), self.vertices.take(firsts + 1, 0)
        return Segments((before + after) / 2, after - before, lengths, axial, curves, self.points[firsts])


def physical_axial(segments: Segments, size: Size) -> np.ndarray:
    """The segments' `axial` on the specimen."""
    angle = np.angle(segments.axial) / 2
    turned = np.arctan2(np.sin(angle) * size[0], np.cos(angle) * size[1])
    return np.where(segments.axial == 0, 0, np.hypot(*(segments.vectors * size).T) * np.exp(2j * turned))


@kernel
def _smoothed_lines(
    pixels: np.ndarray, counts: np.ndarray, ends: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    room = len(pixels) + 2 * len(counts)
    vertices, rows = np.empty((room, 2)), np.empty(room, np.int64)
    bounds, first = np.zeros(len(counts) + 1, np.int64), 0
    for curve, count in enumerate(counts):
        before, after = int(kinds[0, curve] == JUNCTION_KIND), int(kinds[1, curve] == JUNCTION_KIND)
        start, total = bounds[curve], before + count + after
        for vertex in range(total):
            index = vertex - before
            rows[start + vertex] = first + min(max(index, 0), count - 1)
            for axis in range(2):
                vertices[start + vertex, axis] = (
                    pixels[first + index, axis] if 0 <= index < count else ends[int(index > 0), axis, curve]
                )
        line = smooth_line(vertices[start : start + total], kinds[0, curve] == LOOP_KIND)
        for vertex in range(len(line)):
            vertices[start + vertex, 0], vertices[start + vertex, 1] = line[vertex, 0], line[vertex, 1]
        if len(line) > total:
            rows[start + total] = first
        bounds[curve + 1], first = start + len(line), first + count
    return vertices[: bounds[-1]], bounds, rows[: bounds[-1]]


@kernel
def _segments(vertices: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's first vertex, curve, length and `axial`."""
    count = len(vertices) - (len(bounds) - 1)
    firsts, curves = np.empty(count, np.int64), np.empty(count, np.int64)
    lengths, axial = np.empty(count), np.empty(count, np.complex128)
    for curve in range(len(bounds) - 1):
        for vertex in range(bounds[curve], bounds[curve + 1] - 1):
            segment = vertex - curve
            low = max(vertex - _TANGENT_REACH, bounds[curve])
            high = min(vertex + 1 + _TANGENT_REACH, bounds[curve + 1] - 1)
            down, right = vertices[high, 0] - vertices[low, 0], vertices[high, 1] - vertices[low, 1]
            length = np.sqrt(
                (vertices[vertex + 1, 0] - vertices[vertex, 0]) ** 2
                + (vertices[vertex + 1, 1] - vertices[vertex, 1]) ** 2
            )
            weight = length / max(down**2 + right**2, 1e-12)
            firsts[segment], curves[segment], lengths[segment] = vertex, curve, length
            axial[segment] = complex((right**2 - down**2) * weight, 2 * right * down * weight)
    return firsts, curves, lengths, axial
