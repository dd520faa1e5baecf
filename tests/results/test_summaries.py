"""Summaries against scenes whose lengths, directions and areas are known."""

import csv
import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import BLOBS, RIDGES, across, discs, step, strokes, texture, turn, write_geotiff

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.objects.steps import Extractor

BRIGHT = RIDGES.replace(polarity="bright")
SPACING = 20


def grating(angle, size=400):
    return 100 * step(2 - np.abs((across(size, angle) + SPACING / 2) % SPACING - SPACING / 2))


def box(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def drawing(path, *features):
    """Each feature is its properties, and then its rings."""
    listed = [
        {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": rings}}
        for properties, *rings in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
    return path


@pytest.fixture(scope="module")
def textured(tmp_path_factory):
    """Two planes of curves, over several tiles of the objects."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Extractor, "tile", 64)
        return sfd.run(
            texture((2, 150, 170)), tmp_path_factory.mktemp("stack") / "stack.zarr", RIDGES, pixel_size=0.5
        )


@pytest.mark.parametrize("degrees", [0, 7, 22.5, 45, -63, 88])
def test_density_direction_and_alignment_of_parallel_lines(tmp_path, out, degrees):
    """The region is a square along the lines, which holds twelve of them."""
    angle = np.radians(degrees)
    corners = (np.array(box(-120, -110, 120, 130)) @ [1, 1j]) * np.exp(1j * angle) + 200.5 + 200.5j
    regions = drawing(tmp_path / "a.geojson", ({"name": "square"}, np.c_[corners.real, corners.imag].tolist()))
    [row] = sfd.summarize(sfd.run(grating(angle), out, BRIGHT, pixel_size=0.5), regions).itertuples()
    assert [row.area, row.area_um2] == pytest.approx([240**2, 120**2], rel=0.005)
    assert [row.length_density, row.length_density_per_um] == pytest.approx([1 / SPACING, 2 / SPACING], rel=0.01)
    assert turn(row.orientation, angle) < 0.2
    assert row.alignment > 0.99
    assert [row.width_median, row.width_q90_um, row.area_fraction] == pytest.approx([4, 2, 0.2], rel=0.25)


def test_the_alignment_of_two_directions_and_of_a_circle(out):
    lines = [[(20, 20), (20, 320)], [(50, 30), (50 + 100 * np.sqrt(3), 130)]]
    turns = np.linspace(0, 2 * np.pi, 200)
    image = np.stack(
        [strokes((240, 340), paths) for paths in (lines, [100 * np.c_[np.sin(turns), np.cos(turns)] + 120])]
    )
    pair, circle = sfd.summarize(sfd.run(image, out, BRIGHT)).itertuples()
    expected = (300 + 200 * np.exp(2j * np.pi / 3)) / 500
    assert pair.alignment == pytest.approx(abs(expected), abs=0.01)
    assert turn(pair.orientation, np.angle(expected) / 2) < 0.5
    assert (pair.count, pair.fibres, pair.ends, pair.free_ends, pair.junctions) == (2, 2, 4, 4, 0)
    assert circle.alignment < 0.01
    assert (circle.total_length, circle.ends) == (pytest.approx(200 * np.pi, rel=0.01), 0)


@pytest.fixture(scope="module")
def whole(textured):
    return sfd.summarize(textured)


@given(st.floats(3, 200))
def test_a_grid_adds_up_to_the_whole(textured, whole, side):
    added = ["area", "count", "total_length", "total_length_um", "fibres", "junctions", "ends", "free_ends"]
    cells = sfd.summarize(textured, grid=side)
    np.testing.assert_allclose(cells.groupby("axis_0")[added].sum(), whole[added], rtol=1e-7)


def test_the_whole_agrees_with_the_tables(textured, whole):
    objects = textured.objects.compute()
    np.testing.assert_allclose(whole["total_length"], objects.curves.groupby("axis_0")["length"].sum())
    assert whole["area"].tolist() == [150 * 170] * 2
    assert whole[["count", "fibres"]].sum().tolist() == [len(objects.curves), len(objects.fibres)]
    assert whole["junctions"].sum() + whole["ends"].sum() == len(objects.nodes)
    np.testing.assert_allclose(whole["area_fraction"], objects.filled.mean((1, 2)))


def test_short_fibres_can_be_left_out(textured):
    long = textured.objects.fibres.compute().query("length_um >= 12").groupby("axis_0")
    table = sfd.summarize(textured, min_fibre_length="12um")
    np.testing.assert_allclose(table["fibre_length_um"], long["length_um"].mean())
    np.testing.assert_allclose(table["gap_fraction"], long["gap_length"].sum() / long["length"].sum())
    np.testing.assert_allclose(
        table["straightness"], long.obj.query("~closed").groupby("axis_0")["straightness"].mean()
    )
    assert (long.obj["closed"] == (long.obj["straightness"] == 0)).all()
    assert table["fibres"].tolist() == long.size().tolist()


def test_oblong_pixels(out):
    with pytest.warns(UserWarning, match="not square"):
        result = sfd.run(strokes((200, 100), [[(20, 50), (180, 50)]]), out, BRIGHT, pixel_size=(1, 3))
    cells = sfd.summarize(result, grid="150um")
    assert (cells["row"].max(), cells["column"].max(), cells["area_um2"].sum()) == (1, 1, pytest.approx(60_000))
    assert cells["total_length_um"].sum() == pytest.approx(cells["total_length"].sum(), rel=0.02)
    assert cells["width_median_um"].max() == pytest.approx(12, rel=0.1)


def test_blobs_are_counted_in_regions_that_overlap_with_holes_and_shared_names(tmp_path, out):
    centres = [(y, x) for y in range(15, 120, 20) for x in range(15, 200, 20)]
    result = sfd.run(discs((130, 210), centres, 9), out, BLOBS.replace(polarity="bright", outlines=True))
    regions = drawing(
        tmp_path / "a.geojson",
        ({"id": 3, "zone": "left"}, box(5, 5, 105, 125), box(25, 25, 65, 65)),
        ({"classification": {"name": "Tumor"}}, box(85, 5, 145, 45)),
        ({"classification": {"name": "Tumor"}}, box(125, 5, 205, 45)),
        ({"classification": {"name": "Ignore*"}}, box(85, 5, 105, 25)),
        ({"objectType": "cell"}, box(0, 0, 9, 9)),
        ({}, box(185, 105, 900, 900)),
    )
    table = sfd.summarize(result, regions).set_index("region")
    assert table["count"].to_dict() == {"left": 25, "Tumor": 11, "region 6": 1}
    assert table["area"].tolist() == [10_000, 4400, 625]
    assert table.loc["left", ["width_median", "area_fraction"]].tolist() == pytest.approx(
        [9, np.pi * 4.5**2 / 400], rel=0.1
    )
    assert table["total_length"].isna().all()


@pytest.mark.parametrize("kind", ["array", "small.png", "colour.png", "float.tif"])
def test_label_images_equal_polygons(textured, tmp_path, kind):
    labels, names = np.zeros((150, 170), np.uint16), ["7", "200"]
    labels[10:100, 20:90], labels[40:, 100:] = 7, 200
    polygons = drawing(tmp_path / "a.geojson", ({}, box(20, 10, 90, 100)), ({}, box(100, 40, 170, 150)))
    if kind == "small.png":
        Image.fromarray(labels[::2, ::2]).save(labels := tmp_path / kind)
    elif kind == "colour.png":
        names = ["#000007", "#0000c8"]
        Image.fromarray(np.dstack([0 * labels, 0 * labels, labels]).astype("u1")).save(labels := tmp_path / kind)
    elif kind == "float.tif":
        tifffile.imwrite(tmp_path / kind, np.where(labels, labels, np.nan))
        labels = tmp_path / kind
    expected = sfd.summarize(textured, polygons).assign(region=names * 2)
    pd.testing.assert_frame_equal(sfd.summarize(textured, labels), expected)


@pytest.mark.parametrize("options", [{}, {"maps": "none"}, {"zarr_format": 3}])
def test_the_area_is_what_was_analysed(out, options):
    image, mask = grating(0.4, 200), np.indices((200, 200))[1] < 150
    image[:30] = np.nan
    result = sfd.run(image, out, BRIGHT, mask=mask, region="10:,20:", **options)
    assert sfd.summarize(result, grid=100)["area"].tolist() == [80 * 100, 80 * 30, 90 * 100, 90 * 30]
    assert sfd.summarize(result)["length_density"].item() == pytest.approx(1 / SPACING, rel=0.05)


def test_labels_of_a_regions_shape_lie_on_that_region(out):
    result = sfd.run(texture((128, 128)), out, RIDGES, region="64:,64:")
    labels = 1 + (np.indices((64, 64))[1] >= 48)
    with pytest.warns(UserWarning, match="laid over that"):
        assert sfd.summarize(result, labels)["area"].tolist() == [48 * 64, 16 * 64]
    assert sfd.summarize(result, labels[::2, ::2])["area"].tolist() == [32 * 64] * 2


def test_a_batch_gives_one_summary_one_table_and_a_picture_each(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("in", "regions"):
        Path(folder).mkdir()
    tifffile.imwrite("in/=a.tif", texture((80, 90)), resolution=(20000, 20000), resolutionunit=3)
    tifffile.imwrite("in/b.tif", texture((2, 60, 70)), metadata={"axes": "ZYX"})
    drawing(tmp_path / "regions/=a.tif.geojson", ({"name": "=1+1"}, box(0, 0, 50, 50)))
    second = drawing(tmp_path / "b.json", ({"name": "Épi\x1b[2J"}, box(0, 0, 30, 50)))
    Path("regions/B.geojson.gz").write_bytes(gzip.compress(second.read_bytes()))
    assert (
        main(["ridges", "in", "out", "--max-width=6", "--min-contrast=10", "--preview", "pictures", "--quiet"])
        == 0
    )
    assert main(["summarize", "out", "s.csv", "--regions", "regions", "--preview", "s.png"]) == 0
    assert "\x1b" not in capsys.readouterr().out
    pictures = {path.name for path in tmp_path.rglob("*.png")}
    assert pictures == {"=a.png", "b.png", "s-=a.png", "s-b.png"}
    with open("s.csv", encoding="utf-8-sig") as file:
        rows = [(row["image"], row["region"], row["area"], row["area_um2"]) for row in csv.DictReader(file)]
    assert rows == [("'=a", "'=1+1", "2500", "625.0"), *[("b", "Épi\x1b[2J", "1500", "")] * 2]

    expected = [len(sfd.open_result(f"out/{name}.ome.zarr").objects.fibres) for name in ("=a", "b")]
    for name, read in (("all.csv", pd.read_csv), ("all.parquet", pd.read_parquet)):
        assert main(["export", "out", name, "--table", "fibres"]) == 0
        by_image = read(name).groupby("image")
        assert by_image.size().tolist() == expected
        assert by_image[["length_um", "z"]].count().to_numpy().tolist() == [[expected[0], 0], [0, expected[1]]]
    sfd.run("in/b.tif", "out/half.ome.zarr", RIDGES, part="1/2")
    with pytest.warns(UserWarning, match="not finished: half"):
        assert len(sfd.summarize("out")) == 3


@pytest.mark.parametrize(("graph", "degrees"), [("raw", 0.5), ("clean", 1)])
def test_a_heat_map_and_its_cells_lie_over_a_map(tmp_path, out, graph, degrees):
    source = write_geotiff(tmp_path / "map.tif", grating(0.5, 200))
    result = sfd.run(source, out, BRIGHT.replace(graph=graph), region="40:,20:")
    for name in ("heat.tif", "heat.ome.zarr", "cells.geojson"):
        table = sfd.summarize(result, grid="100m", output=tmp_path / name)
    density = table["length_density_per_m"].to_numpy(np.float32).reshape(4, 4)
    with rasterio.open(tmp_path / "heat.tif") as file:
        assert file.transform == rasterio.Affine(100, 0, 500_040, 0, -100, 3_999_920)
        np.testing.assert_array_equal(file.read(file.descriptions.index("length_density_per_m") + 1), density)
    group = zarr.open_group(tmp_path / "heat.ome.zarr")
    scale, shift = group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"][1:], shift["translation"][1:]) == ([100, 100], pytest.approx([2 * 64.5, 2 * 44.5]))
    labels = [channel["label"] for channel in group.attrs["omero"]["channels"]]
    np.testing.assert_array_equal(group["0"][labels.index("length_density_per_m")], density)
    assert table["azimuth"].median() == pytest.approx(90 + np.degrees(0.5), abs=degrees)
    # The cells, read back as regions, give the same figures.
    again = sfd.summarize(result, tmp_path / "cells.geojson")
    pd.testing.assert_frame_equal(again, table[list(again)])
    with pytest.raises(sfd.InputError, match="--overwrite"):
        sfd.summarize(result, grid=30, output=tmp_path / "heat.ome.zarr")
    sfd.summarize(result, grid=30, output=tmp_path / "heat.ome.zarr", overwrite=True)


def test_mistakes_are_named_and_cost_nothing(textured, tmp_path):
    mine = tmp_path / "mine.zarr"
    mine.mkdir()
    (mine / "0").write_text("mine")
    (tmp_path / "line.geojson").write_text('{"type": "LineString", "coordinates": [[0, 0], [5, 5]]}')
    regions = drawing(tmp_path / "a.geojson", ({}, box(0, 0, 50, 50)))
    mistakes = {
        "not both": {"regions": regions, "grid": 10},
        "grid must be": {"grid": 0},
        "one or more": {"grid": "1nm"},
        "a length such as": {"grid": "large"},
        "does not exist": {"regions": tmp_path / "absent.geojson"},
        "no Polygon": {"regions": tmp_path / "line.geojson"},
        "lies on the image": {"regions": drawing(tmp_path / "far.geojson", ({}, box(900, 0, 950, 50)))},
        "not whole numbers": {"regions": np.full((150, 170), 0.5)},
        "not the shape": {"regions": np.ones((50, 170))},
        "zero all over": {"regions": np.zeros((150, 170))},
        "GeoJSON file or a label image": {"regions": {"a": 1}},
        "needs --grid": {"output": tmp_path / "a.tif"},
        "must end in": {"output": tmp_path / "a.xlsx"},
        "is an input": {"regions": regions, "output": regions, "overwrite": True},
        "no heat map": {"grid": 50, "output": mine, "overwrite": True},
    }
    for message, options in mistakes.items():
        with pytest.raises(sfd.InputError, match=message):
            sfd.summarize(textured, **options)
    assert (mine / "0").read_text() == "mine"
    with pytest.raises(sfd.InputError, match="holds none"):
        sfd.summarize(tmp_path)
    with pytest.warns(UserWarning, match="analysed in: far"):
        sfd.summarize(textured, drawing(regions, ({}, box(0, 0, 50, 50)), ({"name": "far"}, box(900, 0, 950, 50))))


def test_a_result_of_the_first_version_is_summed_up_without_fibres(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "fixtures" / "format-1.zip").extractall(tmp_path)
    with pytest.warns(UserWarning, match="no fibres"):
        [row] = sfd.summarize(tmp_path / "ridges.ome.zarr").itertuples()
    assert (row.area, row.count, row.total_length) == (32 * 40, 1, pytest.approx(37, abs=3))
    with pytest.raises(sfd.InputError, match="Run its command again"):
        sfd.export(tmp_path / "ridges.ome.zarr", tmp_path / "a.csv", table="fibres")


def test_exported_fibres_have_the_length_that_is_reported(textured, tmp_path):
    for table in ("fibres", "nodes"):
        sfd.export(textured, tmp_path / f"{table}.geojson", table=table)
    fibres, nodes = (
        json.loads((tmp_path / f"{name}.geojson").read_text())["features"] for name in ("fibres", "nodes")
    )
    stored = textured.objects.compute()
    lengths = {
        item["properties"]["measurements"]["fibre"]: np.hypot(
            *np.diff(np.atleast_2d(item["geometry"]["coordinates"]), axis=0).T
        ).sum()
        for item in fibres
    }
    assert stored.fibres["curves"].max() > 2
    lost = stored.fibres["length"] - stored.fibres["fibre"].map(lengths)
    assert lost.min() > -0.02 and (lost > 0.02).mean() < 0.02  # the few that double back lose that kink
    np.testing.assert_array_equal(
        [item["geometry"]["coordinates"] for item in nodes], stored.nodes[["x", "y"]] + 0.5
    )


def test_exported_outlines_hold_the_labels_pixels(tmp_path, out, monkeypatch):
    from rasterio.features import rasterize

    monkeypatch.setattr(Extractor, "tile", 64)
    result = sfd.run(texture((140, 150)), out, BLOBS.replace(outlines=True), region="10:,20:")
    sfd.export(result, tmp_path / "a.geojson", outlines=True)
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    drawn = rasterize(
        [(item["geometry"], item["properties"]["measurements"]["blob"]) for item in features], (140, 150)
    )
    assert len(features) > 50
    np.testing.assert_array_equal(drawn[10:, 20:], result.objects.outlines)
