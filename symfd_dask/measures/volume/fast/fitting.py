"""The reference's formulas for a single voxel.

`own` has a row for each scale, with the gradient and minus the Hessian as if the feature were bright.
"""

import math
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.volume.matches import (
    BEYOND,
    DISTINCT,
    MOST_ASIDE,
    MOST_SHIFT,
    OFF_CENTRE,
    TINY,
    Penalties,
)
from symfd_dask.molecules.gaussians import STEP_RESPONSE, Gaussians
from symfd_dask.vectors import Symmetric, Vector, applied, dot, eigen, plus, times, unit

FOUND = 6  # the measure, the direction's three, the width and the height
WORK = 4
_EVEN, _DECAY, _BLUR, _IDEAL = range(WORK)
_NOTHING = (0.0,) * FOUND
Fit = tuple[float, ...]


class Shape(NamedTuple):
    """What a kernel needs of the `Gaussians`."""

    across: int
    odd: bool
    narrowest: float
    widest: float
    spacing: Vector
    sigmas: np.ndarray
    variances: np.ndarray
    peak_factor: float
    least_response: float
    beta: float

    @classmethod
    def of(cls, gaussians: Gaussians, beta: float) -> "Shape":
        z, y, x = map(float, gaussians.spacing)
        return cls(
            gaussians.across, gaussians.odd, gaussians.min_width / BEYOND, gaussians.max_width * BEYOND, (z, y, x),
            gaussians.sigmas, gaussians.variances, gaussians.peak_factor, gaussians.least_response, float(beta),
        )  # fmt: skip


@lean_kernel
def fit_solid(own: np.ndarray, shape: Shape, penalties: Penalties, work: np.ndarray) -> Fit:
    k = shape.across
    gradient, bends = _weighted(own, shape)
    curvatures, axes = eigen(bends)
    if not curvatures[k - 1] > 0:
        return _NOTHING
    shift = (0.0, 0.0, 0.0)
    for axis in range(k):
        shift = plus(shift, axes[axis], dot(gradient, axes[axis]) / max(curvatures[axis], TINY**3))
    shift = _within_voxel(shift, shape)

    against = weakest = 0.0
    for scale in range(len(own)):
        slope, variances = (
            plus(_gradient(own, scale), applied(_bends(own, scale), shift), -1.0),
            _variances(shape, scale),
        )
        across = _across(slope, axes, k)
        against += penalties.odd_across * math.sqrt(_weighed(across, variances))
        variance = _weighed(axes[k - 1], variances)
        weakest += _bend(own, scale, axes[k - 1]) * variance
        weakest -= penalties.rim * abs(dot(slope, axes[k - 1])) * math.sqrt(variance)
        if k < 3:
            against += penalties.odd_along * math.sqrt(_weighed(plus(slope, across, -1.0), variances))
            against += penalties.even_along * abs(_bend(own, scale, axes[k])) * _weighed(axes[k], variances)
    evidence = _section(own, shape, axes, shift, work)
    weakest -= penalties.noise * shape.beta * shape.least_response
    evidence = min(evidence, weakest / penalties.flat) if k > 1 else evidence
    if evidence - against <= shape.beta * shape.least_response:
        return _NOTHING

    width, fitted, weight = _width(work, shape), 0.0, 0.0
    for scale in range(len(own)):
        falling = math.exp(-width * width * work[_DECAY, scale] / 8)
        ideal = work[_IDEAL, scale] = shape.peak_factor * (width / 2) ** k * falling / work[_BLUR, scale]
        fitted, weight = fitted + work[_EVEN, scale] * ideal**2, weight + ideal**3
    height, ideals, expected = fitted / weight, 0.0, 0.0
    for scale in range(len(own)):
        ideals += work[_IDEAL, scale]
        expected += max(abs(work[_EVEN, scale]), height * work[_IDEAL, scale])
    measure = (evidence - against - shape.beta * max(ideals, shape.least_response)) / max(expected, TINY)
    measure *= 1 - OFF_CENTRE * _in_voxels(shift, shape) ** 2
    z, y, x = axes[2 if k == 2 else 0]
    return measure, z, y, x, width, height


@lean_helper
def _weighted(own: np.ndarray, shape: Shape) -> tuple[Vector, Symmetric]:
    """The sums over the scales, in which those that respond most count most."""
    gradient = diagonal = others = (0.0, 0.0, 0.0)
    for scale in range(len(own)):
        bends = _bends(own, scale)
        weight = max(dot(bends[0], _variances(shape, scale)), 0) ** 3 * shape.sigmas[scale] ** 2
        gradient = plus(gradient, _gradient(own, scale), weight)
        diagonal, others = plus(diagonal, bends[0], weight), plus(others, bends[1], weight)
    return gradient, (diagonal, others)


@lean_helper
def _section(own: np.ndarray, shape: Shape, axes: tuple[Vector, ...], shift: Vector, work: np.ndarray) -> float:
    """Write the reference's `_Section` into `work`. Returns the sum of its even coefficients."""
    k, total = shape.across, 0.0
    down = _across((1.0, 0.0, 0.0), axes, k)
    steep = axes[0] if k == 1 else times(down, 1 / math.sqrt(max(down[0], TINY)))
    steep_shift, trust = dot(shift, steep) ** 2, 1.0 if k == 1 else (1 - down[0]) ** 2
    for scale in range(len(own)):
        in_plane = (shape.variances[scale, 1] + shape.variances[scale, 2]) / 2
        leaning = in_plane + (shape.variances[scale, 0] - in_plane) * down[0]
        flat, deep = in_plane + (dot(shift, shift) - steep_shift) / max(k - 1, 1), leaning + steep_shift
        steep_bend, all_across = _bend(own, scale, steep), own[scale, 3] + own[scale, 4] + own[scale, 5]
        if k == 1:
            deep = leaning + min(
                (dot(_gradient(own, scale), steep) / max(steep_bend, TINY)) ** 2, MOST_ASIDE * leaning
            )
        if k < 3:
            all_across = steep_bend if k == 1 else all_across - _bend(own, scale, axes[2])
        share, of_flat, of_deep = 1 / (k - 1 + trust), (k - 1) / flat, 1 / deep
        work[_EVEN, scale] = (flat * (all_across - steep_bend) + trust * deep * steep_bend) * share
        work[_DECAY, scale] = (of_flat + of_deep + 2 * (of_flat + trust * of_deep) * share) / (k + 2)
        work[_BLUR, scale] = math.sqrt(deep * (1 if k == 1 else flat if k == 2 else flat * flat))
        total += work[_EVEN, scale]
    return total


@lean_helper
def _width(work: np.ndarray, shape: Shape) -> float:
    best, finer, last = 0, 0, work.shape[1] - 2
    for scale in range(1, last + 2):
        best = scale if work[_EVEN, scale] > work[_EVEN, best] else best
    while finer < last and not work[_DECAY, finer] > DISTINCT * work[_DECAY, finer + 1]:
        finer += 1
    finer = min(max(finer, best), last)
    ratio = (
        max(work[_EVEN, finer + 1], TINY)
        * work[_BLUR, finer + 1]
        / (max(work[_EVEN, finer], TINY) * work[_BLUR, finer])
    )
    squared = 8 * math.log(ratio) / max(work[_DECAY, finer] - work[_DECAY, finer + 1], TINY)
    return min(max(math.sqrt(max(squared, 0)), shape.narrowest), shape.widest)


@lean_kernel
def fit_surface(own: np.ndarray, shape: Shape, work: np.ndarray) -> Fit:
    normal = (0.0, 0.0, 0.0)
    for scale in range(len(own)):
        normal = plus(normal, _gradient(own, scale), shape.sigmas[scale])
    normal, bent, sloped = unit(normal), 0.0, 0.0
    for scale in range(len(own)):
        variances = _variances(shape, scale)
        variance = _weighed(normal, variances)
        work[_EVEN, scale] = (_bend(own, scale, normal) * variance + dot(_bends(own, scale)[0], variances)) / 2
        bent += work[_EVEN, scale] * math.sqrt(variance)
        sloped += dot(_gradient(own, scale), normal) * math.sqrt(variance)
    shift = _within_voxel(times(normal, -bent / max(sloped, TINY)), shape)
    way, evidence, strongest = dot(shift, normal), -shape.beta * shape.least_response, TINY
    for scale in range(len(own)):
        variance, slope = _weighed(normal, _variances(shape, scale)), dot(_gradient(own, scale), normal)
        odd = slope * math.sqrt(variance + way * way)
        evidence += odd - abs(work[_EVEN, scale] + way * slope)
        strongest = max(strongest, abs(odd))
    measure = evidence / (len(own) * strongest) * (1 - OFF_CENTRE * _in_voxels(shift, shape) ** 2)
    return measure, normal[0], normal[1], normal[2], 0.0, strongest / STEP_RESPONSE


@lean_helper
def _gradient(own: np.ndarray, scale: int) -> Vector:
    return own[scale, 0], own[scale, 1], own[scale, 2]


@lean_helper
def _bends(own: np.ndarray, scale: int) -> Symmetric:
    return (own[scale, 3], own[scale, 4], own[scale, 5]), (own[scale, 6], own[scale, 7], own[scale, 8])


@lean_helper
def _bend(own: np.ndarray, scale: int, direction: Vector) -> float:
    return dot(applied(_bends(own, scale), direction), direction)


@lean_helper
def _variances(shape: Shape, scale: int) -> Vector:
    return shape.variances[scale, 0], shape.variances[scale, 1], shape.variances[scale, 2]


@lean_helper
def _weighed(vector: Vector, variances: Vector) -> float:
    return vector[0] ** 2 * variances[0] + vector[1] ** 2 * variances[1] + vector[2] ** 2 * variances[2]


@lean_helper
def _across(vector: Vector, axes: tuple[Vector, ...], count: int) -> Vector:
    """Its part in the first so many of the axes."""
    if count == 1:
        return times(axes[0], dot(vector, axes[0]))
    return plus(vector, axes[2], -dot(vector, axes[2])) if count == 2 else vector


@lean_helper
def _in_voxels(shift: Vector, shape: Shape) -> float:
    z, y, x = shape.spacing
    return max(abs(shift[0]) / z, abs(shift[1]) / y, abs(shift[2]) / x)


@lean_helper
def _within_voxel(shift: Vector, shape: Shape) -> Vector:
    return times(shift, MOST_SHIFT / max(_in_voxels(shift, shape), MOST_SHIFT))
