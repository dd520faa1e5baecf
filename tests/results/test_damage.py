"""A result can be trusted, or says which of its files cannot; and its command repairs that."""

import json
import os
import re
import shutil
import zipfile
import zlib
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import tifffile
import zarr
from support import BLOBS, RIDGES, assert_same_result, texture

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.objects.steps import Extractor

MASK = np.indices((30, 54))[1] > 8
RUNS = {
    "curves": (RIDGES, {"mask": MASK, "tile": 256}),
    "outlines in shards": (BLOBS.replace(outlines=True), {"zarr_format": 3, "tile": 512}),
}


def lose(path, _):
    path.unlink()


def cut(path, random):
    os.truncate(path, random.integers(path.stat().st_size))


def zero(path, random):
    """A stretch of up to a disk's block, which is not all zeros already."""
    content = bytearray(path.read_bytes())
    start = random.choice(np.flatnonzero(np.frombuffer(content, np.uint8)))
    content[start : start + 4096] = bytes(len(content[start : start + 4096]))
    path.write_bytes(content)


HARMS = (lose, cut, zero)


def stored_files(result):
    return sorted(path for path in result.rglob("*") if path.is_file() and ".symfd" not in path.parts)


def one_of_each_kind(result, random):
    """Files are of one kind if their paths differ only in numbers, but for the first two levels."""
    kinds = {}
    for path in stored_files(result):
        name = path.relative_to(result).as_posix()
        level = re.search(r"(?:^|/)(\d+)/", name)
        kinds.setdefault((re.sub(r"\d+", "N", name), level and min(int(level[1]), 1)), []).append(path)
    return [own[random.integers(len(own))] for own in kinds.values()]


def stamps(result):
    return {path: stamp_of(path) for path in stored_files(result)}


def readers(folder, other):
    """Everything that reads a result, each giving something that can be compared."""

    def exported(name, **options):
        def read(path):
            sfd.export(path, folder / name, overwrite=True, **options)
            return tifffile.imread(folder / name).tobytes() if "tif" in name else (folder / name).read_bytes()

        return read

    def maps(path):
        result = sfd.open_result(path)
        return [np.stack(list(result.maps_at(at).compute().as_dict().values())).tobytes() for at in (0, 1, 2)]

    def objects(path):
        found = vars(sfd.open_result(path).objects.compute()).values()
        hashed = (pd.util.hash_pandas_object(own) if isinstance(own, pd.DataFrame) else own for own in found)
        return [np.asarray(own).tobytes() for own in hashed if own is not None]

    def preview(path):
        figure = sfd.plotting.preview(path, show="width", region=":90,:200")
        return [image.get_array().tobytes() for image in figure.axes[0].images]

    return [
        maps,
        objects,
        preview,
        exported("a.csv"),
        exported("a.ome.tif"),
        exported("a.geojson", outlines=True),
        lambda path: sfd.summarize(path, grid=100).to_csv(),
        lambda path: sfd.summarize(other, regions=path).to_csv(),
        lambda path: sfd.open_result(path).objects_in("10:60,300:").to_csv(),
    ]


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(Extractor, "tile", 256)
    image = np.full((300, 540), 128, np.uint8)
    image[20:70, 100:150], image[240:270, 240:280], image[:30, 500:] = (
        texture(shape) for shape in ((50, 50), (30, 40), (30, 40))
    )
    tifffile.imwrite(tmp_path / "source.tif", image)
    return tmp_path / "source.tif"


def damage_in_turn(source, out, run, harms, with_readers):
    (detector, options), random = RUNS[run], np.random.default_rng(0)
    sfd.run(source, out, detector, **options)
    whole = {path: path.read_bytes() for path in stored_files(out)}
    other = shutil.copytree(out, out.with_name("other.zarr"))
    reads = readers(out.parent, other) if with_readers else []
    right, refusals = [read(out) for read in reads], 0
    assert sfd.verify(out) == {}
    for path in one_of_each_kind(out, random):
        for harm in harms(random):
            harm(path, random)
            assert list(sfd.verify(out)) == [str(path)], harm
            for read, expected in zip(reads, right, strict=True):
                try:
                    assert read(out) == expected, (path, harm, read)
                except sfd.DamagedResultError as error:
                    refusals += 1
                    assert str(path) in str(error)
            before = {own: stamp for own, stamp in stamps(out).items() if own != path}
            summary = sfd.run(source, out, detector, **options).summary
            assert summary["tiles_reused"] >= summary["tiles_total"] - 1
            touched = {own for own, stamp in before.items() if stamp_of(own) != stamp}
            assert touched <= {out / ".zattrs", out / "zarr.json"}, (path, harm)
            assert {own: own.read_bytes() for own in stored_files(out)} == whole, (path, harm)
    return refusals


def stamp_of(path):
    return path.stat().st_ino, path.stat().st_mtime_ns


@pytest.mark.parametrize("run", RUNS)
def test_damage_to_each_kind_of_file_is_found_and_repaired_alone(source, out, run):
    damage_in_turn(source, out, run, lambda random: [HARMS[random.integers(3)]], False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no outlines")
@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("harm", HARMS)
def test_every_reader_gives_the_right_answer_or_names_the_file(source, out, run, harm):
    assert damage_in_turn(source, out, run, lambda _: [harm], True) > 20


@pytest.fixture
def copied(undisturbed, out):
    return shutil.copytree(undisturbed, out)


def test_the_checksums_are_zlibs_and_other_readers_are_undisturbed(copied):
    recorded = json.loads((copied / "0" / ".checksums" / "1" / "0.json").read_text())
    assert recorded["2/1/0"] == zlib.crc32((copied / "0" / "2" / "1" / "0").read_bytes())
    assert len(pq.read_table(copied / "objects" / "curves")) == sfd.open_result(copied).summary["objects"]


def test_no_zeroed_block_of_a_part_passes(copied, tmp_path):
    part = min((copied / "objects" / "points").iterdir())
    whole = part.read_bytes()
    for at in [*range(0, len(whole), len(whole) // 20), len(whole) - 1500, len(whole) - 300]:
        part.write_bytes(whole[:at] + bytes(64) + whole[at + 64 :])
        if part.read_bytes() != whole:
            with pytest.raises(sfd.DamagedResultError, match=part.name):
                sfd.export(copied, tmp_path / "a.csv", table="points")
    assert not (tmp_path / "a.csv").exists()


def test_a_new_threshold_does_not_take_a_lost_chunk_for_nothing_found(slide, copied, tmp_path):
    (copied / "0" / "0" / "0" / "1").unlink()
    assert sfd.run(slide, copied, RIDGES.replace(threshold=0.11)).summary["tiles_computed"] == 1
    sfd.run(slide, tmp_path / "fresh.zarr", RIDGES.replace(threshold=0.11))
    assert_same_result(copied, tmp_path / "fresh.zarr")


def test_its_arrays_are_checked_as_images_too(copied):
    (copied / "labels" / "filled" / "0" / "0" / "0" / "0").unlink()
    for source in (copied / "labels" / "filled", da.from_zarr(copied / "labels" / "filled" / "0")):
        with pytest.raises(sfd.DamagedResultError, match="filled/0/0/0/0"):
            sfd.open_image(source).data.compute()


def test_a_stray_chunk_or_part_is_damage_too(source, out):
    sfd.run(source, out, RIDGES, tile=256)
    shutil.copy(out / "0" / "1" / "0" / "0", chunk := out / "0" / "1" / "1" / "2")
    part = min((out / "objects" / "curves").iterdir())
    shutil.copy(part, stray := part.with_name("part-0000000099999.parquet"))
    assert list(sfd.verify(out)) == [str(chunk), str(stray)]
    sfd.run(source, out, RIDGES)
    assert not (chunk.exists() or stray.exists())


@pytest.mark.parametrize("options", [{"compact": True}, {"maps": "none"}])
def test_smaller_results_are_repaired_from_exact_maps(source, out, options):
    sfd.run(source, out, RIDGES, mask="tissue", **options)
    whole = {path: path.read_bytes() for path in stored_files(out)}
    for pattern in ("objects/fibres/*", "0/3/0/0", "labels/centres/1/0/0/0"):
        for path in sorted(out.glob(pattern))[:1]:
            path.unlink()
        sfd.run(source, out, RIDGES, mask="tissue", **options)
        assert {path: path.read_bytes() for path in stored_files(out)} == whole


@pytest.mark.parametrize("pattern", ["0/0/0/0", ".symfd/progress/*/files/0.points", "objects/curves/*"])
def test_what_a_power_failure_leaves_of_an_unfinished_run_is_made_again(slide, undisturbed, out, pattern):
    def stop(stage, *_):
        if stage == "curves":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sfd.run(slide, out, RIDGES, tile=256, progress=stop)
    path = min(out.glob(pattern))
    path.write_bytes(bytes(path.stat().st_size))
    sfd.run(slide, out, RIDGES)
    assert_same_result(out, undisturbed)


def test_the_command_lists_the_damage_of_a_result_or_a_batch(copied, capsys):
    assert main(["info", str(copied), "--verify"]) == 0
    assert "is whole" in capsys.readouterr().out
    lost = [copied / "1" / "0" / "0" / "0", min((copied / "objects" / "nodes").iterdir())]
    for path in lost:
        path.unlink()
    for path in (copied, copied.parent):
        assert main(["info", str(path), "--verify"]) == 2
        printed = capsys.readouterr().out
        assert all(f"{path} is missing" in printed for path in lost)
    (copied / ".zattrs").write_text("")
    assert main(["info", str(copied), "--verify", "--json"]) == 2
    assert list(json.loads(capsys.readouterr().out)["damaged"]) == [str(copied / ".zattrs")]
    with pytest.raises(sfd.DamagedResultError, match="zattrs"):
        sfd.summarize(copied.parent)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["ridges.ome.zarr", "blobs.ome.zarr"])
def test_earlier_formats_are_checked_as_far_as_they_allow(tmp_path, version, name, capsys):
    zipfile.ZipFile(Path(__file__).parent / "fixtures" / f"format-{version}.zip").extractall(tmp_path)
    result, random = tmp_path / name, np.random.default_rng(0)
    assert main(["info", str(result), "--verify"]) == 0
    assert "older than checksums" in capsys.readouterr().out
    for path in (path for path in stored_files(result) if path.name.isdecimal() or path.suffix == ".parquet"):
        whole = path.read_bytes()
        for harm in (lose, cut, lambda path, _: path.write_bytes(bytes(path.stat().st_size))):
            harm(path, random)
            with pytest.raises(sfd.DamagedResultError, match=re.escape(str(path))):
                sfd.open_result(result).maps.compute(), sfd.open_result(result).objects.compute()
            assert str(path) in sfd.verify(result)
            path.write_bytes(whole)


def test_a_result_without_checksums_tells_blank_chunks_from_lost_ones_and_is_repaired(source, out, tmp_path):
    sfd.run(source, out, RIDGES, tile=256)
    whole = shutil.copytree(out, tmp_path / "whole.zarr")
    for path in [*out.rglob(".checksums"), out / ".symfd"]:
        shutil.rmtree(path)
    group = zarr.open_group(out)
    manifest = group.attrs["symfd"]
    del manifest["checksums"], manifest["objects"]["checksums"]
    group.attrs["symfd"] = manifest | {"format_version": 2}
    assert sfd.verify(out) == {}
    for name in ("0/2/0/0", "1/0/0/0", "labels/centres/0/0/1/1"):
        (out / name).unlink()
        assert list(sfd.verify(out)) == [str(out / name)]
        sfd.run(source, out, RIDGES)
        assert_same_result(out, whole)


@pytest.mark.parametrize("objects", [True, False])
def test_a_copy_without_its_hidden_files_is_no_less_part_of_its_batch(tmp_path, capsys, objects):
    image, results = texture((30, 54)), [tmp_path / f"{name}.ome.zarr" for name in "ab"]
    for result in results:
        sfd.run(image, result, RIDGES, objects=objects)
    for hidden in list(results[1].glob(".*")):
        shutil.rmtree(hidden) if hidden.is_dir() else hidden.unlink()
    assert main(["info", "--verify", str(tmp_path)]) == 2
    assert "b.ome.zarr/.zattrs is missing" in capsys.readouterr().out
    with pytest.raises(sfd.DamagedResultError, match=r"b\.ome\.zarr/\.zattrs"):
        sfd.summarize(tmp_path)
    assert sfd.verify(sfd.run(image, results[1], RIDGES, objects=objects)) == {}


def test_a_repair_is_reported(tmp_path, out, capsys):
    tifffile.imwrite(tmp_path / "a.tif", texture((30, 54)))
    for harmed in (None, "0/0/0/0", None, "objects/nodes/part-0000000000000.parquet"):
        if harmed:
            (out / harmed).unlink()
        assert main(["ridges", str(tmp_path / "a.tif"), str(out)]) == 0
        assert ("are repaired" in capsys.readouterr().out) == bool(harmed)
