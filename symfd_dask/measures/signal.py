"""The paper's one-dimensional edge measure."""

from typing import Any

import numpy as np
import scipy.fft

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Edges
from symfd_dask.measures.planar.matches import ROUNDING_FLOOR


def edge_measure_1d(
    signal: Any,
    *,
    min_width: float = 4,
    max_width: float = 32,
    wavelet: str = "gauss1",
    scales_per_octave: float = 1,
    scale_offset: float = 1,
    min_contrast: float = 0,
) -> np.ndarray:
    """The edge measure of a signal, from the start of the paper's section 3.

    Parameters
    ----------
    signal : (N,) array_like
        Finite real samples. They are mirrored at both ends.
    min_width, max_width, wavelet, scales_per_octave, scale_offset, min_contrast : float or str
        As for `Edges`, in samples; `min_contrast` must be a number.

    Returns
    -------
    (N,) float32 array
        From 0 to 1; an ideal step of height h scores 1 - min_contrast / h.

    Examples
    --------
    >>> int(edge_measure_1d([0] * 50 + [5] + [10] * 50, min_contrast=1).argmax())
    50
    """
    samples = np.asarray(signal)
    if samples.ndim != 1 or not samples.size or samples.dtype.kind not in "buif":
        raise InputError("signal must be a non-empty, one-dimensional array of real numbers.")
    if not np.isfinite(samples).all():
        raise InputError("signal must not hold NaN or infinity.")
    beta = check.number("min_contrast", min_contrast, 0)
    bank = Edges(
        min_width=min_width,
        max_width=max_width,
        wavelet=wavelet,
        scales_per_octave=scales_per_octave,
        scale_offset=scale_offset,
        support=None,
    ).bank

    centred = samples - samples.mean(dtype=np.float64)
    spectrum = scipy.fft.rfft(np.concatenate([centred, centred[::-1]]))
    frequency = 2 * np.pi * scipy.fft.rfftfreq(2 * samples.size)

    def coefficients(sigmas: tuple[tuple[float, float], ...], odd: bool) -> np.ndarray:
        transfer = bank.wavelet.spectrum(np.array(sigmas)[:, :1] * frequency, odd) * (1j if odd else 1)
        return scipy.fft.irfft(spectrum * transfer)[:, : samples.size]

    odd, even = coefficients(bank.primary.sigmas, True), coefficients(bank.opposing[0].sigmas, False)
    evidence = np.abs(odd.sum(0)) - np.abs(even).sum(0) - beta * bank.scales * bank.wavelet.edge_response
    peak = np.abs(odd).max(0)
    significant = peak > ROUNDING_FLOOR * np.ptp(centred)
    measure = np.divide(evidence, bank.scales * peak, out=np.zeros(samples.size), where=significant)
    return measure.clip(0, 1).astype(np.float32)
