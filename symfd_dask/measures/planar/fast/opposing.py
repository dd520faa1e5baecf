"""What further families say of a blob's candidates; and the fit at pixels that a model has chosen."""

import math

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.coefficients import Mixer, fill_harmonics, fill_table
from symfd_dask.measures.planar.fast.discs import asymmetry, unexplained
from symfd_dask.measures.planar.fast.primary import (
    DIRECTION,
    EVIDENCE,
    EXPECTED,
    FAINTEST,
    HEIGHT,
    POSITION,
    SCALE,
    Rules,
    fit,
    parabola_peak,
    search,
)
from symfd_dask.measures.planar.fast.responses import Responses, fetch
from symfd_dask.measures.planar.fast.screening import Bench
from symfd_dask.measures.planar.matches import RIM_REACH
from symfd_dask.measures.simd import BLOCK, element, store


@lean_helper
def _move_to(responses: Responses, rows: int, block: int, earlier: int, mix: Mixer, bench: Bench) -> None:
    """Fill the harmonics of a block, coming from an earlier one or from -1."""
    if block // 2 != earlier // 2:
        fetch(responses, block // rows, block % rows & -2, bench.fetched, 0)
    fill_harmonics(bench.fetched, block % 2 * BLOCK, mix, bench.harmonics)


@lean_kernel
def fit_at(
    responses: Responses, rows: int, mix: Mixer, bench: Bench, candidates: np.ndarray, rules: Rules
) -> None:
    """Describe the best molecule of the rules' polarity at the candidates' positions, whatever its measure."""
    current = -1
    for row in candidates:
        block, lane = divmod(int(row[POSITION]), BLOCK)
        if block != current:
            _move_to(responses, rows, block, current, mix, bench)
            fill_table(bench.harmonics, mix, bench.table)
            search(bench.table, mix, rules, True, bench.found)
            current = block
        fit(bench.table, mix, rules, np.float32(0), bench.found, lane, row)
        row[EVIDENCE] = row[EXPECTED] = 1


@lean_kernel
def oppose_tensors(
    responses: Responses,
    rows: int,
    mix: Mixer,
    bench: Bench,
    candidates: np.ndarray,
    symmetry_step: int,
    twin_step: int,
) -> None:
    """Subtract Σ_j max_θ |c(j, θ)| over the directions that are equivalent to θ*, or to its twin if less."""
    current, directions = -1, len(mix.by_direction)
    for row in candidates:
        block, lane = divmod(int(row[POSITION]), BLOCK)
        if block != current:
            _move_to(responses, rows, block, current, mix, bench)
            fill_table(bench.harmonics, mix, bench.table)
            current = block
        best, least = int(row[DIRECTION]), np.float32(np.inf)
        for twin in range(2 if twin_step else 1):
            first, opposition = (best + twin * twin_step) % symmetry_step, np.float32(0)
            for scale in range(mix.scales):
                start, strongest = scale * directions * BLOCK + lane, np.float32(0)
                for direction in range(first, directions, symmetry_step):
                    strongest = max(strongest, abs(element(bench.table, start + direction * BLOCK)))
                opposition += strongest
            least = min(least, opposition)
        row[EVIDENCE] -= least


@lean_kernel
def finish_discs(
    responses: Responses, rows: int, mix: Mixer, bench: Bench, candidates: np.ndarray, is_rim: bool, factor: float
) -> None:
    """Refine their widths, with so many of the rim's steps for each scale; or damp them, with this weight."""
    current, harmonics = -1, bench.harmonics
    for row in candidates:
        block, lane = divmod(int(row[POSITION]), BLOCK)
        if block != current:
            _move_to(responses, rows, block, current, mix, bench)
            if not is_rim:
                store(harmonics, 0, asymmetry(harmonics, mix, 0))
            current = block
        if is_rim:
            row[SCALE] = _rim_step(harmonics, mix.scales, lane, 1 + row[SCALE] * factor, row[HEIGHT]) / factor
        else:
            penalty = np.float32(factor) * unexplained(element(harmonics, lane), row[FAINTEST])
            row[EVIDENCE] /= np.float32(1) + (penalty / row[EXPECTED]) ** 2


@lean_helper
def _rim_step(rim: np.ndarray, steps: int, lane: int, estimate: float, height: np.float32) -> float:
    """Near an estimate, where the rim's molecules respond most. They start one step early."""
    sign, best, peak = np.float32(1 if height > 0 else -1), 1, np.float32(-np.inf)
    for step in range(max(math.ceil(estimate - RIM_REACH), 1), min(int(estimate + RIM_REACH) + 1, steps - 1)):
        value = sign * element(rim, step * BLOCK + lane)
        best, peak = step if value > peak else best, max(value, peak)
    at = best * BLOCK + lane
    return max(best - 1 + parabola_peak(sign * element(rim, at - BLOCK), peak, sign * element(rim, at + BLOCK)), 0)
