"""Filtering a cell with a basis, two real filters to each complex transform.

Responses are laid out as (strip of 8 columns, filter, row, column in the strip), so that two rows
of a strip, a *block*, fill one cache line.
"""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.fast.basis import Basis
from symfd_dask.measures.fast.fft import Transform, inverse
from symfd_dask.measures.fast.scratch import scratch
from symfd_dask.measures.fast.simd import BLOCK, LANES, element, load, load_block, repeat_block, store, transpose


def respond(window: np.ndarray, margin: int, basis: Basis) -> np.ndarray:
    """The basis filters' responses, but for a margin of the window. Valid until the next call."""
    grid, transform, radius = basis.grid, basis.transform, basis.radius
    height, width = (size - 2 * margin for size in window.shape)
    strips, count = -(-width // LANES), len(transform.in_band)
    buffer = scratch("buffer", (2 * grid.size + 4 * LANES, 2, LANES))
    buffer[grid.size :] = 0  # what a last, partial strip reads past the end
    buffer = buffer.reshape(-1)

    packed = scratch("spectrum", (grid.strips, count, 2, LANES))
    halfway = scratch("halfway", (grid.strips, -(-(width + 2 * radius) // LANES) * LANES + 1, 2, LANES))
    _transform(window, margin - radius, basis.odd, transform, buffer, halfway, packed)

    # An odd number of blocks to a filter keeps the filters out of each other's cache sets.
    responses = scratch("responses", (strips, len(basis.parities), 2 * ((height + 1) // 2 | 1), LANES))
    halfway = scratch("halfway", (strips, grid.strips * LANES + 1, 2, LANES))
    _filter(packed, basis.spectra, basis.parities, transform, radius, buffer, halfway, responses)
    return responses


@kernel
def _transform(
    window: np.ndarray,
    spare: int,
    odd: bool,
    transform: Transform,
    buffer: np.ndarray,
    halfway: np.ndarray,
    packed: np.ndarray,
) -> None:
    """The band of the window's spectrum, as (strip of row frequencies, column frequency, part, lane).

    `spare` pixels on each side are left out. The inverse transform serves, read at negated frequencies.
    """
    radices, twiddles, rows, negated = transform.radices, transform.twiddles, transform.rows, transform.negated
    height, width = window.shape[0] - 2 * spare, window.shape[1] - 2 * spare
    frequency_strips, count = packed.shape[:2]
    band_start = len(rows) * BLOCK
    for left in range(0, width, LANES):
        _clear(buffer, rows)
        for row in range(height):
            source, at = (spare + row) * window.shape[1] + spare + left, element(rows, row)
            if left + LANES <= width:
                store(buffer, at, load(window, source))
            else:
                for lane in range(width - left):
                    buffer[at + lane] = element(window, source + lane)
        inverse(buffer, radices, twiddles)
        for index in range(count):
            store(buffer, band_start + index * BLOCK, load_block(buffer, element(negated, index)))
        for strip in range(frequency_strips):
            source, at = band_start + strip * LANES * BLOCK, (strip * halfway.shape[1] + left) * BLOCK
            transpose(buffer, source, halfway, at)
            transpose(buffer, source + LANES, halfway, at + LANES)

    for strip in range(frequency_strips):
        _clear(buffer, rows[width:])
        for column in range(width):
            store(buffer, element(rows, column), load_block(halfway, (strip * halfway.shape[1] + column) * BLOCK))
        inverse(buffer, radices, twiddles)
        for index in range(count):
            source, at = element(negated, index), (strip * count + index) * BLOCK
            real, imag = load(buffer, source), load(buffer, source + LANES)
            store(packed, at, imag * -1.0 if odd else real)  # an odd filter's spectrum has a factor i
            store(packed, at + LANES, real if odd else imag)


@helper
def _clear(buffer: np.ndarray, rows: np.ndarray) -> None:
    for row in rows:
        store(buffer, row, repeat_block(0))


@kernel
def _filter(
    packed: np.ndarray,
    spectra: np.ndarray,
    parities: np.ndarray,
    transform: Transform,
    radius: int,
    buffer: np.ndarray,
    halfway: np.ndarray,
    responses: np.ndarray,
) -> None:
    radices, twiddles, inside, outside = (
        transform.radices,
        transform.twiddles,
        transform.in_band,
        transform.off_band,
    )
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
                store(buffer, at, load_block(halfway, source))
            inverse(buffer, radices, twiddles)
            start = (strip * filters + 2 * pair) * rows * LANES
            for row in range(rows):
                source = (radius + row) * BLOCK
                store(responses, start + row * LANES, load(buffer, source))
                store(responses, start + (rows + row) * LANES, load(buffer, source + LANES))
