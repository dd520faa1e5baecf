"""The clean graph, on drawings whose ends, forks and crossings are known."""

import dask.array as da
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import across, assert_same_objects, discs, step, strokes, texture

import symfd_dask as sfd
from symfd_dask.objects.steps import Extractor

LINES = sfd.Ridges(
    min_width=2.5, max_width=8, orientations=12, scales_per_octave=3, polarity="bright", min_contrast=12
)
SHAPE = (160, 160)


def noisy(image, sigma=3, seed=0):
    return 20 + ndimage.gaussian_filter(image, 0.5) + np.random.default_rng(seed).normal(0, sigma, image.shape)


def graph(image, detector=LINES):
    return sfd.extract(sfd.detect(image, detector))


def types(objects):
    return "".join(sorted(objects.nodes["type"]))


def ray(angle, start=-60, stop=60, centre=(80, 80)):
    return centre + np.outer([start, stop], [np.sin(np.radians(angle)), np.cos(np.radians(angle))])


@pytest.mark.parametrize("height", [100, 45])
@pytest.mark.parametrize("angle", [40, 65, 90])
@pytest.mark.parametrize(("start", "expected", "degree"), [(0, "IIIY", 3), (-60, "IIIIX", 4)])
def test_a_line_reaches_its_trunk_or_crosses_it(start, expected, degree, angle, height):
    found = graph(noisy(strokes(SHAPE, [ray(12), ray(12 + angle, start)], height=[100, height])))
    assert types(found) == expected
    [node] = found.nodes[found.nodes["degree"] == degree].itertuples()
    assert np.hypot(node.y - 80, node.x - 80) <= 5
    assert set(found.curves["class"]) == {"C-I"} and len(found.fibres) == 2


def test_a_gap_that_the_image_has_stays_open():
    assert types(graph(noisy(strokes(SHAPE, [ray(10), ray(100, 10)])))) == "IIII"
    assert types(graph(noisy(strokes(SHAPE, [ray(10, -60, -6), ray(10, 6)])))) == "IIII"


def test_two_forks_that_are_apart_stay_two():
    paths = [ray(0), ray(90, 0, centre=(80, 70)), ray(-90, 0, centre=(80, 90))]
    found = graph(noisy(strokes(SHAPE, paths)))
    assert types(found) == "IIIIYY"
    assert sorted(found.curves["class"]) == ["C-C", *["C-I"] * 4]


@pytest.mark.parametrize("angle", [0, 25, 45])
def test_dots_and_swollen_tips_sprout_nothing(angle):
    line = ray(angle, -35, 35)
    image = np.maximum(strokes(SHAPE, [line]), discs(SHAPE, [*line, (20, 130), (135, 25)], 9, 220))
    found = graph(noisy(image))
    assert types(found) == "II"
    assert found.curves["length"].item() == pytest.approx(72, abs=9)


def test_a_bright_line_does_not_join_a_dark_one():
    image = strokes(SHAPE, [ray(0)]) - strokes(SHAPE, [ray(90, 4)])
    found = graph(noisy(image), LINES.replace(polarity="both", min_contrast=30))
    assert found.nodes["degree"].max() == 1 and set(np.sign(found.curves["height"])) == {-1, 1}


def test_edges_meet_too():
    y, x = np.indices(SHAPE)
    image = np.where(y < 80, 180, np.where(x < 70 + y / 8, 20, 70)).astype(float)
    assert types(graph(noisy(image), sfd.Edges(min_contrast=10))) == "EEEY"


def test_the_border_cuts_lines_and_makes_none():
    image = noisy(np.indices(SHAPE)[0] + strokes(SHAPE, [ray(35, -150, 10)]), 1)
    found = graph(image, sfd.preset("fibres"))
    assert types(found) == "EI"
    assert found.curves[["class", "on_border"]].to_numpy().tolist() == [["I-E", True]]
    assert found.fibres["on_border"].tolist() == [True]
    assert found.nodes.query("on_border")["x"].item() == 0


@pytest.mark.parametrize("cut_by", ["mask", "missing"])
def test_a_mask_and_missing_pixels_cut_lines(cut_by, out):
    image, inside = noisy(strokes(SHAPE, [ray(20)])), np.indices(SHAPE)[1] < 100
    source, mask = (image, inside) if cut_by == "mask" else (np.where(inside, image, np.nan), None)
    result = sfd.run(source, out, LINES, mask=mask)
    found = result.objects.compute()
    assert types(found) == "EI" and found.nodes["x"].max() == 99
    assert_same_objects(found, sfd.extract(result.maps))
    if mask is None:
        assert_same_objects(found, graph(source))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([5, 15, 40]), st.sampled_from([LINES, sfd.Edges(min_contrast=10)]))
def test_any_texture_gives_a_sound_graph(seed, min_length, detector):
    found = graph(texture((150, 140), seed), detector.replace(min_length=min_length))
    nodes, curves = found.nodes.set_index("node"), found.curves
    ends = np.append(curves["start_node"], curves["end_node"])
    assert np.array_equal(np.bincount(ends)[1:], nodes["degree"]) and 2 not in set(nodes["degree"])
    assert found.fibres["length"].min() >= min_length
    assert not (curves["closed"] & (curves["length"] < 8)).any()
    assert set(curves["fibre"]) - {0} == set(found.fibres["fibre"])
    assert curves.query("fibre == 0")["length"].max(skipna=True) < min_length or curves["fibre"].all()


def test_seams_leave_no_trace(monkeypatch):
    image = noisy(strokes(SHAPE, [ray(10), ray(75, centre=(64, 64)), ray(120, 0, centre=(86, 114))]))
    whole = graph(image)
    monkeypatch.setattr(Extractor, "tile", 32)
    tiled = graph(da.from_array(image, 70)).compute()
    np.testing.assert_array_equal(tiled.mask, whole.mask)
    assert types(tiled) == types(whole) == "IIIIIXY"
    np.testing.assert_allclose(np.sort(tiled.curves["length"]), np.sort(whole.curves["length"]))


def test_exported_lines_end_on_their_nodes_and_are_simple(out, tmp_path):
    result = sfd.run(texture((300, 300)), out, LINES)
    lines = {}
    for table in ("curves", "nodes"):
        sfd.export(result, path := tmp_path / f"{table}.geojson", table=table)
        lines[table] = shapely.get_parts(shapely.from_geojson(path.read_text()))
    assert len(lines["curves"]) > 200 and shapely.is_simple(lines["curves"]).all()
    curves = result.objects.curves.compute()
    for end, at in (("start_node", 0), ("end_node", -1)):
        ends = shapely.get_point(lines["curves"], at)[real := curves[end] > 0]
        assert shapely.equals(ends, lines["nodes"][curves.loc[real, end] - 1]).all()


def test_a_summary_counts_the_topology(out):
    paths = [ray(0, -100, 60), ray(90, 0, centre=(80, 50)), ray(80, centre=(80, 110))]
    row = sfd.summarize(sfd.run(noisy(strokes(SHAPE, paths)), out, LINES)).iloc[0]
    assert row[["nodes_i", "nodes_y", "nodes_x", "nodes_e", "count_on_border"]].tolist() == [4, 1, 1, 1, 1]
    assert row[["branches_cc", "branches_ci", "branches_ii"]].tolist() == [1, 4, 0]
    assert row["connections_per_branch"] == pytest.approx(2 * 7 / 11)


def test_what_min_length_drops_is_not_shown(out):
    image = noisy(strokes(SHAPE, [ray(0, centre=(40, 80)), ray(0, -15, 15, (120, 80))]))
    detector = LINES.replace(min_length=60)
    figure = sfd.plotting.preview(sfd.run(image, out, detector), show="width", source=image)
    drawn = ~np.ma.getmaskarray(figure.axes[0].images[-1].get_array())
    for shown in (sfd.Trial(image).look(detector).kept, drawn):
        assert shown[40, 80] and not shown[100:].any()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["I, free end: 2"]


def test_without_the_image_or_some_maps_there_is_still_a_graph(out):
    image = noisy(strokes(SHAPE, [ray(12), ray(102)]))
    assert types(sfd.run(image, out, LINES, maps="width").objects.compute()) == "IIIIX"
    sfd.run(image, out, LINES, overwrite=True)
    with pytest.warns(UserWarning, match="image is not at hand"):
        assert types(sfd.extract(sfd.open_result(out).maps).compute()).count("I") == 4


def test_widths_are_measured_away_from_junctions():
    x = np.indices(SHAPE)[1]
    tapering = 100 * step((3 + 3 * x / 160) / 2 - np.abs(across(160, 0)))
    [curve] = graph(noisy(tapering, 1)).curves.itertuples()
    assert (curve.width_min, curve.width, curve.width_max) == pytest.approx((3.2, 4.5, 5.9), abs=0.4)
    assert curve.width_std == pytest.approx(3 / 12**0.5, abs=0.15)
    crossing = graph(noisy(strokes(SHAPE, [ray(5), ray(70)]), 1)).curves
    np.testing.assert_allclose(crossing[["width_min", "width_max"]], 4, atol=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_curves_towards_its_brighter_side(sign, out):
    image = noisy(sign * discs(SHAPE, [(80, 80)], 80), 1)
    result = sfd.run(image, out, sfd.Edges(min_contrast=10), pixel_size=0.5)
    [curve] = result.objects.curves.compute().itertuples()
    assert (curve.signed_curvature, curve.signed_curvature_per_um) == pytest.approx((sign / 40, sign / 20), 0.03)
    row = sfd.summarize(result).iloc[0]
    assert row[["signed_curvature_median_per_um", "curvature_median"]].tolist() == pytest.approx(
        [sign / 20, 1 / 40], 0.05
    )


@pytest.mark.parametrize(("width", "flag"), [(1.5, "--min-width"), (4.5, None), (10, "--max-width")])
def test_widths_at_an_end_of_the_range_name_the_flag(width, flag, out):
    summary = sfd.run(noisy(strokes(SHAPE, [ray(20)], width), 1), out, LINES).summary
    assert flag in summary["width_hint"] if flag else "width_hint" not in summary


@pytest.mark.parametrize("angle", [0, 0.2, 0.5, np.pi / 4, 1.3])
@pytest.mark.parametrize("width", [1, 1.5, 2])
def test_hairlines_are_measured(angle, width):
    y, x = (np.indices((640, 640)) + 0.5) / 8 - 40.5
    line = np.abs((y - (width == 2) / 2) * np.cos(angle) - x * np.sin(angle)) < width / 2
    image = 100 * line.reshape(80, 8, 80, 8).mean((1, 3))
    [curve] = graph(image, LINES.replace(min_width=1, max_width=5)).curves.itertuples()
    assert (curve.width, curve.height) == pytest.approx((width, 100), rel=0.12)


def test_a_line_that_tapers_keeps_its_faint_end():
    image = strokes((60, 400), [[(30, 10), (30, 390)]], height=1) * np.linspace(25, 200, 400)
    assert graph(image).curves["length"].tolist() == pytest.approx([380], abs=8)


def test_the_graph_ignores_the_level_of_the_background():
    image = texture((150, 140)).astype(np.float32)
    maps = sfd.detect(image, LINES.replace(polarity="both"))
    assert np.mean(sfd.extract(maps).mask != sfd.extract(maps, image=image - 500).mask) < 1e-4
