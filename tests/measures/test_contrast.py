import json

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import assert_same_maps

import symfd_dask as sfd
from symfd_dask.evaluation import make_scene, score
from symfd_dask.measures.contrast import contrast_in_memory, heights, sample_windows

SCENE = make_scene("simple-ridges", noise="medium", size=384, seed=5)


def beta(image):
    return sfd.detect(image, sfd.Blobs()).detector.min_contrast


@pytest.mark.parametrize("kind", [sfd.Edges, sfd.Ridges, sfd.Blobs])
@pytest.mark.parametrize("blur", [0, 0.7])
def test_almost_nothing_is_found_in_pure_noise(kind, blur):
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(500, 20, (512, 512)), blur)
    assert sfd.extract(sfd.detect(noise, kind())).mask.mean() < 3e-4


@pytest.mark.parametrize("convert", [lambda a: a, lambda a: a.astype(np.uint16) * 200 + 9000, lambda a: a / 255e6])
def test_widths_alone_give_a_good_result_for_any_type(convert):
    found = sfd.extract(sfd.detect(convert(SCENE.image), sfd.Ridges(min_width=3, max_width=10)))
    assert score(found, SCENE.truth).fom > 0.85


def test_glass_and_missing_pixels_do_not_sway_the_estimate():
    glass = np.random.default_rng(0).normal(240, 0.7, (768, 768))
    missing = np.full((768, 768), np.nan)
    for surroundings in (glass, missing, np.zeros((768, 768))):
        surroundings[:384, :384] = SCENE.image
        assert beta(surroundings) == pytest.approx(beta(SCENE.image), rel=0.1)


def test_the_estimate_is_made_once_whatever_the_chunks():
    image = SCENE.image * np.linspace(0.2, 1, 384)
    assert_same_maps(sfd.detect(da.from_array(image, 100), sfd.Blobs()), sfd.detect(image, sfd.Blobs()))


@pytest.mark.parametrize(("where", "value"), [(np.s_[:, :40], 0), (np.s_[100:116, 100:116], 20_000)])
def test_a_margin_or_a_speck_does_not_hide_the_features(where, value):
    image = np.random.default_rng(0).normal(2000, 5, (512, 512))
    image[np.arange(512) % 50 // 5 == 6] += 100
    image[where] = value
    assert sfd.detect(image, sfd.Ridges()).measure[32::50, 200:].min() > 0.3


@pytest.mark.parametrize("kind", [sfd.Edges, sfd.Ridges, sfd.Blobs])
def test_noise_of_a_few_grey_levels(kind):
    rng = np.random.default_rng(0)
    for noise in (rng.poisson(0.1, (384, 384)), rng.normal(100, 0.25, (384, 384)).round()):
        assert sfd.extract(sfd.detect(noise.astype(np.uint8), kind())).mask.mean() < 3e-4


def test_a_lone_feature_that_every_patch_misses(out):
    image = np.zeros((64, 20_000), np.uint8)
    image[28:36, 135:143] = 100
    assert not any(image[window].any() for window in sample_windows(image.shape))
    maps = sfd.detect(image, sfd.Blobs())
    assert maps.detector.min_contrast == 14
    assert_same_maps(sfd.detect(da.from_array(image, 4096), sfd.Blobs()), maps)
    assert sfd.run(image, out, sfd.Blobs()).summary["objects"] == 1


@pytest.mark.parametrize("kind", ["image", "polygon"])
def test_it_is_taken_inside_a_small_mask(kind, out, tmp_path):
    rng = np.random.default_rng(0)
    image, inside = rng.normal(500, 60, (1500, 1500)).astype(np.float32), np.s_[700:830, 330:460]
    image[inside] = rng.normal(500, 4, (130, 130))
    mask = np.zeros(image.shape, bool)
    mask[inside] = True
    if kind == "polygon":
        ring = [[330, 700], [460, 700], [460, 830], [330, 830], [330, 700]]
        (mask := tmp_path / "mask.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    result = sfd.run(image, out, sfd.Blobs(), mask=mask, objects=False)
    assert result.maps.detector.min_contrast == pytest.approx(beta(image[inside]), rel=0.15)


def test_a_given_contrast_is_not_taken_for_the_automatic_one(out):
    sfd.run(SCENE.image, out, sfd.Blobs(min_contrast=77), objects=False)
    with pytest.raises(sfd.InputError, match="min_contrast was 77"):
        sfd.run(SCENE.image, out, sfd.Blobs(), objects=False)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 90), st.integers(1, 90), st.sampled_from([sfd.Edges, sfd.Ridges, sfd.Blobs]), st.floats(0, 0.9)
)
def test_any_small_image_with_holes_has_a_contrast_in_its_own_units(height, width, kind, missing):
    rng = np.random.default_rng(height)
    image = np.where(rng.random((height, width)) < missing, np.nan, rng.normal(size=(height, width)))
    plain, scaled = (contrast_in_memory(pixels, kind()).min_contrast for pixels in (image, 1e6 * image + 3e8))
    assert np.isfinite(plain)
    assert scaled == pytest.approx(1e6 * plain, rel=0.01)


@settings(max_examples=60)
@given(height=st.integers(1, 70), width=st.integers(1, 70), reach=st.integers(1, 25))
def test_the_top_hat_is_that_of_scipy(height, width, reach):
    stack, square = np.random.default_rng(reach).normal(size=(2, height, width)).astype(np.float32), 2 * reach + 1
    expected = ndimage.white_tophat(stack, (1, square, square), mode="nearest")
    np.testing.assert_array_equal(heights._top_hat(stack, square), expected)
