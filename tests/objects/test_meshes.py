"""Meshes, on lattices whose counts and areas are known."""

import dask.array as da
import numpy as np
import pytest
import shapely
from scipy import ndimage
from scipy.spatial import KDTree
from support import assert_same_objects, step, strokes

import symfd_dask as sfd
from benchmarks.scores import outline_f1
from symfd_dask.objects.steps import Extractor

MESHES = sfd.Ridges(
    min_width=2.5,
    max_width=6,
    orientations=8,
    scales_per_octave=2,
    polarity="bright",
    min_contrast=15,
    meshes=True,
)


def squares(size, spacing, angle=0.0):
    """The lines lie half a spacing from the corner."""
    y, x = np.indices((size, size))
    turned = (x + 1j * y) * np.exp(1j * angle)
    return 100 * step(
        1.75 - np.minimum(*(np.abs(at % spacing - spacing / 2) for at in (turned.real, turned.imag)))
    )


def found_in(image, detector=MESHES):
    return sfd.extract(sfd.detect(image, detector))


@pytest.mark.parametrize("spacing", [16, 30, 40])
def test_a_square_lattice(spacing):
    found = found_in(squares(6 * spacing, spacing))
    whole = found.meshes.query("not on_border")
    assert (len(whole), len(found.meshes)) == (25, 49)
    assert found.nodes["type"].value_counts().to_dict() == {"X": 36, "E": 24, "I": 0, "Y": 0}
    np.testing.assert_allclose(whole["area"], spacing**2, 0.02)
    np.testing.assert_allclose(whole[["major_axis", "minor_axis"]], spacing * 2 / 3**0.5, 0.02)
    assert set(whole["neighbours"]) == {4}
    np.testing.assert_array_equal(np.bincount(found.outlines.ravel()), [0, *found.meshes["area"]])


def test_a_turned_lattice():
    whole = found_in(squares(240, 36, 0.4)).meshes.query("not on_border")
    assert len(whole) > 20
    np.testing.assert_allclose(whole["area"], 36**2, 0.02)


def test_a_honeycomb():
    rows, columns = np.mgrid[-2:12, -2:12]
    centres = np.column_stack([(rows * 34 * 3**0.5 / 2).ravel(), (34 * (columns + rows % 2 / 2)).ravel()]) + 5
    pixels = np.indices((240, 240)).reshape(2, -1).T
    nearest, second = KDTree(centres).query(pixels, 2)[0].T
    found = found_in(100 * step(1.75 - (second**2 - nearest**2) / 68).reshape(240, 240))
    whole = found.meshes.query("not on_border")
    assert len(whole) > 30 and set(whole["neighbours"]) == {6}
    np.testing.assert_allclose(whole["area"], 34**2 * 3**0.5 / 2, 0.02)
    assert "X" not in set(found.nodes["type"])


def test_what_surrounds_the_lines_is_no_mesh():
    frame = [(20, 20), (20, 120), (100, 120), (100, 20), (20, 20)]
    assert found_in(strokes((130, 150), [frame, [(20, 70), (100, 70)]])).meshes["area"].tolist() == pytest.approx(
        [4000, 4000], 0.02
    )
    assert found_in(strokes((130, 150), [frame[:4]])).meshes.empty


@pytest.mark.parametrize(("weak", "count"), [(0.4, 2), (0, 1)])
def test_a_weak_stretch_closes_and_an_absent_one_does_not(weak, count):
    frame = strokes((130, 150), [[(20, 20), (20, 120), (100, 120), (100, 20), (20, 20)]])
    wall = strokes((130, 150), [[(20, 70), (100, 70)]])
    wall[45:75] *= weak
    found = found_in(np.maximum(frame, wall), MESHES.replace(min_contrast=45))
    assert len(found.meshes) == count and list(found.nodes["type"]).count("I") == 2


def test_meshes_that_span_tiles_and_planes(monkeypatch, out):
    image = np.stack([squares(150, 75), squares(150, 30)])
    whole = found_in(image)
    monkeypatch.setattr(Extractor, "tile", 32)
    tiled = found_in(image)
    first, second = (found.meshes.sort_values(["axis_0", "y", "x"], key=np.round) for found in (whole, tiled))
    for column in set(first) - {"mesh", "orientation", "eccentricity"}:
        np.testing.assert_allclose(first[column], second[column], 1e-9, err_msg=column)
    assert_same_objects(tiled, found_in(da.from_array(image, 64)))
    assert_same_objects(tiled, sfd.run(image, out, MESHES, tile=64).objects)


def test_summaries_and_polygons(monkeypatch, out, tmp_path):
    monkeypatch.setattr(Extractor, "tile", 64)
    result = sfd.run(squares(200, 40), out, MESHES, pixel_size=0.5)
    row = sfd.summarize(result).iloc[0]
    assert (result.summary["meshes"], row["meshes"], row["meshes_on_border"]) == (36, 36, 20)
    assert row[["mesh_area_mean_um2", "mesh_area_median_um2"]].tolist() == pytest.approx([400, 400], 0.01)
    assert row["mesh_area_fraction"] == pytest.approx(16 / 25)
    # ASTM E112 has 8.5 for 2,806 grains a square millimetre, and 8 for 1,984. These are 2,500.
    assert row["grain_size_number"] == pytest.approx(8 + np.log2(2500 / 1984), abs=0.07)
    sfd.export(result, path := tmp_path / "meshes.geojson", table="meshes")
    polygons = shapely.get_parts(shapely.from_geojson(path.read_text()))
    assert shapely.is_valid(polygons).all()
    assert sorted(shapely.area(polygons)) == sorted(result.objects.meshes.compute()["area"])


def test_a_mask_cuts_meshes_and_meshes_need_no_new_maps(out, tmp_path):
    mask = np.indices((200, 200))[1] < 120
    plain = sfd.run(squares(200, 40), out, MESHES.replace(meshes=False), mask=mask)
    with pytest.raises(sfd.InputError, match="--meshes"):
        sfd.export(plain, tmp_path / "a.csv", table="meshes")
    result = sfd.run(squares(200, 40), out, MESHES, mask=mask)
    found = result.objects.compute()
    assert result.summary["tiles_computed"] == 0 and not found.outlines[~mask].any()
    assert (~found.meshes["on_border"]).sum() == 8


def test_edges_enclose_grains_of_different_greys():
    y, x = np.indices((200, 200))
    image = ndimage.gaussian_filter(60.0 * ((y + 20) // 40 % 2) + 120 * ((x + 20) // 40 % 2), 0.7)
    whole = found_in(image, sfd.Edges(min_contrast=10, meshes=True)).meshes.query("not on_border")
    np.testing.assert_allclose(whole["area"], [1600] * 16, 0.03)


def test_the_preset_finds_grains_whose_walls_fade():
    image, labels = sfd.evaluation.make_network(seed=4, size=256, count=20)
    assert outline_f1(found_in(image, sfd.preset("grains")).outlines, labels) > 0.85


def test_a_chessboard_has_crossings():
    image = ((np.indices((200, 200)) + 25) // 50).sum(0) % 2 * 100.0
    found = found_in(image, sfd.Edges(meshes=True))
    assert found.nodes["type"].value_counts().to_dict() == {"X": 16, "E": 16, "I": 0, "Y": 0}
    assert found.meshes.query("not on_border")["area"].tolist() == pytest.approx([2500] * 9, 0.02)


def test_no_fibre_passes_through_a_brick():
    beds = [[(y, -5), (y, 205)] for y in range(20, 150, 30)]
    heads = [[(y, x + y % 60), (y + 30, x + y % 60)] for y in range(20, 120, 30) for x in (20, 80, 140)]
    found = found_in(strokes((160, 200), beds + heads))
    assert len(found.fibres) == len(beds + heads) and found.fibres["gap_length"].max() < 3
