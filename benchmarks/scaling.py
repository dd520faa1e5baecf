"""Gigapixel runs: time, memory and workers; batches; the size of results; and planning."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import tifffile
import zarr

from benchmarks.checks import cost_of_checks
from benchmarks.cluster import cluster_sizes, large_tiles
from benchmarks.images import SLIDE, samples, write_tiled_tiff
from benchmarks.measuring import PeakMemory
from benchmarks.report import machine, table

_PARTS = ("gigapixels", "objects", "checks", "regions", "batch", "sizes", "planning", "tasks", "cluster")
_SMALL_SIDE, _MEDIUM_SIDE, _VIRTUAL_SIDE = 5120, 16384, 200_000
_CELL = 64
_BATCH_IMAGES, _BATCH_SIDE = 200, 512


def _command(source: Path, output: Path, *flags: str) -> list[str]:
    return [sys.executable, "-m", "symfd_dask", "ridges", str(source), str(output), "--json", "--quiet", *flags]


def _bytes(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern) if path.is_file())


def _run(source: Path, scratch: Path, workers: int, *flags: str, checkout: Path | None = None) -> dict[str, Any]:
    """`checkout` holds another version of the package, to run in place of this one."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        output = Path(folder) / "out"
        command = _command(source, output, "--memory", "2GB", "--workers", str(workers), *flags)
        os.sync()  # or the last run's files would be written out during this one
        started = time.perf_counter()
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE, cwd=checkout) as process,
            PeakMemory(process.pid) as memory,
        ):
            printed, _ = process.communicate()
        figures = {"wall": time.perf_counter() - started, "peak": memory.peak}
        return (
            json.loads(printed)
            | figures
            | {"stored": _bytes(output, "**/*"), "maps": _bytes(output, "[0-9]*/**/*")}
        )


def _medians(contenders: dict[Any, Callable[[], dict[str, Any]]], rounds: int) -> dict[Any, dict[str, Any]]:
    """They take turns, forwards and backwards, so that a slow spell of the machine does not decide a ratio."""
    runs: dict[Any, list[dict[str, Any]]] = {name: [] for name in contenders}
    for turn in range(rounds):
        for name in list(contenders)[:: -1 if turn % 2 else 1]:
            runs[name].append(contenders[name]())
    return {name: sorted(timed, key=lambda run: run["wall"])[len(timed) // 2] for name, timed in runs.items()}


def gigapixels(folder: Path, sample: np.ndarray, side: int, baseline: Path | None) -> None:
    tenth = round(side / 10**0.5 / 256) * 256
    for size in (512, tenth, side):
        write_tiled_tiff(folder / f"{size}.tif", sample, size)
    versions = {"this": None} | ({"baseline": baseline} if baseline else {})
    for checkout in versions.values():  # compiles the kernels, if they are not cached
        _run(folder / "512.tif", folder, 2, checkout=checkout)

    def contenders(size: int, counts: tuple[int, ...], *names: str) -> dict[Any, Callable[[], dict[str, Any]]]:
        return {
            (name, size, workers): partial(_run, folder / f"{size}.tif", folder, workers, checkout=versions[name])
            for workers in counts
            for name in names
        }

    runs = _medians(contenders(tenth, (1, 2), *versions), 3) | _medians(contenders(side, (2,), *versions), 1)
    rows = []
    for (name, size, workers), run in runs.items():
        figures = [f"{run['wall']:.1f}", f"{run['wall'] / size**2 * 1e9:.0f}", f"{run['seconds_for_objects']:.0f}"]
        sizes = [f"{run[key] / 1e6:,.0f}" for key in ("peak", "stored")]
        rows.append([name, f"{size}²", workers, *figures, *sizes, f"{run['objects']:,}"])
    header = "Version|Image|Workers|Seconds|ns/pixel|Of which objects, s|Peak MB|Stored MB|Curves"
    table("Default ridges, pyramid and objects under --memory 2GB", header.split("|"), rows)
    alone, small, large = (runs["this", *case] for case in ((tenth, 1), (tenth, 2), (side, 2)))
    ratios = {
        "Two workers' speed over one's": alone["wall"] / small["wall"],
        "The same without start-up": alone["seconds"] / small["seconds"],
        "Peak memory at ten times the pixels": large["peak"] / small["peak"],
        "Time for each pixel at ten times the pixels": large["wall"] / small["wall"] * (tenth / side) ** 2,
    }
    for (name, size, workers), run in runs.items():
        if name == "baseline":
            ratios[f"Time over the baseline's, {size}² on {workers}"] = (
                runs["this", size, workers]["wall"] / run["wall"]
            )
    table("Ratios", ["What", "Ratio"], [[what, f"{ratio:.2f}×"] for what, ratio in ratios.items()])


def measured_command(*arguments: object, checkout: Path | None = None) -> dict[str, Any]:
    started = time.perf_counter()
    command = [sys.executable, "-m", "symfd_dask", *map(str, arguments), "--overwrite", "--quiet"]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=checkout) as process,
        PeakMemory(process.pid) as memory,
    ):
        if process.wait():
            raise RuntimeError(f"{command} failed.")
    return {"wall": time.perf_counter() - started, "peak": memory.peak}


def objects(folder: Path, sample: np.ndarray, baseline: Path | None) -> None:
    """What the clean graph, meshes and outlines add, and whether memory stays flat."""
    sides, runs = (round(_MEDIUM_SIDE / 10**0.5 / 256) * 256, _MEDIUM_SIDE), {}
    for side in (512, *sides):  # the first compiles the kernels
        write_tiled_tiff(source := folder / f"{side}.tif", sample, side)
        jobs = {
            "ridges, baseline": partial(
                measured_command, "ridges", source, folder / "baseline", checkout=baseline
            ),
            "ridges --graph raw": partial(measured_command, "ridges", source, folder / "ridges", "--graph", "raw"),
            "ridges --meshes": partial(measured_command, "ridges", source, folder / "ridges", "--meshes"),
            "ridges": partial(measured_command, "ridges", source, folder / "ridges"),
            "blobs": partial(measured_command, "blobs", source, folder / "blobs"),
            "blobs --outlines": partial(measured_command, "blobs", source, folder / "outlines", "--outlines"),
            "summarize --grid 200": partial(
                measured_command, "summarize", folder / "ridges", folder / "grid.csv", "--grid", 200
            ),
        }
        for name, run in _medians(
            dict(list(jobs.items())[baseline is None :]), 3 if side == sides[0] else 1
        ).items():
            runs[name, side] = run
        for name in ("baseline", "ridges", "blobs", "outlines"):
            shutil.rmtree(folder / name, ignore_errors=True)
    rows = [
        [
            name,
            *(
                f"{runs[name, side][key] / unit:.{digits}f}"
                for key, unit, digits in (("wall", 1, 1), ("peak", 1e6, 0))
                for side in sides
            ),
        ]
        for name in list(jobs)[baseline is None :]
    ]
    header = ["Command", *(f"{side}², {unit}" for unit in ("s", "peak MB") for side in sides)]
    table("What the objects add, on two workers", header, rows)


def checks(folder: Path, sample: np.ndarray) -> None:
    write_tiled_tiff(source := folder / "checks.tif", sample, _SMALL_SIDE)
    cost_of_checks(source, folder / "checks.zarr")


def regions(folder: Path, sample: np.ndarray) -> None:
    """A disc in each cell of a grid, beside that grid; each with its picture."""
    write_tiled_tiff(source := folder / "regions.tif", sample, _SMALL_SIDE)
    measured_command("ridges", source, result := folder / "regions.zarr")
    middles = range(_CELL // 2, _SMALL_SIDE, _CELL)
    discs = [shapely.Point(x, y).buffer(_CELL / 2) for y in middles for x in middles]
    features = [{"type": "Feature", "geometry": disc.__geo_interface__, "properties": {}} for disc in discs]
    (folder / "discs.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    command = "summarize", result, folder / "zones.csv", "--preview", folder / "zones.png"
    zones = {"--grid": _CELL, "--regions": folder / "discs.geojson"}
    grid, drawn = _medians(
        {flag: partial(measured_command, *command, flag, zones[flag]) for flag in zones}, 3
    ).values()
    row = [f"{grid['wall']:.1f}", f"{drawn['wall']:.1f}", f"{drawn['wall'] / grid['wall']:.2f}×"]
    table(f"Summaries of {len(discs):,} zones, with --preview", ["Grid, s", "Polygons, s", "Ratio"], [row])


def batch(folder: Path, sample: np.ndarray) -> None:
    """The small images are cut from a large one of as many pixels."""
    across = round(_BATCH_IMAGES**0.5)
    write_tiled_tiff(whole := folder / "whole.tif", sample, across * _BATCH_SIDE)
    pieces = tifffile.imread(whole).reshape(across, _BATCH_SIDE, across, _BATCH_SIDE).swapaxes(1, 2)
    (folder / "small").mkdir()
    for number in range(_BATCH_IMAGES):
        tifffile.imwrite(folder / "small" / f"{number}.tif", pieces[divmod(number % across**2, across)])
    runs = _medians({path: partial(_run, path, folder, 2) for path in (whole, folder / "small")}, 3)
    large, small = (
        count * _BATCH_SIDE**2 / 1e6 / run["wall"]
        for count, run in zip((across**2, _BATCH_IMAGES), runs.values(), strict=True)
    )
    header = [f"One image of {across * _BATCH_SIDE}², Mpx/s", f"{_BATCH_IMAGES} of {_BATCH_SIDE}², Mpx/s", "Share"]
    table("A batch on two workers", header, [[f"{large:.2f}", f"{small:.2f}", f"{small / large:.0%}"]])


def sizes(folder: Path, source: Path) -> None:
    runs = {flags: _run(source, folder, 2, *flags.split()) for flags in ("", "--compact", "--maps none")}
    rows = [
        [
            flags or "default",
            *(f"{run[key] / 1e6:.1f} ({run[key] / runs[''][key]:.0%})" for key in ("maps", "stored")),
        ]
        for flags, run in runs.items()
    ]
    table(f"Default ridges of {source.name}", ["Flags", "Maps, MB", "Whole result, MB"], rows)


def first_tile(folder: Path, sample: np.ndarray) -> None:
    source, output = folder / "virtual.zarr", folder / "virtual.ome.zarr"
    array = zarr.create_array(source, shape=(_VIRTUAL_SIDE,) * 2, chunks=(1024, 1024), dtype=sample.dtype)
    array[: sample.shape[0], : sample.shape[1]] = sample
    started = time.perf_counter()
    planned = json.loads(
        subprocess.run(_command(source, output, "--dry-run"), capture_output=True, check=True).stdout
    )
    planning, started = time.perf_counter() - started, time.perf_counter()
    with subprocess.Popen(_command(source, output), stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(output.glob(".symfd/progress/*/maps/*")):
            time.sleep(0.05)
        process.terminate()
    row = [
        f"{planned['tiles_total']:,} of {planned['tile']}",
        f"{planning:.1f}",
        f"{time.perf_counter() - started:.1f}",
    ]
    table(
        f"A virtual {_VIRTUAL_SIDE:,}² image",
        ["Tiles", "--dry-run, s", "Until the first tile is stored, s"],
        [row],
    )


def cluster(folder: Path, sample: np.ndarray, side: int) -> None:
    write_tiled_tiff(source := folder / f"{side}.tif", sample, side)
    cluster_sizes(source, folder / "cluster.zarr")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    parser.add_argument(
        "--side", type=int, default=32768, help="of the large image; its result takes 12 bytes a pixel"
    )
    parser.add_argument("--folder", type=Path, help="for the files (default: the temporary folder)")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to take turns with")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="some of the measurements")
    options = parser.parse_args()
    machine("dask", "distributed", "zarr")
    sample = samples(options.data)["tissue"]
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name).resolve()
        write_tiled_tiff(medium := folder / "medium.tif", sample, _MEDIUM_SIDE)
        parts = {
            "gigapixels": partial(gigapixels, folder, sample, options.side, options.baseline),
            "objects": partial(objects, folder, sample, options.baseline),
            "checks": partial(checks, folder, sample),
            "regions": partial(regions, folder, sample),
            "batch": partial(batch, folder, sample),
            "sizes": partial(sizes, folder, (options.data / SLIDE).resolve() if options.data else medium),
            "planning": partial(first_tile, folder, sample),
            "tasks": partial(large_tiles, medium, folder / "cluster.zarr"),
            "cluster": partial(cluster, folder, sample, options.side),
        }
        for part in options.only:
            parts[part]()


if __name__ == "__main__":
    main()
