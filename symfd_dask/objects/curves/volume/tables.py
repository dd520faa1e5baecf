"""The tables of a volume's points and curves; and of its fibres, from the sums over their curves."""

import math

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.maps import angles_of, directions_at
from symfd_dask.objects.components import Members
from symfd_dask.objects.curves.tables import CURVE_COUNT, LENGTH, NO_END, POINT_COUNT, clear_of_ends, identified
from symfd_dask.objects.curves.tracing import Traced, mean_by_curve
from symfd_dask.objects.curves.volume.following import traits_of
from symfd_dask.objects.directions import mean_direction, products_of
from symfd_dask.objects.pixels import NO_ANCHOR, Pixels, places_of
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns, completed, with_units
from symfd_dask.objects.voxels import ELEVATION, HEIGHT, MEASURE, ORIENTATION, WIDTH
from symfd_dask.tiling import Plane
from symfd_dask.vectors import Vector, dot, plus, row_of, times, unit

# The further columns of a fibre's sums. The means are each times the curve's points.
_GAPS, _VOLUME, _CUT_ENDS, _PRODUCTS, _SUMMED = 3, 4, 5, slice(6, 12), slice(12, 19)
_MEANS = ("measure", "width", "height", "curvature", "z", "y", "x")
_CHORD, _CURVATURE_REACH = 4, 5  # voxels to each side
_END = 1.5  # widths
_AGREEING = math.cos(math.radians(35))


def tabulate(pixels: Pixels, settings: Settings, plane: Plane) -> tuple[Columns, Columns, Columns]:
    """The points and curves of whole branches, numbered from 1; and their ends, for following fibres."""
    traced, steps = Traced.of(pixels, 3), np.array(settings.steps)
    counts, values, places = traced.counts, traced.values, places_of(traced.keys, 3) * steps
    tips = np.where((traced.anchors == NO_ANCHOR)[..., None], np.nan, places_of(traced.ends, 3) * steps)
    tangents = directions_at(values[:, ORIENTATION], values[:, ELEVATION])
    shares, curvature, spans = _along(places, tangents, traced.bounds, traced.loops, tips, steps)
    orientation, elevation = (angle.astype(np.float32) for angle in angles_of(tangents)[:2])
    points = traced.points("zyx") | {
        "measure": values[:, MEASURE],
        "orientation": orientation,
        "elevation": elevation,
    }
    points |= {
        "width": values[:, WIDTH],
        "height": values[:, HEIGHT],
        "curvature": curvature,
        "length": shares,
        "kind": traced.kinds,
    }

    def totals(added: np.ndarray) -> np.ndarray:
        return np.bincount(points["curve"], added, len(counts) + 1)[1:].astype(float)

    chord = np.linalg.norm(np.diff(places_of(traced.ends, 3), axis=1)[:, 0] * steps, axis=1)
    curves = {"curve": np.arange(1, len(counts) + 1), "points": counts, "length": totals(shares).clip(0)}
    curves |= {name: mean_by_curve(points[name], counts) for name in _MEANS[:4]}
    curves |= {"tortuosity": np.maximum(spans / np.where(chord > 0, chord, np.nan), 1)} | traced.topology("zyx")
    curves |= clear_of_ends(points, curves, settings)
    curves["volume"] = np.pi / 4 * (curves["width"] ** 2 + curves["width_std"] ** 2) * curves["length"]

    sums = np.zeros((len(counts), sum_count(settings)))
    sums[:, CURVE_COUNT], sums[:, POINT_COUNT], sums[:, LENGTH] = 1, counts, curves["length"]
    sums[:, _VOLUME], sums[:, _CUT_ENDS] = curves["volume"], traced.cut.sum(1)
    # Tips, junctions and the border's mirror image would turn the mean.
    owners, behind = points["curve"], np.cumsum(shares, dtype=float)
    behind -= np.append(0, behind)[np.append(0, traced.bounds[:-1])][owners]
    is_inner = np.minimum(behind, np.append(0, curves["length"])[owners] - behind) > _END * values[:, WIDTH]
    weights = np.abs(shares) * (values[:, MEASURE].astype(float) ** 4 + 1e-9) * np.where(is_inner, 1, 0.01)
    products = np.column_stack([totals(weights * np.nan_to_num(column)) for column in products_of(tangents).T])
    sums[:, _PRODUCTS] = products * (curves["length"] / totals(weights).clip(1e-30))[:, None]
    means = [np.nan_to_num(curves[name]) * counts if name in curves else totals(points[name]) for name in _MEANS]
    sums[:, _SUMMED] = np.column_stack(means)
    curves |= _direction(sums)

    ends = {
        name: np.column_stack([curves[f"start_{name}"], curves[f"end_{name}"]]).ravel()
        for name in (*"zyx", "kind")
    }
    ends |= {
        "traits": traits_of(traced, places, tangents, curves, steps),
        "sums": np.repeat(sums / 2, 2, 0),
        "cut": traced.cut.ravel(),
    }
    return (
        with_units(completed(points, settings, plane), settings),
        with_units(completed(curves, settings, plane), settings),
        ends,
    )


def _direction(sums: np.ndarray) -> Columns:
    return {name: values for name, values in mean_direction(sums[:, _PRODUCTS]).items() if name != "alignment"}


@kernel
def _along(
    places: np.ndarray,
    tangents: np.ndarray,
    bounds: np.ndarray,
    loops: np.ndarray,
    tips: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's share of its curve's length, and its curvature; and each curve's length from end to end.

    A step counts by its part along the tangent, so the voxels' stairs add nothing. The `tangents` are turned to
    run with their curves, and where one disagrees with the line, the line's own direction takes its place.
    """
    shares, curvature = np.zeros(len(places), np.float32), np.full(len(places), np.nan, np.float32)
    spans = np.zeros(len(loops))
    for curve, is_loop in enumerate(loops):
        start, count = bounds[curve], bounds[curve + 1] - bounds[curve]
        line, own, own_shares = (
            places[start : start + count],
            tangents[start : start + count],
            shares[start : start + count],
        )
        reach = min(_CHORD, max(count // 8, 1)) if is_loop else _CHORD
        for at in range(count):
            chord = unit(
                plus(
                    _vertex(line, tips[curve], at + reach, is_loop),
                    _vertex(line, tips[curve], at - reach, is_loop),
                    -1.0,
                )
            )
            agreement = dot(row_of(own, at), chord)
            if dot(chord, chord):
                own[at] = times(row_of(own, at), np.sign(agreement)) if abs(agreement) > _AGREEING else chord
            elif agreement != agreement:  # a bridge's only voxel
                own[at] = 0.0, 0.0, 1.0
        for at in range(count):
            tangent = row_of(own, at)
            for end, way in enumerate((-1, 1)):
                step = times(plus(_vertex(line, tips[curve], at + way, is_loop), row_of(line, at), -1.0), way)
                if is_loop or 0 <= at + way < count:
                    part = dot(step, unit(plus(tangent, row_of(own, (at + way) % count), 1.0))) / 2
                elif tips[curve, end, 0] == tips[curve, end, 0]:  # a junction
                    part = math.sqrt(dot(step, step))
                else:  # the last voxel goes on beyond its centre
                    own_shares[at] += 0.5 / max(
                        abs(tangent[0]) / steps[0], abs(tangent[1]) / steps[1], abs(tangent[2])
                    )
                    continue
                own_shares[at], spans[curve] = own_shares[at] + part, spans[curve] + part
        for at in range(count):
            bend = min(_CURVATURE_REACH, count // 4) if is_loop else _CURVATURE_REACH
            first, last = (at - bend, at + bend) if is_loop else (max(at - bend, 0), min(at + bend, count - 1))
            length = 0.0
            for other in range(first, last):
                length += (own_shares[other % count] + own_shares[(other + 1) % count]) / 2
            if length > 0:
                curvature[start + at] = (
                    math.acos(min(max(dot(row_of(own, first % count), row_of(own, last % count)), -1), 1)) / length
                )
    return shares, curvature, spans


@helper
def _vertex(line: np.ndarray, tips: np.ndarray, at: int, is_loop: bool) -> Vector:
    """Beyond an end lies its junction, or else that end itself."""
    if is_loop or 0 <= at < len(line):
        return row_of(line, at % len(line))
    end = int(at > 0)
    return row_of(tips, end) if tips[end, 0] == tips[end, 0] else row_of(line, end * (len(line) - 1))


def no_curves(settings: Settings) -> tuple[Columns, Columns]:
    """The points and curves, with no rows."""
    return tabulate(Pixels.none(3), settings, (0,) * len(settings.plane_axes))[:2]


def sum_count(settings: Settings) -> int:
    return _SUMMED.stop


def with_links(sums: np.ndarray, ways: np.ndarray, settings: Settings) -> np.ndarray:
    """Ends' sums, each with half of the way to its partner."""
    sums, ways = sums.copy(), ways * settings.steps
    length = np.linalg.norm(ways, axis=1, keepdims=True)
    sums[:, [LENGTH, _GAPS]] += length / 2
    sums[:, _PRODUCTS] += products_of(ways) / np.where(length > 0, 2 * length, 1)
    return sums


def fibres_table(fibres: Members, first: int, shape: tuple[int, ...], settings: Settings) -> Columns:
    """`first` is the id before these."""
    sums, (planes, starts, ends) = fibres.sums, fibres.least.T
    closed = (starts == NO_END) | (starts == -ends)
    start, end = (np.where((starts == NO_END)[:, None], np.nan, places_of(keys, 3)) for keys in (starts, -ends))
    with np.errstate(invalid="ignore", divide="ignore"):
        straightness = np.minimum(np.linalg.norm((end - start) * settings.steps, axis=1) / sums[:, LENGTH], 1)
    table = identified("fibre", first, planes, shape, settings) | {"curves": sums[:, CURVE_COUNT].astype(np.int64)}
    table |= {"length": sums[:, LENGTH], "gap_length": sums[:, _GAPS], "volume": sums[:, _VOLUME]}
    table |= dict(zip(_MEANS, sums[:, _SUMMED].T / sums[:, POINT_COUNT], strict=True)) | _direction(sums)
    table |= {
        "straightness": np.where(closed, 0, straightness),
        "closed": closed,
        "on_border": sums[:, _CUT_ENDS] > 0,
    }
    for name, places in (("start", start), ("end", end)):
        table |= {f"{name}_{axis}": along for axis, along in zip("zyx", places.T, strict=True)}
    return with_units(table, settings)
