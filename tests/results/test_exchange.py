"""Other programs' readers find our ROIs, labels and GeoPackages over the source."""

import sqlite3

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.features
import read_roi
import shapely
import SimpleITK as sitk
from skimage.draw import polygon2mask
from support import (
    NORTH_UP,
    RIDGES,
    SPOTS,
    discs,
    polygon,
    run_python,
    save_json,
    strokes,
    without_modules,
    write_geotiff,
)

import symfd_dask as sfd

IMAGE = discs((90, 120), [(30, 40), (60, 95)], 11).astype(np.uint8)
OUTLINED = SPOTS.replace(outlines=True, max_width=14)


def layer(path):
    about, table = pyogrio.read_arrow(path)
    return about, table.to_pandas(), shapely.from_wkb(table["geom"])


def test_rois_and_labels_of_a_crop(tmp_path, out):
    result = sfd.run(IMAGE, out, OUTLINED, region="10:,20:")
    labels = np.pad(result.objects.outlines.compute(), [(10, 0), (20, 0)])
    sfd.export(result, tmp_path / "a.zip", outlines=True)
    rois = read_roi.read_roi_zip(tmp_path / "a.zip")
    assert list(rois) == ["blob-1", "blob-2"]
    for number, roi in enumerate(rois.values(), 1):
        inside = polygon2mask(IMAGE.shape, np.transpose([roi["y"], roi["x"]]) - 0.5)
        np.testing.assert_array_equal(inside, labels == number)
        assert IMAGE[inside].mean() > 90
    sfd.export(result, tmp_path / "b.zip", where="x > 60")
    [point] = read_roi.read_roi_zip(tmp_path / "b.zip").values()
    assert (*point["y"], *point["x"]) == pytest.approx((60, 95), abs=0.05)
    sfd.export(result, tmp_path / "a.tif", labels=True)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "a.tif")), labels[10:, 20:])


def test_lines_meshes_with_holes_and_planes_as_rois(tmp_path, out):
    frames = [
        [(top, top), (top, 110 - top), (110 - top, 110 - top), (110 - top, top), (top, top)] for top in (15, 40)
    ]
    image = strokes((110, 110), frames)
    result = sfd.run(np.stack([0 * image, image]), out, RIDGES.replace(polarity="bright", meshes=True))
    sfd.export(result, tmp_path / "a.zip")
    for roi in read_roi.read_roi_zip(tmp_path / "a.zip").values():
        assert roi["type"] == "polyline" and roi["position"]["slice"] == 2
        assert np.median(image[np.rint(roi["y"]).astype(int), np.rint(roi["x"]).astype(int)]) == 100
    sfd.export(result, tmp_path / "b.zip", table="meshes")
    assert sorted(roi["type"] for roi in read_roi.read_roi_zip(tmp_path / "b.zip").values()) == [
        "composite",
        "polygon",
    ]
    with pytest.warns(UserWarning, match="only on the slices"):
        areas = sfd.summarize(result, tmp_path / "b.zip").query("area > 0")["area"]
    assert areas.tolist() == result.table("meshes")["area"].tolist()


def test_a_geopackage_and_labels_lie_on_the_map(tmp_path, out):
    result = sfd.run(write_geotiff(tmp_path / "a.tif", IMAGE), out, OUTLINED)
    name = "Köln'); DROP TABLE blobs; --"
    drawing = save_json(tmp_path / "a.geojson", [polygon(500_000, 3_999_800, 500_120, 4_000_000, {"name": name})])
    sfd.export(result, tmp_path / "a.gpkg", outlines=True, regions=drawing)
    about, table, shapes = layer(tmp_path / "a.gpkg")
    assert about["crs"] == "EPSG:32618" and table["region"].fillna("").tolist() == [name, ""]
    np.testing.assert_allclose(shapely.area(shapes), table["area_m2"], 0.005)
    sfd.export(result, tmp_path / "labels.tif", labels=True)
    with rasterio.open(tmp_path / "labels.tif") as labels:
        burnt = rasterio.features.rasterize(
            zip(shapes, table["blob"], strict=True), IMAGE.shape, transform=NORTH_UP
        )
        np.testing.assert_array_equal(labels.read(1), burnt)
        assert labels.transform == NORTH_UP and IMAGE[burnt > 0].mean() > 90
    with sqlite3.connect(tmp_path / "a.gpkg") as database:
        assert database.execute("select count(*) from blobs").fetchone() == (2,)
    sfd.summarize(result, grid=60, output=tmp_path / "b.gpkg")
    assert layer(tmp_path / "b.gpkg")[1]["count"].tolist() == [1, 0, 0, 1]


def test_without_a_map_y_counts_up_as_in_qgis_and_an_empty_layer_has_its_columns(tmp_path, out):
    result = sfd.run(strokes((60, 100), [[(20, 10), (20, 90)]]), out, RIDGES.replace(polarity="bright"))
    sfd.export(result, tmp_path / "a.gpkg", table="fibres")
    _, table, [line] = layer(tmp_path / "a.gpkg")
    assert line.centroid.y == pytest.approx(-20.5, abs=0.1) and line.length == pytest.approx(
        table["length"].item(), 0.01
    )
    with pytest.warns(UserWarning, match="No object passes"):
        sfd.export(result, tmp_path / "b.gpkg", where="length < 0")
    assert "class" in layer(tmp_path / "b.gpkg")[1]
    code = without_modules("pyogrio") + "from symfd_dask.cli.main import main; main(sys.argv[1:])"
    assert "formats" in run_python(code, "export", out, tmp_path / "c.gpkg").stderr
