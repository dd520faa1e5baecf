from unittest import mock

import av
import numpy as np
import pytest
from support import BLOBS, colours, discs, pixels, texture
from vendors import write_video

import symfd_dask as sfd
from symfd_dask.sources.formats import video

FRAMES = np.stack([np.roll(colours((48, 64)), shift, 1) for shift in range(40)])
KINDS = [
    ("mp4", "libx264", "yuv420p", {"g": 12, "bf": 3}),
    ("mov", "libx264", "yuv420p", {"g": 12, "bf": 3, "x264-params": "open-gop=1:scenecut=0:b-adapt=0"}),
    ("mkv", "libx264", "yuv420p", {"g": 12, "bf": 3}),
    ("avi", "libx264", "yuv420p", {"g": 12, "bf": 3}),
    ("avi", "mpeg4", "yuv420p", {"g": 12, "bf": 2}),
    ("mp4", "mpeg4", "yuv420p", {"g": 12, "bf": 2}),
    ("avi", "mjpeg", "yuvj420p", {}),
    ("avi", "rawvideo", "bgr24", {}),
]


@pytest.fixture
def forgetful(monkeypatch):
    """As with frames too large to keep."""
    monkeypatch.setattr(video, "MIN_CACHE_BYTES", 0)


@pytest.mark.parametrize(("suffix", "codec", "pixel_format", "options"), KINDS)
def test_frames_in_any_order_are_those_of_playing_it_through(
    tmp_path, forgetful, suffix, codec, pixel_format, options
):
    write_video(path := tmp_path / f"a.{suffix}", FRAMES, codec, pixel_format, **options)
    with av.open(str(path)) as file:
        played = [frame.to_ndarray(format="rgb24")[..., 1] for frame in file.decode(video=0)]
    [described], image = sfd.describe(path)["series"], sfd.open_image(path, channel="green")
    assert (image.shape, described["steps"], described["warnings"]) == (
        (40, 48, 64),
        {"t": [pytest.approx(0.04), "second"]},
        [],
    )
    for number in np.random.default_rng(0).permutation(40):
        np.testing.assert_array_equal(image.data[number].compute(scheduler="synchronous"), played[number], number)


@pytest.mark.parametrize(("dtype", "pixel_format"), [("u1", "gray"), ("u2", "gray16le")])
def test_lossless_grey_keeps_its_values(tmp_path, dtype, pixel_format):
    frames = texture((5, 48, 64)).astype(dtype) * (1 if dtype == "u1" else 201)
    write_video(tmp_path / "a.avi", frames, "ffv1", pixel_format)
    np.testing.assert_array_equal(pixels(tmp_path / "a.avi"), frames)


def test_a_run_gives_blobs_by_frame_and_decodes_each_frame_about_once(tmp_path, out, forgetful):
    frames = np.stack([discs((48, 64), [(24, 12 + at)], 8, 200) for at in range(40)]).astype(np.uint8)
    write_video(tmp_path / "a.mp4", frames, "libx264", "yuv420p", g=100)
    starts = mock.patch.object(
        video.VideoContainer, "_frames_from", autospec=True, side_effect=video.VideoContainer._frames_from
    )
    with starts as started:
        result = sfd.run(tmp_path / "a.mp4", out, BLOBS.replace(polarity="bright", min_contrast=40), workers=1)
    assert started.call_count == 1
    blobs = result.objects.points.compute()
    assert blobs["t"].tolist() == list(range(40))
    np.testing.assert_allclose(blobs["x"], 12 + blobs["t"], atol=0.5)


def test_uneven_times_get_a_warning_and_cut_files_an_error(tmp_path):
    write_video(tmp_path / "a.mp4", FRAMES[:5], "libx264", "yuv420p", times=[0, 1, 2, 9, 10])
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert len(pixels(tmp_path / "a.mp4")) == 5
    for name in ("b.mp4", "b.avi"):
        write_video(path := tmp_path / name, FRAMES, "mpeg4", "yuv420p")
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
        with pytest.raises(sfd.InputError, match="truncated or damaged"):
            sfd.open_image(path)


def test_a_title_that_is_not_utf8_does_no_harm(tmp_path):
    write_video(path := tmp_path / "a.avi", FRAMES[:3], "rawvideo", "bgr24")
    data = path.read_bytes()
    assert b"Lavf" in data
    path.write_bytes(data.replace(b"Lavf", b"\xb5\xff\xe9f"))
    assert sfd.open_image(path).shape == (3, 48, 64)
