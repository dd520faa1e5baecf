"""Pixel sizes, steps and sets of files, in each vendor's spelling."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import EDGES, pixels, texture

import symfd_dask as sfd

GREY = texture((48, 64))


def text_tag(code, text):
    return code, "s", 0, text, True


FEI = "[User]\r\n[Scan]\r\nPixelWidth=3.3724e-006\r\nPixelHeight=3.3724e-006\r\n"
METASERIES = (
    '<MetaData><PlaneInfo><prop id="spatial-calibration-state" type="bool" value="on"/>'
    + "".join(f'<prop id="spatial-calibration-{axis}" type="float" value="0.65"/>' for axis in "xy")
    + '<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>'
)
VENDORS = {
    "FEI": ({"extratags": [text_tag(34682, FEI)]}, 3.3724),
    "Zeiss": (
        {"extratags": [text_tag(34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 26.37 nm\r\n")]},
        0.02637,
    ),
    "Zeiss SEM": ({"extratags": [text_tag(34118, "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 10 nm\r\n")]}, 0.16),
    "Tescan": ({"extratags": [(50431, 1, 40, b"\0\1PixelSizeX=2.5e-8\r\nPixelSizeY=2.5e-8\r\n", True)]}, 0.025),
    "DigitalMicrograph": (
        {"extratags": [text_tag(65003, "nm"), text_tag(65004, "nm"), (65009, "d", 1, 2.0), (65010, "d", 1, 2.0)]},
        0.002,
    ),
    "Micro-Manager": ({"extratags": [text_tag(51123, json.dumps({"PixelSizeUm": 0.11}))]}, 0.11),
    "ImageJ": ({"description": "ImageJ=1.51\nunit=um\n", "resolution": (4000, 4000), "resolutionunit": 3}, 2.5),
    "MetaMorph": ({"description": METASERIES, "software": "MetaSeries"}, 0.65),
    "resolution tag": ({}, 25400 / 64),
}


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_vendors_size_beats_the_resolution_tag_and_is_credited(tmp_path, vendor):
    options, size = VENDORS[vendor]
    tifffile.imwrite(
        tmp_path / "a.tif", GREY, **{"resolution": (64, 64), "resolutionunit": 2, "metadata": None} | options
    )
    assert sfd.open_image(tmp_path / "a.tif").pixel_size == pytest.approx((size, size))
    assert vendor in sfd.describe(tmp_path / "a.tif")["series"][0]["pixel_size_source"]


@pytest.mark.filterwarnings("ignore:.*no usable pixel size")
@pytest.mark.parametrize("tag", [text_tag(34682, "[User]\r\n"), text_tag(51123, json.dumps({"PixelSizeUm": 0}))])
def test_an_uncalibrated_microscope_has_no_size(tmp_path, tag):
    tifffile.imwrite(
        tmp_path / "a.tif", GREY, resolution=(10000, 10000), resolutionunit=3, metadata=None, extratags=[tag]
    )
    assert sfd.open_image(tmp_path / "a.tif").pixel_size is None


def test_a_data_bar_is_pointed_out(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[text_tag(34682, FEI + "[Image]\r\nResolutionY=40\r\n")])
    with pytest.warns(UserWarning, match="--region 0:40,:"):
        sfd.open_image(tmp_path / "a.tif")


@pytest.mark.parametrize("vendor", ["FEI", "Zeiss", "Tescan", "DigitalMicrograph"])
def test_a_data_bar_that_no_tag_records_is_found_in_the_pixels(tmp_path, vendor, recwarn):
    image, options = texture((200, 160)), VENDORS[vendor][0]
    tifffile.imwrite(tmp_path / "plain.tif", image, **options)
    image[176:] = 0
    image[182:192, 10:60:3] = 255
    tifffile.imwrite(tmp_path / "bar.tif", image, **options)
    sfd.open_image(tmp_path / "plain.tif")
    sfd.open_image(tmp_path / "bar.tif", region="0:176,:")
    assert not recwarn
    with pytest.warns(UserWarning, match="--region 0:176,:"):
        sfd.open_image(tmp_path / "bar.tif")


@pytest.mark.parametrize(
    ("options", "doubt"),
    [
        ({"resolution": (300, 300), "resolutionunit": 2}, "300 dpi, which may be only a print setting"),
        ({"ome": True, "metadata": {"PhysicalSizeX": 1, "PhysicalSizeY": 1}}, "exactly 1 um"),
    ],
)
def test_a_run_warns_of_a_size_that_may_never_have_been_measured(tmp_path, out, options, doubt, recwarn):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **options)
    sfd.open_image(tmp_path / "a.tif", pixel_size="1um")
    assert not recwarn
    with pytest.warns(UserWarning, match=doubt):
        sfd.run(tmp_path / "a.tif", out, EDGES, objects=False)


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_a_cameras_dpi_is_no_size_and_its_orientation_is_reported(tmp_path, suffix):
    exif = Image.Exif()
    exif[274], exif.get_ifd(34665)[37386] = 6, 50.0
    Image.fromarray(GREY).save(tmp_path / f"a.{suffix}", exif=exif, dpi=(300, 300))
    with pytest.warns(UserWarning, match="orientation"):
        assert sfd.open_image(tmp_path / f"a.{suffix}").pixel_size is None


@pytest.mark.parametrize(
    "options",
    [
        {
            "imagej": True,
            "metadata": {"axes": "TZYX", "unit": "um", "spacing": 2.5, "finterval": 2, "tunit": "min"},
        },
        {
            "ome": True,
            "metadata": {"axes": "TZYX", "PhysicalSizeZ": 2500, "PhysicalSizeZUnit": "nm", "TimeIncrement": 120},
        },
        {
            "ome": True,
            "metadata": {
                "axes": "TZYX",
                "Plane": {"DeltaT": [0, 1, 120, 121], "PositionZ": [5, 7.5] * 2, "PositionZUnit": ["µm"] * 4},
            },
        },
    ],
)
def test_z_and_time_steps_reach_the_result_and_its_export(tmp_path, out, options):
    tifffile.imwrite(tmp_path / "a.tif", texture((2, 2, 20, 30)), **options)
    sfd.export(sfd.run(tmp_path / "a.tif", out, EDGES, objects=False), tmp_path / "b.ome.tif")
    expected = {"t": [120, "second"], "z": [2.5, "micrometer"]}
    assert sfd.describe(out)["steps"] == sfd.describe(tmp_path / "b.ome.tif")["series"][0]["steps"] == expected


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_part_of_an_imagej_stack_that_kept_the_wholes_description(tmp_path, compression):
    stack, description = texture((4, 40, 48)), "ImageJ=1.51\nimages=10\nframes=10\nunit=um\n"
    tifffile.imwrite(
        tmp_path / "a.tif", stack, description=description, metadata=None, photometric="minisblack",
        resolution=(2, 2), resolutionunit=1, compression=compression,
    )  # fmt: skip
    with pytest.warns(UserWarning, match="counts 10 planes"):
        np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), stack)
        assert sfd.open_image(tmp_path / "a.tif").pixel_size == (0.5, 0.5)


def ome(*images, uuid="metadata"):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{uuid}">{"".join(images)}</OME>'


def image(name, size, files=(), data="", planes=None):
    data += "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{file}">{file}</UUID></TiffData>'
        for z, file in enumerate(files)
    )
    return (
        f'<Image Name="{name}"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="64" SizeY="48" SizeC="1" '
        f'SizeT="1" SizeZ="{planes or len(files) or 1}" PhysicalSizeX="{size}" PhysicalSizeY="{size}">'
        f"{data}</Pixels></Image>"
    )


def write_plane(path, value, xml):
    tifffile.imwrite(path, GREY // 2 + value, description=xml, metadata=None)


FILES = [f"z{z}.ome.tif" for z in range(3)]


@pytest.mark.parametrize("holder", ["set.companion.ome", FILES[0], None])
def test_a_set_of_files_opens_whole_from_any_of_them_and_runs_once_in_a_batch(tmp_path, holder):
    stack = image("stack", 0.2, FILES)
    if holder == "set.companion.ome":
        (tmp_path / holder).write_text(ome(stack), "utf-8-sig")
    for z, name in enumerate(FILES):
        write_plane(
            tmp_path / name,
            z,
            ome(stack if holder in (None, name) else f'<BinaryOnly MetadataFile="{holder}"/>', uuid=name),
        )
    for path in list(tmp_path.iterdir()):
        np.testing.assert_array_equal(pixels(path), [GREY // 2 + z for z in range(3)])
        assert sfd.open_image(path).pixel_size == (0.2, 0.2)
    with pytest.warns(UserWarning, match="part of"):
        assert sfd.run_batch(tmp_path, tmp_path / "out", EDGES)["status"].tolist() == ["ok"]
    (tmp_path / FILES[1]).unlink()
    with pytest.raises(sfd.InputError, match=f"lacks {FILES[1]}"):
        sfd.open_image(tmp_path / FILES[2])
    if holder:
        (tmp_path / holder).unlink()
        with pytest.raises(sfd.InputError, match="metadata file"):
            sfd.open_image(tmp_path / FILES[2])


@pytest.mark.filterwarnings("ignore:.*(not beside it|holds 2 images)")
@pytest.mark.parametrize(
    "other", [image("overview", 10, data="<MetadataOnly/>"), image("overview", 10, ["b.ome.tif"])]
)
def test_metadata_is_that_of_the_image_whose_pixels_the_file_holds(tmp_path, other):
    xml = ome(other, image("scan", 0.2, ["a.ome.tif"]), uuid="a.ome.tif")
    write_plane(tmp_path / "renamed.tif", 7, xml)
    for _ in range(2):
        np.testing.assert_array_equal(pixels(tmp_path / "renamed.tif"), GREY // 2 + 7)
        assert sfd.open_image(tmp_path / "renamed.tif").pixel_size == (0.2, 0.2)
        write_plane(tmp_path / "b.ome.tif", 9, xml.replace('UUID="a.ome.tif"', 'UUID="b.ome.tif"'))


def test_planes_that_were_never_acquired_are_missing(tmp_path):
    write_plane(tmp_path / "a.ome.tif", 0, ome(image("stack", 1, data='<TiffData IFD="0"/>', planes=2)))
    with pytest.warns(UserWarning, match="1 of its 2 planes"):
        np.testing.assert_array_equal(pixels(tmp_path / "a.ome.tif"), [GREY // 2, GREY * np.nan])


def test_ome_xml_that_is_absurd_or_broken(tmp_path):
    write_plane(tmp_path / "a.tif", 0, ome(image("stack", 1, data="<TiffData/>", planes=2_500_000_000)))
    with pytest.raises(sfd.InputError, match="1,000,000 planes"):
        sfd.open_image(tmp_path / "a.tif")
    write_plane(tmp_path / "a.tif", 0, ome("<Image>"))
    with pytest.warns(UserWarning, match="OME-XML cannot be read"):
        assert sfd.open_image(tmp_path / "a.tif").shape == GREY.shape


@pytest.mark.filterwarnings("ignore:.*not square")
@pytest.mark.parametrize(
    ("typed", "size"),
    [
        ("0,5um", 0.5), ("0,25", 0.25), ("2,0 µm", 2), ("0.5 UM/px", 0.5), ("500 nm per pixel", 0.5),
        ("0.5mpp", 0.5), ("0.5,0.25um", (0.5, 0.25)), ("0,5um,0,25um", (0.5, 0.25)), ("1,5; 2,5", (1.5, 2.5)),
        ("1.5x2.5um", (1.5, 2.5)), ("1um,5um", (1, 5)), ("(1, 5)", (1, 5)),
    ],
)  # fmt: skip
def test_sizes_as_people_type_them(typed, size, recwarn):
    assert sfd.open_image(GREY, pixel_size=typed).pixel_size == tuple(np.broadcast_to(size, 2))
    assert not [warning for warning in recwarn if "pair" in str(warning.message)]


@pytest.mark.filterwarnings("ignore:.*not square")
def test_a_comma_that_may_be_either_keeps_its_meaning_and_names_the_other():
    with pytest.warns(UserWarning, match=r"read as a pair.*write 1\.5um"):
        assert sfd.open_image(GREY, pixel_size="1,5um").pixel_size == (1, 5)
