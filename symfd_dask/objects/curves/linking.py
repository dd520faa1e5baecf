"""The skeleton's branches: which neighbours of a pixel continue its curve, and at which junction that stops."""

from functools import cache

import numpy as np

from symfd_dask.compiled import kernel, lean_helper, lean_kernel
from symfd_dask.measures.simd import element, lowest_bit
from symfd_dask.objects.pixels import JUNCTION_KIND, NO_ANCHOR, ROW, SPUR_KIND, code_of, flat_steps, states_around

SPUR = 4  # a state besides those of thinning; like OFF, its lowest bit is clear
NODE = 5  # and another, whose lowest bit is set: in a junction, whatever its links
_CLUSTER_STEPS = 3  # junction pixels this many links apart are one junction
CLUSTER_SIZE = (2 * _CLUSTER_STEPS + 1) ** 2
REACH = _CLUSTER_STEPS + 2  # how far from a pixel its links and anchors look


@cache
def curve_links() -> np.ndarray:
    """A code of neighbours without the diagonals that only short-cut a corner."""
    codes = np.arange(256)
    sides = codes & 0b01010101
    return codes & ~(sides << 1 | sides >> 1 | sides << 7)


def link_curves(states: np.ndarray, pixels: np.ndarray, corner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (links, kinds, anchors) of pixels, by their flat indices. `corner` is the key of states[0, 0]."""
    found = np.zeros(len(pixels), np.uint8), np.zeros(len(pixels), np.int8), np.full((len(pixels), 2), NO_ANCHOR)
    cluster = np.empty(CLUSTER_SIZE, np.int64)
    _link_curves(states.reshape(-1), flat_steps(states), curve_links(), pixels, corner, cluster, *found)
    return found


def set_spurs_aside(states: np.ndarray, pixels: np.ndarray, longest: int) -> None:
    """Mark branches of up to `longest` pixels between a free end and a junction, so that links ignore them.

    Thinning leaves such spurs at blunt ends and bumps, where they would cut one line into several.
    """
    _mark_spurs(states.reshape(-1), flat_steps(states), curve_links(), pixels, longest)


@kernel
def _mark_spurs(
    states: np.ndarray, steps: np.ndarray, table: np.ndarray, pixels: np.ndarray, longest: int
) -> None:
    spurs, count = np.empty(len(pixels) + longest, np.int64), 0
    for end in pixels:
        pixel, onward = end, links_of(states, steps, table, end)
        if not onward or onward & (onward - 1):
            continue
        for length in range(longest):
            spurs[count + length], bit = pixel, 0
            while not onward >> bit & 1:
                bit += 1
            pixel += steps[bit]
            links = links_of(states, steps, table, pixel)
            if is_junction(links):
                count += length + 1
                break
            onward = links & ~(1 << (bit + 4) % 8)
            if not onward:
                break
    for index in range(count):  # only now, so that no spur's fate depends on another's
        states[spurs[index]] = SPUR


@lean_helper
def links_of(states: np.ndarray, steps: np.ndarray, table: np.ndarray, pixel: int) -> int:
    return element(table, code_of(states_around(states, element(steps, 6), pixel), 0))


@lean_helper
def is_junction(links: int) -> bool:
    rest = links & (links - 1)
    return rest & (rest - 1) != 0


@lean_kernel
def _link_curves(
    states: np.ndarray,
    steps: np.ndarray,
    table: np.ndarray,
    pixels: np.ndarray,
    corner: int,
    cluster: np.ndarray,
    links: np.ndarray,
    kinds: np.ndarray,
    anchors: np.ndarray,
) -> None:
    width = steps[6]
    for index in range(len(pixels)):
        pixel = pixels[index]
        links_here, anchored = links_of(states, steps, table, pixel), 0
        if states[pixel] >= SPUR or is_junction(links_here):
            kinds[index] = SPUR_KIND if states[pixel] == SPUR else JUNCTION_KIND
            continue
        while links_here:
            bit, links_here = lowest_bit(links_here), links_here & (links_here - 1)
            neighbour = pixel + steps[bit]
            if states[neighbour] == NODE or is_junction(links_of(states, steps, table, neighbour)):
                first = first_of_cluster(states, steps, table, neighbour, cluster)
                anchors[index, anchored] = corner + first // width * ROW + first % width
                anchored += 1
            else:
                links[index] |= 1 << bit


@lean_helper
def first_of_cluster(
    states: np.ndarray, steps: np.ndarray, table: np.ndarray, seed: int, cluster: np.ndarray
) -> int:
    """The first, in reading order, of the junction pixels that touch; all their curves end on it."""
    cluster[0], done, count, first = seed, 0, 1, seed
    for _ in range(_CLUSTER_STEPS):
        for index in range(done, count):
            done, links = index + 1, links_of(states, steps, table, cluster[index])
            while links:
                pixel, links = cluster[index] + element(steps, lowest_bit(links)), links & (links - 1)
                if is_junction(links_of(states, steps, table, pixel)):
                    known = False
                    for member in range(count):
                        known |= cluster[member] == pixel
                    if not known:
                        cluster[count], first = pixel, min(first, pixel)
                        count += 1
    return first
