"""Filtering a cell with one level of a basis, on that level's grid, a *strip* of 16 columns at a time.

Down the columns it goes by FFT, and along the rows by taps. So nothing is transposed, and a strip's responses are
still in the cache when they are read. A row of a strip is one sample of the FFT, whose halves stand for its real
and imaginary parts.
"""

from typing import Any

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.butterflies import times_i
from symfd_dask.measures.planar.fast.fft import inverse
from symfd_dask.measures.planar.fast.taps import Taps
from symfd_dask.measures.simd import BLOCK, element, load_block, prefetch, put, repeat_block, store

_AHEAD = 3  # frequencies, whose nodes are brought into the cache meanwhile


@lean_kernel
def transform(
    nodes: np.ndarray,
    start: int,
    height: int,
    width: int,
    taps: Taps,
    index: int,
    work: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Write a level's spectrum, from the nodes that begin at (`start`, `start`). Their last row goes on.

    For each frequency it has a row of the columns' sums with the cosine, and one with the sine.
    """
    level = taps.levels[index]
    size, places, spectrum, pitch = level.size, level.places, level.spectrum, level.pitch
    for strip in range(pitch // BLOCK):
        left = strip * BLOCK
        for row in range(size):
            source = (start + min(row, height - 1)) * nodes.shape[1] + start + left
            at = element(taps.integers, places + row) * BLOCK
            if left + BLOCK <= width:
                prefetch(nodes, source + 2 * BLOCK)
                store(work, at, load_block(nodes, source))
            else:
                store(work, at, repeat_block(0))
                for lane in range(width - left):
                    put(work, at + lane, element(nodes, source + lane))
        if left < width:
            inverse(work, 0, BLOCK, size, taps.integers, level.radices, taps.floats, level.twiddles)
        for frequency in range(size // 2 + 1):
            ahead = load_block(work, frequency * BLOCK)
            behind = load_block(work, (size - frequency if frequency else 0) * BLOCK)
            at = spectrum + 2 * frequency * pitch + left
            store(spectra, at, (ahead + behind) * 0.5)
            store(spectra, at + pitch, times_i(behind - ahead) * 0.5)


@lean_helper
def filter_strip(taps: Taps, level: Any, spectra: np.ndarray, strip: int, work: np.ndarray, start: int) -> None:
    """Write its (row, filter, column) into the work array, from `start` on."""
    size, stride, pitch, counts, places = level.size, level.stride, level.pitch, level.counts, level.places
    symmetric, filters, odd = level.symmetric, level.filters, level.odd
    middle, weight = level.spectrum + level.margin + strip * BLOCK, level.weights
    for frequency in range(size // 2 + 1):
        count = element(taps.integers, counts + frequency)
        _fold(spectra, middle + 2 * frequency * pitch, pitch, count, np.float32(1 - 2 * odd), work)
        ahead = start + element(taps.integers, places + frequency) * stride
        behind = start + element(taps.integers, places + (size - frequency if frequency else 0)) * stride
        own = 0
        while own < filters:  # a last pair may have a blank filter, whose place the next one takes
            is_symmetric = own < symmetric
            folded = 0 if is_symmetric != odd else 2 * BLOCK
            cosine = sine = next_cosine = next_sine = repeat_block(0)
            for _ in range(count):
                first, second = load_block(work, folded), load_block(work, folded + BLOCK)
                one, other = element(taps.floats, weight), element(taps.floats, weight + 1)
                cosine, sine = cosine + first * one, sine + second * one
                next_cosine, next_sine = next_cosine + first * other, next_sine + second * other
                folded, weight = folded + 4 * BLOCK, weight + 2
            _store_both(work, ahead + own * BLOCK, behind + own * BLOCK, cosine, sine)
            _store_both(work, ahead + (own + 1) * BLOCK, behind + (own + 1) * BLOCK, next_cosine, next_sine)
            own = min(own + 2, symmetric) if is_symmetric else own + 2
    for own in range(filters):
        inverse(work, start + own * BLOCK, stride, size, taps.integers, level.radices, taps.floats, level.twiddles)


@lean_helper
def _fold(spectra: np.ndarray, middle: int, pitch: int, count: int, sign: np.float32, folded: np.ndarray) -> None:
    """For each tap, the two nodes that it weighs: for filters that are even down the columns, and for odd ones.

    `sign` is the former's parity along the rows.
    """
    for row in range(2 * _AHEAD, 2 * _AHEAD + 2):
        for block in range(-(count // BLOCK) - 1, count // BLOCK + 2):
            prefetch(spectra, middle + row * pitch + block * BLOCK + BLOCK // 2)
    for tap in range(count):
        cosine, sine = load_block(spectra, middle + tap), load_block(spectra, middle + pitch + tap)
        left_cosine, left_sine = load_block(spectra, middle - tap), load_block(spectra, middle + pitch - tap)
        at = 4 * tap * BLOCK
        store(folded, at, cosine + left_cosine * sign)
        store(folded, at + BLOCK, sine + left_sine * sign)
        store(folded, at + 2 * BLOCK, sine - left_sine * sign)
        store(folded, at + 3 * BLOCK, left_cosine * sign - cosine)


@lean_helper
def _store_both(work: np.ndarray, ahead: int, behind: int, cosine: Any, sine: Any) -> None:
    """The samples of a frequency and of its negative."""
    store(work, behind, cosine + times_i(sine))
    store(work, ahead, cosine - times_i(sine))
