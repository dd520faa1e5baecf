"""Count the nuclei on an H&E slide, and export them for QuPath.

python examples/whole_slide.py [SLIDE] [--folder FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile

import symfd_dask as sfd


def write_sample(path: Path) -> Path:
    """A round piece of stained tissue on glass, at half a micrometre a pixel."""
    nuclei = np.tile(sfd.evaluation.make_scene("small-blobs").image, (2, 2)) / 255
    tissue = np.hypot(*(np.indices(nuclei.shape) - 600)) < 500
    density = tissue[..., None] * (nuclei[..., None] * [0.65, 0.70, 0.29] + np.array([0.02, 0.25, 0.03]))
    slide = (245 * 10**-density).astype(np.uint8)
    tifffile.imwrite(path, slide, tile=(256, 256), ome=True, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
    return path


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("slide", nargs="?", type=Path, help="an H&E slide with a pixel size (default: a sample)")
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
slide = options.slide or write_sample(options.folder / "sample-slide.ome.tif")
stem = options.folder / f"{slide.name}.nuclei"

# The preset reads the hematoxylin stain, and gives its widths in micrometres.
result = sfd.run(slide, f"{stem}.ome.zarr", sfd.preset("nuclei"), mask="tissue", progress=True)
sfd.export(result, f"{stem}.geojson", outlines=True, overwrite=True)
sfd.plotting.preview(result, f"{stem}.png", show="width", overwrite=True)
width = result.objects.points["width_um"].mean().compute()
print(f"{result.summary['objects']} nuclei, {width:.1f} um wide on average")
print(f"Open {stem}.geojson in QuPath with File > Import objects, or look at {stem}.png")
