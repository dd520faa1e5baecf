"""Outlines of ellipses whose shapes are known."""

import dataclasses
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special
from skimage.measure import regionprops_table
from support import assert_same_objects, ellipses, texture, turn

import symfd_dask as sfd
from symfd_dask.objects.steps import Extractor

OUTLINED = sfd.Blobs(min_width=10, max_width=30, min_contrast=15, polarity="bright", outlines=True)


def objects_of(image, detector=OUTLINED):
    return sfd.extract(sfd.detect(image, detector))


def noisy(image, seed=0):
    return image + np.random.default_rng(seed).normal(20, 4, image.shape)


@given(st.floats(13, 22), st.floats(1, 2.2), st.floats(-1.5, 1.5), st.floats(0, 1), st.sampled_from([1, -1]))
def test_an_ellipse_is_one_blob_with_its_shape(short, ratio, angle, shift, sign):
    long, image = short * ratio, ellipses((90, 100), [(45 + shift, 50 - shift, short * ratio, short, angle)])
    [blob] = objects_of(sign * noisy(image), OUTLINED.replace(polarity="both")).points.itertuples()
    assert [blob.y, blob.x] == pytest.approx([45 + shift, 50 - shift], abs=0.5)
    assert blob.area == pytest.approx(np.pi * long * short / 4, rel=0.06)
    perimeter = 2 * long * special.ellipe(1 - 1 / ratio**2)
    assert [blob.major_axis, blob.minor_axis, blob.perimeter] == pytest.approx([long, short, perimeter], rel=0.06)
    assert blob.circularity == pytest.approx(np.pi**2 * long * short / perimeter**2, abs=0.06)
    assert ratio < 1.3 or turn(blob.orientation, angle) < 4
    assert blob.mean_intensity == pytest.approx(sign * 117, abs=5)


def test_an_elongated_blob_with_two_seeds_counts_once():
    image = noisy(ellipses((80, 100), [(40, 50, 46, 16, 0.3)]))
    narrow = OUTLINED.replace(max_width=28)
    image -= 25 * np.exp(-(((np.indices(image.shape) - [[[40]], [[50]]]) ** 2).sum(0)) / 50)
    assert [len(objects_of(image, narrow.replace(outlines=on)).points) for on in (False, True)] == [2, 1]


@pytest.mark.parametrize("apart", [20, 18.5, 17])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_touching_discs_are_split(apart, angle):
    centres = [(40 + side * apart / 2 * np.sin(angle), 50 + side * apart / 2 * np.cos(angle)) for side in (-1, 1)]
    points = objects_of(noisy(ellipses((80, 100), [(*at, 20, 20, 0) for at in centres]))).points.sort_values("x")
    np.testing.assert_allclose(points[["y", "x"]], centres, atol=1)
    assert points["area"].tolist() == pytest.approx([305] * 2, rel=0.08)


def test_the_table_is_that_of_the_labels_with_each_channel(tmp_path, out, monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 64)
    stack = np.stack([texture((150, 170), seed) for seed in range(5)])
    names = ["DAPI", "GFP", "", "kind", "GFP"]
    metadata = {"axes": "CYX", "Channel": {"Name": names}, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=metadata)
    detector = OUTLINED.replace(min_width=5, max_width=12)
    result = sfd.run(tmp_path / "a.ome.tif", out, detector, channel="DAPI")
    objects = result.objects.compute()
    measured = ("label", "area", "axis_major_length", "perimeter_crofton", "intensity_mean")
    expected, points = regionprops_table(objects.outlines, np.moveaxis(stack, 0, -1), measured), objects.points
    assert points["blob"].tolist() == expected["label"].tolist() == list(range(1, result.summary["objects"] + 1))
    assert len(points) > 50
    np.testing.assert_array_equal(points[["area", "area_um2"]], np.outer(expected["area"], [1, 0.25]))
    np.testing.assert_allclose(points["perimeter_um"], expected["perimeter_crofton"] / 2)
    np.testing.assert_allclose(points["major_axis"] ** 2, expected["axis_major_length"] ** 2 + 4 / 3)
    for index, name in [(0, "intensity"), *enumerate(["DAPI", "1", "2", "kind", "4"])]:
        np.testing.assert_allclose(points[f"mean_{name}"], expected[f"intensity_mean-{index}"])
    assert_same_objects(sfd.extract(result.maps), objects)
    image = sfd.open_image(tmp_path / "a.ome.tif", channel=0)
    assert_same_objects(sfd.extract(sfd.detect(image, detector).compute()), objects)


def in_order(objects):
    points = objects.points.sort_values(["y", "x"], ignore_index=True)
    ids = np.zeros(len(points) + 1, int)
    ids[points["blob"]] = points.index + 1
    return dataclasses.replace(objects, points=points.drop(columns="blob"), outlines=ids[objects.outlines])


@given(st.integers(0, 999), st.integers(20, 90))
def test_seams_leave_no_trace(seed, side):
    maps = sfd.detect(texture((130, 150), seed), OUTLINED.replace(min_width=5, max_width=10, polarity="both"))
    with mock.patch.object(Extractor, "tile", side):
        tiled = sfd.extract(maps)
    assert_same_objects(in_order(tiled), in_order(sfd.extract(maps)))


def test_lazy_outlines_with_an_automatic_contrast_equal_eager_ones(monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 64)
    image, detector = texture((2, 100, 120)), sfd.Blobs(min_width=5, max_width=10, outlines=True)
    lazy = objects_of(da.from_array(image, (1, 50, 70)), detector)
    assert isinstance(lazy.outlines, da.Array)
    assert_same_objects(lazy, objects_of(image, detector))


def test_borders_holes_and_large_offsets():
    image = noisy(ellipses((70, 120), [(2, 30, 24, 24, 0), (40, 80, 24, 24, 0)])) + 1e9
    image[38:42, 84:88] = np.nan
    objects = objects_of(image)
    assert objects.points["area"].tolist() == pytest.approx([286, 452], rel=0.05)
    assert (objects.points["mean_intensity"] - 1e9).tolist() == pytest.approx([117] * 2, abs=4)
    assert ndimage.label(objects.outlines)[1] == 2


def test_no_blobs_give_an_empty_table_with_the_same_columns(out):
    some, none = objects_of(ellipses((60, 60), [(30, 30, 20, 20, 0)])), sfd.run(np.zeros((60, 60)), out, OUTLINED)
    pd.testing.assert_frame_equal(none.objects.points.compute(), some.points.iloc[:0], check_index_type=False)
    assert not none.objects.outlines.compute().any()


def test_what_outlines_need_is_asked_for(out):
    image = ellipses((60, 60), [(30, 30, 20, 20, 0)])
    with pytest.raises(sfd.InputError, match="width and height maps"):
        sfd.run(image, out, OUTLINED, maps="width")
    sfd.run(image, out, OUTLINED)
    maps = sfd.open_result(out).maps
    with pytest.raises(sfd.InputError, match="need the image"):
        sfd.extract(maps)
    assert len(sfd.extract(maps, image=image).points) == 1


def test_outlines_come_and_go_without_new_maps_and_spare_the_users_labels(out):
    image, plain = ellipses((60, 60), [(30, 30, 20, 20, 0)]), OUTLINED.replace(outlines=False)
    sfd.run(image, out, plain)
    assert sfd.run(image, out, OUTLINED).summary["tiles_computed"] == 0
    assert sfd.run(image, out, plain).objects.outlines is None
    (out / "labels" / "outlines").mkdir()
    (mine := out / "labels" / "outlines" / "0").write_text("mine")
    with pytest.raises(sfd.InputError, match="symfd did not write"):
        sfd.run(image, out, OUTLINED)
    sfd.run(image, out, plain, overwrite=True)
    assert mine.read_text() == "mine"
