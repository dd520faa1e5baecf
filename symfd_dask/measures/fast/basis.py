"""A few basis filters whose combinations give a whole family of molecules.

Each molecule has a mirror image, left to right, in its family. Their half sum and half difference
are compressed apart, by a singular value decomposition each. That halves the products at each
pixel: with symmetric part S and antisymmetric part A, the pair's coefficients are S + A and S - A.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from symfd_dask.measures.fast.fft import Transform, cheapest_size, plan_transform
from symfd_dask.measures.fast.simd import LANES
from symfd_dask.molecules.bank import Family
from symfd_dask.molecules.support import kernels

# The root-mean-square relative error that a family may have. The primary one decides widths and
# angles through second differences, so it is held tighter.
PRIMARY_ERROR = 0.002
OPPOSING_ERROR = 0.006


@dataclass(frozen=True)
class Grid:
    """The FFT grid on which a family filters a cell."""

    size: int
    band: int  # the highest frequency index kept

    @classmethod
    def of(cls, family: Family, cell: int) -> "Grid":
        size = cheapest_size(cell + 2 * family.radius)
        return cls(size, min(math.ceil(family.bandwidth * size / (2 * math.pi)), size // 2))

    @property
    def frequencies(self) -> np.ndarray:
        """The signed indices in the band, with Nyquist's only once."""
        return np.arange(-self.band, min(self.band, (self.size - 1) // 2) + 1)

    @property
    def strips(self) -> int:
        return -(-len(self.frequencies) // LANES)


@dataclass(frozen=True)
class Basis:
    grid: Grid
    transform: Transform
    radius: int
    odd: bool
    # (pair of filters, strip of row frequencies, column frequency >= 0, filter in pair, lane)
    spectra: np.ndarray
    parities: np.ndarray  # for each filter: its spectrum's sign at negative column frequencies
    symmetric: int  # how many filters, the first ones, are symmetric
    weights: np.ndarray  # (scale, direction, filter): the molecules as combinations
    mirror_pairs: np.ndarray  # (pair, 2) directions; one that is its own mirror image stands twice

    @property
    def rank(self) -> int:
        return self.weights.shape[-1]


def compress(family: Family, cell: int, tolerance: float) -> Basis:
    grid = Grid.of(family, cell)
    pairs = _mirror_pairs(family)
    halves = _half_spectra(family, pairs, grid)
    gains, vectors = _principal_directions(halves, family, pairs, grid, tolerance)

    ranks = [part.shape[1] for part in vectors]
    weights = np.zeros((len(family.sigmas), len(family.directions), sum(ranks)), np.float32)
    symmetric, antisymmetric = ((part / gains[:, None]).reshape(len(weights), len(pairs), -1) for part in vectors)
    weights[:, pairs[:, 1]] = np.concatenate([symmetric, -antisymmetric], -1)
    weights[:, pairs[:, 0]] = np.concatenate([symmetric, antisymmetric], -1)

    parities = np.ones(sum(ranks) + sum(ranks) % 2, np.float32)
    parities[ranks[0] :] = -1
    spectra = np.zeros((len(parities) // 2, grid.strips, grid.band + 1, 2, LANES), np.float32)
    rows = grid.frequencies
    whole = np.zeros((grid.strips * LANES, grid.band + 1), np.float32)
    for index in range(sum(ranks)):
        part = int(index >= ranks[0])
        mix = (vectors[part][:, index - part * ranks[0]] * gains).astype(np.float32)
        quadrant = (mix @ halves[part]).reshape(grid.band + 1, -1) / grid.size**2
        row_parity = parities[index] * (-1 if family.generator.odd else 1)
        whole[: len(rows)] = quadrant[np.abs(rows)] * np.where(rows < 0, row_parity, 1)[:, None]
        spectra[index // 2, :, :, index % 2] = whole.reshape(grid.strips, LANES, -1).transpose(0, 2, 1)
    transform = plan_transform(grid.size, rows)
    return Basis(grid, transform, family.radius, family.generator.odd, spectra, parities, ranks[0], weights, pairs)


def _mirror_pairs(family: Family) -> np.ndarray:
    keys = [(round(way.angle, 9), way.shear_axis) for way in family.directions]
    mirrors = [keys.index((-angle, axis)) if (-angle, axis) in keys else None for angle, axis in keys]
    pairs = [(index, index if mirror is None else mirror) for index, mirror in enumerate(mirrors)]
    return np.array([pair for pair in pairs if pair[0] <= pair[1]])


def _half_spectra(family: Family, pairs: np.ndarray, grid: Grid) -> np.ndarray:
    """(symmetric or not, scale and pair, frequency): one quadrant of each part's real spectrum."""
    count, radius = grid.band + 1, family.radius
    halves = np.empty((2, len(family.sigmas), len(pairs), count, count), np.float32)
    steps = np.arange(count)
    centring = np.exp(2j * np.pi * radius * steps / grid.size).astype(np.complex64)
    for scale in range(len(family.sigmas)):
        molecules = family.molecules(scale)
        for index, kernel in enumerate(kernels([molecules[first] for first in pairs[:, 0]], radius)):
            by_rows = scipy.fft.rfft(kernel.astype(np.float32), grid.size, axis=0)[:count] * centring[:, None]
            spectrum = scipy.fft.fft(by_rows, grid.size, axis=1)
            right, left = spectrum[:, steps] * centring, spectrum[:, -steps] * centring.conj()
            right, left = (right.imag, left.imag) if family.generator.odd else (right.real, left.real)
            halves[:, scale, index] = (right + left) / 2, (right - left) / 2
    halves[..., 0, 0] = 0
    return halves.reshape(2, -1, count * count)


def _principal_directions(
    halves: np.ndarray, family: Family, pairs: np.ndarray, grid: Grid, tolerance: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each molecule's gain, and the leading left singular vectors of both parts."""
    # Images have most of their power at low frequencies, so errors there count for more.
    steps = np.arange(grid.band + 1)
    lowest = grid.size / (2 * np.pi) * 0.25 / max(family.sigmas[0])
    copies = np.where((steps == 0) | (2 * steps == grid.size), 1, 2)
    power = (np.outer(copies, copies) / (steps[:, None] ** 2 + steps**2 + lowest**2)).ravel()
    grams = np.zeros((2, halves.shape[1], halves.shape[1]))
    for start in range(0, len(power), 4096):
        weighted = halves[..., start : start + 4096] * np.sqrt(power[start : start + 4096])
        grams += [part @ part.T for part in weighted]

    members = np.tile(np.where(pairs[:, 0] == pairs[:, 1], 1, 2), len(family.sigmas))
    energy = np.diagonal(grams.sum(0))
    gains = np.sqrt(members / np.maximum(energy, 1e-12 * energy.max() + 1e-300))
    values, vectors = np.linalg.eigh(grams * np.outer(gains, gains))

    # Equal singular values stay together, or the basis would favour one image axis.
    ascending = np.sort(values, axis=None)
    dropped = int(np.searchsorted(np.cumsum(ascending), tolerance**2 * members.sum()))
    cut = ascending[min(dropped, len(ascending) - 1)] * 0.99
    return gains, [vectors[part][:, values[part] >= cut] for part in (0, 1)]
