"""Compact maps: values with few significant bits, which compress well. docs/results.md gives the bounds."""

import numpy as np

_MEASURE_STEP, _ANGLE_STEP = np.float32(2**-9), np.float32(2**-8)
_DROPPED_BITS = 16  # of a float32's 23, which leaves a relative error of up to 2⁻⁸


def rounded(stack: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The measure stays positive wherever it was, and the other maps stay NaN."""
    return np.stack([_ROUNDERS[name](values) for name, values in zip(names, stack, strict=False)])


def _measure(values: np.ndarray) -> np.ndarray:
    return np.ceil(values / _MEASURE_STEP) * _MEASURE_STEP


def _angle(values: np.ndarray) -> np.ndarray:
    return np.rint(values / _ANGLE_STEP) * _ANGLE_STEP  # π/2 is 402.1 steps, so the range holds


def _relative(values: np.ndarray) -> np.ndarray:
    bits = values.view(np.uint32) + np.uint32(1 << _DROPPED_BITS - 1)
    short = (bits >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)
    return np.where(np.isfinite(short) & (np.abs(values) >= np.finfo(np.float32).tiny), short, values)


_ROUNDERS = {"measure": _measure, "orientation": _angle, "width": _relative, "height": _relative}
