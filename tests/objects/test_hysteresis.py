"""seed_threshold keeps whole areas, however far their seed is."""

import dataclasses
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import BLOBS, RIDGES, assert_same_objects, assert_same_result, strokes

import symfd_dask as sfd
from symfd_dask.objects.steps import Extractor


@given(st.integers(0, 10**6), st.sampled_from([5, 9, 16, 64]), st.booleans(), st.booleans())
def test_tiles_agree_with_a_flood_from_the_seeds(seed, side, curves, lazy):
    measure = np.random.default_rng(seed).random((2, 41, 33), np.float32)
    detector = (RIDGES.replace(min_length=0) if curves else BLOBS).replace(threshold=0.62, graph="raw")
    maps = sfd.Maps(measure, measure if curves else None, measure + 3, measure, detector=detector)
    flat = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    flooded = ndimage.binary_propagation(measure > 0.99, flat, measure > 0.62)
    given = da.from_array(measure, 20) if lazy and side > 9 else measure
    with mock.patch.object(Extractor, "tile", side):
        expected = sfd.extract(dataclasses.replace(maps, measure=measure * flooded))
        found = sfd.extract(
            dataclasses.replace(maps, measure=given, detector=detector.replace(seed_threshold=0.99))
        )
        assert_same_objects(found, expected)
    assert 0 < flooded.sum() < (measure > 0.62).sum()


def test_a_run_keeps_a_faint_line_whose_seed_is_tiles_away(tmp_path):
    image = strokes((70, 2300), [[(20, 10), (20, 2290)], [(50, 10), (50, 2290)]], height=16)
    image[:35, :80] *= np.linspace(6, 1, 80)
    detector = RIDGES.replace(polarity="bright")
    assert sfd.run(image, tmp_path / "a", detector, tile=256).summary["objects"] == 2
    again = sfd.run(image, tmp_path / "a", detector.replace(seed_threshold=0.6))
    assert again.summary["tiles_computed"] == 0
    [curve] = again.objects.curves.compute().itertuples()
    assert (curve.start_y, curve.length) == pytest.approx((20, 2280), abs=4)
    sfd.run(image, tmp_path / "b", detector.replace(seed_threshold=0.6), tile=1024)
    assert_same_result(tmp_path / "a", tmp_path / "b")
    assert "--seed-threshold" in sfd.run(image, tmp_path / "a", detector.replace(seed_threshold=1)).summary["hint"]


def test_pictures_show_only_what_is_kept(out):
    image = strokes((70, 200), [[(20, 10), (20, 190)], [(50, 10), (50, 190)]], height=[80, 16])
    detector = RIDGES.replace(polarity="bright", seed_threshold=0.6)
    result = sfd.run(image, out, detector)
    for figure in (
        sfd.plotting.plot_maps(image, sfd.detect(image, detector), show="width"),
        sfd.plotting.preview(result, source=image, show="width"),
    ):
        shown = ~np.ma.getmaskarray(figure.axes[0].images[-1].get_array())
        assert shown[20, 100] and not shown[35:].any()
