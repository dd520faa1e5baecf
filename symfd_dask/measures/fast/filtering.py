"""Filtering a cell with a basis, two real filters to each complex transform.

Responses are laid out as (strip of 8 columns, filter, row, column in the strip), so that two rows
of a strip, a *block*, fill one cache line.
"""

import numpy as np
import scipy.fft

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.fast.basis import Basis
from symfd_dask.measures.fast.fft import inverse
from symfd_dask.measures.fast.scratch import scratch
from symfd_dask.measures.fast.simd import BLOCK, LANES, element, load, repeat_block, store, transpose


def respond(window: np.ndarray, radius: int, basis: Basis, odd: bool) -> np.ndarray:
    """The basis filters' responses, but for a margin of `radius`. Valid until the next call."""
    grid = basis.grid
    height, width = (size - 2 * radius for size in window.shape)
    by_columns = scipy.fft.rfft(window, grid.size, axis=1)[:, : grid.band + 1]
    spectrum = scipy.fft.fft(by_columns, grid.size, axis=0)
    packed = scratch("spectrum", (grid.strips, len(grid.frequencies), 2, LANES))
    _pack(spectrum, np.complex64(1j if odd else 1), packed)

    strips = -(-width // LANES)
    # An odd number of blocks to a filter keeps the filters out of each other's cache sets.
    responses = scratch("responses", (strips, len(basis.parities), 2 * ((height + 1) // 2 | 1), LANES))
    halfway = scratch("halfway", (strips, grid.strips * LANES + 1, 2, LANES))
    buffer = scratch("buffer", (grid.size + 2 * LANES, 2, LANES))
    buffer[grid.size :] = 0  # what a last, partial strip reads past the end
    rows = basis.transform.rows
    inside = rows[grid.frequencies]
    outside = np.setdiff1d(rows, inside, assume_unique=True)
    radices, twiddles = basis.transform.radices, basis.transform.twiddles
    _filter(
        packed, basis.spectra, basis.parities, radices, twiddles, inside, outside, radius,
        buffer.reshape(-1), halfway, responses,
    )  # fmt: skip
    return responses


@kernel
def _pack(spectrum: np.ndarray, factor: np.complex64, packed: np.ndarray) -> None:
    """Unfold half a spectrum into (strip of row frequencies, column frequency, part, lane)."""
    size, band, count = spectrum.shape[0], spectrum.shape[1] - 1, packed.shape[1]
    for row in range(packed.shape[0] * LANES):
        direct, mirrored = spectrum[(row - band) % size], spectrum[(band - row) % size]
        strip, lane = row // LANES, row % LANES
        for column in range(count):
            value = direct[column - band] if column >= band else np.conj(mirrored[band - column])
            value *= factor
            packed[strip, column, 0, lane] = value.real
            packed[strip, column, 1, lane] = value.imag


@helper
def _clear(buffer: np.ndarray, rows: np.ndarray) -> None:
    for row in rows:
        store(buffer, row, repeat_block(0))


@kernel
def _filter(
    packed: np.ndarray,
    spectra: np.ndarray,
    parities: np.ndarray,
    radices: np.ndarray,
    twiddles: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
    radius: int,
    buffer: np.ndarray,
    halfway: np.ndarray,
    responses: np.ndarray,
) -> None:
    frequency_strips, count = packed.shape[:2]
    strips, filters, rows = responses.shape[:3]
    band = spectra.shape[2] - 1
    for pair in range(filters // 2):
        # Along the rows, but only for row frequencies in the band.
        for strip in range(frequency_strips):
            _clear(buffer, outside)
            centre = (pair * frequency_strips + strip) * (band + 1) * BLOCK
            for column in range(count):
                at = centre + abs(column - band) * BLOCK
                first, second = load(spectra, at), load(spectra, at + LANES)
                if column < band:
                    first = first * element(parities, 2 * pair)
                    second = second * element(parities, 2 * pair + 1)
                at = (strip * count + column) * BLOCK
                real, imag = load(packed, at), load(packed, at + LANES)
                at = element(inside, column)
                store(buffer, at, real * first - imag * second)
                store(buffer, at + LANES, real * second + imag * first)
            inverse(buffer, radices, twiddles)
            for target in range(strips):
                source = (radius + target * LANES) * BLOCK
                at = (target * halfway.shape[1] + strip * LANES) * BLOCK
                transpose(buffer, source, halfway, at)
                transpose(buffer, source + LANES, halfway, at + LANES)

        # Along the columns, but only for those of the cell.
        for strip in range(strips):
            _clear(buffer, outside)
            for row in range(count):
                source, at = (strip * halfway.shape[1] + row) * BLOCK, element(inside, row)
                store(buffer, at, load(halfway, source))
                store(buffer, at + LANES, load(halfway, source + LANES))
            inverse(buffer, radices, twiddles)
            start = (strip * filters + 2 * pair) * rows * LANES
            for row in range(rows):
                source = (radius + row) * BLOCK
                store(responses, start + row * LANES, load(buffer, source))
                store(responses, start + (rows + row) * LANES, load(buffer, source + LANES))
