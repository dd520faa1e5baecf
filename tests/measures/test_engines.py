"""The engines against each other, and what must not change their result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BLOBS, EDGES, RIDGES, across, assert_same_maps, step, texture, turn

import symfd_dask as sfd
from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.planar import reference
from symfd_dask.measures.planar.cells import _mean_l1_norm, is_blank
from symfd_dask.measures.planar.fast import basis, fft
from symfd_dask.measures.planar.footprint import rank_bounds
from symfd_dask.molecules.support import kernels

IMAGE = texture((90, 117))
each_feature = pytest.mark.parametrize("detector", [EDGES, RIDGES, BLOBS], ids=lambda detector: detector.feature)


def assert_close(first, second, tolerance=1e-3):
    assert (second > 0).mean() > 0.005
    assert (np.abs(first - second) > tolerance).mean() < 1e-3


@pytest.mark.parametrize(
    "detector",
    [
        EDGES,
        RIDGES,
        BLOBS,
        EDGES.replace(steering="shear", search_scales="finest"),
        RIDGES.replace(wavelet="gauss1", orientations=7, scales_per_octave=17, polarity="dark"),
        RIDGES.replace(wavelet="gauss4", steering="shear", search_scales=(1,), min_contrast=1),
        BLOBS.replace(generator="tensor", min_contrast=2),
        BLOBS.replace(generator="tensor", symmetry=3, orientations=6, min_contrast=2),
    ],
)
def test_the_fast_engine_agrees_with_numpy(detector):
    fast, slow = (sfd.detect(IMAGE, detector, engine=name) for name in ("fast", "numpy"))
    both = (fast.measure > 0.1) & (slow.measure > 0.1)
    assert both.sum() > 30
    assert np.abs(fast.measure - slow.measure)[(fast.measure > 0) | (slow.measure > 0)].mean() < 0.005
    assert np.median(np.abs(fast.height / slow.height - 1)[both]) < 0.005
    if fast.width is not None:
        assert np.median(np.abs(fast.width / slow.width - 1)[both]) < 0.005
    if fast.orientation is not None:
        assert np.median(turn(fast.orientation, slow.orientation)[both]) < 0.2
    for family in detector.bank.families:
        levels = basis.compress(family, basis.PRIMARY_ERROR).levels
        assert all(len(level.parities) <= rank_bounds(family)[level.step] for level in levels)


@pytest.mark.parametrize(("symmetry", "orientations"), [(2, 8), (3, 6), (3, 12), (6, 12)])
@pytest.mark.parametrize("name", ["fast", "numpy"])
def test_rounding_does_not_choose_between_a_square_molecules_two_best_directions(symmetry, orientations, name):
    detector = BLOBS.replace(generator="tensor", symmetry=symmetry, orientations=orientations, min_contrast=2)
    jitter = np.random.default_rng(0).normal(0, 1e-4, IMAGE.shape)
    plain = sfd.detect(IMAGE, detector, engine=name).measure
    assert_close(sfd.detect(IMAGE + jitter, detector, engine=name).measure, plain)
    assert_close(sfd.detect(IMAGE.T, detector, engine=name).measure.T, plain)


@lean_kernel
def inverse(samples, size, radices, twiddles):
    fft.inverse(samples, 0, 16, size, radices, 0, twiddles, 0)


@given(st.integers(2, 700))
def test_the_fft_equals_numpys(at_least):
    size = fft.cheapest_size(at_least)
    values, plan = np.random.default_rng(size).normal(size=(size, 2, 8)).astype(np.float32), fft.plan_for(size)
    buffer = np.empty_like(values)
    buffer[plan.places] = values
    inverse(buffer, size, plan.radices, plan.twiddles)
    expected = np.fft.ifft(values[:, 0] + 1j * values[:, 1], axis=0) * size
    np.testing.assert_allclose(buffer[:, 0] + 1j * buffer[:, 1], expected, atol=1e-4)


@each_feature
@given(offset=st.floats(-1e9, 1e9), exponent=st.integers(-4, 20))
def test_offset_and_contrast_do_not_matter(detector, offset, exponent):
    gain = 10.0**exponent
    plain = sfd.detect(IMAGE, detector)
    moved = sfd.detect((IMAGE + offset) * gain, detector.replace(min_contrast=detector.min_contrast * gain))
    assert_close(moved.measure, plain.measure)
    assert np.nanmedian(moved.height / plain.height) == pytest.approx(gain, rel=1e-4)


@each_feature
@pytest.mark.parametrize(
    ("move", "angle"),
    [(np.flipud, lambda a: -a), (np.fliplr, lambda a: -a), (np.transpose, lambda a: np.pi / 2 - a)],
)
def test_flips_and_transposition(detector, move, angle):
    plain, moved = sfd.detect(IMAGE, detector), sfd.detect(move(IMAGE), detector)
    assert_close(move(moved.measure), plain.measure)
    if plain.orientation is not None:
        assert np.nanquantile(turn(move(moved.orientation), angle(plain.orientation)), 0.99) < 0.01


@each_feature
def test_a_pixel_does_not_see_past_the_halo(detector):
    image = texture((60, 200)).astype(float)
    changed = image.copy()
    changed[:, 30 + detector.halo :] = 255 - changed[:, 30 + detector.halo :]
    before, after = (sfd.detect(each, detector, engine="numpy").measure for each in (image, changed))
    np.testing.assert_allclose(after[:, :30], before[:, :30], atol=1e-6)


@pytest.mark.parametrize("width", [0.8, 2, 6])
def test_a_block_that_is_called_blank_holds_nothing_even_in_the_worst_case(width):
    """The image that a molecule responds to most is the sign of that molecule."""
    detector = sfd.Ridges(min_width=width, max_width=width, orientations=2, min_contrast=1)
    family = detector.bank.primary
    worst = np.sign(next(kernels(family.molecules(0), family.radius))) / 2
    verdicts = []
    for spread in np.geomspace(0.3, 1.3, 12):
        verdicts.append(is_blank(worst * spread, detector))
        if verdicts[-1]:
            assert not reference.match(np.pad(worst, detector.halo), detector, 1 / spread).measure.size
    assert (verdicts[0], verdicts[-1]) == (True, False)


@pytest.mark.parametrize("wavelet", ["gauss1", "gauss2", "gauss6"])
@pytest.mark.parametrize("feature", [sfd.Edges, sfd.Ridges])
def test_the_norms_of_wide_molecules_are_not_underrated(feature, wavelet):
    """They decide what is blank, and are taken from every few samples."""
    bank = feature(min_width=60, max_width=60, length=60, orientations=4, wavelet=wavelet).bank
    exact = max(np.abs(kernel).sum() for kernel in kernels(bank.primary.molecules(0), bank.primary.radius))
    assert exact <= _mean_l1_norm(bank) * 1.0001 < 1.05 * exact


@pytest.mark.parametrize("dtype", ["u2", ">u2", ">i4", "i8", "f2", ">f4", "f8"])
def test_every_real_type_gives_the_same_maps(dtype):
    assert_close(sfd.detect(IMAGE.astype(dtype), RIDGES).measure, sfd.detect(IMAGE, RIDGES).measure)


def test_boolean_and_offset_sixteen_bit_images():
    bar = np.abs(across(41, 0)) < 3
    assert sfd.detect(bar, RIDGES.replace(min_contrast=0.25)).measure[20, 20] == pytest.approx(0.75, abs=0.02)
    assert_same_maps(sfd.detect(IMAGE.astype(np.uint16) + 65000, RIDGES), sfd.detect(IMAGE, RIDGES))


@each_feature
@pytest.mark.parametrize("name", ["fast", "numpy"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (2, 3, 9, 17)])
def test_tiny_and_constant_images(detector, name, shape):
    for beta in ("auto", 0):
        flat = sfd.detect(np.full(shape, 0.1), detector.replace(min_contrast=beta), engine=name)
        assert flat.measure.shape == shape
        assert flat.measure.dtype == np.float32
        assert not flat.measure.any()
        assert np.isnan(flat.height).all()
    rough = sfd.detect(np.random.default_rng(0).random(shape), detector.replace(min_contrast="auto"), engine=name)
    assert ((rough.measure >= 0) & (rough.measure <= 1)).all()


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((0, 5)), "empty"),
        (np.zeros((4, 4), complex), "real numbers"),
        (np.zeros(5), "two axes"),
        ("a.tif", "open_image"),
    ],
)
def test_what_is_no_image_is_refused(image, message):
    with pytest.raises(sfd.InputError, match=message):
        sfd.detect(image, RIDGES)


@each_feature
@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_missing_pixels_make_no_feature_of_their_own(detector, missing):
    image = 1000 + np.random.default_rng(0).normal(size=(150, 300)) + np.linspace(0, 40, 300)
    image[across(300, 0.5)[:150] > -30] = image[20, 20] = missing
    assert not sfd.detect(image, detector).measure.any()


def test_a_ridge_is_measured_right_up_to_a_hole():
    image = 80 * step(2.5 - np.abs(across(121, 0)))
    holed = np.ma.masked_array(image, np.broadcast_to(np.arange(121) > 80, image.shape))
    whole, cut = sfd.detect(image, RIDGES), sfd.detect(holed, RIDGES)
    assert not cut.measure[:, 81:].any()
    assert (cut.measure[60, :81] > 0.5).all()
    np.testing.assert_allclose(cut.measure[60, :60], whole.measure[60, :60], atol=0.02)
