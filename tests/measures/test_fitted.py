"""A fitted detector is a detector like any other, and its file says when it is damaged."""

import pickle
import warnings
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from support import assert_same_maps, assert_same_objects, assert_same_result, fitted

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.measures.config import config_text
from symfd_dask.objects.steps import Extractor

both = pytest.mark.parametrize("feature", ["ridges", "blobs"])


@both
def test_a_stored_model_of_version_1_still_finds_what_it_learned(feature):
    """This fails if the features that a model sees change without a new MODEL_VERSION."""
    scene = among_decoys(feature, 7)
    found = KDTree(sfd.extract(sfd.detect(scene.image, fitted(feature))).points[["y", "x"]])
    wanted, decoys = (
        np.mean(found.query(np.vstack([path.mean(0) if feature == "blobs" else path for path in paths]))[0] < 2)
        for paths in (scene.wanted, scene.decoys)
    )
    assert wanted > 0.96
    assert decoys < 0.07


@both
def test_tiling_changes_nothing(feature, tmp_path):
    image, detector = np.tile(among_decoys(feature, 3).image, (3, 2))[:, :600], fitted(feature)
    whole = sfd.detect(image, detector)
    assert_same_maps(sfd.detect(da.from_array(image, (300, 170)), detector), whole)
    for tile in (256, 1024):
        result = sfd.run(image, tmp_path / f"{tile}", detector, tile=tile)
    assert_same_result(tmp_path / "256", tmp_path / "1024")
    assert sfd.open_result(tmp_path / "256").detector == detector
    assert sfd.run(image, tmp_path / "256", detector).summary["tiles_computed"] == 0
    with mock.patch.object(Extractor, "tile", 200):
        other = sfd.extract(whole)
    own, others = (
        table.sort_values(["y", "x"])[["y", "x", "width", "measure"]]
        for table in (result.objects.points.compute(), other.points)
    )
    np.testing.assert_allclose(own, others, rtol=1e-3)


def test_the_halo_holds_all_that_a_pixel_depends_on():
    image, detector = among_decoys("ridges", 3).image, fitted("ridges")
    halo, changed = detector.halo, image.copy()
    changed[:, 100 + halo :] = np.random.default_rng(0).choice(image.ravel(), changed[:, 100 + halo :].shape)
    before, after = (sfd.detect(own, detector).measure for own in (image, changed))
    assert before[:, 90:100].max() > 0.9
    np.testing.assert_allclose(before[:, :100], after[:, :100], atol=0.02)


def test_measurements_are_the_methods_own():
    image, detector = among_decoys("ridges", 3).image, fitted("ridges")
    learned = sfd.detect(image, detector)
    plain = sfd.detect(image, detector.replace(model=None, min_contrast=detector.beta))
    found = learned.measure > detector.threshold
    assert found.sum() > 500
    for name in ("width", "height"):
        assert np.quantile(np.abs(getattr(learned, name) / getattr(plain, name) - 1)[found], 0.99) < 0.01


@both
def test_it_is_saved_as_small_text_and_survives_editors_and_workers(feature, tmp_path):
    detector, path = fitted(feature), tmp_path / "a.toml"
    sfd.save_config(detector, path)
    assert path.stat().st_size < 40_000
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert sfd.load_config(path) == pickle.loads(pickle.dumps(detector)) == detector
    image = among_decoys(feature, 3, 128).image
    assert_same_objects(*(sfd.extract(sfd.detect(image, own)) for own in (detector, sfd.load_config(path))))


@pytest.mark.parametrize("name", sfd.presets())
def test_any_detector_can_be_saved(name, tmp_path):
    sfd.save_config(sfd.Edges(), tmp_path / "a.toml")
    sfd.save_config(sfd.preset(name), tmp_path / "a.toml")
    assert sfd.load_config(tmp_path / "a.toml") == sfd.preset(name)


def test_saving_replaces_no_other_file(tmp_path):
    (path := tmp_path / "notes.toml").write_text("mine = 1")
    with pytest.raises(sfd.InputError, match="overwrite"):
        sfd.save_config(sfd.Edges(), path)
    assert path.read_text() == "mine = 1"


@given(st.floats(0, 1), st.booleans())
def test_a_file_that_is_cut_or_changed_says_that_it_is_damaged(tmp_path_factory, share, cut):
    text, path = config_text(fitted("ridges")), tmp_path_factory.mktemp("model") / "a.toml"
    first = text.index("model.version") + len("model.version") if cut else text.index("model.weights") + 20
    at = first + int(share * (len(text) - first - 60))
    path.write_text(text[:at] if cut else text[:at] + "AB"[text[at] == "A"] + text[at + 1 :])
    with pytest.raises(sfd.InputError, match=r"a\.toml.*model is damaged"):
        sfd.load_config(path)


def test_a_newer_model_and_one_of_another_feature_are_refused(tmp_path):
    (tmp_path / "a.toml").write_text(
        config_text(fitted("blobs")).replace("model.version = 1", "model.version = 9")
    )
    with pytest.raises(sfd.InputError, match="Upgrade"):
        sfd.load_config(tmp_path / "a.toml")
    with pytest.raises(sfd.InputError, match="fitted to ridges"):
        sfd.Edges(model=fitted("ridges").model)


def test_another_model_does_not_resume_a_result(out):
    image, detector = among_decoys("ridges", 3, 256).image, fitted("ridges")
    sfd.run(image, out, detector)
    with pytest.raises(sfd.InputError, match="model") as refusal:
        sfd.run(image, out, detector.replace(model=None))
    assert len(str(refusal.value)) < 600


@both
def test_another_bit_depth_gets_a_warning_whose_remedies_work(feature, out):
    image, detector = among_decoys(feature, 3, 256).image, fitted(feature)
    deep, expected = image * np.uint16(257), len(sfd.extract(sfd.detect(image, detector)).points)
    for find in (lambda: sfd.detect(deep, detector), lambda: sfd.run(image / 255, out, detector)):
        with pytest.warns(UserWarning, match="another bit depth"):
            find()
    for contrast in ("auto", 257 * detector.min_contrast):
        with warnings.catch_warnings(action="error"):
            found = sfd.extract(sfd.detect(deep, detector.replace(min_contrast=contrast)))
        assert len(found.points) == pytest.approx(expected, rel=0.1)


def test_an_empty_file_gets_a_warning(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.warns(UserWarning, match="sets no field"):
        sfd.load_config(tmp_path / "a.toml", "ridges")
