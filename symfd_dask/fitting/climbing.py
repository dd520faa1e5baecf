"""A search that changes one value at a time."""

from collections.abc import Callable, Sequence
from typing import Any

Values = dict[str, Any]
Choices = dict[str, Sequence[Any]]
_ROUNDS = 3
LEAST_GAIN = 0.001  # what is no better than this leaves the first guess standing


def climb(
    start: Values, choices: Choices, merit: Callable[[Values], float], least_gain: float = LEAST_GAIN
) -> Values:
    """Each of `choices` is in order, and holds its start."""
    known: dict[tuple[Any, ...], float] = {}

    def remembered(values: Values) -> float:
        if (key := tuple(values.values())) not in known:
            known[key] = merit(values)
        return known[key]

    best = start
    for _ in range(_ROUNDS):
        for name, options in choices.items():
            best = climb_along(best, name, options, remembered, least_gain)
    return best


def climb_along(
    best: Values, name: str, options: Sequence[Any], merit: Callable[[Values], float], least_gain: float = 0
) -> Values:
    start = options.index(best[name])
    for direction in (1, -1):
        at = start
        while 0 <= at + direction < len(options) and merit(best) + least_gain < merit(
            trial := best | {name: options[at + direction]}
        ):
            best, at = trial, at + direction
        if at != start:
            break
    return best
