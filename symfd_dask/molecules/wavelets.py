"""Hilbert pairs of wavelets, each given by one magnitude spectrum.

Lengths are in units of σ and frequencies in radians per σ. Norms, widths and the responses to
ideal features all come from quadrature of the spectrum, so every order is handled alike.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

MAX_ORDER = 16
GAUSSIAN_LENGTH = 3.92  # the interval that holds 95 % of a Gaussian's mass
NEGLIGIBLE = 1e-4  # of a spectrum's peak

_MORLET_FREQUENCY = 6.0
_RIM_RADIUS = 4.0
_RADII = np.linspace(0, 24, 2401)  # no wavelet changes sign farther out
_FREQUENCIES = np.arange(0, 16, 0.05)  # at which bandwidths are looked for
_QUADRATURE_NODES = 256
_QUADRATURE_ERROR = 1e-9


@dataclass(frozen=True)
class Response:
    """A wavelet's response K(r) to an ideal feature of radius r and height 1."""

    values: np.ndarray  # at _RADII, for the L1-normalised wavelet
    norm: float  # the L1 norm of the wavelet as its spectrum gives it
    decay: float  # K(r) falls off as r ** -decay beyond the table

    @classmethod
    def normalised(cls, integral: np.ndarray, decay: float) -> "Response":
        # The integral starts and ends at zero, and its total variation is the L1 norm.
        norm = float(np.abs(np.diff(integral, append=0)).sum())
        # Where a Gaussian tail drowns in the quadrature's error, its sign still counts.
        last = np.flatnonzero(np.abs(integral) > _QUADRATURE_ERROR * norm)[-1]
        integral[last + 1 :] = np.sign(integral[last]) * _QUADRATURE_ERROR * norm
        return cls(integral / norm, norm, decay)

    def __call__(self, radius: Any) -> np.ndarray:
        tail = (_RADII[-1] / np.maximum(radius, _RADII[-1])) ** self.decay
        return np.interp(radius, _RADII, self.values) * tail

    @cached_property
    def width(self) -> float:
        """The width of the feature that responds most."""
        return 2 * _first_peak(self.values)


@dataclass(frozen=True)
class Wavelet:
    """An even and an odd wavelet with the same magnitude spectrum."""

    order: int | None  # of the Gaussian's derivative; None is Morlet

    def magnitude(self, frequency: Any) -> np.ndarray:
        """m(u), before normalisation."""
        u = np.abs(frequency)
        if self.order is None:
            return np.exp(-((u - _MORLET_FREQUENCY) ** 2) / 2) * (u > 0)
        return u**self.order * np.exp(-(u**2) / 2)

    def spectrum(self, frequency: Any, odd: bool) -> np.ndarray:
        """The normalised member's spectrum; the odd member's is this times ±i."""
        if odd:
            return np.sign(frequency) * self.magnitude(frequency) / self._odd_norm
        return self.magnitude(frequency) / self.ridge_response.norm

    def has_long_tail(self, odd: bool) -> bool:
        """Whether this member is a Hilbert transform, which decays only as a power."""
        return self.order is not None and self.order % 2 != odd

    @property
    def support(self) -> float:
        """The radius at which a long tail may be cut."""
        return {1: 12.0, 2: 8.0}.get(self.order or 0, 7.0)

    @property
    def compact_support(self) -> float:
        """The radius that holds a member with no long tail, taper and all."""
        return 6.0 + 0.1 * (self.order or 0)

    def bandwidth(self, share: float = NEGLIGIBLE) -> float:
        """The frequency above which the spectrum stays below a share of its peak."""
        return float(_FREQUENCIES[self._shares > share][-1])

    @cached_property
    def _shares(self) -> np.ndarray:
        magnitude = np.abs(self.magnitude(_FREQUENCIES))
        return magnitude / magnitude.max()

    @cached_property
    def ridge_response(self) -> Response:
        """K(r) of the even member, for a bar."""
        u, weights = self._quadrature
        return Response.normalised(2 / np.pi * _integrate(np.sin, u, weights / u), self._decay)

    @cached_property
    def disc_response(self) -> Response:
        """K(r) of the radial wavelet with this spectrum, for a disc."""
        from scipy.special import j1

        u, weights = self._quadrature
        return Response.normalised(_RADII * _integrate(j1, u, weights), self._decay)

    @cached_property
    def edge_response(self) -> float:
        """K of the odd member, for a step."""
        return float(self._odd_tail[0] / self._odd_norm)

    def width(self, odd: bool) -> float:
        """The distance between the zero crossings nearest the centre, the centre itself aside."""
        if not odd:
            return self.ridge_response.width
        if self.order == 1:  # no crossing: take the interval with 95 % of the mass
            return float(2 * np.sqrt(-2 * np.log(0.05)))
        return 2 * _first_peak(-self._odd_tail)

    @property
    def _decay(self) -> float:
        return self.order or MAX_ORDER

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes u, and weights that include m(u)."""
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(_QUADRATURE_NODES)
        half = (self.bandwidth() + 2.5) / 2
        u = (nodes + 1) * half
        return u, weights * half * self.magnitude(u)

    @cached_property
    def _odd_tail(self) -> np.ndarray:
        """The odd member's integral from each radius to infinity."""
        u, weights = self._quadrature
        return _integrate(np.cos, u, weights / u) / np.pi

    @cached_property
    def _odd_norm(self) -> float:
        return 2 * float(np.abs(np.diff(self._odd_tail, append=0)).sum())


@dataclass(frozen=True)
class Rim(Wavelet):
    """A radial wavelet that sums the inward gradient around a circle.

    It responds to a disc's rim alone, so the background barely moves the scale at which it peaks.
    """

    order: int | None = None

    def magnitude(self, frequency: Any) -> np.ndarray:
        from scipy.special import j1

        u = np.abs(frequency)
        return u * j1(_RIM_RADIUS * u) * np.exp(-(u**2) / 2)

    @property
    def compact_support(self) -> float:
        return _RIM_RADIUS + 6.0


RIM = Rim()


def _integrate(wave: Any, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ wave(r u) w at every radius; without BLAS, whose last bits depend on its threads."""
    return np.einsum("ru,u->r", wave(np.outer(_RADII, nodes)), weights)


def _first_peak(values: np.ndarray) -> float:
    """The radius of the first local maximum, refined by a parabola."""
    index = int(np.argmax(np.diff(values) < 0))
    before, peak, after = values[index - 1 : index + 2]
    return float((index + (before - after) / (2 * (before - 2 * peak + after))) * _RADII[1])


@cache
def wavelet(name: str) -> Wavelet:
    """The pair called "morlet" or "gauss1", "gauss2", ..."""
    if name == "morlet":
        return Wavelet(None)
    match = re.fullmatch(r"gauss([1-9]\d?)", name)
    if not match or int(match[1]) > MAX_ORDER:
        raise KeyError(name)
    return Wavelet(int(match[1]))
