"""Relating spots to the nuclei around them, beside finding them."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import tifffile

from benchmarks.report import machine, table
from benchmarks.scaling import measured_command

_PITCH, _TILE = 32, 256  # a nucleus in each square of the first side
_SPOTS = 7.5 * np.exp(2j * np.pi * np.arange(8) / 8)  # in each nucleus, and two more
_BLOBS = "--polarity", "bright", "--min-contrast", 20, "--maps", "none"


def write_nuclei(path: Path, count: int) -> None:
    """Two channels: about so many nuclei, and ten spots for each, of which one lies outside."""
    rng, (y, x) = np.random.default_rng(0), np.indices((_TILE, _TILE)) % _PITCH - _PITCH // 2
    places = x + 1j * y
    spots = np.min([np.abs(places - spot) for spot in (*_SPOTS, 0, 13 + 13j)], 0)
    channels = [
        20 + 150 * np.clip(radius + 0.5 - apart, 0, 1) for radius, apart in ((12, np.abs(places)), (1.5, spots))
    ]
    across = round(count**0.5 * _PITCH / _TILE)
    kinds = [[rng.normal(channel, 4).clip(0).astype(np.uint8) for _ in range(7)] for channel in channels]
    tiles = (noisy[at % 7] for noisy in kinds for at in range(across**2))
    shape = 2, across * _TILE, across * _TILE
    tifffile.imwrite(path, tiles, shape=shape, dtype="u1", tile=(_TILE, _TILE), ome=True, metadata={"axes": "CYX"})


def measured(folder: Path, count: int) -> list[str]:
    source, nuclei, spots = (folder / name for name in ("cells.ome.tif", "nuclei", "spots"))
    write_nuclei(source, count)
    measured_command(
        "blobs", source, nuclei, "--channel", 0, "--min-width", 18, "--max-width", 30, "--outlines", *_BLOBS
    )
    finding = measured_command(
        "blobs", source, spots, "--channel", 1, "--min-width", 2.5, "--max-width", 5, *_BLOBS
    )
    runs = [
        measured_command("export", spots, folder / name, "--regions", nuclei) for name in ("a.parquet", "a.csv")
    ]
    regions = pq.read_table(folder / "a.parquet", columns=["region"])["region"]
    times = [f"{run['wall']:.1f} ({run['wall'] / finding['wall']:.2f}×)" for run in runs]
    peak = max(run["peak"] for run in runs)
    return [
        f"{len(regions):,}",
        f"{len(regions.drop_null().unique()):,}",
        f"{finding['wall']:.1f}",
        *times,
        f"{peak / 1e6:,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--nuclei", type=int, nargs="+", default=[10**4, 10**5, 10**6], help="how many, in each run"
    )
    options = parser.parse_args()
    machine("dask", "scipy", "pyarrow")
    with tempfile.TemporaryDirectory() as folder:
        rows = [measured(Path(folder), count) for count in (100, *options.nuclei)]  # the first compiles
    header = ["Spots", "Outlines", "Finding the spots, s", "Relating, to Parquet", "To CSV", "Its peak MB"]
    table("Spots in nuclei, on two workers", header, rows[1:])


if __name__ == "__main__":
    main()
