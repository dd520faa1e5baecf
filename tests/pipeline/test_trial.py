"""Trials and coefficients: any part of an image gives what the whole does."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOBS, EDGES, RIDGES, across, fitted, step, strokes, texture, turn

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.pipeline import trial as trials

IMAGE = texture((600, 560)) * np.linspace(0.2, 1, 560)


@pytest.mark.parametrize(
    "detector",
    [
        RIDGES,
        RIDGES.replace(graph="raw"),
        EDGES.replace(seed_threshold=0.5),
        BLOBS,
        BLOBS.replace(outlines=True),
        fitted("ridges"),
    ],
    ids=["ridges", "raw", "seeded edges", "blobs", "outlines", "fitted"],
)
def test_a_look_is_a_part_of_the_whole(detector):
    image = among_decoys("ridges", 3).image if detector.model else IMAGE
    maps, trial = sfd.detect(image, detector), sfd.Trial(image)
    objects = sfd.extract(maps)

    @settings(max_examples=4)
    @given(st.integers(0, 300), st.integers(0, 300), st.integers(1, 250))
    def check(top, left, side):
        look = trial.look(detector, np.s_[top : top + side, left : left + side])
        for name, values in maps.as_dict().items():
            np.testing.assert_array_equal(getattr(look.maps, name), values[look.region])
        # Cleaning judges whole branches, so in a tangle a few pixels depend on what lies beyond the margin.
        is_cleaned = detector.graph == "clean" and detector.feature != "blobs"
        assert np.sum(look.objects.mask != objects.mask[look.region]) <= is_cleaned * (2 + side**2 / 5000)
        if objects.outlines is not None:
            np.testing.assert_array_equal(look.objects.outlines > 0, objects.outlines[look.region] > 0)

    check()
    assert objects.mask.any()


def test_the_contrast_is_the_whole_images_and_a_threshold_measures_nothing(monkeypatch):
    image = sfd.evaluation.make_scene("simple-ridges", noise="medium", size=512).image
    detector, trial = RIDGES.replace(min_contrast="auto"), sfd.Trial(image)
    first = trial.look(detector, "0:90,0:90")
    assert first.maps.detector.min_contrast == sfd.detect(image, detector).detector.min_contrast
    monkeypatch.setattr(trials, "measure_tile", None)
    second = trial.look(detector.replace(threshold=0.01, graph="raw", min_length=0), "0:90,0:90")
    np.testing.assert_array_equal(second.kept, first.maps.measure > 0.01)


def test_a_new_contrast_reads_nothing(slide, monkeypatch):
    trial, detector = sfd.Trial(slide), RIDGES.replace(min_contrast=25)
    trial.look(RIDGES, "0:90,0:90")
    monkeypatch.setattr(trials, "read_padded", lambda *_: pytest.fail("It read again."))
    expected = sfd.detect(sfd.open_image(slide), detector).measure[:90, :90]
    np.testing.assert_array_equal(trial.look(detector, "0:90,0:90").maps.measure, expected)


def test_a_seed_outside_the_region_counts():
    image = strokes((60, 900), [[(30, 5), (30, 895)]], height=1) * np.linspace(14, 100, 900)
    measure = sfd.detect(image, RIDGES).measure
    detector = RIDGES.replace(threshold=0.02, seed_threshold=float(measure[30, 700]))
    look = sfd.Trial(image).look(detector, "0:60,100:160")
    assert measure[:, :400].max() < detector.seed_threshold and look.kept[30].all()


def test_objects_in_a_region_of_a_result(undisturbed):
    result = sfd.open_result(undisturbed)
    found, objects = result.objects_in("1000:1060,100:300"), result.objects.compute()
    points = objects.points.query("1000 <= y < 1060 and 100 <= x < 300 and curve > 0")
    expected = objects.curves[objects.curves["curve"].isin(points["curve"])].reset_index(drop=True)
    assert len(expected) > 5
    pd.testing.assert_frame_equal(found[list(expected)], expected)


def test_a_progress_function_can_cancel_a_run(slide, out):
    def cancel(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt(stage, total)

    with pytest.raises(KeyboardInterrupt, match="'maps', 15"):
        sfd.run(slide, out, RIDGES, tile=256, workers=1, progress=cancel)
    left = sfd.describe(out)
    assert not left["complete"] and sfd.run(slide, out, RIDGES).summary["tiles_reused"] == left["tiles_done"] >= 3


@pytest.mark.parametrize("degrees", [0, 45, -67.5])
def test_coefficients_of_a_line_and_a_step(degrees):
    distance, angle = across(96, np.radians(degrees)), np.radians(degrees)
    line = sfd.coefficients(100 * step(3 - np.abs(distance)), RIDGES.replace(max_width=12)).at(48, 48)
    scale, direction = np.unravel_index(line.even.argmax(), line.even.shape)
    assert line.widths[scale] == pytest.approx(6) and turn(line.angles[direction], angle) < 0.01
    assert np.abs(line.odd).max() < 1e-3 * line.even.max()
    edge = sfd.coefficients(100 * step(distance), EDGES).at(48, 48)
    assert turn(edge.angles[edge.odd[0].argmax()], angle) < 0.01
    assert np.abs(edge.even).max() < 1e-3 * edge.odd.max()


@pytest.mark.parametrize("detector", [RIDGES, BLOBS], ids=["ridges", "blobs"])
def test_coefficients_are_seamless(detector):
    image = IMAGE[:300, :290]
    whole, lazy = sfd.coefficients(image, detector), sfd.coefficients(da.from_array(image, (70, 130)), detector)
    assert whole.even.shape == (len(whole.widths), len(whole.angles), 300, 290) and isinstance(lazy.odd, da.Array)
    np.testing.assert_array_equal(lazy.odd, whole.odd)
    # A crop puts the cells' borders elsewhere.
    crop, halo = sfd.coefficients(image[150:, 150:], detector), detector.halo
    np.testing.assert_allclose(
        crop.even[..., halo:, halo:], whole.even[..., 150 + halo :, 150 + halo :], atol=1e-3
    )


def test_coefficients_read_only_what_is_asked_for():
    reads = []

    def block(block_id):
        reads.append(block_id)
        return np.full((512, 512), sum(block_id), np.uint8)

    image = da.map_blocks(block, chunks=((512,) * 40,) * 2, meta=np.empty((0, 0), np.uint8))
    assert np.abs(sfd.coefficients(image, RIDGES).at(10_240, 9000).odd).max() > 0.1
    assert len(reads) <= 4
    with pytest.raises(sfd.InputError, match="to 20479, not 20480"):
        sfd.coefficients(image, RIDGES).at(0, 20_480)
    with pytest.raises(sfd.InputError, match="single detector"):
        sfd.coefficients(image, sfd.preset("retina-paper"))


def test_outlines_have_the_means_of_every_channel():
    image = sfd.open_image(texture((90, 80, 3)).astype(np.uint8), channel="green")
    detector = BLOBS.replace(outlines=True)
    found = sfd.Trial(image).look(detector, ":,:").objects.points
    assert len(found) and found.equals(sfd.extract(sfd.detect(image, detector)).points.compute())
