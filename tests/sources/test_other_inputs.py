"""Zarr, pictures, .npy and arrays."""

import struct
import zlib

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from support import RIDGES, assert_same_maps, pixels, texture

import symfd_dask as sfd

GREY = texture((40, 50))
COLOUR = np.stack([texture((40, 50), seed) for seed in range(3)], -1)


def write_ome_zarr(path, stack, version, channels=()):
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    image = {"datasets": [{"path": "full"}, {"path": "third"}]}
    for dataset, step in zip(image["datasets"], (1, 3), strict=True):
        group.create_array(dataset["path"], data=stack[..., ::step, ::step], chunks=(1, 1, 1, 16, 16))
        if version >= "0.4":
            dataset["coordinateTransformations"] = [{"type": "scale", "scale": [1, 1, 2, 500 * step, 500 * step]}]
    if version == "0.3":
        image["axes"] = list("tczyx")
    elif version >= "0.4":
        image["axes"] = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
        image["axes"] += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    attributes = {"multiscales": [image | {"version": version}], "omero": {"channels": list(channels)}}
    group.attrs.update({"ome": attributes | {"version": version}} if version == "0.5" else attributes)


@pytest.mark.parametrize("version", ["0.1", "0.2", "0.3", "0.4", "0.5"])
def test_ome_zarr_versions(tmp_path, version):
    stack = texture((1, 2, 3, 40, 50))
    write_ome_zarr(tmp_path, stack, version, [{"label": "DAPI"}, {"label": "GFP"}])
    with pytest.raises(sfd.InputError, match="GFP"):
        sfd.open_image(tmp_path)
    np.testing.assert_array_equal(pixels(tmp_path, channel="gfp"), stack[0, 1])
    np.testing.assert_array_equal(pixels(f"file://{tmp_path}", channel=0, level=1), stack[0, 0, :, ::3, ::3])
    assert sfd.open_image(tmp_path, channel=0, level=1).pixel_size == ((1.5, 1.5) if version >= "0.4" else None)


def test_bioformats2raw_series_and_its_spelling_of_rgb(tmp_path):
    zarr.open_group(tmp_path, mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    channels = [
        {"label": f"Channel {i}", "color": colour} for i, colour in enumerate(["FF0000", "00FF00", "0000FF"])
    ]
    write_ome_zarr(tmp_path / "0", np.moveaxis(COLOUR, -1, 0)[None, :, None], "0.4", channels)
    write_ome_zarr(tmp_path / "1", GREY[None, None, None], "0.4")
    np.testing.assert_array_equal(pixels(tmp_path), pixels(COLOUR))
    np.testing.assert_array_equal(pixels(tmp_path, series=1), GREY)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_plain_zarr_arrays(tmp_path, zarr_format):
    array = zarr.create_array(tmp_path, data=GREY, chunks=(16, 16), zarr_format=zarr_format)
    for source in (tmp_path, array, da.from_zarr(array)):
        np.testing.assert_array_equal(pixels(source), GREY)
    lazy = sfd.detect(array, RIDGES)
    assert isinstance(lazy.measure, da.Array)
    assert_same_maps(lazy, sfd.detect(GREY, RIDGES))


def test_zarr_that_is_absurd_broken_or_needs_a_codec(tmp_path):
    zarr.create_array(tmp_path / "huge", shape=(10**8, 10**8), chunks=(64, 64), dtype="u1")
    for name in ("codec", "broken"):
        zarr.create_array(tmp_path / name, data=GREY, zarr_format=2)
    metadata = tmp_path / "codec" / ".zarray"
    metadata.write_text(metadata.read_text().replace("blosc", "unheard-of").replace("zstd", "unheard-of"))
    (tmp_path / "broken" / ".zarray").write_text("{")
    for name, message in (("huge", "too large"), ("codec", "codec"), ("broken", "damaged")):
        with pytest.raises(sfd.InputError, match=message):
            sfd.open_image(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [
        ("png", "L"),
        ("png", "RGB"),
        ("png", "P"),
        ("png", "RGBA"),
        ("png", "LA"),
        ("jpg", "RGB"),
        ("jpg", "CMYK"),
        ("bmp", "P"),
        ("bmp", "RGB"),
    ],
)
def test_pictures(tmp_path, suffix, mode):
    path = tmp_path / f"image.{suffix}"
    Image.fromarray(COLOUR).convert(mode).save(path)
    shown = np.asarray(Image.open(path).convert("RGB"))
    np.testing.assert_array_equal(pixels(path), pixels(shown))
    assert sfd.open_image(path).pixel_size is None


@pytest.mark.parametrize("deep", [GREY.astype(np.uint16) * 251, COLOUR.astype(np.uint16) * 251])
def test_sixteen_bit_pngs_keep_their_depth(tmp_path, deep):
    (tmp_path / "misnamed.tif").write_bytes(imagecodecs.png_encode(deep))
    np.testing.assert_array_equal(pixels(tmp_path / "misnamed.tif", channel=0), np.atleast_3d(deep)[..., 0])


@pytest.mark.parametrize(
    ("side", "message"), [(2**30, "too large"), (100_000, "too large"), (30_000, "declared size")]
)
def test_a_png_that_lies_about_its_size(tmp_path, side, message):
    content = bytearray(imagecodecs.png_encode(GREY))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(sfd.InputError, match=message):
        sfd.open_image(tmp_path / "a.png")


@pytest.mark.parametrize(
    "array",
    [
        GREY,
        GREY.astype(">f4").T,
        texture((2, 3, 20, 30)),
        np.asfortranarray(texture((2, 20, 30))),
        COLOUR,
        GREY[:, :9],
    ],
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(pixels(tmp_path / "a.npy", region="3:17,2:8"), pixels(array)[..., 3:17, 2:8])


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "npy"])
def test_truncated_files(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    np.save(path, COLOUR) if suffix == "npy" else Image.fromarray(COLOUR).save(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(sfd.InputError, match="truncated or damaged"):
        sfd.open_image(path)


def test_missing_empty_and_unknown_files(tmp_path):
    (tmp_path / "empty.tif").touch()
    (tmp_path / "notes.tif").write_text("not an image")
    for name, message in (
        ("none.tif", "does not exist"),
        ("empty.tif", "is empty"),
        ("notes.tif", "known image format"),
        ("", "folder"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            sfd.open_image(tmp_path / name)


def test_colour_deconvolution_recovers_each_stain():
    stains = {"hematoxylin": [0.65, 0.70, 0.29], "eosin": [0.07, 0.99, 0.11], "dab": [0.27, 0.57, 0.78]}
    amounts = COLOUR / 255 * 0.4
    stained = (255 * 10 ** -(amounts @ list(stains.values()))).round().astype(np.uint8)
    for index, name in enumerate(stains):
        np.testing.assert_allclose(pixels(stained, channel=name), amounts[..., index], atol=0.03)
    with pytest.raises(sfd.InputError, match="eosin"):
        sfd.open_image(GREY, channel="eosin")


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_stains_honour_the_bits_that_a_camera_fills(tmp_path, bits):
    amounts = COLOUR[..., 0] / 255 * 0.4
    amounts[:10] = 0
    stained = ((2**bits - 1) * 10 ** -(amounts[..., None] * [0.07, 0.99, 0.11])).round().astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.ome.tif", stained, photometric="rgb", metadata={"SignificantBits": bits})
    np.testing.assert_allclose(pixels(tmp_path / "a.ome.tif", channel="eosin"), amounts, atol=0.005)
    with pytest.warns(UserWarning, match=f"as in {bits} bits"):
        np.testing.assert_allclose(pixels(stained, channel="eosin"), amounts, atol=0.005)


def test_a_declared_scale_that_the_shapes_contradict(tmp_path):
    write_ome_zarr(tmp_path, texture((1, 1, 1, 60, 90)), "0.4")
    attributes = tmp_path / ".zattrs"
    attributes.write_text(attributes.read_text().replace("1500", "1000"))
    assert sfd.open_image(tmp_path, level=1).pixel_size == (1.5, 1.5)


def test_masked_integers_and_a_trailing_single_channel():
    np.testing.assert_array_equal(pixels(np.ma.masked_less(GREY, 99)), np.where(GREY < 99, np.nan, GREY))
    np.testing.assert_array_equal(pixels(GREY[..., None]), GREY)
