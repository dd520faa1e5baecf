"""The maps of one cell of a volume, and the memory that they take."""

import math

import numpy as np

from symfd_dask.measures.cells import Footprint, Others, centred, complete, keep_strongest, spread_of
from symfd_dask.measures.detectors import Detector, SingleDetector
from symfd_dask.measures.holes import FILLING_BYTES
from symfd_dask.measures.planar.matches import POLARITY_SIGNS
from symfd_dask.measures.volume import reference
from symfd_dask.measures.volume.fast import engine as fast
from symfd_dask.measures.volume.matches import gate_of
from symfd_dask.tiling import whole, widened

_MOST_LAPLACIAN = 2  # of one scale, in the range of the values


def cell_size(detector: Detector, engine: str) -> int:
    return 128 if engine == "fast" and detector.halo > 32 else 64


def is_blank(voxels: np.ndarray, detector: Detector) -> bool:
    """Whether the range of some voxels is too small to hold any feature."""
    spread = spread_of(voxels)
    return all(_too_faint(spread, member) for member in detector.members)


def _too_faint(spread: float, detector: SingleDetector) -> bool:
    return _MOST_LAPLACIAN * len(detector.gaussians.sigmas) * spread <= gate_of(
        detector.gaussians, detector.beta, spread
    )


def measure_cell(
    window: np.ndarray, detector: Detector, engine: str, allowed: np.ndarray | None, maps: np.ndarray, _: Others
) -> None:
    """Write into the cell's stacked, blank `maps`, where it is `allowed`. The window has the halos too."""
    window, low, spread, allowed = complete(window, detector.halos, allowed)
    members = [member for member in detector.members if not _too_faint(spread, member)]
    if not members:
        return
    unit, match = centred(window, low, spread, engine), fast.match if engine == "fast" else reference.match
    for member in members:
        own = unit[widened(whole(unit.shape), np.subtract(member.halos, detector.halos).tolist())]
        polarity = POLARITY_SIGNS[getattr(member, "polarity", "both")]
        matches = match(own, member.gaussians, polarity, member.beta / spread)
        values, where = (
            matches.values(member.gaussians.odd, spread),
            np.unravel_index(matches.voxels, maps.shape[1:]),
        )
        keep_strongest(maps, [values[name] for name in detector.map_names], where, allowed, member is members[0])


def footprint(detector: Detector, engine: str, may_have_holes: bool) -> Footprint:
    """As if every voxel were a match."""
    cell, scales = cell_size(detector, engine), max(len(member.gaussians.sigmas) for member in detector.members)
    window = math.prod(cell + 2 * halo for halo in detector.halos)
    each = 12 + FILLING_BYTES * may_have_holes
    return Footprint(0, 0, each * window + (110 if engine == "fast" else 600 * scales) * cell**3)
