"""Sidecars and coordinate systems, against GDAL and geodesics."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio import Affine
from support import (
    BLOBS,
    EDGES,
    NORTH_UP,
    RIDGES,
    discs,
    pixels,
    run_python,
    texture,
    without_modules,
    write_geotiff,
)

import symfd_dask as sfd

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:.*not square")

GREY = texture((64, 80))
ALBERS = "+proj=aea +lat_1=30 +lat_2=45 +lat_0=23 +lon_0=-90 +ellps=GRS80"


def at(crs, longitude, latitude, step):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    return Affine(step, 0, x, 0, -step, y)


def exported_place(source, tmp_path):
    sfd.export(
        sfd.run(source, tmp_path / "out.zarr", EDGES, objects=False, overwrite=True),
        tmp_path / "maps.tif",
        overwrite=True,
    )
    with rasterio.open(tmp_path / "maps.tif") as file:
        return file.transform, file.crs


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude", "step"),
    [
        ("EPSG:3857", 15, 60, 1), ("EPSG:4326", 8, 50, 1e-5), ("EPSG:2263", -74, 40.7, 3),
        ("EPSG:32633", 15, 45, 2), ("EPSG:3413", -45, 89, 5), ("EPSG:6933", 10, 60, 9), (ALBERS, -90, 37, 30),
    ],
)  # fmt: skip
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_metres_are_those_on_the_ground(tmp_path, out, crs, longitude, latitude, step, version):
    bar, transform = np.zeros((64, 200), np.uint8), at(crs, longitude, latitude, step)
    bar[30:35] = 100
    result = sfd.run(
        write_geotiff(tmp_path / "a.tif", bar, transform, crs, geotiff_version=version),
        out,
        RIDGES.replace(polarity="bright"),
    )
    [curve] = result.objects.curves.compute().itertuples()
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)

    def metres(*points):
        return pyproj.Geod(ellps="WGS84").line_length(*degrees.transform(*transform * np.transpose(points)))

    assert curve.length_m == pytest.approx(metres((0, 32), (curve.length, 32)), rel=0.005)
    assert curve.width_m == pytest.approx(metres((100, 30), (100, 30 + curve.width)), rel=0.005)


def test_a_size_that_varies_over_the_image_is_warned_of_or_withheld(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", GREY, Affine(1, 0, 0, 0, -1, 70), "EPSG:4326")
    with pytest.warns(UserWarning, match="no lengths are given"):
        assert sfd.open_image(path).pixel_size is None
    with pytest.warns(UserWarning, match="size at its centre"):
        assert sfd.open_image(path, region="8:12,:").pixel_size == pytest.approx((111_412, 55_800), rel=1e-3)


def test_without_pyproj_only_true_grids_pass_in_silence(tmp_path):
    paths = [write_geotiff(tmp_path / f"{code}.tif", GREY, crs=f"EPSG:{code}") for code in (32618, 3857, 2263)]
    code = "import symfd_dask as sfd; print([round(sfd.open_image(p).pixel_size[0], 4) for p in sys.argv[1:]])"
    done = run_python(without_modules("pyproj") + code, *paths)
    assert done.stdout == "[2.0, 2.0, 0.6096]\n"
    assert [path.name in done.stderr for path in paths] == [False, True, True]


def test_a_local_grid_in_metres_and_a_negative_scale(tmp_path):
    keys = (1, 1, 0, 3, 1024, 0, 1, 32767, 1025, 0, 1, 1, 3076, 0, 1, 9001)
    tags = [(33550, "d", 3, (10, -10, 0)), (33922, "d", 6, (0, 0, 0, 500, 900, 0)), (34735, "H", 16, keys)]
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=tags)
    with pytest.warns(UserWarning, match="north up"), rasterio.open(tmp_path / "a.tif") as file:
        assert sfd.open_image(file.name).pixel_size == (10, 10)
        assert exported_place(file.name, tmp_path)[0] == file.transform


@pytest.mark.parametrize(
    ("name", "world"), [("a.tif", "a.tfw"), ("a.PNG", "a.PGW"), ("a.jpg", "a.jpgw"), ("a.bmp", "a.wld")]
)
def test_world_files_beat_the_dpi(tmp_path, name, world):
    Image.fromarray(GREY).save(tmp_path / name, dpi=(300, 300))
    (tmp_path / world).write_text("0.5\r\n0.1\r\n0.1\r\n-0.5\r\n500000.25\r\n3999999.75\r\n")
    assert sfd.open_image(tmp_path / name).pixel_size is None
    (tmp_path / "a.prj").write_text(pyproj.CRS(32618).to_wkt("WKT1_ESRI"))
    assert sfd.open_image(tmp_path / name).pixel_size == pytest.approx([np.hypot(0.5, 0.1)] * 2)
    transform, crs = exported_place(tmp_path / name, tmp_path)
    with rasterio.open(tmp_path / name) as file:
        assert transform.almost_equals(file.transform)
    assert crs.to_epsg() == 32618
    (tmp_path / world).write_text("0.5\n0\n")
    with pytest.raises(sfd.InputError, match="six numbers"):
        sfd.open_image(tmp_path / name)


@pytest.mark.parametrize(("driver", "name"), [("PNG", "a.png"), ("JPEG", "a.jpg"), ("GTiff", "a.tif")])
def test_what_gdal_puts_in_an_aux_xml(tmp_path, driver, name):
    options = {"profile": "baseline"} if driver == "GTiff" else {}
    with rasterio.open(
        tmp_path / name, "w", driver, 80, 64, 1, "EPSG:32618", NORTH_UP, "uint8", 128, **options
    ) as file:
        file.write(np.kron(GREY[:8, :10] // 64 * 64, np.ones((8, 8), np.uint8)), 1)  # which JPEG keeps exactly
    assert (tmp_path / f"{name}.aux.xml").exists()
    with rasterio.open(tmp_path / name) as file:
        np.testing.assert_array_equal(np.isnan(pixels(file.name)), file.read_masks(1) == 0)
        assert exported_place(file.name, tmp_path) == (file.transform, file.crs)


@pytest.mark.parametrize("internal", [False, True])
def test_a_mask_made_after_the_overviews_serves_them_too(tmp_path, internal):
    valid = np.kron(texture((32, 40)) > 100, np.ones((2, 2), bool))
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        rasterio.open(write_geotiff(tmp_path / "a.tif", GREY), "r+") as file,
    ):
        file.build_overviews([2])
        file.write_mask(valid)
    assert (tmp_path / "a.tif.msk").exists() != internal
    for level in (0, 1):
        np.testing.assert_array_equal(
            np.isnan(pixels(tmp_path / "a.tif", level=level)), ~valid[:: 2**level, :: 2**level]
        )


@pytest.mark.parametrize("crs", ["EPSG:32618", "EPSG:4326", ALBERS])
@pytest.mark.parametrize("flip", [1, -1])
def test_exports_name_their_system_and_turn_outlines_anticlockwise(tmp_path, out, crs, flip):
    transform = at(crs, -75, 37, 1e-5 if "4326" in crs else 2) * Affine.scale(1, flip)
    source = write_geotiff(tmp_path / "a.tif", discs((40, 50), [(20, 30)], 8).astype("u1"), transform, crs)
    result = sfd.run(source, out, BLOBS.replace(polarity="bright"))
    sfd.export(result, tmp_path / "a.geojson", outlines=True)
    document = json.loads((tmp_path / "a.geojson").read_text())
    names = [document["crs"]["properties"]["name"]]
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        sfd.export(result, tmp_path / name)
        names.append(read(tmp_path / name)["map_crs"][0].lstrip("'"))
    [ring] = np.array(document["features"][0]["geometry"]["coordinates"])
    for name in names:
        there, here = (pyproj.Transformer.from_crs(system, 4326, always_xy=True) for system in (name, crs))
        assert there.transform(*ring[:-1].mean(0)) == pytest.approx(
            here.transform(*transform * (30.5, 20.5)), abs=1e-6
        )
    x, y = (ring - ring[0]).T
    assert np.dot(x[:-1], y[1:]) > np.dot(x[1:], y[:-1])


def test_an_export_says_so_if_it_cannot_name_the_system(tmp_path, out):
    result = sfd.run(write_geotiff(tmp_path / "a.tif", GREY, crs=None), out, EDGES)
    with pytest.warns(UserWarning, match="cannot name"):
        sfd.export(result, tmp_path / "a.geojson")
