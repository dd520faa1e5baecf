import pickle
import struct
import zlib
from unittest import mock

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import RIDGES, pixels, run_python, texture

import symfd_dask as sfd
from symfd_dask.sources.formats.tiff_segments import SegmentReader

GREY = texture((70, 90))
COLOUR = np.stack([texture((70, 90), seed) for seed in range(3)], -1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.tif"


@pytest.mark.parametrize(
    "compression", [None, "zlib", "lzw", "zstd", "packbits", "lzma", "jpeg", "jpeg2000", "webp"]
)
@pytest.mark.parametrize("layout", [{"tile": (32, 48)}, {"rowsperstrip": 16}, {"bigtiff": True, "byteorder": ">"}])
def test_compressions_and_layouts(path, compression, layout):
    tifffile.imwrite(path, COLOUR, compression=compression, **layout)
    np.testing.assert_array_equal(pixels(path, channel="green"), tifffile.imread(path)[..., 1])


@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"compression": "zlib", "predictor": True}])
def test_sample_types(path, dtype, options):
    tifffile.imwrite(path, (GREY // 2).astype(dtype), **options)
    np.testing.assert_array_equal(pixels(path), GREY // 2)


@given(
    st.integers(0, 69), st.integers(0, 89), st.integers(1, 70), st.integers(1, 90), st.sampled_from([None, "zlib"])
)
def test_any_region(path, top, left, height, width, compression):
    tifffile.imwrite(path, GREY, rowsperstrip=7, compression=compression)
    image = sfd.open_image(path, region=f"{top}:{top + height}, {left}:{left + width}")
    np.testing.assert_array_equal(image.data, GREY[top : top + height, left : left + width])


@pytest.mark.parametrize("options", [{}, {"tile": (32, 32), "compression": "lzw"}])
def test_planar_colour_and_luminance(path, options):
    tifffile.imwrite(path, np.moveaxis(COLOUR, -1, 0), photometric="rgb", planarconfig="separate", **options)
    np.testing.assert_array_equal(pixels(path, channel="blue"), COLOUR[..., 2])
    np.testing.assert_allclose(pixels(path), COLOUR @ [0.2126, 0.7152, 0.0722], atol=1e-3)


@pytest.mark.parametrize("bits", [1, 4, 8])
@pytest.mark.parametrize("compression", [None, "packbits"])
def test_min_is_white_at_any_depth(path, bits, compression):
    values = GREY >> (8 - bits)
    if bits == 4:  # tifffile does not pack compressed samples, so the tags are corrected afterwards
        tifffile.imwrite(
            path,
            values[:, ::2] << 4 | values[:, 1::2],
            photometric="miniswhite",
            compression=compression,
            metadata=None,
        )
        with tifffile.TiffFile(path, mode="r+") as tiff:
            tiff.pages[0].tags["BitsPerSample"].overwrite(4)
            tiff.pages[0].tags["ImageWidth"].overwrite(90)
    else:
        tifffile.imwrite(
            path, values.astype(bool) if bits == 1 else values, photometric="miniswhite", compression=compression
        )
    np.testing.assert_array_equal(pixels(path), 2**bits - 1 - values)


@pytest.mark.parametrize(
    ("mode", "options"),
    [("P", {}), ("CMYK", {}), ("YCbCr", {}), ("YCbCr", {"compression": "jpeg"}), ("1", {"compression": "group4"})],
)
def test_colour_models_give_what_a_viewer_shows(path, mode, options):
    Image.fromarray(COLOUR).convert(mode).save(path, **options)
    shown = np.asarray(
        Image.fromarray(COLOUR).convert(mode).convert("RGB") if not options else Image.open(path).convert("RGB")
    )
    found = pixels(path) * 255 if mode == "1" else pixels(path, channel="red")
    np.testing.assert_allclose(found.astype(int), shown[..., 0], atol=2)


def test_subsampled_ycbcr_outside_jpeg(path):
    blocks = GREY.reshape(35, 2, 45, 2).transpose(0, 2, 1, 3).reshape(35, 45, 4)
    packed = np.concatenate([blocks, np.full((35, 45, 2), 128, np.uint8)], -1).tobytes()
    tifffile.imwrite(
        path,
        iter([zlib.compress(packed)]),
        shape=COLOUR.shape,
        dtype="u1",
        photometric="ycbcr",
        subsampling=(1, 1),
        compression="zlib",
        rowsperstrip=70,
    )
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["YCbCrSubSampling"].overwrite((2, 2))
    np.testing.assert_allclose(pixels(path), GREY, atol=1)


@pytest.mark.parametrize("flavour", [{"ome": True}, {"imagej": True}])
def test_a_display_table_leaves_intensities_alone(path, flavour):
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    with tifffile.TiffWriter(path, **flavour) as tiff:
        tiff.write(GREY, photometric="minisblack", extratags=[(320, "H", 768, green.ravel(), False)])
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(3)
    np.testing.assert_array_equal(pixels(path), GREY)


@pytest.mark.parametrize("colour", [True, False])
def test_transparent_pixels_are_missing(path, colour):
    alpha = np.where(GREY < 90, 0, 255).astype(np.uint8)
    tifffile.imwrite(
        path,
        np.dstack([GREY] * (3 if colour else 1) + [alpha]),
        photometric="rgb" if colour else "minisblack",
        extrasamples=["unassalpha"],
    )
    np.testing.assert_array_equal(pixels(path), np.where(alpha, GREY, np.nan))


def test_the_orientation_tag_is_reported_and_not_applied(path):
    tifffile.imwrite(path, GREY, extratags=[(274, "H", 1, 6, True)])
    with pytest.warns(UserWarning, match="orientation"):
        np.testing.assert_array_equal(pixels(path), GREY)


def test_ome_series_levels_channels_and_planes(path):
    stack = texture((2, 3, 4, 64, 80))
    metadata = {
        "axes": "TCZYX",
        "PhysicalSizeX": 250,
        "PhysicalSizeY": 250,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeYUnit": "nm",
        "Channel": {"Name": ["DAPI", "488", "Cy5"]},
    }
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(stack, subifds=1, tile=(32, 32), photometric="minisblack", metadata=metadata)
        tiff.write(stack[..., ::4, ::4], subfiletype=1, photometric="minisblack")
        tiff.write(COLOUR, metadata={"Name": "overview"})
    with pytest.raises(sfd.InputError, match=r"0 \(DAPI\), 1 \(488\), 2 \(Cy5\)"):
        sfd.open_image(path)
    np.testing.assert_array_equal(pixels(path, channel="cy5"), stack[:, 2])
    np.testing.assert_array_equal(pixels(path, channel="488", level=1), stack[:, 1, :, ::4, ::4])
    np.testing.assert_array_equal(pixels(path, series="Overview", channel=0), COLOUR[..., 0])
    image = sfd.open_image(path, channel=0, level=-1)
    assert (image.pixel_size, image.unit, image.plane_axes) == ((1, 1), "micrometer", ("t", "z"))
    for options, named in (
        ({"level": 2}, "level"),
        ({"series": 2}, "series"),
        ({"channel": 3}, "channel"),
        ({"region": "99:,:"}, "region"),
    ):
        with pytest.raises(sfd.InputError, match=named):
            sfd.open_image(path, **{"channel": 0} | options)


@pytest.mark.parametrize("unit", ["um", "micron", "microns", "\\u00B5m"])
@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_hyperstacks(path, unit, truncate):
    stack = texture((3, 2, 40, 60)).astype(np.uint16)
    tifffile.imwrite(
        path, stack, imagej=True, truncate=truncate, resolution=(4, 4), metadata={"axes": "ZCYX", "unit": unit}
    )
    np.testing.assert_array_equal(pixels(path, channel=1), stack[:, 1])
    assert sfd.open_image(path, channel=1).pixel_size == (0.25, 0.25)


def test_svs(path):
    description = "Aperio Image Library v12\r\n90x70 (32x32) JPEG/RGB Q=90|AppMag = 20|MPP = 0.499"
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(COLOUR, tile=(32, 32), description=description, metadata=None)
        tiff.write(COLOUR[::5, ::5], description=description, metadata=None)
        tiff.write(COLOUR[::4, ::4], tile=(16, 16), description=description, metadata=None)
    assert sfd.open_image(path, level=1).pixel_size == pytest.approx((1.996, 1.996))
    assert sfd.open_image(path, series="thumbnail").pixel_size is None
    np.testing.assert_array_equal(pixels(path, level=1, channel="red"), COLOUR[::4, ::4, 0])


def test_ndpi(path):
    tags = [(65420, "I", 1, 1, False), (65421, "f", 1, 20.0, False), (271, "s", 0, "Hamamatsu", False)]
    tifffile.imwrite(
        path,
        COLOUR,
        compression="jpeg",
        rowsperstrip=70,
        resolution=(40000, 40000),
        resolutionunit=3,
        extratags=tags,
        metadata=None,
    )
    with tifffile.TiffFile(path) as tiff:
        assert tiff.is_ndpi
        np.testing.assert_array_equal(pixels(path, channel="blue"), tiff.asarray()[..., 2])
    assert sfd.open_image(path).pixel_size == pytest.approx((0.25, 0.25))


def test_qptiff(path):
    def description(kind, name):
        fields = f"<ImageType>{kind}</ImageType><Name>{name}</Name>"
        return f"<PerkinElmer-QPI-ImageDescription>{fields}</PerkinElmer-QPI-ImageDescription>"

    options = {"software": "PerkinElmer-QPI", "resolution": (20000, 20000), "resolutionunit": 3, "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        for index, name in enumerate(["DAPI", "FITC"]):
            tiff.write(
                COLOUR[..., index], tile=(32, 32), description=description("FullResolution", name), **options
            )
        tiff.write(COLOUR[::5, ::5], description=description("Thumbnail", ""), **options)
    np.testing.assert_array_equal(pixels(path, channel="FITC"), COLOUR[..., 1])
    assert sfd.open_image(path, channel=0).pixel_size == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(("dpi", "size"), [(72, None), (96, None), (1, None), (2540, (10, 10))])
def test_a_default_resolution_is_no_size(path, dpi, size):
    tifffile.imwrite(path, GREY, resolution=(dpi, dpi), resolutionunit="INCH")
    assert sfd.open_image(path).pixel_size == (size and pytest.approx(size))
    assert sfd.open_image(path, pixel_size="250nm").pixel_size == (0.25, 0.25)


def test_pixels_that_are_not_square_get_a_warning(path):
    tifffile.imwrite(path, GREY, resolution=(2540, 1270), resolutionunit="INCH")
    with pytest.warns(UserWarning, match="not square"):
        assert sfd.open_image(path).pixel_size == pytest.approx((20, 10))


def test_a_single_raw_strip_is_read_by_rows(path):
    tifffile.imwrite(path, texture((2000, 2000)), rowsperstrip=2000)
    with mock.patch.object(
        SegmentReader, "_read_bytes", autospec=True, side_effect=SegmentReader._read_bytes
    ) as read:
        sfd.open_image(path, region="500:600,700:800").data.compute()
    assert sum(call.args[3] for call in read.call_args_list) == 100 * 100


def test_a_run_decodes_each_tile_once_and_keeps_planes_apart(path, out):
    tifffile.imwrite(path, stack := texture((2, 500, 300)), tile=(128, 128), compression="zlib")
    with mock.patch.object(SegmentReader, "_decode", autospec=True, side_effect=SegmentReader._decode) as decode:
        result = sfd.run(path, out, RIDGES, tile=256, workers=1)
    assert decode.call_count == 2 * 4 * 3
    np.testing.assert_array_equal(result.maps.measure, sfd.detect(stack, RIDGES).measure)


@pytest.mark.parametrize("rows", [4, 600])
def test_a_run_decodes_each_strip_once(path, out, rows):
    tifffile.imwrite(path, texture((600, 900)), rowsperstrip=rows, compression="zlib")
    with mock.patch.object(SegmentReader, "_decode", autospec=True, side_effect=SegmentReader._decode) as decode:
        sfd.run(path, out, RIDGES.replace(min_contrast="auto"), tile=256, objects=False)
    assert decode.call_count == 600 // rows


def test_an_image_reopens_in_another_process(path, tmp_path):
    tifffile.imwrite(path, GREY, tile=(16, 16))
    (tmp_path / "pickle").write_bytes(pickle.dumps(sfd.open_image(path).data))
    done = run_python(
        "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).sum().compute())", tmp_path / "pickle"
    )
    assert int(done.stdout) == GREY.sum()


@pytest.mark.parametrize(
    "options", [{}, {"tile": (32, 32), "compression": "zlib"}, {"ome": True}, {"imagej": True}]
)
@pytest.mark.parametrize("kept", [0.001, 0.3, 0.8])
def test_truncated_files_are_refused_when_opened(path, options, kept):
    tifffile.imwrite(path, texture((5, 64, 64)), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(sfd.InputError, match="truncated or damaged"):
        sfd.open_image(path, channel=0)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"ImageWidth": 4_000_000_000}, "too large"),
        ({"ImageWidth": 500_000, "ImageLength": 500_000}, "declared size"),
        ({"Compression": 9999}, "codec"),
    ],
)
def test_absurd_headers_and_missing_codecs(path, tags, message):
    tifffile.imwrite(path, GREY, tile=(16, 16), compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, value in tags.items():
            tiff.pages[0].tags[name].overwrite(value)
    with pytest.raises(sfd.InputError, match=message):
        sfd.open_image(path)


def test_a_header_without_an_image(path):
    path.write_bytes(struct.pack("<2sHI", b"II", 42, 0))
    with pytest.raises(sfd.InputError, match="damaged"):
        sfd.open_image(path)


def test_channels_on_pages_of_a_plain_tiff(path):
    tifffile.imwrite(path, np.moveaxis(COLOUR, -1, 0), photometric="minisblack", metadata={"axes": "CYX"})
    np.testing.assert_array_equal(pixels(path.as_uri(), channel=2), COLOUR[..., 2])
    with pytest.raises(sfd.InputError, match="3 channels"):
        sfd.open_image(path)
    tifffile.imwrite(path, texture((20, 30, 5)), metadata={"axes": "YXC"})
    with pytest.raises(sfd.InputError, match="y and x last"):
        sfd.open_image(path)


def test_each_page_has_its_own_palette(path):
    frames = [Image.fromarray(COLOUR[..., order]).quantize(16) for order in ([0, 1, 2], [2, 0, 0])]
    frames[0].save(path, save_all=True, append_images=frames[1:])
    np.testing.assert_array_equal(
        pixels(path, channel="red"), [np.asarray(one.convert("RGB"))[..., 0] for one in frames]
    )


def test_further_images_are_not_passed_over_in_silence(path):
    for _ in range(2):
        tifffile.imwrite(path, GREY, append=True)
    with pytest.warns(UserWarning, match="--series"):
        sfd.open_image(path)
