"""The directions of a bank: by rotation, or by shearing in two cones."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symfd_dask.molecules.generators import Direction


@dataclass(frozen=True)
class Rotation:
    """Tangent angles kπ / count."""

    count: int

    @cached_property
    def directions(self) -> tuple[Direction, ...]:
        steps = [k if 2 * k < self.count else k - self.count for k in range(self.count)]
        return tuple(Direction(step / self.count * math.pi) for step in steps)

    @cached_property
    def searched(self) -> np.ndarray:
        """Whether each direction may be the most significant one."""
        return np.ones(self.count, bool)

    def refine(self, index: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The angle, unwrapped, `shift` steps past a direction, and the factor on its widths."""
        angles = np.array([direction.angle for direction in self.directions], shift.dtype)
        return angles[index] + shift * (math.pi / self.count), 1.0


@dataclass(frozen=True)
class Shear:
    """Slopes k / q in two cones, with one more at each end for the parabola fit."""

    count: int

    @cached_property
    def _slopes(self) -> np.ndarray:
        q = self.count // 4
        return np.tile(np.arange(-q - 1, q + 2) / q, 2)

    @cached_property
    def directions(self) -> tuple[Direction, ...]:
        slopes = self._slopes[: len(self._slopes) // 2]
        flat = [Direction(math.atan(slope), 0) for slope in slopes]
        steep = [Direction(-math.atan(1 / slope) if slope else -math.pi / 2, 1) for slope in slopes]
        return (*flat, *steep)

    @cached_property
    def searched(self) -> np.ndarray:
        """Whether each direction may be the most significant one."""
        return np.abs(self._slopes) <= 1

    def refine(self, index: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The angle, unwrapped, `shift` steps past a direction, and the factor on its widths."""
        angles = np.array([direction.angle for direction in self.directions])
        slope = self._slopes[index]
        tilt = np.arctan(slope + shift / (self.count // 4))
        return angles[index] + tilt - np.arctan(slope), np.cos(tilt)


Steering = Rotation | Shear
