"""OME-Zarr as other writers leave it, and zarr arrays that cannot be seen."""

import json
import pickle
import shutil
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from support import EDGES, pixels, texture, write_ngff

import symfd_dask as sfd

GREY = texture((40, 50))


def rewrite(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def test_nested_chunks_that_the_metadata_does_not_declare(tmp_path):
    write_ngff(tmp_path, GREY[None, None, None], "tczyx", [1] * 5)
    rewrite(tmp_path / "0" / ".zarray", lambda content: content.pop("dimension_separator"))
    (tmp_path / ".zattrs").write_text(
        json.dumps({"multiscales": [{"version": "0.2", "datasets": [{"path": "0"}]}]})
    )
    np.testing.assert_array_equal(pixels(tmp_path), GREY)
    np.testing.assert_array_equal(pixels(tmp_path / "0").squeeze(), GREY)


def test_a_later_version_is_read_with_a_warning(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    group.create_array("0", data=np.stack([GREY, GREY // 2]))
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "unit": "micrometer"} for name in "yx")]
    steps = [
        {"type": "sequence", "transformations": [{"type": "scale", "scale": [1, 0.5, 0.5]}, {"type": "rotation"}]}
    ]
    image = {
        "coordinateSystems": [{"axes": axes}],
        "datasets": [{"path": "0", "coordinateTransformations": steps}],
    }
    group.attrs["ome"] = {"version": "0.6", "multiscales": [image]}
    with pytest.warns(UserWarning) as said:
        opened = sfd.open_image(tmp_path, channel=1)
    assert (opened.shape, opened.pixel_size) == (GREY.shape, (0.5, 0.5))
    assert ["0.6" in str(said[0].message), "rotation" in str(said[1].message)] == [True, True]


@pytest.mark.parametrize(
    ("scale", "units"),
    [
        ([3, 2, 0.25, 0.25], [None] * 4),
        ([3, 40, 8, 8], ["minute", *["nanometer"] * 3]),
        ([3, -2, -0.5, 0.5], ["second", *["micrometer"] * 3]),
    ],
)
def test_a_result_lies_over_its_source_on_every_axis(tmp_path, out, scale, units):
    shift = [7, 100, 10, 20]
    source = write_ngff(tmp_path / "a.zarr", texture((2, 2, 40, 50)), "tzyx", scale, shift, units)
    sfd.run(source, out, EDGES, region="4:,6:")
    for group in (out, out / "labels" / "centres"):
        [image] = zarr.open(group).attrs["multiscales"]
        found, moved = (
            np.delete(step[step["type"]], 1).tolist() for step in image["datasets"][0]["coordinateTransformations"]
        )
        assert (found, moved) == (scale, np.add(shift, np.multiply(scale, [0, 0, 4, 6])).tolist())
        assert [axis.get("unit") for axis in image["axes"] if axis["name"] != "c"] == units


def test_a_level_that_is_reduced_along_z_too(tmp_path, out):
    source = write_ngff(tmp_path / "a.zarr", texture((4, 40, 50)), "zyx", [2, 1, 1], units=["micrometer"] * 3)
    zarr.open_group(source).create_array("1", data=texture((2, 20, 25)))
    level = {"path": "1", "coordinateTransformations": [{"type": "scale", "scale": [4, 2, 2]}]}
    rewrite(source / ".zattrs", lambda content: content["multiscales"][0]["datasets"].append(level))
    sfd.run(source, out, EDGES, level=1, objects=False)
    assert sfd.describe(out)["steps"] == {"z": [4, "micrometer"]}


def test_a_plates_fields_by_well_though_one_was_never_written(tmp_path):
    plate = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": f"A/{column}"} for column in (1, 2, 3)]}
    for column in (1, 3):
        plate.create_group(f"A/{column}").attrs["well"] = {"images": [{"path": "0"}]}
        write_ngff(tmp_path / "A" / str(column) / "0", GREY // column, "yx", [1, 1], name="image")
    for name in ("A/3/0", "a/3", "A3", 1):
        with pytest.warns(UserWarning, match="never written: A/2"):
            np.testing.assert_array_equal(pixels(tmp_path, series=name), GREY // 3)


def test_the_series_that_bioformats2raw_lists(tmp_path):
    root = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    root.attrs["bioformats2raw.layout"], root.create_group("OME").attrs["series"] = 3, ["scene"]
    write_ngff(tmp_path / "scene", GREY, "yx", [1, 1])
    np.testing.assert_array_equal(pixels(tmp_path), GREY)


def test_a_declared_missing_value(tmp_path):
    zarr.create_array(tmp_path, data=GREY, attributes={"_FillValue": 128})
    np.testing.assert_array_equal(np.isnan(pixels(tmp_path)), GREY == 128)


@pytest.mark.parametrize(
    "opening",
    [str, zarr.open, da.from_zarr, lambda path: da.from_zarr(zarr.open(path), inline_array=True) + 0],
    ids=["path", "zarr", "dask", "inline"],
)
def test_a_store_is_found_from_another_folder_and_never_read_as_blank(tmp_path, monkeypatch, opening):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("a.zarr", data=GREY, chunks=(16, 16))
    source = opening("a.zarr")
    image = sfd.open_image(source)
    lazy = [image.data, sfd.detect(image if opening is str else source, EDGES).measure]
    sent = pickle.dumps(lazy)
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(pickle.loads(sent)[0], GREY)
    np.testing.assert_array_equal(pickle.loads(sent)[1], sfd.detect(GREY, EDGES).measure)
    shutil.rmtree(tmp_path / "a.zarr")
    for array in pickle.loads(sent):
        with pytest.raises(FileNotFoundError, match="cannot see it"):
            array.compute()


def test_a_results_lazy_maps_are_not_blank_once_it_is_gone(out):
    measure = sfd.run(GREY, out, EDGES, objects=False).maps.measure
    shutil.rmtree(out)
    with pytest.raises(FileNotFoundError, match="cannot see it"):
        measure.compute()


@pytest.mark.parametrize("store", ["memory://large.zarr", zarr.storage.MemoryStore()], ids=["fsspec", "memory"])
def test_telling_which_array_it_is_takes_little_memory(out, store):
    array = zarr.create_array(
        store, shape=(1, 1, 9000, 9000), chunks=(1, 1, 1000, 1000), dtype="u1", overwrite=True
    )
    image = sfd.open_image(array, region=":9,:9")
    tracemalloc.start()
    before = image.record().identity
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    array[0, 0, -1, -1] = 1
    assert image.record().identity != before


def test_what_a_desktop_drops_into_a_store_changes_nothing(tmp_path, out):
    zarr.create_array(tmp_path / "a.zarr", data=GREY)
    out.mkdir()
    (out / ".DS_Store").touch()
    sfd.run(tmp_path / "a.zarr", out, EDGES)
    for name in (".DS_Store", "c/._0", "Thumbs.db"):
        (tmp_path / "a.zarr" / name).touch()
    assert sfd.run(tmp_path / "a.zarr", out, EDGES).summary["tiles_reused"] == 1


def test_a_store_of_countless_tiny_chunks_is_refused(tmp_path):
    array = zarr.create_array(tmp_path, shape=(10**5, 10**5), chunks=(4, 4), dtype="u1")
    for source in (tmp_path, array):
        with pytest.raises(sfd.InputError, match="larger chunks"):
            sfd.open_image(source)
