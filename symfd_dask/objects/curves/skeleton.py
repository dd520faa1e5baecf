"""The skeleton of a mask, by thinning, in a window whose surroundings are unknown.

The rule is Guo and Hall's two-step parallel thinning. To know when a window is large enough, a
pixel has three states: off, on, or *unsure*, if its fate depends on pixels outside the window.
Every pixel that ends up on or off is exactly as in the whole image.
"""

from functools import cache

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.pixels import flat_steps

OFF, ON, UNSURE = 0, 1, 2
MAX_STEPS = 800  # thins areas up to this many pixels thick, and bounds how far a pixel's fate reaches
_STEP_LENGTHS = 0.93, 1.33  # straight and diagonal, on the short side of a smoothed line's


@cache
def _removable() -> np.ndarray:
    """For each of the two steps and each code of neighbours, whether the pixel goes."""
    near = [(np.arange(256) >> bit % 8 & 1).astype(bool) for bit in range(9)]
    sides = (0, 2, 4, 6)
    crossings = sum(~near[k] & (near[k + 1] | near[k + 2]) for k in sides)
    crowding = np.minimum(sum(near[k] | near[k + 1] for k in sides), sum(near[k + 1] | near[k + 2] for k in sides))
    simple = (crossings == 1) & (crowding >= 2) & (crowding <= 3)
    return np.array([simple & ~((near[k + 1] | near[k + 2] | ~near[(k + 7) % 8]) & near[k]) for k in (0, 4)])


def thin(mask: np.ndarray, cut_sides: tuple[bool, bool, bool, bool]) -> np.ndarray:
    """The states after thinning, with a border of one pixel that is off.

    `cut_sides` says whether the image goes on past the top, bottom, left and right.
    """
    states = np.pad(mask.view(np.uint8), 1)
    for cut, rim in zip(cut_sides, (states[1], states[-2], states[:, 1], states[:, -2]), strict=True):
        if cut:
            rim[rim == ON] = UNSURE
    thin_in_place(states)
    return states


def thin_in_place(states: np.ndarray, changed: np.ndarray | None = None) -> None:
    """If it was thin but for some `changed` pixels, only those and their neighbours need a look."""
    pixels = np.flatnonzero(states == ON) if changed is None else changed
    _thin(states.reshape(-1), flat_steps(states), _removable(), pixels, changed is not None)


@kernel
def _thin(states: np.ndarray, steps: np.ndarray, removable: np.ndarray, pixels: np.ndarray, around: bool) -> None:
    # A pixel leaves the queue once both steps have spared it with the same neighbours.
    most = len(states) if around else len(pixels)
    checks_left, queue, queued = np.zeros(len(states), np.uint8), np.empty(most, np.int64), 0
    for step in np.append(0, steps)[: 9 if around else 1]:
        for pixel in pixels:
            if states[np.uint64(pixel + step)] == ON and not checks_left[np.uint64(pixel + step)]:
                checks_left[pixel + step], queue[queued] = 2, pixel + step
                queued += 1
    changed, fates = np.empty(most, np.int64), np.empty(most, np.uint8)
    for step in range(MAX_STEPS):
        changes = kept = 0
        for index in range(queued):
            pixel = queue[index]
            on = unsure = 0
            for bit in range(8):
                state = states[np.uint64(pixel + steps[bit])]
                on |= (state & 1) << bit
                unsure |= (state >> 1) << bit
            goes = removable[step % 2, on]
            fate, subset = OFF if goes else ON, unsure
            while subset and fate != UNSURE:
                if removable[step % 2, on | subset] != goes:
                    fate = UNSURE
                subset = (subset - 1) & unsure
            if fate != ON:
                changed[changes], fates[changes] = pixel, fate
                changes += 1
                continue
            checks_left[pixel] -= 1
            if checks_left[pixel]:
                queue[kept] = pixel
                kept += 1
        for index in range(changes):
            states[changed[index]] = fates[index]
        for index in range(changes):
            for bit in range(8):
                neighbour = np.uint64(changed[index] + steps[bit])
                if states[neighbour] == ON:
                    if not checks_left[neighbour]:
                        queue[kept] = neighbour
                        kept += 1
                    checks_left[neighbour] = 2
        queued = kept
        if not queued:
            break


def drop_short(states: np.ndarray, min_length: float, by_length: bool = False) -> np.ndarray:
    """Clear components of fewer pixels than `min_length`, or of less length; one that may go on unseen is unsure.

    Returns the flat indices of the pixels that stay on.
    """
    flat, pixels = states.reshape(-1), np.flatnonzero(states == ON)
    _drop_short(flat, flat_steps(states), pixels, min_length, by_length)
    return pixels[flat[pixels] == ON]


@kernel
def _drop_short(
    states: np.ndarray, steps: np.ndarray, pixels: np.ndarray, min_length: float, by_length: bool
) -> None:
    seen = np.zeros(len(states), np.bool_)
    members = np.empty(len(pixels), np.int64)
    for seed in pixels:
        if seen[seed]:
            continue
        seen[seed], members[0] = True, seed
        count, done, fate, length = 1, 0, OFF, 0.0
        while done < count:
            for bit in range(8):
                neighbour = np.uint64(members[done] + steps[bit])
                if states[neighbour] == UNSURE:
                    fate = UNSURE
                elif states[neighbour] == ON and not seen[neighbour]:
                    seen[neighbour], members[count] = True, neighbour
                    count, length = count + 1, length + _STEP_LENGTHS[bit % 2]
            done += 1
        if (length if by_length else count) < min_length:
            for index in range(count):
                states[members[index]] = fate
