"""Whatever happens to a run, the finished result equals an undisturbed one."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from support import (
    BLOBS,
    FILAMENTS,
    RIDGES,
    assert_same_maps,
    assert_same_objects,
    assert_same_result,
    command,
    run_python,
    sponge,
    strokes,
    texture,
)

import symfd_dask as sfd
from symfd_dask.objects.steps import Extractor
from symfd_dask.results.claim import claim
from symfd_dask.sources.image import Image
from symfd_dask.storage.files import Folder

FLAGS = [
    "--min-width=3",
    "--max-width=6",
    "--orientations=8",
    "--scales-per-octave=2",
    "--min-contrast=10",
    "--tile=256",
]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

LIMIT_FILE_SIZE = """
import resource, sys
from symfd_dask.cli.main import main

resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
sys.exit(main())
"""
KILL_AT_A_WRITE = """
import os, re, signal
from symfd_dask.cli.main import main
from symfd_dask.storage.files import Folder

write = Folder.write

def write_and_die(folder, name, content=b""):
    write(folder, name, content)
    if re.search(pattern, folder.path(name)):
        os.kill(os.getpid(), signal.SIGKILL)

Folder.write = write_and_die
main(words)
"""


def dies_at_a_write(pattern, *words):
    """The command's processes are forked from one that has done the imports."""
    (context := multiprocessing.get_context("forkserver")).set_forkserver_preload(["symfd_dask.pipeline.run"])
    process = context.Process(
        target=exec, args=(KILL_AT_A_WRITE, {"pattern": pattern, "words": [*map(str, words)]})
    )
    process.start()
    process.join(300)
    return process.exitcode == -signal.SIGKILL


@posix_only
@pytest.mark.slow
def test_sigkill_in_every_stage(slide, undisturbed, out):
    moments = {
        "creating the store": r"zarr/1/\.zarray",
        "half a tile of the maps": r"zarr/0/1/2/1$",
        "the pyramid": r"zarr/2/0/0/0$",
        "tracing": r"files/1\.points",
        "joining": r"starts-0",
        "following fibres": r"sets-0-0",
        "the fibres' table": r"objects/fibres/part",
        "the tables": r"objects/points/part",
        "the labels' pyramid": r"labels/filled/1/0/0/0$",
    }
    for workers, (stage, pattern) in zip(itertools.cycle("12"), moments.items()):
        assert dies_at_a_write(pattern, "ridges", slide, out, *FLAGS, "--workers", workers), stage
        with pytest.raises(sfd.IncompleteResultError):
            sfd.open_result(out)
    (out / "0" / "0" / "0" / ".cut-short.partial").touch()
    summary = sfd.run(slide, out, RIDGES, memory="1.5GB").summary
    assert not list(out.rglob("*.partial"))
    assert summary["tiles_reused"] == summary["tiles_total"] == 15
    assert_same_result(out, undisturbed)


@posix_only
def test_sigkill_among_the_outlines(slide, tmp_path, out):
    flags = [
        "--min-width=5",
        "--max-width=10",
        "--min-contrast=10",
        "--outlines",
        "--region=:,:200",
        "--workers=1",
    ]
    for pattern in (r"files/1\.outlines", r"labels/outlines/0/"):
        assert dies_at_a_write(pattern, "blobs", slide, out, *flags)
    resumed, plain = (
        sfd.run(slide, path, BLOBS.replace(outlines=True), region=":,:200") for path in (out, tmp_path / "b")
    )
    assert resumed.summary["tiles_computed"] == 0
    assert_same_objects(resumed.objects, plain.objects)


@posix_only
@pytest.mark.slow
def test_sigkill_among_the_meshes(tmp_path, out):
    """The frame's mesh spans three tiles of the objects."""
    frame = [(15, 20), (15, 2150), (65, 2150), (65, 20), (15, 20)]
    tifffile.imwrite(source := tmp_path / "frame.tif", strokes((80, 2200), [frame]).astype(np.float32))
    flags = ["--polarity=bright", "--min-contrast=10", "--meshes", "--workers=1"]
    for pattern in (r"files/1\.skeleton", r"files/1\.walls", r"labels/outlines/0/"):
        assert dies_at_a_write(pattern, "ridges", source, out, *flags)
    detector = sfd.Ridges(polarity="bright", min_contrast=10, meshes=True)
    resumed, plain = sfd.run(source, out, detector), sfd.run(source, tmp_path / "b", detector, tile=512)
    assert resumed.summary["tiles_computed"] == 0
    assert_same_objects(resumed.objects, plain.objects)
    assert resumed.objects.meshes["area"].compute().tolist() == pytest.approx([50 * 2130], 0.02)


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_signals_stop_the_command_and_keep_its_work(slide, out, number):
    process = subprocess.Popen(
        command("ridges", slide, out, *FLAGS, "--tile=32"), stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and not list(out.glob(".symfd/progress/*/maps/1")):
        time.sleep(0.02)
    process.send_signal(number)
    _, printed = process.communicate(timeout=60)
    assert process.returncode == 128 + number
    assert "Traceback" not in printed
    described = sfd.describe(out)
    assert not described["complete"]
    assert 0 < described["tiles_done"] < described["tiles_total"] / 2


@pytest.mark.slow
def test_a_disk_that_keeps_filling_up(slide, undisturbed, out, monkeypatch, quick_retries):
    write, room, failures = Folder.write, [0], 0

    def limited(folder, name, content=b""):
        room[0] -= len(content)
        if room[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(folder, name, content)

    monkeypatch.setattr(Folder, "write", limited)
    for failures in range(30):
        room[0] = failures * 600_000
        try:
            sfd.run(slide, out, RIDGES, tile=256)
            break
        except sfd.RunError as error:
            assert "No space left" in str(error)
            with pytest.raises(sfd.IncompleteResultError):
                sfd.open_result(out)
    assert failures > 3
    assert_same_result(out, undisturbed)


@posix_only
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.slow
def test_a_write_that_the_system_cuts_short_leaves_no_half_chunk(slide, undisturbed, out, zarr_format):
    done = run_python(LIMIT_FILE_SIZE, "ridges", slide, out, *FLAGS, "--zarr-format", zarr_format)
    assert done.returncode == 1
    assert "tile" in done.stderr
    assert "Traceback" not in done.stderr
    sfd.run(slide, out, RIDGES, zarr_format=zarr_format)
    assert_same_result(out, undisturbed)


@pytest.mark.slow
def test_parts_fill_one_result_at_the_same_time(slide, undisturbed, out):
    parts = [
        subprocess.Popen(command("ridges", slide, out, *FLAGS, "--quiet", f"--part={index}/3"))
        for index in (1, 2, 3)
    ]
    assert [part.wait(300) for part in parts] == [0, 0, 0]
    with pytest.raises(sfd.IncompleteResultError):
        sfd.open_result(out)
    assert sfd.run(slide, out, RIDGES, part=(0, 3)).summary["tiles_reused"] == 5
    assert sfd.run(slide, out, RIDGES).summary["tiles_computed"] == 0
    assert_same_result(out, undisturbed)


@pytest.mark.parametrize("options", [{}, {"compact": True, "mask": "tissue"}])
@pytest.mark.parametrize("detector", [RIDGES, BLOBS.replace(outlines=True, seed_threshold=0.3)])
@pytest.mark.filterwarnings("ignore:The tissue mask")
def test_parts_share_the_objects_too(tmp_path, out, monkeypatch, detector, options):
    monkeypatch.setattr(Extractor, "tile", 64)
    image, options = texture((3, 200, 130)), options | {"tile": 128}

    def stages(part):
        seen = set()
        sfd.run(image, out, detector, part=part, progress=lambda stage, *_: seen.add(stage), **options)
        return seen

    first, second, last, finishing = map(stages, ["1/3", "2/3", "3/3", None])
    assert first == second == {"maps", "seeds" if detector.seed_threshold else "cleaning"}
    assert {"tracing", "seams", "objects"} < last
    assert not finishing
    sfd.run(image, tmp_path / "whole", detector, **options)
    assert_same_result(out, tmp_path / "whole")


def test_many_parts_each_take_only_a_few_shares_and_none_of_other_objects(out):
    image, done = texture((12, 40, 40)), Counter()
    sfd.run(image, out, RIDGES, part=(0, 12))
    for part in range(1, 12):
        sfd.run(image, out, RIDGES.replace(threshold=0.5), part=(part, 12))
    assert len(list(out.glob(".symfd/progress/*/cleaning/*"))) == 1
    sfd.run(image, out, RIDGES, part=(0, 12), progress=lambda stage, *_: done.update([stage]))
    assert done == {"cleaning": 4}
    assert_same_objects(sfd.run(image, out, RIDGES).objects, sfd.extract(sfd.detect(image, RIDGES)))


def test_a_part_that_planned_before_the_store_existed_follows_its_tile(out, monkeypatch):
    image = texture((600, 300))
    sfd.run(image, out, RIDGES, tile=512, part="1/2")
    monkeypatch.setattr("symfd_dask.pipeline.plan.earlier_manifest", lambda _: None)
    sfd.run(image, out, RIDGES, tile=200, part="2/2")
    assert_same_maps(sfd.run(image, out, RIDGES).maps, sfd.detect(image, RIDGES))


@pytest.mark.parametrize(("holder", "part"), [(None, None), (None, "1/2"), ((1, 2), None), ((1, 2), "1/2")])
def test_a_second_run_on_a_busy_output_is_refused(out, holder, part):
    with claim(str(out), holder) as (setting_up, _):
        setting_up.close()
        with pytest.raises(sfd.InputError, match="Another run"):
            sfd.run(texture((30, 30)), out, RIDGES, part=part, overwrite=part is None)
    assert sfd.run(texture((30, 30)), out, RIDGES).complete


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_runs_and_resumes_past_a_killed_jobs_files(out, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    sfd.run(texture((30, 300)), out, RIDGES, tile=256, part="1/2")
    for name in ("run", "setup", "part-1-of-2"):
        (out / ".symfd" / f"{name}.lock").write_text("1\nanother-node\n")
    assert sfd.run(texture((30, 300)), out, RIDGES).summary["tiles_reused"] == 1


def test_opening_gets_past_a_disks_passing_fault(slide, monkeypatch, quick_retries):
    faults, opening = [OSError(errno.ESTALE, "Stale file handle")] * 2, tifffile.TiffFile

    def faulty(*arguments, **options):
        if faults:
            raise faults.pop()
        return opening(*arguments, **options)

    monkeypatch.setattr(tifffile, "TiffFile", faulty)
    assert sfd.open_image(slide).shape == (1100, 530)


def test_a_task_that_outlives_its_run_writes_nothing(out, monkeypatch):
    """As on an object store, where nothing is locked."""
    monkeypatch.setattr(sys.modules[claim.__module__], "lock_folder", lambda *_: None)
    other, read = RIDGES.replace(min_contrast=30), Image.read

    def overtaken(image, *window):
        monkeypatch.setattr(Image, "read", read)
        sfd.run(texture((60, 60)), out, other, overwrite=True)
        return read(image, *window)

    monkeypatch.setattr(Image, "read", overtaken)
    with pytest.raises(sfd.RunError, match="taken over"):
        sfd.run(texture((60, 60)), out, RIDGES)
    assert (sfd.open_result(out).maps.measure == sfd.detect(texture((60, 60)), other).measure).all()


def test_passing_faults_are_retried_and_a_lasting_one_names_its_tile(
    slide, undisturbed, out, monkeypatch, quick_retries
):
    read, calls, broken = Image.read, itertools.count(), [True]

    def faulty(image, plane, window):
        rows, columns = window
        if next(calls) % 4 == 0 or (
            broken[0] and rows.start > 700 and columns.stop == 530 and columns.start > 400
        ):
            raise OSError(errno.EIO, "Input/output error")
        return read(image, plane, window)

    monkeypatch.setattr(Image, "read", faulty)
    with pytest.raises(sfd.RunError, match=r"tile 11 \(region 768:1024,512:530\).*Input/output"):
        sfd.run(slide, out, RIDGES, tile=256, workers=1)
    broken[0] = False
    assert sfd.run(slide, out, RIDGES, workers=1).summary["tiles_reused"] >= 11
    assert_same_result(out, undisturbed)


@pytest.mark.parametrize(
    ("changes", "options", "named"),
    [
        ({"min_contrast": 11}, {}, "min_contrast was 10.0 and is now 11.0"),
        ({}, {"boundary": "wrap"}, "boundary"),
        ({}, {"region": ":20,:20"}, "region"),
        ({}, {"mask": "tissue"}, "mask"),
        ({}, {"maps": "width"}, "maps"),
        ({}, {"zarr_format": 3}, "zarr_format"),
    ],
)
def test_other_parameters_are_refused_by_name(slide, undisturbed, changes, options, named):
    with pytest.raises(sfd.InputError, match=named):
        sfd.run(slide, undisturbed, RIDGES.replace(**changes), **options)


def test_a_changed_source_is_refused_but_a_moved_one_is_not(tmp_path, out):
    image = texture((60, 60))
    tifffile.imwrite(tmp_path / "a.tif", image)
    sfd.run(tmp_path / "a.tif", out, RIDGES)
    shutil.copy(tmp_path / "a.tif", tmp_path / "b.tif")
    assert sfd.run(tmp_path / "b.tif", out, RIDGES).summary["tiles_reused"] == 1
    assert Path(sfd.describe(out)["source"]["path"]).name == "b.tif"
    image[30, 30] += 1
    tifffile.imwrite(tmp_path / "b.tif", image)
    with pytest.raises(sfd.InputError, match="source has changed"):
        sfd.run(tmp_path / "b.tif", out, RIDGES)


def test_the_store_behind_a_dask_array_is_guarded_too(tmp_path, out):
    array = zarr.create_array(tmp_path / "a.zarr", data=texture((60, 60)))
    result = sfd.run(da.from_zarr(tmp_path / "a.zarr") + 1, out, RIDGES)
    with pytest.raises(sfd.InputError, match="overlaps"):
        sfd.run(result.maps.measure, out, RIDGES, overwrite=True)
    assert sfd.run(da.from_zarr(tmp_path / "a.zarr") + 1, out, RIDGES).summary["tiles_reused"] == 1
    array[:] = texture((60, 60), 1)
    with pytest.raises(sfd.InputError, match="source has changed"):
        sfd.run(da.from_zarr(tmp_path / "a.zarr") + 1, out, RIDGES)


def test_an_opened_images_data_resumes_and_another_mask_channel_does_not(slide, out):
    masks = np.ones((20, 20, 3), np.uint8)
    for reused in (0, 1):
        mask = sfd.open_image(masks, channel=0)
        assert (
            sfd.run(sfd.open_image(slide, region=":40,:40").data, out, RIDGES, mask=mask).summary["tiles_reused"]
            == reused
        )
    with pytest.raises(sfd.InputError, match="mask"):
        sfd.run(sfd.open_image(slide, region=":40,:40").data, out, RIDGES, mask=sfd.open_image(masks, channel=1))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_resuming_with_too_little_memory_for_the_stored_tile(out, zarr_format):
    image = np.zeros((2100, 4200), np.uint8)
    image[1000:1100, 2000:2100] = texture((100, 100))
    options = {"objects": False, "workers": 1, "zarr_format": zarr_format}
    roomy = sfd.run(image, out, RIDGES, tile=4096, part="1/2", **options).summary["projected_memory"]
    result = sfd.run(image, out, RIDGES, memory=roomy - 10**8, **options)
    assert (result.summary["tiles_reused"], result.summary["tiles_computed"]) == (1, 1)
    assert_same_maps(result.maps, sfd.detect(image, RIDGES))
    coarse, fine = (result.maps_at(level).measure.compute() for level in (1, 0))
    np.testing.assert_array_equal(coarse, fine.reshape(1050, 2, 2100, 2).max((1, 3)))


def test_new_object_settings_reuse_the_maps(out):
    image = texture((120, 120))
    maps = sfd.detect(image, RIDGES)
    sfd.run(image, out, RIDGES, objects=False)
    for changes in ({}, {"threshold": 0.5}, {"min_length": 60}, {}):
        result = sfd.run(image, out, RIDGES.replace(**changes))
        assert result.summary["tiles_computed"] == 0
        assert sfd.open_result(out).detector == RIDGES.replace(**changes)
        assert_same_objects(result.objects, sfd.extract(maps, **changes))
    assert sfd.run(image, out, RIDGES, objects=False).objects is not None
    assert sfd.run(image, out, RIDGES.replace(threshold=0.3), objects=False).objects is None


@posix_only
@pytest.mark.slow
def test_sigkill_in_a_volume(tmp_path, out):
    tifffile.imwrite(source := tmp_path / "a.tif", sponge((70, 40, 100)))
    flags = "--3d --z-step=1 --min-width=3 --max-width=8 --polarity=bright --min-contrast=10 --tile=64 --workers=1"
    for pattern in (r"zarr/0/1/", r"files/0\.skeleton", r"objects/points/part", r"labels/filled/0/0"):
        assert dies_at_a_write(pattern, "ridges", source, out, *flags.split()), pattern
    assert sfd.run(source, out, FILAMENTS).summary["tiles_computed"] == 0
    sfd.run(source, tmp_path / "b", FILAMENTS)
    assert_same_result(out, tmp_path / "b")
