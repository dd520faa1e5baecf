import numpy as np
import pandas as pd
import pytest
import tifffile
from support import RIDGES, assert_same_maps, texture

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
    assert sfd.run_batch(folder, folder, RIDGES, part="1/2")["status"].tolist() == ["partial"] * 3
    assert sfd.run_batch(folder, folder, RIDGES)["tiles_computed"].sum() == 3
    assert sfd.run_batch(folder, folder, RIDGES)["tiles_reused"].tolist() == [1, 1, 1]
    assert_same_maps(sfd.open_result(folder / "a.npy.ome.zarr").maps, sfd.detect(texture((40, 40), 1), RIDGES))


def test_globs(folder, tmp_path):
    assert len(sfd.run_batch(tmp_path / "*" / "*.npy", tmp_path / "results", RIDGES)) == 2
    with pytest.raises(sfd.InputError, match="No images"):
        sfd.run_batch(tmp_path / "*.svs", tmp_path / "results", RIDGES)


def test_a_users_own_files_are_safe(folder, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    for output, message in ((tmp_path, "did not write"), (folder / "a.tif", "need a folder")):
        with pytest.raises(sfd.InputError, match=message):
            sfd.run_batch(folder, output, RIDGES, overwrite=True)
