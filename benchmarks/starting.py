"""How long it takes to start: building a bank, a small trial with its preview, and the first run."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import symfd_dask as sfd
from benchmarks.images import samples, tiled, write_tiled_tiff
from benchmarks.measuring import compare
from benchmarks.report import machine, table

_SIDE, _RANGES = 2048, ((3, 10), (3, 40), (30, 100))
_IMPORTS = "import dask.array, zarr, numba, matplotlib.pyplot"
_BUILD = """
import sys, time
from symfd_dask import Ridges
from symfd_dask.measures.planar.cells import cell_size
from symfd_dask.measures.planar.fast.engine import prepare

started = time.perf_counter()
detector = Ridges(min_width=sys.argv[1], max_width=sys.argv[2])
prepare(detector.bank, cell_size(detector, "fast"))
print(time.perf_counter() - started)
"""


def _python(*arguments: object, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True).stdout


def widths(images: dict, rounds: int) -> None:
    seconds, rows = [], []
    for sample in images.values():
        detectors = (sfd.Ridges(min_width=low, max_width=high) for low, high in _RANGES)
        results = compare({str(own): (1, sfd.detect, (tiled(sample, _SIDE), own)) for own in detectors}, rounds)
        seconds.append([run.seconds for run in results.values()])
    for at, (low, high) in enumerate(_RANGES):
        with tempfile.TemporaryDirectory() as empty:
            banks = [float(_python("-c", _BUILD, low, high, NUMBA_CACHE_DIR=empty)) for _ in range(2)]
        runs = (f"{own[at]:.2f} ({own[at] / own[0]:.2f}×)" for own in seconds)
        rows.append([f"{low} to {high}", *runs, *(f"{own:.2f}" for own in banks)])
    header = [
        "Widths",
        *(f"{name.capitalize()}, s" for name in images),
        "Building the bank, s",
        "From the cache, s",
    ]
    table(f"Default ridges: {_SIDE}² pixels in memory, one core", header, rows)


def trials(images: dict, rounds: int) -> None:
    rows = []
    for name, sample in images.items():
        with tempfile.TemporaryDirectory() as folder:
            write_tiled_tiff(source := Path(folder, "image.tif"), sample, _SIDE)
            command = [
                "-m",
                "symfd_dask",
                "ridges",
                source,
                Path(folder, "out.zarr"),
                "--region",
                "256:768,256:768",
            ]
            command += ["--preview", Path(folder, "out.png"), "--overwrite"]
            ours, imports = compare(
                {"ours": (1, _python, tuple(command)), "imports": (1, _python, ("-c", _IMPORTS))}, rounds
            ).values()
        rows.append(
            [name, f"{ours.seconds:.2f}", f"{imports.seconds:.2f}", f"{ours.seconds / imports.seconds:.2f}×"]
        )
    table(
        "A repeated trial of 512² pixels, one core",
        ["Image", "With `--preview`, s", "The imports, s", "Ratio"],
        rows,
    )


def _first_demo() -> None:
    with tempfile.TemporaryDirectory() as empty:
        _python("-m", "symfd_dask", "demo", Path(empty, "demo"), NUMBA_CACHE_DIR=empty)


def demo(_: dict, rounds: int) -> None:
    ours, imports = compare(
        {"ours": (1, _first_demo, ()), "imports": (1, _python, ("-c", _IMPORTS))}, rounds
    ).values()
    row = [f"{ours.seconds:.1f}", f"{imports.seconds:.2f}", f"{ours.seconds / imports.seconds:.1f}×"]
    table("The demo with nothing compiled, one core", ["`symfd demo`, s", "The imports, s", "Ratio"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=("widths", "trials", "demo"))
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    machine("dask", "zarr", "matplotlib")
    for measure in (widths, trials, demo):
        if options.only in (None, measure.__name__):
            measure(samples(options.data), options.rounds)
