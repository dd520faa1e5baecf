import gzip
import json
import zipfile

import numpy as np
import pyproj
import pytest
import rasterio.features
import rasterio.warp
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rasterio import Affine
from support import NORTH_UP, RIDGES, texture, write_geotiff, write_ngff

import symfd_dask as sfd
from symfd_dask.sources import windows
from symfd_dask.sources.masks.opening import open_mask

SHAPE = (80, 100)
GREY, TOP = texture(SHAPE), np.indices(SHAPE)[0] < 40


def inside(mask, source=GREY, plane=(), **options):
    image = sfd.open_image(source, **options)
    return open_mask(mask, image).inside(plane, tuple(slice(0, size) for size in image.shape[-2:]))


def box(left, top, right, bottom, **members):
    corners = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
    return {"type": "Polygon", "coordinates": [corners], **members}


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


@pytest.fixture
def drawn(tmp_path):
    def save(*features, crs=None):
        named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
        (tmp_path / "a.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": features, **named})
        )
        return tmp_path / "a.geojson"

    return save


def with_palette(path, **options):
    picture = Image.fromarray(TOP.astype(np.uint8) * 2)
    picture.putpalette([255, 255, 255, 9, 9, 9, 0, 0, 0])
    picture.save(path, **options)


WRITERS = {
    "bool.tif": lambda path: tifffile.imwrite(path, TOP),
    "inverted.tif": lambda path: tifffile.imwrite(path, TOP.astype("u1") * 255, photometric="miniswhite"),
    "faint.tif": lambda path: tifffile.imwrite(path, TOP * 0.25),
    "classes.tif": lambda path: tifffile.imwrite(path, np.stack([0 * TOP, TOP]).astype("u1"), imagej=True),
    "palette.tif": with_palette,
    "palette.bmp": with_palette,
    "palette.png": with_palette,
    "transparent.png": lambda path: with_palette(path, transparency=0),
    "blue.png": lambda path: Image.fromarray(np.dstack([0 * TOP, 0 * TOP, TOP]).astype("u1")).save(path),
    "bits.png": lambda path: Image.fromarray(TOP).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_mask_means_its_stored_values(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(inside(tmp_path / name), TOP)
    if name != "classes.tif":
        np.testing.assert_array_equal(inside(sfd.open_image(tmp_path / name)), TOP)


def test_a_mask_for_each_plane(out):
    result = sfd.run(np.stack([GREY] * 2), out, RIDGES, mask=np.stack([TOP, ~TOP]), objects=False)
    np.testing.assert_array_equal(result.maps.measure, sfd.detect(GREY, RIDGES).measure * np.stack([TOP, ~TOP]))


@pytest.mark.parametrize("crs", ["EPSG:32618", "EPSG:32617", "EPSG:4326"])
def test_a_georeferenced_mask_is_placed_as_gdal_warps_it(tmp_path, crs):
    source = write_geotiff(tmp_path / "a.tif", GREY)
    x, y = pyproj.Transformer.from_crs(32618, crs, always_xy=True).transform(*NORTH_UP * (30.3, -10.3))
    step, mask = 3e-5 if "4326" in crs else 3, (texture((40, 50)) > 128).astype("u1")
    transform, expected = Affine(step, 0, x, 0, -step, y), np.zeros(SHAPE, "u1")
    rasterio.warp.reproject(
        mask, expected, transform, None, src_crs=crs, dst_transform=NORTH_UP, dst_crs="EPSG:32618"
    )
    found = inside(write_geotiff(tmp_path / "mask.tif", mask, transform, crs), source)
    assert expected.sum() > 1000
    assert (found != expected).mean() < 0.005


def test_an_ome_zarr_mask_of_a_crop_lies_where_it_says(tmp_path):
    source = write_ngff(tmp_path / "a.zarr", GREY, "yx", [0.5, 0.5], [100, 0], ["micrometer"] * 2)
    mask = write_ngff(
        tmp_path / "b.zarr", np.ones((20, 50), "u1"), "yx", [1000, 1000], [100_250, 250], ["nanometer"] * 2
    )
    np.testing.assert_array_equal(inside(mask, source), TOP)


def test_image_masks_that_miss_or_cannot_be_placed(tmp_path):
    source, ones = write_geotiff(tmp_path / "a.tif", GREY), np.ones(SHAPE, "u1")
    beside = write_geotiff(tmp_path / "beside.tif", ones, NORTH_UP * Affine.translation(100, 0))
    for mask, image, message in (
        (beside, source, "beside the image"),
        (
            write_geotiff(tmp_path / "above.tif", TOP.astype("u1"), NORTH_UP * Affine.translation(0, -40)),
            source,
            "zero all over",
        ),
        (write_geotiff(tmp_path / "nameless.tif", ones, crs=None), source, "only one names"),
        (beside, GREY[::2, ::2], "the image is not"),
        (0 * ones, GREY, "zero all over"),
        (np.ones((2, *SHAPE)), GREY, "planes"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            inside(mask, image)


@pytest.mark.parametrize(
    ("crs", "name"),
    [
        (32618, None),
        (32618, "urn:ogc:def:crs:EPSG::32618"),
        (4326, None),
        (4326, "EPSG:4326"),
        (3857, "EPSG:3857"),
    ],
)
def test_polygons_on_a_map_are_placed_by_their_coordinates(tmp_path, drawn, crs, name):
    corners = np.transpose(NORTH_UP * np.transpose([(10.2, 5.2), (90.2, 20.2), (40.2, 70.2), (10.2, 5.2)]))
    expected = rasterio.features.rasterize(
        [{"type": "Polygon", "coordinates": [corners.tolist()]}], SHAPE, transform=NORTH_UP
    )
    ring = np.transpose(pyproj.Transformer.from_crs(32618, crs, always_xy=True).transform(*corners.T))
    mask = drawn(feature({"type": "Polygon", "coordinates": [ring.tolist()]}), crs=name)
    assert (inside(mask, write_geotiff(tmp_path / "a.tif", GREY)) != expected).sum() <= 2


def test_longitude_and_latitude_are_never_taken_for_pixels(tmp_path, drawn):
    source = write_geotiff(tmp_path / "a.tif", GREY)
    for crs in (None, "urn:ogc:def:crs:OGC:1.3:CRS84"):
        with pytest.raises(sfd.InputError, match="lies on the image"):
            inside(drawn(feature(box(5.87, 47.27, 15.04, 55.06)), crs=crs), source)
    with pytest.raises(sfd.InputError, match="no georeference"):
        inside(drawn(feature(box(5, 47, 15, 55)), crs="EPSG:4326"))
    np.testing.assert_array_equal(
        inside(drawn(feature(box(0, 0, 100, 40.1), objectType="annotation")), source), TOP
    )
    with pytest.warns(UserWarning, match="read as pixels"):
        np.testing.assert_array_equal(inside(drawn(feature(box(0, 0, 100, 40))), source), TOP)


def test_qupaths_planes(tmp_path, drawn):
    tifffile.imwrite(
        stack := tmp_path / "a.ome.tif",
        texture((2, 3, *SHAPE)),
        metadata={"axes": "TZYX"},
        photometric="minisblack",
    )
    mask = drawn(feature(box(0, 0, 100, 40, plane={"c": -1, "z": 2, "t": 1})), feature(box(0, 40, 100, 80)))
    for plane in np.ndindex(2, 3):
        np.testing.assert_array_equal(inside(mask, stack, plane), {(1, 2): TOP, (0, 0): ~TOP}.get(plane, False))
    with pytest.raises(sfd.InputError, match="ends at t=0, z=0"):
        inside(mask)


@pytest.mark.parametrize("ignore", [{"name": "Ignore*"}, {"names": ["Ignore*", "Fold"]}, "ignore*"])
def test_qupaths_ignore_class_is_cut_out(drawn, ignore):
    cut = feature(box(0, 40, 100, 80), classification=ignore)
    np.testing.assert_array_equal(
        inside(drawn(cut, feature(box(0, 0, 100, 60), classification={"name": "Region*"}))), TOP
    )
    np.testing.assert_array_equal(inside(drawn(cut)), TOP)


@pytest.mark.parametrize("encoding", ["utf-8", "cp932", "big5"])
def test_packed_geojson_with_any_name_in_any_code_page(tmp_path, encoding):
    content = json.dumps(feature(box(0, 0, 100, 40), name="表皮功"), ensure_ascii=False).encode(encoding)
    (tmp_path / "a.txt").write_bytes(content)
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.geojson", content)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(inside(path), TOP)


def test_polygons_that_hold_no_pixel_and_files_that_are_no_mask(tmp_path, drawn, monkeypatch):
    around_a_corner = {"type": "Polygon", "coordinates": [[[-50, 20], [20, -50], [-50, -50]]]}
    for geometry in (around_a_corner, box(9, 45.1, 9.02, 45.2)):
        with pytest.raises(sfd.InputError, match="no pixel"):
            inside(drawn(feature(geometry)))
    (tmp_path / "a.roi").write_bytes(b"Iout")
    with pytest.raises(sfd.InputError, match=r"ImageJ ROI .* truncated"):
        inside(tmp_path / "a.roi")
    (tmp_path / "a.txt").write_text("some notes")
    with pytest.raises(sfd.InputError, match="nor GeoJSON"):
        inside(tmp_path / "a.txt")
    monkeypatch.setattr("symfd_dask.sources.drawings.opening.MAX_BYTES", 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b" " * 2000))
    with pytest.raises(sfd.InputError, match="limit"):
        inside(tmp_path / "a.gz")


@given(st.integers(0, 10**6), st.booleans())
def test_sampling_in_small_windows_finds_the_same_pixels(monkeypatch, seed, grid):
    monkeypatch.setattr(windows, "_WINDOW_PIXELS", 200)
    random = np.random.default_rng(seed)
    rows, columns = random.integers(0, 80, (7, 1 if grid else 5)), random.integers(0, 100, (1 if grid else 7, 5))

    def read(window):
        assert GREY[window].size <= 200
        return GREY[window]

    np.testing.assert_array_equal(windows.sample(read, rows, columns), GREY[rows, columns])
