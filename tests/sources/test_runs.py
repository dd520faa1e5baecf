"""Runs against dense masks, and their polygons against GDAL's rasteriser."""

import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize

from symfd_dask.sources.drawings.polygons import Polygons
from symfd_dask.sources.drawings.shapes import Shape
from symfd_dask.sources.runs import Runs

SEEDS, SIDES = st.integers(0, 10**6), st.integers(1, 14)


@given(SEEDS, SIDES, SIDES, st.integers(2, 4))
def test_polygons_are_valid_and_hold_exactly_the_pixels(seed, height, width, count):
    labels = np.random.default_rng(seed).integers(count, size=(height, width))
    owners, polygons = Runs.of(labels).polygons((3, 5))
    assert owners.tolist() == sorted(set(labels.ravel()) - {0})
    assert shapely.is_valid(polygons).all()
    for owner, polygon in zip(owners, polygons, strict=True):
        assert polygon.area == (labels == owner).sum()
        np.testing.assert_array_equal(rasterize([polygon], (height + 3, width + 5))[3:, 5:], labels == owner)


@given(SEEDS, SIDES, SIDES)
def test_set_operations_and_membership(seed, height, width):
    random = np.random.default_rng(seed)
    first, second = random.random((2, height, width)) < random.random()
    one, other = Runs.of(first), Runs.of(second)
    np.testing.assert_array_equal(one.within(other).painted(), first & second)
    np.testing.assert_array_equal(one.without(other).painted(), first & ~second)
    both = Runs(*map(np.concatenate, zip(one[:3], other[:3], strict=True)), one.shape).merged()
    assert (both.stops - both.starts).sum() == (first | second).sum()
    rows, columns = random.integers(height, size=30), random.integers(width, size=30)
    assert sorted(one.holding(rows, columns)[1]) == np.flatnonzero(first[rows, columns]).tolist()


@given(SEEDS)
def test_overlapping_polygons_hold_the_centres_that_shapely_says(seed):
    random, at = np.random.default_rng(seed), np.arange(30) + 0.5
    hulls = [
        shapely.MultiPoint(random.uniform(-5, 20, (6, 2)) + random.uniform(0, 20)).convex_hull for _ in range(6)
    ]
    runs = Polygons([Shape([shapely.get_coordinates(hull)]) for hull in hulls]).runs(None, at, at)
    for owner, hull in enumerate(hulls):
        np.testing.assert_array_equal(
            runs.take(runs.owners == owner).painted(), shapely.contains_xy(hull, at, at[:, None])
        )


@given(SEEDS, st.integers(1, 60), st.sampled_from([1, 300, 3000]))
def test_few_or_many_polygons_hold_the_points_that_shapely_says(seed, count, points):
    random = np.random.default_rng(seed)
    corners = (random.uniform(0, 100, 2) + random.normal(0, random.choice([3, 40]), (6, 2)) for _ in range(count))
    hulls = [shapely.MultiPoint(own).convex_hull for own in corners]
    ys, xs = random.uniform(0, 100, points), random.integers(0, 200, points) / 2
    found = Polygons([Shape([shapely.get_coordinates(hull)]) for hull in hulls]).holding(None, ys, xs)
    np.testing.assert_array_equal(found, np.nonzero(shapely.contains_xy(np.array(hulls)[:, None], xs, ys)))
