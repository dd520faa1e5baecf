"""Habits of libvips, libtiff, GDAL, xarray and FFmpeg that a format's usual reader does not expect."""

import json
import struct
import zlib

import av
import imagecodecs
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from PIL import Image
from rasterio.enums import ColorInterp
from support import BLOBS, NORTH_UP, colours, discs, pixels, rgb, texture, write_geotiff
from vendors import write_video

import symfd_dask as sfd
from symfd_dask.sources.formats import video

PICTURE = colours((64, 64))
FRAMES = np.stack([np.roll(PICTURE, shift, 1) for shift in range(40)])


def write_colour(path, image=PICTURE, **options):
    with rasterio.open(path, "w", "GTiff", 64, 64, 3, "EPSG:32618", NORTH_UP, "uint8", **options) as file:
        file.write(np.moveaxis(image, -1, 0))
    return rasterio.open(path, "r+")


def test_libvips_jpeg_2000_holds_ycbcr(tmp_path):
    image = PICTURE // 2 + 64
    tile = imagecodecs.jpeg2k_encode(
        np.asarray(Image.fromarray(image).convert("YCbCr")), level=0, codecformat="j2k"
    )
    options = {"tile": (64, 64), "compression": 33004, "photometric": "rgb", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", iter([tile]), shape=(64, 64, 3), dtype="u1", software=False, **options)
    np.testing.assert_allclose(rgb(tmp_path / "a.tif").astype(int), image, atol=3)
    tifffile.imwrite(tmp_path / "b.tif", image, compressionargs={"level": 0}, **options)
    np.testing.assert_array_equal(rgb(tmp_path / "b.tif"), image)


def test_planar_jpeg(tmp_path):
    write_colour(tmp_path / "a.tif", compress="jpeg", interleave="band", photometric="rgb").close()
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_allclose(rgb(tmp_path / "a.tif").astype(int), np.moveaxis(file.read(), 0, -1), atol=1)


def test_bands_in_another_order_and_a_nodata_colour(tmp_path):
    with write_colour(tmp_path / "a.tif", PICTURE[..., ::-1]) as file:
        file.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]
    for channel in ("luminance", "red", "eosin"):
        np.testing.assert_array_equal(
            pixels(tmp_path / "a.tif", channel=channel), pixels(PICTURE, channel=channel)
        )
    with write_colour(tmp_path / "b.tif") as file:
        file.update_tags(NODATA_VALUES=" ".join(map(str, PICTURE[9, 9])))
    rasterio.shutil.copy(tmp_path / "b.tif", tmp_path / "b.bmp", "BMP")  # which keeps it in an .aux.xml
    for name in ("b.tif", "b.bmp"):
        np.testing.assert_array_equal(
            np.isnan(pixels(tmp_path / name, channel=1)), (PICTURE[9, 9] == PICTURE).all(-1)
        )


def test_a_mask_appended_to_a_jpeg(tmp_path):
    valid = texture((60, 70), 1) > 110
    write_geotiff(tmp_path / "a.tif", texture((60, 70)), mask=valid)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.jpg", "JPEG")
    np.testing.assert_array_equal(np.isfinite(pixels(tmp_path / "a.jpg")), valid)


def test_a_transparent_grey_of_four_bits(tmp_path):
    grey = texture((64, 64)) >> 4
    rows = np.pad(grey[:, ::2] << 4 | grey[:, 1::2], ((0, 0), (1, 0)))
    chunks = [
        b"IHDR" + struct.pack(">II5B", 64, 64, 4, 0, 0, 0, 0),
        b"tRNS\0\7",
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    ]
    body = b"".join((len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    np.testing.assert_array_equal(pixels(tmp_path / "a.png"), np.where(grey == 7, np.nan, grey * 17))


def test_a_jpeg_2000_level_lies_where_the_image_does(tmp_path, out):
    Image.fromarray(discs((1100, 1100), [(500, 600)], 30).astype(np.uint8)).save(tmp_path / "a.jp2")
    sfd.export(sfd.run(tmp_path / "a.jp2", out, BLOBS, level=2), tmp_path / "a.csv")
    [blob] = pd.read_csv(tmp_path / "a.csv").itertuples()
    assert (blob.y, blob.x) == pytest.approx((500, 600), abs=0.3)


@pytest.mark.parametrize("marks", [{"_CRS": {"wkt": "EPSG:32618"}}, {"grid_mapping": "crs"}])
def test_a_zarr_map_with_its_fill_value(tmp_path, marks):
    group, image = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2), texture((64, 64))
    group.create_array("band", data=image, fill_value=128, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]} | marks)
    group.create_array("y", data=3_999_999 - 2.0 * np.arange(64))
    group.create_array("x", data=500_001 + 2.0 * np.arange(64))
    group.create_array("crs", shape=(), dtype="i4", attributes={"crs_wkt": "EPSG:32618"})
    np.testing.assert_array_equal(np.isnan(pixels(tmp_path / "a.zarr")), image == 128)
    sfd.export(sfd.run(tmp_path / "a.zarr", tmp_path / "out", BLOBS), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (NORTH_UP, 32618)
    with pytest.warns(UserWarning, match="place on the map is not read"):
        sfd.open_image(tmp_path / "a.zarr/band")


def test_longitudes_up_to_360(tmp_path, out):
    grid = rasterio.Affine(0.001, 0, 260, 0, -0.001, 0)
    ring = [[-100, 0], [-99.97, 0], [-99.97, -1], [-100, -1], [-100, 0]]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    source = write_geotiff(tmp_path / "a.tif", texture((64, 64)), grid, "EPSG:4326")
    measure = sfd.run(source, out, BLOBS, mask=tmp_path / "a.geojson").maps.measure.compute()
    assert measure[:, :30].any()
    assert not measure[:, 30:].any()


def test_a_video_that_is_refreshed_in_stripes(tmp_path, monkeypatch):
    monkeypatch.setattr(video, "MIN_CACHE_BYTES", 0)
    write_video(
        path := tmp_path / "a.mp4", FRAMES, "libx264", "yuv420p", **{"x264-params": "intra-refresh=1:keyint=10"}
    )
    with av.open(str(path)) as file:
        played = [frame.to_ndarray(format="rgb24")[..., 1] for frame in file.decode(video=0)]
    image = sfd.open_image(path, channel=1).data
    for number in (39, 13, 25, 11, 2):
        np.testing.assert_array_equal(image[number], played[number])


@pytest.mark.parametrize("rate", [400, 3000])
def test_frames_that_are_faster_than_the_containers_clock(tmp_path, monkeypatch, rate):
    monkeypatch.setattr(video, "MIN_CACHE_BYTES", 0)
    write_video(path := tmp_path / "a.mkv", FRAMES[..., 0], "ffv1", "gray", rate=rate, g=4)
    [series], image = sfd.describe(path)["series"], sfd.open_image(path).data
    assert (series["steps"]["t"][0], series["warnings"]) == (pytest.approx(1 / rate, rel=0.03), [])
    for number in (39, 13, 25, 4, 5):
        np.testing.assert_array_equal(image[number], FRAMES[number, ..., 0])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(sfd.InputError, match="truncated"):
        sfd.open_image(path)


def test_a_videos_transparency(tmp_path):
    frames = np.pad(FRAMES[:2], ((0, 0),) * 3 + ((0, 1),), constant_values=255)
    frames[:, :, :20, 3] = 0
    write_video(tmp_path / "a.mov", frames, "png", "rgba")
    np.testing.assert_array_equal(np.isnan(pixels(tmp_path / "a.mov")), frames[..., 3] == 0)
