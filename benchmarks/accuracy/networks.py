"""What the clean graph changes on real networks: centrelines, junctions and meshes."""

import argparse
from pathlib import Path

import numpy as np

import symfd_dask as sfd
from benchmarks.accuracy.labelled import FUNDUS, Case, LabelledSet
from benchmarks.report import machine, table

_SETS = [
    LabelledSet("cracks", sfd.Ridges(min_width=2, max_width=8, polarity="dark")),
    FUNDUS,
    LabelledSet("membranes", sfd.Ridges(min_width=3, max_width=10, polarity="dark")),
    LabelledSet("tubes", sfd.Ridges(min_width=4, max_width=20, polarity="bright")),
]


def _scores(case: Case) -> list[float]:
    detector = case.set.given.replace(channel=None)
    raw, clean = (
        sfd.extract(sfd.detect(case.plane, detector.replace(graph=graph, meshes=True)))
        for graph in ("raw", "clean")
    )
    scores = [case.score_curves(objects.mask)[0] for objects in (raw, clean)]
    return [*scores, case.score_junctions(raw), case.score_junctions(clean), case.score_meshes(clean)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with labelled/; see docs/accuracy.md")
    data = parser.parse_args().data
    machine("scikit-image")
    rows = []
    for labelled in _SETS:
        *scores, meshes = (f"{score:.2f}" for score in np.mean(list(map(_scores, labelled.cases(data))), 0))
        widths = f"{labelled.given.min_width:g} to {labelled.given.max_width:g}"
        rows.append([f"`{labelled.name}`", widths, *scores, meshes if labelled.name == "membranes" else ""])
    header = "Set|Widths|Centrelines, raw|Clean|Junctions, raw|Clean|Meshes"
    table("F1 of networks", header.split("|"), rows)


if __name__ == "__main__":
    main()
