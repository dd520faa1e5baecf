"""Defaults, presets and fitted detectors on the labelled sets, beside tuned peers."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import symfd_dask as sfd
from benchmarks.accuracy.labelled import SETS, Case
from benchmarks.accuracy.peers import PEERS
from benchmarks.report import machine, table
from symfd_dask.units import counted

Scorer = Callable[[Case], tuple[float, ...]]


def fitted(
    cases: list[Case], learn: bool = True, marks: Callable[[Case], Any] | None = None, regions: Any = None
) -> Scorer:
    with warnings.catch_warnings(action="ignore"):  # of too few marks
        given = [marks(case) if marks else case.truth for case in cases]
        detector = sfd.fit(
            [case.image for case in cases], given, cases[0].set.feature, regions, learn, report=None
        )
    return lambda case: case.score(detector)


def cross_validated(cases: list[Case], tuned: Callable[[list[Case]], Scorer]) -> str:
    """Tuned on the even images and scored on the odd ones, and the other way round."""
    scores = []
    for half in (0, 1):
        scores += map(tuned(cases[half::2]), cases[1 - half :: 2])
    return _shown(scores)


def _shown(scores: list[tuple[float, ...]]) -> str:
    return " / ".join(f"{score:.3f}" for score in np.mean(scores, 0))


def methods(cases: list[Case]) -> dict[str, str]:
    labelled = cases[0].set
    return {
        "Only widths and polarity given": _shown([case.score(labelled.given) for case in cases]),
        "The preset": _shown([case.score(sfd.preset(labelled.preset)) for case in cases]),
        "`fit`, `learn=False`": cross_validated(cases, partial(fitted, learn=False)),
        "`fit`": cross_validated(cases, fitted),
        **{name: cross_validated(cases, peer.tuned) for name, peer in PEERS[labelled.feature].items()},
    }


def _as_points(case: Case) -> dict[str, Any]:
    centres = ndimage.center_of_mass(case.truth > 0, case.truth, np.unique(case.truth)[1:])
    return {"type": "MultiPoint", "coordinates": (np.fliplr(centres) + 0.5).tolist()}


def _as_strokes(case: Case) -> np.ndarray:
    """What is labelled in every third band of 64 rows, and a "not this" line along it, clear of the labels."""
    rows = np.indices(case.truth.shape)[0]
    clear = ndimage.distance_transform_edt(case.truth == 0) > 6
    return np.where(rows // 64 % 3 == 1, case.truth > 0, 0) - (clear & (rows % 96 == 0)).astype(int)


def amounts(cases: list[Case]) -> dict[str, str]:
    def spread(half: list[Case], count: int) -> list[Case]:
        return [half[int((at + 0.5) * len(half) / count)] for at in range(count)]

    def quarter(half: list[Case]) -> Scorer:
        [case] = spread(half, 1)
        return fitted([case], regions=[tuple(slice(size // 4, size * 3 // 4) for size in case.truth.shape)])

    sparing = _as_points if cases[0].set.feature == "blobs" else _as_strokes
    return {
        "A quarter of an image": cross_validated(cases, quarter),
        **{
            counted(count, "image"): cross_validated(cases, lambda half, count=count: fitted(spread(half, count)))
            for count in (1, 2, 4)
        },
        "Half of the set, as strokes or points": cross_validated(cases, partial(fitted, marks=sparing)),
    }


def seconds(cases: list[Case]) -> dict[str, str]:
    times = {}
    for name, learn in (("`fit`", True), ("`learn=False`", False)):
        started = time.perf_counter()
        fitted(cases, learn)
        times[name] = f"{time.perf_counter() - started:.0f}"
    return times


TABLES = {
    "methods": ("F1 of centrelines, or of centres / outlines", methods),
    "amounts": ("F1 by the amount of marks", amounts),
    "seconds": ("Seconds to fit to a whole set", seconds),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="a folder with labelled/; docs/accuracy.md describes it"
    )
    parser.add_argument("--sets", nargs="+", choices=[labelled.name for labelled in SETS], help="only these")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES, help="only these")
    options = parser.parse_args()
    machine("scikit-image", "jax")
    sets = {
        labelled.name: labelled.cases(options.data)
        for labelled in SETS
        if labelled.name in (options.sets or [labelled.name])
    }
    for title, measure in map(TABLES.get, options.tables):
        columns = [measure(cases) for cases in sets.values()]
        names = dict.fromkeys(name for column in columns for name in column)
        table(
            title,
            ["", *(f"`{name}`" for name in sets)],
            ([name, *(column.get(name, "") for column in columns)] for name in names),
        )
