"""The skeleton of a mask, by thinning, in a window whose surroundings are unknown.

The rule is Guo and Hall's two-step parallel thinning. To know when a window is large enough, a
pixel has three states: off, on, or *unsure*, if its fate depends on pixels outside the window.
Every pixel that ends up on or off is exactly as in the whole image.
"""

from functools import cache

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.simd import element, lowest_bit, put
from symfd_dask.objects.pixels import code_of, flat_steps, states_around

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
    return np.array(
        [simple & ~((near[k + 1] | near[k + 2] | ~near[(k + 7) % 8]) & near[k]) for k in (0, 4)], np.uint8
    )


def thin(mask: np.ndarray, cut_sides: tuple[bool, bool, bool, bool]) -> tuple[np.ndarray, np.ndarray]:
    """The states after thinning, with a border of one pixel that is off; and the flat indices of those on.

    `cut_sides` says whether the image goes on past the top, bottom, left and right.
    """
    states = np.pad(mask.view(np.uint8), 1)
    for cut, rim in zip(cut_sides, (states[1], states[-2], states[:, 1], states[:, -2]), strict=True):
        if cut:
            rim[rim == ON] = UNSURE
    thin_in_place(states, pixels := np.flatnonzero(states == ON), are_all=True)
    return states, pixels[states.take(pixels) == ON]


def thin_in_place(states: np.ndarray, changed: np.ndarray, are_all: bool = False) -> None:
    """It was thin but for some `changed` pixels. Unless no others are on, their neighbours need a look too."""
    work = np.zeros(states.size, np.uint8), np.empty((2, np.count_nonzero(states) + 1), np.int64)
    _thin(states.reshape(-1), flat_steps(states), _removable(), changed, not are_all, *work)


@lean_kernel
def _thin(
    states: np.ndarray,
    steps: np.ndarray,
    removable: np.ndarray,
    pixels: np.ndarray,
    around: bool,
    checks_left: np.ndarray,
    lists: np.ndarray,
) -> None:
    """A pixel leaves the queue once both steps have spared it with the same neighbours.

    Lists are written always and lengthened at times, since branches would mispredict.
    """
    queue, changed, width, queued = lists[0], lists[1], steps[6], 0
    for pixel in pixels:
        queued = _enqueue(states, checks_left, queue, queued, pixel)
        for bit in range(8 if around else 0):
            queued = _enqueue(states, checks_left, queue, queued, pixel + element(steps, bit))
    for step in range(MAX_STEPS):
        changes, kept, rule = 0, 0, step % 2 * 256
        for index in range(queued):
            pixel = element(queue, index)
            near = states_around(states, width, pixel)
            on, unsure = code_of(near, 0), code_of(near, 1)
            goes, is_unsure, subset = element(removable, rule + on), False, unsure
            while subset and not is_unsure:
                is_unsure, subset = element(removable, rule + (on | subset)) != goes, (subset - 1) & unsure
            stays, left = (goes == 0) & (not is_unsure), element(checks_left, pixel) - 1
            put(changed, changes, 2 * pixel + is_unsure)
            put(queue, kept, pixel)
            put(checks_left, pixel, left)
            changes, kept = changes + (not stays), kept + (stays & (left > 0))
        for index in range(changes):
            put(states, element(changed, index) >> 1, UNSURE * (element(changed, index) & 1))
        for index in range(changes):
            pixel = element(changed, index) >> 1
            on = code_of(states_around(states, width, pixel), 0)
            while on:
                kept = _enqueue(states, checks_left, queue, kept, pixel + element(steps, lowest_bit(on)))
                on &= on - 1
        queued = kept
        if not queued:
            break


@lean_helper
def _enqueue(states: np.ndarray, checks_left: np.ndarray, queue: np.ndarray, queued: int, pixel: int) -> int:
    is_on, is_new = element(states, pixel) == ON, element(checks_left, pixel) == 0
    put(queue, queued, pixel)
    put(checks_left, pixel, 2 * is_on)
    return queued + (is_on & is_new)


def drop_short(states: np.ndarray, pixels: np.ndarray, min_length: float, by_length: bool = False) -> np.ndarray:
    """Clear components of fewer pixels than `min_length`, or of less length; one that may go on unseen is unsure.

    Returns which of the `pixels` that are on stay so.
    """
    flat = states.reshape(-1)
    work = np.zeros(len(flat), bool), np.empty_like(pixels)
    _drop_short(flat, flat_steps(states), pixels, float(min_length), by_length, *work)
    return pixels[flat[pixels] == ON]


@lean_kernel
def _drop_short(
    states: np.ndarray,
    steps: np.ndarray,
    pixels: np.ndarray,
    min_length: float,
    by_length: bool,
    seen: np.ndarray,
    members: np.ndarray,
) -> None:
    for seed in pixels:
        if seen[seed]:
            continue
        seen[seed], members[0] = True, seed
        count, done, fate, length = 1, 0, OFF, 0.0
        while done < count:
            near = states_around(states, steps[6], members[done])
            on, fate = code_of(near, 0), UNSURE if code_of(near, 1) else fate
            while on:
                bit, on = lowest_bit(on), on & (on - 1)
                neighbour = members[done] + steps[bit]
                if not seen[neighbour]:
                    seen[neighbour], members[count] = True, neighbour
                    count, length = count + 1, length + _STEP_LENGTHS[bit % 2]
            done += 1
        if (length if by_length else count) < min_length:
            for index in range(count):
                states[members[index]] = fate
