"""The pixels inside a polygon."""

import numpy as np


def paint_polygon(mask: np.ndarray, rings: list[np.ndarray], ys: np.ndarray, xs: np.ndarray, value: int) -> None:
    """Set the pixels of `mask`, whose coordinates are `ys` and `xs`, that lie inside."""
    (left, top), (right, bottom) = rings[0].min(0), rings[0].max(0)
    box = slice(*np.searchsorted(ys, [top, bottom])), slice(*np.searchsorted(xs, [left, right]))
    mask[box][rasterise(rings, ys[box[0]], xs[box[1]])] = value


def rasterise(rings: list[np.ndarray], ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """Which points of a grid with ascending coordinates lie inside, by the even-odd rule."""
    starts, ends = np.concatenate(rings), np.concatenate([np.roll(ring, -1, 0) for ring in rings])
    low, high = np.sort([np.searchsorted(ys, points[:, 1]) for points in (starts, ends)], 0)
    counts = high - low
    edges = np.repeat(np.arange(len(starts)), counts)
    rows = np.arange(len(edges)) - np.repeat(np.cumsum(counts) - counts - low, counts)
    (x0, y0), (x1, y1) = starts[edges].T, ends[edges].T
    crossings = np.zeros((len(ys), len(xs) + 1), bool)
    np.logical_xor.at(crossings, (rows, np.searchsorted(xs, x0 + (ys[rows] - y0) * (x1 - x0) / (y1 - y0))), True)
    return np.logical_xor.accumulate(crossings, 1)[:, :-1]
