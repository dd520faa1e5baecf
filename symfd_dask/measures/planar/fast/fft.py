"""An inverse FFT of eight complex columns at once, in place.

A library's cannot be called on one narrow strip from inside a kernel, where the strip stays in the cache.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.butterflies import RADICES, butterfly, twiddled_butterfly
from symfd_dask.measures.simd import element

_COST = {3: 1.05, 4: 1.0, 5: 1.4, 6: 1.5, 8: 1.55}  # of one pass, for each sample
_OTHER_COST = 4.0  # of making the sample


class Plan(NamedTuple):
    radices: np.ndarray  # of the passes
    twiddles: np.ndarray  # cos and sin, in the order in which the passes after the first need them
    places: np.ndarray  # where each sample must lie beforehand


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
    return min(itertools.islice(usable, 6), key=lambda choice: choice[0] * _cost(choice[1]))[0]


def plan_for(size: int) -> Plan:
    radices = _radices(size)
    assert radices
    turns = [
        np.outer(np.arange(span := math.prod(radices[:index])), np.arange(1, radix)).ravel() / (span * radix)
        for index, radix in enumerate(radices)
    ]
    twiddles = np.exp(2j * np.pi * np.concatenate(turns)[radices[0] - 1 :]).astype(np.complex64)
    digit_reversed = np.arange(size).reshape(radices).T.ravel()
    return Plan(np.array(radices), twiddles.view(np.float32), np.argsort(digit_reversed))


@lean_helper
def inverse(
    samples: np.ndarray,
    start: int,
    stride: int,
    size: int,
    radices: np.ndarray,
    index: int,
    twiddles: np.ndarray,
    twiddle: int,
) -> None:
    """Of samples that lie `stride` apart, without scaling. The plan's arrays begin at `index` and `twiddle`."""
    end, span = start + size * stride, element(radices, index)
    at = start
    while at < end:
        butterfly(span, samples, at, stride)
        at += span * stride
    while span < size:
        radix, step = element(radices, index + 1), span * stride
        for first in range(span):
            at = start + first * stride
            while at < end:
                twiddled_butterfly(radix, samples, at, step, twiddles, twiddle)
                at += radix * step
            twiddle += 2 * radix - 2
        span, index = span * radix, index + 1
