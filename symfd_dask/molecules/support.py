"""Molecules as spatial kernels of finite support.

A Hilbert transform's tail never ends, so no halo would hold it. Each molecule is therefore
defined once, in space, inside a disc: the same kernel then serves every tile.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from symfd_dask.molecules.generators import Direction, Generator, Molecule

_TAPER_START = 0.7  # of the radius
_GRID_RADII = 3.5  # the period of the sampling grid; the tails of its copies must not matter


def kernels(molecules: Sequence[Molecule], radius: int, step: int = 1) -> Iterator[np.ndarray]:
    """Centred convolution kernels of molecules that differ only in direction, with samples `step` pixels apart."""
    sampled: dict[tuple[float, bool], np.ndarray] = {}
    taper = _taper(radius, step)
    for molecule in molecules:
        # Flips and transposition reach every direction from those of the first octant.
        angle, axis = abs(molecule.direction.angle), molecule.direction.shear_axis
        steep = angle > math.pi / 4 + 1e-9 if axis is None else axis == 1
        base = Direction(math.pi / 2 - angle if steep else angle, None if axis is None else 0)
        key = (round(base.angle, 9), axis is None)
        if key not in sampled:
            sampled[key] = _truncated(replace(molecule, direction=base), radius, step, taper)
        kernel = sampled[key].T[::-1, ::-1] if steep else sampled[key]
        yield kernel[:, ::-1] if molecule.direction.angle < 0 else kernel


def _taper(radius: int, step: int) -> np.ndarray:
    offsets = np.arange(radius // step + 1) * step
    distance = np.hypot(offsets[:, None], offsets) / (radius + 0.5)
    quadrant = (1 + np.cos(np.pi * np.clip((distance - _TAPER_START) / (1 - _TAPER_START), 0, 1))) / 2
    return np.pad(quadrant, (radius // step, 0), "reflect")


def _truncated(molecule: Molecule, radius: int, step: int, taper: np.ndarray) -> np.ndarray:
    whole = _untruncated(molecule, radius, step)
    centre = len(whole) // 2
    inside = (slice(centre - radius // step, centre + radius // step + 1),) * 2
    kernel = whole[inside] * taper

    # The mass that the taper took goes back on the tail. An even kernel thus keeps its zero mean,
    # and an edge's odd one, which gets it back side by side, keeps its response to a step.
    side = np.broadcast_to(1.0, whole.shape)
    if molecule.generator is Generator.ODD:
        offsets = np.arange(-centre, centre + 1) * step
        side = molecule.direction.across(offsets[:, None], offsets).clip(-1, 1)
    lost = np.einsum("ij,ij", whole, side) - np.einsum("ij,ij", kernel, side[inside])
    magnitude = np.abs(kernel)
    tail = (magnitude + 1e-12 * magnitude.max() * taper) * (1 - taper) * side[inside]
    weight = np.einsum("ij,ij", tail, side[inside])
    return kernel + lost / weight * tail if weight else kernel


def _untruncated(molecule: Molecule, radius: int, step: int) -> np.ndarray:
    """The centred kernel on a wide grid, whose odd size keeps it exactly symmetric."""
    size = math.ceil(_GRID_RADII * radius)
    while (size := scipy.fft.next_fast_len(size)) % 2 == 0:
        size += 1
    size = int(size / step) | 1
    spacing = 2 * np.pi / size / step
    reach = min(math.ceil(1.3 * molecule.bandwidth() / spacing), size // 2)
    rows, columns = np.arange(-reach, reach + 1), np.arange(reach + 1)
    spectrum = np.zeros((size, reach + 1), complex)
    spectrum[rows] = molecule.transfer(rows[:, None] * spacing, columns[None] * spacing)
    if molecule.generator.odd:
        spectrum *= 1j
    return scipy.fft.fftshift(scipy.fft.irfft(scipy.fft.ifft(spectrum, axis=0), size, axis=1))
