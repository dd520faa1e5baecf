"""Defaults, presets and fitted plain detectors on the labelled sets, beside tuned peers."""

import argparse
from pathlib import Path

import symfd_dask as sfd
from benchmarks.accuracy.labelled import SETS, Case, Scorer, cross_validated, shown
from benchmarks.accuracy.peers import PEERS
from benchmarks.report import machine, table


def _fitted(cases: list[Case]) -> Scorer:
    images, marks = [case.image for case in cases], [case.truth for case in cases]
    detector = sfd.fit(images, marks, cases[0].set.feature, learn=False, report=None)
    return lambda case: case.score(detector)


def _methods(cases: list[Case]) -> dict[str, str]:
    labelled = cases[0].set
    return {
        "Only widths and polarity given": shown([case.score(labelled.given) for case in cases]),
        "The preset": shown([case.score(sfd.preset(labelled.preset)) for case in cases]),
        "`fit`, `learn=False`": cross_validated(cases, _fitted),
        **{name: cross_validated(cases, peer.tuned) for name, peer in PEERS[labelled.feature].items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with labelled/; see docs/accuracy.md")
    data = parser.parse_args().data
    machine("scikit-image")
    columns = {f"`{labelled.name}`": _methods(labelled.cases(data)) for labelled in SETS}
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = ([name, *(column.get(name, "") for column in columns.values())] for name in names)
    table("F1 of centrelines, or of centres / outlines", ["", *columns], rows)


if __name__ == "__main__":
    main()
