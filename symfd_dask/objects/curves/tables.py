"""The tables of points and curves; and of fibres and nodes, from the sums over their curves."""

import numpy as np

from symfd_dask.objects.components import Members
from symfd_dask.objects.curves.ends import describe_ends, mean_columns
from symfd_dask.objects.curves.lines import Lines, Segments, physical_axial
from symfd_dask.objects.curves.tracing import mean_by_curve, trace_curves
from symfd_dask.objects.directions import Size, direction_columns, is_oblong
from symfd_dask.objects.pixels import ROW, Pixels
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns, completed, physical_columns, physical_places, with_units
from symfd_dask.tiling import Plane
from symfd_dask.units import symbol

# The columns of a fibre's sums. From MEANS on are its curves' means, each times the curve's points.
CURVE_COUNT, POINT_COUNT, LENGTH, COSINE, SINE, GAPS, Y, X = range(8)
PHYSICAL_LENGTH, PHYSICAL_COSINE, PHYSICAL_SINE, PHYSICAL_GAPS, CUT_ENDS, MEANS = range(8, 14)
_CLEARANCES = np.array([0, 1.0, 2.0, 0, 0])  # in widths, by the kind of end
NO_END = np.iinfo(np.int64).max


def tabulate(pixels: Pixels, settings: Settings, plane: Plane) -> tuple[Columns, Columns, Columns]:
    """The points and curves of whole branches, numbered from 1; and their ends, for following fibres."""
    points, curves, physical_length, cut = _traced(pixels, settings, plane)
    lines = Lines.of(points, curves)
    sums = _curve_sums(points, curves, lines.segments(), physical_length, settings.pixel_size)
    sums[:, CUT_ENDS] = cut.sum(1)
    ends = describe_ends(points, curves, lines, sums, settings) | {"cut": cut.ravel()}
    return points, curves | directions_of(sums, settings), ends


def no_curves(settings: Settings) -> tuple[Columns, Columns]:
    """The points and curves, with no rows."""
    points, curves, *_ = _traced(Pixels.none(), settings, (0,) * len(settings.plane_axes))
    return points, curves | directions_of(np.empty((0, MEANS)), settings)


def _traced(pixels: Pixels, settings: Settings, plane: Plane) -> tuple[Columns, Columns, np.ndarray, np.ndarray]:
    """Also each curve's physical length, and whether each of its ends is cut."""
    size_y, size_x = size = settings.pixel_size or (1.0, 1.0)
    points, curves = (
        completed(table, settings, plane) for table in trace_curves(pixels, size, settings.feature != "edges")
    )
    length, cut = curves.pop("physical_length"), curves.pop("cut")
    if physical := physical_columns(points, settings):
        points |= physical
        curves[f"length_{symbol(str(settings.unit))}"] = length
        averaged = (name for name in physical if name.startswith(("width", "curvature", "signed_curvature")))
        curves |= {name: mean_by_curve(physical[name], curves["points"]) for name in averaged}
    curves |= clear_of_ends(points, curves, settings)
    if physical and is_oblong(size):
        down, right = (curves[f"end_{axis}"] - curves[f"start_{axis}"] for axis in "yx")
        chord = np.hypot(down * size_y, right * size_x)
        curves["tortuosity_physical"] = np.maximum(length / np.where(chord > 0, chord, np.nan), 1)
    return points, curves, length, cut


def clear_of_ends(points: Columns, curves: Columns, settings: Settings) -> Columns:
    """Figures without the points near the ends, where a junction swells and bends a line, and a tip narrows it."""
    counts = curves["points"]
    starts, columns = np.cumsum(counts) - counts, {}
    along = np.arange(counts.sum()) - np.repeat(starts, counts)
    clear = np.ones(len(along), bool)
    for end, steps in (("start", along), ("end", np.repeat(counts - 1, counts) - along)):
        margins = _CLEARANCES[curves[f"{end}_kind"]] * curves.get("width", settings.typical_width)
        clear &= steps >= np.repeat(np.minimum(margins, (counts - 1) // 2), counts)
    for name in [name for name in points if name.startswith(("width", "curvature", "signed_curvature"))]:
        values = np.where(clear, points[name][: len(clear)], np.nan)
        means = mean_by_curve(values, counts)
        if settings.clean:
            columns[name] = means
        if name.startswith("width"):
            unit, squares = name.removeprefix("width"), (values - np.repeat(means, counts)) ** 2
            columns[f"width_min{unit}"] = np.fmin.reduceat(values, starts)
            columns[f"width_max{unit}"] = np.fmax.reduceat(values, starts)
            columns[f"width_std{unit}"] = np.sqrt(mean_by_curve(squares, counts))
    return columns


def _curve_sums(
    points: Columns, curves: Columns, segments: Segments, physical_length: np.ndarray, size: Size | None
) -> np.ndarray:
    means, counts = mean_columns(curves), curves["points"]
    sums = np.zeros((len(counts), MEANS + len(means)))
    sums[:, CURVE_COUNT], sums[:, POINT_COUNT] = 1, counts
    sums[:, LENGTH], sums[:, PHYSICAL_LENGTH] = curves["length"], physical_length
    directions = {COSINE: segments.axial.real, SINE: segments.axial.imag}
    if size and is_oblong(size):
        physical = physical_axial(segments, size)
        directions |= {PHYSICAL_COSINE: physical.real, PHYSICAL_SINE: physical.imag}
    for column, values in directions.items():
        sums[:, column] = np.bincount(segments.curves, values, len(counts))
    for column, axis in ((Y, "y"), (X, "x")):
        sums[:, column] = np.bincount(points["curve"], points[axis], len(counts) + 1)[1:]
    for column, name in enumerate(means, MEANS):
        sums[:, column] = np.nan_to_num(curves[name]) * counts
    return sums


def with_links(sums: np.ndarray, ways: np.ndarray, settings: Settings) -> np.ndarray:
    """Ends' sums, each with half of the way to its partner."""
    down, right = ways.T
    sums, (size_y, size_x) = sums.copy(), settings.pixel_size or (1, 1)
    for columns, y, x in (
        ([LENGTH, GAPS, COSINE, SINE], down, right),
        ([PHYSICAL_LENGTH, PHYSICAL_GAPS, PHYSICAL_COSINE, PHYSICAL_SINE], down * size_y, right * size_x),
    ):
        length = np.hypot(y, x)
        divisor = np.where(length > 0, length, 1)
        for column, added in zip(
            columns, (length, length, (x**2 - y**2) / divisor, 2 * y * x / divisor), strict=True
        ):
            sums[:, column] += added / 2
    return sums


def directions_of(sums: np.ndarray, settings: Settings) -> Columns:
    """Of rows of sums."""
    axial, physical = (
        sums[:, cosine] + 1j * sums[:, sine] for cosine, sine in ((COSINE, SINE), (PHYSICAL_COSINE, PHYSICAL_SINE))
    )
    return direction_columns(axial, physical, settings.compass, settings.pixel_size)


def extremes(planes: np.ndarray, keys: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Rows whose minimum over a fibre's ends gives its plane, and its first and last free end."""
    return np.column_stack([planes, np.where(free, keys, NO_END), np.where(free, -keys, NO_END)])


def identified(name: str, first: int, planes: np.ndarray, shape: tuple[int, ...], settings: Settings) -> Columns:
    indices = np.unravel_index(planes, shape[: -settings.dimensions]) if settings.plane_axes else ()
    columns = {axis: at.astype(np.int32) for axis, at in zip(settings.plane_axes, indices, strict=True)}
    return {name: np.arange(first + 1, first + 1 + len(planes))} | columns


def sum_count(settings: Settings) -> int:
    return MEANS + len(mean_columns(no_curves(settings)[1]))


def fibres_table(fibres: Members, first: int, shape: tuple[int, ...], settings: Settings) -> Columns:
    """`first` is the id before these."""
    means = mean_columns(no_curves(settings)[1])
    sums, (planes, starts, ends) = fibres.sums.T, fibres.least.T
    endless = starts == NO_END
    closed = endless | (starts == -ends)
    (start_y, start_x), (end_y, end_x) = (
        np.where(endless, np.nan, np.divmod(keys, ROW)) for keys in (starts, -ends)
    )
    averaged = {name: (sums[at] / sums[POINT_COUNT]).astype(np.float32) for at, name in enumerate(means, MEANS)}
    with np.errstate(invalid="ignore"):
        straightness = np.minimum(np.hypot(end_y - start_y, end_x - start_x) / sums[LENGTH], 1)
    table = identified("fibre", first, planes, shape, settings) | {
        "curves": sums[CURVE_COUNT].astype(np.int64),
        "length": sums[LENGTH],
        "gap_length": sums[GAPS],
        **{name: values for name, values in averaged.items() if "_" not in name},
        **directions_of(fibres.sums, settings),
        "straightness": np.where(closed, 0, straightness),
        "closed": closed,
        "on_border": sums[CUT_ENDS] > 0,
        "y": sums[Y] / sums[POINT_COUNT],
        "x": sums[X] / sums[POINT_COUNT],
        "start_y": start_y,
        "start_x": start_x,
        "end_y": end_y,
        "end_x": end_x,
    }
    if physical := physical_places(table, settings):
        table |= physical | {f"length_{symbol(str(settings.unit))}": sums[PHYSICAL_LENGTH]} | averaged
    if (size := settings.pixel_size) and is_oblong(size):
        with np.errstate(invalid="ignore"):
            share = np.hypot((end_y - start_y) * size[0], (end_x - start_x) * size[1]) / sums[PHYSICAL_LENGTH]
        table[f"gap_length_{symbol(str(settings.unit))}"] = sums[PHYSICAL_GAPS]
        table["straightness_physical"] = np.where(closed, 0, np.minimum(share, 1))
    return table


def nodes_table(nodes: Columns, first: int, shape: tuple[int, ...], settings: Settings) -> Columns:
    table = identified("node", first, nodes["plane"], shape, settings)
    table |= {name: nodes[name] for name in (*settings.axes, "kind", "degree", "bridged", "network")}
    types = np.select([nodes["cut"], nodes["degree"] == 1, nodes["degree"] < 4], [3, 0, 1], 2)  # E, I, Y, X
    table |= {"type": types.astype(np.int8), "on_border": nodes["cut"]}
    return with_units(table, settings) if settings.dimensions == 3 else table | physical_places(table, settings)
