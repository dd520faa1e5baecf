"""Fibres, nodes and networks of scenes whose lines are known."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import EDGES, RIDGES, assert_same_objects, step, strokes, texture, turn, write_geotiff

import symfd_dask as sfd
from symfd_dask.objects.curves import sorting
from symfd_dask.objects.steps import Extractor

BRIGHT = sfd.Ridges(min_width=3, max_width=7, polarity="bright", min_contrast=15)


def objects_of(paths, detector=BRIGHT, **drawing):
    return sfd.extract(sfd.detect(strokes((200, 240), paths, **drawing), detector))


def through(y, x, degrees, start, stop):
    return [(y + at * np.sin(np.radians(degrees)), x + at * np.cos(np.radians(degrees))) for at in (start, stop)]


def long_fibres(objects):
    return objects.fibres.query("length > 20").sort_values("orientation")


@pytest.mark.parametrize("angles", [(0, 89), (-20, 40), (10, 42), (-60, 0, 60)])
def test_lines_are_followed_through_a_crossing(angles):
    objects = objects_of([through(100, 120, angle, -85, 85) for angle in angles])
    fibres = long_fibres(objects)
    assert len(objects.curves) > len(fibres) == len(angles)
    assert turn(fibres["orientation"], np.radians(angles)).max() < 1
    assert fibres["length"].tolist() == pytest.approx([170] * len(angles), rel=0.04)
    assert fibres["straightness"].min() > 0.98
    assert fibres["width"].tolist() == pytest.approx([4] * len(angles), rel=0.12)


def test_a_crossing_has_four_ends_and_one_junction():
    objects = objects_of([through(100, 120, angle, -80, 80) for angle in (0, 90)] + [through(15, 20, 0, 0, 50)])
    nodes, curves = objects.nodes.set_index("node"), objects.curves
    assert nodes.query("kind == 'junction'")[["y", "x", "degree"]].to_numpy().tolist() == [[100, 120, 4]]
    assert nodes.query("kind == 'end'")["degree"].tolist() == [1] * 6
    assert sorted(nodes["network"].value_counts()) == [2, 5]
    for end in ("start", "end"):
        own = nodes.loc[curves[f"{end}_node"], ["y", "x", "network"]]
        np.testing.assert_array_equal(own, curves[[f"{end}_y", f"{end}_x", "network"]])


@pytest.mark.parametrize(("max_gap", "count"), [("auto", 1), (30, 1), ("15um", 1), (10, 3), (0, 3)])
def test_gaps_are_bridged_up_to_max_gap(max_gap, count):
    dashes = [through(100, 120, 25, start, start + 50) for start in (-95, -25, 45)]
    objects = objects_of(dashes, BRIGHT.replace(max_gap=max_gap).in_pixels(0.5))
    assert (len(objects.curves), len(objects.fibres), objects.curves["network"].nunique()) == (3, count, count)
    assert objects.nodes["bridged"].sum() == 2 * (3 - count)
    fibres = objects.fibres
    assert fibres["length"].sum() == pytest.approx(194 if count == 1 else 162, rel=0.03)  # ends are round
    assert (fibres["length"] - fibres["gap_length"]).sum() == pytest.approx(objects.curves["length"].sum())


@pytest.mark.parametrize("angle", [0, 33, 90])
@pytest.mark.parametrize(
    ("aside", "start", "degrees"),
    [(9, -80, 0), (9, -15, 0), (7, 4, 0), (10, 25, 0), (0, 8, 90), (4, -40, 90), (12, -40, 90), (6, -50, 35)],
    ids=["abreast", "overlapping", "staggered", "staggered apart", "corner", "tee", "short of a tee", "branch"],
)
def test_side_by_side_and_end_to_side_fibres_stay_apart(angle, aside, start, degrees):
    place = 120 + 100j + (start + 1j * aside) * np.exp(1j * np.radians(angle))
    objects = objects_of(
        [through(100, 120, angle, -90, 0), through(place.imag, place.real, angle + degrees, 0, 65)]
    )
    assert sorted(long_fibres(objects)["length"]) == pytest.approx([65, 90], abs=13)


def test_a_bright_line_does_not_go_on_as_a_dark_one():
    first, second = (strokes((60, 240), [through(30, at, 0, 0, 90)]) for at in (20, 125))
    assert len(long_fibres(sfd.extract(sfd.detect(first - second, BRIGHT.replace(polarity="both"))))) == 2


@pytest.mark.parametrize("angle", [0.3, np.pi / 2])
@pytest.mark.parametrize(("beyond", "count"), [(1, 1), (-1, 2)])
def test_an_edge_goes_on_only_with_the_same_side_bright(angle, beyond, count):
    y, x = np.indices((220, 220)) - 110
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    image = 100 * (step(across) - 0.5) * np.where(along > 0, beyond, 1) * np.clip((np.abs(along) - 4) / 40, 0, 1)
    fibres = sfd.extract(sfd.detect(image, EDGES.replace(min_contrast=20))).fibres
    assert (turn(fibres.query("length > 50")["orientation"], angle) < 3).sum() == count


def test_a_broken_ring_is_one_closed_fibre():
    arcs = [np.linspace(start, start + 1.9, 50) for start in np.arange(3) * 2 * np.pi / 3]
    [ring] = objects_of(
        [np.c_[100 + 80 * np.sin(arc), 120 + 80 * np.cos(arc)] for arc in arcs]
    ).fibres.itertuples()
    assert (ring.closed, ring.curves, ring.straightness) == (True, 3, 0)
    assert [ring.length, ring.y, ring.x] == pytest.approx([160 * np.pi, 100, 120], rel=0.01)
    assert ring.curvature == pytest.approx(1 / 80, rel=0.1)


@pytest.mark.parametrize(("crs", "side", "azimuth"), [("EPSG:32618", 2, 120), ("EPSG:4326", 1e-5, 139.06)])
def test_an_azimuth_is_from_the_north(tmp_path, out, crs, side, azimuth):
    """At 60° north a degree of longitude is half as long as one of latitude."""
    from rasterio import Affine

    corner = (500_000, 4_000_000) if side == 2 else (10, 60)
    image = strokes((120, 160), [through(60, 80, 30, -70, 70)])
    path = write_geotiff(tmp_path / "map.tif", image, Affine(side, 0, corner[0], 0, -side, corner[1]), crs)
    with pytest.warns() if side != 2 else np.errstate():
        objects = sfd.run(path, out, BRIGHT).objects.compute()
        assert_same_objects(objects, sfd.extract(sfd.detect(sfd.open_image(path), BRIGHT)))
    assert [*objects.curves["azimuth"], *objects.fibres["azimuth"]] == pytest.approx([azimuth] * 2, abs=0.5)


@given(st.integers(0, 999), st.sampled_from([16, 40, 1024]), st.sampled_from([RIDGES, EDGES]))
def test_the_tables_agree_with_each_other(seed, side, detector):
    with mock.patch.object(Extractor, "tile", side), mock.patch("symfd_dask.tiling.FAN_IN", 2):
        objects = sfd.extract(sfd.detect(texture((2, 70, 60), seed), detector.replace(min_length=3)))
    curves, fibres, nodes = objects.curves.set_index("curve"), objects.fibres, objects.nodes
    for table in (fibres, nodes):
        assert table.iloc[:, 0].tolist() == list(range(1, len(table) + 1))
    by_fibre = curves.query("fibre > 0").groupby("fibre")
    assert by_fibre.size().tolist() == fibres["curves"].tolist()
    assert by_fibre["axis_0"].mean().tolist() == fibres["axis_0"].tolist()
    np.testing.assert_allclose(by_fibre["length"].sum(), fibres["length"] - fibres["gap_length"], atol=1e-9)
    ends = np.bincount(curves[["start_node", "end_node"]].to_numpy().ravel(), minlength=len(nodes) + 1)[1:]
    assert (ends == nodes["degree"])[nodes["kind"] == "junction"].all()

    links = [
        (own, other, sign)
        for sign, end in ((1, "start"), (-1, "end"))
        for own, other in curves[f"{end}_next"].items()
        if other
    ]
    for own, other, sign in links:
        assert curves.loc[abs(other), "start_next" if other > 0 else "end_next"] == sign * own
    followed = [(own, abs(other)) for own, other, _ in links]
    meeting = [
        (own, len(curves) + node)
        for end in ("start", "end")
        for own, node in curves[f"{end}_node"].items()
        if node
    ]
    for column, pairs in (("fibre", followed), ("network", followed + meeting)):
        size = len(curves) + len(nodes) + 1
        graph = coo_array((np.ones(len(pairs)), np.reshape(pairs, (-1, 2)).T), (size, size))
        sets = connected_components(graph, directed=False)[1][(ids := curves[column][curves[column] > 0]).index]
        assert len(set(zip(sets, ids, strict=True))) == len(set(sets)) == ids.max()


@pytest.mark.parametrize("shape", [(200, 700), (2, 130, 100)])
def test_a_dense_band_is_followed_by_rectangles_with_the_same_fibres(monkeypatch, shape):
    monkeypatch.setattr(Extractor, "tile", 64)
    maps, loaded = sfd.detect(texture(shape), RIDGES.replace(max_gap=8)), []
    whole, load = sfd.extract(maps), sorting.Rectangle.load
    for name, value in {"_MOST_ENDS": 100, "_BATCH_ENDS": 300, "_RECTANGLE_ENDS": 150, "_STRIP": 32}.items():
        monkeypatch.setattr(sorting, name, value)
    monkeypatch.setattr(sorting.Rectangle, "load", lambda own, *more: loaded.append(own) or load(own, *more))
    cut = sfd.extract(maps)
    assert max(len(own.rows) for own in loaded) == 1
    assert len({own.strips for own in loaded}) > 2
    renamed = {}
    for table, columns in (("fibre", ["fibre"]), ("network", ["network"]), ("node", ["start_node", "end_node"])):
        pairs = np.unique([own.curves[columns].to_numpy().ravel() for own in (cut, whole)], axis=1)
        assert len(set(pairs[0])) == len(set(pairs[1])) == pairs.shape[1]
        renamed[table] = dict(pairs.T.tolist())
    renamed |= {"start_node": renamed["node"], "end_node": renamed["node"]}
    for table in ("curves", "fibres", "nodes"):
        own = getattr(cut, table)
        own = own.assign(**{name: own[name].map(renamed[name]) for name in renamed if name in own})
        pd.testing.assert_frame_equal(own.sort_values(table[:-1], ignore_index=True), getattr(whole, table))
