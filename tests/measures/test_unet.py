"""The pieces that apply a model, against independent references and analytic truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from symfd_dask.fitting import training
from symfd_dask.fitting.targets import _depth_and_flow
from symfd_dask.measures.learned.convolution import outputs_of
from symfd_dask.measures.learned.layers import REACH, STRIDE, weight_shapes
from symfd_dask.measures.learned.scores import _blob_scores
from symfd_dask.measures.learned.shades import SURROUNDINGS, Input, binned, enlarged, shade


def random_weights(inputs, feature):
    rng, shapes = np.random.default_rng(0), weight_shapes(inputs, feature)
    return {name: rng.normal(0, shape[0] ** -0.5, shape).astype(np.float32) for name, shape in shapes.items()}


@pytest.mark.parametrize(("inputs", "feature"), [(1, "ridges"), (3, "blobs")])
def test_the_kernel_gives_what_jax_does(inputs, feature):
    weights, shades = random_weights(inputs, feature), np.random.default_rng(1).normal(size=(88, 104, inputs))
    expected = training.outputs_of(weights, shades[None].astype(np.float32))[0, REACH:-REACH, REACH:-REACH]
    assert expected.std() > 0.1
    np.testing.assert_allclose(outputs_of(weights, shades), expected, atol=1e-4)


@given(st.tuples(*[st.integers(0, 4)] * 4))
def test_any_window_on_the_grid_gives_the_same_bits(blocks):
    weights, shades = random_weights(2, "blobs"), np.random.default_rng(1).normal(size=(136, 136, 2))
    top, bottom, left, right = STRIDE * np.array(blocks)
    whole, part = (outputs_of(weights, own) for own in (shades, shades[top : 136 - bottom, left : 136 - right]))
    np.testing.assert_array_equal(part, whole[top : len(whole) - bottom, left : len(whole) - right])


@pytest.mark.parametrize("factor", [2, 4, 8])
def test_binning_and_enlarging_move_nothing(factor):
    ramp = np.add.outer(3.0 * np.arange(40), np.arange(48))
    np.testing.assert_allclose(enlarged(binned(ramp, factor), factor), ramp[factor:-factor, factor:-factor])


def test_shades_lose_a_slope_and_a_shadow():
    slope, dots = np.add.outer(np.linspace(-50, 90, 208), np.linspace(1e9, 1e9 + 30, 208)), np.zeros((208, 208))
    dots[100, 104] = 1
    expected = dots[SURROUNDINGS:-SURROUNDINGS, SURROUNDINGS:-SURROUNDINGS]
    np.testing.assert_allclose(shade(slope + 6 * dots, Input(None, 2, False), 3, 1), expected, atol=1e-3)
    lit = np.exp(np.linspace(6, 9, 208) + dots)
    np.testing.assert_allclose(shade(lit, Input(None, 1, True), 0.1, 1), expected, atol=1e-3)


def test_ideal_flows_give_back_a_horseshoe_and_the_blobs_that_it_touches():
    y, x = np.indices((90, 160)) - np.array([45, 45])[:, None, None]
    labels = ((np.hypot(y, x) < 22) & ((x < 0) | (np.abs(y) > 8))).astype(int)
    labels[np.hypot(y, x) < 11] = 2
    labels[(np.abs(y) < 9) & (x >= 40) & (x < 56)], labels[(np.abs(y) < 9) & (x >= 56) & (x < 72)] = 3, 4
    outputs = np.full((*labels.shape, 4), -9, np.float32) * (1, 1, 0, 0)
    for label in range(1, 5):
        depth, *flow = _depth_and_flow(labels == label).T
        depth = depth.clip(0.01, 0.99)
        outputs[labels == label] = np.column_stack([9 + 0 * depth, np.log(depth / (1 - depth)), *flow])
    scores = _blob_scores(outputs.astype(np.float32), 60)
    assert len(np.unique(scores)) == 5
    for label in range(1, 5):
        own = scores == ndimage.median(scores, labels, label)
        assert (own & (labels == label)).sum() > 0.97 * (own | (labels == label)).sum()
