"""A fitted detector is a detector like any other, and its file says when it is damaged."""

import pickle
import subprocess
import sys
import tracemalloc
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
from benchmarks.decoys import among_decoys, in_two_colours
from benchmarks.scores import outline_f1
from symfd_dask.measures import scratch
from symfd_dask.measures.config import config_text
from symfd_dask.measures.planar.cells import cell_size
from symfd_dask.measures.planar.footprint import footprint
from symfd_dask.measures.tile import measure_tile
from symfd_dask.objects.steps import Extractor

both = pytest.mark.parametrize("feature", ["ridges", "blobs"])
versions = pytest.mark.parametrize("version", [1, 2])


@both
@versions
def test_a_stored_model_still_finds_what_it_learned(feature, version):
    """This fails if the features that a model sees change without a new MODEL_VERSION."""
    scene = among_decoys(feature, 7)
    found = KDTree(sfd.extract(sfd.detect(scene.image, fitted(feature, version))).points[["y", "x"]])
    wanted, decoys = (
        np.mean(found.query(np.vstack([path.mean(0) if feature == "blobs" else path for path in paths]))[0] < 2)
        for paths in (scene.wanted, scene.decoys)
    )
    assert wanted > 0.96
    assert decoys < 0.07


@both
@versions
def test_tiling_changes_nothing(feature, version, tmp_path):
    image, detector = np.tile(among_decoys(feature, 3).image, (3, 2))[:, :600], fitted(feature, version)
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


@versions
def test_the_halo_holds_all_that_a_pixel_depends_on(version):
    image, detector = among_decoys("ridges", 3).image, fitted("ridges", version)
    halo, changed = detector.halo, image.copy()
    changed[:, 100 + halo :] = np.random.default_rng(0).choice(image.ravel(), changed[:, 100 + halo :].shape)
    before, after = (sfd.detect(own, detector).measure for own in (image, changed))
    assert before[:, 90:100].max() > 0.9
    np.testing.assert_allclose(before[:, :100], after[:, :100], atol=0.02)


def test_an_old_models_measurements_are_the_methods_own():
    image, detector = among_decoys("ridges", 3).image, fitted("ridges")
    learned = sfd.detect(image, detector)
    plain = sfd.detect(image, detector.replace(model=None, min_contrast=detector.beta))
    found = learned.measure > detector.threshold
    assert found.sum() > 500
    for name in ("width", "height"):
        assert np.quantile(np.abs(getattr(learned, name) / getattr(plain, name) - 1)[found], 0.99) < 0.01


@both
@versions
def test_it_is_saved_as_small_text_and_survives_editors_and_workers(feature, version, tmp_path):
    detector, path = fitted(feature, version), tmp_path / "a.toml"
    sfd.save_config(detector, path)
    assert path.stat().st_size < {1: 40_000, 2: 250_000}[version]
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


@versions
@given(st.floats(0, 1), st.booleans())
def test_a_file_that_is_cut_or_changed_says_that_it_is_damaged(tmp_path_factory, version, share, cut):
    text, path = config_text(fitted("ridges", version)), tmp_path_factory.mktemp("model") / "a.toml"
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
@versions
def test_another_bit_depth_gets_a_warning_whose_remedies_work(feature, version, out):
    image, detector = among_decoys(feature, 3, 256).image, fitted(feature, version)
    deep, expected = image * np.uint16(257), len(sfd.extract(sfd.detect(image, detector)).points)
    for other in (deep, image // 16):
        with pytest.warns(UserWarning, match="another bit depth"):
            sfd.detect(other, detector)
    with pytest.warns(UserWarning, match="another bit depth"):
        sfd.run(image / 255, out, detector)
    for contrast in ("auto", 257 * detector.min_contrast):
        with warnings.catch_warnings(action="error"):
            found = sfd.extract(sfd.detect(deep, detector.replace(min_contrast=contrast)))
        assert len(found.points) == pytest.approx(expected, rel=0.1)


def test_an_empty_file_gets_a_warning(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.warns(UserWarning, match="sets no field"):
        sfd.load_config(tmp_path / "a.toml", "ridges")


@both
@pytest.mark.parametrize("engine", ["fast", "numpy"])
def test_the_molecules_measure_all_that_a_model_finds(feature, engine):
    image, detector = among_decoys(feature, 3, 200).image, fitted(feature, 2)
    learned = sfd.detect(image, detector, engine=engine).as_dict()
    plain = sfd.detect(image, detector.replace(model=None)).as_dict()
    found, seen = learned.pop("measure") > 0, plain["measure"] > 0
    assert (found & ~seen).sum() > 100
    shared = found & (plain["measure"] > 0.3)
    assert shared.sum() > 50
    for name, values in learned.items():
        assert (np.isfinite(values) == found).all()
        assert np.quantile(np.abs(values - plain[name])[shared], 0.95) < 0.01 * np.abs(values[shared]).max()


@pytest.mark.parametrize("engine", ["fast", "numpy"])
def test_a_faint_line_in_a_wide_shadow_keeps_its_own_width(engine):
    rows, detector = np.arange(64)[:, None] + np.zeros(64), fitted("ridges", 2).replace(max_width=20)
    image = 170 - 30 * (np.abs(rows - 32) < 2) - 90 * np.exp(-(((rows - 35) / 20) ** 2))
    with mock.patch("symfd_dask.measures.planar.cells.scores_of", return_value=np.float32(rows == 32)):
        maps = sfd.detect(image, detector, engine=engine)
    assert sfd.detect(image, detector.replace(model=None)).width[32, 32] == pytest.approx(20)
    assert maps.width[32, 32] == pytest.approx(3, abs=1)
    assert maps.height[32, 32] == pytest.approx(-30, rel=0.3)
    assert maps.orientation[32, 32] == pytest.approx(0, abs=0.01)


@both
def test_a_model_leaves_no_seam_between_cells(feature):
    image, detector = np.tile(among_decoys(feature, 3).image, (1, 4)), fitted(feature, 2)
    whole, moved = (sfd.detect(image[:, left:], detector).measure for left in (0, 128))
    assert whole[:, 1020:1028].max() > 0.7
    np.testing.assert_array_equal(whole[:, 400:], moved[:, 272:])


def test_colour_reaches_the_model_by_every_road(out):
    scene, detector = in_two_colours(5, 300), fitted("colour", 2)
    with warnings.catch_warnings(action="error"):
        maps = sfd.detect(scene.image, detector)
        assert_same_maps(sfd.detect(da.from_array(scene.image, (100, 170, 1)), detector), maps)
        assert_same_maps(sfd.run(scene.image, out, detector, tile=256).maps, maps)
        assert_same_maps(sfd.Trial(scene.image).look(detector).maps, maps)
    found = KDTree(sfd.extract(maps).points[["y", "x"]])
    wanted, decoys = (np.mean(found.query(np.vstack(paths))[0] < 2) for paths in (scene.wanted, scene.decoys))
    assert wanted > 0.9 > 0.15 > decoys
    for lacking in (scene.image[..., 1], sfd.open_image(scene.image, channel=detector.unet.inputs[1].channel)):
        with pytest.warns(UserWarning, match="sees only the one that is measured"):
            sfd.detect(lacking, detector)


def test_colour_leaves_no_seam_between_chunks(out):
    image, detector = np.tile(in_two_colours(5, 300).image, (1, 4, 1)), fitted("colour", 2)
    maps, cell = sfd.detect(image, detector), cell_size(detector, "fast")
    assert maps.measure[:, cell - 4 : cell + 4].max() > 0.7
    np.testing.assert_array_equal(maps.measure[:, 400:], sfd.detect(image[:, 128:], detector).measure[:, 272:])
    assert_same_maps(sfd.detect(da.from_array(image, (300, 200, 3)), detector), maps)
    assert_same_maps(sfd.run(image, out, detector, tile=256).maps, maps)


@pytest.mark.parametrize("name", ["ridges", "blobs", "colour"])
def test_the_footprint_holds_what_a_model_needs(name):
    detector = fitted(name, 2)
    side = cell_size(detector, "fast") + 2 * detector.halo
    pixels = np.tile(among_decoys(detector.feature, 3).image, (5, 5))[:side, :side].astype(float)
    pixels[::50, ::50] = np.nan
    others = {seen.channel: pixels.copy() for seen in detector.unet.inputs[1:]}
    measure_tile(pixels, detector, "fast", None, others)
    scratch.release()
    tracemalloc.start()
    for _ in range(2):  # the second time, the model runs while the bank's buffers are held
        returned = measure_tile(pixels, detector, "fast", None, others).nbytes
    peak = tracemalloc.get_traced_memory()[1] - returned
    tracemalloc.stop()
    assert 0.2 < peak / footprint(detector, "fast").each_thread < 1


def test_twice_the_widths_serve_twice_the_magnification_and_half_gets_a_warning():
    scene, detector = among_decoys("blobs", 3, 256), fitted("blobs", 2)
    image, labels = (array.repeat(2, 0).repeat(2, 1) for array in scene[:2])

    def scaled(zoom):
        return detector.replace(min_width=zoom * detector.min_width, max_width=zoom * detector.max_width)

    with warnings.catch_warnings(action="error"):
        objects = sfd.extract(sfd.detect(image, scaled(2)))
    assert outline_f1(objects.outlines, labels) > 0.95
    assert objects.points["area"].sum() == pytest.approx((labels > 0).sum(), rel=0.08)
    with pytest.warns(UserWarning, match="0.5 times those that the model was fitted to"):
        sfd.detect(scene.image[::2, ::2], scaled(0.5))


def test_compact_and_lazy_maps_give_the_same_outlines(out):
    image, detector = np.tile(among_decoys("blobs", 3).image, (1, 3)), fitted("blobs", 2)
    expected = sfd.extract(sfd.detect(image, detector))
    assert_same_objects(sfd.extract(sfd.detect(da.from_array(image, 200), detector)).compute(), expected)
    stored = sfd.run(image, out, detector, compact=True).maps
    np.testing.assert_array_equal(sfd.extract(stored, image=image).outlines.compute(), expected.outlines)


def test_applying_a_model_does_not_import_jax(tmp_path):
    sfd.save_config(fitted("blobs", 2), tmp_path / "a.toml")
    script = "import sys, numpy, symfd_dask as s; s.fit; s.detect(numpy.eye(64) * 170, s.load_config('a.toml'))"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'jax' not in sys.modules"], cwd=tmp_path, check=True)


def test_a_config_that_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(sfd.InputError, match="limit of 1 MB"):
        sfd.save_config(sfd.Strongest(*[fitted("ridges", 2)] * 5), tmp_path / "a.toml")
