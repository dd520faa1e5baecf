"""Results that version 0.1.0 left half done: the first of two tiles, each beside its source."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import BLOBS, RIDGES, assert_same_result

import symfd_dask as sfd
from symfd_dask.results.migrations import FORMAT_VERSION


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / "unfinished-1.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "mask"), [("plain", None), ("colour-mask", "colour.png"), ("polygon", "a.geojson")]
)
def test_they_resume(name, mask):
    result = sfd.run("plain.tif", f"{name}.zarr", RIDGES, mask=mask)
    assert (result.summary["tiles_reused"], result.summary["tiles_computed"]) == (1, 1)
    fresh = sfd.run("plain.tif", "fresh.zarr", RIDGES, mask=mask)
    np.testing.assert_allclose(result.maps.measure, fresh.maps.measure, atol=1e-3)  # another CPU made the first
    assert result.summary["objects"] == fresh.summary["objects"] > 0
    assert sfd.describe(f"{name}.zarr")["format_version"] == FORMAT_VERSION


@pytest.mark.parametrize("name", ["float64", "sparse", "sidecar", "inverted"])
def test_a_source_that_is_now_read_differently_is_refused(name):
    with pytest.raises(sfd.InputError, match=r"(read, or measured, differently|source has changed).*--overwrite"):
        sfd.run(f"{name}.tif", f"{name}.zarr", RIDGES)


@pytest.mark.parametrize(("name", "mask"), [("bool-mask", "bool.tif"), ("ignore", "ignore.geojson")])
def test_so_is_a_mask(name, mask):
    with pytest.raises(sfd.InputError, match="mask was"):
        sfd.run("plain.tif", f"{name}.zarr", RIDGES, mask=mask)


def test_an_automatic_contrast_stays_the_one_that_they_were_begun_with():
    with pytest.warns(UserWarning, match=f"Keeping the min_contrast of {RIDGES.min_contrast:g}"):
        result = sfd.run("plain.tif", "plain.zarr", RIDGES.replace(min_contrast="auto"))
    assert result.summary["tiles_reused"] == 1
    assert result.maps.detector.min_contrast == RIDGES.min_contrast


def test_so_is_a_corrected_measure():
    with pytest.raises(sfd.InputError, match="tied directions"):
        sfd.run("plain.tif", "tensor.zarr", BLOBS.replace(generator="tensor", symmetry=3, orientations=6))


def test_a_finished_result_without_fibres_gains_them_from_its_maps(slide, undisturbed, out):
    shutil.copytree(undisturbed, out)
    attributes = json.loads((out / ".zattrs").read_text())
    attributes["symfd"]["objects"] = {"id": "of 0.1", "complete": True, "tile": 1024, "summary": {"objects": 1}}
    (out / ".zattrs").write_text(json.dumps(attributes))
    for table in ("fibres", "nodes"):
        shutil.rmtree(out / "objects" / table)
    assert sfd.open_result(out).objects.compute().fibres is None
    assert sfd.run(slide, out, RIDGES).summary["tiles_computed"] == 0
    assert_same_result(out, undisturbed)


def test_unfinished_objects_with_earlier_intermediate_files_are_made_anew(slide, undisturbed, out):
    shutil.copytree(undisturbed, out)
    attributes = json.loads((out / ".zattrs").read_text())
    state = attributes["symfd"]["objects"]
    attributes["symfd"]["objects"] = {"id": state["id"], "complete": False, "tile": state["tile"]}
    (out / ".zattrs").write_text(json.dumps(attributes))
    (marks := out / ".symfd" / "progress" / state["id"] / "tracing").mkdir(parents=True)
    (marks / "0").touch()
    assert sfd.run(slide, out, RIDGES).summary["tiles_computed"] == 0
    assert_same_result(out, undisturbed)
