import codecs
import csv
import json
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from dask.callbacks import Callback
from dask.utils import key_split
from PIL import Image
from support import RIDGES, SPOTS, assert_same_maps, lattice, texture

import symfd_dask as sfd
from symfd_dask.cli.main import main


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in [1]").mkdir()
    tifffile.imwrite(tmp_path / "in [1]" / "a.tif", texture((40, 40), 0))
    np.save(tmp_path / "in [1]" / "a.npy", texture((40, 40), 1))
    np.save(tmp_path / "in [1]" / "=SUM(1).npy", texture((40, 40), 2))
    (tmp_path / "in [1]" / "README.txt").write_text("no image")
    return tmp_path / "in [1]"


def test_a_bad_file_stops_no_other_and_shows_in_the_exit_code(folder, tmp_path, capsys):
    (folder / "0 broken.tif").write_bytes(b"II*\0 cut")
    assert main(["ridges", str(folder), str(tmp_path / "results")]) == 1
    assert "0 broken.tif" in capsys.readouterr().err
    summary = pd.read_csv(tmp_path / "results" / "summary.csv")
    assert summary["status"].tolist() == ["failed", "ok", "ok", "ok"]
    assert summary["output"].tolist()[1:] == ["'=SUM(1).ome.zarr", "a.npy.ome.zarr", "a.tif.ome.zarr"]
    assert "damaged" in summary["error"][0]


def test_results_among_the_inputs_are_reused_and_not_taken_for_images(folder):
    assert sfd.run_batch(folder, folder, RIDGES, part="1/3")["status"].tolist() == ["partial"] * 3
    assert sfd.run_batch(folder, folder, RIDGES)["tiles_computed"].sum() == 3
    assert sfd.run_batch(folder, folder, RIDGES)["tiles_reused"].tolist() == [1, 1, 1]
    assert_same_maps(sfd.open_result(folder / "a.npy.ome.zarr").maps, sfd.detect(texture((40, 40), 1), RIDGES))


def test_globs(folder, tmp_path):
    assert len(sfd.run_batch(tmp_path / "*" / "*.npy", tmp_path / "results", RIDGES)) == 2
    with pytest.raises(sfd.InputError, match="No images"):
        sfd.run_batch(tmp_path / "*.svs", tmp_path / "results", RIDGES)


def test_whatever_is_left_out_of_a_folder_is_listed(folder, tmp_path, capsys):
    Image.fromarray(texture((40, 40))).save(folder / "b.jfif")
    tifffile.imwrite(folder / "a.tif.msk", np.ones((40, 40), np.uint8))
    (folder / "more").mkdir()
    (folder / "._a.tif").write_bytes(bytes(99))
    assert main(["ridges", str(folder), str(tmp_path / "results"), "--json", "--quiet"]) == 0
    printed = capsys.readouterr()
    summary = json.loads(printed.out)
    assert [Path(row["input"]).name for row in summary["results"]] == ["=SUM(1).npy", "a.npy", "a.tif", "b.jfif"]
    assert [Path(path).name for path in summary["left_out"]] == ["README.txt", "a.tif.msk", "more"]
    assert all(name in printed.err for name in ("README.txt", "a.tif.msk", "more"))


@pytest.mark.parametrize(("pattern", "count"), [("in [1]/*.npy", 2), ("in [1]/[a].*", 2), ("in*[1]/*.tif", 1)])
def test_brackets_in_a_pattern_are_names_where_such_names_exist(folder, tmp_path, pattern, count):
    assert len(sfd.run_batch(tmp_path / pattern, tmp_path / "results", RIDGES)) == count


def test_names_do_not_steer_the_terminal(folder, tmp_path, capsys):
    for name in ("red\x1b[31m.tif", "two\nlines\u202e.txt"):
        (folder / name).write_text("no image")
    output = tmp_path / "out\x1b[2J"
    for words in ([folder, output], [folder, output, "--dry-run"], [folder / "a.tif", output / "one"]):
        main(["ridges", *map(str, words)])
    printed = "".join(capsys.readouterr())
    assert "red\\x1b[31m.tif" in printed
    assert not any(sign in printed for sign in ("\x1b[31m", "\x1b[2J", "two\n", "\u202e"))


def test_a_users_own_files_are_safe(folder, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    for output, message in ((tmp_path, "did not write"), (folder / "a.tif", "need a folder")):
        with pytest.raises(sfd.InputError, match=message):
            sfd.run_batch(folder, output, RIDGES, overwrite=True)


def test_small_images_run_side_by_side_and_large_ones_by_tiles(folder, tmp_path):
    np.save(folder / "large.npy", np.zeros((2100, 2100), np.uint8))
    seen = Counter()
    with Callback(posttask=lambda key, *_: seen.update([key_split(key)])):
        summary = sfd.run_batch(folder, tmp_path / "results", RIDGES, tile=1024)
    assert summary["status"].tolist() == ["ok"] * 4
    assert (seen["run-image"], seen["measure-and-store"]) == (3, 9)


def test_parts_share_out_whole_images_by_one_rule_though_files_come_and_go(folder, tmp_path):
    def made(part):
        summary = sfd.run_batch(folder, tmp_path / "results", RIDGES, part=part)
        return summary["output"][summary["status"] == "ok"].tolist()

    assert made("1/2") == ["=SUM(1).ome.zarr", "a.tif.ome.zarr"]
    (folder / "=SUM(1).npy").unlink()
    assert made("2/2") == ["a.npy.ome.zarr"]
    assert sfd.run_batch(folder, tmp_path / "results", RIDGES)["tiles_computed"].sum() == 0
    assert not list((tmp_path / "results").glob(".*"))


@pytest.fixture
def plates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def add(name, spacing):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(name, lattice((96, 96), spacing))

    return add


def counts(folder="results"):
    with warnings.catch_warnings(action="error"):
        return sfd.summarize(folder).set_index("image")["count"].to_dict()


def test_an_image_keeps_its_result_as_namesakes_come_and_go_and_move(plates):
    plates("plates/day2/A1.tif", 16), plates("plates/day2/A2.tif", 24)
    sfd.run_batch("plates/**/*.tif", "results", SPOTS)
    plates("plates/day1/A1.tif", 32)
    assert sfd.run_batch("plates/**/*.tif", "results", SPOTS)["tiles_computed"].tolist() == [1, 0, 0]
    assert counts() == {"A1": 36, "A2": 16, "day1_A1.tif": 9}
    assert (
        sfd.run_batch("plates/day1", "results", SPOTS, overwrite=True)["output"].item() == "day1_A1.tif.ome.zarr"
    )
    Path("plates").rename("moved")
    assert sfd.run_batch("moved/**/*.tif", "results", SPOTS)["tiles_computed"].tolist() == [0, 0, 0]
    plates("moved/day3/a1.tif", 48)
    assert main(["blobs", "moved/day3", "results", "--min-contrast=20", "--polarity=bright", "--preview=p"]) == 0
    assert list(counts()) == ["A1", "A2", "day1_A1.tif", "day3_a1.tif"]
    assert [path.name for path in Path("p").iterdir()] == ["day3_a1.tif.png"]


def test_two_results_of_one_image_are_warned_of(plates):
    plates("plates/a.tif", 16), plates("plates/copy.tif", 16)
    sfd.run_batch("plates", "results", SPOTS)
    sfd.run("plates/a.tif", "results/strict.ome.zarr", SPOTS.replace(threshold=0.3))
    assert len(counts()) == 3
    Path("plates/copy.tif").rename("plates/renamed.tif")
    sfd.run_batch("plates", "results", SPOTS)
    with pytest.warns(UserWarning, match="same image.*copy.ome.zarr and renamed.ome.zarr"):
        sfd.summarize("results")


def test_the_summary_is_quoted_and_guarded_as_every_csv_is(plates):
    plates("in/é\r=1+1.tif", 16), plates("in/@b;c.tif", 16)
    for _ in range(2):
        sfd.run_batch("in", "results", SPOTS)
    sfd.export("results", "blobs.csv")
    sfd.summarize("results", output="images.csv")
    for path, column in (("results/summary.csv", "output"), ("blobs.csv", "image"), ("images.csv", "image")):
        assert Path(path).read_bytes().startswith(codecs.BOM_UTF8)
        with open(path, encoding="utf-8-sig", newline="") as file:
            names = {row[column].removesuffix(".ome.zarr") for row in csv.DictReader(file)}
        assert names == {"é\r=1+1", "'@b;c"}


def test_cellposes_masks_beside_the_images_mask_them_and_are_no_inputs(tmp_path):
    (folder := tmp_path / "in").mkdir()
    tifffile.imwrite(folder / "a.tif", lattice((64, 64)))
    Image.fromarray(np.indices((64, 64))[1] < 32).save(folder / "a_cp_masks.png")
    with pytest.warns(UserWarning, match=r"Left out: a_cp_masks\.png"):
        assert sfd.run_batch(folder, tmp_path / "out", SPOTS, mask=folder)["objects"].tolist() == [8]


def test_a_result_whose_image_was_taken_out_is_warned_of(tmp_path):
    for name in "ab":
        tifffile.imwrite(tmp_path / f"{name}.tif", lattice((32, 32)))
    sfd.run_batch(tmp_path / "*.tif", tmp_path / "out", SPOTS)
    (tmp_path / "b.tif").unlink()
    with pytest.warns(UserWarning, match=r"images are gone: b\.ome\.zarr"):
        sfd.run_batch(tmp_path / "*.tif", tmp_path / "out", SPOTS)
