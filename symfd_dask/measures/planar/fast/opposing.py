"""The half of each measure that the opposing molecules take away, at the candidates alone."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.basis import Basis
from symfd_dask.measures.planar.fast.coefficients import Mixer, move_to
from symfd_dask.measures.planar.fast.primary import (
    DIRECTION,
    EVIDENCE,
    EXPECTED,
    FAINTEST,
    HEIGHT,
    POSITION,
    SCALE,
    parabola_peak,
)
from symfd_dask.measures.planar.fast.responses import Responses
from symfd_dask.measures.planar.matches import DISC_FORGIVEN, RIM_REACH
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    absolute,
    element,
    load,
    load_block,
    repeat,
    repeat_block,
    square_root,
    store,
    total,
)

_SUMS = 4  # so that one product need not wait for the last


class ByDirection(NamedTuple):
    """A family's molecules as combinations of the filters, with up to eight scales in one vector."""

    runs: np.ndarray  # (batch of scales, 2): the first filter that it needs, and how many
    weights: np.ndarray  # (direction, filter of each run in turn, scale in the batch)


def by_direction(basis: Basis) -> ByDirection:
    """A batch holds scales that need the same levels."""
    ends = np.cumsum([len(level.parities) for level in basis.levels])
    finest = np.searchsorted(ends, [np.flatnonzero(weights).max(initial=0) for weights in basis.weights], "right")
    batches: list[list[int]] = [[]]
    for scales in (np.flatnonzero(finest == level).tolist() for level in range(len(ends))):
        if len(batches[-1]) + len(scales) <= LANES:
            batches[-1] += scales
        else:
            batches += [scales[start : start + LANES] for start in range(0, len(scales), LANES)]
    runs, weights = [], []
    for scales in filter(None, batches):
        used = np.flatnonzero(basis.weights[scales].any(0))
        span = slice(used.min(initial=basis.rank - 1), used.max(initial=0) + 1)
        mixed = basis.steering[:, basis.harmonics[span], None] * basis.weights[scales, span].T
        weights.append(np.pad(mixed, [(0, 0), (0, -mixed.shape[1] % _SUMS), (0, LANES - len(scales))]))
        runs.append((span.start, weights[-1].shape[1]))
    return ByDirection(np.array(runs), np.ascontiguousarray(np.concatenate(weights, 1)))


@lean_helper
def curve_opposition(fetched: np.ndarray, pixel: int, family: ByDirection, direction: int) -> np.float32:
    """Σ_j |c(j, θ*)|."""
    at, magnitudes = direction * family.weights.shape[1] * LANES, repeat(0)
    for run in range(len(family.runs)):
        source = pixel + element(family.runs, 2 * run) * BLOCK
        first = second = third = fourth = repeat(0)
        for _ in range(element(family.runs, 2 * run + 1) // _SUMS):
            first = first + load(family.weights, at) * element(fetched, source)
            second = second + load(family.weights, at + LANES) * element(fetched, source + BLOCK)
            third = third + load(family.weights, at + 2 * LANES) * element(fetched, source + 2 * BLOCK)
            fourth = fourth + load(family.weights, at + 3 * LANES) * element(fetched, source + 3 * BLOCK)
            at, source = at + _SUMS * LANES, source + _SUMS * BLOCK
        magnitudes = magnitudes + absolute((first + second) + (third + fourth))
    return total(magnitudes)


@lean_kernel
def oppose_tensors(
    responses: Responses,
    mix: Mixer,
    symmetry_step: int,
    twin_step: int,
    fetched: np.ndarray,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    """Subtract Σ_j max_θ |c(j, θ)| over the directions that are equivalent to θ*, or to its twin if less."""
    current = -1
    for index in range(count):
        position = int(candidates[index, POSITION])
        if position // BLOCK != current:
            move_to(responses, position // BLOCK, current, mix, fetched, table)
            current = position // BLOCK
        best, least = int(candidates[index, DIRECTION]), np.float32(np.inf)
        for twin in range(2 if twin_step else 1):
            first, opposition = (best + twin * twin_step) % symmetry_step, np.float32(0)
            for scale in range(mix.scales):
                start, strongest = scale * mix.directions * BLOCK + position % BLOCK, np.float32(0)
                for direction in range(first, mix.directions, symmetry_step):
                    strongest = max(strongest, abs(element(table, start + direction * BLOCK)))
                opposition += strongest
            least = min(least, opposition)
        candidates[index, EVIDENCE] -= least


@lean_kernel
def oppose_discs(
    responses: Responses,
    mix: Mixer,
    weight: float,
    damps: bool,
    fetched: np.ndarray,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    """Count the part of Σ_j |steerable pair| that noise does not explain against a disc."""
    current, zero, one = -1, np.float32(0), np.float32(1)
    for index in range(count):
        position = int(candidates[index, POSITION])
        if position // BLOCK != current:
            move_to(responses, position // BLOCK, current, mix, fetched, table)
            current = position // BLOCK
            asymmetry = repeat_block(0)
            for scale in range(mix.scales):
                first, second = load_block(table, 2 * scale * BLOCK), load_block(table, (2 * scale + 1) * BLOCK)
                asymmetry = asymmetry + square_root(first * first + second * second)
            store(table, 0, asymmetry)
        excess = element(table, position % BLOCK) - np.float32(DISC_FORGIVEN) * candidates[index, FAINTEST]
        penalty = np.float32(weight) * max(excess, zero)
        if damps:
            candidates[index, EVIDENCE] /= one + (penalty / candidates[index, EXPECTED]) ** 2
        else:
            candidates[index, EVIDENCE] -= penalty


@lean_kernel
def keep_positive(candidates: np.ndarray, count: int) -> int:
    """Move the candidates that survive to the front, and return their number."""
    kept = 0
    for index in range(count):
        survives = element(candidates, index * LANES + EVIDENCE) > 0
        store(candidates, kept * LANES, load(candidates, index * LANES))  # always: a branch would mispredict
        kept += survives
    return kept


@lean_kernel
def refine_widths(
    responses: Responses,
    mix: Mixer,
    steps_per_scale: float,
    fetched: np.ndarray,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    current = -1
    for index in range(count):
        block, lane = divmod(int(candidates[index, POSITION]), BLOCK)
        if block != current:
            move_to(responses, block, current, mix, fetched, table)
            current = block
        sign, estimate = 1 if candidates[index, HEIGHT] > 0 else -1, 1 + candidates[index, SCALE] * steps_per_scale
        best, peak = 1, -np.inf
        for step in range(1, mix.scales - 1):
            if abs(step - estimate) <= RIM_REACH and sign * table[step, lane] > peak:
                best, peak = step, sign * table[step, lane]
        shift = parabola_peak(sign * table[best - 1, lane], peak, sign * table[best + 1, lane])
        candidates[index, SCALE] = max(best - 1 + shift, 0) / steps_per_scale
