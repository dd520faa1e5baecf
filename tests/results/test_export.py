import json
import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio.transform import Affine
from support import BLOBS, EDGES, NORTH_UP, RIDGES, discs, texture, write_geotiff

import symfd_dask as sfd

BRIGHT_BLOBS = BLOBS.replace(polarity="bright")


def features(result, path, **options):
    sfd.export(result, path, **options)
    return json.loads(path.read_text())["features"]


def test_ome_tiff(undisturbed, tmp_path):
    result = sfd.open_result(undisturbed)
    sfd.export(undisturbed, tmp_path / "a.ome.tif")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        assert tiff.is_ome
        assert tiff.pages[0].is_tiled
        assert len(tiff.series[0].levels) == result.levels
        for number, level in enumerate(tiff.series[0].levels):
            np.testing.assert_array_equal(
                level.asarray(), list(result.maps_at(number).compute().as_dict().values())
            )
    assert sfd.open_image(tmp_path / "a.ome.tif", channel="width").pixel_size == pytest.approx((0.5, 0.5))


def test_ome_tiff_of_a_stack(tmp_path, out):
    result = sfd.run(texture((2, 3, 20, 30)), out, EDGES)
    sfd.export(result, tmp_path / "a.tif")
    np.testing.assert_array_equal(sfd.open_image(tmp_path / "a.tif", channel="height").data, result.maps.height)


@pytest.mark.parametrize("transform", [NORTH_UP, NORTH_UP * Affine.rotation(20)])
@pytest.mark.parametrize("raster_type", ["Area", "Point"])
def test_a_geotiff_of_a_cogs_level_and_region_is_in_the_right_place(tmp_path, out, transform, raster_type):
    plain = write_geotiff(
        tmp_path / "plain.tif",
        discs((800, 600), [(300.5, 200.5)], 16).astype(np.uint8),
        transform,
        tags={"AREA_OR_POINT": raster_type},
    )
    rasterio.shutil.copy(plain, tmp_path / "cog.tif", driver="COG", blocksize=256, overview_resampling="average")
    result = sfd.run(tmp_path / "cog.tif", out, BRIGHT_BLOBS, level=1, region="50:350,30:200")
    assert (result.maps.pixel_size, result.maps.unit) == (pytest.approx((4, 4)), "meter")

    sfd.export(result, tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert file.crs.to_epsg() == 32618
        assert file.transform.almost_equals(transform * Affine.translation(60, 100) * Affine.scale(2))
        assert (file.descriptions, file.overviews(1)) == (BLOBS.map_names, [2])
        assert np.isnan(file.nodata)
        np.testing.assert_array_equal(file.read(2), result.maps.width)

    [blob] = features(result, tmp_path / "a.geojson")
    assert blob["geometry"]["coordinates"] == pytest.approx(transform * (201, 301), abs=0.5)
    assert blob["properties"]["width_m"] == pytest.approx(32, rel=0.05)
    sfd.export(result, tmp_path / "a.csv")
    [row] = pd.read_csv(tmp_path / "a.csv").itertuples()
    assert (row.y, row.x, row.width, row.map_x, row.map_y) == pytest.approx(
        (300.5, 200.5, 16, *transform * (201, 301)), abs=0.6
    )


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("u1", 0), ("i2", -9999), ("f4", -3.4e38), ("f4", np.nan), ("u1", None)]
)
def test_nodata_and_masks_make_no_edge(tmp_path, dtype, nodata):
    valid = np.hypot(*(np.indices((90, 90)) - 45)) < 30
    image = np.where(valid, 200, nodata or 0).astype(dtype)
    path = write_geotiff(tmp_path / "a.tif", image, nodata=nodata, mask=valid if nodata is None else None)
    np.testing.assert_array_equal(np.isnan(sfd.open_image(path).data), ~valid)
    assert not sfd.detect(sfd.open_image(path), EDGES).measure.compute().any()


@pytest.mark.parametrize("table", ["curves", "points"])
def test_csv_and_parquet_hold_the_whole_table(undisturbed, tmp_path, table):
    stored = getattr(sfd.open_result(undisturbed).objects, table).compute()
    stored["orientation_deg"] = np.degrees(stored["orientation"])
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        sfd.export(undisturbed, tmp_path / name, table=table)
        pd.testing.assert_frame_equal(
            read(tmp_path / name), stored, check_dtype=False, check_categorical=False, rtol=1e-5
        )


def test_geojson_curves_are_unbroken_and_measured_as_qupath_expects(undisturbed, tmp_path):
    curves = sfd.open_result(undisturbed).objects.curves.compute()
    found = features(undisturbed, tmp_path / "a.geojson")
    assert len(found) == len(curves) > 1000
    for feature, curve in zip(found, curves.itertuples(), strict=True):
        line = np.array(feature["geometry"]["coordinates"])
        ends = [[curve.start_x + 0.5, curve.start_y + 0.5], [curve.end_x + 0.5, curve.end_y + 0.5]]
        assert line[[0, -1]].tolist() == ([line[0].tolist()] * 2 if curve.end_kind == "loop" else ends)
        assert np.hypot(*np.diff(line, axis=0).T).sum() == pytest.approx(curve.length, abs=0.02)
        assert feature["properties"]["objectType"] == "detection"
        assert feature["properties"]["measurements"]["length_um"] == pytest.approx(curve.length / 2)


def test_an_exported_loop_is_closed_and_as_long_as_the_table_says(tmp_path, out):
    [loop] = features(sfd.run(discs((90, 90), [(45, 45)], 50), out, EDGES), tmp_path / "a.geojson")
    line = np.array(loop["geometry"]["coordinates"])
    assert line[0].tolist() == line[-1].tolist()
    length = np.hypot(*np.diff(line, axis=0).T).sum()
    assert length == pytest.approx(loop["properties"]["measurements"]["length"], rel=1e-4)
    assert length == pytest.approx(50 * np.pi, rel=0.02)


def test_a_desktops_files_are_no_part_of_a_table_but_a_lost_part_is_noticed(undisturbed, tmp_path, out):
    shutil.copytree(undisturbed, out)
    parts = sorted((out / "objects" / "curves").iterdir())
    parts[0].with_name(f"._{parts[0].name}").write_bytes(bytes(4096))
    sfd.export(out, tmp_path / "a.csv")
    assert len(pd.read_csv(tmp_path / "a.csv")) == sfd.open_result(out).summary["objects"]
    parts[-1].unlink()
    with pytest.raises(sfd.InputError, match="lacks some files"):
        sfd.export(out, tmp_path / "b.csv")


def test_blob_outlines_and_empty_results(tmp_path, out):
    [blob] = features(
        sfd.run(discs((40, 50), [(20, 30)], 8), out, BRIGHT_BLOBS), tmp_path / "a.geojson", outlines=True
    )
    [ring] = np.array(blob["geometry"]["coordinates"])
    assert ring[0].tolist() == ring[-1].tolist()
    np.testing.assert_allclose(np.hypot(*(ring - [30.5, 20.5]).T), 4, atol=0.2)
    empty = sfd.run(np.zeros((40, 50)), out, RIDGES, overwrite=True)
    assert features(empty, tmp_path / "b.geojson") == []
    sfd.export(empty, tmp_path / "b.csv")
    assert "length" in pd.read_csv(tmp_path / "b.csv")


def test_exports_replace_nothing_unasked_and_never_the_source(undisturbed, slide, tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    for path, overwrite, message in (
        (tmp_path / "a.csv", False, "--overwrite"),
        (slide, True, "is an input"),
        (undisturbed / "a.csv", True, "inside"),
        (tmp_path / "a.xlsx", True, r"\.csv"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            sfd.export(undisturbed, path, overwrite=overwrite)
    assert (tmp_path / "a.csv").read_text() == "mine"
    sfd.export(undisturbed, tmp_path / "a.csv", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
    assert (tmp_path / "a.csv").read_text().startswith("curve,")


@pytest.mark.parametrize(
    ("dtype", "nodata", "options"),
    [
        ("f4", float(np.finfo("f4").min), {"sparse_ok": True}),
        ("f4", np.nan, {"compress": "lerc"}),
        ("f4", np.nan, {"compress": "lerc_zstd"}),
        ("u1", 0, {"photometric": "palette"}),
    ],
)
def test_gdals_other_spellings_of_missing(tmp_path, dtype, nodata, options):
    valid = np.add(*np.indices((64, 64))) > 70
    image = np.where(valid, 200, nodata).astype(dtype)
    path = write_geotiff(
        tmp_path / "a.tif", image, nodata=nodata, tiled=True, blockxsize=16, blockysize=16, **options
    )
    np.testing.assert_array_equal(np.isnan(sfd.open_image(path).data), ~valid)


def test_uneven_overviews_are_levels_that_span_the_image(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", texture((701, 903)))
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2, 3, 16])
    for level in (1, 2, 3):
        with rasterio.open(path, overview_level=level - 1) as file:
            assert sfd.open_image(path, level=level).pixel_size == pytest.approx(file.res[::-1])


def test_a_mask_is_an_input_too_and_planes_reach_qupath(tmp_path, out):
    tifffile.imwrite(tmp_path / "mask.tif", np.ones((4, 5), np.uint8))
    result = sfd.run(np.stack([discs((40, 50), [(20, 30)], 8)] * 2), out, BRIGHT_BLOBS, mask=tmp_path / "mask.tif")
    with pytest.raises(sfd.InputError, match="is an input"):
        sfd.export(result, tmp_path / "mask.tif", overwrite=True)
    assert [blob["geometry"]["plane"]["z"] for blob in features(result, tmp_path / "a.geojson")] == [0, 1]
