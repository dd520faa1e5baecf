"""Which neighbours of a pixel continue its curve or blob."""

from functools import cache

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.pixels import NO_ANCHOR, ROW
from symfd_dask.objects.thinning import flat_steps

_CLUSTER_STEPS = 3  # junction pixels this many links apart are one junction
REACH = _CLUSTER_STEPS + 2  # how far from a pixel its links and anchors look


@cache
def _curve_links() -> np.ndarray:
    """A code of neighbours without the diagonals that only short-cut a corner."""
    codes = np.arange(256)
    sides = codes & 0b01010101
    return (codes & ~(sides << 1 | sides >> 1 | sides << 7)).astype(np.uint8)


def link_blobs(states: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(links, junction, anchors) of pixels, given as flat indices into `states`."""
    flat, links = states.reshape(-1), np.zeros(len(pixels), np.uint8)
    for bit, step in enumerate(flat_steps(states)):
        links |= flat[pixels + step] << bit
    return links, np.zeros(len(pixels), bool), np.full((len(pixels), 2), NO_ANCHOR)


def link_curves(states: np.ndarray, pixels: np.ndarray, corner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for thinned curves, which stop at junctions. `corner` is the key of states[0, 0]."""
    return _link_curves(states.reshape(-1), flat_steps(states), _curve_links(), pixels, states.shape[1], corner)


@helper
def _links(states: np.ndarray, steps: np.ndarray, table: np.ndarray, pixel: int) -> int:
    code = 0
    for bit in range(8):
        code |= (states[np.uint64(pixel + steps[bit])] & 1) << bit
    return table[code]


@helper
def _is_junction(links: int) -> bool:
    rest = links & (links - 1)
    return rest & (rest - 1) != 0


@kernel
def _link_curves(
    states: np.ndarray, steps: np.ndarray, table: np.ndarray, pixels: np.ndarray, width: int, corner: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    links, junction = np.zeros(len(pixels), np.uint8), np.zeros(len(pixels), np.bool_)
    anchors = np.full((len(pixels), 2), NO_ANCHOR, np.int64)
    cluster = np.empty((2 * _CLUSTER_STEPS + 1) ** 2, np.int64)
    for index, pixel in enumerate(pixels):
        own, anchored = _links(states, steps, table, pixel), 0
        if _is_junction(own):
            junction[index] = True
            continue
        for bit in range(8):
            if not own >> bit & 1:
                continue
            neighbour = pixel + steps[bit]
            if _is_junction(_links(states, steps, table, neighbour)):
                first = _first_of_cluster(states, steps, table, neighbour, cluster)
                anchors[index, anchored] = corner + first // width * ROW + first % width
                anchored += 1
            else:
                links[index] |= 1 << bit
    return links, junction, anchors


@helper
def _first_of_cluster(
    states: np.ndarray, steps: np.ndarray, table: np.ndarray, seed: int, cluster: np.ndarray
) -> int:
    """The first, in reading order, of the junction pixels that touch; all their curves end on it."""
    cluster[0], done, count, first = seed, 0, 1, seed
    for _ in range(_CLUSTER_STEPS):
        for index in range(done, count):
            done, links = index + 1, _links(states, steps, table, cluster[index])
            for bit in range(8):
                pixel = cluster[index] + steps[bit]
                if links >> bit & 1 and _is_junction(_links(states, steps, table, pixel)):
                    known = False
                    for member in range(count):
                        known |= cluster[member] == pixel
                    if not known:
                        cluster[count], first = pixel, min(first, pixel)
                        count += 1
    return first
