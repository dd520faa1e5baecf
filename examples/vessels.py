"""Trace the vessels in a fundus photograph, in memory, and measure their width and tortuosity.

python examples/vessels.py [PHOTOGRAPH] [--preset retina-paper]
"""

import argparse
from pathlib import Path

import symfd_dask as sfd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("photograph", nargs="?", type=Path, help="default: synthetic vessels with marked profiles")
parser.add_argument("--preset", default="retina", choices=("retina", "retina-paper"))
parser.add_argument("--folder", type=Path, default=Path("symfd-example"))
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
source, profiles = (options.photograph, None) if options.photograph else sfd.evaluation.make_vessels(widths=(3, 6))

image = sfd.open_image(source)  # the preset picks the green channel
maps = sfd.detect(image, sfd.preset(options.preset)).compute()
objects = sfd.extract(maps)
long = objects.curves[objects.curves["length"] > 30]
print(f"{len(long)} vessel segments longer than 30 pixels")
print(long[["length", "width", "tortuosity"]].describe().loc[["min", "50%", "max"]].round(2))

if profiles is not None:
    score = sfd.evaluation.score_profiles(maps, profiles)
    print(f"Profiles: {score.success_rate:.0%} are found, width deviation {score.width_deviation:.2f} px")
picture = options.folder / "vessels.png"
sfd.plotting.plot_maps(image.data, maps, objects, show=["orientation", "width"]).savefig(picture)
print(f"Picture: {picture}")
