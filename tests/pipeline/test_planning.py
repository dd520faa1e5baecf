import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import pytest
import tifffile
import zarr
from support import RIDGES, run_python, texture

import symfd_dask as sfd
from symfd_dask.pipeline.executors import resources
from symfd_dask.pipeline.executors.resources import reserving

LARGE = da.zeros((20_000, 30_000), chunks=500, dtype="u1")


def test_tiles_and_overlap():
    plan = sfd.plan(da.zeros((3, 2048, 4096), chunks=512), sfd.Ridges(), tile=1024, workers=1)
    assert (plan.tiles_total, plan.halo) == (24, 80)
    assert plan.overlap_overhead == pytest.approx((1 + 160 / 1024) ** 2 - 1)


def test_the_tile_grows_with_the_halo_and_the_chunks_and_shrinks_with_memory():
    usual = sfd.plan(LARGE, sfd.Ridges(), workers=1, memory="4GB")
    assert sfd.plan(LARGE, sfd.Ridges(min_width=20, max_width=30), workers=1, memory="4GB").tile > usual.tile
    large_chunks = LARGE.rechunk(2048)
    roomy = sfd.plan(large_chunks, sfd.Ridges(), workers=1, memory="4GB")
    tight = sfd.plan(large_chunks, sfd.Ridges(), workers=1, memory=roomy.projected_memory - 1)
    assert usual.tile <= tight.tile < roomy.tile


@pytest.mark.parametrize(
    "detector", [sfd.Ridges(), sfd.Edges(), sfd.Blobs(outlines=True)], ids=lambda own: own.feature
)
def test_two_threads_fit_in_what_a_worker_of_one_gigabyte_may_use(detector):
    plan = sfd.plan(LARGE, detector, workers=2, memory="800MB")
    assert (plan.tile, plan.workers) == (1024, 2)


def test_what_a_run_need_not_hold_is_not_projected():
    def projected(image=LARGE, **options):
        return sfd.plan(image, sfd.Ridges(), workers=2, tile=1024, **options).projected_memory

    assert projected(objects=False) < projected() < projected(LARGE.astype("f4"))
    assert projected(objects=False) < projected(objects=False, compact=True)
    assert projected(LARGE[:300, :300]) < projected(objects=False)


def test_an_image_that_is_smaller_than_a_cell_is_one_tile():
    plan = sfd.plan(texture((700, 600)), sfd.Ridges(min_width=30, max_width=100))
    assert (plan.tile, plan.tiles_total) == (1024, 1)


def test_workers_give_way_unless_they_were_asked_for(monkeypatch):
    monkeypatch.setattr("symfd_dask.pipeline.plan.available_cores", lambda: 64)
    plan = sfd.plan(LARGE, sfd.Ridges(), memory="2GB")
    assert 1 < plan.workers < 64
    assert plan.projected_memory <= plan.memory_budget == 2 * 10**9
    with pytest.raises(sfd.InputError, match="fewer --workers"):
        sfd.plan(LARGE, sfd.Ridges(), memory="2GB", workers=64)


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        (sfd.Ridges(max_width=200), {"memory": "2GB"}, "coarser --level.*raise --min-width"),
        (RIDGES, {"memory": "2GB", "tile": 16384}, "smaller --tile"),
        (RIDGES, {"memory": "plenty"}, "memory"),
        (RIDGES, {"workers": 0}, "workers"),
        (RIDGES, {"tile": 1}, "tile"),
        (RIDGES, {"part": "3/2"}, "part"),
        (RIDGES, {"part": "1/2", "overwrite": True}, "--part"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(out, detector, options, message):
    with pytest.raises(sfd.InputError, match=message):
        sfd.run(LARGE, out, detector, **options)
    assert not out.exists()


def test_a_refusal_names_a_budget_that_is_enough_and_only_remedies_that_help():
    def refusal(**options):
        with pytest.raises(sfd.InputError) as caught:
            sfd.plan(LARGE, sfd.Ridges(), workers=1, **options)
        return str(caught.value)

    maps_only = sfd.plan(LARGE, sfd.Ridges(), workers=1, objects=False).projected_memory
    assert "--no-objects" in refusal(memory=maps_only)
    hopeless = refusal(memory="300MB")
    assert "--no-objects" not in hopeless and "--level" not in hopeless
    named = hopeless.partition("about ")[2].partition(" of memory")[0]
    assert sfd.plan(LARGE, sfd.Ridges(), workers=1, memory=named).workers == 1


def test_compressed_strips_count_against_the_memory(tmp_path):
    projected = []
    for layout in ({"tile": (256, 256)}, {"rowsperstrip": 2000}):
        tifffile.imwrite(tmp_path / "a.tif", texture((100, 3000)).repeat(20, 0), compression="zlib", **layout)
        projected.append(sfd.plan(tmp_path / "a.tif", RIDGES, workers=1, tile=512).projected_memory)
    assert projected[1] - projected[0] > 2000 * 3000


def test_one_part_of_a_forty_gigapixel_image(tmp_path, out):
    zarr.create_array(tmp_path / "virtual", shape=(200_000, 200_000), chunks=(512, 512), dtype="u1")
    summary = sfd.run(tmp_path / "virtual", out, sfd.Ridges(), part="1/10000", tile=2048, memory="2GB").summary
    assert (summary["tiles_total"], summary["tiles_skipped"]) == (98**2, 1)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(32), raising=False)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)

    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "membership": "0::/job/step\n",
            "job/step/memory.max": "max",
            "job/memory.max": "900000000",
            "job/cpu.max": "250000 100000",
        },
        {
            "membership": "4:cpu,cpuacct:/job\n3:memory:/job\n",
            "memory/job/memory.limit_in_bytes": "900000000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
        {
            "membership": "4:cpuacct,cpu:/job\n3:memory:/job\n",
            "memory/job/memory.limit_in_bytes": "900000000",
            "cpu/job/cpu.cfs_quota_us": "300000",
            "cpu/job/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_cgroup_limits(cgroups, files):
    cgroups(files)
    assert (resources.available_cores(), resources.available_memory()) == (3, 900_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
@pytest.mark.slow
def test_ulimit_counts(limit):
    code = f"""
import resource, numpy, psutil, symfd_dask as sfd
sfd.plan(numpy.zeros((9, 9)), sfd.Ridges())
used = psutil.Process().memory_info()
resource.setrlimit(resource.{limit}, [(used.vms if "AS" in "{limit}" else used.data) + 10**9] * 2)
sfd.plan(numpy.zeros((9, 9)), sfd.Ridges(max_width=140))
"""
    assert "The run needs about" in run_python(code).stderr


def test_slurm_limits(cgroups, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    assert (resources.available_cores(), resources.available_memory()) == (4, 2000 * 2**20)
    assert sfd.plan(LARGE, RIDGES, memory="1TB").memory_budget == 2000 * 2**20


def test_dense_tasks_wait_for_each_others_memory():
    held, most = [], []

    def work(size):
        with reserving(size, room=100):
            held.append(size)
            most.append(list(held))
            time.sleep(0.01)
            held.remove(size)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, [40, 40, 40, 250, 70, 10] * 3))
    assert len(most) == 18
    assert all(sum(sizes) <= 100 or sizes == [250] for sizes in most)
