"""Wide molecules on coarser grids, and the bound that spares pixels the search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import BLOBS, EDGES, RIDGES, across, assert_same_maps, step, texture

import symfd_dask as sfd
from symfd_dask.measures import scratch
from symfd_dask.measures.planar.cells import cell_size
from symfd_dask.measures.planar.fast import engine, grids
from symfd_dask.measures.planar.fast.basis import steps_of
from symfd_dask.measures.planar.footprint import footprint

FEW = {"orientations": 6, "scales_per_octave": 1.5, "min_contrast": 4}
ROUGH = (
    sum(ndimage.zoom(texture((10 * 2**at, 13 * 2**at), at), 16 >> at, float) for at in range(5))[:157, :203] / 2
)


@pytest.mark.parametrize(
    "detector",
    [
        sfd.Ridges(min_width=2, max_width=28, **FEW),
        sfd.Ridges(min_width=16, max_width=30, steering="shear", **FEW),
        sfd.Ridges(min_width=4, max_width=12, wavelet="morlet", **FEW),
        sfd.Ridges(min_width=12, max_width=30, support=3, **FEW),
        sfd.Edges(min_width=6, max_width=50, **FEW),
        sfd.Blobs(min_width=5, max_width=50, **FEW),
        sfd.Blobs(min_width=8, max_width=30, generator="tensor", **FEW),
    ],
    ids=lambda own: f"{own.feature}-{own.min_width}-{own.max_width}",
)
def test_wide_ranges_agree_with_numpy(detector):
    assert max(max(steps_of(family)) for family in detector.bank.families) > 1
    fast, slow = (sfd.detect(ROUGH, detector, engine=name) for name in ("fast", "numpy"))
    both, either = (how(fast.measure > 0.05, slow.measure > 0.05) for how in (np.logical_and, np.logical_or))
    assert both.sum() > max(0.98 * either.sum(), 50)
    assert np.abs(fast.measure - slow.measure)[either].mean() < 0.003
    assert np.median(np.abs(fast.height / slow.height - 1)[both]) < 0.002


@pytest.mark.parametrize(
    "detector",
    [sfd.Ridges(max_width=24, **FEW), sfd.Ridges(min_width=30, max_width=100), sfd.Blobs(max_width=60)],
    ids=lambda own: f"{own.feature}-{own.min_width}-{own.max_width}",
)
def test_the_footprint_holds_the_engines_arrays(detector):
    cell, projected = cell_size(detector, "fast"), footprint(detector, "fast")
    scratch.release()
    sfd.detect(texture((cell, cell)), detector.replace(min_contrast=0.1))
    assert 0 < sum(own.taps.floats.nbytes for own in engine.prepare(detector.bank, cell)) <= projected.shared
    assert 0 < sum(own.nbytes for own in vars(scratch._local).values()) <= projected.each_thread


def test_a_wide_ridge_is_measured_alike_between_the_nodes_and_across_cells():
    detector, distance = sfd.Ridges(min_width=30, max_width=100, min_contrast=4), across(1101, 0)
    assert min(steps_of(detector.bank.primary)) == 8
    lines = [sfd.detect(80 * step(25 - np.abs(distance - shift)), detector) for shift in (0, 3, 5)]
    for shift, maps in zip((0, 3, 5), lines, strict=True):
        np.testing.assert_allclose(maps.measure[550 + shift], lines[0].measure[550, 0], atol=1e-3)
        np.testing.assert_allclose(maps.width[550 + shift], 50, rtol=0.03)
    assert lines[0].measure[550, 0] > 0.8


def test_fine_stripes_and_a_steep_slope_leave_no_trace():
    detector = sfd.Ridges(min_width=20, max_width=40, **FEW).replace(min_contrast=0.5)
    y, x = np.indices((300, 300))
    for image in (100 * np.cos(np.pi / 2 * x + 0.1 * y), 100.0 * ((x + y) % 2), 10.0 * (x - 2 * y)):
        assert not sfd.detect(image, detector).measure[140:160, 140:160].any()


@pytest.mark.parametrize("shape", ["line", "disc"])
def test_a_feature_leaves_no_trace_far_down_its_columns_even_without_a_least_contrast(shape):
    """The taps that are dropped at some frequencies have an effect on the whole height of a cell."""
    y, x = np.indices((256, 256))
    image = 200.0 * (np.abs(y - 20) < 3 if shape == "line" else np.hypot(y - 30, x - 30) < 8)
    measure = sfd.detect(image, sfd.Ridges(min_contrast=0)).measure
    assert measure[:50].max() > 0.5
    assert not measure[120:].any()


@settings(max_examples=10)
@given(st.integers(1, 90), st.integers(1, 90), st.sampled_from([2, 4, 8]))
def test_a_grid_holds_a_slow_wave(height, width, spacing):
    halo, wave = 24 * spacing, lambda y, x: np.cos((0.9 * y - 0.6 * x) / spacing + 1)
    window = wave(*np.ogrid[-halo : height + halo, -halo : width + halo]).astype(np.float32)
    values, margin = grids.Pyramid(window, halo).on_grid(spacing)
    expected = wave(*np.ogrid[:height:spacing, :width:spacing])
    np.testing.assert_allclose(values[margin:-margin, margin:-margin], expected, atol=2e-3)


@pytest.mark.parametrize(
    "detector",
    [EDGES, RIDGES, RIDGES.replace(polarity="dark", max_width=30, scales_per_octave=4), BLOBS],
    ids=lambda own: own.feature,
)
def test_the_bound_drops_no_pixel_that_the_search_would_keep(detector, monkeypatch):
    image, rules = texture((75, 91)), engine._rules(detector)
    bounded = sfd.detect(image, detector)
    assert rules.bounded and 0.005 < (bounded.measure > 0).mean() < 0.7
    monkeypatch.setattr(engine, "_rules", lambda _: rules._replace(bounded=False))
    assert_same_maps(sfd.detect(image, detector), bounded)
