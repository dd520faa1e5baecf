"""Intensities, against scikit-image; and channels in separate files."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage
from skimage.measure import regionprops
from skimage.segmentation import expand_labels
from support import BALLS, RIDGES, SPOTS, lattice, sponge, strokes, texture, write_ngff

import symfd_dask as sfd
from benchmarks.solids import ball, rendered, union
from symfd_dask.cli.main import main
from symfd_dask.objects.steps import Extractor


def assert_as_regionprops(table, labels, image, name, prefix=""):
    found = regionprops(labels, image.astype(float))
    assert len(found) == len(table)
    theirs = [
        (one.intensity_mean, one.intensity_mean * one.num_pixels, one.intensity_max, one.intensity_std)
        for one in found
    ]
    np.testing.assert_allclose(
        table[[f"{prefix}{figure}_{name}" for figure in ("mean", "sum", "max", "std")]], theirs, 1e-5, 1e-6
    )


def two_channels(path, first, second, axes="CYX"):
    metadata = {"axes": axes, "Channel": {"Name": ["DAPI", "Alexa 488"]}}
    tifffile.imwrite(path, np.stack([first, second]), ome=True, metadata=metadata)
    return path


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 64)


@pytest.mark.parametrize("outlines", [True, False])
def test_blobs_and_their_rings(outlines, tmp_path, out):
    other = texture((150, 170)) - np.float32(300)
    source = two_channels(tmp_path / "a.ome.tif", np.roll(lattice((150, 170), 18), 1, 1).astype(np.float32), other)
    result = sfd.run(source, out, SPOTS.replace(outlines=outlines), channel="DAPI", pixel_size=0.5)
    table, labels = (
        result.table(ring="1.5um"),
        result.store.labels["outlines" if outlines else "filled"].lazy(0).compute(),
    )
    assert_as_regionprops(table, labels, other, "Alexa 488")
    assert_as_regionprops(table, expand_labels(labels, 3) * (labels == 0), other, "Alexa 488", "ring_")
    assert len(result.table(where="`max_Alexa 488` > -150")) == (table["max_Alexa 488"] > -150).sum() > 0

    wide = result.table(ring=30)  # each pixel is then in one ring at most
    assert wide["ring_sum_Alexa 488"].sum() == pytest.approx(other[labels == 0].sum(dtype=float))


def test_meshes_and_stains(tmp_path, out):
    walls = sfd.evaluation.make_network(size=256, count=12)[0]
    colour = np.stack([walls, walls // 2 + texture(walls.shape) // 4, walls], -1)
    PIL.Image.fromarray(colour).save(source := tmp_path / "a.png")
    result = sfd.run(source, out, sfd.preset("grains"), channel="red")
    table, labels = result.table("meshes", intensities=True), result.objects.outlines.compute()
    assert_as_regionprops(table, labels, colour[..., 1], "green")
    assert_as_regionprops(table, labels, sfd.open_image(source, channel="dab").data.compute(), "dab")


def test_lines_have_the_means_along_their_middle(tmp_path, out):
    lines, other = (
        strokes((150, 170), [[(20, 10), (130, 160)], [(130, 10), (20, 160)]]).astype(np.uint8),
        texture((150, 170)),
    )
    result = sfd.run(
        two_channels(tmp_path / "a.ome.tif", lines, other), out, RIDGES.replace(polarity="bright"), channel=0
    )
    points, curves = (result.table(name, intensities=True) for name in ("points", "curves"))
    np.testing.assert_array_equal(
        points["mean_Alexa 488"], other[points["y"].astype(int), points["x"].astype(int)]
    )
    points = points.merge(curves[["curve", "fibre"]])
    for table, column in ((curves, "curve"), (result.table("fibres", intensities=True), "fibre")):
        assert len(table) > 1
        np.testing.assert_allclose(table["mean_Alexa 488"], points.groupby(column)["mean_Alexa 488"].mean())
    with pytest.raises(sfd.InputError, match="blobs or meshes"):
        result.table(ring=2)


def test_a_volume_and_missing_voxels(tmp_path, out, monkeypatch):
    monkeypatch.setattr(Extractor, "volume_tile", 32)
    balls, other = rendered(union(ball(11), ball(11, (0, 15, 0))), 2), sponge((30, 60, 60)).astype(np.float32)
    other[:, :, 31] = np.nan
    source = write_ngff(tmp_path / "a.zarr", np.stack([balls, other]), "czyx", [1, 2, 1, 1])
    result = sfd.run(source, out, BALLS.replace(outlines=True, z_step=None), channel=0)
    table, labels = result.table(ring=2), result.objects.outlines.compute()
    assert_as_regionprops(table, labels * np.isfinite(other), other, "1")
    ring = (ndimage.distance_transform_edt(labels == 0, (2, 1, 1)) <= 2) & (labels == 0)
    assert table["ring_sum_1"].sum() == pytest.approx(np.nansum(other[ring]))


def test_a_source_that_is_gone_or_changed_is_named(tmp_path, out):
    np.save(source := tmp_path / "a.npy", lattice((60, 60)))
    sfd.run(source, out, SPOTS)
    np.save(source, 255 - lattice((60, 60)))
    with pytest.raises(sfd.InputError, match="has changed"):
        sfd.open_result(out).table(intensities=True)
    source.rename(tmp_path / "b.npy")
    with pytest.raises(sfd.InputError, match="--source"):
        sfd.open_result(out).table(intensities=True)
    assert (sfd.open_result(out).table(intensities=True, source=tmp_path / "b.npy")["mean_intensity"] < 150).all()


def test_channels_in_separate_files(tmp_path, out, capsys):
    first, second = lattice((70, 80)), texture((70, 80))
    tifffile.imwrite(tmp_path / "A1 w1.tif", first.astype(np.uint16) * 200)
    tifffile.imwrite(tmp_path / "A1 w2.tif", np.stack([0 * second, second, 0 * second], -1))  # tinted green
    for source in (tmp_path / "A1 {w1,w2}.tif", [tmp_path / "A1 w1.tif", tmp_path / "A1 w2.tif"]):
        np.testing.assert_array_equal(sfd.open_image(source, channel="w2").data, second)
    result = sfd.run(tmp_path / "A1 w1.tif", out, SPOTS.replace(outlines=True))
    table = result.table(intensities=True, source=tmp_path / "A1 {w1,w2}.tif")
    assert_as_regionprops(table, result.objects.outlines.compute(), second, "w2")
    assert main(["info", str(tmp_path / "A1 {w1,w2}.tif")]) == 0 and "0 w1, 1 w2" in capsys.readouterr().out

    tifffile.imwrite(tmp_path / "A1 w3.tif", second[1:])
    for name, cause in (("{w1,w3}", "69 × 80"), ("{w1,w4}", "w4.tif does not exist"), ("{w1,w1}", "twice")):
        with pytest.raises(sfd.InputError, match=cause):
            sfd.open_image(tmp_path / f"A1 {name}.tif", channel=0)
    with pytest.raises(sfd.InputError, match="is an input"):
        sfd.export(
            sfd.run(tmp_path / "A1 {w1,w2}.tif", tmp_path / "b", SPOTS, channel=0),
            tmp_path / "A1 w2.tif",
            overwrite=True,
        )
