"""The examples and the README's snippets run, and the manual matches the code."""

import dataclasses
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from support import texture

import symfd_dask as sfd
from benchmarks.report import table, with_tables
from symfd_dask.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
EXPECTED = {
    "whole_slide": r"^2\d\d nuclei",
    "cluster_batch": r"fibres-2.ome.zarr +ok",
    "laptop": r"\d{3} curves in",
    "vessels": r"(9\d|100)% are found",
    "colonies": r"^(19\d|200) colonies",
    "video": r"^24 particles a frame, in 20 frames.*\nFilm",
    "diffusion": r"^D = 0\.2[3-6]\d* µm²/s, from 6\d tracks",
    "flames": r"\d{3} pixels of front",
}


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run_commands(page):
    return [main(shlex.split(line)[1:]) for line in "".join(snippets(page, "console")).splitlines()]


def shown_and_printed(page, printed, pattern):
    """The figures in the output that a page shows, and in the real one."""
    return (np.array(re.findall(pattern, text), float) for text in ("".join(snippets(page, "text")), printed))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_run_alone_and_on_a_file(path, tmp_path, monkeypatch, capsys):
    alone = subprocess.run([sys.executable, path], cwd=tmp_path, capture_output=True, text=True)
    assert alone.returncode == 0, alone.stderr
    assert re.search(EXPECTED[path.stem], alone.stdout)

    tifffile.imwrite(tmp_path / "mine.tif", texture((90, 80, 3)), resolution=(20000, 20000), resolutionunit=3)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), "mine.tif"])
    exec(compile(path.read_text("utf-8"), path, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out not in ("", alone.stdout)


def test_the_readme_and_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert (tmp_path / "symfd-demo" / "ridges.png").exists()
    assert run_commands("README.md") == [0] * 3
    names = {}
    exec(snippets("README.md", "python")[0], names)
    assert len(names["curves"]) == names["result"].summary["objects"] > 10


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_commands("docs/tutorial.md") == [0] * 10
    printed = capsys.readouterr().out
    assert snippets("docs/tutorial.md", "text")[0] in printed
    shown, measured = shown_and_printed("docs/tutorial.md", printed, r"Found (\d+) blobs, median width ([\d.]+)")
    np.testing.assert_allclose(measured, shown, 0.02)
    assert len(pd.read_csv("nuclei.csv")[["x_um", "y_um", "area_um2", "circularity"]]) == measured[1, 0]
    assert {"length_um", "width_um", "straightness", "orientation"} <= set(pd.read_csv("fibres.csv"))
    alignment = pd.read_csv("regions.csv").set_index("region")["alignment"]
    assert alignment["Tumour"] < 0.3 < alignment["Stroma"] < 0.8 < alignment["Capsule"]


def test_the_tutorial_on_networks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_commands("docs/networks.md") == [0] * 9
    found = r"Found (\d+) curves.* (\d+) meshes"
    shown, measured = shown_and_printed("docs/networks.md", capsys.readouterr().out, found)
    np.testing.assert_allclose(measured, shown, 0.03)
    assert len(pd.read_csv("meshes.csv")[["area_um2", "neighbours", "on_border"]]) == measured[0, 1]
    [row] = pd.read_csv("network.csv").itertuples()
    assert row.nodes_y == (pd.read_csv("nodes.csv")["type"] == "Y").sum() > 50
    assert row.connections_per_branch > 1.9 and 6 < row.grain_size_number < 7.5


def test_the_tutorial_on_volumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_commands("docs/volumes.md") == [0] * 9
    printed = capsys.readouterr().out
    assert snippets("docs/volumes.md", "text")[0] in printed
    shown, measured = shown_and_printed("docs/volumes.md", printed, r"Found (\d+) .*median width ([\d.]+)")
    np.testing.assert_allclose(measured[1:], shown, 0.03)
    truth = sfd.evaluation.make_stack()[1]
    assert pd.read_csv("branches.csv")["length_um"].sum() == pytest.approx(0.4 * truth["length"], 0.02)
    assert (np.loadtxt("neuron.swc")[:, 6] == -1).sum() == 1
    assert tifffile.imread("cells.ome.tif").max() == len(pd.read_csv("cells.csv")) == len(truth["cells"])


def test_the_four_studies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_commands("docs/studies.md") == [0] * 19
    assert pd.read_csv("nuclei.csv").groupby("condition")["count"].mean().tolist() == pytest.approx([2, 8], 0.15)
    assert (pd.read_csv("foci.csv")["distance_um"] < 0).all()
    assert pd.read_csv("positive.csv")["selected_share"].tolist() == pytest.approx([0.6, 0.1], abs=0.04)
    assert pd.read_csv("dab.csv").query("0.15 <= start < 0.25")["count"].sum() == 0
    angles = pd.read_csv("mice.csv").groupby("condition")["relative_angle_deg_mean"].mean()
    assert angles.tolist() == pytest.approx([23, 68], abs=2)
    strikes = pd.read_csv("strikes.csv").query("110 <= start < 130").groupby("region")["length_share"].sum()
    assert strikes["Limestone"] > 0.4 > 0.05 > strikes["Sandstone"]


def test_the_config_example(tmp_path):
    (tmp_path / "a.toml").write_text(snippets("docs/parameters.md", "toml")[0])
    assert [part.max_width for part in sfd.load_config(tmp_path / "a.toml").detectors] == [8, "12um"]


def test_the_table_of_defaults():
    text = (ROOT / "docs" / "parameters.md").read_text("utf-8")
    for column, kind in enumerate((sfd.Edges, sfd.Ridges, sfd.Blobs), 2):
        for field in dataclasses.fields(kind):
            cell = re.search(rf"^\| `{field.name}` \|.*", text, re.MULTILINE)[0].split("|")[column].strip()
            assert cell == {"none": ""}.get(shown := str(field.default).removesuffix(".0").lower(), shown), (
                field.name
            )


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for module in (sfd, sfd.plotting, sfd.evaluation):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name) is not None
            assert re.search(rf"[`.]{name}\b", text), name


def test_a_benchmark_replaces_its_own_table_only(capsys):
    page = "<!-- A (b) -->\n\n| old |\n\n*then*\n\nText\n\n<!-- C -->\n\n| other |\n\n*then*\n"
    print("now")
    table("A (b)", ["x"], [[r"\1"]])
    table("In no page", ["y"], [[2]])
    expected = page.replace("| old |\n\n*then*", "| x |\n| --- |\n| \\1 |\n\n*now*")
    assert with_tables(page, capsys.readouterr().out) == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert re.search(rf"^#+ {anchor.replace('-', ',?[ -]')}$", path.read_text("utf-8"), re.M | re.I), (
                anchor
            )
