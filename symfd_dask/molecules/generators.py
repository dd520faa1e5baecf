"""Single molecules, as spectra: the paper's three generator families and the radial ones."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from symfd_dask.molecules.wavelets import NEGLIGIBLE, Wavelet

_GAUSSIAN_SUPPORT = 5.0  # in σ: the taper starts where a Gaussian has all but vanished
_MIN_RADIUS = 4  # pixels


class Generator(Enum):
    EVEN = "even wavelet × Gaussian"
    ODD = "odd wavelet × Gaussian"
    TENSOR = "even wavelet × even wavelet"
    DISC = "radial wavelet"
    DIPOLE = "radial wavelet × cos φ"
    SADDLE = "radial wavelet × cos 2φ"
    TREFOIL = "radial wavelet × cos 3φ"

    @property
    def odd(self) -> bool:
        return self in (Generator.ODD, Generator.DIPOLE, Generator.TREFOIL)

    @property
    def radial(self) -> bool:
        return self in _HARMONICS


_HARMONICS = {Generator.DISC: 0, Generator.DIPOLE: 1, Generator.SADDLE: 2, Generator.TREFOIL: 3}


@dataclass(frozen=True)
class Direction:
    """Where a molecule points."""

    angle: float  # of the tangent, in [-π/2, π/2)
    shear_axis: int | None = None  # the image axis that a sheared wavelet oscillates along

    def across(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The component at a right angle to the tangent."""
        return math.cos(self.angle) * rows - math.sin(self.angle) * columns

    def frequencies(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Image frequencies as frequencies across and along the molecule."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        along = sin * rows + cos * columns
        if self.shear_axis == 0:
            return rows, along / cos
        if self.shear_axis == 1:
            return -math.copysign(1, sin) * columns, along / sin
        return self.across(rows, columns), along


@dataclass(frozen=True)
class Molecule:
    """An L1-normalised molecule; σ is in pixels."""

    generator: Generator
    wavelet: Wavelet
    sigma_across: float
    sigma_along: float
    direction: Direction

    def transfer(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The real factor that turns an image's spectrum into its coefficients' spectrum.

        An odd molecule needs a further factor i; it then responds positively where intensity
        rises along (Δcolumn, Δrow) = (-sin θ, cos θ).
        """
        across, along = self.direction.frequencies(rows, columns)
        across, along = across * self.sigma_across, along * self.sigma_along
        if self.generator.radial:
            return self._radial_transfer(across, along)
        profile = self.wavelet.spectrum(across, self.generator.odd)
        if self.generator is Generator.TENSOR:
            return profile * self.wavelet.spectrum(along, odd=False)
        return profile * np.exp(-(along**2) / 2)

    def _radial_transfer(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        radius = np.hypot(across, along)
        profile = self.wavelet.magnitude(radius) / self.wavelet.disc_response.norm
        return profile * np.cos(_HARMONICS[self.generator] * np.arctan2(along, across))

    def radius(self, support: float) -> int:
        """The radius in pixels that holds the molecule, if long tails are cut at `support` σ."""
        compact = min(support, self.wavelet.compact_support)
        across = support if self.wavelet.has_long_tail(self.generator.odd) else compact
        two_sided = self.generator is Generator.TENSOR or self.generator.radial
        along = across if two_sided else min(support, _GAUSSIAN_SUPPORT)
        stretch = 1.0 if self.direction.shear_axis is None else math.sqrt(2)
        reach = max(across * self.sigma_across, along * self.sigma_along * stretch)
        return max(math.ceil(reach - 1e-3), _MIN_RADIUS)

    def bandwidth(self, share: float = NEGLIGIBLE) -> float:
        """The frequency along either image axis above which the spectrum stays below a share of its peak."""
        across = self.wavelet.bandwidth(share) / self.sigma_across
        if self.generator.radial:
            return min(across, math.pi)
        tensor, gaussian = self.generator is Generator.TENSOR, round(math.sqrt(-2 * math.log(share)), 1)
        along = (self.wavelet.bandwidth(share) if tensor else gaussian) / self.sigma_along
        if self.direction.shear_axis is not None:
            return min(1.25 * across + along, math.pi)
        return min(math.hypot(across, along) if tensor else 1.1 * max(across, along), math.pi)
