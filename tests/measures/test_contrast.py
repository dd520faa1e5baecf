import dask.array as da
import numpy as np
import pytest
from support import assert_same_maps

import symfd_dask as sfd
from symfd_dask.evaluation import make_scene, score

SCENE = make_scene("simple-ridges", noise="medium", size=384, seed=5)


def beta(image):
    return sfd.detect(image, sfd.Blobs()).detector.min_contrast


@pytest.mark.parametrize("kind", [sfd.Edges, sfd.Ridges, sfd.Blobs])
def test_almost_nothing_is_found_in_pure_noise(kind):
    noise = np.random.default_rng(3).normal(500, 20, (512, 512))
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
