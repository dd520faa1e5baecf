"""How much memory measuring takes, known before any bank is built."""

import math
from dataclasses import dataclass

from symfd_dask.errors import InputError
from symfd_dask.measures.block import cell_size
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.fast.basis import Grid
from symfd_dask.molecules.bank import Family
from symfd_dask.units import format_bytes

_MODEL_BYTES = 360  # the smoothed planes, and a candidate's values and hidden units


@dataclass(frozen=True)
class Footprint:
    """Upper bounds, in bytes."""

    shared: int  # by all threads of a process: the banks
    building: int  # more, while one bank is built
    each_thread: int

    @property
    def least(self) -> int:
        return self.shared + max(self.building, self.each_thread)


def footprint(detector: Detector, engine: str) -> Footprint:
    cell = cell_size(detector, engine)
    window = (cell + 2 * detector.halo) ** 2
    shared = building = each_thread = 0
    for family in (family for part in detector.parts for family in part.bank.families):
        scales, directions = len(family.sigmas), len(family.directions)
        sampling = 56 * (4 * family.radius) ** 2 + 8 * (directions // 4 + 2) * (2 * family.radius) ** 2
        if engine == "numpy":
            each_thread = max(each_thread, sampling + 8 * cell**2 * (4 * directions + 8 * scales) + 64 * window)
            continue
        grid, rank = Grid.of(family, cell), _rank_bound(family)
        quadrant = (grid.band + 1) ** 2
        shared += 8 * rank * quadrant
        gram = 48 * (family.size // 2 + 2 * scales) ** 2
        building = max(building, sampling + gram + 8 * (family.size // 2 + 2 * scales + 8) * quadrant)
        each_thread = max(each_thread, 4 * (rank + 24) * cell**2 + 24 * grid.size**2)
    each_thread += 48 * window  # for centring and filling holes
    for part in (part for part in detector.parts if part.rescores):  # were every pixel a candidate
        each_thread += _MODEL_BYTES * (cell + 4 * part.context.reach) ** 2
    return Footprint(shared, building, each_thread)


def _rank_bound(family: Family) -> int:
    """Scales closer than a third of an octave add next to nothing to the rank."""
    octaves = math.log2(family.sigmas[0][0] / family.sigmas[-1][0])
    return min(family.size, math.ceil((3 * octaves + 3) * min(len(family.directions), 64)))


def check_bank_fits(detector: Detector, engine: str, memory: int) -> None:
    needed = footprint(detector, engine).least
    if needed > memory:
        raise InputError(
            f"The bank needs about {format_bytes(needed)} of memory, but there is {format_bytes(memory)}. Use a "
            "coarser level of the image, lower max_width or orientations, or raise min_width."
        )
