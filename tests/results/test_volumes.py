"""Summaries, exports and pictures of volumes."""

import numpy as np
import pandas as pd
import PIL.Image
import pytest
import tifffile
import zarr
from support import BALLS, FILAMENTS, SHEETS, SURFACES, polygon, save_json, write_ngff

import symfd_dask as sfd
from benchmarks.solids import MIDDLE, ball, degrees_between, rendered, ring, rod, slab, union, unit

SLANT = unit(0.2, 0.3, 1)
ARMS = [unit(0, 0, 1), unit(0.3, 0.9, -0.5), unit(-0.3, -0.9, -0.5)]
CASES = {
    "rods": (union(rod(5, SLANT, centre=(-8, -12, 0)), rod(5, SLANT, centre=(8, 12, 0))), FILAMENTS),
    "fork": (union(*(rod(5, arm, 22, 0) for arm in ARMS)), FILAMENTS),
    "ring": (ring(5, 20, SLANT), FILAMENTS),
    "balls": (union(ball(10, (-14, -14, -14)), ball(12, (14, 14, 14))), BALLS.replace(outlines=True)),
    "sheet": (slab(5, (0, 0, 1)), SHEETS),
    "surface": (ball(30), SURFACES),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Of cubes 30 µm wide, whose voxels are 1 by 0.5 by 0.5 µm."""
    folder = tmp_path_factory.mktemp("volumes")
    for name, (solid, detector) in CASES.items():
        source = write_ngff(folder / name, rendered(solid, 2), "zyx", [1, 0.5, 0.5], units=["micrometer"] * 3)
        sfd.run(source, folder / f"{name}.zarr", detector.replace(z_step="1um"))
    return {name: folder / f"{name}.zarr" for name in CASES}


def test_densities_fraction_and_alignment_of_filaments(results):
    table, length = sfd.summarize(results["rods"]), 60 / SLANT[2]
    [row] = table.itertuples()
    assert row.volume_um3 == 30**3 and row.count == 2
    assert row.length_density_per_um2 == pytest.approx(length / 30**3, 0.03)
    assert row.volume_fraction == pytest.approx(length * np.pi / 4 * 2.5**2 / 30**3, 0.06)
    assert row.alignment > 0.98 and degrees_between(table, SLANT) < 2
    assert sfd.summarize(results["ring"])["alignment"].item() == pytest.approx(0.25, abs=0.03)


def test_a_sheets_and_blobs_share(results):
    [sheet], [balls] = (sfd.summarize(results[name]).itertuples() for name in ("sheet", "balls"))
    assert sheet.total_area_um2 == pytest.approx(900, 0.01)
    assert sheet.volume_fraction == pytest.approx(5 / 60, 0.05)
    assert balls.count_density_per_um3 == pytest.approx(2 / 30**3)
    assert balls.volume_fraction == pytest.approx(np.pi / 6 * (10**3 + 12**3) / 60**3, 0.05)


@pytest.mark.parametrize(("name", "total"), [("fork", "total_length"), ("surface", "total_area")])
def test_a_grids_cubes_add_up(results, name, total, tmp_path):
    whole, cells = sfd.summarize(results[name]), sfd.summarize(results[name], grid="10um")
    assert len(cells) == 27 and (cells["volume_um3"] == 1000).all()
    assert cells[total].sum() == pytest.approx(whole[total].item())
    assert whole[total].item() == pytest.approx(sfd.open_result(results[name]).summary[total], 1e-4)
    sfd.summarize(results[name], grid="10um", output=tmp_path / "heat.ome.zarr")
    assert zarr.open(tmp_path / "heat.ome.zarr" / "0").shape[-3:] == (3, 3, 3)


def test_regions_are_prisms_labels_or_another_results_outlines(results, tmp_path):
    drawing = save_json(tmp_path / "a.geojson", [polygon(0, 0, 30, 60, {"name": "left"})])
    assert sfd.summarize(results["balls"], regions=drawing)[["count", "volume_um3"]].to_numpy().tolist() == [
        [1, 13500]
    ]
    tifffile.imwrite(tmp_path / "a.tif", 1 + (np.indices((30, 60, 60), np.uint8)[0] >= 5).astype(np.uint8))
    assert sfd.summarize(results["balls"], regions=tmp_path / "a.tif")["count"].tolist() == [0, 2]
    inside = sfd.summarize(results["balls"], regions=results["balls"])
    assert inside["count"].tolist() == inside["volume_fraction"].tolist() == [1, 1]


@pytest.mark.parametrize(("name", "table"), [("fork", "curves"), ("balls", "points"), ("sheet", "surfaces")])
def test_tables_export(results, name, table, tmp_path):
    stored = getattr(sfd.open_result(results[name]).objects, table).compute()
    for path, read in ((tmp_path / "a.csv", pd.read_csv), (tmp_path / "a.parquet", pd.read_parquet)):
        sfd.export(results[name], path)
        columns = stored.select_dtypes("number").columns
        np.testing.assert_allclose(read(path)[columns], stored[columns], 1e-5)


def test_labels_export_with_their_voxel_size(results, tmp_path):
    sfd.export(results["balls"], tmp_path / "a.ome.tif", labels=True)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "a.ome.tif"), sfd.open_result(results["balls"]).objects.outlines
    )
    pixels = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "a.ome.tif"))["OME"]["Image"]["Pixels"]
    assert (pixels["SizeZ"], pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (30, 1, 0.5)


def read_swc(path):
    """The rows, and the length of all links."""
    rows = pd.read_csv(path, sep=" ", comment="#", names=["id", "type", *"xyz", "radius", "parent"], index_col=0)
    assert (rows["parent"] < rows.index).all()
    children = rows[rows["parent"] > 0]
    return rows, np.linalg.norm(
        children[[*"xyz"]].to_numpy() - rows.loc[children["parent"], [*"xyz"]], axis=1
    ).sum()


def test_swc_is_one_tree_in_micrometres(results, tmp_path):
    sfd.export(results["fork"], tmp_path / "a.swc")
    rows, length = read_swc(tmp_path / "a.swc")
    assert (rows["parent"] == -1).sum() == 1
    [fork] = rows["parent"].value_counts().loc[lambda children: children > 1].index
    assert rows.loc[fork, [*"zyx"]].tolist() == pytest.approx(MIDDLE / 2, abs=1.2)
    assert rows["radius"].median() == pytest.approx(1.25, abs=0.07)
    assert length == pytest.approx(33, 0.06)


def test_swc_opens_a_loop_and_says_so(results, tmp_path):
    with pytest.warns(UserWarning, match="1 loop"):
        sfd.export(results["ring"], tmp_path / "a.swc")
    assert read_swc(tmp_path / "a.swc")[1] == pytest.approx(20 * np.pi, 0.03)


@pytest.mark.parametrize(
    ("name", "file", "cause"),
    [("balls", "a.swc", "SWC"), ("fork", "a.geojson", "olume"), ("fork", "a.mp4", "olume")],
)
def test_what_cannot_hold_a_volume_is_refused(results, name, file, cause, tmp_path):
    with pytest.raises(sfd.InputError, match=cause):
        sfd.export(results[name], tmp_path / file)
    assert not (tmp_path / file).exists()


@pytest.mark.parametrize("name", ["fork", "balls", "sheet"])
def test_a_preview_draws_objects_in_colour(results, name, tmp_path):
    sfd.plotting.preview(results[name], tmp_path / "a.png")
    picture = np.asarray(PIL.Image.open(tmp_path / "a.png").convert("RGB"), int)
    height, width = picture.shape[:2]
    assert (np.ptp(picture[: height * 3 // 4, : width // 2], axis=2) > 60).sum() > 100
