from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BLOBS, EDGES, RIDGES, assert_same_maps, texture

import symfd_dask as sfd
from symfd_dask.pipeline import detect as detecting
from symfd_dask.pipeline.halos import BOUNDARIES, pad_lazily, read_padded

boundaries = st.sampled_from(BOUNDARIES)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 30), boundaries)
def test_padding_is_numpys_even_when_wider_than_the_image(height, width, halo, boundary):
    image = np.arange(1, height * width + 1).reshape(height, width)
    expected = np.pad(image, halo, boundary)
    np.testing.assert_array_equal(pad_lazily(da.from_array(image, 5), (halo, halo), boundary), expected)
    window = slice(-halo, height + halo), slice(-halo, 1)
    np.testing.assert_array_equal(
        read_padded(image.__getitem__, image.shape, window, boundary), expected[:, : halo + 1]
    )


@given(
    st.sampled_from([(1, 1), (5, 600), (257, 40), (300, 530), (2, 30, 290)]),
    st.sampled_from([7, 33, 100, 256, 300, 1000]),
    boundaries,
    st.sampled_from([EDGES, RIDGES, BLOBS, sfd.Strongest(RIDGES, RIDGES.replace(max_width=9))]),
    st.booleans(),
)
def test_any_chunking_gives_the_whole_images_maps(shape, chunk, boundary, detector, holes):
    image = texture(shape)
    image = np.where(texture(shape, 1) > 170, np.nan, image) if holes else image
    chunks = (*shape[:-2], max(chunk, shape[-2] // 8), chunk)
    assert_same_maps(
        *(sfd.detect(each, detector, boundary=boundary) for each in (da.from_array(image, chunks), image))
    )


@pytest.mark.parametrize("engine", ["fast", "numpy"])
@pytest.mark.parametrize("detector", [EDGES, RIDGES, BLOBS], ids=lambda detector: detector.feature)
def test_the_cells_leave_no_seams(detector, engine):
    """Moving a periodic image moves the seams of the cells, and must move nothing else."""
    image = texture((96, 600))
    plain = sfd.detect(image, detector, boundary="wrap", engine=engine).measure
    moved = sfd.detect(np.roll(image, 101, 1), detector, boundary="wrap", engine=engine).measure
    assert (np.abs(np.roll(moved, -101, 1) - plain) <= 1e-3).mean() >= 0.9999


def test_a_halo_wider_than_a_cell():
    detector = sfd.Edges(min_width=190, max_width=190, orientations=2, min_contrast=0.01)
    image = texture((40, 1400))
    assert detector.halo > 512
    assert_same_maps(sfd.detect(da.from_array(image, 100), detector), sfd.detect(image, detector))


def test_detect_is_lazy_and_makes_one_pass_for_all_maps():
    image = da.from_array(texture((512, 512)), 256)
    with dask.config.set(scheduler=mock.Mock(side_effect=AssertionError("computed too early"))):
        maps = sfd.detect(image, RIDGES.replace(min_contrast="auto"))
    assert maps.measure.dtype == np.float32
    with mock.patch.object(detecting, "measure_tile", side_effect=detecting.measure_tile) as measure:
        maps.compute()
    assert measure.call_count == 4


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        (RIDGES, {"boundary": "mean"}, "boundary"),
        (RIDGES, {"engine": "gpu"}, "engine"),
        (RIDGES.replace(support=None), {}, "in-memory"),
        (sfd.Ridges, {}, "detector"),
    ],
)
def test_mistakes(detector, options, message):
    with pytest.raises(sfd.InputError, match=message):
        sfd.detect(da.zeros((9, 9)), detector, **options)
