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


def kernels(molecules: Sequence[Molecule], radius: int) -> Iterator[np.ndarray]:
    """Convolution kernels, (2 radius + 1)², of molecules that differ only in direction."""
    sampled: dict[tuple[float, bool], np.ndarray] = {}
    for molecule in molecules:
        # Flips and transposition reach every direction from those of the first octant.
        angle, axis = abs(molecule.direction.angle), molecule.direction.shear_axis
        steep = angle > math.pi / 4 + 1e-9 if axis is None else axis == 1
        base = Direction(math.pi / 2 - angle if steep else angle, None if axis is None else 0)
        key = (round(base.angle, 9), axis is None)
        if key not in sampled:
            sampled[key] = _truncated(replace(molecule, direction=base), radius)
        kernel = sampled[key].T[::-1, ::-1] if steep else sampled[key]
        yield kernel[:, ::-1] if molecule.direction.angle < 0 else kernel


def _truncated(molecule: Molecule, radius: int) -> np.ndarray:
    whole = _untruncated(molecule, radius)
    centre = len(whole) // 2
    inside = slice(centre - radius, centre + radius + 1)
    offsets = np.arange(-centre, centre + 1)
    distance = np.hypot(offsets[inside, None], offsets[inside]) / (radius + 0.5)
    taper = (1 + np.cos(np.pi * np.clip((distance - _TAPER_START) / (1 - _TAPER_START), 0, 1))) / 2
    kernel = whole[inside, inside] * taper

    # The mass that the taper took goes back on the tail. An even kernel thus keeps its zero mean,
    # and an edge's odd one, which gets it back side by side, keeps its response to a step.
    side = np.ones_like(whole)
    if molecule.generator is Generator.ODD:
        rotated = Direction(molecule.direction.angle)
        side = np.clip(rotated.frequencies(offsets[:, None], offsets)[0], -1, 1)
    lost = (whole * side).sum() - (kernel * side[inside, inside]).sum()
    tail = (np.abs(kernel) + 1e-12 * np.abs(kernel).max() * taper) * (1 - taper) * side[inside, inside]
    weight = (tail * side[inside, inside]).sum()
    return kernel + lost * tail / weight if weight else kernel


def _untruncated(molecule: Molecule, radius: int) -> np.ndarray:
    """The centred kernel on a wide grid, whose odd size keeps it exactly symmetric."""
    size = math.ceil(_GRID_RADII * radius)
    while (size := scipy.fft.next_fast_len(size)) % 2 == 0:
        size += 1
    reach = min(math.ceil(1.3 * molecule.bandwidth * size / (2 * np.pi)), size // 2)
    rows, columns = np.arange(-reach, reach + 1), np.arange(reach + 1)
    step = 2 * np.pi / size
    spectrum = np.zeros((size, reach + 1), complex)
    spectrum[rows] = molecule.transfer(rows[:, None] * step, columns[None] * step)
    if molecule.generator.odd:
        spectrum *= 1j
    return scipy.fft.fftshift(scipy.fft.irfft(scipy.fft.ifft(spectrum, axis=0), size, axis=1))
