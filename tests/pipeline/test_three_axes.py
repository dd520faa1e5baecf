"""A stand-in filter and extractor for volumes, through the real tiling, store, pyramid and merger."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import symfd_dask as sfd
from symfd_dask.measures.planar.footprint import Footprint
from symfd_dask.measures.tile import METHODS, Method
from symfd_dask.objects import components, numbering
from symfd_dask.objects.extract import EXTRACTORS
from symfd_dask.objects.hysteresis import hysteresis_steps, read_mask
from symfd_dask.objects.numbering import Statistics
from symfd_dask.objects.steps import Extractor, Step
from symfd_dask.tiling import within

BOX = np.ones((3, 5, 7), int)


class Clumps(sfd.Blobs):
    """The measure is the mean over a box."""

    map_names = ("measure",)
    dimensions, halos, halo = 3, (1, 2, 3), 3


def box_mean(pixels, mode):
    return (ndimage.correlate(pixels.astype(int), BOX, mode=mode) / (255 * BOX.size)).astype(np.float32)


def measure_cell(window, detector, engine, allowed, maps, others):
    maps[0] = box_mean(window, "constant")[1:-1, 2:-2, 3:-3]


def label_tile(workspace, index):
    tiling, tile = workspace.tiling, workspace.tiling[index]
    mask, _ = read_mask(workspace, tile, window := tiling.grown(tile, 1))
    labels, count = components.label(mask[within(tile.window, window)])
    sizes = np.bincount(labels.ravel())
    fragments = components.fragments_of(tiling, tile, labels, mask, sizes[:, None])
    components.save_fragments(workspace, "clumps", index, fragments)
    inside = np.setdiff1d(np.arange(1, count + 1), fragments.ids % 2**32)
    workspace.save(f"{index}.inside", {"voxels": sizes[inside]})
    workspace.write_labels("centres", tile, (labels > 0).astype(np.uint32))


def list_band(workspace, band):
    closed, partitions = components.closed_above(workspace, "clumps", band), {}
    for index in workspace.bands.below(0, band):
        begun_here = (closed.ids == closed.components) & (closed.ids >> 32 == index)
        voxels = np.append(workspace.load(f"{index}.inside")["voxels"], closed.sums[begun_here, 0].astype(int))
        workspace.save(f"{index}.points", {"voxels": voxels})
        partitions[str(index)] = Statistics.of({"voxels": voxels})
    numbering.list_partitions(workspace, band, partitions)


def number(workspace, _):
    numbering.number_objects(workspace, {})


def store(workspace, index):
    for name, before in numbering.Numbering(workspace).stored_by(index):
        workspace.write_table("points", workspace.load(f"{name}.points"), int(before[numbering.POINTS]))


class ClumpExtractor(Extractor):
    tile = 32

    def steps(self):
        return [
            *hysteresis_steps(self),
            Step.over(self.tiling, "labelling", label_tile),
            *components.joining_steps(self.bands, "clumps"),
            Step("listing", list_band, len(self.bands)),
            Step("numbering", number, 1),
            Step.over(self.tiling, "objects", store),
        ]

    def empty_tables(self):
        return {"points": {"voxels": np.empty(0, int)}}


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    method = Method(lambda *_: 16, measure_cell, lambda *_: False, lambda *_: Footprint(0, 0, 0))
    monkeypatch.setitem(METHODS, 3, method)
    monkeypatch.setitem(EXTRACTORS, (3, "blobs"), ClumpExtractor)


def volume(shape):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2, axes=(-3, -2, -1))
    return np.clip(128 + 40 * field / field.std(), 0, 255).astype(np.uint8)


def halved(values, factors):
    padded = np.pad(values, [(0, -size % by) for size, by in zip(values.shape, factors, strict=True)])
    split = [length for size, by in zip(padded.shape, factors, strict=True) for length in (size // by, by)]
    return padded.reshape(split).max((1, 3, 5))


@pytest.mark.parametrize(
    ("shape", "seed_threshold", "options"),
    [
        ((70, 150, 100), None, {"tile": 128}),
        ((70, 100, 90), 0.75, {"tile": 40, "zarr_format": 3}),
        ((2, 40, 50, 70), 0.75, {}),
        ((1, 70, 70), None, {"tile": 32}),
    ],
    ids=["a volume", "with seeds", "a time series", "thinner than the halo"],
)
def test_a_run_gives_the_untiled_answer(out, shape, seed_threshold, options):
    image, detector = volume(shape), Clumps(min_contrast=1, threshold=0.62, seed_threshold=seed_threshold)
    result = sfd.run(image, out, detector, **options)
    measure = np.stack([box_mean(frame, "reflect") for frame in image.reshape(-1, *shape[-3:])])
    np.testing.assert_array_equal(result.maps.measure, measure.reshape(shape))

    sizes, masks = [], []
    for frame in measure:
        labels, count = ndimage.label(frame > 0.62, np.ones((3, 3, 3)))
        kept = (
            np.flatnonzero(ndimage.maximum(frame, labels, range(1, count + 1)) > np.float32(seed_threshold or 0))
            + 1
        )
        sizes += np.bincount(labels.ravel())[kept].tolist()
        masks.append(np.isin(labels, kept))
    assert sorted(result.store.table("points").lazy()["voxels"].compute()) == sorted(sizes)
    assert result.summary["objects"] == len(sizes) > 5

    for group, expected in (("", measure[-1]), ("labels/centres/", masks[-1])):
        for level in range(result.levels):
            stored = zarr.open(f"{out}/{group}{level}")[:].reshape(-1, *expected.shape)
            np.testing.assert_array_equal(stored[-1], expected)
            expected = halved(expected, (2, 2, 2))
    assert result.levels > 1
    assert not sfd.verify(result)


def test_a_coarse_z_is_reduced_only_once_x_has_caught_up(tmp_path, out):
    metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", volume((20, 130, 140)), imagej=True, resolution=(1, 1), metadata=metadata)
    sfd.run(tmp_path / "a.tif", out, Clumps(min_contrast=1, threshold=0.62))
    group = zarr.open(out)
    np.testing.assert_array_equal(group["1"][0], halved(group["0"][0], (1, 2, 2)))
    np.testing.assert_array_equal(group["2"][0], halved(group["1"][0], (2, 2, 2)))
    scales = [
        level["coordinateTransformations"][0]["scale"] for level in group.attrs["multiscales"][0]["datasets"]
    ]
    assert scales[:3] == [[1, 2, 1, 1], [1, 2, 2, 2], [1, 4, 4, 4]]


@pytest.mark.parametrize("lazy", [False, True])
def test_detect_gives_the_untiled_answer(lazy):
    image = volume((40, 50, 70))
    maps = sfd.detect(da.from_array(image, 20) if lazy else image, Clumps(min_contrast=1), boundary="wrap")
    np.testing.assert_array_equal(maps.measure, box_mean(image, "wrap"))
