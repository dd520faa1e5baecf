"""A sheet of conditions, as spreadsheets save it."""

import numpy as np
import pandas as pd
import pytest
from support import SPOTS, lattice

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.results.queries.groups import read_groups

IMAGES = {"007": "/data/007.tif", "Mäus a": "/data/Mäus a.ome.tif"}
RIGHT = {"007": {"condition": "control"}, "Mäus a": {"condition": "0,5 µM"}}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('image,condition\n007,control\nMäus a,"0,5 µM"\n', "utf-8"),
        ("sep=;\r\nImage name;condition;;\r\n7;control;;\r\n;;;\r\nMÄUS A.ome.tif ; 0,5 µM ;;\r\n", "cp1252"),
        ("My study\t2026\n\ncondition\tfile\ncontrol\tC:\\data\\007.tif\n0,5 µM\tMa\u0308us a\n", "utf-16"),
        (
            ',Bild,condition\n0,gone.tif,other\n1,="007",control\n2,Mäus a.ome.zarr,"0,5 µM"\n3,007,control',
            "utf-8-sig",
        ),
    ],
)
def test_spellings(text, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_groups(tmp_path / "a.csv", IMAGES).by_image == RIGHT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04", "Save its sheet as CSV"),
        (b"image,condition\nother,control", "no column with the images' names"),
        (b"image\n007", "only the images' names"),
        (b"image,condition\n007,a\n007.tif,b", "disagree"),
    ],
)
def test_refusals(content, cause, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(sfd.InputError, match=cause):
        read_groups(tmp_path / "a.csv", IMAGES)


def test_slips_are_warned_of():
    for conditions, cause in ((["a", None], "no dose for Mäus a"), (["High", "high"], "spelled differently")):
        with pytest.warns(UserWarning, match=cause):
            read_groups(pd.DataFrame({"image": list(IMAGES), "dose": conditions}), IMAGES)


def test_a_batch_is_joined_and_compared(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, spacing in zip("abcd", (16, 24, 32, 48), strict=True):
        np.save(f"{name}.npy", lattice((96, 96), spacing))
    sfd.run_batch("*.npy", "results", SPOTS)
    (tmp_path / "g.csv").write_text(
        "mouse;image;area;treatment\n01;a;x;=$\\none$\n02;b;x;=$\\none$\n03;c;y;drug\n"
    )
    assert main(["summarize", "results", "s.csv", "--groups", "g.csv", "--preview", "s.png"]) == 0
    assert "lacks d" in capsys.readouterr().err and (tmp_path / "s.png").exists()
    table = pd.read_csv("s.csv", dtype=str).fillna("")
    assert table[["mouse", "group_area", "treatment"]].to_numpy().tolist()[1:] == [
        ["02", "x", "'=$\\none$"],
        ["03", "y", "drug"],
        [""] * 3,
    ]

    with pytest.warns(UserWarning, match="lacks d"):
        sfd.export("results", "all.parquet", groups="g.csv", where="treatment == 'drug'")
        summary = sfd.summarize("results", groups="g.csv")
    assert pd.read_parquet("all.parquet")["image"].tolist() == ["c"] * 9
    [axes] = sfd.plotting.plot_groups(summary, show="count").axes
    points = [dots.get_offsets()[:, 1].tolist() for dots in axes.collections if dots.get_zorder() == 3]
    assert points == [[36, 16], [9], [4]]
    with pytest.warns(UserWarning) as caught:
        sfd.summarize("results", groups="g.csv", where="treatment != 'Drug'")
    assert any("Did you mean 'drug'" in str(warning.message) for warning in caught)
    for by, status in (("area", 0), ("sex", 2)):
        assert main(f"summarize results {by}.csv --groups g.csv --preview {by}.png --by {by}".split()) == status


def test_the_picture_leaves_out_regions_that_are_cut():
    summary = pd.DataFrame(
        {"image": "a", "dose": "0", "region": list("123"), "count": [4, 6, 0], "region_on_border": [0, 0, 1]}
    )
    [axes] = sfd.plotting.plot_groups(summary.astype({"region_on_border": bool}), "dose", "count").axes
    assert axes.collections[0].get_offsets()[:, 1].tolist() == [5]
