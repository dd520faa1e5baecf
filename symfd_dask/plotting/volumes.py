"""A picture of a volume's result: its three projections, with the objects on them.

Sheets, surfaces and outlines would hide each other, so they are drawn on the three sections through the middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from symfd_dask.plotting.colours import COLOUR_MAPS, NAMED_BY_COLOUR, colour_range, shown_unit
from symfd_dask.plotting.overlays import (
    DPI,
    MOST_CIRCLES,
    Layer,
    add_scale_bar,
    hues_of,
    mark_nodes,
    shaded,
    title_of,
    with_fibre_hues,
)
from symfd_dask.results.result import Result
from symfd_dask.results.windows import nodes_in, points_near
from symfd_dask.sources.image import Image
from symfd_dask.sources.volume_views import projections
from symfd_dask.tiling import Plane, Tiling, Window, corner_of, shape_of, shifted

_PIXELS, _INCHES = 1000, 5.5  # of the longest side
_MOST_NODES = 400
_SHOWN_AXES = ((1, 2), (0, 2), (0, 1))  # down and across, when looking along z, y and x


@dataclass(frozen=True)
class _Views:
    """What is seen along each axis."""

    result: Result
    plane: Plane
    window: Window
    are_sections: bool

    @property
    def sizes(self) -> np.ndarray:
        return np.multiply(shape_of(self.window), self.result.store.steps)

    @property
    def bins(self) -> list[int]:
        return np.ceil(self.sizes.max() / _PIXELS / np.array(self.result.store.steps)).astype(int).tolist()

    @property
    def corner(self) -> tuple[int, ...]:
        """Of the result in its level, whose voxels the axes count."""
        place = self.result.store.placement
        return place.first_plane("z"), *place.offset

    def behind(self, axis: int) -> Window:
        middle = (self.window[axis].start + self.window[axis].stop) // 2
        thin = (*self.window[:axis], slice(middle, middle + 1), *self.window[axis + 1 :])
        return thin if self.are_sections else self.window

    def layer(self, axis: int, pixels: np.ndarray) -> Layer:
        starts = np.add(corner_of(self.window), self.corner) - 0.5
        ends = zip(_SHOWN_AXES[axis], pixels.shape, strict=True)
        return Layer(pixels, [starts[at] + end * count * self.bins[at] for at, count in ends for end in (0, 1)])

    def of_source(self, image: Image) -> list[Layer]:
        dark = getattr(self.result.detector.members[0], "polarity", "") == "dark"
        if self.are_sections:
            found = [projections(image, self.plane, self.behind(axis), self.bins, dark)[axis] for axis in range(3)]
        else:
            found = projections(image, self.plane, self.window, self.bins, dark)
        return [self.layer(axis, pixels) for axis, pixels in enumerate(found)]

    def points(self, name: str) -> Iterator[pd.DataFrame]:
        """With their places and a column; from the maps, if the result has no objects."""
        store = self.result.store
        if store.manifest.objects and name == "fibre":
            partitions = points_near(store, self.plane, self.window, ["curve"], ("curve", "fibre"))
            yield from (with_fibre_hues(*partition) for partition in partitions)
        elif store.manifest.objects:
            yield from (
                points for points, _ in points_near(store, self.plane, self.window, list({name, "height"}))
            )
        else:
            for block in Tiling.regular(shape_of(self.window), 128, 3):
                window = shifted(block.window, corner_of(self.window))
                kept = store.maps.read(0, self.plane, window, 0) > store.manifest.parameters[0]["threshold"]
                values = store.maps.read(0, self.plane, window, store.map_names.index(name))[kept]
                yield pd.DataFrame(np.argwhere(kept) + corner_of(window), columns=[*"zyx"]).assign(
                    **{name: values}
                )

    def of_points(self, name: str) -> list[Layer]:
        counts = -(-np.array(shape_of(self.window)) // self.bins)
        grids = [np.full(counts[list(shown)], np.nan, np.float32) for shown in _SHOWN_AXES]
        for points in self.points(name):
            places, values = (
                np.floor(points[[*"zyx"]].to_numpy() + 0.5).astype(int),
                points[name].to_numpy(np.float32),
            )
            values = np.abs(values) if name == "height" and self.result.summary["feature"] == "edges" else values
            cells = (places - corner_of(self.window)) // self.bins
            for axis, (grid, shown) in enumerate(zip(grids, _SHOWN_AXES, strict=True)):
                seen = places[:, axis] == self.behind(axis)[axis].start if self.are_sections else slice(None)
                np.fmax.at(grid, tuple(cells[seen][:, shown].T), values[seen])
        if counts.max() > _PIXELS / 3:  # lines stay visible
            grids = [ndimage.maximum_filter(np.nan_to_num(grid, nan=-np.inf, neginf=-np.inf), 2) for grid in grids]
        return [self.layer(axis, np.where(np.isfinite(grid), grid, np.nan)) for axis, grid in enumerate(grids)]

    def of_outlines(self) -> list[Layer]:
        """Their rims, each in its blob's hue."""
        labels, layers = self.result.store.labels["outlines"], []
        for axis in range(3):
            ids = labels.read(0, self.plane, self.behind(axis), 0)[
                tuple(np.s_[::step] for step in self.bins)
            ].squeeze(axis)
            layers.append(
                self.layer(axis, hues_of(ids * (ndimage.minimum_filter(ids, 3) != ndimage.maximum_filter(ids, 3))))
            )
        return layers

    def blobs(self) -> pd.DataFrame | None:
        """None if they are too many to draw one by one."""
        store, found = self.result.store, []
        if store.manifest.feature != "blobs" or not store.manifest.objects:
            return None
        for points, _ in points_near(store, self.plane, self.window):
            found.append(points)
            if sum(map(len, found)) > MOST_CIRCLES:
                return None
        return pd.concat(found)

    def placed(self, rows: pd.DataFrame, axis: int) -> pd.DataFrame:
        """With the `y` and `x` that they have in one view."""
        down, across = (rows["zyx"[at]] + self.corner[at] for at in _SHOWN_AXES[axis])
        return rows.assign(y=down, x=across)


def source_projections(result: Result, image: Image, plane: Plane, window: Window) -> list[Layer]:
    return _Views(result, plane, window, False).of_source(image)


def draw_volume(result: Result, image: Image | None, plane: Plane, window: Window, names: list[str]) -> Figure:
    """A row for the bare source, and one for each of the `names`; and one for any outlines."""
    store = result.store
    views = _Views(result, plane, window, store.manifest.object_table == "surfaces")
    backgrounds, blobs = views.of_source(image) if image else [None] * 3, views.blobs()
    rows, inches = ["image"] * bool(image) + names, views.sizes / views.sizes.max() * _INCHES
    rows += ["outlines"] if store.manifest.objects and "outlines" in store.labels else []
    is_flat = inches[0] < inches[1] / 2  # then the two views from the side lie one above the other
    mosaic: Any = [[0, 1], [0, 2]] if is_flat else [[0, 1, 2]]
    widths = np.maximum([inches[2], inches[1:].max()] if is_flat else inches[[2, 2, 1]], 1.5)
    figure = Figure((widths.sum() + 3.2, (max(inches[:2].max(), 2.5) + 1) * len(rows)), DPI, layout="constrained")
    figure.suptitle(title_of(result, plane), parse_math=False)
    size, unit = store.voxel_size and (store.voxel_size,) * 2, store.placement.unit
    nodes = nodes_in(store, plane, window, _MOST_NODES)
    for part, name in zip(figure.subfigures(len(rows), squeeze=False).flat, rows, strict=True):
        panels = [axes for _, axes in sorted(part.subplot_mosaic(mosaic, width_ratios=widths).items())]
        if name == "outlines":
            views = replace(views, are_sections=True)
            backgrounds = views.of_source(image) if image else backgrounds
        for axes, background in zip(panels, backgrounds, strict=True):
            if layer := shaded(background, faded=name != "image"):
                layer.show(axes, interpolation="nearest")
        if name == "outlines":
            for axes, layer in zip(panels, views.of_outlines(), strict=True):
                layer.show(axes, interpolation="nearest", cmap="hsv", vmin=0, vmax=1)
        elif name != "image":
            shown = shown_unit(name, size or None, unit)
            drawn = _overlay(panels, views, name, blobs, shown.factor)
            if name not in NAMED_BY_COLOUR:
                part.colorbar(drawn, ax=panels, label=shown.label, shrink=0.8)
        if name == rows[-1] and nodes is not None and len(nodes):
            mark_nodes(panels[0], views.placed(nodes, 0), largest=16)
        for axis, axes in enumerate(panels):
            _frame(axes, views, axis)
        add_scale_bar(panels[0], (*panels[0].get_ylim()[::-1], *panels[0].get_xlim()), size or None, unit)
    return figure


def _overlay(panels: list[Any], views: _Views, name: str, blobs: pd.DataFrame | None, factor: float) -> Any:
    layers = views.of_points(name) if blobs is None else []
    values = (
        np.concatenate([layer.pixels.ravel() for layer in layers]) if blobs is None else blobs[name].to_numpy()
    )
    style = {"cmap": COLOUR_MAPS[name], "norm": Normalize(*np.multiply(colour_range(name, values), factor))}
    for axis, axes in enumerate(panels):
        if blobs is None:
            drawn = Layer(layers[axis].pixels * factor, layers[axis].extent).show(
                axes, interpolation="nearest", **style
            )
            continue
        down, across = (blobs["width"].to_numpy() / views.result.store.steps[at] for at in _SHOWN_AXES[axis])
        circles = EllipseCollection(
            across, down, 0, units="xy", offsets=views.placed(blobs, axis)[["x", "y"]].to_numpy(),
            offset_transform=axes.transData, array=values * factor, facecolors="none", linewidths=1.0, **style,
        )  # fmt: skip
        drawn = axes.add_collection(circles)
    return drawn


def _frame(axes: Any, views: _Views, axis: int) -> None:
    (down, across), steps, window = (
        _SHOWN_AXES[axis],
        views.result.store.steps,
        shifted(views.window, views.corner),
    )
    at = views.behind(axis)[axis].start + views.corner[axis]
    axes.set(
        xlim=(window[across].start - 0.5, window[across].stop - 0.5),
        ylim=(window[down].stop - 0.5, window[down].start - 0.5),
        xlabel="zyx"[across],
        ylabel="zyx"[down],
        aspect=steps[down] / steps[across],
        facecolor="0.15",
    )
    axes.set_title(f"{'zyx'[axis]} = {at}" if views.are_sections else f"along {'zyx'[axis]}", loc="left")
    axes.locator_params(integer=True)
