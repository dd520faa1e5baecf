"""A summary's picture: the regions, maps of density and alignment, a rose diagram and a histogram of widths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from symfd_dask.errors import InputError
from symfd_dask.pipeline.executors.schedulers import Scheduler
from symfd_dask.pipeline.summarize import Question, answer, sum_up, survey_of
from symfd_dask.plotting.colours import DISTINCT, short_label
from symfd_dask.plotting.overlays import DPI, Layer, add_scale_bar, border_line, shaded
from symfd_dask.plotting.preview import choose_plane, source_layer
from symfd_dask.results.queries.columns import in_unit
from symfd_dask.results.result import Result
from symfd_dask.results.summaries.summary import Summary, main_density
from symfd_dask.results.summaries.tallies import DIRECTION_BINS
from symfd_dask.sources.runs import Runs
from symfd_dask.sources.zones import Grid
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.text import terminal_safe
from symfd_dask.tiling import whole
from symfd_dask.units import length_factor, symbol

_CELLS_ACROSS, _LEAST_CELL = 32, 6  # of a picture's own grid; the second is in the widest feature's widths
_MOST_NAMED, _MOST_DRAWN, _MOST_TICKS = 8, 20_000, 80  # regions with a colour; with an outline; cells a side
_PIXELS, _HISTOGRAM_BINS = 1400, 32


def plot_summary(
    result: Result | PathLike,
    regions: Any = None,
    grid: float | str | None = None,
    *,
    plane: int | Sequence[int] | None = None,
    source: Any = None,
) -> Figure:
    """Draw what `summarize` gives for one plane of one result.

    Parameters
    ----------
    result : Result or path
        A finished one.
    regions, grid : optional
        As for `summarize`. Up to eight regions get their own rose and histogram.
    plane, source : optional
        As for `preview`.

    Returns
    -------
    Figure
        Density, alignment, a rose diagram and a histogram of widths.
    """
    question, figures = Question.of(result, regions, grid), []
    if len(question.query.results) > 1:
        raise InputError("plot_summary draws one result, not a batch.")
    answer(
        question, draw=lambda summary, scheduler: figures.append(draw_summary(summary, scheduler, source, plane))
    )
    return figures[0]


def draw_summary(
    summary: Summary, scheduler: Scheduler, source: Any, plane: Any = None, unit: str | None = None
) -> Figure:
    store, (height, width) = summary.store, summary.store.shape[-2:]
    position, cells = choose_plane(store, plane), _on_a_grid(summary, scheduler)
    number = summary.zones.number_of(position)
    planes_of_rows, zones_of_rows = summary.zones.by_row()
    rows = np.flatnonzero(planes_of_rows == number)
    names = (
        [summary.zones.columns()["region"][zone] for zone in zones_of_rows[rows]]
        if len(rows) <= _MOST_NAMED
        else []
    )
    table, grid = in_unit(cells.table(), unit).iloc[number * len(cells.zones) :][: len(cells.zones)], cells.zones
    assert isinstance(grid, Grid)

    aspect = float(np.clip(height / width, 0.3, 1.5))
    figure = Figure((16, 4.4 * aspect + 4.6), DPI, layout="constrained")
    planes = (f"{axis} = {at}" for axis, at in zip(store.plane_axes, position, strict=True))
    figure.suptitle(terminal_safe(", ".join([summary.name, *planes])), parse_math=False)
    upper, lower = figure.subfigures(2, height_ratios=(4.4 * aspect + 0.5, 3.8))
    background = source_layer(Result(store), source, position, whole(summary.zones.extent), _PIXELS)
    extent = (-0.5, height - 0.5, -0.5, width - 0.5)
    step = math.ceil(max(height, width) / _PIXELS)
    middle = (*position, *(size // 2 for size in summary.zones.extent[:-2]))  # a volume's regions are cut there
    sketch = summary.zones.sketch(middle, step) if len(rows) <= _MOST_DRAWN else None
    borders = border_line(sketch, step) if sketch else None
    panels = ["image", *_mapped_columns(table)]
    plain, faded = shaded(background, faded=False), shaded(background, faded=True)
    for axes, column in zip(upper.subplots(1, len(panels)), panels, strict=True):
        if layer := plain if column == "image" else faded:
            layer.show(axes)
        if column != "image":
            _map_cells(axes, table, column, grid)
        if sketch and column == "image" and names:
            _name_regions(axes, sketch, step, dict(zip(zones_of_rows[rows].tolist(), names, strict=True)))
        elif borders is not None:
            axes.plot(
                *borders, color="yellow" if column == "image" else "white", linewidth=min(1, 12 / len(rows) ** 0.5)
            )
        axes.set(xlim=extent[2:], ylim=extent[1::-1], aspect="equal", xticks=[], yticks=[], facecolor="0.15")
        axes.set_title(_title(column, len(store.axes)))
        add_scale_bar(axes, extent, store.placement.pixel_size, store.placement.unit)
    _distributions(lower, summary, rows, [] if isinstance(summary.zones, Grid) else names, unit)
    return figure


def _on_a_grid(summary: Summary, scheduler: Scheduler) -> Summary:
    """In a volume, each cell goes through all planes."""
    store, zones = summary.store, summary.zones
    if isinstance(zones, Grid) and store.axes == "yx":
        return summary
    widest = max(member["max_width"] for member in store.manifest.parameters)
    side = math.ceil(max(max(store.shape[-2:]) / _CELLS_ACROSS, _LEAST_CELL * widest))
    grid = Grid(zones.sides[-1] if isinstance(zones, Grid) else side, store.placement, store.shape, store.steps)
    grid.sides = *grid.extent[:-2], *grid.sides[-2:]
    return sum_up(summary.name, survey_of(store, grid, 0, False), scheduler, False)


def _mapped_columns(table: pd.DataFrame) -> list[str]:
    fraction = "area_fraction" if "area_fraction" in table else "volume_fraction"
    return [
        list(table.filter(like=main_density(table)))[-1],
        "alignment" if table["alignment"].notna().any() else fraction,
    ]


def _title(column: str, dimensions: int) -> str:
    name, _, unit = column.partition("_per_")
    if not unit and name.endswith("_density"):
        power = dimensions - ["count", "length", "area"].index(name.removesuffix("_density"))
        unit = f"pixel{power if power > 1 else ''}"
    unit = unit.replace("um", "µm").replace("2", "²").replace("3", "³")
    return name.replace("_", " ") + (f" (1/{unit})" if unit else "")


def _map_cells(axes: Any, table: pd.DataFrame, column: str, grid: Grid) -> None:
    values = table[column].to_numpy(float)
    (down, across), (tall, wide) = grid.counts[-2:], grid.sides[-2:]
    cells = Layer(values.reshape(down, across), [-0.5, down * tall - 0.5, -0.5, across * wide - 0.5])
    top = 1 if column == "alignment" or np.isnan(values).all() else np.nanquantile(values, 0.99)
    drawn = cells.show(
        axes,
        cmap="viridis" if column == "alignment" else "magma",
        vmin=0,
        vmax=top,
        alpha=0.85,
        interpolation="nearest",
    )
    axes.figure.colorbar(drawn, ax=axes, fraction=0.04)
    if column == "alignment" and max(down, across) <= _MOST_TICKS:
        middles, angles = table[["x", "y"]].to_numpy(), table["orientation"].to_numpy()
        lengths = values * np.cos(np.asarray(table.get("elevation", 0))) * min(tall, wide)
        halves = np.column_stack([np.cos(angles), np.sin(angles)]) * lengths[:, None] / 2
        axes.add_collection(
            LineCollection(np.stack([middles - halves, middles + halves], 1), colors="white", linewidths=0.8)
        )


def _name_regions(axes: Any, sketch: Runs, step: int, names: dict[int, str]) -> None:
    for (zone, name), colour in zip(names.items(), DISTINCT, strict=False):
        region = sketch.take(sketch.owners == zone)
        if len(region.owners):
            axes.plot(*border_line(region, step), color=colour, linewidth=2)
            spot = np.multiply(region.polygons()[1][0].point_on_surface().coords[0], step)
            size, box = np.multiply(sketch.shape[::-1], step), {"facecolor": colour, "edgecolor": "none", "pad": 2}
            x, y = np.clip(spot, 0.05 * size, 0.95 * size)
            style = {"color": "white", "ha": "center", "va": "center", "bbox": box}
            axes.text(x, y, short_label(name), parse_math=False, zorder=10, **style)


def _distributions(
    figure: Any, summary: Summary, rows: np.ndarray, names: list[str], wanted_unit: str | None
) -> None:
    """Of each row if they have `names`, and else of all together; as shares of the length or count."""
    place, survey = summary.store.placement, summary.survey

    def shares(name: str) -> np.ndarray:
        counts = summary.histogram(name)[rows].astype(float)
        counts = counts if names else counts.sum(0, keepdims=True)
        return counts / np.maximum(counts.sum(1, keepdims=True), 1)

    directions, widths = shares("directions"), shares("widths" if survey.square else "physical widths")
    places = figure.add_gridspec(1, 3)
    if directions.any():
        rose = figure.add_subplot(places[0], projection="polar", theta_direction=-1)
        rose.tick_params(axis="y", labelleft=False)
        ticks = range(0, 360, 45)
        if place.compass:
            rose.set_title("azimuths", loc="left")
            rose.set_theta_zero_location("N")
            rose.set_thetagrids(ticks, [f"{angle}°" if angle else "N" for angle in ticks])
        else:
            where = (
                "seen along z"
                if summary.store.axes == "zyx"
                else "on the specimen"
                if survey.oblong
                else "in the image"
            )
            rose.set_title(f"directions {where}", loc="left")
            rose.set_thetagrids(ticks, [f"{(angle + 90) % 180 - 90}°" for angle in ticks])
        angles = ((np.arange(2 * DIRECTION_BINS + 1) - 0.5) * np.pi / DIRECTION_BINS).repeat(2)[1:-1]
        for histogram, colour in zip(directions, DISTINCT, strict=False):
            rose.fill(angles, np.tile(histogram, 2).repeat(2), facecolor=(colour, 0.25), edgecolor=colour)
    unit, edges = "pixels", survey.width_edges
    if summary.store.physical_pixel:
        unit = wanted_unit or symbol(str(place.unit))
        edges = edges * survey.pixel * length_factor(place.unit, unit)
    axes = figure.add_subplot(
        places[int(directions.any()) :], title="widths", xlabel=f"width ({unit.replace('um', 'µm')})"
    )
    filled = np.flatnonzero(widths.any(0)) if widths.any() else [0]
    bins = np.linspace(edges[filled[0]], edges[filled[-1] + 1], _HISTOGRAM_BINS + 1)
    steps = [
        axes.stairs(
            np.diff(np.interp(bins, edges, np.append(0, np.cumsum(histogram)))), bins, color=colour, linewidth=2
        )
        for histogram, colour in zip(widths, DISTINCT, strict=False)
    ]
    axes.set(
        ylabel="share of the "
        + {"points": "blobs", "curves": "length", "surfaces": "area"}[summary.store.manifest.object_table]
    )
    if not widths.any():
        axes.set(title="no widths were measured", xlabel="", ylabel="", xticks=[], yticks=[])
    if len(names) > 1 and widths.any():
        shown = [
            (step, short_label(name))
            for step, name, histogram in zip(steps, names, widths, strict=True)
            if histogram.any()
        ]
        for text in axes.legend(*zip(*shown, strict=True)).get_texts():
            text.set_parse_math(False)
