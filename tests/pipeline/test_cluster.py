"""A real scheduler, with workers in processes of their own."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
import zipfile
from pathlib import Path
from unittest import mock

import dask.array as da
import mrcfile
import numpy as np
import pandas as pd
import PIL.Image
import psutil
import pytest
import tifffile
import vendors
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from support import (
    BALLS,
    BLOBS,
    FILAMENTS,
    RIDGES,
    SURFACES,
    assert_same_maps,
    assert_same_objects,
    assert_same_result,
    colours,
    fitted,
    texture,
)

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.cli.main import main
from symfd_dask.pipeline.executors.cluster import connected, taking_turns
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.sources.image import Image


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_workers_do_all_the_reading_and_writing(client, slide, tmp_path, out):
    detector, forbidden = RIDGES.replace(min_contrast="auto"), AssertionError("pixels in the client")
    with (
        mock.patch.object(Image, "read", side_effect=forbidden),
        mock.patch.object(Multiscale, "read", side_effect=forbidden),
        mock.patch.object(Multiscale, "write", side_effect=forbidden),
    ):
        sfd.run(slide, out, detector, client=client, mask="tissue")
    sfd.run(slide, tmp_path / "local.zarr", detector, mask="tissue")
    assert_same_result(out, tmp_path / "local.zarr")


def test_outlines_and_summaries_are_the_same_on_a_cluster(client, slide, undisturbed, tmp_path, out):
    detector = BLOBS.replace(outlines=True)
    sfd.run(slide, tmp_path / "local.zarr", detector, tile=256)
    results = [tmp_path / "local.zarr", undisturbed]
    expected = sfd.summarize(results, grid="40um")
    with mock.patch.object(Multiscale, "read", side_effect=AssertionError("pixels in the client")):
        sfd.run(slide, out, detector, client=client, tile=512)
        pd.testing.assert_frame_equal(
            sfd.summarize(results, grid="40um", client=client), expected, check_exact=True
        )
        with pytest.raises(sfd.InputError, match="whole numbers"):
            sfd.summarize(out, np.full((110, 53), 0.5), client=client)
    assert_same_result(out, tmp_path / "local.zarr")


def test_meshes_are_the_same_on_a_cluster(client, slide, tmp_path, out):
    sfd.run(slide, tmp_path / "local.zarr", RIDGES.replace(meshes=True), tile=256)
    with mock.patch.object(Multiscale, "read", side_effect=AssertionError("pixels in the client")):
        assert sfd.run(slide, out, RIDGES.replace(meshes=True), client=client, tile=512).summary["meshes"] > 10
    assert_same_result(out, tmp_path / "local.zarr")


def test_lazy_and_persisted_arrays(client, out):
    image = texture((300, 300))
    expected = sfd.detect(image, RIDGES)
    lazy = sfd.detect(da.from_array(image, 100), RIDGES)
    assert_same_objects(sfd.extract(lazy).compute(scheduler=client), sfd.extract(expected))
    persisted = client.persist(da.from_array(image, 100) + 0)
    assert_same_maps(sfd.run(persisted, out, RIDGES, client=client, tile=256).maps, expected)


def test_the_command_takes_an_address_and_respects_the_workers_memory(client, slide, out, capsys):
    words = ["blobs", str(slide), str(out), "--region=:99,:99", "--scheduler", client.scheduler.address]
    assert main([*words, "--min-width=2", "--max-width=400"]) == 2
    assert "has 2 GB" in capsys.readouterr().err
    assert main([*words, "--min-contrast=10"]) == 0
    assert sfd.open_result(out).summary["objects"] > 0


def test_every_format_runs_on_workers(client, tmp_path):
    image, folder = colours((64, 64)), tmp_path / "in"
    folder.mkdir()
    vendors.write_mirax(folder / "a.mrxs", image, 32)
    vendors.write_vms(folder / "b.vms", image)
    vendors.write_dicom_level(folder / "c.dcm", image, 32, 0.5)
    vendors.write_dicom_level(folder / "c2.dcm", image[::2, ::2], 32, 1, "DERIVED\\PRIMARY\\VOLUME\\RESAMPLED")
    vendors.write_ventana(folder / "d.bif", image, 32, 8)
    vendors.write_leica(folder / "e.scn", {(8, 8): image})
    vendors.write_philips(folder / "f.tiff", image, 32)
    vendors.write_nd2(folder / "g.nd2", image[None, None], ["Brightfield"])
    vendors.write_lif(folder / "h.lif", {"photo": image})
    vendors.write_video(folder / "i.mp4", np.stack([image] * 3), "libx264", "yuv420p")
    mrcfile.write(folder / "j.map", image[..., 0].astype("f4"))
    PIL.Image.fromarray(image).save(folder / "k.jp2")
    with zipfile.ZipFile(Path(__file__).parents[1] / "sources" / "fixtures" / "czi.zip") as archive:
        archive.extract("colour-zstd1.czi", folder)
    with pytest.warns(UserWarning, match="Left out"):
        summary = sfd.run_batch(folder, tmp_path / "out", RIDGES, client=client, objects=False)
    assert summary["status"].tolist() == ["ok"] * 12
    for row in summary.itertuples():
        assert_same_maps(
            sfd.open_result(tmp_path / "out" / row.output).maps, sfd.detect(sfd.open_image(row.input), RIDGES)
        )


def test_a_worker_that_reads_the_source_differently_fails(client, tmp_path, out):
    tifffile.imwrite(tmp_path / "a.tif", texture((40, 40)))
    tifffile.imwrite(tmp_path / "a.tif.msk", np.ones((40, 40), np.uint8))
    image = sfd.open_image(tmp_path / "a.tif")
    (tmp_path / "a.tif.msk").unlink()
    with pytest.raises(sfd.RunError, match="reads differently"):
        sfd.run(image, out, RIDGES.replace(min_contrast="auto"), client=client)


def test_the_plan_knows_the_memory_of_workers_that_have_not_started(monkeypatch):
    monkeypatch.setattr("symfd_dask.pipeline.executors.cluster._QUIET_WAIT", 0.01)
    monkeypatch.setattr("symfd_dask.pipeline.run._PLAN_PATIENCE", 0.01)
    options = {"threads_per_worker": 8, "memory_limit": "1.2GB", "host": "127.0.0.1", "dashboard_address": None}
    large = da.zeros((70_000, 70_000), chunks=1024, dtype="u1")
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        early = sfd.plan(large, RIDGES, client=client)
        assert early.projected_memory <= early.memory_budget == 960_000_000
        assert early.workers < 8
        assert sfd.plan(large, RIDGES, client=cluster.scheduler_address, memory="1.2GB", workers=8) == early
        with pytest.raises(sfd.InputError, match="no worker yet"), pytest.warns(UserWarning, match="Waiting"):
            sfd.plan(large, RIDGES, client=cluster.scheduler_address)
        cluster.scale(1)
        client.wait_for_workers(1)
        assert sfd.plan(large, RIDGES, client=client) == early

        def turn():
            with taking_turns(2):
                started = time.perf_counter()
                time.sleep(0.05)
                return started, time.perf_counter()

        spans = client.gather([client.submit(turn, pure=False) for _ in range(8)])
        assert max(sum(start <= at < stop for start, stop in spans) for at, _ in spans) <= 2


def test_a_jobqueue_clusters_settings_tell_its_memory():
    client = mock.Mock(**{"scheduler_info.return_value": {}})
    client.cluster.new_spec = {"options": {"cores": 8, "processes": 2, "memory": "10GB"}}
    assert sfd.plan(texture((9, 9)), RIDGES, client=client).memory_budget == 4 * 10**9


def test_a_killed_worker_costs_only_time(client, slide, undisturbed, out):
    victim = psutil.Process(next(iter(client.run(os.getpid).values())))
    backlog, finished = [], threading.Event()

    def kill_midway():
        while not list(out.glob(".symfd/progress/*/maps/5")) and not finished.is_set():
            time.sleep(0.005)
        backlog.append(len(client.cluster.scheduler.tasks))
        victim.kill()

    killer = threading.Thread(target=kill_midway)
    killer.start()
    try:
        sfd.run(slide, out, RIDGES, client=client, tile=128)
    finally:
        finished.set()
        killer.join()
    assert 0 < backlog[0] < 25  # of 45 tiles: the scheduler holds only a window of them
    assert_same_result(out, undisturbed)


@pytest.mark.slow
def test_a_scheduler_file_and_the_task_stream(client, slide, undisturbed, out, tmp_path):
    client.wait_for_workers(2)
    # Client.write_scheduler_file fails once a worker has reported metrics, whose keys are no JSON.
    (tmp_path / "scheduler.json").write_text(
        json.dumps({"type": "Scheduler", "address": client.scheduler.address})
    )
    with get_task_stream(client) as stream:
        sfd.run(slide, out, RIDGES, client=tmp_path / "scheduler.json", tile=256)
    names = [key_split(task["key"]) for task in stream.data]
    assert (names.count("measure-and-store"), names.count("trace-tile")) == (15, 2)
    assert_same_result(out, undisturbed)
    for path, message in (
        (tmp_path / "absent.json", "Cannot read the scheduler file"),
        (slide, "no scheduler file"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            sfd.plan(slide, RIDGES, client=str(path))


@pytest.mark.slow
def test_a_local_cluster_keeps_to_its_limits_and_to_loopback(slide, undisturbed, out):
    with connected("Local", 2, 1_700_000_000) as own:
        [worker] = own.scheduler_info()["workers"].values()
        assert (worker["nthreads"], worker["host"]) == (2, "127.0.0.1")
        assert worker["memory_limit"] < 1.4e9
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [item for member in family for item in member.net_connections() if item.status == "LISTEN"]
        assert {item.laddr.ip for item in listening} == {"127.0.0.1"}
        sfd.run(slide, out, RIDGES, client=own)
    assert_same_result(out, undisturbed)
    with pytest.raises(sfd.InputError, match="local cluster needs"):
        sfd.run(slide, out, RIDGES, client="local", memory="1GB")


@pytest.mark.parametrize("feature", ["ridges", "blobs"])
def test_a_fitted_detector_gives_the_same_on_a_cluster(client, feature, tmp_path, out):
    image = np.tile(among_decoys(feature, 3).image, (3, 1))
    assert sfd.run(image, out, fitted(feature), client=client, tile=512).summary["objects"] > 10
    sfd.run(image, tmp_path / "local.zarr", fitted(feature), tile=1024)
    assert_same_result(out, tmp_path / "local.zarr")


def test_a_cluster_serves_as_the_client_and_damage_is_repaired_on_it(client, slide, undisturbed, out):
    shutil.copytree(undisturbed, out)
    lost = [out / "0" / "1" / "0" / "0", min((out / "objects" / "points").iterdir())]
    for path in lost:
        path.unlink()
    assert list(sfd.verify(out, client=client.cluster)) == list(map(str, lost))
    with pytest.raises(sfd.DamagedResultError, match=lost[1].name):
        sfd.summarize(out, client=client.cluster)
    assert sfd.run(slide, out, RIDGES, client=client.cluster).summary["tiles_computed"] == 1
    assert_same_result(out, undisturbed)
    assert client.cluster.status.name == "running"
    with pytest.raises(sfd.InputError, match="client must be"):
        sfd.plan(slide, RIDGES, client=3)


def slow_planes(count):
    def slowly(block):
        time.sleep(0.2)  # a tile's work, without taking a core
        return block

    return da.zeros((count, 32, 32), dtype="u1", chunks=(1, 32, 32)).map_blocks(slowly, dtype="u1")


IN_PROCESS = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}


@pytest.mark.slow
def test_an_adaptive_cluster_grows_while_work_waits_and_shrinks_after(out):
    def until_grown(*_):
        if len(cluster.scheduler.workers) > 1:
            raise KeyboardInterrupt

    with LocalCluster(n_workers=0, threads_per_worker=2, memory_limit="8GB", **IN_PROCESS) as cluster:
        cluster.adapt(minimum=1, maximum=3)
        with pytest.raises(KeyboardInterrupt):
            sfd.run(slow_planes(900), out, RIDGES, client=cluster, objects=False, progress=until_grown)
        deadline = time.monotonic() + 120
        while len(cluster.scheduler.workers) > 1 and time.monotonic() < deadline:
            time.sleep(0.2)
        assert len(cluster.scheduler.workers) == 1


@pytest.mark.slow
@pytest.mark.parametrize("pause", [0, 1.1])
def test_a_lost_scheduler_is_named(out, tmp_path, pause):
    """After a pause the run notices as it counts its threads, and otherwise by its tasks."""

    def start(module, *words):
        words = [sys.executable, "-m", f"distributed.cli.{module}", "--scheduler-file", file, *words]
        words += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(words, stderr=subprocess.DEVNULL)

    def kill(stage, done, total):
        if done == 3:
            processes[0].kill()
            time.sleep(pause)

    file = tmp_path / "scheduler.json"
    processes = [
        start("dask_scheduler", "--port", "0"),
        start("dask_worker", "--no-nanny", "--memory-limit", "4GB"),
    ]
    try:
        with (
            Client(scheduler_file=str(file), timeout=8, set_as_default=False) as own,
            pytest.raises(sfd.RunError, match=f"Dask scheduler at {own.scheduler.address} was lost"),
        ):
            sfd.run(slow_planes(400), out, RIDGES, client=own, objects=False, progress=kill)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    "detector", [FILAMENTS, BALLS.replace(outlines=True), SURFACES], ids=lambda one: one.feature
)
def test_a_volume_is_the_same_on_a_cluster(client, detector, tmp_path, out):
    tifffile.imwrite(source := tmp_path / "a.tif", sfd.evaluation.make_stack()[0])
    detector = detector.replace(min_contrast="auto", z_step=2)
    far, near = sfd.run(source, out, detector, client=client, tile=64), sfd.run(source, tmp_path / "b", detector)
    assert near.summary["objects"]
    assert_same_maps(far.maps, near.maps)
    assert_same_objects(far.objects, near.objects)
    pd.testing.assert_frame_equal(sfd.summarize(out, grid=32, client=client), sfd.summarize(out, grid=32))


def test_a_studys_table_and_summary_are_the_same_on_a_cluster(client, slide, undisturbed, tmp_path):
    nuclei = sfd.run(slide, tmp_path / "nuclei", BLOBS.replace(outlines=True), region=":200,:200")
    asked = {"regions": nuclei.path, "where": "distance < 20 and mean_intensity > 100", "table": "fibres"}
    far, near = (sfd.open_result(undisturbed).table(**asked, client=own) for own in (client, None))
    assert len(near) > 10
    pd.testing.assert_frame_equal(far, near, check_exact=True)
    far, near = (sfd.summarize(undisturbed, **asked, mean="relative_angle", client=own) for own in (client, None))
    pd.testing.assert_frame_equal(far, near, check_exact=True)
