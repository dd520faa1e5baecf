"""What both engines are asked, and what they find."""

from typing import NamedTuple

import numpy as np

from symfd_dask.measures.maps import angles_of
from symfd_dask.molecules.gaussians import Gaussians

# The orders of a scale's coefficients along (z, y, x): the gradient, the Hessian's diagonal, and its other three.
ORDERS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1))
MOST_SHIFT = 0.6  # voxels, from a voxel's centre to the point that is judged
OFF_CENTRE = 0.4  # what the measure loses for each squared voxel of that, so that the nearest voxel wins
MOST_ASIDE = 0.4  # of a scale's variance: the squared way to its own middle of a sheet
BEYOND = 1.5  # the factor by which a width may lie outside the range
DISTINCT = 1.2  # two scales tell a width if their variances differ by this factor
TINY = 1e-12
_ROUNDING = 1e-5  # of the range
_GATE = 0.75  # of the faintest feature's response, below which a voxel is not looked at


class Penalties(NamedTuple):
    """How much each sign of another kind of feature counts against one."""

    flat: float  # an oval cross-section counts once its lesser curvature is below this share of the mean
    odd_across: float
    odd_along: float
    even_along: float
    rim: float  # the odd coefficient in the direction of the lesser curvature, which a sheet's rim has
    noise: float  # and the share of β that this curvature must reach by itself, since noise bends a sheet


# By the directions across. A surface has only the even coefficient across against it.
PENALTIES = {
    1: Penalties(flat=1.0, odd_across=1.6, odd_along=0.6, even_along=1.0, rim=0.0, noise=0.0),
    2: Penalties(flat=0.25, odd_across=0.25, odd_along=0.3, even_along=1.0, rim=0.5, noise=0.75),
    3: Penalties(flat=0.4, odd_across=0.1, odd_along=0.0, even_along=0.0, rim=0.0, noise=0.75),
}


class Matches(NamedTuple):
    """The voxels with a positive measure."""

    voxels: np.ndarray  # flat indices into the cell
    measure: np.ndarray
    direction: np.ndarray  # rows of (z, y, x): a filament's tangent, or else the normal
    width: np.ndarray
    height: np.ndarray  # in the window's range; a surface rises along its normal

    def values(self, is_odd: bool, spread: float) -> dict[str, np.ndarray]:
        """By the names of the maps."""
        orientation, elevation, sign = angles_of(self.direction)
        return {
            "measure": self.measure.clip(None, 1),
            "orientation": orientation,
            "elevation": elevation,
            "width": self.width,
            "height": self.height * (sign if is_odd else 1) * spread,
        }


def gate_of(gaussians: Gaussians, beta: float, spread: float = 1) -> float:
    """What the sum over the scales of the Laplacian, or of a surface's gradient, must exceed."""
    return max(_GATE * gaussians.across * beta * gaussians.least_response, _ROUNDING * spread)
