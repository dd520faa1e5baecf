import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from support import assert_same_maps

import symfd_dask as sfd
from symfd_dask.evaluation import make_scene, score
from symfd_dask.measures.contrast import sample_windows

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
    assert maps.detector.min_contrast == 13
    assert_same_maps(sfd.detect(da.from_array(image, 4096), sfd.Blobs()), maps)
    assert sfd.run(image, out, sfd.Blobs()).summary["objects"] == 1
