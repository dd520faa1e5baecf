"""A summary's picture: the regions, maps of density and alignment, a rose diagram and a histogram of widths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from symfd_dask.errors import InputError
from symfd_dask.pipeline.schedulers import Scheduler
from symfd_dask.pipeline.summarize import Question, answer, sum_up
from symfd_dask.plotting.overlays import DPI, Layer, add_scale_bar, shaded
from symfd_dask.plotting.preview import choose_plane, source_layer
from symfd_dask.results.result import Result
from symfd_dask.results.summaries.summary import Summary
from symfd_dask.results.summaries.tallies import DIRECTION_BINS, Survey
from symfd_dask.sources.zones import Grid, Outline
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.text import terminal_safe
from symfd_dask.units import symbol

_CELLS_ACROSS, _LEAST_CELL = 32, 6  # of a picture's own grid; the second is in the widest feature's widths
_MOST_NAMED, _MOST_DRAWN, _MOST_TICKS = 8, 2000, 80  # regions with a colour; with an outline; cells a side
_PIXELS, _HISTOGRAM_BINS = 1400, 32
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C564B", "#000000")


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
    regions, grid
        As for `summarize`. Up to eight regions get their own rose and histogram.
    plane, source
        As for `preview`.
    """
    question, figures = Question.of(result, regions, grid, 0), []
    if len(question.results) > 1:
        raise InputError("plot_summary draws one result, not a batch.")
    answer(
        question, draw=lambda summary, scheduler: figures.append(draw_summary(summary, scheduler, source, plane))
    )
    return figures[0]


def draw_summary(summary: Summary, scheduler: Scheduler, source: Any, plane: Any = None) -> Figure:
    store, (height, width) = summary.store, summary.store.shape[-2:]
    position, cells = choose_plane(store, plane), _on_a_grid(summary, scheduler)
    number = int(np.ravel_multi_index(position, store.shape[:-2])) if position else 0
    table, grid = cells.table().iloc[number * len(cells.zones) :][: len(cells.zones)], cells.zones
    assert isinstance(grid, Grid)

    aspect = float(np.clip(height / width, 0.3, 1.5))
    figure = Figure((16, 4.4 * aspect + 4.6), DPI, layout="constrained")
    planes = (f"{axis} = {at}" for axis, at in zip(store.placement.plane_axes, position, strict=True))
    figure.suptitle(terminal_safe(", ".join([summary.name, *planes])), parse_math=False)
    upper, lower = figure.subfigures(2, height_ratios=(4.4 * aspect + 0.5, 3.8))
    background = source_layer(Result(store), source, position, (slice(0, height), slice(0, width)), _PIXELS)
    extent = (-0.5, height - 0.5, -0.5, width - 0.5)
    sketches = summary.zones.sketches(position, _PIXELS) if len(summary.zones) <= _MOST_DRAWN else []
    panels = ["image", *_mapped_columns(table)]
    plain, faded = shaded(background, faded=False), shaded(background, faded=True)
    for axes, column in zip(upper.subplots(1, len(panels)), panels, strict=True):
        if layer := plain if column == "image" else faded:
            layer.show(axes)
        if column != "image":
            _map_cells(axes, table, column, grid)
        if sketches:
            _outline_regions(axes, summary, sketches, named=column == "image")
        axes.set(xlim=extent[2:], ylim=extent[1::-1], aspect="equal", xticks=[], yticks=[], facecolor="0.15")
        axes.set_title(_title(column))
        add_scale_bar(axes, extent, store.placement.pixel_size, store.placement.unit)
    _distributions(lower, summary, number)
    return figure


def _on_a_grid(summary: Summary, scheduler: Scheduler) -> Summary:
    if isinstance(summary.zones, Grid):
        return summary
    store, widest = summary.store, max(part["max_width"] for part in summary.store.manifest.parameters)
    grid = Grid(
        math.ceil(max(max(store.shape[-2:]) / _CELLS_ACROSS, _LEAST_CELL * widest)), store.placement, store.shape
    )
    return sum_up(summary.name, Survey(store, grid, 0, False), scheduler, False)


def _mapped_columns(table: pd.DataFrame) -> list[str]:
    density = "length_density" if table["total_length"].notna().any() else "count_density"
    return [
        list(table.filter(like=density))[-1],
        "alignment" if table["alignment"].notna().any() else "area_fraction",
    ]


def _title(column: str) -> str:
    name, _, unit = column.partition("_per_")
    unit = unit.replace("um", "µm").replace("2", "²") or {
        "length_density": "pixel",
        "count_density": "pixel²",
    }.get(name, "")
    return name.replace("_", " ") + f" (1/{unit})" * bool(unit)


def _map_cells(axes: Any, table: pd.DataFrame, column: str, grid: Grid) -> None:
    values = table[column].to_numpy(float)
    cells = Layer(
        values.reshape(grid.down, grid.across),
        [-0.5, grid.down * grid.sides[0] - 0.5, -0.5, grid.across * grid.sides[1] - 0.5],
    )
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
    if column == "alignment" and max(grid.down, grid.across) <= _MOST_TICKS:
        middles, angles = table[["x", "y"]].to_numpy(), table["orientation"].to_numpy()
        halves = np.column_stack([np.cos(angles), np.sin(angles)]) * values[:, None] * min(grid.sides) / 2
        axes.add_collection(
            LineCollection(np.stack([middles - halves, middles + halves], 1), colors="white", linewidths=0.8)
        )


def _outline_regions(axes: Any, summary: Summary, sketches: list[Outline], named: bool) -> None:
    zones, place = summary.zones, summary.store.placement
    areas = summary.count("area").reshape(-1, len(zones)).sum(0)
    few, corner = len(zones) <= _MOST_NAMED, np.array([place.to_full(0, 1), place.to_full(0, 0)])
    for zone, (name, outline) in enumerate(zip(zones.columns()["region"], sketches, strict=True)):
        rings = [(ring - corner) / place.downsample[::-1] for rings in outline for ring in rings]
        colour, closed = _COLOURS[zone] if few else "black", [np.vstack([ring, ring[:1]]) for ring in rings]
        axes.add_collection(
            LineCollection(closed, colors=colour if named else "white", linewidths=2 if few and named else 1)
        )
        if named and few and rings and areas[zone]:
            size = np.array(summary.store.shape[:-3:-1])
            seen = rings[0].clip(0, size)
            spot = seen.mean(0) if len(rings) == 1 else seen[seen[:, 1].argmin()]  # not in a hole
            box = {"facecolor": colour, "edgecolor": "none", "pad": 2}
            axes.text(
                *np.clip(spot, 0.05 * size, 0.95 * size),
                _label(name),
                color="white",
                ha="center",
                va="center",
                bbox=box,
                parse_math=False,
                zorder=10,
            )


def _label(name: str) -> str:
    return terminal_safe(name if len(name) <= 30 else name[:29] + "…")


def _distributions(figure: Any, summary: Summary, plane: int) -> None:
    """Each region's own if they are few, as shares of its length or count."""
    zones, place, survey = summary.zones, summary.store.placement, summary.survey
    rows, separate = (
        slice(plane * len(zones), (plane + 1) * len(zones)),
        len(zones) <= _MOST_NAMED and not isinstance(zones, Grid),
    )

    def shares(name: str) -> np.ndarray:
        counts = summary.histogram(name)[rows].astype(float)
        counts = counts if separate else counts.sum(0, keepdims=True)
        return counts / np.maximum(counts.sum(1, keepdims=True), 1)

    directions, widths = shares("directions"), shares("widths" if survey.square else "physical widths")
    places = figure.add_gridspec(1, 3)
    if directions.any():
        rose = figure.add_subplot(places[0], projection="polar", theta_direction=-1)
        rose.set_title("directions in the image", loc="left")
        rose.tick_params(axis="y", labelleft=False)
        rose.set_thetagrids(range(0, 360, 45), [f"{(angle + 90) % 180 - 90}°" for angle in range(0, 360, 45)])
        angles = ((np.arange(2 * DIRECTION_BINS + 1) - 0.5) * np.pi / DIRECTION_BINS).repeat(2)[1:-1]
        for own, colour in zip(directions, _COLOURS, strict=False):
            rose.fill(angles, np.tile(own, 2).repeat(2), facecolor=(colour, 0.25), edgecolor=colour)
    unit = symbol(place.unit).replace("um", "µm") if place.pixel_size and place.unit else "pixels"
    axes = figure.add_subplot(places[int(directions.any()) :], title="widths", xlabel=f"width ({unit})")
    edges = survey.width_edges * survey.pixel
    filled = np.flatnonzero(widths.any(0)) if widths.any() else [0]
    bins = np.linspace(edges[filled[0]], edges[filled[-1] + 1], _HISTOGRAM_BINS + 1)
    steps = [
        axes.stairs(np.diff(np.interp(bins, edges, np.append(0, np.cumsum(own)))), bins, color=colour, linewidth=2)
        for own, colour in zip(widths, _COLOURS, strict=False)
    ]
    axes.set(ylabel="share of the " + ("blobs" if summary.store.manifest.feature == "blobs" else "length"))
    if not widths.any():
        axes.set(title="no widths were measured", xlabel="", ylabel="", xticks=[], yticks=[])
    if separate and len(zones) > 1 and widths.any():
        shown = [
            (step, _label(name))
            for step, name, own in zip(steps, zones.columns()["region"], widths, strict=True)
            if own.any()
        ]
        for text in axes.legend(*zip(*shown, strict=True)).get_texts():
            text.set_parse_math(False)
