"""The value of white in a colour image, which stains' densities are measured from."""

import itertools
import math

import numpy as np

from symfd_dask.sources.formats.container import Series
from symfd_dask.sources.windows import Reader

_DEPTHS = (8, 10, 12, 14, 16)  # the bits that cameras and scanners have
_MOST_AS_FRACTION = 2.0  # floats that stay below it run from 0 to 1
_PATCH, _PATCHES = 256, 4  # the sample: so many squares along each axis


def stored_white(series: Series) -> float:
    """If the values filled their samples."""
    return float(2 ** (series.bits or 8 * series.dtype.itemsize) - 1) if series.dtype.kind in "ui" else 1.0


def find_white(series: Series, shape: tuple[int, ...], read: Reader) -> tuple[float, str | None]:
    """White, and a warning if it is a guess. `read` gives the colours of a whole level of this shape."""
    if series.shown_dtype == np.uint8:
        return stored_white(series), None
    peak, declared = _peak(shape, read), series.significant_bits or series.bits or math.inf
    if series.dtype.kind == "f" and peak <= _MOST_AS_FRACTION:
        return 1.0, None
    if series.dtype.kind != "f" and declared < 8 * series.dtype.itemsize and peak < 2**declared:
        return float(2**declared - 1), None
    bits = next((bits for bits in _DEPTHS if peak < 2**bits), 32)
    if series.dtype.kind == "u" and bits == 8 * series.dtype.itemsize:
        return float(2**bits - 1), None
    return float(2**bits - 1), (
        f"The colours reach {peak:g}, so stains are measured as in {bits} bits, with white at {2**bits - 1}. If "
        "that is wrong, all densities are off by one constant."
    )


def _peak(shape: tuple[int, ...], read: Reader) -> float:
    """A brightfield image has some glass, and its corners are among the samples."""
    planes = {tuple(int(share * (size - 1)) for size in shape[:-2]) for share in (0, 0.5, 1)}
    spans = (
        [
            slice(at, min(at + _PATCH, size))
            for at in set(np.linspace(0, max(size - _PATCH, 0), _PATCHES, dtype=int).tolist())
        ]
        for size in shape[-2:]
    )
    values = np.concatenate(
        [read(plane, (rows, columns)).ravel() for plane, rows, columns in itertools.product(planes, *spans)]
    )
    values = values[np.isfinite(values)]
    return float(np.quantile(values, 0.999, method="higher")) if values.size else 0.0
