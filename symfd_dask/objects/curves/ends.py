"""What following fibres needs to know of each end of a curve. Curve c has the ends 2c and 2c + 1."""

import re

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.curves.lines import Lines
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns

# The columns of "traits". A stretch is its middle's (y, x) from the end, and its direction's, outwards.
NEAR, FAR, VERTICES, HEIGHT, LOG_WIDTH = 0, 4, 8, 9, 10
# Where the near and the far stretch start and how long they are, in typical widths. A crossing bends the very end,
# and more of it where a gap was closed.
_RAW_STRETCHES, _CLEAN_STRETCHES = np.array([(0.8, 1.4), (1.2, 8.0)]), np.array([(1.6, 2.4), (2.0, 8.0)])
_MOST_SKIPPED = 0.22  # of a short curve
_SHORT = 4.0  # in squared widths: on a shorter stretch, the orientation map counts for more than the line
_BRIDGE_WEIGHT = 0.01  # in place of the measure, where that is 0
_MEANS = re.compile(r"(measure|width(?!_min|_max|_std)|height|curvature).*")


def mean_columns(curves: Columns) -> list[str]:
    """The columns that a fibre has the mean of, physical ones included."""
    return [name for name in curves if _MEANS.fullmatch(name)]


def describe_ends(
    points: Columns, curves: Columns, lines: Lines, totals: np.ndarray, settings: Settings
) -> Columns:
    """`totals` has a row of sums for each curve, and each of its ends gets half."""
    values = np.ones((len(points["y"]), 4), np.float32)
    for at, name in enumerate(MAP_NAMES):
        values[:, at] = points.get(name, {"orientation": np.nan, "width": settings.typical_width}.get(name, 1))
    values[values[:, 0] == 0, 0] = _BRIDGE_WEIGHT
    y, x, kind = (
        np.column_stack([curves[f"start_{name}"], curves[f"end_{name}"]]).ravel() for name in ("y", "x", "kind")
    )
    stretches = _CLEAN_STRETCHES if settings.clean else _RAW_STRETCHES
    traits = np.zeros((len(y), LOG_WIDTH + 1), np.float32)
    _fill_traits(*lines, values, stretches, float(settings.typical_width), settings.feature == "edges", traits)
    return {"y": y, "x": x, "kind": kind, "traits": traits, "sums": np.repeat(totals / 2, 2, 0)}


@lean_kernel
def _fill_traits(
    vertices: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    stretches: np.ndarray,
    width: float,
    edges: bool,
    traits: np.ndarray,
) -> None:
    for end in range(len(traits)):
        row = traits[end]
        count = row[VERTICES] = bounds[end // 2 + 1] - bounds[end // 2]
        tip, inwards = (bounds[end // 2 + 1] - 1, -1) if end % 2 else (bounds[end // 2], 1)
        for scale in range(2):
            skip, span, column = stretches[scale, 0], stretches[scale, 1], FAR if scale else NEAR
            first = int(min(skip * width, (count - 1) * _MOST_SKIPPED))
            length = min(int(span * width + 0.5), count - 1 - 2 * first) + 1
            _fit_stretch(vertices, rows, values, tip, tip + inwards * first, inwards, length, width, row[column:])
        weights = height = wide = 0.0
        for step in range(length):
            vertex = tip + inwards * (first + step)
            measure, angle, own_width, own_height = _row(values, rows[vertex])
            if edges and angle == angle:  # its sign is that of the side on which it is bright, looking outwards
                outer, inner = vertex - inwards * (vertex != tip), vertex + inwards * (first + step < count - 1)
                down, right = vertices[outer, 0] - vertices[inner, 0], vertices[outer, 1] - vertices[inner, 1]
                own_height *= np.sign(down * np.sin(angle) + right * np.cos(angle))
            elif edges:
                own_height = abs(own_height)
            weights = weights + measure**2
            height = height + measure**2 * own_height
            wide = wide + measure**2 * own_width
        row[HEIGHT], row[LOG_WIDTH] = height / weights, np.log(wide / weights)


@lean_helper
def _row(values: np.ndarray, row: int) -> tuple[float, float, float, float]:
    return float(values[row, 0]), float(values[row, 1]), float(values[row, 2]), float(values[row, 3])


@lean_helper
def _fit_stretch(
    vertices: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    tip: int,
    first: int,
    inwards: int,
    length: int,
    width: float,
    stretch: np.ndarray,
) -> None:
    middle_y = middle_x = down = right = sines = cosines = 0.0
    for step in range(length):
        vertex, lever = first + inwards * step, (length - 1) / 2 - step
        y, x = vertices[vertex, 0] - vertices[tip, 0], vertices[vertex, 1] - vertices[tip, 1]
        middle_y, middle_x, down, right = middle_y + y, middle_x + x, down + lever * y, right + lever * x
        if step % 2 == 0:  # the map is smooth
            weight, doubled = values[rows[vertex], 0], np.float32(2) * values[rows[vertex], 1]
            sines, cosines = sines + weight * np.sin(doubled), cosines + weight * np.cos(doubled)
    direction = np.arctan2(down, right)
    if sines == sines:
        turn = (np.arctan2(sines, cosines) / 2 - direction + np.pi / 2) % np.pi - np.pi / 2
        direction += turn / (1 + (length / width) ** 2 / _SHORT)
    stretch[0], stretch[1] = middle_y / length, middle_x / length
    stretch[2], stretch[3] = np.sin(direction), np.cos(direction)
