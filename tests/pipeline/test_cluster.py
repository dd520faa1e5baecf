"""A real scheduler, with workers in processes of their own."""

import os
import threading
import time
from unittest import mock

import dask.array as da
import psutil
import pytest
from distributed import Client, LocalCluster
from support import RIDGES, assert_same_maps, assert_same_objects, assert_same_result, texture

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.io.image import Image
from symfd_dask.io.multiscale import Multiscale


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_workers_do_all_the_reading_and_writing(client, slide, tmp_path, out):
    detector, forbidden = RIDGES.replace(min_contrast="auto"), AssertionError("pixels in the client")
    with (
        mock.patch.object(Image, "_read", side_effect=forbidden),
        mock.patch.object(Multiscale, "read", side_effect=forbidden),
        mock.patch.object(Multiscale, "write", side_effect=forbidden),
    ):
        sfd.run(slide, out, detector, client=client, mask="tissue")
    sfd.run(slide, tmp_path / "local.zarr", detector, mask="tissue")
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
    assert main(words) == 0
    assert sfd.open_result(out).summary["objects"] > 0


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
