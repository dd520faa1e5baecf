"""Whole fits, scored against the analytic truth of scenes that they have not seen."""

import json
import signal
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image as Picture
from scipy.spatial import KDTree
from support import collection, drawn, fitted

import symfd_dask as sfd
from benchmarks.decoys import among_decoys, in_two_colours
from benchmarks.scores import outline_f1
from symfd_dask.cli.main import main
from symfd_dask.fitting.examples import read_examples
from symfd_dask.fitting.guess import first_guesses
from symfd_dask.fitting.inputs import open_marked
from symfd_dask.fitting.plain import quick_plain
from symfd_dask.fitting.windows import choose_sites
from symfd_dask.sources.image import Image

pytestmark = [
    pytest.mark.filterwarnings("ignore:There are too few marks"),
    pytest.mark.usefixtures("short_training"),
]


def shares_found(detector, scene):
    """Of the wanted features, and of the decoys."""
    found = KDTree(sfd.extract(sfd.detect(scene.image, detector)).points[["y", "x"]])
    summed = (lambda path: path.mean(0)) if detector.feature == "blobs" else (lambda path: path)
    return [
        np.mean(found.query(np.vstack([*map(summed, paths)]))[0] < 2) for paths in (scene.wanted, scene.decoys)
    ]


@pytest.mark.parametrize("feature", ["edges", "ridges", "blobs"])
@pytest.mark.slow
def test_a_model_rejects_decoys_that_the_method_finds(feature):
    (*marked, other), reports = (among_decoys(feature, seed) for seed in range(4)), []
    detector = sfd.fit(*zip(*(scene[:2] for scene in marked), strict=True), feature, report=reports.append)
    wanted, decoys = shares_found(detector, other)
    assert wanted > 0.93
    assert decoys < 0.15
    assert shares_found(detector.replace(model=None, threshold=0.1, seed_threshold=None), other)[1] > 0.6
    [report] = reports
    assert (report.images, report.held_out) == (3, "1 of the 3 images")
    assert min(score.f1 for score in report.scores.values()) > 0.9
    if feature == "ridges":  # which are 3.5 to 5.5 pixels wide
        assert detector.min_width < 3.5 < 5.5 < detector.max_width
    if feature == "blobs":
        assert outline_f1(sfd.extract(sfd.detect(other.image, detector)).outlines, other.labels) > 0.93


def test_the_held_out_score_is_not_that_of_the_training_marks():
    """On the held-out image it is the decoys that are marked."""
    scenes, reports = [among_decoys("blobs", seed, 256) for seed in range(3)], []
    paths = scenes[0].wanted, scenes[1].decoys, scenes[2].wanted
    marks = [collection(drawn("Polygon", path) for path in own) for own in paths]
    detector = sfd.fit([scene.image for scene in scenes], marks, "blobs", report=reports.append)
    assert reports[0].other_scores["centres"].f1 < 0.2 < reports[0].scores["centres"].f1
    assert detector.model is None  # the plain one finds both kinds
    assert "you get the plain detector" in str(reports[0])


def test_marks_that_miss_the_features_get_a_warning():
    scene = among_decoys("blobs", 0, 256)
    with pytest.warns(UserWarning, match="agrees poorly"):
        sfd.fit(scene.image, np.roll(scene.labels, 13, 0), "blobs", learn=False, report=None)


def test_points_give_outlines_and_the_same_detector_each_time():
    scene, other = among_decoys("blobs"), among_decoys("blobs", 1)
    points = collection([drawn("MultiPoint", [path.mean(0) for path in scene.wanted])])
    detector = sfd.fit(scene.image, points, "blobs", report=None)
    assert outline_f1(sfd.extract(sfd.detect(other.image, detector)).outlines, other.labels) > 0.85
    assert sfd.fit([scene.image], [points], "blobs", report=None) == detector


@pytest.mark.slow
def test_a_few_strokes_leave_the_unmarked_lines_wanted():
    scene, reports = among_decoys("ridges", 0, 512), []
    strokes = [drawn("LineString", path[::40]) for path in scene.wanted[:3]]
    strokes += [drawn("LineString", path[::40], "Not this") for path in scene.decoys[:3]]
    wanted, decoys = shares_found(sfd.fit(scene.image, collection(strokes), report=reports.append), scene)
    assert len(scene.wanted) > 5
    assert wanted > 0.9
    assert decoys < 0.2
    assert reports[0].partial


def test_without_learning_the_channel_polarity_and_widths_are_found():
    scene, rng = among_decoys("blobs", 0, 256), np.random.default_rng(0)
    channels = np.stack([among_decoys("blobs", 5, 256).image, 255 - scene.image, rng.integers(0, 255, (256, 256))])
    image = sfd.open_image(np.moveaxis(channels, 0, -1).astype(np.uint8))
    marks = collection(drawn("Polygon", path) for path in scene.wanted + scene.decoys)
    detector = sfd.fit(image, marks, "blobs", learn=False, report=None)
    assert (detector.model, detector.channel, detector.polarity) == (None, "green", "bright")
    assert 8 < detector.min_width < 17 < detector.max_width < 40
    assert len(sfd.extract(sfd.detect(image, detector)).points) == len(marks["features"])


def test_marks_on_a_slide_read_only_their_surroundings(tmp_path):
    scene, corner, side = among_decoys("blobs"), np.array([30_720, 20_480]), 40_960
    slide = zarr.create_array(tmp_path / "a.zarr", shape=(side, side), dtype=np.uint8, chunks=(512, 512))
    slide[corner[0] : corner[0] + 384, corner[1] : corner[1] + 384] = scene.image
    frame = drawn("Polygon", corner + np.array([(0, 0), (0, 383), (383, 383), (383, 0)]), "Region*")
    marks = collection([frame, *(drawn("Polygon", path + corner) for path in scene.wanted)])
    with mock.patch.object(Image, "read", autospec=True, side_effect=Image.read) as read:
        detector = sfd.fit(tmp_path / "a.zarr", marks, "blobs", report=None)
    starts = np.array(
        [[rows.start, columns.start] for _, _, (rows, columns) in (call.args for call in read.mock_calls)]
    )
    assert np.abs(starts - corner).max() < 1024
    wanted, decoys = shares_found(detector, scene)
    assert wanted > 0.95 > 0.1 > decoys


def test_the_command_pairs_folders_by_name_and_its_file_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("images", "marks"):
        (tmp_path / folder).mkdir()
    scenes = [among_decoys("blobs", seed, 256) for seed in range(2)]
    for name, scene in zip("ab", scenes, strict=True):
        Picture.fromarray(scene.image).save(f"images/{name}.png")
    tifffile.imwrite("marks/a.tif", scenes[0].labels.astype(np.uint16))
    (tmp_path / "marks/b.geojson").write_text(json.dumps([drawn("Polygon", path) for path in scenes[1].wanted]))
    words = ["fit", "blobs", "images", "--marks", "marks", "--output", "found.toml"]
    assert main([*words, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["marks"] == sum(len(scene.wanted) for scene in scenes)
    assert report["scores"]["outlines"]["f1"] > 0.8
    assert main(words) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["blobs", "images/b.png", "out.ome.zarr", "--config", "found.toml"]) == 0
    result = sfd.open_result("out.ome.zarr")
    assert result.detector == sfd.load_config("found.toml")
    assert result.summary["objects"] == len(scenes[1].wanted)


def test_too_few_marks_get_a_warning():
    scene = among_decoys("blobs", 0, 128)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sfd.fit(scene.image, scene.labels, "blobs", learn=False, report=None)
    assert f"too few marks for a reliable detector or score: {len(scene.wanted)} blobs" in str(caught[0].message)


@pytest.mark.parametrize("feature", ["ridges", "blobs"])
@pytest.mark.slow
def test_images_of_two_bit_depths_share_a_model(feature):
    first, second, other = (among_decoys(feature, seed, 320) for seed in range(3))
    images = [first.image, second.image * np.uint16(257)]
    detector = sfd.fit(images, [first.labels, second.labels], feature, report=None)
    wanted, decoys = shares_found(detector, other)
    assert detector.min_contrast == "auto"
    assert wanted > 0.85 > 0.2 > decoys


@pytest.mark.slow
def test_a_model_sees_the_colour_that_tells_decoys_apart():
    scene, reports = in_two_colours(0), []
    detector = sfd.fit(scene.image, scene.labels, report=reports.append)
    wanted, decoys = shares_found(detector, in_two_colours(1))
    assert wanted > 0.9 > 0.15 > decoys
    assert "the model also sees" in str(reports[0])


def test_fitting_again_keeps_what_the_last_model_knew(monkeypatch):
    monkeypatch.setattr("symfd_dask.fitting.learning._MOST_STEPS", 40)  # far too few to start anew
    scene, start, reports, totals = among_decoys("ridges", 4), fitted("ridges", 2), [], set()
    progress = lambda stage, done, total: totals.add(total)  # noqa: E731
    detector = sfd.fit(scene.image, scene.labels, start=start, report=reports.append, progress=progress)
    wanted, decoys = shares_found(detector, among_decoys("ridges", 5))
    assert wanted > 0.93 > 0.15 > decoys
    assert detector.model not in (None, start.model)
    assert (max(totals), reports[0].continued) == (10, True)
    with pytest.raises(sfd.InputError, match="is for ridges, not edges"):
        sfd.fit(scene.image, scene.labels, "edges", start=start)


@pytest.mark.parametrize(("learn", "when"), [(True, "Training"), (False, "Tuning a plain detector")])
def test_the_progress_can_cancel(learn, when):
    scene, stages = among_decoys("blobs", 0, 128), []

    def progress(stage, done, total):
        stages.append(stage)
        if stages.count(when) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sfd.fit(scene.image, scene.labels, "blobs", learn=learn, progress=progress)
    assert stages[-3:] == [when] * 3


def test_a_signal_cancels_the_command_and_leaves_an_earlier_file(tmp_path):
    scene, output = among_decoys("blobs", 0, 128), tmp_path / "found.toml"
    tifffile.imwrite(tmp_path / "a.tif", scene.image)
    tifffile.imwrite(tmp_path / "marks.tif", scene.labels.astype(np.uint16))
    output.write_text("earlier")
    words = ["fit", "blobs", "a.tif", "--marks", "marks.tif", "--output", "found.toml", "--overwrite"]
    command = [sys.executable, "-m", "symfd_dask", *words]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any("too few marks" in line for line in process.stderr)  # that comes before the training
        process.terminate()
        assert "The fit is cancelled" in process.stderr.read()
    assert (process.returncode, output.read_text()) == (128 + signal.SIGTERM, "earlier")


def test_the_quick_plain_detector_covers_the_widest_marked_ridges():
    rows, widths = np.arange(384)[:, None], (3, 5, 8, 12) * 2
    offsets = [np.abs(rows - 24 - 48 * at) for at in range(len(widths))]
    bars = sum(np.clip(width / 2 + 0.5 - offset, 0, 1) for offset, width in zip(offsets, widths, strict=True))
    image = 180 - 80 * bars + np.random.default_rng(0).normal(0, 5, (384, 384))
    marked = open_marked(image, np.tile(np.min(offsets, 0) == 0, 384), None, "ridges", None)
    examples = [example.settled(4) for example in read_examples(marked, choose_sites(marked), "ridges", False)]
    assert quick_plain(examples, "ridges", first_guesses(examples, "ridges", [None]), bool).max_width > 12
