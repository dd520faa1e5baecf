"""Scenes in which wanted features lie among decoys of the same width and polarity, which only a model rejects."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from symfd_dask.evaluation import geometry

_GROUND, _NOISE = 170, 5


class DecoyScene(NamedTuple):
    image: np.ndarray
    labels: np.ndarray  # a number for each wanted line or area
    wanted: list[np.ndarray]  # their centrelines or outlines, as (y, x)
    decoys: list[np.ndarray]


def among_decoys(feature: str, seed: int = 0, size: int = 384) -> DecoyScene:
    """Dark lines among beaded ones; or dark ovals, for edges and blobs, among speckled ones."""
    rng = np.random.default_rng(seed)
    shade, labels = np.zeros((size, size)), np.zeros((size, size), np.int32)
    shapes: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    speckles = np.clip(1 + 2 * ndimage.gaussian_filter(rng.normal(size=shade.shape), 1.1), 0, 2)
    for index, path in enumerate(_lines(rng, size) if feature == "ridges" else _ovals(rng, size, feature)):
        chosen = (
            geometry.stroke(path, rng.uniform(3.5, 5.5), size)
            if feature == "ridges"
            else geometry.coverage(path, size)
        )
        decoy = index % 2
        shade = np.maximum(shade, rng.uniform(45, 80) * chosen * (speckles if decoy else 1))
        shapes[decoy].append(path)
        if not decoy:
            labels[chosen > 0.5] = len(shapes[0])
    light = _GROUND + 40 * geometry.surface(rng, size, 40) + rng.normal(0, _NOISE, shade.shape)
    return DecoyScene((light - shade).clip(0, 255).round().astype(np.uint8), labels, *shapes)


def _lines(rng: np.random.Generator, size: int) -> list[np.ndarray]:
    lines, taken = list[np.ndarray](), KDTree(np.empty((0, 2)))
    for _ in range(size // 2):
        if (knots := geometry.wander(rng, size, taken, 12, 0.5)) is not None:
            lines.append(geometry.spline(knots))
            taken = KDTree(np.vstack(lines)[::10])
    return lines


def _ovals(rng: np.random.Generator, size: int, feature: str) -> list[np.ndarray]:
    radius, ovals = (10 if feature == "blobs" else 22), []
    turn = np.linspace(0, 2 * np.pi, 40 * radius)
    for centre in geometry.scatter(rng, size, int(0.08 * (size / radius) ** 2), 2.7 * radius, 1.3 * radius):
        rim = radius * (rng.uniform(0.9, 1.2) * np.cos(turn) + 1j * rng.uniform(0.6, 0.9) * np.sin(turn))
        rim *= np.exp(1j * rng.uniform(0, np.pi))
        ovals.append(centre + np.column_stack([rim.imag, rim.real]))
    return ovals


def in_two_colours(seed: int = 0, size: int = 384) -> DecoyScene:
    """Lines that no single mixture of the channels tells apart: the wanted colour lies between the decoys' two."""
    wanted, others = among_decoys("ridges", seed, size), among_decoys("ridges", seed + 1000, size)
    own, decoys = (ndimage.gaussian_filter((scene.labels > 0) * 60.0, 0.7) for scene in (wanted, others))
    reds = np.where(np.arange(size) < size / 2, 0.3, 1.7)
    shades = np.dstack([np.where(own > decoys, own, share * decoys) for share in (reds, 2 - reds, 1)])
    image = _GROUND - shades + np.random.default_rng(seed).normal(0, _NOISE, shades.shape)
    return DecoyScene(image.round().astype(np.uint8), wanted.labels, wanted.wanted, others.wanted)
