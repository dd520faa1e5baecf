"""The NumPy engine: the measures of the paper's section 3, in float64, written to be read.

Coefficients are computed one scale at a time, and again when needed, so that the whole stack is
never held.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from symfd_dask.measures.detectors import Blobs, SingleDetector
from symfd_dask.measures.planar.matches import (
    DISC_FORGIVEN,
    DISC_PENALTIES,
    POLARITY_SIGNS,
    RIM_REACH,
    ROUNDING_FLOOR,
    SLOPE_SHARE,
    Matches,
)
from symfd_dask.molecules.bank import RIM_STEPS_PER_OCTAVE, Bank, Family
from symfd_dask.molecules.support import kernels


@dataclass
class _Best:
    """The most significant molecule (j*, θ*) at each pixel."""

    coefficient: np.ndarray
    scale: np.ndarray
    direction: np.ndarray
    turn: np.ndarray


def match(window: np.ndarray, detector: SingleDetector, beta: float, wanted: np.ndarray | None = None) -> Matches:
    """Measure a window of unit intensity range, but for a margin of the bank's halo.

    Pixels that are `wanted` get the best molecule of the detector's polarity, whatever its measure.
    """
    bank, polarity = detector.bank, POLARITY_SIGNS[getattr(detector, "polarity", "both")]
    best = _most_significant(window, bank, detector.searched_scales, None if wanted is None else polarity)
    along_best = np.stack(
        [_pick(stack, best.direction) for stack in coefficients_by_scale(window, bank, bank.primary)]
    )

    if bank.kind == "edge":
        scale = best.scale.astype(float)
        measure, height = _edge_measure(window, bank, best, along_best, beta)
    else:
        scale = best.scale + _scale_shift(along_best, best.scale)
        ideal = bank.ideal_response(np.arange(bank.scales)[:, None, None] - scale)  # K(f, j, y)
        height = best.coefficient / _pick(ideal, best.scale)
        faintest = beta * np.abs(ideal).sum(0)
        expected = np.maximum(np.maximum(np.abs(along_best), np.abs(height * ideal)).sum(0), ROUNDING_FLOOR)
        evidence = (np.sign(height * ideal) * along_best).sum(0)
        if bank.kind == "ridge":  # RM (section 3.3)
            measure = (evidence - _opposition(window, bank, best) - faintest) / expected
        elif bank.kind == "tensor":  # BM (section 3.4)
            assert isinstance(detector, Blobs)
            tied = {0, detector.twin_step}  # of two best directions, the one that fits the shape counts
            fits = [_tensor_evidence(window, bank, best, turn, detector.symmetry_step) for turn in tied]
            measure = (np.max(fits, 0) - faintest) / expected
        else:
            measure = _disc_measure(window, bank, evidence, faintest, expected)
            scale = _rim_scale(window, bank, np.sign(height), scale)

    keep = (measure > 0) & (np.abs(best.coefficient) > ROUNDING_FLOOR)
    keep &= height * polarity >= 0
    if getattr(detector, "drop_end_scales", False):
        keep &= (best.scale > 0) & (best.scale < bank.scales - 1)
    keep = keep if wanted is None else wanted
    rows, columns = np.nonzero(keep)
    return Matches(rows, columns, *(item[keep] for item in (measure, best.direction, best.turn, scale, height)))


def _most_significant(window: np.ndarray, bank: Bank, scales: tuple[int, ...], sign: int | None) -> _Best:
    """The polarity's `sign` is given for pixels that a model has chosen; see `SLOPE_SHARE`."""
    shape = tuple(size - 2 * bank.halo for size in window.shape)
    best = _Best(np.zeros(shape), np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape))
    greatest, coarser = np.full(shape, -np.inf), np.full(shape, np.inf)
    share = np.full(shape, 1 if sign is None or bank.kind == "edge" else SLOPE_SHARE)
    searched = np.flatnonzero(bank.steering.searched[: len(bank.primary.directions)])
    for scale, stack in zip(scales, coefficients_by_scale(window, bank, bank.primary, scales), strict=True):
        strength = sign * stack if sign else np.abs(stack)
        direction = searched[strength[searched].argmax(0)]
        before, peak, after = (np.abs(_pick(stack, (direction + step) % len(stack))) for step in (-1, 0, 1))
        own = _pick(strength, direction)
        coarser, share = own, np.where(own > coarser, 1, share)
        better, greatest = own * share > greatest, np.maximum(own * share, greatest)
        best.coefficient[better] = _pick(stack, direction)[better]
        best.scale[better] = scale
        best.direction[better] = direction[better]
        best.turn[better] = _parabola_peak(before, peak, after)[better]
    return best


def _edge_measure(
    window: np.ndarray, bank: Bank, best: _Best, odd: np.ndarray, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """EM and the edge's height (section 3.2)."""
    step = bank.wavelet.edge_response
    even = _opposition(window, bank, best)
    expected = np.maximum(np.abs(odd), np.abs(best.coefficient)).sum(0)
    measure = (np.abs(odd.sum(0)) - even - beta * bank.scales * step) / np.maximum(expected, ROUNDING_FLOOR)
    return measure, best.coefficient / step


def _opposition(window: np.ndarray, bank: Bank, best: _Best) -> np.ndarray:
    """The evidence against an edge or ridge: Σ_j |opposing coefficient at θ*|."""
    return np.sum(
        [np.abs(_pick(stack, best.direction)) for stack in coefficients_by_scale(window, bank, bank.opposing[0])],
        0,
    )


def _disc_measure(
    window: np.ndarray, bank: Bank, evidence: np.ndarray, faintest: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """BM for a radial generator, whose asymmetry in the worst direction is a steerable pair's norm."""
    measure = (evidence - faintest) / expected
    for family, (weight, damps) in zip(bank.opposing, DISC_PENALTIES, strict=True):
        asymmetry = sum(np.hypot(*pair) for pair in coefficients_by_scale(window, bank, family))
        penalty = weight * np.maximum(asymmetry - DISC_FORGIVEN * faintest, 0) / expected
        measure = measure / (1 + penalty**2) if damps else measure - penalty
    return measure


def _tensor_evidence(window: np.ndarray, bank: Bank, best: _Best, turn: int, symmetry_step: int) -> np.ndarray:
    """The first two sums of BM's numerator (section 3.4), `turn` directions past θ*."""
    directions = np.arange(len(bank.primary.directions))[:, None, None]
    equivalent = (directions - best.direction - turn) % symmetry_step == 0  # the paper's Θ̃(y)
    total = np.zeros(best.scale.shape)
    for even in coefficients_by_scale(window, bank, bank.primary):
        total += np.min(np.sign(best.coefficient) * even, 0, where=equivalent, initial=np.inf)
    for odd in coefficients_by_scale(window, bank, bank.opposing[0]):
        total -= np.max(np.abs(odd), 0, where=equivalent, initial=0)
    return total


def _rim_scale(window: np.ndarray, bank: Bank, sign: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A disc's scale, from the rim molecule near `scale` that responds most."""
    assert bank.rim
    rim = sign * np.concatenate(list(coefficients_by_scale(window, bank, bank.rim)))
    ratio = RIM_STEPS_PER_OCTAVE / bank.scales_per_octave
    steps = np.arange(1, len(rim) - 1)[:, None, None]
    best = 1 + np.where(np.abs(steps - 1 - scale * ratio) <= RIM_REACH, rim[1:-1], -np.inf).argmax(0)
    shift = _parabola_peak(*(_pick(rim, best + step) for step in (-1, 0, 1)))
    return np.maximum(best - 1 + shift, 0) / ratio


def _scale_shift(coefficients: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The refinement of j*; there is none at the first and last scale."""
    last = len(coefficients) - 1
    points = (np.abs(_pick(coefficients, np.clip(scale + step, 0, last))) for step in (-1, 0, 1))
    return np.where((scale > 0) & (scale < last), _parabola_peak(*points), 0)


def _parabola_peak(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where the parabola through three equally spaced values peaks, in steps (section 2.4)."""
    bend = 2 * peak - before - after
    return np.clip(np.divide(after - before, 2 * bend, out=np.zeros_like(bend), where=bend > 0), -1, 1)


def _pick(stack: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(stack, index[None], 0)[0]


def coefficients_by_scale(
    window: np.ndarray, bank: Bank, family: Family, scales: tuple[int, ...] | None = None
) -> Iterator[np.ndarray]:
    """A family's coefficients, one (direction, row, column) stack for each scale."""
    height, width = (size - 2 * bank.halo for size in window.shape)
    spare, radius = bank.halo - family.radius, family.radius
    window = window[spare : window.shape[0] - spare, spare : window.shape[1] - spare]
    if family.support is None:  # the toolbox's way: spectra sampled on the periodic image's own grid
        rows, columns = (2 * np.pi * scipy.fft.fftfreq(size) for size in window.shape)
        spectrum = scipy.fft.fft2(window) * (1j if family.generator.odd else 1)
    else:
        shape = [scipy.fft.next_fast_len(size, real=True) for size in window.shape]
        spectrum = scipy.fft.rfft2(window, shape)
    for scale in scales or range(len(family.sigmas)):
        molecules = family.molecules(scale)
        stack = np.empty((len(molecules), height, width))
        if family.support is None:
            for index, molecule in enumerate(molecules):
                stack[index] = scipy.fft.ifft2(spectrum * molecule.transfer(rows[:, None], columns)).real
        else:
            for index, kernel in enumerate(kernels(molecules, radius)):
                transfer = scipy.fft.fft(scipy.fft.rfft(kernel, shape[1]), shape[0], axis=0)
                filtered = scipy.fft.irfft2(spectrum * transfer, shape)
                stack[index] = filtered[2 * radius :, 2 * radius :][:height, :width]
        yield stack
