"""Link a film's particles with trackpy, and give their diffusion coefficient.

    pip install trackpy
    python examples/diffusion.py [FILM] [--polarity bright] [--pixel-size 0.1um] [--fps 25]

A video needs the formats extra. The pixel size and the frame rate are the file's, unless you give them.
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile
import trackpy

import symfd_dask as sfd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("film", nargs="?", type=Path, help="default: synthetic particles that diffuse at 0.25 µm²/s")
parser.add_argument("--polarity", default="dark", choices=("bright", "dark"))
parser.add_argument("--pixel-size")
parser.add_argument("--fps", type=float)
parser.add_argument("--step", type=float, default=5, help="the most that a particle moves in a frame, in pixels")
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)

if not (film := options.film):
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:320, :320]
    step = np.sqrt(2 * 0.25 * 0.04) / 0.2  # in pixels of 0.2 µm, in frames of 0.04 s
    paths = np.mgrid[20:320:40, 20:320:40].reshape(2, -1).T + rng.normal(0, step, (60, 64, 2)).cumsum(0)
    shade = [
        sum(np.exp(-((y - row) ** 2) / 12) * np.exp(-((x - column) ** 2) / 12) for row, column in now)
        for now in paths
    ]
    frames, metadata = (
        rng.normal(170 - 60 * np.array(shade), 4).astype(np.uint8),
        {"axes": "TYX", "unit": "um", "finterval": 0.04},
    )
    tifffile.imwrite(
        film := options.folder / "diffusing.tif", frames, imagej=True, resolution=(5, 5), metadata=metadata
    )

detector = sfd.Blobs(min_width=4, max_width=10, polarity=options.polarity)
result = sfd.run(
    film, options.folder / "diffusion.ome.zarr", detector, pixel_size=options.pixel_size, overwrite=True
)
spots = result.table(where="not on_border", unit="um")
if "t" in spots and (options.fps or "t_s" in spots):
    trackpy.quiet()
    tracks = trackpy.link(spots.rename(columns={"t": "frame"}), options.step, memory=1)
    tracks = trackpy.filter_stubs(tracks, 10).reset_index(drop=True)
    tracks.to_csv(table := options.folder / "tracks.csv", index=False)

    # Without the drift, the mean squared displacement is 4 D t, and a constant for the error of the places.
    physical, fps = ["y_um", "x_um"], options.fps or spots["t"].max() / spots["t_s"].max()
    steady = trackpy.subtract_drift(tracks, trackpy.compute_drift(tracks, pos_columns=physical))
    squared = trackpy.emsd(steady.reset_index(drop=True), 1, fps, max_lagtime=4, pos_columns=physical)
    slope = np.polyfit(squared.index.to_numpy(float), squared.to_numpy(float), 1)[0]
    print(f"D = {slope / 4:.3g} µm²/s, from {tracks['particle'].nunique()} tracks. Table: {table}")
else:
    print(f"{film} is no film with a known frame rate. For a film, give --fps.")
