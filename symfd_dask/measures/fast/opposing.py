"""The half of each measure that the opposing molecules take away, at the candidates alone."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.fast.basis import Basis
from symfd_dask.measures.fast.coefficients import Mixer, block_start, fill_table
from symfd_dask.measures.fast.primary import DIRECTION, EVIDENCE, EXPECTED, FAINTEST, POSITION
from symfd_dask.measures.fast.simd import (
    BLOCK,
    LANES,
    absolute,
    element,
    load,
    load_block,
    prefetch,
    repeat_block,
    square_root,
    store,
    total,
)
from symfd_dask.measures.fits import DISC_FORGIVEN


def weights_by_direction(basis: Basis) -> np.ndarray:
    """(direction, batch of scales, filter, scale in the batch), with an even number of filters."""
    scales, directions, rank = basis.weights.shape
    padded = np.pad(basis.weights, [(0, -scales % BLOCK), (0, 0), (0, rank % 2)])
    return np.ascontiguousarray(padded.reshape(-1, BLOCK, directions, rank + rank % 2).transpose(2, 0, 3, 1))


@kernel
def oppose_curves(responses: np.ndarray, weights: np.ndarray, candidates: np.ndarray, count: int) -> None:
    """Subtract Σ_j |c(j, θ*)|, with all scales of a pixel in one vector."""
    batches, rank = weights.shape[1:3]
    current = start = step = -1
    for index in range(count):
        position = int(candidates[index, POSITION])
        if position // BLOCK != current:
            current = position // BLOCK
            start, step = block_start(responses, current)
            for plane in range(rank):
                prefetch(responses, start + plane * step + 2 * BLOCK)
        pixel = start + position % BLOCK
        for batch in range(batches):
            at = (int(candidates[index, DIRECTION]) * batches + batch) * rank * BLOCK
            even = odd = repeat_block(0)  # two sums, so that one need not wait for the other
            for half in range(rank // 2):
                plane = 2 * half
                source = pixel + plane * step
                even = even + load_block(weights, at + plane * BLOCK) * element(responses, source)
                odd = odd + load_block(weights, at + (plane + 1) * BLOCK) * element(responses, source + step)
            candidates[index, EVIDENCE] -= total(absolute(even + odd))


@kernel
def oppose_tensors(
    responses: np.ndarray,
    mix: Mixer,
    symmetry_step: int,
    twin_step: int,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    """Subtract Σ_j max_θ |c(j, θ)| over the directions that are equivalent to θ*, or to its twin if less."""
    current = -1
    for index in range(count):
        position = int(candidates[index, POSITION])
        if position // BLOCK != current:
            current = position // BLOCK
            fill_table(responses, current, mix, table)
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


@kernel
def oppose_discs(
    responses: np.ndarray,
    mix: Mixer,
    weight: float,
    damps: bool,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    """Count the part of Σ_j |steerable pair| that noise does not explain against a disc."""
    current, zero, one = -1, np.float32(0), np.float32(1)
    for index in range(count):
        position = int(candidates[index, POSITION])
        if position // BLOCK != current:
            current = position // BLOCK
            fill_table(responses, current, mix, table)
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


@kernel
def keep_positive(candidates: np.ndarray, count: int) -> int:
    """Move the candidates that survive to the front, and return their number."""
    kept = 0
    for index in range(count):
        survives = element(candidates, index * LANES + EVIDENCE) > 0
        store(candidates, kept * LANES, load(candidates, index * LANES))  # always: a branch would mispredict
        kept += survives
    return kept
