"""Slides, microscopes' files and JPEG 2000."""

import gzip
import shutil
import sys
import zipfile
from pathlib import Path

import mrcfile
import numpy as np
import pydicom
import pytest
import rasterio
import vendors
from PIL import Image
from support import NORTH_UP, colours, pixels, rgb, run_python, texture, without_modules

import symfd_dask as sfd
from symfd_dask.cli.main import main

SCENE = colours((128, 192))


def steps(path, series=0):
    return {axis: step for axis, (step, _) in sfd.describe(path)["series"][series]["steps"].items()}


def test_mirax_is_the_slide_and_never_its_preview(tmp_path):
    vendors.write_mirax(tmp_path / "a.mrxs", SCENE, 32, absent=[*range(6), 8])
    expected = SCENE.astype(float)
    expected[32:64, 64:96] = np.nan
    np.testing.assert_array_equal(rgb(tmp_path / "a.mrxs"), expected[32:])  # the first row was not scanned
    assert sfd.open_image(tmp_path / "a.mrxs").pixel_size == (0.25, 0.25)
    (tmp_path / "a" / "Slidedat.ini").write_text("[GENERAL]\n")
    with pytest.raises(sfd.InputError, match="OpenSlide cannot read"):
        sfd.open_image(tmp_path / "a.mrxs")
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(sfd.InputError, match="only the preview"):
        sfd.open_image(tmp_path / "a.mrxs")


def test_hamamatsu_vms(tmp_path):
    vendors.write_vms(tmp_path / "a.vms", SCENE)
    halves = [np.asarray(Image.open(tmp_path / f"{name}.jpg")) for name in ("left", "right")]
    np.testing.assert_allclose(rgb(tmp_path / "a.vms"), np.hstack(halves), atol=1)
    assert sfd.open_image(tmp_path / "a.vms", level=1).pixel_size == (1, 1)


def test_a_dicom_slide_whose_level_is_no_whole_fraction(tmp_path):
    image = colours((700, 601))
    vendors.write_dicom_level(tmp_path / "0.dcm", image, 64, 0.5)
    vendors.write_dicom_level(tmp_path / "1.dcm", image[::2, ::2], 64, 1, "DERIVED\\PRIMARY\\VOLUME\\RESAMPLED")
    np.testing.assert_array_equal(pixels(tmp_path / "1.dcm", channel="green"), image[..., 1])
    assert sfd.open_image(tmp_path / "1.dcm").pixel_size == (0.5, 0.5)
    reduced = pixels(tmp_path / "0.dcm", channel="green", level=1)
    assert np.nanmean(np.abs(reduced - image[::2, ::2, 1])) < 4
    np.testing.assert_array_equal(
        pixels(tmp_path / "0.dcm", channel=1, level=1, region="201:,190:"), reduced[201:, 190:]
    )


@pytest.mark.parametrize("compressed", [False, True])
def test_a_grey_dicom_slide_has_channels_planes_and_levels(tmp_path, compressed):
    stack, path = texture((2, 3, 70, 90)).astype(np.uint16) * 200, tmp_path / "0.dcm"
    for file, level in ((path, stack), (tmp_path / "1.dcm", stack[..., ::2, ::2])):
        vendors.write_grey_dicom(file, level, ["DAPI", "FITC", "Cy5"], compressed=compressed)
    np.testing.assert_array_equal(pixels(path, channel="fitc"), stack[:, 1])
    np.testing.assert_array_equal(pixels(path, channel=2, level=1), stack[:, 2, ::2, ::2])
    np.testing.assert_array_equal(pixels(path, channel=0)[0, :32, 32:64], pydicom.dcmread(path).pixel_array[1])
    assert (*sfd.open_image(path, channel=0).pixel_size, steps(path)["z"]) == pytest.approx((0.5, 0.5, 2))


def test_a_sparse_grey_dicom_slide_lacks_what_was_not_scanned(tmp_path):
    stack = texture((1, 2, 64, 64))
    vendors.write_grey_dicom(tmp_path / "a.dcm", stack, ["DAPI", "FITC"], kept=[7, 0, 4, 5])
    expected = stack[0, 1].astype(float)
    expected[32:, :32] = np.nan
    np.testing.assert_array_equal(pixels(tmp_path / "a.dcm", channel="FITC"), expected)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_three_channels_of_an_lsm_are_no_colours(tmp_path, dtype):
    stack, path = texture((3, 20, 32)).astype(dtype), tmp_path / "a.lsm"
    vendors.write_lsm(path, stack, {"DAPI": (0, 0, 255), "GFP": (0, 255, 0), "Cy3": (255, 0, 0)})
    for channel in ("Cy3", "red", 2):
        np.testing.assert_array_equal(pixels(path, channel=channel), stack[2])
    with pytest.raises(sfd.InputError, match=r"DAPI.*GFP.*Cy3"):
        sfd.open_image(path)


def test_an_ndtiff_folder_is_one_image_with_named_channels(tmp_path, out):
    stack, folder = texture((3, 2, 40, 48)).astype(np.uint16), tmp_path / "acquisition"
    vendors.write_ndtiff(folder, stack, ["GFP", "DAPI"])
    for source in (folder, folder / "a_NDTiffStack.tif"):
        np.testing.assert_array_equal(pixels(source, channel="DAPI"), stack[:, 1])
    assert main(["ridges", str(folder), str(out), "--channel", "DAPI", "--no-objects"]) == 0
    assert sfd.open_result(out).maps.measure.shape == (3, 40, 48)


def test_ventanas_tiles_are_stitched_or_said_not_to_be(tmp_path):
    vendors.write_ventana(tmp_path / "a.bif", SCENE, 64, 16)
    np.testing.assert_array_equal(rgb(tmp_path / "a.bif"), SCENE[:112, :112])
    assert sfd.open_image(tmp_path / "a.bif", series=1).shape == (32, 16)
    vendors.write_ventana(tmp_path / "row.bif", SCENE, 64, 16, rows=1)  # OpenSlide divides by its 0 upward joints
    with pytest.warns(UserWarning, match="unstitched"):
        assert sfd.open_image(tmp_path / "row.bif").pixel_size == (0.25, 0.25)


def test_leicas_scans_lie_on_one_slide_and_keep_their_numbers(tmp_path):
    vendors.write_leica(tmp_path / "a.scn", {(100, 40): SCENE[:64, :64], (200, 72): SCENE[64:, :96]})
    expected = np.full((164, 128, 3), np.nan)
    expected[:64, :64], expected[100:, 32:] = SCENE[:64, :64], SCENE[64:, :96]
    np.testing.assert_array_equal(rgb(tmp_path / "a.scn"), expected)
    assert sfd.open_image(tmp_path / "a.scn").pixel_size == pytest.approx((0.5, 0.5))
    np.testing.assert_array_equal(rgb(tmp_path / "a.scn", series=1), SCENE[:64, :64])


def test_philips_has_its_size_and_holes_with_or_without_openslide(tmp_path, monkeypatch):
    vendors.write_philips(tmp_path / "a.tiff", SCENE, 64, absent=[1])
    expected = SCENE.astype(float)
    expected[:64, 64:128] = np.nan
    for _ in range(2):
        np.testing.assert_array_equal(rgb(tmp_path / "a.tiff"), expected)
        np.testing.assert_array_equal(rgb(tmp_path / "a.tiff", level=1), SCENE[::2, ::2])
        assert sfd.open_image(tmp_path / "a.tiff", level=1).pixel_size == (0.5, 0.5)
        monkeypatch.setitem(sys.modules, "openslide", None)


def test_nd2_stacks_colour_and_aborted_acquisitions(tmp_path):
    stack, path = texture((2, 3, 2, 20, 32)).astype(np.uint16).transpose(0, 1, 3, 4, 2) * 99, tmp_path / "a.nd2"
    vendors.write_nd2(path, stack, ["DAPI", "GFP"])
    np.testing.assert_array_equal(pixels(path, channel="gfp"), stack[..., 1])
    assert (sfd.open_image(path, channel=0).pixel_size, steps(path)) == ((0.5, 0.5), {"t": 0.25, "z": 2})

    vendors.write_nd2(tmp_path / "short.nd2", stack, ["DAPI", "GFP"], written=4, micrometres=0)
    with pytest.warns(UserWarning, match="2 of its 6 frames"):
        assert np.isnan(pixels(tmp_path / "short.nd2", channel=0)).all((2, 3)).sum() == 2
    assert sfd.describe(tmp_path / "short.nd2")["series"][0]["pixel_size"] is None

    vendors.write_nd2(tmp_path / "colour.nd2", SCENE[None, None, ..., ::-1], ["Brightfield"])
    np.testing.assert_array_equal(rgb(tmp_path / "colour.nd2"), SCENE)


def test_nd2_frames_own_times_come_before_the_set_interval(tmp_path):
    stack, path = texture((4, 2, 20, 32))[..., None], tmp_path / "a.nd2"
    vendors.write_nd2(path, stack, ["GFP"], milliseconds=np.add.outer([0, 400, 800, 1200], [0, 30]))
    assert steps(path)["t"] == pytest.approx(0.4)
    vendors.write_nd2(path, stack, ["GFP"], milliseconds=np.add.outer([0, 400, 800, 9000], [0, 30]))
    with pytest.warns(UserWarning, match="not evenly spaced"):
        sfd.open_image(path)


def test_an_xz_scan_of_a_lif_has_depth_for_rows(tmp_path):
    scan = texture((20, 2, 1, 32))
    vendors.write_lif(tmp_path / "a.lif", {"xz": scan})
    with pytest.warns(UserWarning, match="not square"):
        np.testing.assert_array_equal(pixels(tmp_path / "a.lif", channel=1), scan[:, 1, 0])
        assert sfd.open_image(tmp_path / "a.lif", channel=1).pixel_size == pytest.approx((2, 0.5))


def test_lif_projects(tmp_path):
    stack, path = texture((3, 2, 20, 32)), tmp_path / "a.lif"
    vendors.write_lif(path, {"stack": stack, "photo": SCENE})
    with pytest.warns(UserWarning, match="holds 2 images"):
        np.testing.assert_array_equal(pixels(path, channel=1), stack[:, 1])
    np.testing.assert_array_equal(rgb(path, series="Photo"), SCENE)
    assert sfd.open_image(path, series=1).pixel_size == pytest.approx((0.5, 0.5))
    assert steps(path) == pytest.approx({"z": 2})


@pytest.fixture(scope="module")
def czi(tmp_path_factory):
    """Files that Zeiss' own library wrote from `ramp`. The mosaic's third block was then marked as reduced."""
    folder = tmp_path_factory.mktemp("czi")
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / "czi.zip") as archive:
        archive.extractall(folder)
    return folder


def ramp(shape, step=1):
    return (np.arange(np.prod(shape)) % 251 * step).reshape(shape)


@pytest.mark.parametrize("compression", ["raw", "zstd0", "zstd1"])
def test_czi_stacks_and_colour(czi, compression):
    path = czi / f"stack-{compression}.czi"
    image = sfd.open_image(path, channel="GFP")
    order = [image.plane_axes.index(axis) for axis in "tz"]
    np.testing.assert_array_equal(
        pixels(path, channel="GFP").transpose(*order, 2, 3), ramp((2, 3, 2, 12, 16), 199)[:, :, 1]
    )
    assert (*image.pixel_size, steps(path)["z"]) == pytest.approx((0.5, 0.5, 2))
    np.testing.assert_array_equal(rgb(czi / f"colour-{compression}.czi"), ramp((12, 16, 3)))


def test_czi_mosaics_scenes_and_levels(czi):
    expected = np.full((24, 36), np.nan)
    expected[:16, :20], expected[8:, 16:] = ramp((16, 20)), ramp((16, 20)) + 1
    np.testing.assert_array_equal(pixels(czi / "mosaic.czi", series=0), expected)
    np.testing.assert_array_equal(pixels(czi / "mosaic.czi", series=0, level=1), expected[::2, ::2] * 0 + 77)
    np.testing.assert_array_equal(pixels(czi / "mosaic.czi", series=1), ramp((16, 20)) + 2)
    assert sfd.open_image(czi / "mosaic.czi", series=0, level=1).pixel_size == pytest.approx((2, 2))


def test_czi_blocks_that_are_not_as_declared(tmp_path):
    """Raw pixels are marked as JPEG XR, and the reduced tile lacks a row."""
    image, path = texture((21, 32)), tmp_path / "a.czi"
    full = 4, image.tobytes(), {"X": (0, 32, 32), "Y": (0, 21, 21), "C": (0, 1, 1)}
    reduced = 0, image[:20:2, ::2].tobytes(), {"X": (0, 32, 16), "Y": (0, 21, 11), "C": (0, 1, 1)}
    vendors.write_czi(path, [full, reduced])
    np.testing.assert_array_equal(pixels(path), image)
    np.testing.assert_array_equal(pixels(path, level=1)[:10], image[:20:2, ::2])


@pytest.mark.parametrize(
    "positions", ["<List><Offsets>0.1 1.6 3.1</Offsets></List>", "<Interval><Increment>1.5</Increment></Interval>"]
)
def test_czi_time_steps(tmp_path, positions):
    frames = [
        (0, frame.tobytes(), {"X": (0, 32, 32), "Y": (0, 20, 20), "C": (0, 1, 1), "T": (time, 1, 1)})
        for time, frame in enumerate(texture((3, 20, 32)))
    ]
    vendors.write_czi(
        tmp_path / "a.czi", frames, f"<Dimensions><T><Positions>{positions}</Positions></T></Dimensions>"
    )
    assert steps(tmp_path / "a.czi") == pytest.approx({"t": 1.5})


@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f2", "f4"])
@pytest.mark.parametrize("shape", [(20, 30), (3, 20, 30)])
def test_mrc(tmp_path, dtype, shape):
    volume, path = (texture(shape) // 2).astype(dtype), tmp_path / "a.mrc"
    with mrcfile.new(path, volume) as file:
        file.voxel_size = (20, 20, 50)
        file.set_extended_header(np.zeros(100, "V1"))
    (tmp_path / "a.map.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, tmp_path / "a.map.gz"):
        np.testing.assert_array_equal(pixels(source), volume)
        assert sfd.open_image(source).pixel_size == pytest.approx((0.002, 0.002))
        assert steps(source) == pytest.approx({"z": 0.005} if len(shape) == 3 else {})


def test_imods_bytes_are_unsigned(tmp_path):
    mrcfile.write(tmp_path / "a.rec", texture((20, 30)).view(np.int8))
    with open(tmp_path / "a.rec", "r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    np.testing.assert_array_equal(pixels(tmp_path / "a.rec"), texture((20, 30)))


@pytest.mark.parametrize("suffix", ["jp2", "j2k"])
@pytest.mark.parametrize(
    "image", [texture((300, 270)).astype(np.uint16) * 200, colours((300, 270))], ids=["grey", "rgb"]
)
def test_jpeg_2000_and_its_levels_agree_with_pillow(tmp_path, suffix, image):
    Image.fromarray(image).save(
        path := tmp_path / f"a.{suffix}", tile_size=(128, 128) if image.ndim == 3 else None
    )
    np.testing.assert_array_equal(rgb(path) if image.ndim == 3 else pixels(path), image)
    reduced = Image.open(path)
    reduced.reduce = 1
    reduced.load()
    np.testing.assert_array_equal(pixels(path, level=1, channel=0), np.atleast_3d(reduced)[..., 0])


def test_jpeg_2000_on_a_map(tmp_path):
    with rasterio.open(tmp_path / "a.jp2", "w", "JP2OpenJPEG", 50, 40, 1, "EPSG:32618", NORTH_UP, "uint8") as file:
        file.write(texture((40, 50)), 1)
    [series] = sfd.describe(tmp_path / "a.jp2")["series"]
    assert (series["pixel_size"], series["unit"], series["epsg"]) == ([2, 2], "meter", 32618)


@pytest.mark.parametrize("suffix", ["nd2", "lif", "czi", "mrc", "jp2", "dcm"])
def test_a_truncated_file_is_an_error(tmp_path, czi, suffix):
    path = tmp_path / f"a.{suffix}"
    {
        "nd2": lambda: vendors.write_nd2(path, SCENE[None, None], ["a", "b", "c"]),
        "lif": lambda: vendors.write_lif(path, {"photo": SCENE}),
        "czi": lambda: shutil.copy(czi / "stack-raw.czi", path),
        "mrc": lambda: mrcfile.write(path, SCENE.astype("f4")),
        "jp2": lambda: Image.fromarray(SCENE).save(path),
        "dcm": lambda: vendors.write_dicom_level(path, SCENE, 32, 0.5),
    }[suffix]()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises((sfd.InputError, OSError), match=r"damaged|cannot read"):
        pixels(path, channel=0)


@pytest.mark.slow
def test_without_the_extra_the_message_has_the_command(czi):
    code = without_modules("czifile") + "from symfd_dask.cli.main import main; sys.exit(main())"
    done = run_python(code, "info", czi / "mosaic.czi")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert 'pip install "symfd-dask[formats]"' in done.stderr
