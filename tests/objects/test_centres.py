"""Where blobs are reported: between pixels, and not where only the border's mirror makes one."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import symfd_dask as sfd

Y, X = np.indices((96, 96))


def centres(image, outlines, **fields):
    detector = sfd.Blobs(polarity="bright", outlines=outlines, **fields)
    return sfd.extract(sfd.detect(image, detector)).points


@pytest.mark.parametrize("outlines", [False, True])
@pytest.mark.parametrize(("sigma", "low", "high"), [(1, 2, 8), (1.5, 2, 8), (2.5, 6, 20)])
def test_spots_lock_to_no_grid(outlines, sigma, low, high):
    truth = np.mgrid[18:96:20, 18:96:20].reshape(2, -1).T + np.random.default_rng(1).uniform(-0.5, 0.5, (16, 2))
    image = sum(500 * np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * sigma**2)) for y, x in truth)
    found = centres(image, outlines, min_width=low, max_width=high)[["y", "x"]]
    assert len(found) == 16
    assert np.sqrt(np.mean(KDTree(found).query(truth)[0] ** 2)) < 0.05


@pytest.mark.parametrize("outlines", [False, True])
@pytest.mark.parametrize("slope", [2 * Y + X, ((Y - 48) ** 2 + (X - 48) ** 2) / 30], ids=["ramp", "bowl"])
def test_the_border_feigns_no_blob_but_cuts_real_ones(outlines, slope):
    image = slope + np.random.default_rng(0).normal(0, 2, Y.shape)
    assert len(centres(image, False, min_contrast=8, graph="raw"))
    assert centres(image, outlines, min_contrast=8).empty
    [blob] = centres(image + 100 * (np.hypot(Y - 2, X - 48) < 6), outlines, min_contrast=8).itertuples()
    assert blob.on_border and np.hypot(blob.y - 2, blob.x - 48) < 2
