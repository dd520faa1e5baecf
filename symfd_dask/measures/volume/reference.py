"""The NumPy engine for volumes, in float64, written to be read. docs/method.md explains the formulas.

Arrays run over (scale, voxel, ...). Each coefficient is made free of units by the blur along its own direction.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.measures.volume.matches import (
    BEYOND,
    DISTINCT,
    MOST_ASIDE,
    MOST_SHIFT,
    OFF_CENTRE,
    ORDERS,
    PENALTIES,
    TINY,
    Matches,
    gate_of,
)
from symfd_dask.molecules.gaussians import STEP_RESPONSE, Gaussians

_HESSIAN = [[3, 6, 7], [6, 4, 8], [7, 8, 5]]  # its entries among the `ORDERS`


def match(window: np.ndarray, gaussians: Gaussians, polarity: int, beta: float) -> Matches:
    """Measure a window of unit range, but for a margin of the halos. A `polarity` of 0 finds both."""
    fields = np.stack([_coefficients(window, gaussians, scale) for scale in range(len(gaussians.sigmas))])
    variances = gaussians.variances[:, None]
    if gaussians.odd:
        screened = np.linalg.norm((fields[..., :3] * np.sqrt(variances)).sum(0), axis=-1)
    else:
        screened = -(fields[..., 3:6] * variances).sum((0, 2))
    [voxels] = np.nonzero((polarity * screened if polarity else np.abs(screened)) > gate_of(gaussians, beta))
    sign = np.sign(screened[voxels])
    bright = fields[:, voxels] * sign[:, None]
    fit = _surface if gaussians.odd else _solid
    measure, direction, width, height = fit(bright[..., :3], -bright[..., _HESSIAN], gaussians, beta)
    return Matches(*(values[measure > 0] for values in (voxels, measure, direction, width, sign * height)))


def _coefficients(window: np.ndarray, gaussians: Gaussians, scale: int) -> np.ndarray:
    """(voxel, order) of one scale."""
    fields = []
    for orders in ORDERS:
        field = window
        for axis, (order, halo) in enumerate(zip(orders, gaussians.halos, strict=True)):
            field = ndimage.correlate1d(field, gaussians.kernels(scale, axis)[order], axis)
            field = field.take(range(halo, field.shape[axis] - halo), axis)
        fields.append(field.ravel())
    return np.stack(fields, -1)


def _solid(gradients: np.ndarray, bends: np.ndarray, gaussians: Gaussians, beta: float) -> tuple[np.ndarray, ...]:
    """The measure, direction, width and height of bright sheets, filaments or blobs. `bends` is -Hessian."""
    k, variances, penalties = gaussians.across, gaussians.variances, PENALTIES[gaussians.across]
    # The scales that respond most decide the directions, of which the first k are across.
    weights = np.einsum("jnaa,ja->jn", bends, variances).clip(0) ** 3 * gaussians.sigmas[:, None] ** 2
    curvatures, axes = (found[..., ::-1] for found in np.linalg.eigh(np.einsum("jn,jnab->nab", weights, bends)))
    across = axes[..., :k] @ axes[..., :k].transpose(0, 2, 1)  # the projection

    # A Newton step leads to the best point in the voxel, since a thin feature mostly lies between two planes.
    climbs = np.einsum("jn,jna,nai->ni", weights, gradients, axes[..., :k]) / curvatures[:, :k].clip(TINY**3)
    shift = _within_voxel(np.einsum("nai,ni->na", axes[..., :k], climbs), gaussians)
    slopes = gradients - np.einsum("jnab,nb->jna", bends, shift)
    slopes_across = np.einsum("nab,jnb->jna", across, slopes)
    odd_across, odd_along = (
        np.sqrt((part**2 * variances[:, None]).sum(-1)).sum(0) for part in (slopes_across, slopes - slopes_across)
    )

    section = _Section.of(gradients, bends, across, shift, gaussians)
    width = section.width(gaussians)
    ideal = section.ideal(width, gaussians)
    height = (section.even * ideal**2).sum(0) / (ideal**3).sum(0)

    def even_along(axis: int) -> np.ndarray:
        return _bend(bends, axes[..., axis]) * (variances @ axes[..., axis].T ** 2)

    evidence = section.even.sum(0)
    if k > 1:
        rim = np.abs((slopes * axes[..., k - 1]).sum(-1)) * np.sqrt(variances @ axes[..., k - 1].T ** 2)
        lesser = (even_along(k - 1) - penalties.rim * rim).sum(
            0
        ) - penalties.noise * beta * gaussians.least_response
        evidence = np.minimum(evidence, lesser / penalties.flat)
    against = penalties.odd_across * odd_across + penalties.odd_along * odd_along
    if k < 3:
        against += penalties.even_along * np.abs(even_along(k)).sum(0)
    faintest = beta * np.maximum(ideal.sum(0), gaussians.least_response)
    measure = (evidence - against - faintest) / np.maximum(np.abs(section.even), height * ideal).sum(0).clip(TINY)
    measure *= _nearness(shift, gaussians) * (curvatures[:, k - 1] > 0)
    return measure, axes[..., 2 if k == 2 else 0], width, height


class _Section(NamedTuple):
    """A cross-section at each scale. An ideal one of width w has even = c wᵏ exp(-w² decay / 8) / blur."""

    even: np.ndarray
    decay: np.ndarray
    blur: np.ndarray

    @classmethod
    def of(
        cls, gradients: np.ndarray, bends: np.ndarray, across: np.ndarray, shift: np.ndarray, gaussians: Gaussians
    ) -> "_Section":
        """One direction across is the `steep` one, which leans most towards z. The others lie in the plane."""
        k, lean = gaussians.across, across[:, 0, 0]
        steep = across[:, 0] / np.sqrt(lean.clip(TINY))[:, None]
        if k == 1:  # it is the normal, even if that lies in the plane
            steep = across[np.arange(len(across)), np.einsum("naa->na", across).argmax(1)]
            steep /= np.linalg.norm(steep, axis=1, keepdims=True)
        in_plane = gaussians.variances[:, 1:].mean(1, keepdims=True)
        leaning = in_plane + (gaussians.variances[:, :1] - in_plane) * lean
        trust = 1 if k == 1 else (1 - lean) ** 2  # planes lie far apart, and a microscope blurs along z
        # To look from beside the middle is like blurring more.
        steep_shift = (shift * steep).sum(1) ** 2
        flat, deep = in_plane + ((shift**2).sum(1) - steep_shift) / max(k - 1, 1), leaning + steep_shift

        steep_bend = _bend(bends, steep)
        if k == 1:  # coarser scales see a bent sheet farther inwards, so each has a middle of its own
            aside = (gradients * steep).sum(-1) / steep_bend.clip(TINY)
            deep = leaning + np.minimum(aside**2, MOST_ASIDE * leaning)
        flat_bend = np.einsum("jnab,nab->jn", bends, across) - steep_bend
        even = (flat * flat_bend + trust * deep * steep_bend) / (k - 1 + trust)
        decay = ((k - 1) / flat + 1 / deep + 2 * ((k - 1) / flat + trust / deep) / (k - 1 + trust)) / (k + 2)
        return cls(even, decay, np.sqrt(flat ** (k - 1) * deep))

    def width(self, gaussians: Gaussians) -> np.ndarray:
        """From the ratio of the strongest scale and the next coarser one."""
        best, last = self.even.argmax(0), len(self.even) - 2
        is_distinct = self.decay[:-1] > DISTINCT * self.decay[1:]
        finer = np.maximum(best, np.where(is_distinct.any(0), is_distinct.argmax(0), last)).clip(None, last)
        logs = np.log(self.even.clip(TINY) * self.blur)
        rise, fall = (_pick(np.diff(values, axis=0), finer) for values in (logs, -self.decay))
        width = np.sqrt((8 * rise / fall.clip(TINY)).clip(0))
        return width.clip(gaussians.min_width / BEYOND, gaussians.max_width * BEYOND)

    def ideal(self, width: np.ndarray, gaussians: Gaussians) -> np.ndarray:
        return (
            gaussians.peak_factor
            * (width / 2) ** gaussians.across
            * np.exp(-(width**2) * self.decay / 8)
            / self.blur
        )


def _surface(
    gradients: np.ndarray, bends: np.ndarray, gaussians: Gaussians, beta: float
) -> tuple[np.ndarray, ...]:
    """As `_solid`, for a step. Its odd coefficient is the same at all scales, and its even one is 0."""
    normal = np.einsum("j,jna->na", gaussians.sigmas, gradients)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True).clip(TINY)
    variances, slopes = gaussians.variances @ normal.T**2, (gradients * normal).sum(-1)
    # On a curved surface, the second derivative across is 0 too far in, and the Laplacian as far out.
    bend = (_bend(bends, normal) * variances + np.einsum("jnaa,ja->jn", bends, gaussians.variances)) / 2
    way = -(bend * variances**0.5).sum(0) / (slopes * variances**0.5).sum(0).clip(TINY)
    shift = _within_voxel(way[:, None] * normal, gaussians)
    way = (shift * normal).sum(1)
    odd, even = slopes * np.sqrt(variances + way**2), bend + way * slopes
    strongest = np.abs(odd).max(0).clip(TINY)
    measure = (odd.sum(0) - np.abs(even).sum(0) - beta * gaussians.least_response) / (len(odd) * strongest)
    return measure * _nearness(shift, gaussians), normal, np.zeros(len(normal)), strongest / STEP_RESPONSE


def _bend(bends: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.einsum("jnab,na,nb->jn", bends, direction, direction)


def _within_voxel(shift: np.ndarray, gaussians: Gaussians) -> np.ndarray:
    return shift / np.maximum(np.abs(shift / gaussians.spacing).max(1, keepdims=True) / MOST_SHIFT, 1)


def _nearness(shift: np.ndarray, gaussians: Gaussians) -> np.ndarray:
    return 1 - OFF_CENTRE * np.abs(shift / gaussians.spacing).max(1) ** 2


def _pick(stack: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(stack, index[None], 0)[0]
