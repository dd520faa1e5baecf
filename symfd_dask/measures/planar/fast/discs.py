"""A disc's further families, read from their harmonics: a steerable pair has two, and a radial family one."""

from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.basis import Basis
from symfd_dask.measures.planar.fast.coefficients import Mixer, padded_scales
from symfd_dask.measures.planar.matches import DISC_FORGIVEN
from symfd_dask.measures.simd import BLOCK, load_block, repeat_block, square_root


def unsteered(*bases: Basis) -> Basis:
    """All in one, whose harmonics are each as strong as the molecules that they make."""
    gains = [np.linalg.norm(own.steering, axis=0) * np.sign(own.steering[0]) for own in bases]
    firsts = np.cumsum([0, *map(len, gains)])
    return replace(
        bases[0],
        levels=tuple(level for own in bases for level in own.levels),
        weights=np.hstack([own.weights * gain[own.harmonics] for own, gain in zip(bases, gains, strict=True)]),
        harmonics=np.concatenate([own.harmonics + first for own, first in zip(bases, firsts, strict=False)]),
        steering=np.zeros((len(bases[0].steering), firsts[-1]), np.float32),
    )


@lean_helper
def asymmetry(harmonics: np.ndarray, mix: Mixer, family: int) -> Any:
    """Σ_j |steerable pair|, for a block."""
    step, total = padded_scales(mix) * BLOCK, repeat_block(0)
    for scale in range(mix.scales):
        at = 2 * family * step + scale * BLOCK
        first, second = load_block(harmonics, at), load_block(harmonics, at + step)
        total = total + square_root(first * first + second * second)
    return total


@lean_helper
def unexplained(own: np.float32, faintest: np.float32) -> np.float32:
    """The part of a pixel's asymmetry that is not taken for noise."""
    return max(own - np.float32(DISC_FORGIVEN) * faintest, np.float32(0))
