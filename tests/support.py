"""Images with known truth, and comparisons that several test files share."""

import subprocess
import sys

import numpy as np
import pandas as pd
import zarr
from scipy import ndimage

import symfd_dask as sfd

# Small banks keep the tests quick.
RIDGES = sfd.Ridges(min_width=3, max_width=6, orientations=8, scales_per_octave=2, min_contrast=10)
EDGES = sfd.Edges(min_width=4, max_width=8, orientations=8, min_contrast=10)
BLOBS = sfd.Blobs(min_width=5, max_width=10, min_contrast=10)


def across(size, angle):
    """Each pixel's signed distance from the line through the centre whose tangent has this angle."""
    y, x = np.indices((size, size)) - size // 2
    return y * np.cos(angle) - x * np.sin(angle)


def step(distance):
    """A step from 0 to 1 as pixels of unit width see it."""
    return np.clip(distance + 0.5, 0, 1)


def discs(shape, centres, width, height=100):
    y, x = np.indices(shape)
    return height * np.max([step(width / 2 - np.hypot(y - cy, x - cx)) for cy, cx in centres], 0)


def texture(shape, seed=0):
    """An 8-bit image full of edges, ridges and blobs."""
    sigma = (0,) * (len(shape) - 2) + (2, 2)
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.clip(128 + 300 * field, 0, 255).astype(np.uint8)


def turn(first, second):
    """The difference of two tangent angles, in degrees."""
    return np.abs((np.degrees(first - second) + 90) % 180 - 90)


def assert_same_maps(first, second):
    first, second = first.compute().as_dict(), second.compute().as_dict()
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], name)


def assert_same_objects(first, second):
    first, second = first.compute(), second.compute()
    np.testing.assert_array_equal(first.mask, second.mask)
    np.testing.assert_array_equal(first.filled, second.filled)
    pd.testing.assert_frame_equal(first.points, second.points, check_exact=True)
    pd.testing.assert_frame_equal(first.curves, second.curves, check_exact=True)


def assert_same_result(first, second):
    """Every level of every array, and both tables."""
    results = [sfd.open_result(path) for path in (first, second)]
    assert_same_objects(*(result.objects for result in results))
    for prefix in ("", "labels/centres/", "labels/filled/"):
        for level in range(results[0].levels):
            np.testing.assert_array_equal(*(zarr.open(f"{path}/{prefix}{level}")[:] for path in (first, second)))


def command(*arguments):
    return [sys.executable, "-m", "symfd_dask", *map(str, arguments)]


def run_python(code, *arguments, **options):
    words = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)
