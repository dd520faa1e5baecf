"""A run is `detect`'s graph, and Dask's schedulers and diagnostics see it."""

import io
import os
import pickle
import threading
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import tifffile
from dask.callbacks import Callback
from dask.diagnostics import Profiler, ProgressBar
from dask.utils import key_split
from support import (
    BLOBS,
    EDGES,
    RIDGES,
    assert_same_maps,
    assert_same_objects,
    assert_same_result,
    run_python,
    texture,
)

import symfd_dask as sfd
from symfd_dask.objects import seams
from symfd_dask.objects.steps import Extractor
from symfd_dask.pipeline.executors import schedulers
from symfd_dask.pipeline.executors.schedulers import LocalScheduler


@pytest.mark.parametrize("boundary", ["symmetric", "wrap"])
def test_a_run_stores_one_map_overlap_over_all_its_chunks(slide, out, monkeypatch, boundary):
    graphs, map_overlap = [], da.map_overlap

    def noting(*arguments, **options):
        graphs.append(map_overlap(*arguments, **options))
        return graphs[-1]

    monkeypatch.setattr(da, "map_overlap", noting)
    result = sfd.run(slide, out, RIDGES, tile=256, mask=texture((11, 5)) > 110, boundary=boundary, objects=False)
    [graph] = graphs
    assert graph.numblocks == (1, 5, 3)
    # Without the optimisation, Dask's own exchange of halos gives the same.
    np.testing.assert_array_equal(graph.compute(), np.stack(list(result.maps.compute().as_dict().values())))


def test_callbacks_see_one_task_for_each_tile_and_every_later_stage(slide, out):
    seen = Counter()
    with Callback(posttask=lambda key, *_: seen.update([key_split(key)])):
        sfd.run(slide, out, RIDGES, tile=256)
    assert (seen["measure-and-store"], seen["trace-tile"], seen["store-objects"]) == (15, 2, 2)
    assert {"reduce-level", "join-seams"} < set(seen)


@pytest.mark.parametrize("detector", [RIDGES, BLOBS.replace(outlines=True, seed_threshold=0.3)])
def test_large_tiles_give_the_objects_few_tasks_and_the_same_ids(tmp_path, monkeypatch, detector):
    monkeypatch.setattr(Extractor, "tile", 64)
    image, seen = texture((512, 512)), Counter()
    with Callback(posttask=lambda key, *_: seen.update([key_split(key)])):
        coarse = sfd.run(image, tmp_path / "coarse", detector, tile=256, workers=2)
    assert seen["trace-tile"] == 4
    assert seen.total() < 64
    assert_same_objects(coarse.objects, sfd.run(image, tmp_path / "fine", detector, tile=64).objects)


def test_diagnostics_follow_graphs_that_overlap(slide, out, monkeypatch):
    monkeypatch.setattr(schedulers, "_LOCAL_BATCH", 1)
    printed = io.StringIO()
    with Profiler() as profile, ProgressBar(out=printed):
        sfd.run(slide, out, RIDGES, tile=256, workers=2, objects=False)
    assert sum(key_split(task.key) == "measure-and-store" for task in profile.results) == 15
    assert "100% Completed" in printed.getvalue()
    assert not Callback.active


def test_a_slow_task_does_not_hold_up_the_next_batches_and_the_threads_stay_within_bounds(monkeypatch):
    monkeypatch.setattr(schedulers, "_LOCAL_BATCH", 2)
    last_started = threading.Event()

    def work(item):
        if item == 19:
            last_started.set()
        return threading.get_ident(), item or last_started.wait(60)

    with LocalScheduler(2) as scheduler:
        results = dict(scheduler.map(work, range(20), str))
    assert sorted(results) == list(range(20))
    assert results[0][1] is True
    assert len({thread for thread, _ in results.values()}) == 2


def test_a_failure_stops_the_stream(quick_retries):
    started = set()

    def work(item):
        started.add(item)
        return 1 / (item - 3)

    with LocalScheduler(1) as scheduler, pytest.raises(sfd.RunError, match="at item 3: division"):
        list(scheduler.map(work, range(1000), "item {}".format))
    assert started == {0, 1, 2, 3}


def test_a_tile_that_is_thinner_than_the_halo(out):
    image, wide = texture((300, 600)), sfd.Blobs(min_width=120, max_width=150, scale_offset=1, min_contrast=0.01)
    assert wide.halo > 256
    result = sfd.run(image, out, wide, tile=256, objects=False)
    assert result.maps.measure.max() > 0
    assert_same_maps(result.maps, sfd.detect(image, wide))


@pytest.mark.parametrize(
    ("detector", "shape"), [(RIDGES, (3, 150, 60)), (EDGES, (300, 100)), (BLOBS, (2, 170, 100))]
)
def test_seams_joined_in_a_tree_give_the_ids_of_joining_row_by_row(out, monkeypatch, detector, shape):
    monkeypatch.setattr(Extractor, "tile", 32)
    monkeypatch.setattr(seams, "BATCH_PIXELS", 50)
    monkeypatch.setattr("symfd_dask.tiling.FAN_IN", 4 if shape[-1] < 64 else 2)  # 4 gives bands across planes
    image = texture(shape)
    image[..., 28:34] = 255  # an object that every band shares
    result, expected = sfd.run(image, out, detector), sfd.extract(sfd.detect(image, detector))
    assert_same_objects(result.objects, expected)
    table = expected.points if detector is BLOBS else expected.curves
    assert result.summary["objects"] == len(table) > 20
    if "width" in table:
        assert result.summary["median_width"] == pytest.approx(table["width"].median(), abs=0.01)


@pytest.mark.slow
def test_dasks_array_expressions_give_the_same(slide, undisturbed, tmp_path, out):
    code = """
import pickle, sys, dask.array as da, symfd_dask as sfd
assert da.array_expr_enabled()
slide, out, (ridges, blobs) = *sys.argv[1:3], pickle.loads(bytes.fromhex(sys.argv[3]))
result = sfd.run(slide, out, ridges, tile=256)
lazy = sfd.open_image(slide).data[:300, :200]
found = [
    result.objects.compute(),
    sfd.extract(sfd.detect(lazy, blobs)).compute(),
    sfd.run(lazy, out + ".2", blobs).objects.compute(),
    sfd.coefficients(lazy, ridges).even[1, 2].compute(),
]
sfd.plotting.plot_maps(lazy, sfd.detect(lazy, ridges), show="width")
print(pickle.dumps(found).hex())
"""
    blobs = BLOBS.replace(min_contrast="auto", outlines=True)
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    done = run_python(code, slide, out, pickle.dumps((RIDGES, blobs)).hex(), env=environment)
    assert not done.returncode, done.stderr
    stored, extracted, of_array, coefficients = pickle.loads(bytes.fromhex(done.stdout))
    assert_same_result(out, undisturbed)
    assert_same_objects(stored, sfd.open_result(undisturbed).objects)
    pixels = tifffile.imread(slide)[:300, :200]
    for objects in (extracted, of_array):
        assert_same_objects(objects, sfd.extract(sfd.detect(pixels, blobs)))
    np.testing.assert_array_equal(coefficients, sfd.coefficients(pixels, RIDGES).even[1, 2])
