"""Count the colonies on a photograph of a plate, and draw each as a circle.

python examples/colonies.py [PHOTOGRAPH] [--preset colonies-webcam] [--mask DISH.png]
"""

import argparse
from pathlib import Path

import symfd_dask as sfd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("photograph", nargs="?", type=Path, help="default: a synthetic plate with 200 colonies")
parser.add_argument("--preset", default="colonies", choices=[name for name in sfd.presets() if "colonies" in name])
parser.add_argument("--mask", type=Path, help="an image that is not zero inside the dish")
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
source = options.photograph or sfd.evaluation.make_plate(colonies=200).image

stem = options.folder / "colonies"
result = sfd.run(source, f"{stem}.ome.zarr", sfd.preset(options.preset), mask=options.mask, overwrite=True)
sfd.export(result, f"{stem}.csv", overwrite=True)
sfd.plotting.preview(result, f"{stem}.png", source=source, show="width", overwrite=True)
print(f"{result.summary['objects']} colonies, listed in {stem}.csv and drawn in {stem}.png")
