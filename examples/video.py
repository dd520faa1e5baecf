"""Find the particles in each frame of a video: a table of them, and a film to check it by.

    python examples/video.py [VIDEO] [--polarity bright]

It needs the formats extra. Any stack will do in place of a video.
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile

import symfd_dask as sfd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("video", nargs="?", type=Path, help="default: synthetic particles in Brownian motion")
parser.add_argument("--polarity", default="dark", choices=("bright", "dark"))
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)

if not (video := options.video):
    rng, (y, x) = np.random.default_rng(0), np.indices((160, 240))
    paths = np.mgrid[20:160:40, 20:240:40].reshape(2, -1).T + rng.normal(0, 0.8, (20, 24, 2)).cumsum(0)
    shade = [sum(np.exp(-((y - row) ** 2 + (x - column) ** 2) / 12) for row, column in now) for now in paths]
    frames = rng.normal(170 - 60 * np.array(shade), 4).astype(np.uint8)
    tifffile.imwrite(video := options.folder / "particles.tif", frames, imagej=True, metadata={"axes": "TYX"})

detector = sfd.Blobs(min_width=4, max_width=10, polarity=options.polarity)
result = sfd.run(video, options.folder / "video.ome.zarr", detector, overwrite=True)
sfd.export(result, table := options.folder / "particles.csv", overwrite=True)  # its column t is the frame
counts = sfd.summarize(result)["count"]  # a row for each frame
print(f"{counts.median():.0f} particles a frame, in {len(counts)} frames. Table: {table}")
if len(counts) > 1:
    sfd.export(result, film := options.folder / "particles.mp4", show="width", overwrite=True)
    print(f"Film: {film}")
