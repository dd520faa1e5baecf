"""What the clean graph changes on real networks: centrelines, junctions and meshes."""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import fclusterdata
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist
from skimage.morphology import skeletonize

import symfd_dask as sfd
from benchmarks.accuracy.labelled import Case, LabelledSet
from benchmarks.report import machine, table
from benchmarks.scores import outline_f1

_SETS = [
    LabelledSet("cracks", sfd.Ridges(min_width=2, max_width=8, polarity="dark"), ""),
    LabelledSet("fundus", sfd.Ridges(min_width=2, max_width=8, polarity="dark", channel="green"), ""),
    LabelledSet("membranes", sfd.Ridges(min_width=3, max_width=10, polarity="dark"), ""),
    LabelledSet("tubes", sfd.Ridges(min_width=4, max_width=20, polarity="bright"), ""),
]
_REACH, _LEAST_AREA = 9, 30  # pixels


def _junctions(objects: sfd.Objects) -> np.ndarray:
    return objects.nodes.query("degree > 2")[["y", "x"]].to_numpy(float)


def _true_junctions(case: Case) -> np.ndarray:
    """The forks of the thinned labels, without those of spurs. Close ones count once."""
    forks = _junctions(sfd.extract(sfd.Maps(skeletonize(case.truth > 0).astype(np.float32)), min_length=0))
    if len(forks) < 2:
        return forks
    groups = fclusterdata(forks, _REACH * 2 / 3, "distance")
    return np.array([forks[groups == group].mean(0) for group in np.unique(groups)])


def _junction_f1(objects: sfd.Objects, truth: np.ndarray) -> float:
    near = csr_array(cdist(found := _junctions(objects), truth) <= _REACH)
    return 2 * np.count_nonzero(maximum_bipartite_matching(near) >= 0) / max(len(found) + len(truth), 1)


def _mesh_f1(objects: sfd.Objects, case: Case) -> float:
    walls = skeletonize(np.pad(case.truth > 0, _REACH, "edge"))[_REACH:-_REACH, _REACH:-_REACH]
    both = objects.outlines.astype(int), ndimage.label(~walls)[0]
    return outline_f1(*(labels * (np.bincount(labels.ravel()) >= _LEAST_AREA)[labels] for labels in both))


def _scores(case: Case) -> list[float]:
    detector, truth = case.set.given.replace(channel=None), _true_junctions(case)
    raw, clean = (
        sfd.extract(sfd.detect(case.plane, detector.replace(graph=graph, meshes=True)))
        for graph in ("raw", "clean")
    )
    scores = [case.score_curves(objects.mask)[0] for objects in (raw, clean)]
    return [*scores, _junction_f1(raw, truth), _junction_f1(clean, truth), _mesh_f1(clean, case)]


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
