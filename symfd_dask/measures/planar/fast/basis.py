"""A few basis filters whose combinations give a whole family of molecules.

Each molecule has a mirror image, left to right, in its family. With symmetric part S and
antisymmetric part A, the pair's coefficients are S + A and S - A. Over the directions, each part
is a sum of *harmonics*; over the scales, each harmonic is compressed by a singular value
decomposition. That goes grid by grid, from the coarsest, so a costly fine grid has filters only
for what the coarser ones leave out.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.disk_cache import cached_on_disk
from symfd_dask.measures.planar.fast.grids import coarsest_step
from symfd_dask.molecules.bank import Family
from symfd_dask.molecules.support import kernels

# The root-mean-square relative error that a family may have. The primary one decides widths and
# angles through second differences, so it is held tighter.
PRIMARY_ERROR = 0.0018
OPPOSING_ERROR = 0.006
_CROPPED = 0.03  # of that error: the share of a kernel's L1 norm that may be cut off
_FREQUENCIES = 64  # along each axis, at which errors are measured
_BORROWED = 2  # coarser grids whose filters a molecule uses


class Level(NamedTuple):
    """The filters on one grid. Those that are symmetric along the rows come first."""

    step: int
    odd: bool
    quadrants: np.ndarray  # (filter, row >= 0, column >= 0)
    parities: np.ndarray  # each filter's sign at negative columns
    tolerances: np.ndarray  # the error in each filter that would be the family's tolerance in a molecule

    @property
    def radius(self) -> int:
        """In nodes."""
        return self.quadrants.shape[1] - 1


@dataclass(frozen=True)
class Basis:
    levels: tuple[Level, ...]  # the coarsest first
    weights: np.ndarray  # (scale, filter): the harmonics as combinations
    harmonics: np.ndarray  # which one each filter belongs to
    symmetric: int  # how many harmonics, the first ones, are symmetric
    steering: np.ndarray  # (direction, harmonic): the molecules as combinations
    mirror_pairs: np.ndarray  # (pair, 2) directions; one that is its own mirror image stands twice

    @property
    def rank(self) -> int:
        return self.weights.shape[1]


class _Filter(NamedTuple):
    harmonic: int
    recipe: np.ndarray  # itself, as a combination of that harmonic's scales
    uses: np.ndarray  # its weight in each scale


@lru_cache(maxsize=64)
def steps_of(family: Family) -> list[int]:
    """Of each scale's grid."""
    return [coarsest_step(family.molecules(scale)[0], family.radius) for scale in range(len(family.sigmas))]


def waves_of(frequencies: np.ndarray, nodes: int) -> dict[int, np.ndarray]:
    """By parity, the transform of half a line at these frequencies, in radians a node."""
    phases = np.outer(frequencies, np.arange(nodes))
    waves = {1: 2 * np.cos(phases).astype(np.float32), -1: 2 * np.sin(phases).astype(np.float32)}
    waves[1][:, 0] = 1
    return waves


def _spectra_of(quadrants: np.ndarray, parity: int, odd: bool, waves: dict[int, np.ndarray]) -> np.ndarray:
    """An odd filter's spectrum is this times i."""
    down = waves[-parity if odd else parity] * (-1 if odd or parity < 0 else 1)
    return down @ quadrants @ waves[parity].T


@cached_on_disk
def compress(family: Family, tolerance: float) -> Basis:
    pairs, steps, odd = _mirror_pairs(family), np.array(steps_of(family)), family.generator.odd
    members = np.where(pairs[:, 0] == pairs[:, 1], 1, 2)
    grids = {int(step): np.flatnonzero(steps == step) for step in np.unique(steps)[::-1]}
    harmonics = {
        step: _parts(family, scales, pairs[:, 0], step, _CROPPED * tolerance) for step, scales in grids.items()
    }
    samples = np.concatenate(
        [_samples(family, scales, step, steps.min()) for step, scales in harmonics.items()], 1
    )
    samples *= np.sqrt(members)[:, None]
    energy = np.einsum("psdf,psdf->s", samples, samples)
    gains = np.sqrt(members.sum() / np.maximum(energy, 1e-12 * energy.max() + 1e-300))
    samples *= gains[:, None, None]

    # (parity, pair, harmonic), and then the samples as (parity, harmonic, scale, frequency).
    turns = np.linalg.eigh(np.array([sum(sample @ sample.T for sample in group) for group in samples]))[1]
    samples = (turns.transpose(0, 2, 1)[:, None] @ samples).transpose(0, 2, 1, 3)
    grams = (samples @ samples.transpose(0, 1, 3, 2)).reshape(-1, len(steps), len(steps))
    filters = _filters(grams, list(grids.values()), tolerance**2 * members.sum())

    every = list(itertools.chain(*filters))
    weights = np.array([member.uses / gains for member in every], np.float32).T.copy()
    used, numbers = np.unique([member.harmonic for member in every], return_inverse=True)
    symmetric, by_pair = used < len(pairs), np.hstack(list(turns))[:, used] / np.sqrt(members)[:, None]
    steering = np.empty((len(family.directions), len(used)), np.float32)
    steering[pairs[:, 1]] = np.where(symmetric, by_pair, -by_pair)
    steering[pairs[:, 0]] = by_pair

    tolerances = tolerance / (np.abs(weights).max(0) * np.abs(steering).max(0)[numbers])
    by_grid = np.split(tolerances, np.cumsum([len(on_grid) for on_grid in filters])[:-1])
    unmixing = turns * np.sqrt(members)[:, None]
    levels = (
        Level(step, odd, *_kernels(on_grid, harmonics[step], scales, gains, unmixing), own)
        for (step, scales), on_grid, own in zip(grids.items(), filters, by_grid, strict=True)
        if on_grid
    )
    return Basis(tuple(levels), weights, numbers, int(symmetric.sum()), steering, pairs)


def _kernels(
    filters: list[_Filter], harmonics: np.ndarray, scales: np.ndarray, gains: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The filters' quadrants and parities, from the parts of the grid's own scales."""
    quadrants, parities = [], []
    for member in filters:
        parity, harmonic = divmod(member.harmonic, turns.shape[1])
        mix = np.outer((member.recipe * gains)[scales], turns[parity, :, harmonic])
        quadrants.append(np.tensordot(mix.astype(np.float32), harmonics[parity]))
        parities.append(1 - 2 * parity)
    return np.array(quadrants), np.array(parities, np.float32)


def _mirror_pairs(family: Family) -> np.ndarray:
    keys = [(round(way.angle, 9), way.shear_axis) for way in family.directions]
    mirrors = [keys.index((-angle, axis)) if (-angle, axis) in keys else None for angle, axis in keys]
    pairs = [(index, index if mirror is None else mirror) for index, mirror in enumerate(mirrors)]
    return np.array([pair for pair in pairs if pair[0] <= pair[1]])


def _parts(family: Family, scales: np.ndarray, directions: np.ndarray, step: int, loss: float) -> np.ndarray:
    """(parity, scale, direction, row, column): one quadrant of each kernel's S and A, without faint margins."""
    by_scale, radius = [], 1
    for molecules in map(family.molecules, scales):
        whole = kernels([molecules[index] for index in directions], family.radius, step)
        lower = np.array([kernel[len(kernel) // 2 :] for kernel in whole], np.float32)
        right, left = lower[..., lower.shape[1] - 1 :], lower[..., lower.shape[1] - 1 :: -1]
        copies = np.outer(*[np.minimum(np.arange(1, lower.shape[1] + 1), 2)] * 2).astype(np.float32)
        mass = (np.abs(right) + np.abs(left)) * copies
        inside = np.diagonal(mass.sum(0, np.float64).cumsum(0).cumsum(1))
        radius = max(radius, int(np.searchsorted(inside, (1 - loss) * inside[-1])))
        right, left, mass, copies = (
            array[..., : radius + 1, : radius + 1] for array in (right, left, mass, copies)
        )
        symmetric = (right + left) / 2
        if not family.generator.odd:  # the mean stays zero
            excess = (symmetric * copies).sum((1, 2)) / np.maximum(mass.sum((1, 2)), 1e-30)
            symmetric -= excess[:, None, None] * mass / copies
        by_scale.append(np.array([symmetric, (right - left) / 2]))
    return np.stack(
        [np.pad(array, [(0, 0)] * 2 + [(0, radius + 1 - array.shape[-1])] * 2) for array in by_scale], 1
    )


def _samples(family: Family, harmonics: np.ndarray, step: int, finest: int) -> np.ndarray:
    """The parts' spectra, weighted so that a sum of squares is a response's power in a usual image."""
    # Images have most of their power at low frequencies, so errors there count for more.
    lowest = 0.25 / max(family.sigmas[0])
    spread = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * np.arcsinh(np.pi / finest / lowest)
    frequencies, widths = lowest * np.sinh(spread), np.cosh(spread)
    widths[frequencies * step > np.pi] = 0
    weights = np.sqrt(np.outer(widths, widths) / (frequencies[:, None] ** 2 + frequencies**2 + lowest**2))
    waves = waves_of(frequencies * step, harmonics.shape[-1])
    spectra = [_spectra_of(harmonics[at], 1 - 2 * at, family.generator.odd, waves) for at in (0, 1)]
    return (spectra * weights).reshape(*harmonics.shape[:3], -1)


def _filters(grams: np.ndarray, grids: list[np.ndarray], allowed: float) -> list[list[_Filter]]:
    """For each grid. `grams` has each harmonic's products of scales; `allowed` is a scale's squared error."""
    found: list[list[_Filter]] = []
    identity = np.eye(grams.shape[1])
    for scales in grids:
        fits = []
        for harmonic, gram in enumerate(grams):
            coarser = [member for member in itertools.chain(*found[-_BORROWED:]) if member.harmonic == harmonic]
            recipes = np.reshape([member.recipe for member in coarser], (-1, len(gram)))
            shares = gram[scales] @ recipes.T @ np.linalg.inv(recipes @ gram @ recipes.T)
            rest = identity[scales] - shares @ recipes
            fits.append((coarser, shares, *np.linalg.eigh(rest @ gram @ rest.T)))

        # Equal singular values stay together, or the basis would favour one image axis.
        ascending = np.sort([fit[2] for fit in fits], axis=None)
        dropped = int(np.searchsorted(np.cumsum(ascending), allowed * len(scales)))
        cut = 0.99 * ascending[dropped] if dropped < len(ascending) else np.inf if found else ascending[-1]
        found.append([])
        for harmonic, (coarser, shares, values, vectors) in enumerate(fits):
            kept = vectors[:, values >= cut]
            found[-1] += [_Filter(harmonic, recipe, recipe.copy()) for recipe in kept.T @ identity[scales]]
            for member, share in zip(coarser, (shares - kept @ kept.T @ shares).T, strict=True):
                member.uses[scales] = share
    return found
