"""Objects from many tiles equal those from one."""

import dataclasses
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.morphology import thin
from support import BLOBS, RIDGES, assert_same_objects, texture

import symfd_dask as sfd
from symfd_dask.objects import seams
from symfd_dask.objects.curves import tables
from symfd_dask.objects.steps import Extractor


def maps_of(mask, detector):
    rng = np.random.default_rng(0)
    measure, orientation, width, height = (
        rng.uniform([0.2, -1.5, 3, 1], [1, 1.5, 6, 9], (*mask.shape, 4)).T.transpose(0, 2, 1).astype(np.float32)
    )
    return sfd.Maps(
        measure * mask, orientation if detector.feature == "ridges" else None, width, height, detector=detector
    )


def chunked(maps, chunks):
    return dataclasses.replace(
        maps, **{name: da.from_array(array, chunks) for name, array in maps.as_dict().items()}
    )


def without_ids(objects):
    """Ids count tile by tile, so for comparing grids each curve is named after its first point."""
    points, curves = objects.points, objects.curves
    if "blob" in points:
        return dataclasses.replace(
            objects, points=points.drop(columns="blob").sort_values(["y", "x", "measure"], ignore_index=True)
        )
    names = (points["y"] * 10_000 + points["x"]).groupby(points["curve"]).first()
    points, curves = (table.assign(curve=table["curve"].map(names)) for table in (points, curves))
    points["curve"] = points["curve"].where(objects.points["curve"] > 0, points["y"] * 10_000 + points["x"])
    # A fibre or network is named after its first curve, and a node after its place.
    fibres, nodes = objects.fibres, objects.nodes
    for column in ("start_next", "end_next"):
        curves[column] = np.sign(curves[column]) * curves[column].abs().map(names).fillna(0)
    places = (nodes["y"] * 10_000 + nodes["x"]).set_axis(nodes["node"])
    firsts = {column: curves.groupby(column)["curve"].min() for column in ("fibre", "network")}

    def renamed(table):
        by = firsts | dict.fromkeys(("node", "start_node", "end_node"), places)
        table = table.assign(**{column: table[column].map(by[column]) for column in by if column in table})
        return table.sort_values(table.columns[0], kind="stable", ignore_index=True)

    points, curves, fibres, nodes = map(renamed, (points, curves, fibres, nodes))
    return dataclasses.replace(objects, points=points, curves=curves, fibres=fibres, nodes=nodes)


def assert_seamless(mask, detector, side):
    """The masks have no image, so they are taken as they are."""
    maps = maps_of(mask, detector.replace(graph="raw"))
    whole = sfd.extract(maps)
    with mock.patch.object(Extractor, "tile", side):
        tiled = sfd.extract(maps)
    ids = tiled.points["blob"] if detector.feature == "blobs" else tiled.curves["curve"]
    assert ids.tolist() == list(range(1, len(ids) + 1))
    assert_same_objects(without_ids(tiled), without_ids(whole), same_grid=False)
    if detector.feature == "ridges":
        expected = thin(mask)
        labels, _ = ndimage.label(expected, np.ones((3, 3)))
        expected &= np.bincount(labels.ravel())[labels] >= detector.min_length
        np.testing.assert_array_equal(whole.mask, expected)
        np.testing.assert_array_equal(np.argwhere(expected), whole.points.sort_values(["y", "x"])[["y", "x"]])
    elif not detector.separate:
        labels, count = ndimage.label(mask, np.ones((3, 3)))
        centres = np.reshape(ndimage.center_of_mass(mask, labels, range(1, count + 1)), (-1, 2))
        np.testing.assert_allclose(whole.points[["y", "x"]], centres)
    return whole


def spiral(size=150):
    y, x = np.indices((size, size)) - size / 2
    radius = np.hypot(y, x)
    return ((radius / 7 - np.arctan2(y, x) / (2 * np.pi)) % 1 < 0.4) & (radius > 8) & (radius < size / 2 - 2)


RADIUS = np.hypot(*(np.indices((300, 300)) - 150))
SHAPES = {
    "spiral": (spiral(), 16),
    "rings": ((RADIUS % 30 < 3) & (RADIUS > 10) & (RADIUS < 140), 40),
    "thick": ((RADIUS < 140) & ~((RADIUS < 12) | (np.roll(RADIUS, 90, 0) < 3)), 50),
    "everything": (np.ones((200, 260), bool), 64),
    "diagonals": (np.eye(64, dtype=bool) | np.eye(64, dtype=bool)[::-1], 8),
    "corner": (np.pad(np.eye(2, dtype=bool)[::-1], 15), 16),
    "nothing": (np.zeros((40, 50), bool), 16),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    "detector", [RIDGES.replace(min_length=2), BLOBS.replace(separate=False)], ids=["curves", "blobs"]
)
def test_hard_shapes(name, detector):
    mask, side = SHAPES[name]
    assert_seamless(mask, detector, side)


def test_a_curve_across_a_thousand_tiles_is_one_curve():
    mask = np.zeros((8, 8200), bool)
    mask[3:6] = True
    assert len(assert_seamless(mask, RIDGES, 8).curves) == 1


@pytest.mark.parametrize("min_length", [1500, 9000])
def test_min_length_counts_pixels_far_beyond_a_tile(min_length):
    assert assert_seamless(spiral(), RIDGES.replace(min_length=min_length), 32).mask.any() == (min_length == 1500)


@st.composite
def masks(draw):
    shape = draw(st.tuples(st.integers(1, 130), st.integers(1, 130)))
    field = ndimage.gaussian_filter(
        np.random.default_rng(draw(st.integers(0, 999))).normal(size=shape), draw(st.sampled_from([0, 0.8, 2, 9]))
    )
    return field > np.quantile(field, draw(st.sampled_from([0.1, 0.4, 0.6, 0.9])))


@given(masks(), st.integers(9, 50), st.sampled_from([0, 6, 120]))
def test_random_curves(mask, side, min_length):
    assert_seamless(mask, RIDGES.replace(min_length=min_length), side)


@given(masks(), st.integers(9, 50), st.booleans())
def test_random_blobs(mask, side, separate):
    assert_seamless(mask, BLOBS.replace(separate=separate), side)


@pytest.mark.parametrize("detector", [RIDGES, BLOBS], ids=["curves", "blobs"])
@pytest.mark.parametrize(("side", "chunks"), [(1024, (1, 17, 40)), (48, (2, 100, 30))])
def test_lazy_objects_equal_eager_ones_with_the_same_ids(detector, side, chunks, monkeypatch):
    monkeypatch.setattr(Extractor, "tile", side)
    maps = sfd.detect(texture((2, 110, 130)), detector)
    with dask.config.set(scheduler=mock.Mock(side_effect=AssertionError("computed too early"))):
        lazy = sfd.extract(chunked(maps, chunks))
    eager = sfd.extract(maps)
    assert len(eager.points) > 50
    assert_same_objects(lazy, eager)
    pd.testing.assert_frame_equal(lazy.points.compute(), eager.points)
    np.testing.assert_array_equal(lazy.mask.compute(), eager.mask)


@pytest.mark.parametrize("detector", [RIDGES, BLOBS], ids=["curves", "blobs"])
def test_stored_objects_equal_those_in_memory(detector, out, monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 48)
    monkeypatch.setattr(seams, "BATCH_PIXELS", 150)
    image = texture((2, 110, 130))
    assert_same_objects(sfd.run(image, out, detector).objects, sfd.extract(sfd.detect(image, detector)))


def test_curves_as_long_as_the_image_are_tabulated_in_bounded_batches(out, monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 64)
    monkeypatch.setattr(seams, "BATCH_PIXELS", 1000)
    stripes = np.tile(np.arange(256) % 16 // 5 == 1, (400, 1)) * 100
    with mock.patch.object(tables, "tabulate", side_effect=tables.tabulate) as tabulate:
        curves = sfd.run(stripes, out, RIDGES.replace(polarity="bright")).objects.curves.compute()
    assert (curves["points"] > 390).tolist() == [True] * 16
    assert max(len(call.args[0].keys) for call in tabulate.call_args_list) < 1000 + 400
