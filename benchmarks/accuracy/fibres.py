"""How many fibres of a synthetic tangle come out whole."""

import itertools

import numpy as np
from scipy.spatial import KDTree

import symfd_dask as sfd
from benchmarks.report import machine, table
from benchmarks.scores import whole_share
from symfd_dask.evaluation.specimens import make_fibres


def main() -> None:
    detectors = {
        "Widths and polarity given": sfd.Ridges(min_width=3, max_width=7, polarity="bright"),
        "`fibres`": sfd.preset("fibres"),
    }
    machine()
    rows = []
    for (name, detector), wavy in itertools.product(detectors.items(), (False, True)):
        shares = []
        for image, paths in (make_fibres(seed=seed, wavy=wavy) for seed in range(12)):
            objects = sfd.extract(sfd.detect(image, detector))
            points = objects.points.merge(objects.curves[["curve", "fibre"]])
            on_paths = np.transpose([KDTree(path).query(points[["y", "x"]])[0] <= 2.5 for path in paths])
            nearest = {
                curve: on_paths[own].sum(0).argmax() for curve, own in points.groupby("curve").indices.items()
            }
            points["told"] = points["curve"].map(nearest)
            groups = {"curve": points, "fibre": points.query("fibre > 0"), "told": points}
            shares.append([whole_share(paths, members, column) for column, members in groups.items()])
        rows.append([name, "wavy" if wavy else "arcs", *(f"{share:.0%}" for share in np.mean(shares, 0))])
    table(
        "Fibres that come out whole",
        ["Detector", "Fibres", "As a curve", "As a fibre", "If each curve were told its fibre"],
        rows,
    )


if __name__ == "__main__":
    main()
