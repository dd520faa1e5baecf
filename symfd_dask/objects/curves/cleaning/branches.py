"""A skeleton's stretches between junctions and free ends. Pixels are flat indices."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.linking import CLUSTER_SIZE, curve_links, first_of_cluster, is_junction, links_of
from symfd_dask.objects.pixels import flat_steps

FREE = -1  # stands for the junction of an end that has none
AVERAGED = 4  # how many of the traits a branch has the means of
_LOWEST_BIT = np.array([max((code & -code).bit_length() - 1, 0) for code in range(256)])


class Branches(NamedTuple):
    pixels: np.ndarray  # in order along each branch
    bounds: np.ndarray  # where each branch starts among them, and the last one stops
    loops: np.ndarray
    junctions: np.ndarray  # (n, 2): a pixel of the junction at each end, or FREE
    lengths: np.ndarray  # from end to end, with the steps to the junctions
    means: np.ndarray  # of its pixels' first traits

    @classmethod
    def of(cls, states: np.ndarray, pixels: np.ndarray, rows: np.ndarray, traits: np.ndarray) -> "Branches":
        """`rows` is a flat map of each pixel's row in `traits`."""
        return cls(*_walk(states.reshape(-1), flat_steps(states), curve_links(), pixels, rows, traits))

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


@kernel
def _walk(
    states: np.ndarray,
    steps: np.ndarray,
    table: np.ndarray,
    pixels: np.ndarray,
    rows: np.ndarray,
    traits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size, links, cluster = len(pixels), np.zeros(len(states), np.uint8), np.empty(CLUSTER_SIZE, np.int64)
    for pixel in pixels:
        links[np.uint64(pixel)] = links_of(states, steps, table, pixel)
    order, bounds, loops = np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.empty(size, np.bool_)
    junctions, lengths = np.empty((size, 2), np.int64), np.empty(size)
    placed = count = 0
    for looping in range(2):  # from tips and junctions; whatever is left then is a loop
        for start in pixels:
            code = np.int64(links[np.uint64(start)]).item()
            is_fork = is_junction(code)
            if not code or (code & (code - 1) and not is_fork and not looping) or (is_fork and looping):
                continue
            while code:
                bit, code = _LOWEST_BIT[code], code & (code - 1) if is_fork else 0
                pixel, back = (start + steps[bit], 1 << (bit + 4) % 8) if is_fork else (start, 0)
                if not links[pixel] or is_junction(int(links[pixel])):
                    continue
                junctions[count, 0] = first_of_cluster(states, steps, table, start, cluster) if is_fork else FREE
                junctions[count, 1], length = FREE, 1.0 * is_fork
                while links[np.uint64(pixel)]:  # a pixel's links are cleared when it is passed
                    onward, links[np.uint64(pixel)], order[placed] = links[np.uint64(pixel)] & ~back, 0, pixel
                    placed += 1
                    if not onward:
                        break
                    bit = _LOWEST_BIT[onward]
                    pixel, back = pixel + steps[bit], 1 << (bit + 4) % 8
                    if is_junction(int(links[pixel])):
                        junctions[count, 1] = first_of_cluster(states, steps, table, pixel, cluster)
                        length += 1
                        break
                    length += np.sqrt(2) if bit % 2 else 1
                loops[count], lengths[count], bounds[count + 1] = looping, length, placed
                count += 1
    means = np.zeros((count, AVERAGED), np.float32)
    for branch, mean in enumerate(means):
        for at in range(bounds[branch], bounds[branch + 1]):
            row = np.uint64(rows[np.uint64(order[at])])
            for trait in range(AVERAGED):
                mean[trait] += traits[row, trait]
        for trait in range(AVERAGED):
            mean[trait] /= bounds[branch + 1] - bounds[branch]
    return order[:placed], bounds[: count + 1], loops[:count], junctions[:count], lengths[:count], means
