"""Maps drawn over their image, each with a colour bar and a scale bar."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import ndimage

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.extract import Objects
from symfd_dask.objects.hysteresis import around_curves, thresholded
from symfd_dask.objects.settings import shown_reach
from symfd_dask.pipeline.objects import extract
from symfd_dask.plotting.colours import (
    COLOUR_MAPS,
    NAMED_BY_COLOUR,
    NODE_STYLES,
    colour_range,
    node_types,
    shown_unit,
)
from symfd_dask.results.result import Result
from symfd_dask.sources.runs import Runs
from symfd_dask.units import format_count, micrometres_per

PANEL_INCHES, DPI = 6.0, 140
_LEAST_DPI = 86  # for a small view
_LEFT, _BELOW, _TITLE, _BAR = 0.8, 0.4, 0.4, 1.25  # inches around a panel
OPTIONAL_PANELS = ("fibre",)  # drawn only when named
MOST_NODES = 4000  # more marks would hide the lines
MOST_CIRCLES = 30_000  # more would only cover each other
MESH_STYLE = {"alpha": 0.45}
_WASH = 0.45  # of grey in a colour image under an overlay


@dataclass(frozen=True)
class Layer:
    """Pixels, and their (top, bottom, left, right) in the coordinates of the axes."""

    pixels: np.ndarray
    extent: Sequence[float]
    style: dict[str, Any] = field(default_factory=dict)

    def show(self, axes: Any, **style: Any) -> Any:
        top, bottom, left, right = self.extent
        extent = left, right, bottom, top
        return axes.imshow(self.pixels, extent=extent, interpolation_stage="data", **self.style, **style)


@dataclass(frozen=True)
class View:
    """What a picture shows. All coordinates are indices into the maps."""

    extent: Sequence[float]
    background: Layer | None
    maps: dict[str, Layer]  # NaN where nothing is to be drawn
    blobs: pd.DataFrame | None  # drawn as circles, in place of every map but the measure
    pixel_size: tuple[float, float] | None
    unit: str | None
    title: str = ""
    outlines: Layer | None = None  # the blobs' ids, whose rims are drawn in place of the circles
    nodes: pd.DataFrame | None = None  # marked on the last panel
    borders: np.ndarray | None = None  # of regions, as `border_line` gives them


def title_of(result: Result, plane: Sequence[int]) -> str:
    store, words = result.store, [os.path.basename(result.path)]
    if selection := store.selection:
        words.append(f"{selection.count:,} selected {'blobs' if selection.table == 'points' else selection.table}")
    elif (found := result.summary.get("objects")) is not None:
        words.append(format_count(found, store.manifest.feature, len(store.axes)))
    return ", ".join(words + [f"{axis} = {at}" for axis, at in zip(store.plane_axes, plane, strict=True)])


def choose_panels(show: str | Sequence[str] | None, available: Sequence[str]) -> list[str]:
    if show is None or str(show).strip().lower() == "all":
        return [name for name in available if name not in OPTIONAL_PANELS]
    names = show.replace(",", " ").split() if isinstance(show, str) else list(show)
    if "mesh" in names and "mesh" not in available:
        raise InputError("There are no meshes to show. For edges or ridges, run the command again with --meshes.")
    return [check.choice("Each of show", name, available) for name in names or [""]]


def plot_maps(
    image: Any, maps: Maps, objects: Objects | None = None, *, show: str | Sequence[str] | None = None
) -> Figure:
    """Draw maps over the image that they came from.

    Parameters
    ----------
    image : (M, N) array, or (M, N, 3) for colour
        The background.
    maps : Maps
        Of one plane that fits in memory. For a stored result, use `preview`.
    objects : Objects, optional
        The default is `extract(maps)`.
    show : sequence of str, optional
        Some of "measure", "orientation", "width", "height", "curvature", "mesh" and "fibre". The
        default is all that there are, except the last. The last panel marks the ends and junctions.

    Returns
    -------
    Figure
        With a panel for each map.

    Examples
    --------
    >>> import symfd_dask as sfd
    >>> image = sfd.evaluation.make_scene("small-blobs", size=256).image
    >>> figure = plot_maps(image, sfd.detect(image, sfd.Blobs(max_width=14)), show=["width"])
    """
    shape = image.shape if hasattr(image, "shape") else np.shape(image)
    if len(maps.measure.shape) != 2 or shape not in [(*maps.measure.shape, *bands) for bands in ([], [3], [4])]:
        raise InputError(f"plot_maps needs one plane, with maps of its shape; these are {maps.measure.shape}.")
    maps = maps.compute()
    objects = (objects or extract(maps)).compute()
    points = objects.points
    height, width = maps.measure.shape
    extent = (-0.5, height - 0.5, -0.5, width - 0.5)
    first = maps.detector and maps.detector.members[0]
    shown = thresholded(maps.measure, first.threshold, first.seed_threshold) if first else maps.measure > 0
    if maps.detector and "curve" in points:
        shown = around_curves(shown, objects.mask, shown_reach(maps.detector) + 1)
    layers = {name: Layer(np.where(shown, values, np.nan), extent) for name, values in maps.as_dict().items()}
    if "curvature" in points:
        layers["curvature"] = points_layer(points, "curvature", (0, 0), maps.measure.shape, 1)
    if "fibre" in objects.curves and "curve" in points:
        layers["fibre"] = points_layer(
            with_fibre_hues(points, objects.curves), "fibre", (0, 0), maps.measure.shape, 1
        )
    if objects.meshes is not None:
        layers["mesh"] = Layer(mesh_hues(objects.outlines), extent, MESH_STYLE)
    pixels = np.asarray(dask.compute(image)[0], float)
    view = View(
        extent,
        Layer(pixels if pixels.ndim == 2 else pixels[..., :3], extent),
        {name: layers[name] for name in choose_panels(show, list(layers))},
        points if "blob" in points else None,
        maps.pixel_size,
        maps.unit,
        outlines=None if objects.outlines is None else Layer(objects.outlines, extent),
        nodes=objects.nodes if objects.nodes is not None and len(objects.nodes) <= MOST_NODES else None,
    )
    return draw(view)


def mesh_hues(ids: np.ndarray) -> np.ndarray:
    """With their borders left clear, since two neighbours may get like colours."""
    return hues_of(ids * (ndimage.maximum_filter(ids, 3) == ndimage.minimum_filter(ids, 3)))


def border_line(sketch: Runs, step: int) -> np.ndarray:
    """The x and y of one broken line, which Matplotlib draws far faster than many. A pixel is `step` wide."""
    ends = sketch.borders()[1] * step - 0.5
    return np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], 1).reshape(-1, 2).T


def hues_of(ids: Any) -> Any:
    """From 0 to 1, with neighbouring ids far apart; NaN for the id 0."""
    return np.where(ids > 0, ids * 0.618034 % 1, np.nan)


def with_fibre_hues(points: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    return points.assign(fibre=points["curve"].map(pd.Series(hues_of(curves["fibre"]), curves["curve"])))


def points_layer(
    points: pd.DataFrame, column: str, corner: Sequence[int], shape: Sequence[int], step: int
) -> Layer:
    """A column of the points table, on a grid of `step` pixels. Lines stay visible at any size."""
    grid = np.full([-(-size // step) for size in shape], -np.inf, np.float32)
    rows, columns = ((points[name].to_numpy(int) - at) // step for name, at in zip("yx", corner, strict=True))
    np.fmax.at(grid, (rows, columns), points[column].to_numpy(np.float32))
    if step == 1 and max(shape) > PANEL_INCHES * DPI / 2:
        grid = ndimage.maximum_filter(grid, 2)
    extent = [at - 0.5 + size * step * end for at, size in zip(corner, grid.shape, strict=True) for end in (0, 1)]
    return Layer(np.where(np.isinf(grid), np.nan, grid), extent)


def draw(view: View) -> Figure:
    """The layout is fixed, since Matplotlib's own takes several times as long as the drawing."""
    top, bottom, left, right = view.extent
    count = len(view.maps) + (len(view.maps) in (3, 5))  # a free place shows the bare image
    across = min(count, 2 if count <= 4 else 3)
    down = math.ceil(count / across)
    width = PANEL_INCHES * (1.6 if count == 1 else 1)
    height = width * float(np.clip((bottom - top) / (right - left), 0.3, 1.6))
    size = _LEFT + across * (width + _BAR), _BELOW + down * (height + _TITLE) + _TITLE
    pixels = max((right - left) / width, (bottom - top) / height)  # to an inch
    figure = Figure(size, min(max(math.ceil(pixels), _LEAST_DPI), DPI), layout="none")
    figure.suptitle(view.title, parse_math=False, y=1 - 0.1 / size[1])
    faded = shaded(view.background, faded=True)

    def add_axes(*inches: float) -> Any:
        return figure.add_axes(tuple(np.divide(inches, size * 2)))

    for index, name in enumerate(["image"] * (count - len(view.maps)) + list(view.maps)):
        row, column = divmod(index, across)
        x, y = _LEFT + column * (width + _BAR), _BELOW + (down - 1 - row) * (height + _TITLE)
        axes = add_axes(x, y, width, height)
        axes.set_title(name, y=1)
        if background := shaded(view.background, faded=False) if name == "image" else faded:
            background.show(axes, interpolation="nearest" if pixels <= DPI else None)
        if name != "image":
            drawn = _overlay(axes, view, name)
            if name not in NAMED_BY_COLOUR:
                bar = add_axes(x + width + 0.1, y + 0.1 * height, 0.18, 0.8 * height)
                label = shown_unit(name, view.pixel_size, view.unit).label
                figure.colorbar(drawn, bar, label=label, ticks=MaxNLocator(7, steps=[1, 2, 3, 5, 10]))
                bar.xaxis.set_visible(False)
                bar.yaxis.set_label_coords(4.4, 0.5)
        if view.borders is not None:
            axes.plot(
                *view.borders,
                color="white",
                linewidth=0.8,
                path_effects=[withStroke(linewidth=1.8, foreground="black")],
            )
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", facecolor="0.15")
        for axis, outermost in ((axes.xaxis, index + across >= count), (axes.yaxis, column == 0)):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
            axis.get_major_formatter().set_useOffset(False)
            axis.set_visible(outermost)
        if index == count - 1 and view.nodes is not None and len(view.nodes):
            mark_nodes(axes, view.nodes)
        add_scale_bar(axes, view.extent, view.pixel_size, view.unit)
    return figure


def mark_nodes(axes: Any, nodes: pd.DataFrame, largest: float = 36) -> None:
    size, types = float(np.clip(9000 / len(nodes), 7, largest)), node_types(nodes)
    for name, (meaning, marker, colour) in NODE_STYLES.items():
        if len(chosen := nodes[types == name]):
            label = f"{name}, {meaning}: {len(chosen):,}"
            axes.scatter(
                chosen["x"],
                chosen["y"],
                size,
                colour,
                marker=marker,
                edgecolors="black",
                linewidths=0.4,
                label=label,
            )
    axes.legend(loc="lower left", fontsize=8, markerscale=(36 / size) ** 0.5)


def shaded(background: Layer | None, faded: bool) -> Layer | None:
    """Ready to be shown. A faded one lets an overlay's colours stand out."""
    if not background or not (known := background.pixels[np.isfinite(background.pixels)]).size:
        return None
    low, high = np.quantile(known, [0.001, 0.999])
    if background.pixels.ndim == 2:
        margin = faded * (high - low) / 4
        return replace(background, style={"cmap": "gray", "vmin": low - margin, "vmax": high + margin})
    black = min(low, 0)  # stretching from above it would change the hues
    opaque = np.full((*background.pixels.shape[:2], 4), 255, np.uint8)  # Matplotlib would add the alpha in float64
    for channel in range(3):
        values = (background.pixels[..., channel] - black) / ((high - black) or 1)
        values = np.nan_to_num(values, nan=0.15).clip(0, 1)
        opaque[..., channel] = 255 * (values + faded * _WASH * (0.5 - values)) + 0.5
    return Layer(opaque, background.extent)


def _overlay(axes: Any, view: View, name: str) -> Any:
    factor = shown_unit(name, view.pixel_size, view.unit).factor
    blobs = view.blobs if name != "measure" else None
    values = view.maps[name].pixels if blobs is None else blobs[name].to_numpy()
    style = {"cmap": COLOUR_MAPS[name], "norm": Normalize(*np.multiply(colour_range(name, values), factor))}
    values = values * factor
    if blobs is None:
        return replace(view.maps[name], pixels=values).show(axes, interpolation="nearest", **style)
    if view.outlines:
        ids = view.outlines.pixels
        rims = ndimage.maximum_filter(ids, 3) != ndimage.minimum_filter(ids, 3)
        painted = np.full(ids.shape, np.nan)
        painted[rims] = pd.Series(values, blobs["blob"]).reindex(ids[rims])
        return Layer(painted, view.outlines.extent).show(axes, interpolation="nearest", **style)
    widths = blobs.get("width", pd.Series(np.full(len(blobs), 6.0))).to_numpy()
    axis_lengths = (blobs.get(name, widths) for name in ("major_axis", "minor_axis"))
    circles = EllipseCollection(
        *axis_lengths, np.degrees(np.nan_to_num(blobs.get("orientation", 0))), units="xy",
        offsets=blobs[["x", "y"]].to_numpy(), offset_transform=axes.transData, array=values,
        facecolors="none", linewidths=1.0, **style,
    )  # fmt: skip
    return axes.add_collection(circles)


def add_scale_bar(
    axes: Any, extent: Sequence[float], pixel_size: tuple[float, float] | None, unit: str | None
) -> None:
    size = pixel_size[1] * (micrometres_per(unit) or 1) if pixel_size else 1
    most = (extent[3] - extent[2]) * size / 4
    decade = 10 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    label = f"{length:g} px"
    if pixel_size:
        power = int(np.clip(math.floor(math.log10(length) / 3 + 1e-9), -1, 3))
        label = f"{length / 1000**power:g} {('nm', 'µm', 'mm', 'm', 'km')[power + 1]}"
    thickness = (extent[1] - extent[0]) / 200
    axes.add_artist(
        AnchoredSizeBar(axes.transData, length / size, label, "lower right", 0.3, 0.4, size_vertical=thickness)
    )
