"""Find the edges in an image of any size within 1 GB of memory. Stop it at any time; it resumes.

python examples/laptop.py [IMAGE] [--side 30000]
"""

import argparse
from pathlib import Path

import tifffile

import symfd_dask as sfd


def write_sample(path: Path, side: int) -> Path:
    """A mosaic that is written tile by tile, and so never held in memory either."""
    if not path.exists():
        tile, count = sfd.evaluation.make_scene("complex-edges", noise="medium", size=512).image, -(-side // 512)
        tiles = (tile for _ in range(count**2))
        tifffile.imwrite(path, tiles, shape=(side, side), dtype=tile.dtype, tile=tile.shape, bigtiff=True)
    return path


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("image", nargs="?", type=Path, help="default: a sample mosaic")
parser.add_argument("--side", type=int, default=2048, help="of the sample")
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
image = options.image or write_sample(options.folder / f"sample-mosaic-{options.side}.tif", options.side)

detector = sfd.Edges(min_width=4, max_width=12)
print(sfd.plan(image, detector, memory="1GB"))
result = sfd.run(image, options.folder / f"{image.name}.edges.ome.zarr", detector, memory="1GB", progress=True)

# The tables are lazy, so this too works on any size.
curves = result.objects.curves
print(f"{len(curves)} curves in {result.path}; the longest are")
print(curves.nlargest(5, "length")[["curve", "length", "height", "tortuosity"]].compute().to_string(index=False))
