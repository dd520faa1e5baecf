"""Filling missing pixels, so that they neither spread nor look like an edge."""

import numpy as np

FILLING_BYTES = 34  # for each pixel of a window, with its copy as float64


def fill_holes(window: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Give each invalid pixel the mean of the nearest valid ones, taken wider the farther they are."""
    coarse = _blend(_halve(np.where(valid, window, 0)), _halve(valid.view(np.uint8)).astype(window.dtype))
    return np.where(valid, window, _enlarged_to(window.shape, coarse))


def _blend(weighted: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """One level of a pull-push pyramid: what this level lacks comes from the next coarser one."""
    if weight.min() >= 1 or weight.size == 1:
        return weighted / np.maximum(weight, 1e-30)
    coarse = _enlarged_to(weight.shape, _blend(_halve(weighted), _halve(weight)))
    return weighted / np.maximum(weight, 1) + np.maximum(1 - weight, 0) * coarse


def _enlarged_to(shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(shape):
        values = _enlarge(values.swapaxes(0, axis))[:size].swapaxes(0, axis)
    return values


def _halve(values: np.ndarray) -> np.ndarray:
    """Sums of two pixels along each axis."""
    values = np.pad(values, [(0, size % 2) for size in values.shape])
    for axis in range(values.ndim):
        along = values.swapaxes(0, axis)
        values = (along[0::2] + along[1::2]).swapaxes(0, axis)
    return values


def _enlarge(values: np.ndarray) -> np.ndarray:
    """Twice as many rows, by linear interpolation."""
    padded = np.pad(values, [(1, 1), *[(0, 0)] * (values.ndim - 1)], "edge")
    doubled = np.empty((2 * len(values), *values.shape[1:]), values.dtype)
    doubled[0::2] = 0.75 * values + 0.25 * padded[:-2]
    doubled[1::2] = 0.75 * values + 0.25 * padded[2:]
    return doubled
