import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from ome_zarr_models import open_ome_zarr
from support import BLOBS, EDGES, RIDGES, assert_same_maps, discs, texture

import symfd_dask as sfd
from symfd_dask.results.migrations import FORMAT_VERSION


@pytest.mark.parametrize(("zarr_format", "version"), [(2, "0.4"), (3, "0.5")])
@pytest.mark.parametrize(("shape", "detector"), [((300, 530), RIDGES), ((2, 3, 40, 270), BLOBS), ((9, 9), EDGES)])
def test_results_are_valid_ome_zarr(out, zarr_format, version, shape, detector):
    image = texture(shape)
    result = sfd.run(image, out, detector, zarr_format=zarr_format, pixel_size=0.5, tile=256)
    assert_same_maps(result.maps, sfd.detect(image, detector))
    model = open_ome_zarr(zarr.open_group(out, mode="r"))
    assert (type(model).__name__, model.ome_zarr_version) == ("Image", version)
    assert type(open_ome_zarr(zarr.open_group(out / "labels" / "centres", mode="r"))).__name__ == "ImageLabel"
    assert (zarr.open(out / "0").shards is not None) == (zarr_format == 3)

    maps, _, centres, *_ = Reader(parse_url(out))()
    assert maps.metadata["channel_names"] == list(detector.map_names)
    assert len(maps.data) == result.levels
    channel = [axis["name"] for axis in maps.metadata["axes"]].index("c")
    np.testing.assert_array_equal(np.take(maps.data[0].compute(), 0, channel), result.maps.measure)
    np.testing.assert_array_equal(np.take(centres.data[0].compute(), 0, channel) > 0, result.objects.mask)


@pytest.mark.parametrize("axes", ["TYX", "ZYX", "ZTYX", "QQQYX"])
def test_planes_come_back_as_the_source_has_them(tmp_path, out, axes):
    stack = texture((*(2, 5, 2)[: len(axes) - 2], 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", metadata={"axes": axes})
    result = sfd.run(tmp_path / "a.tif", out, EDGES)
    assert_same_maps(result.maps, sfd.detect(stack, EDGES))
    assert set(axes[:-2].lower()) - {"q"} <= set(result.objects.points.columns)
    assert open_ome_zarr(zarr.open_group(out, mode="r")).ome_zarr_version == "0.4"


def test_each_level_keeps_the_strongest_pixel_with_its_own_values(undisturbed):
    result = sfd.open_result(undisturbed)
    assert result.levels == 4
    for level in range(1, result.levels):
        fine, coarse = (
            np.stack(list(result.maps_at(at).compute().as_dict().values())) for at in (level - 1, level)
        )
        fine = np.pad(fine, [(0, 0), (0, fine.shape[1] % 2), (0, fine.shape[2] % 2)], "edge")
        four = np.stack([fine[:, top::2, left::2] for top in (0, 1) for left in (0, 1)])
        np.testing.assert_array_equal(coarse, np.take_along_axis(four, four[:, :1].argmax(0)[None], 0)[0])


def test_a_level_and_region_lie_over_their_source(tmp_path, out):
    image = texture((1200, 400))
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as tiff:
        tiff.write(image, subifds=1, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
        tiff.write(image[::2, ::2], subfiletype=1)
    sfd.run(tmp_path / "a.tif", out, EDGES, level=1, region="100:500,20:90", objects=False)
    first, second = (
        item["coordinateTransformations"] for item in zarr.open(out).attrs["multiscales"][0]["datasets"]
    )
    # The first pixel covers full-resolution rows 200 and 201, and columns 40 and 41.
    assert [first[0]["scale"], first[1]["translation"]] == [[1, 1, 1], [0, 200.5 * 0.5, 40.5 * 0.5]]
    assert [second[0]["scale"], second[1]["translation"]] == [[1, 2, 2], [0, 201.5 * 0.5, 41.5 * 0.5]]


def test_parameters_are_recorded_as_resolved(slide, out):
    detector = RIDGES.replace(max_width="3um", min_contrast="auto")
    sfd.run(slide, out, detector, region=":99,:99")
    stored, described = sfd.open_result(out).detector, sfd.describe(out)
    assert stored == RIDGES.replace(min_contrast=stored.min_contrast)
    assert stored.min_contrast > 0
    assert (described["source"]["path"], described["package_version"]) == (str(slide), sfd.__version__)


def test_only_some_maps(out):
    result = sfd.run(texture((60, 70)), out, RIDGES, maps=["width"])
    assert list(result.maps.as_dict()) == ["measure", "width"]
    np.testing.assert_array_equal(result.maps.width, sfd.detect(texture((60, 70)), RIDGES).width)
    assert "curvature" not in result.objects.curves.columns
    with pytest.raises(sfd.InputError, match="maps"):
        sfd.run(texture((60, 70)), out, EDGES, maps="width", overwrite=True)


def test_stored_blobs_are_labelled_with_their_ids(out):
    result = sfd.run(
        discs((60, 1100), [(20, 1024), (40, 20), (30, 1070)], 8), out, BLOBS.replace(polarity="bright")
    )
    blobs, labels = result.objects.points.compute(), zarr.open(out / "labels" / "filled" / "0")[0]
    assert labels[blobs["y"].round().astype(int), blobs["x"].round().astype(int)].tolist() == [1, 2, 3]


def test_nothing_but_a_result_is_overwritten(tmp_path, out):
    source = tmp_path / "source.zarr"
    array = zarr.create_array(source, data=texture((40, 40)))
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "0").write_text("mine")
    (tmp_path / "link").symlink_to(source)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for target in ("source.zarr", "source.zarr/inside", "link", "folder", "folder/0", "."):
        for given in (source, array):
            with pytest.raises(sfd.InputError, match=r"overlaps|never overwritten"):
                sfd.run(given, tmp_path / target, RIDGES, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    sfd.run(source, out, RIDGES)
    mine = [out / name for name in ("notes.txt", "2024/notes.txt", "objects/notes.csv", "labels/drawn/0/0.0")]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    zarr.open(out).attrs["reviewed"] = True
    zarr.open(out / "labels").attrs["labels"] += ["drawn"]
    sfd.run(source, out, RIDGES.replace(threshold=0.3))
    assert zarr.open(out).attrs["reviewed"]
    assert zarr.open(out / "labels").attrs["labels"] == ["centres", "filled", "drawn"]
    assert sfd.run(source, out, EDGES, overwrite=True, zarr_format=3).maps.width is None
    assert [path.read_text() for path in mine] == ["mine"] * 4


def test_what_is_no_result_or_too_new_is_refused(undisturbed, tmp_path, out):
    for path, message in ((tmp_path, "not a symfd result"), (out, "does not exist")):
        with pytest.raises(sfd.InputError, match=message):
            sfd.open_result(path)
    shutil.copytree(undisturbed, out)
    attributes = json.loads((out / ".zattrs").read_text())
    attributes["symfd"]["format_version"] += 1
    (out / ".zattrs").write_text(json.dumps(attributes))
    with pytest.raises(sfd.InputError, match="Upgrade"):
        sfd.open_result(out)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", ["ridges.ome.zarr", "blobs.ome.zarr"])
def test_results_of_every_format_version_open_whole(tmp_path, version, name):
    """A bar 5 wide in rows 14 to 18, stored as zarr 2; a disc 8 wide at (16, 20), stored as zarr 3."""
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / f"format-{version}.zip") as archive:
        archive.extractall(tmp_path)
    result = sfd.open_result(tmp_path / name)
    assert sfd.describe(tmp_path / name)["format_version"] == version
    maps, objects = result.maps.compute(), result.objects.compute()
    width = 5 if name.startswith("ridges") else 8
    assert (result.detector.min_contrast, maps.pixel_size, maps.measure.shape) == (10, (0.5, 0.5), (32, 40))
    assert [maps.measure[16, 20], maps.width[16, 20], maps.height[16, 20]] == pytest.approx(
        [0.9, width, 100], rel=0.05
    )
    assert objects.mask[16, 20]
    assert objects.filled[14:19, 20].all()
    assert objects.points["width_um"].median() == pytest.approx(width / 2, rel=0.05)
    sfd.export(result, tmp_path / "objects.geojson")
    assert len(json.loads((tmp_path / "objects.geojson").read_text())["features"]) == 1


def test_what_format_3_added_opens_whole(tmp_path):
    """The bar runs from side to side, and so parts two meshes."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures" / "format-3.zip").extractall(tmp_path)
    objects = sfd.open_result(tmp_path / "ridges.ome.zarr").objects.compute()
    assert (objects.nodes["type"].tolist(), objects.curves["class"].tolist()) == (["E", "E"], ["E-E"])
    assert objects.meshes["area"].tolist() == np.bincount(objects.outlines.ravel())[1:].tolist() == [680, 600]
    assert sfd.verify(tmp_path / "ridges.ome.zarr") == {}


def test_a_stored_volume_opens_whole(tmp_path):
    """A rod 2.5 µm wide runs along x through z = 5 and y = 10, in voxels of 1 by 0.5 by 0.5 µm."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures" / "format-3-volume.zip").extractall(tmp_path)
    result = sfd.open_result(tmp_path / "volume.ome.zarr")
    [rod] = result.table().itertuples()
    assert [rod.length_um, rod.width_um, rod.start_z, rod.end_y] == pytest.approx([12, 2.5, 5, 10], rel=0.02)
    assert result.maps.width[5, 10, 12].compute() == pytest.approx(5, rel=0.05)
    assert sfd.summarize(result)["volume_um3"].item() == 10 * 10 * 12
    assert sfd.verify(result.path) == {}


def test_what_format_2_added_opens_whole(tmp_path):
    """The same bar, compact and without maps, under a mask of the first 30 columns; the disc with its outline."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures" / "format-2.zip").extractall(tmp_path)
    compact, bare, blobs = (
        sfd.open_result(tmp_path / f"{name}.ome.zarr") for name in ("compact", "bare", "blobs")
    )
    assert compact.maps.width[16, 20].compute() == pytest.approx(5, rel=0.05)
    assert sfd.summarize([compact, bare])[["area", "fibres", "ends"]].to_numpy().tolist() == [[32 * 30, 1, 2]] * 2
    objects = blobs.objects.compute()
    assert objects.points["area"].item() == (objects.outlines == 1).sum() == pytest.approx(50, abs=6)
