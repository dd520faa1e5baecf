"""Fitted detectors on the labelled sets, by the amount and the kind of marks."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import symfd_dask as sfd
from benchmarks.accuracy.labelled import FUNDUS, SETS, Case, Scorer, cross_validated
from benchmarks.report import machine, table

FITTED_SETS = [FUNDUS, *SETS]


def fit_to(cases: list[Case], marks: Callable[[Case], Any] = lambda case: case.truth, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of too few marks
        images = [case.image for case in cases]
        return sfd.fit(images, list(map(marks, cases)), cases[0].set.feature, report=None, **options)


def _scorer(detector: Any) -> Scorer:
    def score(case: Case) -> tuple[float, ...]:
        has_meshes = case.set.name == "membranes"
        objects = sfd.extract(sfd.detect(case.image, detector.replace(meshes=True) if has_meshes else detector))
        if detector.feature == "blobs":
            return case.score_blobs(objects)
        junctions = [] if case.set.name == "cracks" else [case.score_junctions(objects)]
        return *case.score_curves(objects.mask), *junctions, *([case.score_meshes(objects)] if has_meshes else [])

    return score


def _as_points(case: Case) -> dict[str, Any]:
    centres = ndimage.center_of_mass(case.truth > 0, case.truth, np.unique(case.truth)[1:])
    return {"type": "MultiPoint", "coordinates": (np.fliplr(centres) + 0.5).tolist()}


def _as_strokes(case: Case) -> np.ndarray:
    """What is labelled in every third band of 64 rows, and a "not this" line along it, clear of the labels."""
    rows = np.indices(case.truth.shape)[0]
    clear = ndimage.distance_transform_edt(case.truth == 0) > 6
    return np.where(rows // 64 % 3 == 1, case.truth > 0, 0) - (clear & (rows % 96 == 0)).astype(int)


def spread(cases: list[Case], count: int) -> list[Case]:
    return [cases[int((at + 0.5) * len(cases) / count)] for at in range(count)]


def _amounts(cases: list[Case]) -> list[str]:
    sparing = _as_points if cases[0].set.feature == "blobs" else _as_strokes
    return [
        cross_validated(cases, lambda half: _scorer(fit_to(spread(half, 1)))),
        cross_validated(cases, lambda half: _scorer(fit_to(spread(half, 2)))),
        cross_validated(cases, lambda half: _scorer(fit_to(half))),
        cross_validated(cases, lambda half: _scorer(fit_to(half, sparing))),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with labelled/; see docs/accuracy.md")
    data = parser.parse_args().data
    machine("jax")
    header = ["Set", "One image", "Two", "Half of the set", "That half, sparingly"]
    rows = ([f"`{labelled.name}`", *_amounts(labelled.cases(data))] for labelled in FITTED_SETS)
    table("F1 of fitted detectors", header, rows)


if __name__ == "__main__":
    main()
