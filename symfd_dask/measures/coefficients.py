"""The image's even and odd coefficients, from which the measures are made."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.holes import fill_holes
from symfd_dask.measures.planar.reference import coefficients_by_scale
from symfd_dask.molecules.bank import Bank


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The inner products of an image with a detector's molecules, in the image's units.

    Attributes
    ----------
    even, odd : (scale, orientation, ..., y, x) float32 NumPy or Dask arrays
        Scale 0 is the coarsest. Even ones are positive on a bright line or spot, and odd ones where intensity
        rises along (Δcolumn, Δrow) = (-sin θ, cos θ). The opposing ones (even for edges, else odd) are of
        molecules that are `scale_offset` octaves larger. Missing pixels are NaN.
    detector : Edges, Ridges or Blobs
        With lengths in pixels.
    """

    even: Any
    odd: Any
    detector: SingleDetector

    @property
    def widths(self) -> np.ndarray:
        """Of each scale's primary molecule, in pixels."""
        return self.detector.bank.width(np.arange(self.detector.bank.scales))

    @property
    def angles(self) -> np.ndarray:
        """Of each orientation's tangent, in radians, as in the orientation map."""
        return tangent_angles(self.detector.bank)

    def at(self, *index: int) -> "Coefficients":
        """Those of one pixel.

        Parameters
        ----------
        *index : int
            The pixel, as (..., y, x).

        Returns
        -------
        Coefficients
            Of (scale, orientation) NumPy arrays.
        """
        if len(index) != len(shape := self.even.shape[2:]):
            raise InputError(f"A pixel needs an index for each axis of the shape {shape}, not {index}.")
        index = tuple(
            check.integer("An index", at, -size, size - 1) for at, size in zip(index, shape, strict=True)
        )
        return replace(self, even=self.even[:, :, *index], odd=self.odd[:, :, *index]).compute()

    def compute(self, **options: Any) -> "Coefficients":
        """Compute both in one pass.

        Parameters
        ----------
        **options
            For `dask.compute`.

        Returns
        -------
        Coefficients
            Of NumPy arrays.
        """
        import dask

        even, odd = dask.compute(self.even, self.odd, **options)
        return replace(self, even=even, odd=odd)


def tangent_angles(bank: Bank) -> np.ndarray:
    return np.array([direction.angle for direction in bank.steering.directions])[bank.steering.searched]


def cell_coefficients(window: np.ndarray, bank: Bank, scale: int) -> np.ndarray:
    """(even or odd, orientation, row, column) of a window, but for a margin of the bank's halo."""
    window, inner = window.astype(np.float64), np.s_[bank.halo : -bank.halo, bank.halo : -bank.halo]
    valid, angles = np.isfinite(window), tangent_angles(bank)
    if not valid.any():
        return np.full((2, len(angles), *valid[inner].shape), np.nan, np.float32)
    window = window if valid.all() else fill_holes(window, valid)
    window -= window.mean()
    opposite = bank.opposing[bank.kind == "disc"]
    [primary], [opposing] = (
        coefficients_by_scale(window, bank, family, (scale,)) for family in (bank.primary, opposite)
    )
    if bank.kind == "disc":  # one molecule serves every direction, and two dipoles steer to any
        pair = np.cos(angles[:, None] - [direction.angle for direction in opposite.directions])
        primary = np.broadcast_to(primary, (len(angles), *primary.shape[1:]))
        opposing = pair[:, 0, None, None] * opposing[0] + pair[:, 1, None, None] * opposing[1]
    else:
        primary, opposing = primary[bank.steering.searched], opposing[bank.steering.searched]
    both = np.array([opposing, primary] if bank.kind == "edge" else [primary, opposing], np.float32)
    both[..., ~valid[inner]] = np.nan
    return both
