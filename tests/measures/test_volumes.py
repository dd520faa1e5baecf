"""The measures of volumes: the tuned engine against the reference, and both against solids."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BALLS, FILAMENTS, IN_VOLUMES, SHEETS, SURFACES, sponge

import symfd_dask as sfd
from benchmarks import solids
from symfd_dask.compiled import kernel
from symfd_dask.measures.maps import directions_at
from symfd_dask.vectors import eigen

SLANT = solids.unit(0.5, 1, -0.3)
SOLIDS = {
    "filaments": solids.rod(5, SLANT),
    "balls": solids.ball(10),
    "sheets": solids.slab(4.5, SLANT),
    "surfaces": lambda *offsets: sum(offset * along for offset, along in zip(offsets, SLANT, strict=True)),
}


def strongest(maps):
    """The maps' values at the best voxel, away from the border."""
    inner = tuple(slice(size // 3, -size // 3) for size in maps.measure.shape)
    return {name: values[inner].flat[maps.measure[inner].argmax()] for name, values in maps.as_dict().items()}


@pytest.mark.parametrize(
    "detector",
    [
        *IN_VOLUMES.values(),
        FILAMENTS.replace(polarity="both", z_step=3),
        BALLS.replace(polarity="dark", min_width=10, max_width=26, z_step=2, min_contrast=3),
    ],
    ids=[*IN_VOLUMES, "far planes", "coarse grids"],
)
def test_the_engines_agree(detector):
    volume = sponge((24, 40, 50), z_step=detector.z_step)
    fast, plain = (sfd.detect(volume, detector, engine=engine) for engine in ("fast", "numpy"))
    assert np.quantile(np.abs(fast.measure - plain.measure), 0.999) < 0.01
    found = np.minimum(fast.measure, plain.measure) > 0.1
    assert found.sum() > 50
    for name in {"width", "height"} & set(detector.map_names):
        assert np.quantile(np.abs(getattr(fast, name) / getattr(plain, name) - 1)[found], 0.98) < 0.01
    if detector.feature != "blobs":
        ours, theirs = (directions_at(maps.orientation[found], maps.elevation[found]) for maps in (fast, plain))
        assert np.quantile(np.abs((ours * theirs).sum(1)), 0.02) > np.cos(np.radians(0.5))


@pytest.mark.parametrize("z_step", [1, 3])
@pytest.mark.parametrize("kind", IN_VOLUMES)
def test_a_solid_gets_its_width_height_and_direction(kind, z_step):
    found = strongest(sfd.detect(solids.rendered(SOLIDS[kind], z_step), IN_VOLUMES[kind].replace(z_step=z_step)))
    assert found["measure"] > 0.5
    assert abs(found["height"]) == pytest.approx(solids.HEIGHT, 0.1)
    if kind != "surfaces":
        assert found["width"] == pytest.approx({"filaments": 5, "balls": 10, "sheets": 4.5}[kind], abs=0.25)
    if kind != "balls":
        assert solids.degrees_between(found, SLANT) < 2


@pytest.mark.parametrize("kind", IN_VOLUMES)
def test_each_kind_finds_nothing_in_the_others(kind):
    """Every solid has a surface, so those are left out."""
    for other in set(SOLIDS) - {kind} if kind != "surfaces" else ():
        assert not len(sfd.extract(sfd.detect(solids.rendered(SOLIDS[other]), IN_VOLUMES[kind])).points), other
    ramp = np.broadcast_to(np.arange(60) * 0.5, (30, 60, 60))
    assert not len(sfd.extract(sfd.detect(ramp, IN_VOLUMES[kind])).points)


def test_a_surface_rises_along_its_normal_if_its_height_is_positive():
    found = strongest(sfd.detect(solids.rendered(SOLIDS["surfaces"]), SURFACES))
    assert found["height"] * directions_at(found["orientation"], found["elevation"]) @ SLANT > 90


def test_polarity_and_the_images_scale():
    volume = solids.rendered(SOLIDS["filaments"])
    bright = sfd.detect(volume, FILAMENTS)
    dark = sfd.detect(5000 - 20 * volume, FILAMENTS.replace(polarity="dark", min_contrast=200))
    np.testing.assert_allclose(dark.measure, bright.measure, atol=1e-3)
    assert strongest(dark)["height"] == pytest.approx(-20 * strongest(bright)["height"], 1e-3)
    assert not len(sfd.extract(sfd.detect(-volume, FILAMENTS)).curves)


@pytest.mark.parametrize("kind", IN_VOLUMES)
def test_the_automatic_contrast_finds_a_solid_in_noise_and_not_the_noise(kind):
    detector = IN_VOLUMES[kind].replace(min_contrast="auto", z_step=2)
    noise = np.random.default_rng(0).normal(0, 30, (30, 60, 60))
    assert not len(sfd.extract(sfd.detect(noise, detector)).points)
    maps = sfd.detect(solids.rendered(SOLIDS[kind], 2) + noise, detector)
    places = sfd.extract(maps).points[["z", "y", "x"]].to_numpy() * (2, 1, 1) - solids.MIDDLE
    assert len(places) and np.mean(SOLIDS[kind](*places.T) > -2) > 0.95
    scaled = sfd.detect((solids.rendered(SOLIDS[kind], 2) + noise) / 255, detector)
    assert scaled.detector.min_contrast == pytest.approx(maps.detector.min_contrast / 255, 0.01)


def test_the_strongest_of_two_ranges():
    volume = solids.rendered(solids.union(solids.ball(5, (0, -14, 0)), solids.ball(18, (0, 12, 0))))
    both = sfd.Strongest(BALLS.replace(min_width=4, max_width=7), BALLS.replace(min_width=14, max_width=22))
    assert sfd.extract(sfd.detect(volume, both)).points["width"].tolist() == pytest.approx([5, 18], abs=0.3)
    with pytest.raises(sfd.InputError, match="all for volumes"):
        sfd.Strongest(BALLS, sfd.Blobs())


@pytest.mark.parametrize("detector", [FILAMENTS.replace(z_step="2um", min_width="1um", max_width="4um"), SHEETS])
def test_a_config_keeps_a_detector(detector, tmp_path):
    sfd.save_config(detector, tmp_path / "a.toml")
    assert sfd.load_config(tmp_path / "a.toml") == detector


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sfd.Ridges(dimensions=4), "dimensions"),
        (lambda: sfd.Sheets(dimensions=2), "volumes only"),
        (lambda: FILAMENTS.replace(z_step=0), "z_step"),
        (lambda: FILAMENTS.replace(meshes=True), "meshes"),
        (lambda: FILAMENTS.replace(max_width=5000), "max_width"),
        (lambda: sfd.detect(np.zeros((40, 40)), FILAMENTS), "needs a volume"),
        (lambda: sfd.fit(np.zeros((9, 40, 40)), np.ones((9, 40, 40), bool), "ridges", dimensions=3), "olume"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(sfd.InputError, match=cause):
        make()


@kernel
def _eigen(diagonal, others):
    return eigen((diagonal, others))


@given(
    st.lists(st.sampled_from([-3.0, 0.0, 1e-4, 1.0, 1.0000001, 7.0]), min_size=3, max_size=3), st.integers(0, 99)
)
def test_eigenvectors_also_of_equal_values(values, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    matrix = turn * values @ turn.T
    found, vectors = map(np.array, _eigen(tuple(np.diag(matrix)), tuple(matrix[np.triu_indices(3, 1)])))
    np.testing.assert_allclose(found, sorted(values, reverse=True), atol=1e-6)
    np.testing.assert_allclose(vectors.T * found @ vectors, matrix, atol=1e-6)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(3), atol=1e-9)
