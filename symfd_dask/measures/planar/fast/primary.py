"""The half of each measure that needs only the primary molecules, for a block of pixels."""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.coefficients import Mixer, move_to
from symfd_dask.measures.planar.fast.responses import Responses
from symfd_dask.measures.planar.matches import ROUNDING_FLOOR, SLOPE_SHARE
from symfd_dask.measures.simd import (
    BLOCK,
    absolute,
    element,
    load_block,
    repeat_block,
    store,
    where_greater,
)

EDGE, SIZED, TENSOR = range(3)  # SIZED is a ridge or a disc
# The columns of the table of candidates; a row fills one vector.
POSITION, DIRECTION, EVIDENCE, EXPECTED, FAINTEST, TURN, SCALE, HEIGHT = range(8)
SHIFT_STEPS = 32  # samples of K for each step in scale
# The rows of a block's work table; two rows for each scale follow.
_BEST, _BEST_SCALE, _BEST_DIRECTION, _SHIFT, _BEFORE, _AFTER, _EVIDENCE, _EXPECTED, _FAINTEST = range(9)
WORK_ROWS = 9


class Rules(NamedTuple):
    kind: int
    is_curve: bool
    bounded: bool  # whether K is positive throughout, so that the evidence is a plain sum
    scales: np.ndarray  # those searched
    directions: np.ndarray  # those searched
    ideal: np.ndarray  # K, from `scales` steps before the best scale to as many past it
    least_ideal_sum: float
    polarity: int
    drop_end_scales: bool
    symmetry_step: int


@lean_helper
def search_block(
    table: np.ndarray,
    mix: Mixer,
    rules: Rules,
    beta: np.float32,
    work: np.ndarray,
    lanes: int,
    candidates: np.ndarray,
    count: int,
) -> int:
    """Add those of the first lanes that are positive to the candidates, with the lane for a position."""
    _fit(table, mix, rules, beta, False, work)
    return _keep_positive(table, lanes, mix, rules, work, candidates, count)


@lean_kernel
def fit_at(
    responses: Responses,
    mix: Mixer,
    rules: Rules,
    fetched: np.ndarray,
    table: np.ndarray,
    work: np.ndarray,
    candidates: np.ndarray,
) -> None:
    """Describe the best molecule of the rules' polarity at the candidates' positions, whatever its measure."""
    current = -1
    for index in range(len(candidates)):
        block, lane = divmod(int(candidates[index, POSITION]), BLOCK)
        if block != current:
            move_to(responses, block, current, mix, fetched, table)
            _fit(table, mix, rules, np.float32(0), True, work)
            current = block
        _describe(table, mix, work, lane, candidates, np.uint64(index))


@lean_helper
def _fit(table: np.ndarray, mix: Mixer, rules: Rules, beta: np.float32, is_chosen: bool, work: np.ndarray) -> None:
    _search(table, mix, rules, is_chosen, work)
    _gather(table, mix, work)
    if rules.kind == EDGE:
        _edge_sums(mix.scales, rules, beta, work)
    else:
        _sized_sums(mix.scales, rules, beta, work)


@lean_helper
def parabola_peak(before: float, peak: float, after: float) -> float:
    bend = peak + peak - before - after
    return min(max((after - before) / (bend + bend), -1), 1) if bend > 0 else 0


@lean_helper
def larger(first: Any, second: Any) -> Any:
    return where_greater(first, second, first, second)


@lean_helper
def _search(table: np.ndarray, mix: Mixer, rules: Rules, is_chosen: bool, work: np.ndarray) -> None:
    """Store (j*, θ*) of each pixel. `SLOPE_SHARE` explains what differs at pixels that a model has chosen."""
    best, best_scale, best_direction = repeat_block(-np.inf), repeat_block(0), repeat_block(0)
    directions, sign = rules.directions, rules.polarity if is_chosen else 0
    coarser, share = repeat_block(np.inf), repeat_block(SLOPE_SHARE)
    for scale in rules.scales:
        peak, peak_direction = repeat_block(-np.inf), repeat_block(0)
        for index in range(len(directions)):
            direction = element(directions, index)
            coefficient = load_block(table, (scale * mix.directions + direction) * BLOCK)
            strength = coefficient * sign if sign else absolute(coefficient)
            peak_direction = where_greater(strength, peak, repeat_block(direction), peak_direction)
            peak = larger(strength, peak)
        if is_chosen and rules.kind != EDGE:
            coarser, share = peak, where_greater(peak, coarser, repeat_block(1), share)
            peak = peak * share
        best_scale = where_greater(peak, best, repeat_block(scale), best_scale)
        best_direction = where_greater(peak, best, peak_direction, best_direction)
        best = larger(peak, best)
    store(work, _BEST_SCALE * BLOCK, best_scale)
    store(work, _BEST_DIRECTION * BLOCK, best_direction)


@lean_helper
def _gather(table: np.ndarray, mix: Mixer, work: np.ndarray) -> None:
    """Store each pixel's coefficients at θ*, and those at and around j* once more."""
    last, stride = mix.scales - 1, mix.directions * BLOCK
    for lane in range(BLOCK):
        start, best = int(work[_BEST_DIRECTION, lane]) * BLOCK + lane, int(work[_BEST_SCALE, lane])
        for scale in range(mix.scales):
            work[np.uint64(WORK_ROWS + scale), lane] = element(table, start + scale * stride)
        inner = 0 < best < last  # at the ends, equal neighbours leave the scale unrefined
        work[_BEST, lane] = element(table, start + best * stride)
        work[_BEFORE, lane] = element(table, start + (best - inner) * stride)
        work[_AFTER, lane] = element(table, start + (best + inner) * stride)


@lean_helper
def _edge_sums(scales: int, rules: Rules, beta: np.float32, work: np.ndarray) -> None:
    strongest = absolute(load_block(work, _BEST * BLOCK))
    evidence = expected = repeat_block(0)
    for scale in range(scales):
        coefficient = load_block(work, (WORK_ROWS + scale) * BLOCK)
        evidence = evidence + coefficient
        expected = expected + larger(absolute(coefficient), strongest)
    step = element(rules.ideal, 0)
    _store_sums(work, absolute(evidence), expected, repeat_block(beta * scales * step), repeat_block(0))
    store(work, _BEST * BLOCK, load_block(work, _BEST * BLOCK) / step)


@lean_helper
def _sized_sums(scales: int, rules: Rules, beta: np.float32, work: np.ndarray) -> None:
    zero, one = repeat_block(0), repeat_block(1)
    before, after = absolute(load_block(work, _BEFORE * BLOCK)), absolute(load_block(work, _AFTER * BLOCK))
    bend = absolute(load_block(work, _BEST * BLOCK)) * 2 - before - after
    shift = where_greater(bend, zero, (after - before) / (bend * 2), zero)
    shift = larger(where_greater(shift, one, one, shift), zero - one)
    store(work, _SHIFT * BLOCK, shift)

    ideals = WORK_ROWS + scales
    for lane in range(BLOCK):
        best = int(work[_BEST_SCALE, lane])
        position = (np.float32(scales - best) - work[_SHIFT, lane]) * np.float32(SHIFT_STEPS)
        start = int(position)
        fraction = position - np.float32(start)
        for scale in range(scales):
            at = start + scale * SHIFT_STEPS
            low = element(rules.ideal, at)
            work[np.uint64(ideals + scale), lane] = low + fraction * (element(rules.ideal, at + 1) - low)
        work[_BEFORE, lane] = element(work, (ideals + best) * BLOCK + lane)

    height = load_block(work, _BEST * BLOCK) / load_block(work, _BEFORE * BLOCK)
    evidence = expected = ideal_sum = zero
    for scale in range(scales):
        coefficient = load_block(work, (WORK_ROWS + scale) * BLOCK)
        ideal = load_block(work, (ideals + scale) * BLOCK)
        evidence = evidence + where_greater(height * ideal, zero, coefficient, zero - coefficient)
        expected = expected + larger(absolute(coefficient), absolute(height * ideal))
        ideal_sum = ideal_sum + absolute(ideal)
    _store_sums(work, evidence, expected, ideal_sum * beta, shift)
    store(work, _BEST * BLOCK, height)


@lean_helper
def _store_sums(work: np.ndarray, evidence: Any, expected: Any, faintest: Any, shift: Any) -> None:
    store(work, _EVIDENCE * BLOCK, evidence - faintest)
    store(work, _EXPECTED * BLOCK, expected)
    store(work, _FAINTEST * BLOCK, faintest)
    store(work, _SHIFT * BLOCK, shift)


@lean_helper
def _keep_positive(
    table: np.ndarray, lanes: int, mix: Mixer, rules: Rules, work: np.ndarray, candidates: np.ndarray, count: int
) -> int:
    for lane in range(lanes):
        evidence, height = work[_EVIDENCE, lane], work[_BEST, lane]
        if not evidence > 0 or height * rules.polarity < 0:
            continue
        scale, direction = int(work[_BEST_SCALE, lane]), int(work[_BEST_DIRECTION, lane])
        if rules.drop_end_scales and not 0 < scale < mix.scales - 1:
            continue
        if abs(element(table, (scale * mix.directions + direction) * BLOCK + lane)) <= ROUNDING_FLOOR:
            continue
        if rules.kind == TENSOR:
            evidence = _weakest_sum(table, mix, rules, lane, direction, height) - work[_FAINTEST, lane]
            if evidence <= 0:
                continue
        at = np.uint64(count)
        candidates[at, POSITION] = lane
        candidates[at, EVIDENCE] = evidence
        candidates[at, EXPECTED] = work[_EXPECTED, lane]
        candidates[at, FAINTEST] = work[_FAINTEST, lane]
        _describe(table, mix, work, lane, candidates, at)
        count += 1
    return count


@lean_helper
def _describe(
    table: np.ndarray, mix: Mixer, work: np.ndarray, lane: int, candidates: np.ndarray, at: np.uint64
) -> None:
    directions, direction = mix.directions, int(work[_BEST_DIRECTION, lane])
    start = int(work[_BEST_SCALE, lane]) * directions * BLOCK + lane
    before = abs(element(table, start + (direction - 1 if direction else directions - 1) * BLOCK))
    after = abs(element(table, start + (direction + 1 if direction + 1 < directions else 0) * BLOCK))
    candidates[at, DIRECTION] = direction
    candidates[at, TURN] = parabola_peak(before, abs(element(table, start + direction * BLOCK)), after)
    candidates[at, SCALE] = work[_BEST_SCALE, lane] + work[_SHIFT, lane]
    candidates[at, HEIGHT] = work[_BEST, lane]


@lean_helper
def _weakest_sum(table: np.ndarray, mix: Mixer, rules: Rules, lane: int, best: int, height: float) -> Any:
    """A tensor blob's evidence: at each scale, that of the weakest equivalent direction."""
    sign, total = np.float32(1 if height > 0 else -1), np.float32(0)
    for scale in range(mix.scales):
        weakest = np.float32(np.inf)
        for direction in range(best % rules.symmetry_step, mix.directions, rules.symmetry_step):
            weakest = min(weakest, sign * element(table, (scale * mix.directions + direction) * BLOCK + lane))
        total += weakest
    return total
