"""Vectors and symmetric matrices of three axes, as tuples for kernels."""

import math

import numpy as np

from symfd_dask.compiled import lean_helper

Vector = tuple[float, float, float]
Symmetric = tuple[Vector, Vector]  # its diagonal, and its entries 01, 02 and 12


@lean_helper
def row_of(rows: np.ndarray, at: int) -> Vector:
    return float(rows[at, 0]), float(rows[at, 1]), float(rows[at, 2])


@lean_helper
def dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@lean_helper
def times(vector: Vector, factor: float) -> Vector:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@lean_helper
def plus(vector: Vector, other: Vector, factor: float) -> Vector:
    """With a multiple of the other."""
    return vector[0] + other[0] * factor, vector[1] + other[1] * factor, vector[2] + other[2] * factor


@lean_helper
def distance(first: Vector, second: Vector) -> float:
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2)


@lean_helper
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@lean_helper
def unit(vector: Vector) -> Vector:
    """The zero vector stays."""
    return times(vector, 1 / max(math.sqrt(dot(vector, vector)), 1e-150))


@lean_helper
def applied(matrix: Symmetric, vector: Vector) -> Vector:
    (a, b, c), (ab, ac, bc) = matrix
    return dot((a, ab, ac), vector), dot((ab, b, bc), vector), dot((ac, bc, c), vector)


@lean_helper
def eigen(matrix: Symmetric) -> tuple[Vector, tuple[Vector, Vector, Vector]]:
    """The eigenvalues, descending, and their vectors.

    The one that stands apart comes from the characteristic cubic. The other two, which may be equal, come from
    the plane at right angles to it.
    """
    (a, b, c), others = matrix
    mean = (a + b + c) / 3
    diagonal = a - mean, b - mean, c - mean
    spread = math.sqrt((dot(diagonal, diagonal) + 2 * dot(others, others)) / 6)
    if not spread > 1e-9 * abs(mean):
        return (mean, mean, mean), ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    (a, b, c), (ab, ac, bc) = times(diagonal, 1 / spread), times(others, 1 / spread)
    determinant = dot((a, ab, ac), cross((ab, b, bc), (ac, bc, c)))
    root = 1.7321 + 0.134 * abs(determinant)  # of r³ - 3r = |determinant|, which lies from √3 to 2
    for _ in range(2):
        root -= (root * (root * root - 3) - abs(determinant)) / (3 * root * root - 3)
    root = math.copysign(root, determinant)

    rows = (a - root, ab, ac), (ab, b - root, bc), (ac, bc, c - root)
    apart = cross(rows[0], rows[1])
    for other in (cross(rows[0], rows[2]), cross(rows[1], rows[2])):
        apart = other if dot(other, other) > dot(apart, apart) else apart
    apart = unit(apart)
    first = unit(cross(apart, (1.0, 0.0, 0.0) if abs(apart[0]) < 0.6 else (0.0, 1.0, 0.0)))
    second = cross(apart, first)
    bent = applied(matrix, first)
    middle = mean - root * spread / 2
    half, mixed = dot(bent, first) - middle, dot(bent, second)
    gap = math.sqrt(half * half + mixed * mixed)
    upper = first
    if gap > 0:
        along, aside = (half + gap, mixed) if half > 0 else (mixed, gap - half)
        upper = unit(plus(times(first, along), second, aside))
    lower, value = cross(apart, upper), mean + root * spread
    if root > 0:
        return (value, middle + gap, middle - gap), (apart, upper, lower)
    return (middle + gap, middle - gap, value), (upper, lower, apart)
