"""Filtering a cell with a basis, each level on its own grid, and two real filters to each complex transform."""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.basis import Basis, Level, spectra_of, waves_of
from symfd_dask.measures.planar.fast.fft import Transform, cheapest_size, inverse, plan_transform
from symfd_dask.measures.planar.fast.grids import BEFORE, Pyramid, node_count, round_trip_gain
from symfd_dask.measures.planar.fast.responses import Responses, lay_out, level_values
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    element,
    load,
    prefetch,
    put,
    repeat_block,
    store,
    transpose,
)


class Spectra(NamedTuple):
    """A level's filters, for cells up to some size."""

    transform: Transform
    size: int
    values: np.ndarray  # (pair of filters and strip of row frequencies, column frequency >= 0, filter and lane)


def transform_size(side: int, step: int, radius: int) -> int:
    return cheapest_size(node_count(side, step) + 2 * radius)


def spectra(level: Level, odd: bool, side: int) -> Spectra:
    size = transform_size(side, level.step, level.radius)
    frequencies, rows = np.arange(size // 2 + 1) * 2 * np.pi / size, np.arange(size)
    gain = size * round_trip_gain(frequencies / level.step, level.step)
    values = np.zeros((len(level.parities) // 2, -(-size // LANES), len(frequencies), 2, LANES), np.float32)
    whole = np.zeros((values.shape[1] * LANES, len(frequencies)), np.float32)
    waves, undoing = waves_of(frequencies, level.radius + 1), (1 / np.outer(gain, gain)).astype(np.float32)
    undoing[0, 0] = 0
    for index, parity in enumerate(map(int, level.parities)):
        quadrant = spectra_of(level.quadrants[index], parity, odd, waves) * undoing
        whole[:size] = quadrant[np.minimum(rows, size - rows)]
        whole[len(frequencies) :] *= -parity if odd else parity
        values[index // 2, :, :, index % 2] = whole.reshape(-1, LANES, len(frequencies)).transpose(0, 2, 1)
    return Spectra(plan_transform(size), size, values.reshape(-1, len(frequencies), BLOCK))


def respond(image: Pyramid, basis: Basis, levels: list[Spectra], name: str) -> Responses:
    """The basis filters' responses in a cell. Valid until the next call with this name."""
    responses = lay_out(image.shape, basis.levels, [level.size for level in levels], name)
    for index, (level, (transform, size, values)) in enumerate(zip(basis.levels, levels, strict=True)):
        nodes, margin = image.on_grid(level.step)
        height, width = (node_count(side, level.step) + 2 * level.radius for side in image.shape)
        start, strips = margin - level.radius - BEFORE * (level.step > 1), -(-size // LANES)
        buffer = scratch("buffer", (1, 2 * size + 4 * LANES, BLOCK))
        buffer[:, 2 * size :] = 0  # what a last, partial strip reads past the end
        packed = scratch("spectrum", (strips, size, BLOCK))
        halfway = scratch("halfway", (strips, strips * LANES + 1, BLOCK))
        _transform(nodes, start, height, width, basis.odd, transform, buffer, halfway, packed)
        target = level_values(responses, index)
        halfway = scratch("halfway", (2 * len(target) // len(level.parities), *halfway.shape[1:]))
        _filter(packed, values, level.parities, transform, level.radius, buffer, halfway, target)
    return responses


@lean_kernel
def _transform(
    nodes: np.ndarray,
    start: int,
    height: int,
    width: int,
    odd: bool,
    transform: Transform,
    buffer: np.ndarray,
    halfway: np.ndarray,
    packed: np.ndarray,
) -> None:
    """The spectrum of some nodes, as (strip of row frequencies, column frequency, part, lane).

    For real values, it is the conjugate of the inverse transform.
    """
    strips, size = packed.shape[:2]
    for row in range(size):
        store(buffer, row * BLOCK, repeat_block(0))
    for left in range(0, width, LANES):
        for row in range(height):
            source = (start + row) * nodes.shape[1] + start + left
            if left + LANES <= width:
                store(buffer, row * BLOCK, load(nodes, source))
            else:
                for lane in range(width - left):
                    put(buffer, row * BLOCK + lane, element(nodes, source + lane))
        inverse((buffer, 0), (buffer, size * BLOCK), transform, ((buffer, 0), (buffer, 0)))
        _spread(buffer, size, halfway, left)

    for strip in range(strips):
        source = strip * halfway.shape[1] * BLOCK
        for column in range(width, size):
            store(halfway, source + column * BLOCK, repeat_block(0))
        following = (halfway, source + halfway.shape[1] * BLOCK), (packed, (strip + 1) * size * BLOCK)
        inverse((halfway, source), (packed, strip * size * BLOCK), transform, following)
        for at in range(strip * size * BLOCK, (strip + 1) * size * BLOCK, BLOCK):
            real, imag = load(packed, at), load(packed, at + LANES)
            store(packed, at, imag if odd else real)  # an odd filter's spectrum has a factor i
            store(packed, at + LANES, real if odd else imag * -1.0)


@lean_helper
def _spread(buffer: np.ndarray, first: int, halfway: np.ndarray, place: int) -> None:
    """Transpose the samples from `first` on, eight to each strip of `halfway`."""
    for strip in range(halfway.shape[0]):
        source, at = (first + strip * LANES) * BLOCK, (strip * halfway.shape[1] + place) * BLOCK
        for line in range(LANES):  # two strips ahead
            prefetch(halfway, at + (2 * halfway.shape[1] + line) * BLOCK)
        transpose(buffer, source, halfway, at)
        transpose(buffer, source + LANES, halfway, at + LANES)


@lean_kernel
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
    frequency_strips, size = packed.shape[:2]
    strips, rows, pairs, half = len(halfway), responses.shape[1], len(parities) // 2, spectra.shape[1]
    for pair in range(pairs):
        signs = element(parities, 2 * pair), element(parities, 2 * pair + 1)
        for strip in range(frequency_strips):  # along the rows
            offset, source = (pair * frequency_strips + strip) * half * BLOCK, strip * size * BLOCK
            for at in range(0, half * BLOCK, BLOCK):
                _multiply(
                    packed, source, load(spectra, offset + at), load(spectra, offset + at + LANES), buffer, at
                )
            for at in range(half * BLOCK, size * BLOCK, BLOCK):
                first = load(spectra, offset + size * BLOCK - at)
                second = load(spectra, offset + size * BLOCK - at + LANES)
                _multiply(packed, source, first * signs[0], second * signs[1], buffer, at)
            following = (packed, source + size * BLOCK), (spectra, offset + half * BLOCK)
            inverse((buffer, 0), (buffer, size * BLOCK), transform, following)
            _spread(buffer, size + radius, halfway, strip * LANES)
        for strip in range(strips):  # along the columns, but only for those of the cell
            source, at = strip * halfway.shape[1] * BLOCK, (strip * pairs + pair) * rows * BLOCK
            following = (halfway, source + halfway.shape[1] * BLOCK), (responses, at + pairs * rows * BLOCK)
            inverse((halfway, source), (responses, at), transform, following)


@lean_helper
def _multiply(packed: np.ndarray, start: int, first: Any, second: Any, buffer: np.ndarray, at: int) -> None:
    real, imag = load(packed, start + at), load(packed, start + at + LANES)
    store(buffer, at, real * first - imag * second)
    store(buffer, at + LANES, real * second + imag * first)
