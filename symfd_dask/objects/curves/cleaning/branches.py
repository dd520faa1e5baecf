"""A skeleton's stretches between junctions and free ends. Pixels are flat indices."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.simd import LANES, element, load, lowest_bit, put, repeat, store
from symfd_dask.objects.curves.linking import CLUSTER_SIZE, curve_links, first_of_cluster, is_junction, links_of
from symfd_dask.objects.pixels import flat_steps

FREE = -1  # stands for the junction of an end that has none
_STEP_LENGTHS = 1.0, 2**0.5


class Branches(NamedTuple):
    pixels: np.ndarray  # in order along each branch
    bounds: np.ndarray  # where each branch starts among them, and the last one stops
    loops: np.ndarray
    junctions: np.ndarray  # (n, 2): a pixel of the junction at each end, or FREE
    lengths: np.ndarray  # from end to end, with the steps to the junctions
    means: np.ndarray  # of its pixels' traits

    @classmethod
    def of(cls, states: np.ndarray, pixels: np.ndarray, rows: np.ndarray, traits: np.ndarray) -> "Branches":
        """`rows` is a flat map of each pixel's row in `traits`."""
        size, work = len(pixels), (np.zeros(states.size, np.uint8), np.empty(CLUSTER_SIZE, np.int64))
        room = cls(
            np.empty(size, np.int64),
            np.zeros(size + 1, np.int64),
            np.empty(size, bool),
            np.empty((size, 2), np.int64),
            np.empty(size),
            np.empty((size, LANES), np.float32),
        )
        count = _walk(states.reshape(-1), flat_steps(states), curve_links(), pixels, *work, room)
        _average(room, count, rows, traits)
        return cls(room.pixels[: room.bounds[count]], room.bounds[: count + 1], *(own[:count] for own in room[2:]))

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.bounds)

    @property
    def free(self) -> np.ndarray:
        """(n, 2): whether each end is a tip."""
        return (self.junctions == FREE) & ~self.loops[:, None]

    def from_end(self, which: np.ndarray, sides: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The pixels some steps along branches, from their first (0) or last (1) end; or as far as they go."""
        steps = np.minimum(steps, self.counts[which] - 1).astype(int)
        return self.pixels[self.bounds[which + sides] - sides + (1 - 2 * sides) * steps]

    def pixels_of(self, chosen: np.ndarray) -> np.ndarray:
        return self.pixels[np.repeat(chosen, self.counts)]


@lean_kernel
def _walk(
    states: np.ndarray,
    steps: np.ndarray,
    table: np.ndarray,
    pixels: np.ndarray,
    links: np.ndarray,
    cluster: np.ndarray,
    found: Branches,
) -> int:
    """Fill in all but the means, and return the number of branches. Passing a pixel clears its links."""
    for pixel in pixels:
        put(links, pixel, links_of(states, steps, table, pixel))
    placed = count = 0
    for looping in range(2):  # from tips and junctions; whatever is left then is a loop
        for start in pixels:
            code = element(links, start) + 0
            is_fork, is_inner = is_junction(code), code & (code - 1) != 0
            if not (code != 0) & (not is_fork if looping else is_fork | (not is_inner)):
                continue
            first = first_of_cluster(states, steps, table, start, cluster) if is_fork else FREE
            while code:
                bit, code = lowest_bit(code), code & (code - 1) if is_fork else 0
                pixel, back = (start + element(steps, bit), 1 << (bit ^ 4)) if is_fork else (start, 0)
                own, last, length = element(links, pixel) + 0, FREE, 1.0 * is_fork
                if not own or is_junction(own):
                    continue
                while own:
                    put(links, pixel, 0)
                    put(found.pixels, placed, pixel)
                    onward, placed = own & ~back, placed + 1
                    if not onward:
                        break
                    bit = lowest_bit(onward)
                    pixel, back = pixel + element(steps, bit), 1 << (bit ^ 4)
                    own = element(links, pixel) + 0
                    if is_junction(own):
                        last, length = first_of_cluster(states, steps, table, pixel, cluster), length + 1
                        break
                    length += _STEP_LENGTHS[bit & 1]
                found.junctions[count, 0], found.junctions[count, 1] = first, last
                found.loops[count], found.lengths[count], found.bounds[count + 1] = looping, length, placed
                count += 1
    return count


@lean_kernel
def _average(found: Branches, count: int, rows: np.ndarray, traits: np.ndarray) -> None:
    for branch in range(count):
        first, last, total = found.bounds[branch], found.bounds[branch + 1], repeat(0)
        for at in range(first, last):
            total = total + load(traits, element(rows, element(found.pixels, at)) * LANES)
        store(found.means, branch * LANES, total / (last - first))
