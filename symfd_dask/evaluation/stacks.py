"""A synthetic confocal stack: a branching neuron among round cells."""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from symfd_dask import validation as check

_SIZE = np.array([96, 256, 256])  # in x pixels
_STEP, _ROOM = 3.0, 9.0  # between a branch's vertices; and from other branches and the border
_WIDTHS, _CELLS = (7.0, 5.8, 4.8, 4.0, 3.3), 24  # of each generation of branches


def make_stack(*, seed: int = 0, noise: float = 15, z_step: int = 2) -> tuple[np.ndarray, dict[str, Any]]:
    """Draw the demo's stack: a neuron 3 to 7 pixels wide, among cells 9 to 14 wide. Both are 60 to 140 high.

    Parameters
    ----------
    seed : int
        Of the random numbers.
    noise : float
        The standard deviation of its Gaussian noise.
    z_step : int
        How many x pixels its planes lie apart, from 1 to 4.

    Returns
    -------
    image : uint8 array
        (z, y, x).
    truth : dict
        The "branches" are arrays of (z, y, x), and "cells" has such a row for each; all count in x pixels.
        "length" is that of all branches, and "junctions" how often they fork.

    Examples
    --------
    >>> make_stack()[0].shape
    (48, 256, 256)
    """
    rng, z_step = np.random.default_rng(check.integer("seed", seed, 0)), check.integer("z_step", z_step, 1, 4)
    clean, (branches, junctions) = np.zeros(_SIZE, np.float32), _tree(rng)
    for path, width in branches:
        for start, end in itertools.pairwise(path):
            _draw(clean, start, end, width, 35 + 14 * width)
    taken, cells = np.vstack([path for path, _ in branches]), list[np.ndarray]()
    while len(cells) < _CELLS:
        centre = rng.uniform(_ROOM, _SIZE - _ROOM)
        if np.linalg.norm(np.vstack([taken, *cells]) - centre, axis=1).min() > 2 * _ROOM:
            cells.append(centre)
            _draw(clean, centre, centre, rng.uniform(9, 14), rng.uniform(60, 140))
    planes = clean.reshape(-1, z_step, *_SIZE[1:]).mean(1) + np.linspace(40, 60, _SIZE[2], dtype=np.float32)
    planes += check.number("noise", noise, 0) * rng.standard_normal(planes.shape, np.float32)
    shift = np.array([(z_step - 1) / 2, 0, 0])  # the first plane lies in the middle of those that it stands for
    truth = {"branches": [path - shift for path, _ in branches], "cells": np.array(cells) - shift}
    length = _STEP * sum(len(path) - 1 for path, _ in branches)
    return planes.round().clip(0, 255).astype(np.uint8), truth | {"length": length, "junctions": junctions}


def _tree(rng: np.random.Generator) -> tuple[list[tuple[np.ndarray, float]], int]:
    """Each branch's vertices and width; and the number of forks. A tip forks if there is room for both twigs."""
    trunk = _grown(rng, np.array([48.0, 128, 14]), np.array([0.0, 0, 1]))
    branches, tips, forks = [(trunk, _WIDTHS[0])], [trunk], 0
    for width in _WIDTHS[1:]:
        earlier, tips = tips, []
        for tip in earlier:
            others, ahead = KDTree(np.vstack([path for path, _ in branches])), (tip[-1] - tip[-2]) / _STEP
            for _ in range(30):
                aside = np.cross(ahead, rng.normal(size=3) * (2, 1, 1))
                twigs = [
                    _grown(rng, tip[-1], ahead + sign * 0.8 * aside / np.linalg.norm(aside)) for sign in (-1, 1)
                ]
                outer = np.vstack([twig[4:] for twig in twigs])
                apart = min(others.query(outer)[0].min(), KDTree(twigs[0]).query(twigs[1][4:])[0].min())
                if apart > _ROOM and ((outer > _ROOM) & (outer < _SIZE - _ROOM)).all():
                    branches += [(twig, width) for twig in twigs]
                    tips, forks = tips + twigs, forks + 1
                    break
    return branches, forks


def _grown(rng: np.random.Generator, start: np.ndarray, direction: np.ndarray) -> np.ndarray:
    steps = direction + np.cumsum(rng.normal(0, 0.07, (rng.integers(14, 20), 3)), 0)
    steps *= _STEP / np.linalg.norm(steps, axis=1, keepdims=True)
    return np.vstack([start, start + np.cumsum(steps, 0)])


def _draw(volume: np.ndarray, start: np.ndarray, end: np.ndarray, width: float, height: float) -> None:
    """A rod with round ends; a ball, if it has no length."""
    low, high = np.minimum(start, end) - width / 2 - 1, np.maximum(start, end) + width / 2 + 2
    box = tuple(slice(int(first), int(last)) for first, last in zip(low.clip(0), high.clip(0, _SIZE), strict=True))
    offsets, way = np.moveaxis(np.mgrid[box], 0, -1) - start, end - start
    along = (offsets @ way / max(way @ way, 1e-9)).clip(0, 1)
    apart = np.linalg.norm(offsets - along[..., None] * way, axis=-1)
    volume[box] = np.maximum(volume[box], height * (width / 2 + 0.5 - apart).clip(0, 1))
