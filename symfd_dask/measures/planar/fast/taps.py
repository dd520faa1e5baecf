"""A bank's bases as the kernels apply them: for each frequency down the columns, a few taps along the rows.

A molecule's long tails are smooth, so only the lowest frequencies need all of its width. The taps also undo the
blur of going to a coarser grid and back.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symfd_dask.measures.planar.fast.basis import Basis, Level, waves_of
from symfd_dask.measures.planar.fast.fft import cheapest_size, plan_for
from symfd_dask.measures.planar.fast.grids import TAPS, interpolator, node_count, round_trip_gain
from symfd_dask.measures.simd import BLOCK

WIDENED_TOGETHER = 6  # filters, whose sums stay in registers
# Of a basis's tolerance: the error that a filter may gain at each frequency. It spreads down the whole cell, and
# so must stay below the `ROUNDING_FLOOR`.
_DROPPED = 0.0005
_SHARING = 1.12  # a level takes another's spectrum if that is no more than so many times as long as its own

LEVEL = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("power", "odd", "filters", "symmetric"),  # its step is 2 ** power; the symmetric filters come first
            *("margin", "size", "spectrum", "pitch"),  # nodes around the cell; its spectrum's length, start, row
            *("values", "stride", "widened"),  # in the work array: its strips' start and row, and its widened rows
            *("counts", "places", "radices"),  # among the integers: its taps at each frequency, and the FFT's plan
            *("weights", "twiddles", "interpolator"),  # among the floats; the last is its middle
        )
    ]
)


class Taps(NamedTuple):
    levels: np.ndarray  # of LEVEL
    integers: np.ndarray
    floats: np.ndarray  # the weights are (frequency, pair of filters, tap, filter)
    work_size: int  # it starts with room for one frequency's folded nodes
    spectra_size: int  # of the whole bank's


def transform_size(side: int, step: int, margin: int) -> int:
    return cheapest_size(node_count(side, step) + 2 * margin)


def spectrum_pitch(side: int, step: int, margin: int) -> int:
    """An odd number of blocks, like the other rows, which keeps them out of each other's cache sets."""
    return (-(-node_count(-(-side // BLOCK) * BLOCK, step) // BLOCK) + -(-2 * margin // BLOCK) | 1) * BLOCK


def taps_for(bases: Sequence[Basis], side: int) -> list[Taps]:
    """For cells up to a size."""
    margins, starts, end = dict[tuple[int, int], int](), dict[tuple[int, int], int](), 0
    for step, radius in sorted({(own.step, own.radius) for basis in bases for own in basis.levels}, reverse=True):
        size = transform_size(side, step, radius)
        near = (
            wide for own, wide in starts if own == step and transform_size(side, step, wide) <= _SHARING * size
        )
        margins[step, radius] = next(near, radius)
        if margins[step, radius] == radius:
            starts[step, radius], end = end, end + 2 * (size // 2 + 1) * spectrum_pitch(side, step, radius)
    return [_laid_out(basis, side, margins, starts, end) for basis in bases]


def _laid_out(
    basis: Basis, side: int, margins: dict[tuple[int, int], int], starts: dict[tuple[int, int], int], end: int
) -> Taps:
    levels, integers, floats = np.zeros(len(basis.levels), LEVEL), list[np.ndarray](), list[np.ndarray]()
    work = 4 * BLOCK * max(level.radius + 1 for level in basis.levels)
    for record, level in zip(levels, basis.levels, strict=True):
        step, margin, filters = level.step, margins[level.step, level.radius], len(level.parities)
        size, stride = transform_size(side, step, margin), (filters + 1 | 1) * BLOCK
        widened = work + size * stride * (2 if step > 1 else 1)
        fields = {"power": step.bit_length() - 1, "odd": level.odd, "filters": filters}
        fields |= {"symmetric": int((level.parities > 0).sum()), "margin": margin, "size": size}
        fields |= {"spectrum": starts[step, margin], "pitch": spectrum_pitch(side, step, margin)}
        fields |= {"values": work, "stride": stride, "widened": widened}
        work = widened + TAPS * (filters + WIDENED_TOGETHER) * BLOCK

        (counts, weights), plan, centred = _fitted(level, size), plan_for(size), np.pad(interpolator(step), BLOCK)
        for arrays, named in (
            (integers, {"counts": counts, "places": plan.places, "radices": plan.radices}),
            (floats, {"weights": weights, "twiddles": plan.twiddles, "interpolator": centred}),
        ):
            for name, values in named.items():
                fields[name] = sum(map(len, arrays))
                arrays.append(values)
        fields["interpolator"] += len(centred) // 2
        for name, value in fields.items():
            record[name] = value
    return Taps(levels, np.concatenate(integers), np.concatenate(floats, dtype=np.float32), work, end)


def _fitted(level: Level, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts of taps, and their weights, by least squares."""
    nodes = level.radius + 1
    down, across = np.arange(size // 2 + 1) * 2 * np.pi / size, (np.arange(2 * nodes) + 0.5) * np.pi / (2 * nodes)
    down_gain, across_gain = (round_trip_gain(along / level.step, level.step)[:, None] for along in (down, across))
    down_waves, across_waves = waves_of(down, nodes), waves_of(across, nodes)

    # On an orthogonal basis whose nth member has n taps, what a shorter filter leaves out is a plain sum.
    fits, is_needed = [], np.zeros((len(down), nodes), bool)
    for parity, first in ((1, 0), (-1, 1)):  # an antisymmetric filter has no middle tap
        chosen, waves = level.parities == parity, across_waves[parity][:, first:]
        orthogonal, triangle = np.linalg.qr(waves * across_gain)
        rows = down_waves[-parity if level.odd else parity] @ level.quadrants[chosen, :, first:]
        shares = rows @ (waves.T @ orthogonal)
        left_out = np.sqrt(np.cumsum(shares[..., ::-1] ** 2, -1)[..., ::-1] / len(across))
        is_needed[:, first:] |= (left_out > _DROPPED * level.tolerances[chosen, None, None]).any(0)
        fits.append((shares, np.linalg.inv(triangle).T, first))
    counts = is_needed.sum(1)
    counts[0] = nodes

    pairs, kept = [], np.arange(nodes) < counts[:, None]
    for shares, to_taps, first in fits:
        taps = np.pad((shares * kept[:, first:]) @ to_taps, [(0, len(shares) % 2), (0, 0), (first, 0)])
        taps *= (-1 if level.odd else 1) / (size * down_gain)
        taps[..., 0] /= 2  # the kernel adds the middle node to itself
        if not (level.odd or first):  # the mean stays zero
            taps[:, 0, 0] -= taps[:, 0].sum(-1)
        pairs.append(taps.reshape(-1, 2, len(down), nodes))
    weights = np.concatenate(pairs).transpose(2, 0, 3, 1)
    return counts, np.concatenate([weights[at, :, :count].ravel() for at, count in enumerate(counts)])
