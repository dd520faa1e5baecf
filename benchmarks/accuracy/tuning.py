"""One search for every method, with the same number of trials."""

from functools import lru_cache
from typing import Any

import numpy as np

from benchmarks.accuracy.methods import Method
from symfd_dask.evaluation import Features, Scene, Score, score
from symfd_dask.fitting.scoring import climb_along

_FALSE_BLOB_COST = 5  # in true ones: the paper keeps false positives close to zero


def judge(found: Features, scene: Scene) -> Score:
    return score(found, scene.truth, radius=6 if scene.feature == "blobs" else 3)


def _merit(result: Score, feature: str, precise: bool) -> float:
    width_error = np.nan_to_num(result.width_error)
    if feature == "blobs":
        return result.true_positives - _FALSE_BLOB_COST * result.false_positives - width_error / 10
    return result.fom - precise * (np.nan_to_num(result.orientation_error) / 100 + width_error / 20)


def apply(method: Method, values: dict[str, Any], image: np.ndarray) -> Features:
    response = method.respond(image, **{name: values[name] for name in method.costly})
    return method.finish(response, **{name: values[name] for name in method.cheap})


def tune(method: Method, scenes: list[Scene], trials: int, precise: bool = False) -> dict[str, Any]:
    """Climb one parameter at a time, and jump when stuck, until the trials are spent.

    With `precise`, errors of angle and width count too, which can only lower the figure of merit.
    """
    choices = method.cheap | method.costly
    tried: dict[tuple[Any, ...], float] = {}

    @lru_cache(maxsize=3)
    def responses(*costly: Any) -> list[Any]:
        return [method.respond(scene.image, **dict(zip(method.costly, costly, strict=True))) for scene in scenes]

    def merit(values: dict[str, Any]) -> float:
        key = tuple(values.values())
        if key not in tried and len(tried) < trials:
            cheap = {name: values[name] for name in method.cheap}
            pairs = zip(responses(*(values[name] for name in method.costly)), scenes, strict=True)
            tried[key] = np.mean(
                [
                    _merit(judge(method.finish(each, **cheap), scene), scene.feature, precise)
                    for each, scene in pairs
                ]
            )
        return tried.get(key, -np.inf)

    best = {name: start for name, (start, _) in choices.items()}
    names, rng = list(choices), np.random.default_rng(0)
    for _ in range(100 * trials):
        before = best
        for name, (_, values) in choices.items():
            best = climb_along(best, name, values, merit)
        if best == before:  # stuck: try a jump in two parameters at once
            jump = dict(best)
            for name in rng.choice(names, 2, replace=False):
                values = choices[name][1]
                jump[name] = values[
                    np.clip(values.index(best[name]) + rng.choice([-2, -1, 1, 2]), 0, len(values) - 1)
                ]
            best = jump if merit(jump) > merit(best) else best
        if len(tried) == trials:
            break
    return best
