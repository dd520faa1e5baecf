"""Regions, distances and angles, against geometry."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from support import BALLS, FILAMENTS, RIDGES, SHEETS, SPOTS, collection, discs, drawn, lattice, save_json, strokes

import symfd_dask as sfd
from benchmarks.solids import MIDDLE, ball, rendered, rod, slab, union, unit
from symfd_dask.sources import borders

CENTRE, RADIUS, SHAPE = np.array([150.3, 160.6]), 70.4, (300, 330)
TURNS = np.linspace(0, 2 * np.pi, 721)
LINES = RIDGES.replace(polarity="bright")


def way(angle):
    return np.stack([np.sin(angle), np.cos(angle)], -1)


def disc_as(kind, folder):
    if kind == "labels":
        return 7 * (np.hypot(*(np.indices(SHAPE).T - CENTRE).T) < RADIUS).astype(np.uint8)
    return save_json(folder / "disc.geojson", [drawn("Polygon", CENTRE + RADIUS * way(TURNS), "7")])


@pytest.fixture(scope="module")
def spots(tmp_path_factory):
    return sfd.run(lattice(SHAPE), tmp_path_factory.mktemp("spots"), SPOTS, pixel_size="0.5um")


@pytest.mark.parametrize("side", [1024, 32], ids=["one tile", "many"])
@pytest.mark.parametrize("kind", ["labels", "drawing"])
def test_distances_to_a_disc(spots, kind, side, tmp_path, monkeypatch):
    monkeypatch.setitem(borders._SIDES, 2, side)
    table = spots.table(regions=disc_as(kind, tmp_path))
    truth = np.linalg.norm(table[["y", "x"]] - CENTRE, axis=1) - RADIUS
    assert np.abs(table["distance"] - truth).max() < (0.5 if kind == "labels" else 0.02)
    np.testing.assert_allclose(table["distance_um"], table["distance"] / 2)
    assert table["region"].fillna("").tolist() == np.where(table["distance"] < 0, "7", "").tolist()
    assert (table["nearest_region"] == "7").all()
    assert sfd.summarize(spots, disc_as(kind, tmp_path))["count"].item() == table["region"].count() > 50


@pytest.mark.parametrize("table", ["curves", "fibres"])
@pytest.mark.parametrize("kind", ["labels", "drawing"])
def test_angles_to_a_disc(kind, table, tmp_path, out):
    around, angles, apart = np.arange(10) * 0.63, np.radians(np.arange(10) * 10), np.resize([25, 50, -35], 10)
    middles = CENTRE + (RADIUS + apart)[:, None] * way(around)
    paths = middles[:, None] + np.array([[-18], [18]]) * way(around + np.pi / 2 + angles)[:, None]
    found = sfd.run(strokes(SHAPE, paths), out, LINES).table(table, regions=disc_as(kind, tmp_path))
    order = np.linalg.norm(found[["y", "x"]].to_numpy() - middles[:, None], axis=2).argmin(1)
    assert len(found) == 10
    radial = (found[["y", "x"]].to_numpy() - CENTRE)[order]
    truth = np.arcsin(np.abs((way(found["orientation"].to_numpy()[order]) * radial).sum(1)) / np.hypot(*radial.T))
    np.testing.assert_allclose(found["relative_angle_deg"][order], np.degrees(truth), atol=1)
    np.testing.assert_allclose(found["relative_angle"][order], angles, atol=np.radians(2))
    np.testing.assert_allclose(found["distance"][order], apart, atol=1)


@pytest.mark.parametrize("degrees", [0, 1.2, 17, 45])
def test_the_steps_of_a_straight_border_do_not_turn_the_angle(degrees, out):
    normal, (y, x) = way(np.radians(degrees + 90)), np.indices((200, 600))
    labels = ((y - 30.2) * normal[0] + (x - 300) * normal[1] < 0).astype(np.uint8)
    result = sfd.run(strokes((200, 600), [[(120, 150), (120, 260)]]), out, LINES)
    points = result.table("points", regions=labels).iloc[10:-10]
    np.testing.assert_allclose(points["relative_angle_deg"], degrees, atol=1)
    np.testing.assert_allclose(points["distance"], (points[["y", "x"]] - [30.2, 300]) @ normal, atol=0.5)


@given(st.integers(0, 9999))
def test_any_polygons_agree_with_shapely(spots, tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    shapes = [shapely.MultiPoint(rng.uniform(2, 295, (4, 2))).convex_hull for _ in range(3)]
    features = [drawn("Polygon", shape.exterior.coords, name) for shape, name in zip(shapes, "aab", strict=True)]
    table = spots.table(regions=save_json(tmp_path_factory.mktemp("drawn") / "a.geojson", features))
    points, areas = shapely.points(table[["y", "x"]]), [shapely.union(*shapes[:2]), shapes[2]]
    inside = np.array([area.contains(points) for area in areas])
    apart = np.min([area.boundary.distance(points) for area in areas], 0)
    np.testing.assert_allclose(table["distance"], np.where(inside.any(0), -apart, apart), atol=0.25)
    assert (table["region"].notna() == inside.any(0)).all()
    assert (table["region"][inside.sum(0) == 1] == np.where(inside[0], "a", "b")[inside.sum(0) == 1]).all()


def box(top, left, bottom, right, name):
    return drawn("Polygon", [(top, left), (top, right), (bottom, right), (bottom, left), (top, left)], name)


def test_nested_regions_one_border_and_the_images_edge(spots, tmp_path):
    features = [
        box(-0.5, -0.5, 299.5, 200, "tissue"),
        box(100, 100, 140, 140, "=tumour"),
        box(0, 0, 20, 20, "Ignore*"),
    ]
    drawing = save_json(tmp_path / "a.geojson", collection(features))
    table = spots.table(regions=drawing).round().set_index(["y", "x"])
    assert table.loc[(120, 120), ["region", "distance"]].tolist() == ["=tumour", -20]
    assert table.loc[(120, 88), ["region", "nearest_region", "distance"]].tolist() == ["tissue", "=tumour", -12]
    assert table.loc[(280, 168), "distance"] == -32
    assert pd.isna(table.loc[(8, 8), "region"])
    only = spots.table(regions=drawing, border="=tumour").round().set_index(["y", "x"])
    assert only.loc[[(120, 88), (120, 216), (120, 120)], "distance"].tolist() == [12, 76, -20]
    sfd.export(spots, tmp_path / "a.csv", regions=drawing)
    assert set(pd.read_csv(tmp_path / "a.csv")["region"].dropna()) == {"tissue", "'=tumour"}
    with pytest.raises(sfd.InputError, match="Did you mean '=tumour'"):
        spots.table(regions=drawing, border="tumor")


def test_each_focus_has_its_nucleus_in_each_image_and_crop(tmp_path):
    nuclei = np.array([(40, 50), (45, 120), (110, 80)])
    foci = np.vstack([(nuclei[:, None] + [(-6, 0), (6, 3)]).reshape(-1, 2), [(110, 150)]])
    (tmp_path / "in").mkdir()
    for name, shift in (("a", 0), ("b", 9)):
        for dye, centres, width in (("dna", nuclei, 36), ("foci", foci, 7)):
            np.save(tmp_path / "in" / f"{name}_{dye}.npy", discs((160, 190), centres + shift, width))
    images = tmp_path / "in" / "*_{dna,foci}.npy"
    sfd.run_batch(images, tmp_path / "n", SPOTS.replace(min_width=25, max_width=45, outlines=True), channel="dna")
    sfd.run_batch(images, tmp_path / "f", SPOTS, channel="foci", region="20:,10:")
    sfd.export(tmp_path / "f", tmp_path / "f.parquet", regions=tmp_path / "n")
    sfd.export(tmp_path / "n", tmp_path / "n.parquet")
    children, parents = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in "fn")
    parents["region"] = parents["blob"].astype("string")
    pairs = children.merge(parents, on=["image", "region"], suffixes=("", "_parent"))
    assert len(pairs) == 12 and len(children) == 14
    apart = np.hypot(pairs["y"] - pairs["y_parent"], pairs["x"] - pairs["x_parent"])
    np.testing.assert_allclose(pairs["distance"], apart - 18, atol=0.7)
    summary = sfd.summarize(tmp_path / "f", tmp_path / "n")
    assert summary["count"].tolist() == [2] * 6 and not summary["region_on_border"].any()


def test_oblong_pixels_and_a_border_outside_the_crop(tmp_path, out):
    with pytest.warns(UserWarning, match="not square"):
        image = sfd.open_image(
            strokes((200, 200), [[(110, 110), (170, 170)]]), pixel_size=(2, 1), region="100:,100:"
        )
    [row] = (
        sfd.run(image, out, LINES).table(regions=(np.indices((200, 200))[0] < 20).astype(np.uint8)).itertuples()
    )
    assert row.distance_um == pytest.approx(2 * (row.y - 19.5), abs=0.5)
    assert row.relative_angle == pytest.approx(np.arctan(2), abs=0.02)


@pytest.mark.parametrize("z_step", [1, 2])
def test_a_volume(z_step, tmp_path):
    labels, centres = (rendered(ball(30), z_step) > 50).astype(np.uint8), [(0, 3, 4), (-18, 15, 8), (20, -3, -15)]
    volume = rendered(union(*(ball(8, centre) for centre in centres)), z_step)
    table = sfd.run(volume, tmp_path / "a", BALLS.replace(z_step=z_step)).table(regions=labels)
    truth = np.linalg.norm(table[["z", "y", "x"]].to_numpy() * (z_step, 1, 1) - MIDDLE, axis=1) - 15
    np.testing.assert_allclose(table["distance"], truth, atol=0.5 * z_step)
    assert table["region"].notna().tolist() == (truth < 0).tolist()

    normal, direction = unit(1, 0.5, 0.2), unit(0.3, 1, -0.4)
    wall = (rendered(lambda z, y, x: z * normal[0] + y * normal[1] + x * normal[2] - 6, z_step) > 50).astype(
        np.uint8
    )
    for solid, detector, angle in (
        (rod(5, direction, 15), FILAMENTS, np.arcsin),
        (slab(5, direction), SHEETS, np.arccos),
    ):
        result = sfd.run(rendered(solid, z_step), tmp_path / detector.feature, detector.replace(z_step=z_step))
        assert result.table(regions=wall)["relative_angle"].item() == pytest.approx(
            angle(normal @ direction), abs=np.radians(1)
        )
