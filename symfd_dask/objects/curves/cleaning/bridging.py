"""Carrying free ends on to the next line, or to the border, where the image has a line on the way."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.curves.cleaning.sketch import Sketch, sampled

REACH = 3.0  # in `max_width`
_SKIPPED, _SPAN = 0.3, 1.0  # in its widths: the very tip, which a trunk bends, and the stretch that is carried on
_LEAST_SPAN = 6  # pixels
_MOST_TURN, _TURN_COST = 0.9, 10.0  # radians, and the share of its length that a squared radian adds to a bridge
# In the line's rise: how far the relief may fall on the way, and how much farther towards a fainter tip.
_LEVEL, _FADE = 0.5, 0.3
_MOST_DIP = 0.4  # what it falls beyond that, summed over the pixels of the way
_AHEAD_Y, _AHEAD_X, _SIGN, _FLOOR, _RISE = range(5)  # a tip's traits


def bridge_gaps(sketch: Sketch) -> None:
    branches = sketch.branches()
    which, sides = np.nonzero(branches.free)
    widths = branches.means(sketch.widths(branches.pixels))[which]
    skipped, spans = (
        np.minimum(_SKIPPED * widths, branches.counts[which] / 4),
        np.maximum(_SPAN * widths, _LEAST_SPAN),
    )
    stretch = branches.from_end(which[:, None], sides[:, None], np.linspace(skipped, skipped + spans, 7).T)
    ahead = (sketch.places(stretch) * np.linspace(1, -1, 7)[:, None]).sum(1)
    ahead /= np.maximum(np.hypot(*ahead.T), 1e-9)[:, None]
    rises = np.median(sketch.rises(stretch.ravel()).reshape(stretch.shape), 1).clip(1e-30)
    own_floors = np.median(sketch.levels(stretch), 1) - _LEVEL * rises
    traits = np.column_stack([ahead, np.sign(sketch.signs(stretch).sum(1)), own_floors, rises])

    pixels = np.flatnonzero(sketch.flat.view(bool))
    signs, floors = np.zeros(sketch.states.shape, np.int8), np.empty(sketch.states.shape, np.float32)
    signs.flat[pixels] = sketch.signs(pixels)
    floors.flat[pixels] = sketch.levels(pixels) - _LEVEL * sketch.rises(pixels)
    arrays = sketch.states, signs, floors, sketch.relief, sketch.outside, sketch.origins.reshape(signs.shape)
    _bridge(*arrays, sketch.places(branches.from_end(which, sides, 0)), traits, REACH * sketch.settings.widths[1])
    sketch.thin()


@kernel
def _bridge(
    states: np.ndarray,
    signs: np.ndarray,
    floors: np.ndarray,
    relief: np.ndarray,
    outside: np.ndarray,
    origins: np.ndarray,
    tips: np.ndarray,
    traits: np.ndarray,
    reach: float,
) -> None:
    """The cheapest bridges come first, and later ones may end on them."""
    costs, order = np.empty(len(tips)), np.arange(len(tips))
    for drawing in range(2):
        for tip in order:
            y, x = tips[tip, 0], tips[tip, 1]
            if _neighbours(states, y, x) > 1:
                continue
            costs[tip], down, right = _best_bridge(
                states, signs, floors, relief, outside, y, x, traits[tip], reach
            )
            steps = max(abs(down), abs(right)) if drawing else 0
            for step in range(1, steps):
                row, column = y + round(down * step / steps), x + round(right * step / steps)
                is_inside = 0 < row < states.shape[0] - 1 and 0 < column < states.shape[1] - 1
                if is_inside and not states[row, column] and not outside[row, column]:
                    states[row, column], origins[row, column] = 1, origins[y, x]
                    signs[row, column], floors[row, column] = signs[y, x], traits[tip, _FLOOR]
        order = np.argsort(costs, kind="mergesort")


@helper
def _neighbours(states: np.ndarray, y: int, x: int) -> int:
    count = -1
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            count += states[row, column]
    return count


@helper
def _best_bridge(
    states: np.ndarray,
    signs: np.ndarray,
    floors: np.ndarray,
    relief: np.ndarray,
    outside: np.ndarray,
    y: int,
    x: int,
    traits: np.ndarray,
    reach: float,
) -> tuple[float, int, int]:
    """Its cost, and its step from the tip; which is none if there is no bridge."""
    ahead_y, ahead_x, sign, rise = traits[_AHEAD_Y], traits[_AHEAD_X], traits[_SIGN], traits[_RISE]
    best, best_down, best_right = np.inf, 0, 0
    for row in range(max(y - int(reach), 0), min(y + int(reach) + 1, states.shape[0])):
        for column in range(max(x - int(reach), 0), min(x + int(reach) + 1, states.shape[1])):
            if not outside[row, column] and (signs[row, column] != sign or not states[row, column]):
                continue
            down, right = row - y, column - x
            length, ahead = np.sqrt(down**2 + right**2), down * ahead_y + right * ahead_x
            if not 0 < length <= reach or ahead < np.cos(_MOST_TURN) * length or length >= best:
                continue
            cost = length * (1 + _TURN_COST * np.arccos(min(ahead / length, 1)) ** 2)
            if cost >= best:
                continue
            floor, dip, steps = traits[_FLOOR], 0.0, int(length) + 1
            if not outside[row, column] and _neighbours(states, row, column) == 1:
                floor = max(min(floor, floors[row, column]), floor - _FADE * rise)
            for step in range(1, steps):
                dip += max(floor - sign * sampled(relief, y + down * step / steps, x + right * step / steps), 0)
                if dip > _MOST_DIP * rise:
                    break
            if dip <= _MOST_DIP * rise:
                best, best_down, best_right = cost, down, right
    return best, best_down, best_right
