"""The paper's section 4 on generated scenes, and on its own blob images."""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import symfd_dask as sfd
from benchmarks.accuracy.methods import OURS, methods
from benchmarks.accuracy.tuning import apply, judge, tune
from benchmarks.report import table
from symfd_dask.evaluation import NOISE_LEVELS, Features, Scene, Score, make_scene

TUNING_SEEDS, REPORTED_SEEDS = (100, 101, 102, 103), (0, 1, 2)
UNTUNED = f"{OURS}, only widths given"
# The paper's own figures for SymFD, at the three noise levels.
_PAPER = {
    "simple-edges": ("0.91, 1.79°", "0.89, 3.19°", "0.72, 4.46°"),
    "complex-edges": ("0.90, 4.55°", "0.85, 7.43°", "0.64, 13.28°"),
    "simple-ridges": ("0.90, 1.20°, 0.12", "0.89, 2.15°, 0.26", "0.81, 4.80°, 0.84"),
    "complex-ridges": ("0.88, 4.18°, 0.55", "0.87, 4.28°, 0.59", "0.84, 5.12°, 0.77"),
    "large-blobs": ("31/0, 2.62", "31/0, 2.95", "31/0, 3.13"),
    "small-blobs": ("200/0, 0.87", "198/0, 0.97", "155/1, 1.19"),
}
_PAPER_IMAGES = {"large-blobs": "blobEvalLarge", "small-blobs": "blobEvalSmall"}
_PAPER_NOISE = {"none": "", "medium": "_gauss_50_poiss_1", "severe": "_gauss_130_poiss_0-1"}


@dataclass(frozen=True)
class Outcome:
    values: dict[str, Any]
    generated: Score
    on_paper_image: Score | None


@lru_cache(maxsize=8)
def _scene(kind: str, noise: str, seed: int, size: int) -> Scene:
    return make_scene(kind, noise=noise, seed=seed, size=size)


def _paper_scene(data: Path | None, kind: str, noise: str) -> Scene | None:
    if data is None or kind not in _PAPER_IMAGES:
        return None
    stem = data / "paper" / _PAPER_IMAGES[kind]
    truth = Features.of(pd.read_csv(f"{stem}_truth.csv"))
    return Scene(sfd.open_image(f"{stem}{_PAPER_NOISE[noise]}.png").data.compute(), truth, "blobs")


def _untuned(kind: str, tuned: dict[str, Any]) -> Any:
    """Edges have no width of their own, so they get the range that tuning chose for the molecules."""
    if kind.endswith("edges"):
        return sfd.Edges(min_width=min(tuned["min_width"], tuned["max_width"]), max_width=tuned["max_width"])
    if kind.endswith("ridges"):
        return sfd.Ridges(min_width=3, max_width=10)
    low, high = (25, 55) if kind == "large-blobs" else (7, 14)
    return sfd.Blobs(min_width=low, max_width=high, polarity="bright")


def _find(detector: Any, image: np.ndarray) -> sfd.Objects:
    return sfd.extract(sfd.detect(image, detector.replace(graph="raw")))


def _evaluate(kind: str, noise: str, only: str | None, trials: int, data: Path | None) -> dict[str, Outcome | str]:
    seeds, size = (TUNING_SEEDS, 768) if kind.endswith("blobs") else (TUNING_SEEDS[:2], 512)
    trials = trials // 2 if kind.endswith("blobs") else trials  # every blob method has few parameters
    tuning = [_scene(kind, noise, seed, size) for seed in seeds]
    reported, paper = [_scene(kind, noise, seed, 768) for seed in REPORTED_SEEDS], _paper_scene(data, kind, noise)

    def outcome(values: dict[str, Any], find: Any) -> Outcome:
        means = np.mean([astuple(judge(find(scene.image), scene)) for scene in reported], 0)
        return Outcome(values, Score(*means), paper and judge(find(paper.image), paper))

    outcomes: dict[str, Outcome | str] = {}
    for method in (method for method in methods(kind) if only in (None, method.name)):
        try:
            best = tune(method, tuning, trials, method.name == OURS and noise == "none" and "simple" in kind)
            outcomes[method.name] = outcome(best, partial(apply, method, best))
        except Exception as error:  # a peer that will not run is reported, not hidden
            if method.name == OURS:
                raise
            outcomes[method.name] = f"would not run: {type(error).__name__}: {error}"
            continue
        print(kind, noise, method.name, _cell(outcomes[method.name], "generated", kind), file=sys.stderr)
        if method.name != OURS:
            continue
        plain = _untuned(kind, best)
        outcomes[UNTUNED] = outcome({}, partial(_find, plain))
        if kind.endswith("ridges"):
            outcomes[f"{UNTUNED}, and the polarity"] = outcome(
                {}, partial(_find, plain.replace(polarity="bright"))
            )
    return outcomes


def _cell(outcome: Outcome | str, where: str, kind: str) -> str:
    if isinstance(outcome, str):
        return outcome
    result = getattr(outcome, where)
    if kind.endswith("blobs"):
        return (
            f"{round(result.true_positives, 1):g}/{round(result.false_positives, 1):g}, {result.width_error:.2f}"
        )
    figures = ((result.fom, "{:.3f}"), (result.orientation_error, "{:.2f}°"), (result.width_error, "{:.2f}"))
    return ", ".join(form.format(value) for value, form in figures if not np.isnan(value))


def report(kinds: list[str], only: str | None, trials: int, data: Path | None, workers: int) -> None:
    conditions = list(itertools.product(kinds, NOISE_LEVELS))
    with ProcessPoolExecutor(workers) as pool:
        futures = [pool.submit(_evaluate, *condition, only, trials, data) for condition in conditions]
        results = {condition: future.result() for condition, future in zip(conditions, futures, strict=True)}
    header = ["Method", "No noise", "Medium", "Severe"]
    for kind in kinds:
        sets = [("generated", kind, "The paper (other images)")]
        sets += [("on_paper_image", f"The paper's {_PAPER_IMAGES.get(kind)}", "The paper")] * (
            data is not None and kind in _PAPER_IMAGES
        )
        for where, title, paper in sets:
            names = list(results[kind, "none"])
            rows = [
                [name, *(_cell(results[kind, noise][name], where, kind) for noise in NOISE_LEVELS)]
                for name in names
            ]
            table(title, header, [*rows, [paper, *_PAPER[kind]]])
    chosen = [(*condition, outcomes[OURS]) for condition, outcomes in results.items() if OURS in outcomes]
    rows = [
        [kind, noise, ", ".join(f"{name} {value}" for name, value in best.values.items())]
        for kind, noise, best in chosen
    ]
    table("What tuning chose for us", ["Scene", "Noise", "Values"], rows)
