"""`where`, units, means and histograms."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from support import RIDGES, SPOTS, discs, lattice, strokes

import symfd_dask as sfd
from symfd_dask.results.queries import grammar

FRAME = pd.DataFrame(
    {
        "a": [1.0, 2, 3, np.nan],
        "b c": [4, 0, 2, 1],
        "cut": [True, False, False, True],
        "name": ["x", None, "5", "y"],
    }
)


def passing(text):
    return np.flatnonzero(grammar.Test(text).passed(FRAME.__getitem__, 4)).tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a > 1 and not cut", [1, 2]),
        ("cut or a = 2 AND `b c` == 0", [0, 1, 3]),
        ("1 < a <= 3", [1, 2]),
        ("(a + 1) * 2 - `b c` / 2 ≥ 7", [2]),
        ("abs(-a - -2) < .5e0", [1]),
        ("name in ('x', “y”)", [0, 3]),
        ("name not in (5, 'x') & name", [3]),
        ("name > 4", [2]),
        ("cut == false", [1, 2]),
        ("a / 0 > 1", [0, 1, 2]),
    ],
)
def test_the_grammar(text, rows):
    assert passing(text) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "cannot be read"),
        ("exec('1')", "no function"),
        ("a ** 99 > 1", "in place of"),
        ("a > 0,5", "decimals"),
        ("a > 5um", "column's name"),
        ("a", "Compare it"),
        ("a >", "too soon"),
        ("a > 'x'", "in place of a number"),
        ("(" * 99 + "cut" + ")" * 99, "too deeply"),
        (" or ".join(["cut"] * 999), "too long"),
        (" ", "must be a test"),
    ],
)
def test_what_is_no_test_is_refused(text, cause):
    with pytest.raises(sfd.InputError, match=cause):
        passing(text)


@given(
    st.lists(st.sampled_from([*"a1()<+-*,", "cut", "name", "not", "and", "in", "==", "'x'", "abs"]), max_size=7)
)
def test_any_words_give_rows_or_a_plain_error(words):
    try:
        assert set(passing(" ".join(words))) <= {0, 1, 2, 3}
    except (sfd.InputError, KeyError) as error:
        assert isinstance(error, sfd.InputError) or error.args == ("abs",)


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    """Three that are 3.5 µm wide on the left, and two of 5.5 µm on the right."""
    image = discs((100, 100), [(20, 20), (50, 20), (80, 20)], 7) + discs((100, 100), [(30, 70), (70, 70)], 11)
    tifffile.imwrite(source := tmp_path_factory.mktemp("blobs") / "a.tif", image)
    return sfd.run(source, source.with_suffix(".zarr"), SPOTS.replace(outlines=True, max_width=14), pixel_size=0.5)


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    """A cross, and a short line at 30°."""
    paths = [[(60, 10), (60, 190)], [(10, 100), (110, 100)], [(130, 20), (150, 54.64)]]
    return sfd.run(
        strokes((170, 200), paths),
        tmp_path_factory.mktemp("lines"),
        RIDGES.replace(polarity="bright"),
        pixel_size="0.1mm",
    )


def test_a_wrong_column_is_answered(blobs, lines, out):
    for result, test, answer in (
        (blobs, "widht_um > 1", "nearest names are width_um"),
        (blobs, "distance < 0", "--regions"),
        (blobs, "ring_mean_intensity > 0", "--ring"),
        (lines, "straightness > 0.9", "--table fibres"),
        (lines, "class == 'CC'", "one of: C-C"),
        (sfd.run(lattice((40, 40)), out, SPOTS), "width_um > 1", "pixel size is not known"),
    ):
        with pytest.raises(sfd.InputError, match=answer):
            result.table(where=test)
    with pytest.raises(sfd.InputError, match="--pixel-size"):
        sfd.open_result(out).table(unit="mm")


def test_units_and_degrees(blobs, lines):
    usual, small = blobs.table(), blobs.table(unit="nm", where="width_um > 4.5 and area_mm2 < 1")
    np.testing.assert_allclose(
        small[["area_nm2", "x_nm"]], usual[["area_um2", "x_um"]][usual["x"] > 50] * [1e6, 1e3]
    )
    assert "area_um2" not in small and "area" in small
    assert lines.table("fibres", unit="mm").sort_values("length_mm")[["length_mm", "orientation_deg"]].iloc[
        0
    ].tolist() == pytest.approx([4, 30], abs=0.6)
    in_um, in_mm = sfd.summarize(lines), sfd.summarize(lines, unit="mm")
    assert in_mm["length_density_per_mm"].item() == pytest.approx(1000 * in_um["length_density_per_um"].item())


def test_seconds_and_a_batchs_totals(tmp_path):
    metadata = {"axes": "TYX", "finterval": 0.25, "unit": "um"}
    film = np.stack([strokes((40, 100), [[(20, -9), (20, 109)]])] * 3).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", film, imagej=True, resolution=(0.1, 0.1), metadata=metadata)
    batch = sfd.run_batch(
        [tmp_path / "a.tif"], tmp_path / "out", RIDGES.replace(polarity="bright"), planes="1:", unit="mm"
    )
    assert batch["total_length_mm"].item() == pytest.approx(2, 0.02)
    assert pd.read_csv(tmp_path / "out" / "summary.csv")["median_width_mm"].item() == pytest.approx(0.04, 0.1)
    result = sfd.open_result(tmp_path / "out" / "a.ome.zarr")
    assert result.table()["t_s"].tolist() == sfd.summarize(result)["t_s"].tolist() == [0.25, 0.5]


def test_a_summary_of_selected_blobs(blobs):
    wide = blobs.table(where="width > 9")
    table = sfd.summarize(blobs, grid=50, where="width > 9", mean="area_um2")
    assert table["count"].tolist() == table["count_selected"].tolist() == [0, 1, 0, 1]
    [row] = sfd.summarize(blobs, where="width > 9", mean=["area_um2", "max_intensity"]).itertuples()
    assert (row.count_all, row.selected_share, row.max_intensity_mean) == (5, 0.4, 100)
    assert row.area_fraction == wide["area"].sum() / 100**2 and row.area_um2_mean == wide["area_um2"].mean()
    with pytest.warns(UserWarning, match="No object passes"):
        assert sfd.summarize(blobs, where="width > 99")["count"].item() == 0
    with pytest.raises(sfd.InputError, match="would be wrong"):
        sfd.summarize(blobs, mean="orientation_deg")


def test_curves_follow_their_fibres_and_other_figures_are_left_empty(lines):
    [row] = sfd.summarize(lines, table="fibres", where="length > 150").itertuples()
    assert (row.fibres, row.count, row.count_all) == (1, 2, 3)
    assert row.total_length == pytest.approx(180, abs=4) and row.alignment > 0.99 and np.isnan(row.junctions)
    assert row.selected_length_share == pytest.approx(180 / 320, abs=0.02)
    [row] = sfd.summarize(lines, where="class == 'I-I'").itertuples()
    assert row.orientation_deg == pytest.approx(30, abs=1) and np.isnan([row.fibres, row.area_fraction]).all()
    [row] = sfd.summarize(lines, table="nodes", where="x < 60").itertuples()
    assert row.nodes_i == 3 and np.isnan(row.total_length)


def test_histograms(lines):
    table, curves = sfd.summarize(lines, histogram="width_um,length,angle,curvature"), lines.table()
    for name, own in table.groupby("column"):
        edges = [*own["start"], own["stop"].iloc[-1]]
        np.testing.assert_array_equal(own["count"], np.histogram(curves[name].clip(edges[0], edges[-1]), edges)[0])
        assert own["count"].sum() == 5 and own["length_share"].sum() == pytest.approx(1)
    some = sfd.summarize(lines, table="fibres", histogram="length", bins="0:120:60")
    assert some[["start", "count", "share"]].to_numpy().tolist() == [[0, 1, 1 / 3], [60, 1, 1 / 3]]
    with pytest.raises(sfd.InputError, match="START:STOP:STEP"):
        sfd.summarize(lines, histogram="length", bins="0:1:0")


def test_pictures_labels_and_trees_have_only_the_selected(blobs, lines, tmp_path):
    sfd.export(blobs, tmp_path / "a.tif", labels=True, where="x > 50")
    assert np.unique(tifffile.imread(tmp_path / "a.tif")).tolist() == [0, *blobs.table(where="x > 50")["blob"]]
    sfd.export(lines, tmp_path / "a.swc", where="class == 'I-I'", unit="mm")
    assert np.loadtxt(tmp_path / "a.swc")[:, 3] == pytest.approx(14, abs=1.3)
    for result, test in ((blobs, "x > 50"), (lines, "class == 'I-I'")):
        figure = sfd.plotting.preview(
            result, where=test, show="width", source=None if result is blobs else np.zeros((170, 200))
        )
        rows, columns = np.nonzero(np.isfinite(figure.axes[0].images[-1].get_array().filled(np.nan)))
        assert columns.min() > 50 if result is blobs else rows.min() > 120
    with pytest.raises(sfd.InputError, match="--labels"):
        sfd.export(blobs, tmp_path / "b.tif", where="x > 50")


def test_a_length_share_is_clipped_at_the_zones(out):
    image = strokes((100, 200), [[(20, 60), (20, 190)], [(35, 30), (95, 30)]])
    result = sfd.run(image, out, RIDGES.replace(polarity="bright"))
    table = sfd.summarize(result, grid=100, histogram="angle", bins="-5:5:10")
    assert table["count"].tolist() == [0, 1]
    assert table["length_share"].tolist() == pytest.approx([0.4, 1], abs=0.03)


def test_a_test_of_place_gives_no_density(blobs):
    [row] = sfd.summarize(blobs, where="x_um > 25").itertuples()
    assert row.count == 2 and np.isnan([row.count_density_per_um2, row.area_fraction]).all()


def test_slips_that_would_select_something_are_told(lines, tmp_path):
    with pytest.raises(sfd.InputError, match="orientation_deg"):
        lines.table(where="abs(orientation) < 30")
    ring = [[0, 0], [90, 0], [90, 90], [0, 0]]
    feature = {"properties": {"name": "Tumour"}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    with pytest.warns(UserWarning, match="Did you mean 'Tumour'"):
        lines.table(regions=tmp_path / "a.geojson", where="region not in ('Tumor')")
    rocks = [feature | {"properties": {"mapper": "A", "rock": rock}} for rock in ("granite", "gneiss")]
    (tmp_path / "b.geojson").write_text(json.dumps(rocks))
    with pytest.warns(UserWarning, match="one region"):
        sfd.summarize(lines, tmp_path / "b.geojson")
