"""From the basis responses of one block of pixels to all of a family's coefficients."""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.basis import Basis
from symfd_dask.measures.planar.fast.responses import Responses, fetch, widen
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, element, load_block, repeat_block, store

_SCALES, _PAIRS = 4, 3  # whose sums stay in registers together


class Mixer(NamedTuple):
    ends: np.ndarray  # for each harmonic and group of scales, where its terms end
    terms: np.ndarray  # the offset of each term's filter
    weights: np.ndarray  # (term, scale in the group)
    steering: np.ndarray  # (group of mirror pairs, harmonic, pair in the group)
    targets: np.ndarray  # (pair, 2): where its coefficients go among a scale's
    symmetric: int
    scales: int
    directions: int


def mixer(basis: Basis, sums: int | None = None) -> Mixer:
    """For `fill_table`; or, with so many sums in place of the scales, for `fill_sums`."""
    weights = (
        basis.weights
        if sums is None
        else np.array([weights.sum(0) for weights in np.array_split(basis.weights, sums)])
    )
    together = 1 if sums else _SCALES
    groups = np.pad(weights, [(0, -len(weights) % together), (0, 0)]).reshape(-1, together, basis.rank)
    harmonics = np.arange(basis.steering.shape[1])
    used = (basis.harmonics == harmonics[:, None, None]) & groups.any(1)
    _, group, filters = np.nonzero(used)
    pairs = np.pad(basis.mirror_pairs, [(0, -len(basis.mirror_pairs) % _PAIRS), (0, 0)], "edge")
    steering = basis.steering[pairs[:, 0]].reshape(-1, _PAIRS, len(harmonics)).transpose(0, 2, 1)
    return Mixer(
        ends=used.sum(2).cumsum(),
        terms=filters * BLOCK,
        weights=np.ascontiguousarray(groups[group, :, filters]),
        steering=np.ascontiguousarray(steering),
        targets=pairs * BLOCK,
        symmetric=basis.symmetric,
        scales=len(weights),
        directions=len(basis.steering),
    )


def table_for(*mixers: Mixer) -> np.ndarray:
    """(scale and direction, pixel), and then room for the harmonics."""
    rows = max(mix.scales * mix.directions + len(mix.ends) * mix.weights.shape[1] for mix in mixers)
    return scratch("table", (rows, BLOCK))


@lean_kernel
def move_to(
    responses: Responses, block: int, earlier: int, mix: Mixer, fetched: np.ndarray, table: np.ndarray
) -> None:
    """Fill the table for a block, coming from an earlier one or from -1."""
    strip, row = divmod(block, responses.blocks)
    if strip != earlier // responses.blocks:
        widen(responses, strip)
    fetch(responses, strip, row, fetched, 0)
    fill_table(fetched, 0, mix, table)


@lean_helper
def fill_sums(fetched: np.ndarray, start: int, mix: Mixer, table: np.ndarray) -> None:
    harmonics, term = mix.scales * mix.directions * BLOCK, 0
    for index in range(len(mix.ends)):
        harmonic = repeat_block(0)
        while term < element(mix.ends, index):
            response = load_block(fetched, start + element(mix.terms, term))
            harmonic, term = harmonic + response * element(mix.weights, term), term + 1
        store(table, harmonics + index * BLOCK, harmonic)
    _steer(mix, mix.scales * BLOCK, table)


@lean_helper
def fill_table(fetched: np.ndarray, start: int, mix: Mixer, table: np.ndarray) -> None:
    harmonics, term = mix.scales * mix.directions * BLOCK, 0
    for group in range(len(mix.ends)):
        first = second = third = fourth = repeat_block(0)
        while term < element(mix.ends, group):
            response, at = load_block(fetched, start + element(mix.terms, term)), term * _SCALES
            first = first + response * element(mix.weights, at)
            second = second + response * element(mix.weights, at + 1)
            third = third + response * element(mix.weights, at + 2)
            fourth = fourth + response * element(mix.weights, at + 3)
            term += 1
        at = harmonics + group * _SCALES * BLOCK
        store(table, at, first)
        store(table, at + BLOCK, second)
        store(table, at + 2 * BLOCK, third)
        store(table, at + 3 * BLOCK, fourth)
    _steer(mix, (mix.scales + _SCALES - 1) // _SCALES * _SCALES * BLOCK, table)


@lean_helper
def _steer(mix: Mixer, step: int, table: np.ndarray) -> None:
    """From the harmonics, which lie `step` apart, to the directions."""
    harmonics, (groups, count) = mix.scales * mix.directions * BLOCK, mix.steering.shape[:2]
    for scale in range(mix.scales):
        source, target = harmonics + scale * BLOCK, scale * mix.directions * BLOCK
        for group in range(groups):
            at = group * count * _PAIRS
            symmetric = _steered(table, source, step, mix.steering, at, 0, mix.symmetric)
            antisymmetric = _steered(table, source, step, mix.steering, at, mix.symmetric, count)
            _deposit(table, target, mix.targets, group * _PAIRS, symmetric[0], antisymmetric[0])
            _deposit(table, target, mix.targets, group * _PAIRS + 1, symmetric[1], antisymmetric[1])
            _deposit(table, target, mix.targets, group * _PAIRS + 2, symmetric[2], antisymmetric[2])


@lean_helper
def _steered(table: np.ndarray, source: int, step: int, steering: np.ndarray, at: int, low: int, high: int) -> Any:
    first = second = third = repeat_block(0)
    for index in range(low, high):
        harmonic = load_block(table, source + index * step)
        first = first + harmonic * element(steering, at + index * _PAIRS)
        second = second + harmonic * element(steering, at + index * _PAIRS + 1)
        third = third + harmonic * element(steering, at + index * _PAIRS + 2)
    return first, second, third


@lean_helper
def _deposit(
    table: np.ndarray, start: int, targets: np.ndarray, pair: int, symmetric: Any, antisymmetric: Any
) -> None:
    store(table, start + element(targets, 2 * pair + 1), symmetric - antisymmetric)
    store(table, start + element(targets, 2 * pair), symmetric + antisymmetric)
