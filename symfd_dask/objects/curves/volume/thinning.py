"""The skeleton of a volume's mask: its sections' middles, and the strongest voxels that join them as it did."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.simd import lowest_bit
from symfd_dask.objects.pixels import STEPS
from symfd_dask.objects.voxels import WIDTH, Voxels
from symfd_dask.vectors import distance, dot, plus, row_of, times

_SECTION = 2.0  # in widths; the farthest that a section goes from its crest
_ALIKE = 0.8  # the least cosine between its tangents
_APART = np.abs(STEPS[3][:, None] - STEPS[3])
_BITS = 1 << np.arange(len(STEPS[3]))
# As codes of bits: for each neighbour, the others that touch it, and those that share a face with it.
_TOUCHING, _FACING = (_APART.max(2) == 1) @ _BITS, (_APART.sum(2) == 1) @ _BITS
_FACES, _NO_CORNERS = (int((np.abs(STEPS[3]).sum(1) <= most) @ _BITS) for most in (1, 2))


def thinned(voxels: Voxels, spacing: tuple[float, ...]) -> Voxels:
    """A section lies across the axis that a voxel's tangent is nearest to. The middle of each one stays."""
    directions, strengths = voxels.directions, voxels.strengths.take(voxels.flat)
    axes, in_section = np.abs(directions / spacing).argmax(1), STEPS[3].T == 0
    crests = np.flatnonzero(voxels.are_strongest(in_section, axes))
    numbers = np.full(voxels.strengths.size, -1, np.int32)
    numbers[voxels.flat] = np.arange(len(voxels.flat))
    steps = np.array([voxels.flat_steps[chosen] for chosen in in_section])[axes[crests]]
    reaches, points = _SECTION * voxels.values[crests, WIDTH], voxels.places * np.array(spacing, np.float32)
    middles = _middles(numbers, voxels.flat, points, directions, strengths, crests, steps, reaches)
    del numbers, points, directions

    states = np.zeros(voxels.strengths.size, np.uint8)
    states[voxels.flat] = 1
    others = np.delete(np.arange(len(strengths)), middles)
    _thin(states, voxels.flat_steps, voxels.flat[others[np.argsort(strengths[others], kind="stable")]])
    return voxels.take(states[voxels.flat] > 0)


@kernel
def _middles(
    numbers: np.ndarray,
    flat: np.ndarray,
    points: np.ndarray,
    directions: np.ndarray,
    strengths: np.ndarray,
    crests: np.ndarray,
    steps: np.ndarray,
    reaches: np.ndarray,
) -> np.ndarray:
    """For each crest, the voxel at the centroid of its section: of the connected ones that run the same way.

    An oval section, as a microscope's blur along z makes it, has a crest at either end, but one middle.
    """
    middles, section, seen_by = crests.copy(), np.empty(len(flat), np.int64), np.full(len(flat), -1, np.int32)
    for at, crest in enumerate(crests):
        section[0], seen_by[crest], done, count = crest, at, 0, 1
        moment, weight = (0.0, 0.0, 0.0), 0.0
        while done < count:
            voxel, done = section[done], done + 1
            moment, weight = plus(moment, row_of(points, voxel), strengths[voxel]), weight + strengths[voxel]
            for step in steps[at]:
                other = numbers[flat[voxel] + step]
                if other < 0 or seen_by[other] == at:
                    continue
                is_alike = abs(dot(row_of(directions, other), row_of(directions, crest))) > _ALIKE
                if is_alike and distance(row_of(points, other), row_of(points, crest)) <= reaches[at]:
                    section[count], seen_by[other], count = other, at, count + 1
        centroid, least = times(moment, 1 / weight), np.inf
        for voxel in section[:count]:
            apart = distance(row_of(points, voxel), centroid)
            if apart < least:
                middles[at], least = voxel, apart
    return middles


@kernel
def _thin(states: np.ndarray, steps: np.ndarray, weakest_first: np.ndarray) -> None:
    """A voxel that had to stay gets the state 2, and is tried again whenever a neighbour goes."""
    waiting = np.empty(len(weakest_first) + 1, np.int64)
    for first in weakest_first:
        waiting[0], count = first, 1
        while count:
            count -= 1
            voxel, code = waiting[count], 0
            for bit, step in enumerate(steps):
                code |= int(states[np.uint64(voxel + step)] > 0) << bit
            states[voxel] = 0 if _is_simple(code) else 2
            if not states[voxel]:
                for step in steps:
                    if states[np.uint64(voxel + step)] == 2:
                        states[voxel + step], waiting[count] = 1, voxel + step
                        count += 1


@helper
def _is_simple(code: int) -> bool:
    """Whether a voxel with these neighbours can go without changing the topology (Bertrand and Malandain 1994).

    They must be one piece, and so must the background at its faces.
    """
    open_faces = ~code & _FACES
    if not code or not open_faces:
        return False
    is_one_piece = _flooded(code & -code, code, _TOUCHING) == code
    return is_one_piece and not open_faces & ~_flooded(open_faces & -open_faces, ~code & _NO_CORNERS, _FACING)


@helper
def _flooded(seed: int, allowed: int, adjacent: np.ndarray) -> int:
    reached = front = seed
    while front and reached != allowed:
        new = adjacent[lowest_bit(front)] & allowed & ~reached
        reached, front = reached | new, front & (front - 1) | new
    return reached
