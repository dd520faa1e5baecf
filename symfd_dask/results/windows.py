"""What a result holds in one window of one plane, read without the rest."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from symfd_dask.objects.hysteresis import thresholded
from symfd_dask.results.store import Store
from symfd_dask.tiling import Plane, Window, corner_of


def kept_maps(store: Store, level: int, plane: Plane, window: Window) -> np.ndarray:
    """The stacked maps in a window of a level, with NaN where the thresholds leave a pixel out."""
    stack, first = store.maps.read(level, plane, window), store.manifest.parameters[0]
    above = stack[0] > first["threshold"]
    if first.get("seed_threshold") is not None and store.manifest.found:  # the seeds may lie out of sight
        above = thresholded(above * (1 + (store.labels["centres"].read(level, plane, window, 0) > 0)), 0, 1)
    return stack * blank_unless(above)


def blank_unless(kept: np.ndarray) -> np.ndarray:
    """A factor of 1 or NaN. It is several times as fast as `np.where` on each map."""
    return np.array([np.nan, 1], np.float32).take(kept.view(np.uint8))


def one_row_each(points: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """The blobs; or the curves that have some of these points, each with the `y` and `x` of the middle one."""
    if "curve" not in points:
        return points
    traced = points.loc[points["curve"] > 0, ["curve", "y", "x"]]
    _, starts, counts = np.unique(traced["curve"], return_index=True, return_counts=True)
    return traced.iloc[starts + counts // 2].merge(curves, on="curve")


def inside(points: pd.DataFrame, window: Window) -> pd.DataFrame:
    places = points[["y", "x"]].to_numpy() + 0.5
    return points[((places >= corner_of(window)) & (places < [span.stop for span in window])).all(1)]


def points_near(
    store: Store, plane: Plane, window: Window, only: list[str] | None = None, curves: Sequence[str] | None = ()
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each partition's points in the window, and its curves. There is at least one.

    `only` and `curves` name the columns to read of each, or None all.
    """
    (partitions, bounds), axes = store.points_bounds, list(store.placement.plane_axes)
    low, high = [*plane, *(span.start - 1 for span in window)], [*plane, *(span.stop for span in window)]
    touching = partitions[((bounds[:, 0] <= high) & (bounds[:, 1] >= low)).all(1)]
    for partition in touching.tolist() or [0]:
        points, rows = store.table("points").frame(partition, only and [*axes, "y", "x", *only]), pd.DataFrame()
        if curves != () and "curve" in points:  # its first curve begins a partition of the curves
            first = points.loc[points["curve"] > 0, "curve"].head(1).sum()
            rows = store.table("curves").frame(max(int(first) - 1, 0), None if curves is None else list(curves))
        yield inside(points[(points[axes].to_numpy() == plane).all(1)], window), rows
