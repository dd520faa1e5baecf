"""What must not set the automatic contrast, and noise that must not pass for features."""

import functools
import io
from functools import cache

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

import symfd_dask as sfd
from symfd_dask.measures.contrast import contrast_in_memory

SIDE, HEIGHT = 640, 20
Y, X = np.indices((SIDE, SIDE))
WHITE = np.random.default_rng(7).normal(size=(SIDE, SIDE))
RADIUS = np.hypot(Y - SIDE / 2, X - SIDE / 2)
ACROSS = 0.8 * Y + 0.6 * X
KINDS = {
    "ridges": (sfd.Ridges(polarity="bright"), ACROSS % 47 < 5),
    "any ridges": (sfd.Ridges(), ACROSS % 47 < 5),
    "edges": (sfd.Edges(), ACROSS % 90 < 45),
    "blobs": (sfd.Blobs(polarity="bright"), np.hypot(Y % 45 - 22, X % 45 - 22) < 6),
}


def beta(image, detector):
    return contrast_in_memory(image, detector).min_contrast


def labelled(image):
    page = Image.new("L", (200, 110), 255)
    ImageDraw.Draw(page).multiline_text(
        (4, 4), "Slide 2041-B 40x\nH&E 12/03 lot 77\nWard 9, bay 314", font_size=24
    )
    image[20:130, 20:220] = page
    return image


@cache
def scattered(count, radius):
    places = np.random.default_rng(1).uniform(20, SIDE - 20, (count, 2))
    return np.any([np.hypot(Y - y, X - x) < radius for y, x in places], 0)


DISTURBANCES = {
    "black surround": lambda image: np.where(RADIUS < 300, image, 0),
    "wide surround": lambda image: np.where(RADIUS < 190, image, 0),
    "noisy surround": lambda image: np.where(RADIUS < 300, image, 8 + 2 * WHITE),
    "vignette": lambda image: image - 120 * (RADIUS / 450) ** 2,
    "label": labelled,
    "scale bar": lambda image: np.where((abs(Y - 600) < 4) & (abs(X - 480) < 120), 255, image),
    "saturated patch": lambda image: np.where(np.hypot(Y - 200, X - 250) < 110, 255, image),
    "glass": lambda image: np.where((Y < 260) & (X < 260), image, 240 + 0.3 * WHITE),
    "strong spots": lambda image: image + 3000 * scattered(8, 6),
    "strong lines": lambda image: image + 3000 * ((abs(Y - 0.3 * X - 100) < 3) | (abs(X - 0.2 * Y - 400) < 3)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_it_does_not_set_the_contrast(kind, disturbance):
    detector, features = KINDS[kind]
    image = 130 + HEIGHT * ndimage.gaussian_filter(1.0 * features, 0.7) + 2 * WHITE
    plain = beta(image, detector)
    assert 0.75 < beta(DISTURBANCES[disturbance](image), detector) / plain < 1.33


def compressed(image, quality):
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file))


def blurred(sigma):
    noise = ndimage.gaussian_filter(WHITE, sigma)
    return 5 * noise / noise.std()


NOISES = {
    "blurred by 1": lambda image: image + blurred(1),
    "blurred by 2.5": lambda image: image + blurred(2.5),
    "enlarged": lambda image: image + 5 * ndimage.zoom(WHITE[:214, :214], 3, order=1)[:SIDE, :SIDE],
    "JPEG of quality 40": lambda image: compressed(image + 6 * WHITE, 40),
    "JPEG of quality 80": lambda image: compressed(image + 3 * WHITE, 80),
    "rising": lambda image: image + WHITE * np.linspace(1, 12, SIDE),
    "loud in a corner": lambda image: image + WHITE * np.where((Y < 260) & (X < 260), 10, 3),
}


@functools.cache
def found_in_the_lower_part(kind, add_noise):
    detector, features = KINDS[kind]
    return sfd.extract(sfd.detect(add_noise(100 + 80.0 * (features & (Y > 320))), detector)).mask


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", NOISES)
def test_noise_does_not_pass_for_features(kind, noise):
    empty = sfd.extract(sfd.detect(NOISES[noise](np.full(WHITE.shape, 100.0)), KINDS[kind][0]))
    assert len(empty.points) <= (12 if kind == "blobs" else 500)

    clean, noisy = (found_in_the_lower_part(kind, add) for add in (np.asarray, NOISES[noise]))
    assert noisy[:300].sum() <= (12 if kind == "blobs" else 500)
    assert (ndimage.distance_transform_edt(~noisy)[clean] <= 2).mean() > 0.85


def test_the_surround_of_a_fundus_photograph():
    green, detector = data.retina()[..., 1], sfd.Ridges(min_width=3, max_width=14, polarity="dark")
    inside = np.where(ndimage.minimum_filter(green, 15) > 20, green, np.nan)
    assert beta(green, detector) == pytest.approx(beta(inside, detector), rel=0.2)


@pytest.mark.parametrize(
    ("detector", "features"),
    [
        (sfd.Ridges(), ACROSS % 14 < 5),
        (sfd.Ridges(), (Y % 16 < 5) | (X % 16 < 5)),
        (sfd.Edges(), (Y // 12 + X // 12) % 2),
        (sfd.Blobs(), np.hypot(Y % 18 - 9, X % 18 - 9) < 6),
    ],
)
def test_dense_features_do_not_pass_for_noise(detector, features):
    assert beta(100.0 * features + 2 * WHITE, detector) < 25


@pytest.mark.parametrize("frame", [20, 200])
@pytest.mark.parametrize("polarity", ["bright", "both"])
def test_a_white_frame_around_a_dim_picture_of_blobs(frame, polarity):
    image = (10 + 30 * ndimage.gaussian_filter(1.0 * scattered(200, 9), 1.5) + WHITE)[:256, :256].round()
    detector = sfd.Blobs(min_width=8, max_width=40, polarity=polarity)
    assert 0.1 < beta(np.pad(image, frame, constant_values=255), detector) / 30 < 0.25
