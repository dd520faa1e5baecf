"""The plan's memory beside the real peak: of a first run, which compiles, and of a later one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.images import samples, write_tiled_tiff
from benchmarks.report import machine, table
from benchmarks.volumes import write_volume

_SIDE = 6144
_JOBS = (
    ("tissue", "ridges", 1),
    ("tissue", "ridges", 2),
    ("tissue", "ridges --meshes", 2),
    ("tissue", "ridges --max-width 40", 2),
    ("tissue", "ridges --min-width 30 --max-width 100", 2),
    ("tissue", "edges", 2),
    ("tissue", "blobs", 2),
    ("tissue", "blobs --outlines", 2),
    ("noisy scene", "ridges", 2),
    ("mesh", "ridges --min-width 2.5 --max-width 4 --polarity bright", 2),
    ("volume", "ridges --3d --z-step 1", 2),
)


def _write_images(folder: Path, data: Path | None) -> dict[str, Path]:
    """The mesh is a brick wall with a line every 12 pixels, which has about 40,000 curves' ends in a megapixel."""
    paths = {"mesh": folder / "mesh.tif", "volume": folder / "volume.zarr"}
    for name, sample in samples(data).items():
        write_tiled_tiff(paths.setdefault(name, folder / f"{name}.tif"), sample, _SIDE)
    y, x = np.ogrid[:1024, :16384]
    wall = (y % 12 < 3) | ((x + y // 12 % 2 * 6) % 12 < 3)
    tifffile.imwrite(paths["mesh"], (20 + 150 * wall).astype(np.uint8), tile=(256, 256))
    write_volume(paths["volume"], (512, 512, 512))
    return paths


def _peak_and_projection(words: list[str], cache: str) -> tuple[int, int]:
    """The peak is the system's own record, so no moment is missed."""
    command = [sys.executable, "-m", "symfd_dask", *words, "--json", "--quiet", "--overwrite"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"NUMBA_CACHE_DIR": cache}) as process:
        assert process.stdout
        summary, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), summary["projected_memory"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    options, rows = parser.parse_args(), []
    machine("dask", "zarr", "pyarrow")
    with tempfile.TemporaryDirectory() as folder:
        paths = _write_images(Path(folder), options.data)
        for number, (image, job, workers) in enumerate(_JOBS):
            feature, *flags = job.split()
            words = [feature, str(paths[image]), f"{folder}/out", *flags, "--workers", str(workers)]
            (first, _), (later, projected) = (_peak_and_projection(words, f"{folder}/{number}") for _ in range(2))
            sizes = (f"{size / 1e6:,.0f}" for size in (projected, first, later))
            rows.append([image, f"`{job}`", workers, *sizes, f"{projected / later:.2f}×"])
    header = ["Image", "Command", "Workers", "Projected MB", "First run", "Later run", "Projected over that"]
    table("The plan's memory and the peak", header, rows)


if __name__ == "__main__":
    main()
