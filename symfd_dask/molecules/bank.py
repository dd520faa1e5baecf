"""Banks: the primary and opposing molecules of a detector, at every scale and direction."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from symfd_dask.molecules.generators import Direction, Generator, Molecule
from symfd_dask.molecules.steering import Steering
from symfd_dask.molecules.wavelets import GAUSSIAN_LENGTH, RIM, Wavelet

Kind = Literal["edge", "ridge", "tensor", "disc"]
RIM_STEPS_PER_OCTAVE = 6


@dataclass(frozen=True)
class Family:
    """One generator at several scales, coarsest first, and directions."""

    generator: Generator
    wavelet: Wavelet
    sigmas: tuple[tuple[float, float], ...]  # (across, along) for each scale
    directions: tuple[Direction, ...]
    support: float | None

    def molecules(self, scale: int) -> list[Molecule]:
        return [Molecule(self.generator, self.wavelet, *self.sigmas[scale], way) for way in self.directions]

    @property
    def size(self) -> int:
        return len(self.sigmas) * len(self.directions)

    @cached_property
    def radius(self) -> int:
        """The support radius of the largest molecule, which all of the family share."""
        return 0 if self.support is None else self.molecules(0)[0].radius(self.support)

    @cached_property
    def bandwidth(self) -> float:
        return self.molecules(-1)[0].bandwidth()


@dataclass(frozen=True)
class Bank:
    """What defines a bank, and the families that follow from it. Lengths are in pixels."""

    kind: Kind
    wavelet: Wavelet
    max_width: float
    length: float
    scales: int
    scales_per_octave: float
    scale_offset: float
    alpha: float
    steering: Steering
    support: float | None

    @cached_property
    def primary(self) -> Family:
        """The molecules with the feature's own symmetry."""
        if self.kind == "disc":
            return self._family(Generator.DISC, 0, (Direction(0),))
        generator = {"edge": Generator.ODD, "ridge": Generator.EVEN, "tensor": Generator.TENSOR}[self.kind]
        return self._family(generator, 0, self.steering.directions)

    @cached_property
    def opposing(self) -> tuple[Family, ...]:
        """The molecules whose coefficients count against the feature.

        A disc has three such families: for being elongated, lopsided and three-lobed. Each is
        steerable, so two orthogonal members stand for every direction.
        """
        if self.kind == "disc":
            return (
                self._family(Generator.SADDLE, 0, _mirror_pair(math.pi / 8)),
                self._family(Generator.DIPOLE, self.scale_offset, _mirror_pair(math.pi / 4)),
                self._family(Generator.TREFOIL, -1, _mirror_pair(math.pi / 12)),
            )
        generator = Generator.EVEN if self.kind == "edge" else Generator.ODD
        return (self._family(generator, self.scale_offset, self.steering.directions),)

    @cached_property
    def rim(self) -> Family | None:
        """For discs: the molecules that refine the width. They reach one step past both ends."""
        if self.kind != "disc":
            return None
        steps = range(-1, math.ceil(self.scales / self.scales_per_octave * RIM_STEPS_PER_OCTAVE) + 1)
        sigmas = [self.max_width / RIM.disc_response.width / 2 ** (step / RIM_STEPS_PER_OCTAVE) for step in steps]
        support = self.support and RIM.compact_support
        return Family(Generator.DISC, RIM, tuple((sigma, sigma) for sigma in sigmas), (Direction(0),), support)

    @property
    def families(self) -> tuple[Family, ...]:
        return (self.primary, *self.opposing, *([self.rim] if self.rim else []))

    @property
    def halo(self) -> int:
        return max(family.radius for family in self.families)

    def width(self, scale: Any) -> np.ndarray:
        """The width of the feature that fits a (fractional) scale best."""
        return self.max_width * np.exp2(-scale / self.scales_per_octave)

    def ideal_response(self, scales_past_best: Any) -> np.ndarray:
        """K: the primary coefficient of an ideal feature of height 1, some scales past its best."""
        if self.kind == "edge":
            return np.full(np.shape(scales_past_best), self.wavelet.edge_response)
        response = self.wavelet.disc_response if self.kind == "disc" else self.wavelet.ridge_response
        values = response(response.width / 2 * np.exp2(scales_past_best / self.scales_per_octave))
        return values**2 if self.kind == "tensor" else values

    @cached_property
    def least_mean_response(self) -> float:
        """The smallest mean of |K| over the scales, for a feature of any width in range."""
        best_scales = np.linspace(0, self.scales - 1, 16 * self.scales)
        return float(np.abs(self.ideal_response(np.arange(self.scales) - best_scales[:, None])).mean(1).min())

    def _family(self, generator: Generator, offset: float, directions: tuple[Direction, ...]) -> Family:
        if self.kind == "disc":
            across = along = self.max_width / self.wavelet.disc_response.width
        else:
            width = self.wavelet.width(odd=self.kind == "edge")
            across = self.max_width / width
            along = self.length / (width if self.kind == "tensor" else GAUSSIAN_LENGTH)
        factors = [2 ** (scale / self.scales_per_octave - offset) for scale in range(self.scales)]
        sigmas = tuple((across / factor, along / factor**self.alpha) for factor in factors)
        return Family(generator, self.wavelet, sigmas, directions, self.support)


def _mirror_pair(angle: float) -> tuple[Direction, ...]:
    return Direction(angle), Direction(-angle)


def count_scales(min_width: float, max_width: float, scales_per_octave: float) -> int:
    """How many scales lie between two widths, allowing for widths typed with four digits."""
    return math.floor((math.log2(max_width / min_width) + 1e-3) * scales_per_octave) + 1
