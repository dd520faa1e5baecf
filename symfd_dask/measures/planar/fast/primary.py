"""The half of each measure that needs only the primary molecules: their search in a block, and a pixel's fit."""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.coefficients import Mixer
from symfd_dask.measures.planar.matches import ROUNDING_FLOOR, SLOPE_SHARE
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    absolute,
    element,
    load,
    load_block,
    put,
    repeat,
    repeat_block,
    store,
    total,
    where_greater,
)

EDGE, RIDGE, TENSOR, DISC = range(4)
# The columns of the table of candidates; a row fills one vector.
POSITION, DIRECTION, EVIDENCE, EXPECTED, FAINTEST, TURN, SCALE, HEIGHT = range(8)
SHIFT_STEPS = 32  # samples of K for each step in scale
# The rows of `Best.rows`.
BEST_SCALE, BEST_DIRECTION, SUM = range(3)


class Rules(NamedTuple):
    kind: int
    bounded: bool  # whether K is positive throughout, so that the evidence is a plain sum
    scales: np.ndarray  # those searched
    directions: np.ndarray  # those searched
    ideal: np.ndarray  # K, as (fraction of a step, steps past the best scale + `scales`)
    real: np.ndarray  # 1 for each scale, and then 0 up to whole vectors
    least_ideal_sum: float
    polarity: int
    drop_end_scales: bool
    symmetry_step: int


class Best(NamedTuple):
    """What the search finds in a block."""

    rows: np.ndarray  # (3, pixel): j*, θ*, and the sum of the coefficients at θ*
    along: np.ndarray  # (pixel, scale): those coefficients, in whole vectors


@lean_helper
def parabola_peak(before: Any, peak: Any, after: Any) -> Any:
    bend = peak + peak - before - after
    return min(max((after - before) / (bend + bend), np.float32(-1)), np.float32(1)) if bend > 0 else np.float32(0)


@lean_helper
def larger(first: Any, second: Any) -> Any:
    return where_greater(first, second, first, second)


@lean_helper
def search(table: np.ndarray, mix: Mixer, rules: Rules, is_chosen: bool, found: Best) -> None:
    """`SLOPE_SHARE` explains what differs at pixels that a model has chosen."""
    best, best_scale, best_direction = repeat_block(-np.inf), repeat_block(0), repeat_block(0)
    directions, sign, stride = rules.directions, rules.polarity if is_chosen else 0, len(mix.by_direction) * BLOCK
    coarser, share = repeat_block(np.inf), repeat_block(SLOPE_SHARE)
    for scale in rules.scales:
        peak, peak_direction = repeat_block(-np.inf), repeat_block(0)
        for index in range(len(directions)):
            direction = element(directions, index)
            coefficient = load_block(table, scale * stride + direction * BLOCK)
            strength = coefficient * sign if sign else absolute(coefficient)
            peak_direction = where_greater(strength, peak, repeat_block(direction), peak_direction)
            peak = larger(strength, peak)
        if is_chosen and rules.kind != EDGE:
            coarser, share = peak, where_greater(peak, coarser, repeat_block(1), share)
            peak = peak * share
        best_scale = where_greater(peak, best, repeat_block(scale), best_scale)
        best_direction = where_greater(peak, best, peak_direction, best_direction)
        best = larger(peak, best)
    store(found.rows, BEST_SCALE * BLOCK, best_scale)
    store(found.rows, BEST_DIRECTION * BLOCK, best_direction)

    for lane in range(BLOCK):
        start, own = int(found.rows[BEST_DIRECTION, lane]) * BLOCK + lane, np.float32(0)
        for scale in range(mix.scales):
            value = element(table, start + scale * stride)
            put(found.along, lane * found.along.shape[1] + scale, value)
            own += value
        found.rows[SUM, lane] = own


@lean_helper
def fit(
    table: np.ndarray, mix: Mixer, rules: Rules, beta: np.float32, found: Best, lane: int, row: np.ndarray
) -> bool:
    """Fill a pixel's row of the candidates, but for its position. Returns whether the rules allow it."""
    best, direction = (
        int(element(found.rows, BEST_SCALE * BLOCK + lane)),
        int(element(found.rows, BEST_DIRECTION * BLOCK + lane)),
    )
    along, start, directions = found.along, lane * found.along.shape[1], len(mix.by_direction)
    peak, inner = element(along, start + best), 0 < best < mix.scales - 1
    shift = np.float32(0)
    if inner and rules.kind != EDGE:
        shift = parabola_peak(
            abs(element(along, start + best - 1)), abs(peak), abs(element(along, start + best + 1))
        )

    position = (np.float32(mix.scales - best) - shift) * np.float32(SHIFT_STEPS)
    sample = int(position)
    fraction, pitch = position - np.float32(sample), rules.ideal.shape[1]
    lower = sample % SHIFT_STEPS * pitch + sample // SHIFT_STEPS
    low = element(rules.ideal, lower + best)
    height = peak / (low + fraction * (element(rules.ideal, lower + pitch + best) - low))
    evidence = expected = ideal_sum = zero = repeat(0)
    for group in range(len(rules.real) // LANES):
        at = group * LANES
        below, above = load(rules.ideal, lower + at), load(rules.ideal, lower + pitch + at)
        ideal = (below + (above - below) * fraction) * load(rules.real, at)
        coefficient = where_greater(load(rules.real, at), zero, load(along, start + at), zero)
        evidence = evidence + where_greater(ideal * height, zero, coefficient, zero - coefficient)
        expected = expected + larger(absolute(coefficient), absolute(ideal * height))
        ideal_sum = ideal_sum + absolute(ideal)
    own = total(evidence)
    if rules.kind == EDGE:
        own = abs(own)
    elif rules.kind == TENSOR:
        own = _weakest_sum(table, mix, rules, lane, direction, height)
    row[FAINTEST] = total(ideal_sum) * beta
    row[EVIDENCE], row[EXPECTED] = own - row[FAINTEST], total(expected)

    start = best * directions * BLOCK + lane
    before = abs(element(table, start + (direction - 1 if direction else directions - 1) * BLOCK))
    after = abs(element(table, start + (direction + 1 if direction + 1 < directions else 0) * BLOCK))
    row[DIRECTION], row[TURN] = direction, parabola_peak(before, abs(peak), after)
    row[SCALE], row[HEIGHT] = np.float32(best) + shift, height
    return (height * rules.polarity >= 0) & (inner | (not rules.drop_end_scales)) & (abs(peak) > ROUNDING_FLOOR)


@lean_helper
def _weakest_sum(table: np.ndarray, mix: Mixer, rules: Rules, lane: int, best: int, height: float) -> Any:
    """A tensor blob's evidence: at each scale, that of the weakest equivalent direction."""
    sign, total, directions = np.float32(1 if height > 0 else -1), np.float32(0), len(mix.by_direction)
    for scale in range(mix.scales):
        weakest = np.float32(np.inf)
        for direction in range(best % rules.symmetry_step, directions, rules.symmetry_step):
            weakest = min(weakest, sign * element(table, (scale * directions + direction) * BLOCK + lane))
        total += weakest
    return total
