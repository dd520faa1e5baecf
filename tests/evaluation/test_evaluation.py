import numpy as np
import pandas as pd
import pytest

import symfd_dask as sfd
from benchmarks.scores import centre_f1, outline_f1, whole_share
from symfd_dask import evaluation as ev
from symfd_dask.evaluation.scenes import add_noise
from symfd_dask.evaluation.specimens import make_fibres


def test_the_figures_of_merit_by_hand():
    truth, found = [(0, 0), (0, 1), (0, 2), (0, 3)], [(0, 0), (3, 1)]
    # To the truth: 0 and 3. From it: 0, 1, 2 and 3. The four largest are 3, 3, 2 and 1.
    assert ev.figure_of_merit(found, truth) == pytest.approx((1 / 2 + 1 / 2 + 9 / 13 + 9 / 10) / 4)
    assert ev.pratt_figure_of_merit(found, truth) == pytest.approx((1 + 1 / 2) / 4)
    assert [ev.figure_of_merit(*pair) for pair in ((truth, truth), ([], truth), (truth, []), ([], []))] == [
        1,
        0,
        0,
        1,
    ]


def test_errors_are_over_true_positives_and_angles_are_on_the_torus():
    truth = ev.Features(np.array([[0, 0], [0, 20], [50, 50]]), np.radians([89, 10, 0]), np.array([4, 6, 5]))
    found = ev.Features(np.array([[1, 0], [0, 23], [90, 90]]), np.radians([-88, 11, 70]), np.array([5, 9, 50]))
    result = ev.score(found, truth)
    assert (result.true_positives, result.false_positives, result.success_rate) == (2, 1, pytest.approx(2 / 3))
    errors = [result.position_error, result.orientation_error, result.width_error, result.width_deviation]
    assert errors == pytest.approx([2, 2, 2, 1])


@pytest.mark.parametrize("kind", ev.SCENES)
def test_scenes_are_seeded_and_their_truth_is_what_the_detectors_find(kind):
    scene, noisy = (ev.make_scene(kind, size=384, noise=noise) for noise in ("none", "medium"))
    np.testing.assert_array_equal(noisy.image, ev.make_scene(kind, size=384, noise="medium").image)
    np.testing.assert_array_equal(noisy.truth.points, scene.truth.points)
    assert (scene.image != ev.make_scene(kind, size=384, seed=1).image).mean() > 0.5
    if scene.feature == "blobs":
        low, high = (25, 55) if kind == "large-blobs" else (7, 14)
        result = ev.score(
            sfd.extract(sfd.detect(noisy.image, sfd.Blobs(min_width=low, max_width=high, polarity="bright"))),
            scene.truth,
            radius=6,
        )
        assert result.true_positive_rate > 0.95
        assert result.false_positives == 0
        assert result.width_error < 0.5
    else:
        scene, detector = (
            ev.make_scene(kind),
            sfd.Edges() if scene.feature == "edges" else sfd.Ridges(polarity="bright"),
        )
        result = ev.score(sfd.extract(sfd.detect(scene.image, detector)), scene.truth)
        assert result.fom > 0.88
        assert result.orientation_error < (1.8 if kind.startswith("simple") else 5)


@pytest.mark.parametrize(
    ("feature", "level", "black"),
    [("ridges", "medium", 0.37), ("ridges", "severe", 0.48), ("edges", "severe", 0.46)],
)
def test_noise_blackens_as_many_dark_pixels_as_its_model_implies(feature, level, black):
    noisy = add_noise(np.full((300, 300), 18.0), feature, level, np.random.default_rng(0))
    assert ((noisy == 0).mean(), noisy.max()) == (pytest.approx(black, abs=0.02), 255)


@pytest.mark.parametrize("light_reflex", [False, True])
def test_vessel_profiles(light_reflex):
    image, profiles = ev.make_vessels(size=384, light_reflex=light_reflex)
    maps = sfd.detect(sfd.open_image(image), sfd.preset("retina-paper")).compute()
    result = ev.score_profiles(maps, profiles)
    assert result.success_rate > 0.95
    assert result.orientation_error < 3
    assert result.width_deviation < 1.2
    assert ev.score_profiles(maps, profiles + 500).success_rate == 0


def test_our_colony_preset_does_better_than_the_papers_on_a_crowded_plate():
    plate = ev.make_plate(size=400, colonies=60)
    ours, papers = (
        ev.score(sfd.extract(sfd.detect(sfd.open_image(plate.image), sfd.preset(name))), plate.truth)
        for name in ("colonies", "colonies-paper")
    )
    assert ours.true_positive_rate > 0.95
    assert ours.false_positives <= 1
    assert ours.true_positives > papers.true_positives > 50


def test_scores_against_labels():
    truth = np.repeat([[0, 5, 5, 5, 5, 0, 9, 9]], 2, 0)
    assert outline_f1(np.repeat([[0, 1, 1, 1, 2, 2, 2, 2]], 2, 0), truth) == 0.5  # half of a union is not enough
    assert centre_f1(np.zeros(3), np.array([1.2, 3.9, 5]), truth) == 2 / 5


def test_most_fibres_of_a_tangle_come_out_whole():
    image, paths = make_fibres(seed=1, count=12)
    truth = pd.concat(pd.DataFrame(path[::4], columns=["y", "x"]).assign(path=at) for at, path in enumerate(paths))
    assert (whole_share(paths, truth, "path"), whole_share(paths, truth.assign(path=0), "path")) == (1, 0)
    objects = sfd.extract(sfd.detect(image, sfd.preset("fibres")))
    points = objects.points.merge(objects.curves[["curve", "fibre"]])
    assert whole_share(paths, points, "curve") < 0.5 < 0.7 < whole_share(paths, points, "fibre")
