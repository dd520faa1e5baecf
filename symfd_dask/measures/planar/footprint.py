"""How much memory measuring takes, known before any bank is built."""

import math

from symfd_dask.measures.cells import Footprint
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.holes import FILLING_BYTES
from symfd_dask.measures.planar.cells import cell_size
from symfd_dask.measures.planar.fast.basis import steps_of
from symfd_dask.measures.planar.fast.taps import spectrum_pitch, transform_size
from symfd_dask.molecules.bank import Family

_SAMPLE_BYTES = 130_000  # for comparing one molecule's spectrum with the others'
_TAPS_SHARE = 0.5  # of `_compressed`'s count, which no bank has been seen to need more than a third of
_SCRATCH_BYTES, _MATCH_BYTES = 48, 56  # for each pixel of a cell, were all matches
_WINDOW_BYTES = 10  # for each pixel of its window
_UNET_BYTES, _CHANNEL_BYTES = 60, 12  # for each of its pixels; and for each input, filled and shaded
_OLD_MODEL_BYTES = 360  # the smoothed planes, and a candidate's values and hidden units


def footprint(detector: Detector, engine: str, may_have_holes: bool = True) -> Footprint:
    cell = cell_size(detector, engine)
    window = (cell + 2 * detector.halo) ** 2
    shared = building = work = 0
    for bank in (member.bank for member in detector.members):
        if engine == "numpy":
            for family in bank.families:
                stacks = 8 * cell**2 * (4 * len(family.directions) + 8 * len(family.sigmas))
                work = max(work, _sampling(family, 1) + stacks + 96 * window)
            continue
        families = [_compressed(family, cell) for family in bank.families]
        shared += int(_TAPS_SHARE * sum(cost.shared for cost in families))
        building = max(building, *(cost.building for cost in families))
        work = max(work, sum(cost.each_thread for cost in families) + _SCRATCH_BYTES * cell**2)

    passing = _MATCH_BYTES * cell**2  # what is freed before the next such thing is made
    for member in detector.members:
        if member.rescores:  # were every pixel a candidate
            work += _OLD_MODEL_BYTES * (cell + 4 * member.context.reach) ** 2
        if model := member.unet:
            side = cell // member.model_step + 2 * model.halo
            passing = max(passing, _UNET_BYTES * side**2 + _CHANNEL_BYTES * len(model.inputs) * window)
    each = _WINDOW_BYTES + FILLING_BYTES * may_have_holes
    return Footprint(shared, building, work + passing + each * window)


def _sampling(family: Family, step: int) -> int:
    radius = family.radius // step + 1
    return 56 * (4 * radius) ** 2 + 12 * (len(family.directions) + 8) * (2 * radius) ** 2


def _compressed(family: Family, cell: int) -> Footprint:
    """As if no kernel could be cropped."""
    shared, work, steps = 0, 0, steps_of(family)
    harmonics = len(family.directions) + 4
    building = _SAMPLE_BYTES * harmonics * len(steps) + _sampling(family, min(steps))
    for step, rank in rank_bounds(family).items():
        radius = family.radius // step + 1
        size = transform_size(cell, step, radius)
        shared += 4 * rank * radius * (radius + size)  # with the taps for smaller cells
        building += 8 * harmonics * steps.count(step) * radius**2
        work += 64 * (rank + 8) * (size + 6) * min(step, 2) + 4 * (size + 2) * spectrum_pitch(cell, step, radius)
    return Footprint(shared, building, work)


def rank_bounds(family: Family) -> dict[int, int]:
    """For each step. Scales closer than a third of an octave add next to nothing to the rank."""
    bounds, steps = {}, steps_of(family)
    for step in dict.fromkeys(steps):
        sigmas = [pair[0] for pair, at in zip(family.sigmas, steps, strict=True) if at == step]
        scales = min(len(sigmas), 3 * math.log2(sigmas[0] / sigmas[-1]) + 3)
        bounds[step] = math.ceil(scales * min(len(family.directions), 64)) + 1
    return bounds
