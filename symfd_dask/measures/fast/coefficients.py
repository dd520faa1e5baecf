"""From the basis responses of one block of pixels to all of a family's coefficients."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper
from symfd_dask.measures.fast.basis import Basis
from symfd_dask.measures.fast.simd import BLOCK, element, load_block, prefetch, repeat_block, store

_GROUP = 4  # mirror pairs whose sums stay in registers together


class Mixer(NamedTuple):
    weights: np.ndarray  # (group, filter, pair in the group)
    targets: np.ndarray  # (pair, 2): where its coefficients go in the table
    symmetric: int
    scales: int
    directions: int


def mixer(basis: Basis) -> Mixer:
    scales, directions, rank = basis.weights.shape
    weights: np.ndarray = basis.weights[:, basis.mirror_pairs[:, 0]].reshape(-1, rank)
    targets = (np.arange(scales)[:, None, None] * directions + basis.mirror_pairs).reshape(-1, 2)
    spare = -len(weights) % _GROUP
    weights = np.pad(weights, [(0, spare), (0, 0)]).reshape(-1, _GROUP, rank).transpose(0, 2, 1)
    targets = np.pad(targets, [(0, spare), (0, 0)], constant_values=scales * directions)
    return Mixer(np.ascontiguousarray(weights), targets * BLOCK, basis.symmetric, scales, directions)


def table_shape(basis: Basis) -> tuple[int, int]:
    """(scale and direction, pixel), with one more row for a last group's spare pairs."""
    return basis.weights.shape[0] * basis.weights.shape[1] + 1, BLOCK


@helper
def block_start(responses: np.ndarray, block: int) -> tuple[int, int]:
    """The offset of a block's first response, and the step from filter to filter."""
    blocks = responses.shape[2] // 2
    return ((block // blocks) * responses.shape[1] * blocks + block % blocks) * BLOCK, blocks * BLOCK


@helper
def fill_table(responses: np.ndarray, block: int, mix: Mixer, table: np.ndarray) -> None:
    weights, targets = mix.weights, mix.targets
    groups, rank = weights.shape[:2]
    start, step = block_start(responses, block)
    for index in range(rank):
        prefetch(responses, start + index * step + 2 * BLOCK)
    for group in range(groups):
        for part in range(2):
            first = second = third = fourth = repeat_block(0)
            for index in range(mix.symmetric if part else 0, rank if part else mix.symmetric):
                response, at = load_block(responses, start + index * step), (group * rank + index) * _GROUP
                first = first + response * element(weights, at)
                second = second + response * element(weights, at + 1)
                third = third + response * element(weights, at + 2)
                fourth = fourth + response * element(weights, at + 3)
            at = group * _GROUP * 2
            _deposit(table, targets, at, first, part)
            _deposit(table, targets, at + 2, second, part)
            _deposit(table, targets, at + 4, third, part)
            _deposit(table, targets, at + 6, fourth, part)


@helper
def _deposit(table: np.ndarray, targets: np.ndarray, at: int, values: np.ndarray, part: int) -> None:
    """Store S; then, given A, store S - A for the mirror image and S + A for the molecule."""
    own = element(targets, at)
    if part == 0:
        store(table, own, values)
    else:
        symmetric = load_block(table, own)
        store(table, element(targets, at + 1), symmetric - values)
        store(table, own, symmetric + values)
