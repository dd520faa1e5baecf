"""What other systems do to paths and to open files."""

import os
import unicodedata

import numpy as np
import pytest
import tifffile
from support import RIDGES, texture

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.storage.locations import Locations


@pytest.fixture
def result(tmp_path, out):
    tifffile.imwrite(tmp_path / "café.tif", texture((40, 40)))
    return sfd.run(tmp_path / "café.tif", out, RIDGES)


@pytest.mark.parametrize("name", ["CAFÉ.TIF", unicodedata.normalize("NFD", "café.tif"), "OUT.ome.zarr/a.tif"])
def test_an_output_that_differs_from_an_input_only_in_case_is_refused(result, tmp_path, name):
    with pytest.raises(sfd.InputError, match="is an input"):
        sfd.export(result, tmp_path / name, overwrite=True)
    with pytest.raises(sfd.InputError, match="overlaps"):
        sfd.run(result.maps.measure, tmp_path / "OUT.OME.ZARR", RIDGES, overwrite=True)


def test_the_pictures_of_a_batch_are_checked_against_one_index(result, tmp_path, monkeypatch):
    for name in "abc":
        sfd.run(np.eye(9), tmp_path / "batch" / f"{name}.ome.zarr", RIDGES)
    (tmp_path / "p-c.png").touch()
    made, create = [], Locations.__init__
    monkeypatch.setattr(Locations, "__init__", lambda own, paths: made.append(own) or create(own, paths))
    assert main(["preview", str(tmp_path / "batch"), str(tmp_path / "p.png")]) == 2
    assert len(made) == 1


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_replacing_is_retried_while_windows_forbids_it(tmp_path, out, monkeypatch, quick_retries, zarr_format):
    replace, tries = os.replace, {}

    def held_open(new, target):
        tries[new] = tries.get(new, 0) + 1
        if tries[new] < 3 or str(target).endswith("held.csv"):
            raise PermissionError(13, "Access is denied")
        replace(new, target)

    monkeypatch.setattr(os, "replace", held_open)
    result = sfd.run(texture((40, 40)), out, RIDGES, zarr_format=zarr_format)
    sfd.export(result, tmp_path / "a.csv")
    assert sfd.verify(result) == {}
    with pytest.raises(PermissionError, match=r"held\.csv open, close it"):
        sfd.export(result, tmp_path / "held.csv")
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", out.name}
