"""A volume's objects against solids, and across seams."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import euler_number, regionprops_table
from support import BALLS, FILAMENTS, IN_VOLUMES, SHEETS, SURFACES, sponge

import symfd_dask as sfd
from benchmarks.solids import MIDDLE, ball, degrees_between, rendered, ring, rod, shell, slab, union, unit
from symfd_dask.objects.curves.volume.thinning import thinned
from symfd_dask.objects.steps import Extractor
from symfd_dask.objects.voxels import Voxels
from symfd_dask.tiling import whole

SLANT = unit(0.4, 1, -0.3)
z_steps = pytest.mark.parametrize("z_step", [1, 2, 3])


def objects_of(solid, detector, z_step=1, **changes):
    return sfd.extract(sfd.detect(rendered(solid, z_step), detector.replace(z_step=z_step, **changes)))


@z_steps
def test_a_ring_is_one_closed_curve(z_step):
    found = objects_of(ring(5, 20, SLANT), FILAMENTS, z_step)
    [curve], [fibre] = found.curves.itertuples(), found.fibres.itertuples()
    assert curve.closed and fibre.closed and not len(found.nodes)
    assert curve.length == pytest.approx(40 * np.pi, 0.02)
    assert curve.width == pytest.approx(5, abs=0.25)
    assert curve.volume == pytest.approx(40 * np.pi * np.pi / 4 * 25, 0.05)
    assert curve.curvature == pytest.approx(1 / 20, 0.1)
    assert found.filled.sum() * z_step == pytest.approx(curve.volume, 0.3)


@z_steps
def test_a_rod_is_straight_and_has_two_free_ends(z_step):
    found = objects_of(rod(5, SLANT, 20), FILAMENTS, z_step)
    [curve] = found.curves.itertuples()
    assert curve.length == pytest.approx(40, abs=3)
    assert curve.tortuosity < 1.02 and not curve.on_border
    assert degrees_between(found.curves, SLANT) < 2 and degrees_between(found.fibres, SLANT) < 2
    assert found.nodes["type"].tolist() == ["I", "I"]


@z_steps
def test_a_fork_and_a_crossing(z_step):
    arms = [unit(0, 0, 1), unit(0.3, 0.9, -0.5), unit(-0.3, -0.9, -0.5)]
    fork = objects_of(union(*(rod(5, arm, 22, 0) for arm in arms)), FILAMENTS, z_step)
    assert sorted(fork.nodes["type"]) == ["I", "I", "I", "Y"]
    [place] = fork.nodes.query("type == 'Y'")[["z", "y", "x"]].to_numpy()
    assert np.linalg.norm(place * (z_step, 1, 1) - MIDDLE) < 3
    crossing = objects_of(union(rod(5, SLANT), rod(5, unit(0, 0.2, 1))), FILAMENTS, z_step)
    assert sorted(crossing.nodes["type"]) == ["E"] * 4 + ["X"]
    assert crossing.fibres["curves"].tolist() == [2, 2]


def test_filaments_that_pass_above_each_other_do_not_meet():
    found = objects_of(union(rod(4, (0, 0, 1), centre=(-6, 0, 0)), rod(4, (0, 1, 0), centre=(6, 0, 0))), FILAMENTS)
    assert found.curves["length"].tolist() == pytest.approx([60, 60], 0.02)


def test_the_demos_neuron():
    volume, truth = sfd.evaluation.make_stack()
    found = sfd.extract(sfd.detect(volume, FILAMENTS.replace(z_step=2, min_contrast="auto")))
    assert found.curves["length"].sum() == pytest.approx(truth["length"], 0.03)
    assert (found.nodes["type"] == "Y").sum() == truth["junctions"]
    assert found.curves["network"].nunique() == 1
    cells = sfd.extract(sfd.detect(volume, BALLS.replace(z_step=2, min_contrast="auto"))).points
    assert len(cells) == len(truth["cells"])
    assert KDTree(cells[["z", "y", "x"]].to_numpy() * (2, 1, 1)).query(truth["cells"])[0].max() < 0.5


@z_steps
def test_a_ball(z_step):
    [blob] = objects_of(ball(11), BALLS, z_step, outlines=True).points.itertuples()
    assert (blob.z * z_step, blob.y, blob.x) == pytest.approx(MIDDLE, abs=0.1)
    assert blob.width == pytest.approx(11, abs=0.25)
    assert blob.volume == pytest.approx(np.pi / 6 * 11**3, 0.01)


def test_outlines_of_touching_and_oval_blobs_agree_with_scikit_image():
    volume = rendered(union(ball(11, (0, -15, -5)), ball(11, (0, -15, 5.5)), ball(10, (0, 12, 0), (1, 1, 1.5))))
    found = sfd.extract(sfd.detect(volume, BALLS.replace(outlines=True)))
    names = "area", "intensity_mean", "axis_major_length", "axis_minor_length"
    theirs, ours = regionprops_table(found.outlines, volume, names), found.points
    assert len(ours) == 3
    np.testing.assert_array_equal(ours["voxels"], theirs["area"])
    np.testing.assert_allclose(ours["mean_intensity"], theirs["intensity_mean"], 1e-5)
    np.testing.assert_allclose(ours["major_axis"], theirs["axis_major_length"], 0.03)
    np.testing.assert_allclose(ours["minor_axis"], theirs["axis_minor_length"], 0.03)
    assert degrees_between(ours.nlargest(1, "major_axis"), (0, 0, 1)) < 2


@z_steps
def test_sheets_and_surfaces(z_step):
    [wall] = objects_of(shell(5, 20), SHEETS, z_step).surfaces.itertuples()
    assert wall.area == pytest.approx(1600 * np.pi, 0.05)
    assert wall.alignment < 0.1 and not wall.on_border
    flat = objects_of(slab(5, SLANT), SHEETS, z_step).surfaces
    assert flat["width"].tolist() == pytest.approx([5], abs=0.25)
    assert degrees_between(flat, SLANT) < 2 and flat["on_border"].all()
    [skin] = objects_of(ball(30), SURFACES, z_step).surfaces.itertuples()
    assert skin.area == pytest.approx(900 * np.pi, 0.05)


@pytest.mark.parametrize("kind", IN_VOLUMES)
def test_many_tiles_give_the_objects_of_one(kind, monkeypatch):
    detector = IN_VOLUMES[kind].replace(**{"outlines": True} if kind == "balls" else {})
    knot = union(ring(5, 20, SLANT), rod(5, unit(1, 1, 1)), rod(4, unit(0, 1, -1)))
    maps = sfd.detect(rendered(knot) if kind == "filaments" else sponge((50, 60, 70)), detector)
    one = sfd.extract(maps)
    monkeypatch.setattr(Extractor, "volume_tile", 28)
    many = sfd.extract(maps)
    np.testing.assert_array_equal(many.mask, one.mask)
    np.testing.assert_array_equal(many.filled, one.filled)
    table, figure = {"filaments": ("curves", "length"), "balls": ("points", "volume")}.get(
        kind, ("surfaces", "area")
    )
    figures = [np.sort(getattr(objects, table)[figure]) for objects in (one, many)]
    assert len(figures[0]) and one.mask.sum() > 10
    np.testing.assert_allclose(*figures, 1e-5)
    assert len(many.nodes) == len(one.nodes) and len(many.fibres) == len(one.fibres)


@given(st.integers(0, 999), st.sampled_from([0.5, 0.7, 0.9]))
def test_thinning_keeps_the_pieces_and_loops(seed, quantile):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(14, 15, 16)), 1.2)
    mask = field > np.quantile(field, quantile)
    strengths = np.pad(np.where(mask, field - field.min(), 0), 1).astype(np.float32)
    values = rng.uniform([0.2, -1.5, 3, 1, -1.5], [1, 1.5, 6, 9, 1.5], (mask.sum(), 5)).astype(np.float32)
    thin = np.zeros_like(mask)
    thin[
        *thinned(Voxels(whole(mask.shape), np.flatnonzero(strengths), values, strengths, 1), (1, 1, 1)).places.T
    ] = 1
    assert thin.sum() < mask.sum() and not (thin & ~mask).any()
    assert ndimage.label(thin, np.ones((3, 3, 3)))[1] == ndimage.label(mask, np.ones((3, 3, 3)))[1]
    assert euler_number(thin, 3) == euler_number(mask, 3)


def test_a_ball_has_no_direction_and_a_cut_one_lies_at_its_centroid():
    found = objects_of(union(ball(11), ball(12, (-28, 15, 0))), BALLS, 2, outlines=True)
    cut, whole = found.points.itertuples()
    assert np.isnan(whole.orientation) and cut.on_border
    assert (cut.z, cut.y, cut.x) == pytest.approx(ndimage.center_of_mass(found.outlines == cut.blob))


def test_a_tangle_is_the_same_however_many_of_its_ends_are_taken_at_once(monkeypatch):
    maps, found = sfd.detect(sponge((48, 64, 64)), FILAMENTS), []
    for count in (1, 10**9):
        for name in ("bridging._ENDS_AT_ONCE", "following._ENDS_AT_ONCE", "rims._VOXELS_AT_ONCE"):
            monkeypatch.setattr(f"symfd_dask.objects.curves.volume.{name}", count)
        found.append(sfd.extract(maps))
    assert len(found[0].curves) > len(found[0].fibres) > 10
    assert (found[0].points["measure"] == 0).any()  # a bridge
    assert found[0].points.equals(found[1].points) and found[0].curves.equals(found[1].curves)
