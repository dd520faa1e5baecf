"""An inverse FFT of eight columns at once.

A library FFT cannot skip the empty part of a band-limited spectrum or the halo of its output, nor
take the filter's product on the way in. This one can, because it works on a small buffer that
stays in the first-level cache: one row for each sample, eight real parts and then eight imaginary.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.fast.simd import BLOCK, LANES, element, load, store

_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _SIN_5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_25, _SIN_25 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)
_COST = {2: 0.7, 3: 0.9, 4: 1.0, 5: 1.35}  # of one pass, for each sample


class Transform(NamedTuple):
    radices: np.ndarray
    twiddles: np.ndarray  # cos and sin of 2πk / size, interleaved
    rows: np.ndarray  # the buffer offset at which frequency k goes in
    in_band: np.ndarray  # the same for the band's frequencies, in ascending order
    off_band: np.ndarray  # and for all others
    negated: np.ndarray  # the offset at which the negative of each of the band's frequencies comes out


def _radices(size: int) -> list[int] | None:
    radices = []
    for radix in (5, 4, 3, 2):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices if size == 1 else None


def cheapest_size(at_least: int) -> int:
    costs = {
        size: size**2 * (2 + sum(_COST[radix] for radix in radices))
        for size in range(at_least, at_least * 5 // 4 + 8)
        if (radices := _radices(size))
    }
    return min(costs, key=costs.__getitem__)


def plan_transform(size: int, band: np.ndarray) -> Transform:
    radices = _radices(size) or []
    digit_reversed = np.arange(size).reshape(radices[::-1]).T.ravel()
    twiddles = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32)
    rows = digit_reversed * BLOCK
    return Transform(
        np.array(radices), twiddles, rows, rows[band], np.setdiff1d(rows, rows[band]), -band % size * BLOCK
    )


@kernel
def inverse(buffer: np.ndarray, radices: np.ndarray, twiddles: np.ndarray) -> None:
    """Transform in place, without scaling, from digit-reversed to natural order."""
    size, span = len(twiddles) // 2, 1
    for radix in radices:
        step, stride = span * BLOCK, size // (span * radix)
        if radix == 4:
            _pass_4(buffer, twiddles, size * BLOCK, span, step, stride)
        elif radix == 5:
            _pass_5(buffer, twiddles, size * BLOCK, span, step, stride)
        elif radix == 3:
            _pass_3(buffer, twiddles, size * BLOCK, span, step, stride)
        else:
            _pass_2(buffer, twiddles, size * BLOCK, span, step, stride)
        span *= radix


@helper
def _twiddle(twiddles: np.ndarray, index: int) -> tuple[float, float]:
    return element(twiddles, 2 * index), element(twiddles, 2 * index + 1)


@helper
def _turned(buffer: np.ndarray, at: int, twiddle: tuple[float, float]) -> tuple[Any, Any]:
    real, imag = load(buffer, at), load(buffer, at + LANES)
    return real * twiddle[0] - imag * twiddle[1], real * twiddle[1] + imag * twiddle[0]


@helper
def _put(buffer: np.ndarray, at: int, real: Any, imag: Any) -> None:
    store(buffer, at, real)
    store(buffer, at + LANES, imag)


# In each pass, a to e are a butterfly's inputs, with r and i for their real and imaginary parts.


@helper
def _pass_2(buffer: np.ndarray, twiddles: np.ndarray, end: int, span: int, step: int, stride: int) -> None:
    for k in range(span):
        first = _twiddle(twiddles, k * stride)
        at = k * BLOCK
        while at < end:
            ar, ai = load(buffer, at), load(buffer, at + LANES)
            br, bi = _turned(buffer, at + step, first)
            _put(buffer, at, ar + br, ai + bi)
            _put(buffer, at + step, ar - br, ai - bi)
            at += 2 * step


@helper
def _pass_3(buffer: np.ndarray, twiddles: np.ndarray, end: int, span: int, step: int, stride: int) -> None:
    for k in range(span):
        first, second = _twiddle(twiddles, k * stride), _twiddle(twiddles, 2 * k * stride)
        at = k * BLOCK
        while at < end:
            ar, ai = load(buffer, at), load(buffer, at + LANES)
            br, bi = _turned(buffer, at + step, first)
            cr, ci = _turned(buffer, at + 2 * step, second)
            sum_r, sum_i = br + cr, bi + ci
            mid_r, mid_i = ar - sum_r * 0.5, ai - sum_i * 0.5
            side_r, side_i = (br - cr) * _SIN_3, (bi - ci) * _SIN_3
            _put(buffer, at, ar + sum_r, ai + sum_i)
            _put(buffer, at + step, mid_r - side_i, mid_i + side_r)
            _put(buffer, at + 2 * step, mid_r + side_i, mid_i - side_r)
            at += 3 * step


@helper
def _pass_4(buffer: np.ndarray, twiddles: np.ndarray, end: int, span: int, step: int, stride: int) -> None:
    for k in range(span):
        first, second = _twiddle(twiddles, k * stride), _twiddle(twiddles, 2 * k * stride)
        third = _twiddle(twiddles, 3 * k * stride)
        at = k * BLOCK
        while at < end:
            ar, ai = load(buffer, at), load(buffer, at + LANES)
            cr, ci = _turned(buffer, at + 2 * step, second)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi = _turned(buffer, at + step, first)
            dr, di = _turned(buffer, at + 3 * step, third)
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            _put(buffer, at, ar + br, ai + bi)
            _put(buffer, at + step, cr - di, ci + dr)
            _put(buffer, at + 2 * step, ar - br, ai - bi)
            _put(buffer, at + 3 * step, cr + di, ci - dr)
            at += 4 * step


@helper
def _pass_5(buffer: np.ndarray, twiddles: np.ndarray, end: int, span: int, step: int, stride: int) -> None:
    for k in range(span):
        first, second = _twiddle(twiddles, k * stride), _twiddle(twiddles, 2 * k * stride)
        third, fourth = _twiddle(twiddles, 3 * k * stride), _twiddle(twiddles, 4 * k * stride)
        at = k * BLOCK
        while at < end:
            br, bi = _turned(buffer, at + step, first)
            er, ei = _turned(buffer, at + 4 * step, fourth)
            br, bi, er, ei = br + er, bi + ei, br - er, bi - ei
            cr, ci = _turned(buffer, at + 2 * step, second)
            dr, di = _turned(buffer, at + 3 * step, third)
            cr, ci, dr, di = cr + dr, ci + di, cr - dr, ci - di
            ar, ai = load(buffer, at), load(buffer, at + LANES)
            _put(buffer, at, ar + br + cr, ai + bi + ci)
            mid_r, mid_i = ar + br * _COS_5 + cr * _COS_25, ai + bi * _COS_5 + ci * _COS_25
            side_r, side_i = er * _SIN_5 + dr * _SIN_25, ei * _SIN_5 + di * _SIN_25
            _put(buffer, at + step, mid_r - side_i, mid_i + side_r)
            _put(buffer, at + 4 * step, mid_r + side_i, mid_i - side_r)
            mid_r, mid_i = ar + br * _COS_25 + cr * _COS_5, ai + bi * _COS_25 + ci * _COS_5
            side_r, side_i = er * _SIN_25 - dr * _SIN_5, ei * _SIN_25 - di * _SIN_5
            _put(buffer, at + 2 * step, mid_r - side_i, mid_i + side_r)
            _put(buffer, at + 3 * step, mid_r + side_i, mid_i - side_r)
            at += 5 * step
