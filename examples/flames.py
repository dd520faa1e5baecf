"""Trace flame fronts in a laser-induced fluorescence image, and measure their curvature.

    python examples/flames.py [IMAGE] [--preset flame-ridges]

OH images show the front as an edge, and CH images as a dark ridge.
"""

import argparse
from pathlib import Path

import symfd_dask as sfd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("image", nargs="?", type=Path, help="default: a synthetic scene")
parser.add_argument("--preset", default="flame-edges", choices=("flame-edges", "flame-ridges"))
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
detector = sfd.preset(options.preset)
image = sfd.open_image(
    options.image or 255 - sfd.evaluation.make_scene(f"simple-{detector.feature}", size=384).image
)

maps = sfd.detect(image, detector).compute()
objects = sfd.extract(maps)
picture = options.folder / f"{options.preset}.png"
sfd.plotting.plot_maps(image.data, maps, objects, show=["orientation", "curvature"]).savefig(picture)
print(f"{objects.curves['length'].sum():.0f} pixels of front, with a median curvature of")
print(f"{objects.points['curvature'].median():.4f} per pixel. Picture: {picture}")
