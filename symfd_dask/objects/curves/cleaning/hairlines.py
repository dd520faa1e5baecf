"""The width and height of lines about a pixel wide, which are too fine for the molecules to measure.

The pixels spread such a line, but keep the sum across it. Somewhere along it, one pixel has its whole height.
"""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.maps import MAP_NAMES

FINEST_SCALE = 2.0  # pixels; hairlines are measured if `min_width` is less
_HAIRLINE, _RESOLVED = 2.0, 3.0  # widths in pixels, between which the profile's figures give way to the maps'
_WIDEST = 4.0  # in the width map; the profile of a wider line has no background in reach
_ACROSS, _ALONG = 3, 4  # pixels to each side
_ANGLE, _WIDTH, _HEIGHT = (MAP_NAMES.index(name) for name in ("orientation", "width", "height"))


@kernel
def measure_hairlines(image: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Change `values`, which has a row of the maps for each (y, x) of `places`."""
    for index, row in enumerate(values):
        if not row[_WIDTH] < _WIDEST or np.isnan(row[_ANGLE] + row[_HEIGHT]):
            continue
        y, x, sign = places[index, 0], places[index, 1], np.sign(row[_HEIGHT])
        down, right = np.sin(row[_ANGLE]), np.cos(row[_ANGLE])
        is_steep, cosine = abs(down) > abs(right), max(abs(down), abs(right))
        step_y, step_x = int(not is_steep), int(is_steep)  # across the line
        total, peak, count = 0.0, 0.0, 0
        for along in range(-_ALONG, _ALONG + 1):
            at_y, at_x = y + round(along * down / cosine), x + round(along * right / cosine)
            top, left = at_y - _ACROSS * step_y, at_x - _ACROSS * step_x
            bottom, end = at_y + _ACROSS * step_y, at_x + _ACROSS * step_x
            if min(top, left) < 0 or bottom >= image.shape[0] or end >= image.shape[1]:
                continue
            ground = (image[top, left] + image[bottom, end]) / 2
            for across in range(1 - _ACROSS, _ACROSS):
                rise = sign * (image[at_y + across * step_y, at_x + across * step_x] - ground)
                total, peak = total + rise, max(peak, rise)
            count += 1
        if total > 0:
            width = max(total / count / peak, 1) * cosine
            share = min(max((_RESOLVED - width) / (_RESOLVED - _HAIRLINE), 0), 1)
            row[_WIDTH] += share * (width - row[_WIDTH])
            row[_HEIGHT] += share * (sign * peak - row[_HEIGHT])
