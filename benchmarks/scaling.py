"""Gigapixel runs: time, memory and workers; planning; and the scheduler's cost for each tile."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import symfd_dask as sfd
from benchmarks.images import samples, write_tiled_tiff
from benchmarks.measuring import PeakMemory
from benchmarks.report import machine, table
from symfd_dask.pipeline.schedulers import ClusterScheduler

_VIRTUAL_SIDE = 200_000


def _command(source: Path, output: Path, *flags: str) -> list[str]:
    return [sys.executable, "-m", "symfd_dask", "ridges", str(source), str(output), "--json", "--quiet", *flags]


def _run(source: Path, workers: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=source.parent) as folder:
        command = _command(source, Path(folder) / "out.ome.zarr", "--memory", "2GB", "--workers", str(workers))
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process, PeakMemory(process.pid) as memory:
            printed, _ = process.communicate()
        seconds = time.perf_counter() - started
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    return json.loads(printed) | {"wall": seconds, "peak": memory.peak, "stored": stored}


def gigapixels(folder: Path, sample: np.ndarray, side: int) -> None:
    tenth, rows = round(side / 10**0.5 / 256) * 256, []
    for size in (512, tenth, side):
        write_tiled_tiff(folder / f"{size}.tif", sample, size)
    _run(folder / "512.tif", 2)  # compiles the kernels, if they are not cached
    # One and two workers take turns, so that a slow spell of the machine does not decide their ratio.
    turns = [(workers, _run(folder / f"{tenth}.tif", workers)) for workers in (1, 2, 2, 1)]
    runs = {
        (tenth, count): min((run for workers, run in turns if workers == count), key=lambda run: run["wall"])
        for count in (1, 2)
    }
    runs[side, 2] = _run(folder / f"{side}.tif", 2)
    for (size, workers), run in runs.items():
        figures = [f"{run['wall']:.0f}", f"{run['wall'] / size**2 * 1e9:.0f}", f"{run['seconds_for_objects']:.0f}"]
        sizes = [f"{run[key] / 1e6:,.0f}" for key in ("peak", "projected_memory", "stored")]
        rows.append([f"{size}²", workers, *figures, *sizes, f"{run['objects']:,}"])
    header = [
        "Image",
        "Workers",
        "Seconds",
        "ns/pixel",
        "Of which objects, s",
        "Peak MB",
        "Projected MB",
        "Stored MB",
        "Curves",
    ]
    table("Default ridges, pyramid and objects under --memory 2GB", header, rows)
    alone, small, large = runs.values()
    ratios = [
        ["Two workers' speed over one's", f"{alone['wall'] / small['wall']:.2f}×"],
        ["Peak memory at ten times the pixels", f"{large['peak'] / small['peak']:.2f}×"],
        [
            "Time for each pixel at ten times the pixels",
            f"{large['wall'] / small['wall'] * (tenth / side) ** 2:.2f}×",
        ],
    ]
    table("Ratios", ["What", "Ratio"], ratios)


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


def _nothing(job: Any, index: int) -> None:
    """A task that costs only its scheduling."""


def scheduler_cost(tasks: int = 3000) -> None:
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        scheduler = ClusterScheduler(client, 4)
        scheduler.begin(sfd.Ridges())
        list(scheduler.map(str, _nothing, range(100)))
        started, busy = time.perf_counter(), time.process_time()
        list(scheduler.map(str, _nothing, range(tasks)))
        row = [
            f"{(clock() - since) / tasks * 1e3:.1f}"
            for clock, since in ((time.perf_counter, started), (time.process_time, busy))
        ]
    table("Cost of one task on a cluster", ["Elapsed, ms", "CPU of client and scheduler together, ms"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    parser.add_argument(
        "--side", type=int, default=32768, help="of the large image; its result takes 12 bytes a pixel"
    )
    parser.add_argument("--folder", type=Path, help="for the files (default: the temporary folder)")
    options = parser.parse_args()
    machine("dask", "distributed", "zarr")
    sample = samples(options.data)["tissue"]
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        gigapixels(Path(folder), sample, options.side)
        first_tile(Path(folder), sample)
    scheduler_cost()


if __name__ == "__main__":
    main()
