"""The borders of regions, and the way from any place to the nearest. They are read a tile at a time.

A border is a cloud of pieces about a pixel large. Lengths count in x pixels, on the specimen. Regions have ids
from 1. Where the image ends, a region has no border.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from symfd_dask.arrays import in_ranges
from symfd_dask.errors import InputError, suggestion
from symfd_dask.memory_cache import RecentArrays
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.zones import DrawnRegions
from symfd_dask.tiling import Plane, Window, box_at, corner_of, overlap, pixels_at, positions_on, widened

# By the number of axes: a tile's side and margin, and how many pieces give the direction of a rough border.
_SIDES, _MARGINS, _NEIGHBOURS = {2: 1024, 3: 128}, {2: 48, 3: 14}, {2: 96, 3: 700}
_KEPT_BYTES, _PAIRS_AT_ONCE = 64 * 2**20, 2**18
_ROUGH = 5  # pixels; a polygon with a quarter of its edges shorter than this follows the pixels, or a hand


class Pieces(NamedTuple):
    middles: np.ndarray
    normals: np.ndarray  # as long as the piece is large
    sides: np.ndarray  # the regions that the normal leaves and enters; 0 is none
    is_rough: np.ndarray  # whether only many pieces together give the border's direction


class _Cloud(NamedTuple):
    pieces: Pieces
    tree: KDTree

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.pieces) + 24 * self.tree.n + 1000


class Nearest(NamedTuple):
    """For each place. Without any border the distance is infinite."""

    distances: np.ndarray
    sides: np.ndarray
    normals: np.ndarray  # of any length and sign


class Borders:
    """`extent` is the whole source in the result's pixels, of which the result may be a part."""

    def __init__(self, extent: Window, metric: tuple[float, ...]) -> None:
        self._extent, self._metric, self._clouds = extent, np.array(metric), RecentArrays(_KEPT_BYTES)
        self._side, self._margin = _SIDES[len(extent)], _MARGINS[len(extent)]

    def holding(self, plane: Plane, places: np.ndarray, only: int = 0) -> np.ndarray:
        """The region of each place, or 0. Places have a row for each axis."""
        raise NotImplementedError

    def names(self, ids: np.ndarray) -> list[str]:
        raise NotImplementedError

    def id_of(self, name: str) -> int:
        raise NotImplementedError

    def nearest(self, plane: Plane, places: np.ndarray, only: int, with_normals: bool) -> Nearest:
        """For places that lie close together. `only` is the one region whose border counts, or 0."""
        return self._nearest((plane, only), places, with_normals)

    def _pieces(self, which: Any, window: Window) -> Pieces:
        raise NotImplementedError

    def _beyond(self, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """From some offsets from pieces' middles, those from their nearest points."""
        raise NotImplementedError

    def _cloud(self, which: Hashable, position: tuple[int, ...]) -> _Cloud:
        def made() -> _Cloud:
            pieces = self._pieces(which, self._around(position))
            return _Cloud(pieces, KDTree(pieces.middles, 24, compact_nodes=False, balanced_tree=False))

        return self._clouds.get_or_make((which, position), made)

    def _around(self, position: tuple[int, ...]) -> Window:
        return overlap(widened(box_at(position, [self._side] * len(position)), self._margin), self._extent)

    def _nearest(self, which: Hashable, places: np.ndarray, with_normals: bool) -> Nearest:
        points, count = places.T * self._metric, places.shape[1]
        found = Pieces(
            np.full(points.shape, np.inf), np.ones(points.shape), np.zeros((count, 2), int), np.zeros(count, bool)
        )
        best = np.full(count, np.inf)
        for position, items in self._search(places, best):
            if (cloud := self._cloud(which, position)).tree.n:
                distances, nearest = cloud.tree.query(points[items])
                better = distances < best[items]
                best[items[better]] = distances[better]
                for own, theirs in zip(found, cloud.pieces, strict=True):
                    own[items[better]] = theirs[nearest[better]]
        if np.isinf(best).all():
            return Nearest(best, found.sides, np.full(points.shape, np.nan))
        offsets = self._beyond(points - found.middles, found.normals)
        distances = np.linalg.norm(offsets, axis=1)
        normals = np.where(distances[:, None] > 1e-3, offsets, found.normals)
        if with_normals and found.is_rough.any():
            homes = np.floor(found.middles / self._metric / self._side).astype(int)
            for home in np.unique(homes[found.is_rough], axis=0):
                [items] = np.nonzero((homes == home).all(1) & found.is_rough)
                cloud = self._cloud(which, tuple(home.tolist()))
                for some in np.array_split(items, math.ceil(len(items) * _NEIGHBOURS[len(home)] / _PAIRS_AT_ONCE)):
                    normals[some] = _smooth_normals(cloud, points[some], found.sides[some].max(1))
        return Nearest(distances, found.sides, normals)

    def _search(self, places: np.ndarray, best: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Tiles from near to far, each with the places whose `best` distance so far it might better."""
        home = tuple((np.median(places, 1).clip(0) // self._side).astype(int).tolist())
        yield home, np.arange(len(best))
        searched, seen, sides = self._around(home), {home}, [self._side] * len(home)
        while len(items := np.flatnonzero(best > self._clearance(places, searched))):
            searched = overlap(widened(searched, [span.stop - span.start for span in searched]), self._extent)
            positions = set(positions_on(searched, sides)) - seen
            seen |= positions
            for position in sorted(
                positions, key=lambda other: (math.dist(other * self._metric, home * self._metric), other)
            ):
                lows = np.multiply(position, self._side)[:, None] - 0.5
                outside = np.maximum(lows - places[:, items], places[:, items] - lows - self._side).clip(0)
                if len(near := items[np.linalg.norm(outside.T * self._metric, axis=1) < best[items]]):
                    yield position, near

    def _clearance(self, places: np.ndarray, window: Window) -> np.ndarray:
        """How far each place lies from what is outside a window."""
        ways = [np.full(places.shape[1], np.inf)]
        for along, span, whole, step in zip(places, window, self._extent, self._metric, strict=True):
            if span.start > whole.start:
                ways.append((along - span.start) * step)
            if span.stop < whole.stop:
                ways.append((span.stop - 1 - along) * step)
        return np.min(ways, 0)


def _smooth_normals(cloud: _Cloud, points: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """The sum of a region's nearby normals. Its weights follow the distance from the point, so on a straight or
    round border it does not matter which of the steps happens to be nearest.
    """
    count = min(_NEIGHBOURS[points.shape[1]], cloud.tree.n)
    distances, near = cloud.tree.query(points, range(1, count + 1))
    beyond = distances**2 - distances[:, :1] ** 2
    weights = (1 - beyond / (beyond[:, -1:] + 1e-6)) ** 2
    signs = (cloud.pieces.sides[near] == regions[:, None, None]) @ np.array([1, -1])
    return np.einsum("nk,nka->na", weights * signs, cloud.pieces.normals[near])


class LabelBorders(Borders):
    """The faces between pixels of different labels."""

    def __init__(self, image: LabelImage, shape: tuple[int, ...], metric: tuple[float, ...]) -> None:
        place, self._image, self._shape = image.placement, image, shape[-len(metric) :]
        sizes = place.uncut(shape)[-len(metric) : -2] + tuple(
            np.ceil(np.divide(place.full_shape, place.downsample) - 0.5)
        )
        corner = (place.first_plane("z"), *place.offset)[-len(metric) :]
        super().__init__(tuple(slice(-at, int(size) - at) for at, size in zip(corner, sizes, strict=True)), metric)

    def holding(self, plane: Plane, places: np.ndarray, only: int = 0) -> np.ndarray:
        window, pixels = pixels_at(places, self._shape)
        return self._labels(plane, only, window)[*pixels]

    def names(self, ids: np.ndarray) -> list[str]:
        return self._image.names_of(ids) if len(ids) else []

    def id_of(self, name: str) -> int:
        return self._image.label_named(name)

    def _labels(self, plane: Plane, only: int, window: Window) -> np.ndarray:
        labels = self._image.inside(plane, window)
        return (labels == only) * only if only else labels

    def _pieces(self, which: Any, window: Window) -> Pieces:
        labels, parts = self._labels(which[0], which[1], window), []
        for axis, step in enumerate(np.eye(labels.ndim, dtype=int)):
            before, after = (labels[(slice(None),) * axis + (span,)] for span in (np.s_[:-1], np.s_[1:]))
            pixels = np.unravel_index(np.flatnonzero(before != after), before.shape)
            middles = (np.column_stack(pixels) + (step / 2 + corner_of(window))) * self._metric
            normals = np.tile((step * self._metric.prod() / self._metric).astype(np.float32), (len(middles), 1))
            sides = np.column_stack([before[pixels], after[pixels]]).astype(np.int64)
            parts.append((middles, normals, sides, np.ones(len(middles), bool)))
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))

    def _beyond(self, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """From afar, the pixels' corners would stand out from the true border, so a face counts by its middle."""
        rims = np.where(np.linalg.norm(offsets, axis=1, keepdims=True) < 2 * self._metric.max(), 0.5, 1)
        return np.sign(offsets) * (np.abs(offsets) - (normals == 0) * (self._metric - rims).clip(0) / 2).clip(0)


class _Outlines(NamedTuple):
    """Of the regions on one plane of a drawing."""

    rings: np.ndarray
    regions: np.ndarray
    is_rough: np.ndarray
    tree: shapely.STRtree


class DrawnBorders(Borders):
    """The outlines of polygons. In a volume, the way to them lies within a place's own plane."""

    def __init__(self, regions: DrawnRegions, metric: tuple[float, ...]) -> None:
        self._regions, place, self._outlines = regions, regions.placement, dict[Hashable, _Outlines]()
        self._ends = self._in_pixels(np.array([[0, 0], place.full_shape[::-1]], float))
        spans = zip(*np.rint(self._ends + 0.5).astype(int).tolist(), strict=True)
        super().__init__(tuple(slice(*span) for span in spans), metric[-2:])

    def _in_pixels(self, points: np.ndarray) -> np.ndarray:
        """The result's (y, x), from a drawing's (x, y)."""
        place = self._regions.placement
        return (points[:, ::-1] - place.shift) / place.downsample - place.offset - 0.5

    @cached_property
    def _areas(self) -> np.ndarray:
        zones, drawn = self._regions.zones, self._regions.shapes
        areas = [shapely.Polygon(one.rings[0]).area if len(one.rings[0]) > 2 else 0 for one in drawn]
        return np.bincount(zones + 1, areas)[1:]

    def holding(self, plane: Plane, places: np.ndarray, only: int = 0) -> np.ndarray:
        """Of regions that overlap, the smallest."""
        zones, items = self._regions.holding(plane, places)
        order = np.lexsort((zones, self._areas[zones]))[::-1]
        order = order[zones[order] == only - 1] if only else order
        found = np.zeros(places.shape[1], np.int64)
        found[items[order]] = zones[order] + 1
        return found

    def names(self, ids: np.ndarray) -> list[str]:
        return [self._regions.columns()["region"][at - 1] for at in ids.tolist()]

    def id_of(self, name: str) -> int:
        if name not in (names := self._regions.columns()["region"]):
            raise InputError(f"No region is called {name!r}. {suggestion(name, names[:1000])}")
        return names.index(name) + 1

    def nearest(self, plane: Plane, places: np.ndarray, only: int, with_normals: bool) -> Nearest:
        count = places.shape[1]
        found = Nearest(np.empty(count), np.empty((count, 2), int), np.zeros(places.T.shape))
        for own, items in self._regions.by_plane(plane, places):
            flat = self._nearest((own, only), places[-2:, items], with_normals)
            found.distances[items], found.sides[items], found.normals[items, -2:] = flat
        return found

    def _outlines_on(self, plane: tuple[int, int] | None) -> _Outlines:
        """A region is the union of its polygons, less what is ignored."""
        parts = defaultdict(list)
        for zone, drawn in zip(self._regions.zones.tolist(), self._regions.shapes, strict=True):
            outline, *holes = (self._in_pixels(ring) for ring in drawn.rings)
            if drawn.plane in (None, plane) and len(outline) > 2:
                parts[zone].append(
                    shapely.make_valid(shapely.Polygon(outline, [hole for hole in holes if len(hole) > 2]))
                )
        ignored = shapely.union_all(parts.pop(-1, []))
        areas = np.array([group[0] if len(group) == 1 else shapely.union_all(group) for group in parts.values()])
        areas = areas if ignored.is_empty else shapely.difference(areas, ignored)
        polygons, regions = areas.astype(object), np.array(list(parts), int) + 1
        for _ in range(2):  # a collection may hold a multipolygon
            polygons, owners = shapely.get_parts(polygons, return_index=True)
            regions = regions[owners]
        rings, owners = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        vertices, of = shapely.get_coordinates(rings, return_index=True)
        is_short = np.hypot(*np.diff(vertices, axis=0).T) < _ROUGH / min(
            min(self._regions.placement.downsample), 1
        )
        short, edges = (
            np.bincount(of[1:], (of[1:] == of[:-1]) * counted, len(rings)) for counted in (is_short, 1)
        )
        return _Outlines(rings, regions[owners], (short >= edges / 4) & (edges > 4), shapely.STRtree(rings))

    def _pieces(self, which: Any, window: Window) -> Pieces:
        plane, only = which
        if plane not in self._outlines:
            self._outlines[plane] = self._outlines_on(plane)
        outlines = self._outlines[plane]
        lows = np.maximum(np.subtract(corner_of(window), 0.5), self._ends[0] + 0.5)
        highs = np.minimum([span.stop - 0.5 for span in window], self._ends[1] - 0.5)
        near = np.sort(outlines.tree.query(shapely.box(*lows, *highs)))
        near = near[outlines.regions[near] == only] if only else near
        vertices, of = shapely.get_coordinates(outlines.rings[near], return_index=True)
        [edges] = np.nonzero(of[1:] == of[:-1])
        longest = np.where(outlines.is_rough[near[of[edges]]], 1, 0.5)
        which, middles, ways = _cut_up(vertices[edges], vertices[edges + 1], lows, highs, longest)
        rings = near[of[edges[which]]]
        sides = np.column_stack([outlines.regions[rings], np.zeros(len(rings), int)])
        return Pieces(
            middles * self._metric, (ways * self._metric)[:, ::-1] * (1, -1), sides, outlines.is_rough[rings]
        )

    def _beyond(self, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
        ways = normals[:, ::-1] * (-1, 1)
        return offsets - ways * ((offsets * ways).sum(1) / (ways**2).sum(1)).clip(-0.5, 0.5)[:, None]


def _cut_up(
    starts: np.ndarray, ends: np.ndarray, lows: np.ndarray, highs: np.ndarray, longest: np.ndarray
) -> tuple[np.ndarray, ...]:
    """What lies in a box of some edges, in pieces: each one's edge, middle and way."""
    ways = ends - starts
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.sort([(lows - starts) / ways, (highs - starts) / ways], 0)
    first, last = np.nanmax(shares[0], 1, initial=0), np.nanmin(shares[1], 1, initial=1)
    spans = np.where(last > first, last - first, 0)
    counts = np.ceil(spans * np.hypot(*ways.T) / longest).astype(int)
    which, steps = in_ranges(np.zeros_like(counts), counts)
    pieces = ways[which] * (spans[which] / counts[which])[:, None]
    return which, starts[which] + ways[which] * first[which, None] + pieces * (steps[:, None] + 0.5), pieces
