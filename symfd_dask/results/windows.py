"""What a result holds in one window of one plane, read without the rest."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from symfd_dask.objects.hysteresis import around_curves
from symfd_dask.objects.settings import shown_reach
from symfd_dask.objects.tables import ID_COLUMNS
from symfd_dask.results.store import Store
from symfd_dask.tiling import Plane, Window, corner_of, overlap, whole, widened, within


def kept_maps(store: Store, level: int, plane: Plane, window: Window) -> np.ndarray:
    """The stacked maps in a window of a level, with NaN where a pixel is in no object."""
    manifest, first = store.manifest, store.manifest.parameters[0]
    if not manifest.found or (manifest.feature == "blobs" and first.get("seed_threshold") is None):
        stack = store.maps.read(level, plane, window)
        return stack * blank_unless(stack[0] > first["threshold"])
    extent, reach = store.maps.tiling(level).extent, (shown_reach(manifest.detector) >> level) + 1
    window = tuple(slice(*span.indices(size)[:2]) for span, size in zip(window, extent, strict=True))
    around = overlap(widened(window, reach), whole(extent))
    stack, centres = store.maps.read(level, plane, around), store.labels["centres"].read(level, plane, around, 0)
    stack *= blank_unless(around_curves(stack[0] > first["threshold"], centres > 0, reach))
    return stack[:, *within(window, around)]


def blank_unless(kept: np.ndarray) -> np.ndarray:
    """A factor of 1 or NaN. It is several times as fast as `np.where` on each map."""
    return np.array([np.nan, 1], np.float32).take(kept.view(np.uint8))


def one_row_each(axes: str, points: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """The blobs; or the curves that have some of these points, each with the place of the middle one."""
    if "curve" not in points:
        return points
    traced = points.loc[points["curve"] > 0, ["curve", *axes]]
    _, starts, counts = np.unique(traced["curve"], return_index=True, return_counts=True)
    return traced.iloc[starts + counts // 2].merge(curves, on="curve")


def objects_in(store: Store, plane: Plane, window: Window) -> pd.DataFrame:
    """A row for each blob, curve or surface that has a point in the window."""
    if store.manifest.object_table == "surfaces":
        ids = np.concatenate(
            [points["surface"].unique() for points, _ in points_near(store, plane, window, ["surface"])]
        )
        rows = [frame[frame["surface"].isin(ids)] for frame in store.table("surfaces").frames()]
    else:
        rows = [
            one_row_each(store.axes, *partition) for partition in points_near(store, plane, window, curves=None)
        ]
    return pd.concat(rows, ignore_index=True)


def inside(points: pd.DataFrame, window: Window) -> pd.DataFrame:
    places = points[list("zyx"[-len(window) :])].to_numpy() + 0.5
    return points[((places >= corner_of(window)) & (places < [span.stop for span in window])).all(1)]


def points_near(
    store: Store, plane: Plane, window: Window, only: list[str] | None = None, curves: Sequence[str] | None = ()
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each partition's points in the window, and its curves. There is at least one.

    `only` and `curves` name the columns to read of each, or None all.
    """
    axes = list(store.plane_axes)
    only = only and list(dict.fromkeys([ID_COLUMNS[store.manifest.object_table], *axes, *store.axes, *only]))
    for partition in _touching(store, "points", plane, window):
        points, rows = store.table("points").frame(partition, only), pd.DataFrame()
        if curves != () and "curve" in points:  # its first curve begins a partition of the curves
            first = points.loc[points["curve"] > 0, "curve"].head(1).sum()
            rows = store.table("curves").frame(max(int(first) - 1, 0), None if curves is None else list(curves))
        yield inside(_on_plane(store, points, plane), window), rows


def nodes_in(store: Store, plane: Plane, window: Window, most: int) -> pd.DataFrame | None:
    """None if there are more than so many, or the result has no nodes."""
    if store.manifest.object_table != "curves" or "nodes" not in store.manifest.tables:
        return None
    found = []
    for partition in _touching(store, "nodes", plane, window):
        nodes = store.table("nodes").frame(partition)
        found.append(inside(_on_plane(store, nodes, plane), window))
        if sum(map(len, found)) > most:
            return None
    return pd.concat(found)


def _on_plane(store: Store, rows: pd.DataFrame, plane: Plane) -> pd.DataFrame:
    """And in the store's selection."""
    kept = (rows[list(store.plane_axes)].to_numpy() == plane).all(1)
    return rows[kept & store.selection.holds(rows) if store.selection else kept]


def _touching(store: Store, table: str, plane: Plane, window: Window) -> list[int]:
    """The partitions that may have rows in a window; at least one."""
    partitions, bounds = store.bounds(table)
    low, high = [*plane, *(span.start - 1 for span in window)], [*plane, *(span.stop for span in window)]
    return partitions[((bounds[:, 0] <= high) & (bounds[:, 1] >= low)).all(1)].tolist() or [0]
