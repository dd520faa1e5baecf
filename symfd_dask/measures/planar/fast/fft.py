"""An inverse FFT of eight columns at once.

A library FFT cannot skip the columns of the halo, nor write the layout that the measures read.
This one works on a strip that stays in the first-level cache: one block for each sample.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.planar.fast.butterflies import RADICES, first_butterfly, later_butterfly
from symfd_dask.measures.simd import BLOCK, element, prefetch

_COST = {3: 1.05, 4: 1.0, 5: 1.4, 6: 1.5, 8: 1.55}  # of one pass, for each sample
_OTHER_COST = 2.0  # of the product and the transposition
_ASKED = 3  # cache lines with each butterfly, so that the memory works while the sums do

Place = tuple[np.ndarray, int]  # an array of three axes, and an offset in it


class Transform(NamedTuple):
    radices: np.ndarray
    twiddles: np.ndarray  # cos and sin, in the order in which the passes after the first need them
    order: np.ndarray  # for each of the first pass's butterflies, the offset of its first sample


@cache
def _radices(size: int) -> tuple[int, ...] | None:
    """The cheapest passes for a size, if there are any."""
    if size == 1:
        return ()
    rests = ((radix, _radices(size // radix)) for radix in RADICES[::-1] if size % radix == 0)
    return min(((radix, *rest) for radix, rest in rests if rest is not None), key=_cost, default=None)


def _cost(radices: tuple[int, ...]) -> float:
    return round(_OTHER_COST + sum(_COST[radix] for radix in radices), 6)


def cheapest_size(at_least: int) -> int:
    usable = ((size, radices) for size in itertools.count(at_least) if (radices := _radices(size)))
    return min(itertools.islice(usable, 6), key=lambda choice: choice[0] ** 2 * _cost(choice[1]))[0]


def plan_transform(size: int) -> Transform:
    radices = _radices(size)
    assert radices
    turns = [
        np.outer(np.arange(span := math.prod(radices[:index])), np.arange(1, radix)).ravel() / (span * radix)
        for index, radix in enumerate(radices)
    ]
    twiddles = np.exp(2j * np.pi * np.concatenate(turns)[radices[0] - 1 :]).astype(np.complex64)
    digit_reversed = np.arange(size).reshape(radices).T.ravel()
    return Transform(np.array(radices), twiddles.view(np.float32), digit_reversed[:: radices[0]] * BLOCK)


@lean_kernel
def inverse(source: Place, target: Place, transform: Transform, needed_next: tuple[Place, Place]) -> None:
    """From consecutive samples to others elsewhere, without scaling.

    Meanwhile as many samples at each of two places are brought into the cache.
    """
    (source_array, start), (samples, offset), ((one, one_at), (other, other_at)) = source, target, needed_next
    radices, twiddles, order = transform
    span = element(radices, 0)
    end, twiddle, asked = offset + span * len(order) * BLOCK, 0, 0
    for index in range(len(order)):
        at = offset + index * span * BLOCK
        first_butterfly(span, source_array, start + element(order, index), len(order) * BLOCK, samples, at)
    for index in range(1, len(radices)):
        radix, step = element(radices, index), span * BLOCK
        for first in range(span):
            at = offset + first * BLOCK
            while at < end:
                later_butterfly(radix, samples, at, step, twiddles, twiddle)
                if asked < end - offset:
                    for line in range(_ASKED):
                        prefetch(one, one_at + asked + line * BLOCK)
                        prefetch(other, other_at + asked + line * BLOCK)
                    asked += _ASKED * BLOCK
                at += radix * step
            twiddle += 2 * radix - 2
        span *= radix
