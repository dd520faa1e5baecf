"""From the basis responses of one block of pixels to all of a family's coefficients.

A filter's responses lie `PITCH` after the last one's, which is room for two blocks.
"""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.basis import Basis
from symfd_dask.measures.planar.fast.responses import PITCH
from symfd_dask.measures.simd import BLOCK, element, load_block, repeat_block, store

_SCALES, _PAIRS = 6, 3  # whose sums stay in registers together


class Mixer(NamedTuple):
    ends: np.ndarray  # for each harmonic and group of scales, where its terms end
    terms: np.ndarray  # the offset of each term's filter
    weights: np.ndarray  # (term, scale in the group)
    steering: np.ndarray  # (group of mirror pairs, harmonic, pair in the group)
    targets: np.ndarray  # (pair, 2): where its coefficients go among a scale's
    by_direction: np.ndarray  # the steering as (direction, harmonic)
    symmetric: int
    scales: int
    filters: int


def mixer(basis: Basis, sums: int | None = None) -> Mixer:
    """For `fill_harmonics`; or, with so many sums in place of the scales, for `fill_sums`."""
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
        terms=filters * PITCH,
        weights=np.ascontiguousarray(groups[group, :, filters]),
        steering=np.ascontiguousarray(steering),
        targets=pairs * BLOCK,
        by_direction=basis.steering,
        symmetric=basis.symmetric,
        scales=len(weights),
        filters=basis.rank,
    )


@lean_helper
def padded_scales(mix: Mixer) -> int:
    """How many blocks each harmonic has after `fill_harmonics`."""
    return (mix.scales + _SCALES - 1) // _SCALES * _SCALES


@lean_helper
def fill_sums(fetched: np.ndarray, start: int, mix: Mixer, harmonics: np.ndarray, table: np.ndarray) -> None:
    """Of both blocks, as (sum, block, direction)."""
    term = 0
    for index in range(len(mix.ends)):
        upper = lower = repeat_block(0)
        while term < element(mix.ends, index):
            source, weight = start + element(mix.terms, term), element(mix.weights, term)
            upper = upper + load_block(fetched, source) * weight
            lower = lower + load_block(fetched, source + BLOCK) * weight
            term += 1
        store(harmonics, 2 * index * BLOCK, upper)
        store(harmonics, (2 * index + 1) * BLOCK, lower)
    _steer(harmonics, mix, 2 * mix.scales, 2 * mix.scales * BLOCK, table)


@lean_helper
def fill_harmonics(fetched: np.ndarray, start: int, mix: Mixer, harmonics: np.ndarray) -> None:
    """Of the block at `start`, as (harmonic, scale)."""
    term = 0
    for group in range(len(mix.ends)):
        a = b = c = d = e = f = repeat_block(0)
        while term < element(mix.ends, group):
            response, at = load_block(fetched, start + element(mix.terms, term)), term * _SCALES
            a = a + response * element(mix.weights, at)
            b = b + response * element(mix.weights, at + 1)
            c = c + response * element(mix.weights, at + 2)
            d = d + response * element(mix.weights, at + 3)
            e = e + response * element(mix.weights, at + 4)
            f = f + response * element(mix.weights, at + 5)
            term += 1
        for scale in range(_SCALES):
            store(harmonics, (group * _SCALES + scale) * BLOCK, (a, b, c, d, e, f)[scale])


@lean_helper
def fill_table(harmonics: np.ndarray, mix: Mixer, table: np.ndarray) -> None:
    """Of those, as (scale, direction)."""
    _steer(harmonics, mix, mix.scales, padded_scales(mix) * BLOCK, table)


@lean_helper
def _steer(harmonics: np.ndarray, mix: Mixer, count: int, step: int, table: np.ndarray) -> None:
    """From `count` blocks of each harmonic, which lie `step` apart, to the directions."""
    (directions, total), weights = mix.by_direction.shape, mix.steering
    for group in range(len(weights)):
        at, first = group * total * _PAIRS, 2 * group * _PAIRS
        for block in range(count):
            source, target = block * BLOCK, block * directions * BLOCK
            symmetric = _steered(harmonics, source, step, weights, at, 0, mix.symmetric)
            antisymmetric = _steered(harmonics, source, step, weights, at, mix.symmetric, total)
            for pair in range(_PAIRS):
                one, other = symmetric[pair], antisymmetric[pair]
                store(table, target + element(mix.targets, first + 2 * pair + 1), one - other)
                store(table, target + element(mix.targets, first + 2 * pair), one + other)


@lean_helper
def _steered(
    harmonics: np.ndarray, source: int, step: int, weights: np.ndarray, at: int, low: int, high: int
) -> Any:
    """For each of three pairs."""
    a = b = c = repeat_block(0)
    for index in range(low, high):
        block, own = load_block(harmonics, source + index * step), at + index * _PAIRS
        a = a + block * element(weights, own)
        b = b + block * element(weights, own + 1)
        c = c + block * element(weights, own + 2)
    return a, b, c
