"""Both engines against analytic truth."""

import numpy as np
import pytest
from support import across, discs, step, turn

import symfd_dask as sfd

SIZE, CENTRE = 101, (50, 50)
HEIGHT, BETA = 80, 20
ANGLES = np.radians([*range(0, 360, 23), 45, 89.5, 90, 90.5, 270])
both_engines = pytest.mark.parametrize("engine", ["fast", "numpy"])


def at_centre(image, detector, engine="fast"):
    return {name: values[CENTRE] for name, values in sfd.detect(image, detector, engine=engine).as_dict().items()}


@pytest.mark.parametrize("steering", ["rotate", "shear"])
@pytest.mark.parametrize("wavelet", ["gauss1", "gauss2"])
def test_edges_all_round_the_circle(wavelet, steering):
    detector = sfd.Edges(
        min_width=10,
        max_width=20,
        length=12,
        wavelet=wavelet,
        steering=steering,
        orientations=24,
        min_contrast=BETA,
    )
    for angle in ANGLES:
        found = at_centre(HEIGHT * step(across(SIZE, angle)), detector)
        assert -np.pi / 2 <= float(found["orientation"]) < np.pi / 2
        assert turn(found["orientation"], angle) < 1
        # The sign is that of the rise along the normal of the angle that was reported.
        assert found["height"] == pytest.approx(HEIGHT * np.cos(found["orientation"] - angle), rel=0.03)
        assert found["measure"] == pytest.approx(1 - BETA / HEIGHT, abs=0.03)


@pytest.mark.parametrize("steering", ["rotate", "shear"])
@pytest.mark.parametrize("wavelet", ["gauss1", "gauss2"])
def test_ridges_all_round_the_circle(wavelet, steering):
    detector = sfd.Ridges(
        min_width=4,
        max_width=14,
        length=14,
        wavelet=wavelet,
        steering=steering,
        orientations=24,
        min_contrast=BETA,
    )
    for number, angle in enumerate(ANGLES):
        height = HEIGHT * (-1) ** number
        found = at_centre(height * step(3.5 - np.abs(across(SIZE, angle))), detector)
        assert turn(found["orientation"], angle) < 1.5
        assert found["width"] == pytest.approx(7, abs=0.35)
        assert found["height"] == pytest.approx(height, rel=0.04)
        assert found["measure"] == pytest.approx(1 - BETA / HEIGHT, abs=0.03)


@both_engines
@pytest.mark.parametrize("wavelet", ["gauss1", "gauss2", "gauss3"])
@pytest.mark.parametrize("width", [7, 11])
def test_ridge_widths(engine, wavelet, width):
    detector = sfd.Ridges(min_width=5, max_width=14, wavelet=wavelet, orientations=4, min_contrast=BETA)
    found = at_centre(HEIGHT * step(width / 2 - np.abs(across(SIZE, 0))), detector, engine)
    assert list(found.values()) == pytest.approx([1 - BETA / HEIGHT, 0, width, HEIGHT], rel=0.03, abs=1e-3)


@both_engines
@pytest.mark.parametrize("wavelet", ["gauss1", "gauss2"])
@pytest.mark.parametrize(("width", "height"), [(9, HEIGHT), (16.5, -HEIGHT)])
def test_discs(engine, wavelet, width, height):
    detector = sfd.Blobs(min_width=6, max_width=22, wavelet=wavelet, min_contrast=BETA)
    found = at_centre(discs((SIZE, SIZE), [CENTRE], width, height), detector, engine)
    assert found == pytest.approx({"measure": 1 - BETA / HEIGHT, "width": width, "height": height}, rel=0.025)


@both_engines
@pytest.mark.parametrize("angle", [0, np.pi / 8])
def test_squares_are_ideal_for_fourfold_symmetry_but_not_for_the_circle(engine, angle):
    square = HEIGHT * step(6.5 - np.abs(across(SIZE, angle))) * step(6.5 - np.abs(across(SIZE, angle + np.pi / 2)))
    detector = sfd.Blobs(
        generator="tensor", wavelet="gauss2", min_width=8, max_width=20, orientations=8, min_contrast=BETA
    )
    found = at_centre(square, detector.replace(symmetry=4), engine)
    assert found == pytest.approx({"measure": 1 - BETA / HEIGHT, "width": 13, "height": HEIGHT}, rel=0.03)
    assert at_centre(square, detector, engine)["measure"] < found["measure"] - 0.02


@both_engines
def test_polarity_and_end_scales(engine):
    bright = HEIGHT * step(2.5 - np.abs(across(SIZE, 0)))
    detector = sfd.Ridges(min_width=3, max_width=8, orientations=4, min_contrast=BETA)
    assert at_centre(bright, detector.replace(polarity="bright"), engine)["measure"] > 0.7
    dark = at_centre(bright, detector.replace(polarity="dark"), engine)
    assert dark["measure"] == 0
    assert np.isnan([dark["orientation"], dark["width"], dark["height"]]).all()
    too_narrow = detector.replace(min_width=2, max_width=4)
    assert at_centre(bright, too_narrow, engine)["width"] == 4
    assert at_centre(bright, too_narrow.replace(drop_end_scales=True), engine)["measure"] == 0


@both_engines
@pytest.mark.parametrize(("scales", "width"), [("coarsest", 12), ("finest", 3), ((0,), 12)])
def test_search_scales_limits_the_best_fit(engine, scales, width):
    detector = sfd.Ridges(min_width=3, max_width=12, orientations=4, search_scales=scales, min_contrast=0)
    assert at_centre(step(2.5 - np.abs(across(SIZE, 0))), detector, engine)["width"] == pytest.approx(width)


def test_each_detector_ignores_the_other_features():
    edge, ridge = HEIGHT * step(across(SIZE, 0.3)), HEIGHT * step(4 - np.abs(across(SIZE, 0.3)))
    inner = np.s_[30:-30, 30:-30]
    assert at_centre(edge, sfd.Ridges(min_contrast=5))["measure"] == 0
    assert at_centre(ridge, sfd.Edges(min_contrast=5))["measure"] == 0
    for image in (edge, ridge):
        assert sfd.detect(image, sfd.Blobs(min_contrast=5)).measure[inner].max() < 0.1


def test_strongest_takes_every_map_from_the_larger_measure():
    image = HEIGHT * (step(1.5 - np.abs(across(SIZE, 0) + 25)) + step(6.5 - np.abs(across(SIZE, 0) - 20)))
    thin, wide = (
        sfd.Ridges(min_width=low, max_width=3 * low, orientations=4, min_contrast=BETA) for low in (2, 6)
    )
    first, second, both = (sfd.detect(image, detector) for detector in (thin, wide, sfd.Strongest(thin, wide)))
    np.testing.assert_allclose(both.measure, np.maximum(first.measure, second.measure), atol=1e-4)
    assert [both.width[25, 50], both.width[70, 50]] == pytest.approx(
        [first.width[25, 50], second.width[70, 50]], 1e-4
    )


def test_untruncated_molecules_give_the_same_ideal_values():
    detector = sfd.Ridges(min_width=4, max_width=12, orientations=4, min_contrast=BETA, support=None)
    found = at_centre(HEIGHT * step(3.5 - np.abs(across(SIZE, 0))), detector)
    assert list(found.values()) == pytest.approx([1 - BETA / HEIGHT, 0, 7, HEIGHT], rel=0.03, abs=1e-6)


def test_the_edge_measure_of_a_signal():
    signal = HEIGHT * step(np.arange(400) - 200.0) + 7
    measure = sfd.edge_measure_1d(signal, min_width=12, max_width=48, min_contrast=BETA)
    assert measure[200] == pytest.approx(1 - BETA / HEIGHT, abs=0.02)
    assert not measure[np.abs(np.arange(400) - 200) > 12].any()
    assert not sfd.edge_measure_1d(np.full(50, 0.1)).any()
    with pytest.raises(sfd.InputError, match="one-dimensional"):
        sfd.edge_measure_1d(np.zeros((3, 3)))
