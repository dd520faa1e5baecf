"""Every kind of TIFF that we read, against GDAL."""

import itertools

import imagecodecs
import numpy as np
import openslide
import pytest
import rasterio
import tifffile
from support import EDGES, colours, pixels, rgb, texture, write_geotiff

import symfd_dask as sfd

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SHAPE = (21, 35)
DTYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
SAMPLES = {"minisblack": 1, "miniswhite": 1, "palette": 1, "rgb": 3, "ycbcr": 3, "separated": 4}
MODEL_DTYPES = {"palette": ["u1", "u2"], "ycbcr": ["u1"], "separated": ["u1", "u2"], "rgb": DTYPES[1:]}
LAYOUTS = [{"rowsperstrip": 8}, {"rowsperstrip": SHAPE[0], "bigtiff": True}, {"tile": (16, 16)}]
GENERAL = [None, "packbits", "lzw", "zlib", "zstd", "lzma"]
# Codecs for pictures take only some types; GDAL lacks the last three, which are lossless.
SPECIAL = {
    "jpeg": ["u1"], "webp": ["u1"], "lerc": ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"],
    "jpeg2000": ["u1", "u2"], "png": ["u1", "u2"], "jpegxl": ["u1", "u2"],
}  # fmt: skip
BEYOND_GDAL = ("jpeg2000", "png", "jpegxl")


def random_values(random, dtype, shape):
    if dtype.kind in "iu":
        return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    return random.random(shape) < 0.5 if dtype.kind == "b" else random.normal(0, 100, shape).astype(dtype)


def codings(dtype, model, planar, order):
    yield from ({"compression": name} for name in GENERAL)
    if (dtype != "?" and dtype[1] != "8") or dtype == "f8":
        yield {"compression": "zlib", "predictor": True}
    for name, dtypes in SPECIAL.items():
        suits = model == "rgb" if name == "webp" else model in ("minisblack", "miniswhite", "rgb")
        # These have a byte order of their own, and writers disagree on whether the TIFF's comes on top.
        if dtype in dtypes and suits and not planar and (order == "<" or dtype[1] == "1"):
            yield {"compression": name} | ({"subsampling": (1, 1)} if (name, model) == ("jpeg", "rgb") else {})


def as_shown(stored, model, dtype, table):
    if model == "miniswhite":
        return 1 - stored if dtype.kind == "b" else -stored if dtype.kind == "f" else ~stored
    if model == "palette":
        return table[stored[0]].transpose(2, 0, 1)
    if model == "separated" and dtype.itemsize == 2:  # GDAL converts only 8 bits
        return (65535 - stored[:3]) * (1 - stored[3] / 65535)
    return stored[: min(SAMPLES[model], 3)]


@pytest.mark.parametrize(
    ("model", "dtype"), [(model, dtype) for model in SAMPLES for dtype in MODEL_DTYPES.get(model, DTYPES)]
)
def test_every_layout_byte_order_and_compression(tmp_path, model, dtype):
    random, path, count = np.random.default_rng(0), tmp_path / "a.tif", SAMPLES[model]
    stored = random_values(random, np.dtype(dtype), (count, *SHAPE))
    options, table, previous = {"photometric": model}, None, None
    if model == "palette":
        table = random.integers(0, 256, (2 ** (8 * stored.itemsize), 3))
        options["colormap"] = (table.T * 257).astype(np.uint16)
    options |= {"subsampling": (1, 1)} if model == "ycbcr" else {}
    for layout, order, planar in itertools.product(LAYOUTS, "<>", [False, True][: 1 + (count > 1)]):
        for coding in codings(dtype, model, planar, order):
            written = stored[0] if count == 1 else stored if planar else stored.transpose(1, 2, 0)
            tifffile.imwrite(
                path,
                written,
                byteorder=order,
                planarconfig="separate" if planar else None,
                **options,
                **layout,
                **coding,
            )
            expected = stored
            if (
                model in ("ycbcr", "separated")
                and dtype == "u1"
                and "tile" in layout
                and not coding["compression"]
            ):
                expected = previous  # GDAL fails on these, and the pixels are those of the case before
            elif coding["compression"] not in BEYOND_GDAL:
                with rasterio.open(path) as file:
                    expected = file.read()
            previous, expected = expected, as_shown(expected, model, stored.dtype, table)
            images = [sfd.open_image(path, channel=channel) for channel in range(len(expected))]
            found = np.stack([image.data.compute(scheduler="synchronous") for image in images])
            case = f"{layout} {order} {planar} {coding}"
            if model in ("ycbcr", "separated") or coding["compression"] == "jpeg":  # converters round differently
                np.testing.assert_allclose(found.astype(float), expected, atol=1, rtol=0, err_msg=case)
            else:
                np.testing.assert_array_equal(found, expected, case)
            assert found.dtype == (np.uint8 if model == "palette" or dtype == "?" else dtype), case


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *(("u1", {"nbits": 1, "compress": name}) for name in ("ccittrle", "ccittfax3", "ccittfax4")),
        *itertools.product(["u1"], [{"nbits": bits} for bits in (2, 4, 7)]),
        *itertools.product(["u2"], [{"nbits": bits} for bits in (10, 12, 14)]),
        ("u4", {"nbits": 20}),
        ("f4", {"nbits": 24}),
        ("i8", {"compress": "deflate", "predictor": 2}),
    ],
)
@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("layout", [{"blockysize": 8}, {"tiled": True, "blockxsize": 16, "blockysize": 16}])
def test_what_only_gdal_writes(tmp_path, dtype, options, order, layout):
    stored = np.random.default_rng(0).integers(0, 2 ** options.get("nbits", 40), SHAPE).astype(dtype)
    with rasterio.open(write_geotiff(tmp_path / "a.tif", stored, endianness=order, **layout, **options)) as file:
        np.testing.assert_array_equal(pixels(file.name), file.read(1))


def test_a_float64_image_gives_the_curves_of_its_float32_copy(tmp_path, out):
    image = 0.1 + 0.7 * (abs(np.indices((64, 64))[1] - 32) <= 2)
    tifffile.imwrite(tmp_path / "a.tif", image)
    assert sfd.run(tmp_path / "a.tif", out, sfd.Ridges(max_width=8)).summary["objects"] == 1


@pytest.mark.parametrize("layout", [{"tile": (32, 32), "compression": "jpeg"}, {"tile": (32, 32)}])
def test_absent_tiles_are_missing_as_in_openslide(tmp_path, layout):
    tiles = (None if at in (5, 6) else np.full((32, 32, 3), 240, np.uint8) for at in range(16))
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(128, 128, 3), dtype="u1", **layout)
    alpha = np.asarray(openslide.OpenSlide(tmp_path / "a.tif").read_region((0, 0), 0, (128, 128)))[..., 3]
    assert (alpha == 0).sum() == 2 * 32 * 32
    np.testing.assert_array_equal(np.isnan(pixels(tmp_path / "a.tif")), alpha == 0)
    assert not sfd.detect(sfd.open_image(tmp_path / "a.tif"), EDGES).measure.compute().any()


def test_a_tile_that_is_absent_from_one_channel_of_one_plane(tmp_path):
    tiles = (None if at == 13 else np.ones((16, 16), np.uint8) for at in range(24))
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        tiles,
        shape=(3, 2, 32, 32),
        dtype="u1",
        tile=(16, 16),
        compression="zlib",
        metadata={"axes": "ZCYX"},
    )
    expected = np.ones((3, 2, 32, 32))
    expected[1, 1, :16, 16:] = np.nan
    for channel in (0, 1):
        np.testing.assert_array_equal(pixels(tmp_path / "a.ome.tif", channel=channel), expected[:, channel])


@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 0), ("u2", 65535), ("i2", -9999), ("f4", -9999)])
def test_nodata_is_the_stored_value_of_a_min_is_white_file(tmp_path, dtype, nodata):
    image = texture((40, 50)).astype(dtype)
    image[:10] = nodata
    with rasterio.open(write_geotiff(tmp_path / "a.tif", image, nodata=nodata, photometric="miniswhite")) as file:
        np.testing.assert_array_equal(np.isnan(pixels(file.name)), file.read_masks(1) == 0)


@pytest.mark.parametrize("compression", [33003, 33005])
def test_aperios_jpeg_2000_agrees_with_openslide(tmp_path, compression):
    tile = imagecodecs.jpeg2k_encode(colours((64, 64)) // 2 + 64, codecformat="j2k", mct=False, level=0)
    tifffile.imwrite(
        tmp_path / "a.svs", iter([tile]), shape=(64, 64, 3), dtype="u1", tile=(64, 64), compression=compression,
        photometric="rgb", metadata=None, description="Aperio Image Library v10\n64x64|MPP = 0.5",
    )  # fmt: skip
    expected = np.asarray(openslide.OpenSlide(tmp_path / "a.svs").read_region((0, 0), 0, (64, 64)))[..., :3]
    np.testing.assert_allclose(rgb(tmp_path / "a.svs").astype(int), expected, atol=1)


def test_aperios_compression_in_another_programs_file_is_rgb(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.ome.tif", colours((64, 64)), tile=(64, 64), compression=33003, compressionargs={"mct": False}
    )
    np.testing.assert_array_equal(rgb(tmp_path / "a.ome.tif"), colours((64, 64)))


def test_colour_models_and_vendors_that_we_do_not_know(tmp_path):
    tifffile.imwrite(tmp_path / "lab.tif", colours(SHAPE), photometric="cielab")
    with pytest.warns(UserWarning, match="CIELAB is not converted"):
        sfd.open_image(tmp_path / "lab.tif", channel=0)
    for name, message in (("a.vsi", "cellSens"), ("a.NEF", "raw file")):
        tifffile.imwrite(tmp_path / name, colours(SHAPE))
        with pytest.raises(sfd.InputError, match=message):
            sfd.open_image(tmp_path / name)
    tifffile.imwrite(tmp_path / "complex.tif", np.ones(SHAPE, complex))
    with pytest.raises(sfd.InputError, match="real numbers"):
        sfd.open_image(tmp_path / "complex.tif")
