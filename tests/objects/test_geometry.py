"""Objects against analytic truth."""

import dataclasses

import numpy as np
import pytest
from support import across, discs, step

import symfd_dask as sfd

LINES = sfd.Ridges(min_width=3, max_width=8, length=10, polarity="bright", min_contrast=15)


def drawn(points, shape, width=5):
    from scipy.spatial import KDTree

    distance = KDTree(points).query(np.argwhere(np.ones(shape)), distance_upper_bound=width)[0]
    return 100 * step(width / 2 - distance.reshape(shape))


@pytest.mark.parametrize("radius", [15, 40, 80])
@pytest.mark.parametrize("feature", ["ridges", "edges"])
def test_a_circle_is_one_loop_of_known_length_and_curvature(radius, feature):
    distance = np.hypot(*(np.indices((201, 201)) - 100.3)) - radius
    image, detector = (
        (step(2.5 - np.abs(distance)), LINES)
        if feature == "ridges"
        else (step(distance), sfd.Edges(length=8, min_contrast=15))
    )
    objects = sfd.extract(sfd.detect(100 * image, detector))
    [curve] = objects.curves.itertuples()
    assert (curve.closed, curve.start_kind) == (True, "loop")
    assert curve.length == pytest.approx(2 * np.pi * radius, rel=0.025)
    assert curve.curvature == pytest.approx(1 / radius, rel=0.04)
    assert curve.height == pytest.approx(100, rel=0.08)
    assert np.isnan(curve.tortuosity)
    # Point by point, and so also where the angle wraps.
    np.testing.assert_allclose(objects.points["curvature"], 1 / radius, rtol=0.25)
    assert np.abs(np.diff(objects.points[["y", "x"]], axis=0)).max() == 1


def test_a_sine_has_its_arc_length_tortuosity_and_peak_curvature():
    x = np.linspace(-20, 320, 4000)
    wave = 2 * np.pi / 150
    objects = sfd.extract(sfd.detect(drawn(np.stack([50 + 20 * np.cos(wave * x), x], 1), (100, 301)), LINES))
    [curve] = objects.curves.itertuples()
    x = np.linspace(curve.start_x, curve.end_x, 10_000)
    length = abs(np.trapezoid(np.hypot(1, 20 * wave * np.sin(wave * x)), x))
    assert abs(curve.end_x - curve.start_x) > 290
    assert curve.length == pytest.approx(length, rel=0.01)
    assert curve.tortuosity == pytest.approx(length / abs(x[-1] - x[0]), rel=0.01)
    assert curve.width == pytest.approx(5, abs=0.3)
    by_x = objects.points.groupby("x")["curvature"].mean()
    assert by_x[[75, 150, 225]].tolist() == pytest.approx([20 * wave**2] * 3, rel=0.12)
    assert by_x[[112, 187]].max() < 0.006


def test_a_y_is_three_curves_that_share_a_junction():
    arms = [
        80 + np.linspace(0, 60, 600)[:, None] * [np.sin(angle), np.cos(angle)]
        for angle in np.radians([90, 210, 330])
    ]
    objects = sfd.extract(sfd.detect(drawn(np.concatenate(arms), (160, 160)), LINES))
    ends = [
        (getattr(curve, f"{end}_kind"), getattr(curve, f"{end}_y"), getattr(curve, f"{end}_x"))
        for curve in objects.curves.itertuples()
        for end in ("start", "end")
    ]
    assert sorted(kind for kind, _, _ in ends) == ["end"] * 3 + ["junction"] * 3
    [(_, y, x)] = {end for end in ends if end[0] == "junction"}
    assert np.hypot(y - 80, x - 80) < 2.5
    assert objects.curves["length"].tolist() == pytest.approx([61] * 3, abs=3.5)
    assert (objects.points["kind"] == "end").sum() == 3
    assert len(objects.points) == objects.mask.sum()


@pytest.mark.parametrize("angle", np.radians([0, 22.5, 45, 80]))
def test_straight_lengths_have_no_staircase_bias(angle):
    maps = sfd.Maps((np.abs(across(201, angle)) < 1).astype(np.float32), np.full((201, 201), angle, np.float32))
    [curve] = sfd.extract(maps).curves.itertuples()
    assert curve.tortuosity == pytest.approx(1, abs=0.005)
    assert curve.curvature == 0


@pytest.mark.parametrize("angle", [0, 0.4, 1.1])
def test_a_bar_with_blunt_ends_is_one_curve(angle):
    bar = 100 * step(4 - np.abs(across(121, angle))) * step(40 - np.abs(across(121, angle + np.pi / 2)))
    objects = sfd.extract(sfd.detect(bar, sfd.Ridges(polarity="bright")))
    assert objects.curves["length"].tolist() == [pytest.approx(80, abs=6)]
    assert len(objects.points) == objects.mask.sum()


@pytest.mark.parametrize(("branch", "curves", "spur_pixels"), [(4, 1, 4), (12, 3, 0)])
def test_a_spur_does_not_split_a_curve_but_a_branch_does(branch, curves, spur_pixels):
    measure = np.zeros((30, 60), np.float32)
    measure[5, 5:55] = measure[6 : 6 + branch, 30] = 1
    objects = sfd.extract(sfd.Maps(measure))
    assert (len(objects.curves), (objects.points["kind"] == "spur").sum()) == (
        curves,
        pytest.approx(spur_pixels, abs=1),
    )


def test_the_filled_mask_has_the_features_width():
    bar = np.abs(across(81, 0)) < 3
    np.testing.assert_array_equal(sfd.extract(sfd.detect(100 * bar, LINES)).filled[:, 10:-10], bar[:, 10:-10])
    disc = discs((81, 81), [(40.2, 39.7)], 15)
    filled = sfd.extract(sfd.detect(disc, sfd.Blobs())).filled
    assert (filled & (disc > 50)).sum() / (filled | (disc > 50)).sum() > 0.92
    assert sfd.extract(sfd.detect(disc, sfd.Edges())).filled is None


def test_blob_centres_are_sub_pixel():
    centres = np.array([(20.3, 30.6), (21.5, 80.1), (70.8, 50.25)])
    objects = sfd.extract(sfd.detect(discs((100, 110), centres, 12), sfd.Blobs(polarity="bright")))
    np.testing.assert_allclose(objects.points[["y", "x"]], centres, atol=0.2)
    np.testing.assert_allclose(objects.points["width"], 12, atol=0.3)
    assert objects.mask.sum() == 3
    assert objects.curves.empty


@pytest.mark.parametrize("centres", [[(30, 25), (30, 37)], [(30, 25), (30, 35)], [(30, 25), (30, 37), (40.4, 31)]])
def test_touching_discs_are_separated(centres):
    points = sfd.extract(sfd.detect(discs((70, 70), centres, 12), sfd.Blobs(polarity="bright"))).points
    assert len(points) == len(centres)
    assert sfd.evaluation.score(points, centres, radius=2).true_positives == len(centres)


def test_separation_can_be_turned_off():
    image = discs((70, 70), [(30, 25), (30, 34)], 12)
    counts = [
        len(sfd.extract(sfd.detect(image, sfd.Blobs(polarity="bright", separate=flag))).points)
        for flag in (True, False)
    ]
    assert counts == [2, 1]


def test_physical_columns_respect_pixels_that_are_not_square():
    bar = 100 * step(2.5 - np.abs(across(101, 0)))
    maps = dataclasses.replace(
        sfd.detect(np.stack([bar, bar.T]), LINES), pixel_size=(2, 0.5), unit="micrometer", plane_axes=("z",)
    )
    curves = sfd.extract(maps).curves
    assert curves["z"].tolist() == [0, 1]
    np.testing.assert_allclose(curves["length_um"], curves["length"] * [0.5, 2])
    np.testing.assert_allclose(curves["width_um"], curves["width"] * [2, 0.5], rtol=1e-4)


def test_threshold_and_min_length_override_the_detectors():
    image = (
        drawn([(20, x) for x in range(10, 90)], (70, 100)) + drawn([(50, x) for x in range(40, 60)], (70, 100)) / 2
    )
    maps = sfd.detect(image, LINES)
    counts = [
        len(sfd.extract(maps, **options).curves)
        for options in ({}, {"min_length": 40}, {"threshold": 0.75}, {"threshold": 1})
    ]
    assert counts == [2, 1, 1, 0]
    with pytest.raises(sfd.InputError, match="threshold"):
        sfd.extract(maps, threshold=np.nan)
