import av
import numpy as np
import pytest
import tifffile
from matplotlib import colormaps
from support import BLOBS, RIDGES, across, discs, step

import symfd_dask as sfd
from symfd_dask.cli.main import main

ANGLES = np.radians([-60, -20, 30, 70])


def frames(path):
    with av.open(str(path)) as film:
        return [frame.to_ndarray(format="rgb24") for frame in film.decode()], film.streams.video[0].average_rate


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    """The result of a line that turns from frame to frame."""
    path = tmp_path_factory.mktemp("film") / "a.tif"
    stack = np.array([100 * step(2 - np.abs(across(90, angle))) for angle in ANGLES], np.uint8)
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TYX", "finterval": 0.25})
    return sfd.run(path, path.with_name("a.ome.zarr"), RIDGES.replace(polarity="bright")).path


def test_each_frame_has_its_own_colour_at_the_sources_rate(turning, tmp_path):
    assert main(["export", turning, str(tmp_path / "a.mp4")]) == 0
    pictures, rate = frames(tmp_path / "a.mp4")
    assert rate == 4
    for picture, angle in zip(pictures, ANGLES, strict=True):
        np.testing.assert_allclose(
            picture[364, 364], colormaps["hsv"](angle / np.pi + 0.5, bytes=True)[:3], atol=25
        )


@pytest.mark.parametrize("show", ["curvature", "height", "fibre"])
def test_other_colours(turning, tmp_path, show):
    sfd.export(turning, tmp_path / "a.mp4", show=show, fps=12.5)
    pictures, rate = frames(tmp_path / "a.mp4")
    assert rate == 12.5 and all(np.ptp(own[340:390, 340:390], axis=2).max() > 30 for own in pictures)


def test_blobs_are_ringed_where_they_are(tmp_path):
    stack = np.array([discs((60, 120), [(30, x)], 8) for x in (20, 60, 100)])
    result = sfd.run(stack, tmp_path / "a.ome.zarr", BLOBS.replace(polarity="bright"))
    sfd.export(result, tmp_path / "a.mp4", source=stack)
    for picture, x in zip(frames(tmp_path / "a.mp4")[0], (20, 60, 100), strict=True):
        coloured = np.argwhere(np.ptp(picture[:360], axis=2) > 30)
        assert (coloured.mean(0) + 0.5) / 6 - 0.5 == pytest.approx((30, x), abs=1)


def test_another_image_is_named_as_the_wrong_source(tmp_path):
    stack = np.array([discs((40, 40), [(20, 20)], 8)] * 2)
    tifffile.imwrite(tmp_path / "a.tif", np.stack([stack] * 3, -1).astype(np.uint8), photometric="rgb")
    result = sfd.run(tmp_path / "a.tif", tmp_path / "a.zarr", BLOBS.replace(channel="eosin"))
    for source, cause in (
        (stack, "not the result's source.*2 × 40 × 40.*'eosin'"),
        (tmp_path / "no.tif", "no.tif"),
    ):
        with pytest.raises(sfd.InputError, match=cause):
            sfd.export(result, tmp_path / "a.mp4", source=source)


def test_refusals(turning, undisturbed, tmp_path):
    for result, name, options, cause in (
        (undisturbed, "a.mp4", {}, "single plane"),
        (turning, "a.mp4", {"show": "colour"}, "show must be one of"),
        (turning, "a.mp4", {"fps": 0}, "fps must be"),
        (turning, "a.csv", {"fps": 5}, "for films"),
    ):
        with pytest.raises(sfd.InputError, match=cause):
            sfd.export(result, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
