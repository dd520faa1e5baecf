"""Blobs from the U-Net's outputs. Each pixel inside one follows the flow to its centre, as in Cellpose.

The flow may come to rest at several places in a long blob. Those are one if the depth does not dip between them.
"""

import numpy as np

from symfd_dask.compiled import kernel, lean_helper
from symfd_dask.measures.learned.layers import DOWN, RIGHT

_STEPS = 5  # of about a pixel each, which make one hop from pixel to pixel
_RESTING = 2  # pixels; one that arrives no farther from itself may be a centre
_DIP = 0.7  # the share of the lesser depth to which it may fall within one blob
NO_CENTRE = -1


def centres_of(outputs: np.ndarray, inside: np.ndarray, depths: np.ndarray, radius: int) -> np.ndarray:
    """For each pixel, the flat index of its blob's centre, which is at most `radius` away."""
    arrivals = _arrivals(_hops(np.ascontiguousarray(outputs), inside), radius // _STEPS + 2)
    centres = _centres(arrivals, depths, radius)
    areas = label_equal(centres, NO_CENTRE)
    return np.where(areas == areas.take(centres), centres, NO_CENTRE)  # none is cut off from its centre


@kernel
def _hops(outputs: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Where the flow takes each pixel. Its way is kept apart from its place, to round alike in any window."""
    (height, width), one = inside.shape, np.float32(1)
    hops = np.full((height, width), NO_CENTRE, np.int32)
    for row in range(height):
        for column in range(width):
            if not inside[row, column]:
                continue
            down = right = np.float32(0)
            for _ in range(_STEPS):
                y, x = row + int(np.floor(down)), column + int(np.floor(right))
                if not (0 <= y < height - 1 and 0 <= x < width - 1):
                    break
                below, beside = down - np.floor(down), right - np.floor(right)
                shares = (
                    (one - below) * (one - beside),
                    (one - below) * beside,
                    below * (one - beside),
                    below * beside,
                )
                fall, drift = _between(outputs, y, x, DOWN, shares), _between(outputs, y, x, RIGHT, shares)
                down, right = down + fall, right + drift
            y, x = row + round(down), column + round(right)
            if 0 <= y < height and 0 <= x < width:
                hops[row, column] = y * width + x
    return hops


@kernel
def _arrivals(hops: np.ndarray, count: int) -> np.ndarray:
    """Where each pixel is after that many hops, or before one that leaves the blobs."""
    onward = hops.ravel()
    arrivals = onward.copy()
    for pixel, at in enumerate(onward):
        if at != NO_CENTRE:
            for _ in range(count):
                after = onward[np.uint64(at)]
                if after == at or after < 0:
                    break
                at = after
            arrivals[pixel] = at
    return arrivals.reshape(hops.shape)


@lean_helper
def _between(outputs: np.ndarray, y: int, x: int, plane: int, shares: tuple[np.float32, ...]) -> np.float32:
    top, left, bottom, right = np.uint64(y), np.uint64(x), np.uint64(y + 1), np.uint64(x + 1)
    upper = shares[0] * outputs[top, left, plane] + shares[1] * outputs[top, right, plane]
    return upper + shares[2] * outputs[bottom, left, plane] + shares[3] * outputs[bottom, right, plane]


@kernel
def _centres(arrivals: np.ndarray, depths: np.ndarray, radius: int) -> np.ndarray:
    height, width = arrivals.shape
    resting = np.zeros((height, width), np.float32)  # the depths of the pixels that may be centres
    for row in range(height):
        for column in range(width):
            if arrivals[row, column] != NO_CENTRE:
                y, x = divmod(arrivals[row, column], width)
                if max(abs(y - row), abs(x - column)) <= _RESTING:
                    resting[row, column] = depths[row, column]
    leaders = np.full(height * width, NO_CENTRE, np.int32)
    centres = np.full((height, width), NO_CENTRE, np.int32)
    for row in range(height):
        for column in range(width):
            at = np.int64(arrivals[row, column])
            while at != NO_CENTRE and leaders[at] != at:
                if leaders[at] == NO_CENTRE:
                    leaders[at] = _leader(depths, resting, at // width, at % width, radius // 2)
                at = np.int64(leaders[at])
            if at != NO_CENTRE and max(abs(at // width - row), abs(at % width - column)) <= radius:
                centres[row, column] = at
    return centres


@lean_helper
def _leader(depths: np.ndarray, resting: np.ndarray, y: int, x: int, farthest: int) -> int:
    """A deeper resting place that is reached from (y, x) without a dip; or else that pixel itself."""
    height, width = depths.shape
    best, deepest = y * width + x, depths[y, x]
    for reach in (_RESTING, farthest):  # most have one close by
        for row in range(max(y - reach, 0), min(y + reach + 1, height)):
            for column in range(max(x - reach, 0), min(x + reach + 1, width)):
                depth = resting[np.uint64(row), np.uint64(column)]
                if depth >= deepest and (depth > deepest or row * width + column < best):
                    steps, lowest = max(abs(row - y), abs(column - x)), depth
                    for step in range(1, steps):
                        down, right = round((row - y) * step / steps), round((column - x) * step / steps)
                        lowest = min(lowest, depths[y + down, x + right])
                    if lowest >= _DIP * depths[y, x]:
                        best, deepest = row * width + column, depth
        if best != y * width + x:
            break
    return best


@kernel
def label_equal(values: np.ndarray, threshold: float) -> np.ndarray:
    """The connected areas of one value above the threshold, from 1."""
    (height, width), count = values.shape, 0
    labels, queue = np.zeros(values.shape, np.int32), np.empty(values.size, np.int32)
    for top in range(height):
        for left in range(width):
            value = values[top, left]
            if labels[top, left] or not value > threshold:
                continue
            count += 1
            labels[top, left], queue[0], waiting = count, top * width + left, 1
            while waiting:
                waiting -= 1
                row, column = divmod(queue[waiting], width)
                for y, x in ((row - 1, column), (row, column - 1), (row, column + 1), (row + 1, column)):
                    if 0 <= y < height and 0 <= x < width and not labels[y, x] and values[y, x] == value:
                        labels[y, x], queue[waiting], waiting = count, y * width + x, waiting + 1
    return labels
