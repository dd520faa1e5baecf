"""A result knows which channel and series it is of, whatever those are called."""

import json

import numpy as np
import pytest
import tifffile
import vendors
import zarr
from support import SPOTS, lattice, write_ngff

import symfd_dask as sfd

PLANES = np.stack([lattice((96, 96), spacing) for spacing in (16, 24, 32)])
COUNTS = [36, 16, 9]


def with_channels(path, names):
    metadata = {"axes": "CYX", "Channel": {"Name": names}}
    tifffile.imwrite(path, PLANES, ome=True, photometric="minisblack", metadata=metadata)
    return path


def recorded_by_0_2(result, **source):
    attributes = json.loads((result / ".zattrs").read_text())
    del attributes["symfd"]["source"]["series_identity"]
    attributes["symfd"]["source"] |= source
    (result / ".zattrs").write_text(json.dumps(attributes))


@pytest.mark.parametrize(
    "names", [["DAPI"] * 3, ["1", "2", "0"], ["1", "", "b"], ["dapi", "DAPI", " dapi"], ["488", "488", "2"]]
)
def test_each_channel_has_its_own_result_and_finds_its_pixels_again(tmp_path, names):
    path = with_channels(tmp_path / "a.ome.tif", names)
    for channel, count in enumerate(COUNTS):
        out = tmp_path / f"{channel}.zarr"
        assert sfd.run(path, out, SPOTS, channel=channel).summary["objects"] == count
        assert sfd.run(path, out, SPOTS, channel=channel).summary["tiles_computed"] == 0
        np.testing.assert_array_equal(sfd.open_result(out).open_source().data, PLANES[channel])
        for other in {0, 1, 2} - {channel}:
            with pytest.raises(sfd.InputError, match="channel was"):
                sfd.run(path, out, SPOTS, channel=other)
    sfd.plotting.preview(out, tmp_path / "a.png", source=path)


def test_a_repeated_name_is_refused_and_digits_that_name_another_channel_are_warned_of(tmp_path):
    with pytest.raises(sfd.InputError, match="no single channel"):
        sfd.open_image(with_channels(tmp_path / "a.ome.tif", ["a", "a", "b"]), channel="a")
    with pytest.warns(UserWarning, match="called '1' has the index 0"):
        image = sfd.open_image(with_channels(tmp_path / "b.ome.tif", ["1", "2", "3"]), channel="1")
    np.testing.assert_array_equal(image.data, PLANES[1])


def test_an_old_record_that_fits_two_channels_is_refused_with_the_remedy(tmp_path, out):
    path = with_channels(tmp_path / "a.ome.tif", ["DAPI", "DAPI", "GFP"])
    sfd.run(path, out, SPOTS, channel=0)
    recorded_by_0_2(out, channel="DAPI")
    for use in (lambda: sfd.run(path, out, SPOTS, channel=0), sfd.open_result(out).open_source):
        with pytest.raises(sfd.InputError, match=r"2 channels.*--overwrite"):
            use()
    assert len(sfd.open_result(out).objects.points) == COUNTS[0]


def test_a_channel_that_has_gained_a_name_is_the_same(tmp_path, out):
    path = with_channels(tmp_path / "a.ome.tif", ["DAPI", "GFP", "RFP"])
    sfd.run(path, out, SPOTS, channel=1)
    recorded_by_0_2(out, channel="1")
    assert sfd.run(path, out, SPOTS, channel="GFP").summary["tiles_computed"] == 0


def test_each_of_a_lifs_namesakes_is_a_series(tmp_path, out):
    path = tmp_path / "a.lif"
    vendors.write_lif(path, {f"Series00{at}": plane[None, None] for at, plane in enumerate(PLANES)})
    path.write_bytes(path.read_bytes().replace(*(name.encode("utf-16-le") for name in ("Series001", "Series000"))))
    assert [series["name"] for series in sfd.describe(path)["series"]] == ["Series000", "Series000", "Series002"]
    for series, plane in enumerate(PLANES):
        np.testing.assert_array_equal(sfd.open_image(path, series=series).data, plane)
    with pytest.raises(sfd.InputError, match=r"2 series called.*0, 1"):
        sfd.open_image(path, series="Series000")
    sfd.run(path, out, SPOTS, series=1)
    recorded_by_0_2(out, reading=[])  # whose series 1 was the third image
    for use in (lambda: sfd.run(path, out, SPOTS, series=1), sfd.open_result(out).open_source):
        with pytest.raises(sfd.InputError, match="--overwrite"):
            use()


def test_an_image_in_a_group_that_grows_is_known_by_its_path_and_pixels(tmp_path, out):
    path = tmp_path / "wells.zarr"
    zarr.open_group(path, zarr_format=2)
    for name, plane in (("a", PLANES[0]), ("c", PLANES[2])):
        write_ngff(path / name, plane, "yx", [1, 1])
    result = sfd.run(path, out, SPOTS, series="c")
    write_ngff(path / "b", PLANES[1], "yx", [1, 1])
    np.testing.assert_array_equal(result.open_source().data, PLANES[2])
    with pytest.raises(sfd.InputError, match="another source"):
        sfd.run(path, out, SPOTS, series="b")
