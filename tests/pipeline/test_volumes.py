"""Volumes go through the one pipeline, and so do stacks that stay planes."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray
import zarr
from support import (
    BALLS,
    FILAMENTS,
    IN_VOLUMES,
    SPOTS,
    assert_same_maps,
    assert_same_objects,
    assert_same_result,
    sponge,
    write_ngff,
)

import symfd_dask as sfd
from benchmarks.solids import MIDDLE, ball, rendered, rod, union, unit
from symfd_dask.objects.steps import Extractor
from symfd_dask.sources.masks.planes import MaskPlanes
from symfd_dask.sources.placement import Placement

THREE = rendered(union(ball(10, (-14, -14, -14)), ball(10), ball(10, (14, 14, 14))))
MICROMETRES = ["micrometer"] * 3


def centres(result):
    return result.objects.points.compute()[["z", "y", "x"]].to_numpy()


@pytest.mark.parametrize("kind", IN_VOLUMES)
def test_tiles_chunks_and_memory_give_the_same_bits(kind, tmp_path, out, monkeypatch):
    monkeypatch.setattr(Extractor, "volume_tile", 64)
    volume, detector = sponge((70, 40, 100)), IN_VOLUMES[kind]
    if kind == "sheets":  # walls, where it passes its mean
        volume = np.uint8(100) * (np.abs(volume - 128.0) < 15)
    maps, lazy = sfd.detect(volume, detector), sfd.detect(da.from_array(volume, (9, 40, 33)), detector)
    assert_same_maps(lazy, maps)
    objects = sfd.extract(maps)
    assert len(objects.points) > 10
    assert_same_objects(sfd.extract(lazy), objects)
    small = sfd.run(volume, out, detector, tile=64, workers=2)
    assert small.summary["tiles_total"] == 4
    assert_same_maps(small.maps, maps)
    assert_same_objects(small.objects, objects)
    assert_same_objects(sfd.run(volume, tmp_path / "b", detector, tile=128, zarr_format=3).objects, objects)
    assert not sfd.verify(out) and not sfd.verify(tmp_path / "b")


def test_the_automatic_contrast_is_the_same_on_every_road(out):
    volume, detector = (
        sfd.evaluation.make_stack()[0][10:40, 90:170],
        FILAMENTS.replace(min_contrast="auto", z_step=2),
    )
    maps = sfd.detect(volume, detector)
    assert maps.measure.max() > 0.5
    assert_same_maps(sfd.detect(da.from_array(volume, 25), detector), maps)
    assert_same_maps(sfd.run(volume, out, detector, tile=64).maps, maps)


def test_parts(tmp_path, out):
    volume = sponge((70, 40, 100))
    for part in ("2/2", "1/2"):
        assert not sfd.run(volume, out, FILAMENTS, tile=64, part=part).complete
    assert sfd.run(volume, out, FILAMENTS, tile=64).summary["tiles_computed"] == 0
    sfd.run(volume, tmp_path / "b", FILAMENTS)
    assert_same_result(out, tmp_path / "b")


@pytest.mark.parametrize("depth", [2, 7])
def test_a_stack_that_is_thinner_than_the_halo(depth, out):
    volume = rendered(rod(5, (1, 0, 0)))[:depth]
    maps = sfd.detect(volume, FILAMENTS)
    assert maps.width[:, 30, 30] == pytest.approx(5, abs=0.25)
    assert_same_maps(sfd.detect(da.from_array(volume, (1, 30, 30)), FILAMENTS), maps)
    assert_same_maps(sfd.run(volume, out, FILAMENTS).maps, maps)


def test_the_files_voxel_size_gives_units_and_the_pyramid_shrinks_z_once_it_can(tmp_path, out):
    volume = np.pad(rendered(ball(12), 3), [(0, 0), (0, 0), (0, 1100)])
    source = write_ngff(tmp_path / "a.zarr", volume, "zyx", [1.5, 0.5, 0.5], units=MICROMETRES)
    detector = sfd.Blobs(dimensions=3, min_width="4um", max_width="8um", min_contrast=10, outlines=True)
    [blob] = sfd.run(source, out, detector).objects.points.compute().itertuples()
    assert (blob.z_um, blob.y_um, blob.x_um) == pytest.approx(MIDDLE / 2, abs=0.05)
    assert blob.volume_um3 == pytest.approx(np.pi / 6 * 6**3, 0.01)
    levels = zarr.open_group(out).attrs["multiscales"][0]["datasets"]
    scales = [level["coordinateTransformations"][0]["scale"][-3:] for level in levels]
    assert scales[:4] == [[1.5, 0.5, 0.5], [1.5, 1, 1], [1.5, 2, 2], [3, 4, 4]]
    assert zarr.open(out / "3")[0].max() == zarr.open(out / "0")[0].max()

    [stretched] = sfd.run(source, tmp_path / "b", detector, z_step="1.8um").objects.points.compute().itertuples()
    assert stretched.volume_um3 == pytest.approx(1.2 * blob.volume_um3, 0.02)
    with pytest.raises(sfd.InputError, match="overwrite"):
        sfd.run(source, out, detector, z_step="1.8um")


def test_an_unknown_z_step_is_said_and_gives_no_units(tmp_path, out):
    tifffile.imwrite(source := tmp_path / "a.tif", THREE)
    with pytest.warns(UserWarning, match="--z-step"):
        result = sfd.run(source, out, BALLS.replace(z_step=None), pixel_size="0.5um")
    assert not [name for name in result.objects.points.columns if name.endswith("_um")]
    assert "z_um" in sfd.run(source, tmp_path / "b", BALLS, pixel_size="0.5um").objects.points.columns


def test_a_labelled_array_has_its_axes_anywhere():
    coordinates = {"z": ("z", np.arange(30) * 1.0, {"units": "um"})}
    coordinates |= {axis: (axis, np.arange(60) * 0.5, {"units": "um"}) for axis in "yx"}
    array = xarray.DataArray(rendered(ball(10), 2), coordinates, ("z", "y", "x")).transpose("x", "z", "y")
    [blob] = sfd.extract(sfd.detect(array, BALLS.replace(z_step=None))).points.itertuples()
    assert (blob.z_um, blob.y_um, blob.x_um, blob.width_um) == pytest.approx([*MIDDLE / 2, 5], abs=0.1)


def test_each_time_is_a_volume_of_its_own(tmp_path, out):
    source = write_ngff(tmp_path / "a.zarr", np.stack([THREE, rendered(ball(10))]), "tzyx", [1] * 4)
    points = sfd.run(source, out, BALLS).objects.points.compute()
    assert points["t"].tolist() == [0, 0, 0, 1]
    assert sfd.summarize(out)[["t", "count"]].to_numpy().tolist() == [[0, 3], [1, 1]]


def test_a_region_with_z_is_a_crop_whose_export_lies_in_the_source(tmp_path, out):
    result = sfd.run(THREE, out, BALLS, region="34:,5:,7:")
    np.testing.assert_allclose(centres(result), [MIDDLE + 14 - (34, 5, 7)], atol=0.2)
    sfd.export(out, tmp_path / "a.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")[["z", "y", "x"]], [MIDDLE + 14], atol=0.2)
    assert len(centres(sfd.run(THREE, tmp_path / "b", BALLS, planes="0:36"))) == 2


@pytest.mark.parametrize("mask", [np.indices((30, 30))[0] > 10, np.indices((60, 60, 60))[0] > 21], ids=["2", "3"])
def test_a_mask_has_one_plane_or_all(mask, out):
    np.testing.assert_allclose(centres(sfd.run(THREE, out, BALLS, mask=mask)), [MIDDLE, MIDDLE + 14], atol=0.1)
    assert sfd.summarize(out)["volume"].item() == 38 * 60 * 60


def test_missing_voxels_make_no_surface_and_cut_a_filament():
    volume = 50 + rendered(rod(5, unit(0.2, 0.1, 1)))
    volume[:, :, 40:] = np.nan
    found = sfd.extract(sfd.detect(volume, FILAMENTS))
    assert found.nodes["type"].tolist() == ["E", "E"] and found.points["x"].max() < 40
    assert sfd.detect(volume, IN_VOLUMES["surfaces"]).measure[:15].max() == 0


def test_a_trial_gives_a_runs_maps_and_objects():
    look = sfd.Trial(THREE).look(BALLS, "20:36,20:40,10:")
    np.testing.assert_array_equal(look.maps.measure, sfd.detect(THREE, BALLS).measure[20:36, 20:40, 10:])
    np.testing.assert_allclose(look.objects_in("20:36,20:40,10:")[["z", "y", "x"]], [MIDDLE], atol=0.1)


def test_plane_by_plane_says_that_it_counts_in_each_plane(tmp_path, out):
    source = write_ngff(tmp_path / "a.zarr", THREE, "zyx", [1] * 3)
    summary = sfd.run(source, out, SPOTS).summary
    assert summary["objects"] > 15 and "--3d" in summary["planes_hint"]
    film = write_ngff(tmp_path / "b.zarr", THREE[:4], "tyx", [1] * 3)
    assert "planes_hint" not in sfd.run(film, tmp_path / "c", SPOTS).summary


def test_a_projection_of_some_planes(out):
    result = sfd.run(THREE, out, SPOTS, project="max", planes="0:36")
    assert_same_maps(result.maps, sfd.detect(THREE[:36].max(0), SPOTS))
    np.testing.assert_array_equal(sfd.open_image(THREE, project="max").data, THREE.max(0))
    with pytest.raises(sfd.InputError, match="project"):
        sfd.plan(THREE, BALLS, project="max")


def test_a_folder_is_a_batch_unless_it_is_called_slices(tmp_path, out):
    for name, volume in (("a", THREE), ("b", rendered(ball(10)))):
        (tmp_path / "stacks").mkdir(exist_ok=True), (tmp_path / name).mkdir()
        tifffile.imwrite(tmp_path / "stacks" / f"{name}.tif", volume)
        for index, plane in enumerate(volume):
            tifffile.imwrite(tmp_path / name / f"z{index}.tif", plane)
    assert sfd.run_batch(tmp_path / "stacks", tmp_path / "1", BALLS)["objects"].tolist() == [3, 1]
    folders = [tmp_path / "a", tmp_path / "b"]
    assert sfd.run_batch(folders, tmp_path / "2", BALLS, slices=True)["objects"].tolist() == [3, 1]
    np.testing.assert_allclose(centres(sfd.run(tmp_path / "b", out, BALLS, slices=True)), [MIDDLE], atol=0.1)


def test_one_stack_masks_each_time_and_level_and_a_cut_result_lies_where_it_was_cut(tmp_path, out):
    deep = np.indices(THREE.shape)[0] > 21
    source = write_ngff(tmp_path / "a.zarr", np.stack([THREE, THREE]), "tzyx", [1] * 4)
    assert sfd.run(source, out, BALLS, mask=deep).objects.points.compute()["t"].tolist() == [0, 0, 1, 1]
    lower = sfd.run(THREE, tmp_path / "b", BALLS.replace(outlines=True), planes="21:")
    assert sfd.summarize(sfd.run(THREE, tmp_path / "c", BALLS), lower)["count"].tolist() == [1, 1]
    halved = Placement((60, 60), plane_axes=("z",), z_downsample=2)
    planes = MaskPlanes(
        "The mask", Placement((60, 60), plane_axes=("axis_0",)), (61, 60, 60), halved, (30, 30, 30)
    )
    assert [planes.on((z,)) for z in (0, 29)] == [(1,), (59,)]
    with pytest.raises(sfd.InputError, match="has the planes"):
        sfd.plan(THREE, BALLS, mask=deep[:40])


def test_a_doubtful_z_step(tmp_path):
    detector, calibrated = BALLS.replace(z_step=None), {"imagej": True, "resolution": (2, 2)}
    tifffile.imwrite(stack := tmp_path / "a.tif", THREE, **calibrated, metadata={"axes": "ZYX", "unit": "um"})
    with pytest.warns(UserWarning, match="programs write that"):
        sfd.plan(stack, detector)
    for index in range(3):
        tifffile.imwrite(tmp_path / f"z{index}.tif", THREE[index], **calibrated, metadata={"unit": "um"})
    with pytest.warns(UserWarning, match=r"z step .* is not known"):
        sfd.plan(tmp_path / "z*.tif", detector, slices=True)
    with pytest.raises(sfd.InputError, match=r"2000 x pixels.*--z-step"):
        sfd.plan(stack, detector, z_step="1mm")
    in_mm = write_ngff(tmp_path / "b.zarr", THREE, "zyx", [1.5, 0.5, 0.5], units=["millimeter"] * 3)
    assert sfd.open_image(in_mm, pixel_size="0.5um").placement.voxel_shape == pytest.approx((3, 1))
    with pytest.raises(sfd.InputError, match="single one along z"):
        sfd.plan(stack, detector, planes="3:4")
