"""Carrying free ends on to the next line, or to the border, where the image has a line on the way."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.curves.cleaning.sketch import Sketch, sampled

REACH = 2.5  # in `max_width`
_SHORTEST = 1.0  # in its widths; a shorter branch points nowhere
_SKIPPED, _SPAN = 0.4, 2.0  # in its widths: the very tip, which a trunk bends, and the stretch that is carried on
_MOST_TURN, _TURN_COST = 0.9, 2.0  # radians, and the share of its length that a squared radian adds to a bridge
_LEVEL = 0.5  # in the line's contrast: how far the relief may fall on the way
_MOST_DIP, _DIP_COST = 0.3, 10.0  # what it falls beyond that, summed over the pixels of the way
_BY_WIDTH, _BY_LENGTH, _FADE = 1.5, 0.7, 0.2
_TIP_BONUS = 0.7  # on the cost of a bridge to another tip


def bridge_gaps(sketch: Sketch) -> None:
    branches = sketch.branches()
    which, ends = np.nonzero(branches.free)
    widths = branches.means(sketch.widths(branches.pixels))[which] if len(which) else np.empty(0)
    inwards, counts = 1 - 2 * ends, branches.counts[which]
    tips = branches.bounds[which + ends] - ends

    def back(steps: np.ndarray) -> np.ndarray:
        return branches.pixels[
            tips[:, None] + inwards[:, None] * np.minimum(steps, counts[:, None] - 1).astype(int)
        ]

    skipped = np.minimum(_SKIPPED * widths, counts / 4)[:, None]
    stretch = back(skipped + np.maximum(_SPAN * widths, 6)[:, None] * np.linspace(0, 1, 7))
    places = sketch.places(stretch)
    directions = (places * np.linspace(1, -1, 7)[:, None]).sum(1)
    directions /= np.maximum(np.hypot(*directions.T), 1e-9)[:, None]
    depths = _LEVEL * np.median(sketch.rises(stretch.ravel()).reshape(stretch.shape), 1).clip(1e-30)
    floors = np.median(sketch.levels(stretch), 1) - depths
    evidence = branches.lengths[which] * branches.means(sketch.weights(branches.pixels))[which]
    reaches = np.minimum(REACH * sketch.settings.widths[1], _BY_WIDTH * widths + _BY_LENGTH * evidence)
    traits = np.column_stack([directions, np.sign(sketch.signs(stretch).sum(1)), floors, depths / _LEVEL, reaches])
    usable = branches.lengths[which] >= _SHORTEST * widths

    pixels = np.flatnonzero(sketch.flat.view(bool))
    signs, floors = np.zeros(sketch.states.shape, np.int8), np.empty(sketch.states.shape, np.float32)
    signs.flat[pixels] = sketch.signs(pixels)
    floors.flat[pixels] = sketch.levels(pixels) - _LEVEL * sketch.rises(pixels)
    rules = np.array([_FADE, _MOST_TURN, _TURN_COST, _MOST_DIP, _DIP_COST, _TIP_BONUS])
    arrays = sketch.states, signs, floors, sketch.relief, sketch.outside, sketch.origins.reshape(signs.shape)
    _bridge(*arrays, sketch.places(branches.pixels[tips[usable]]), traits[usable], rules)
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
    rules: np.ndarray,
) -> None:
    """The cheapest bridges come first, and later ones may end on them."""
    costs, order = np.empty(len(tips)), np.arange(len(tips))
    for drawing in range(2):
        for tip in order:
            y, x = tips[tip, 0], tips[tip, 1]
            if _neighbours(states, y, x) > 1:
                continue
            costs[tip], down, right = _best_bridge(
                states, signs, floors, relief, outside, y, x, traits[tip], rules
            )
            steps = max(abs(down), abs(right)) if drawing else 0
            for step in range(1, steps):
                row, column = y + round(down * step / steps), x + round(right * step / steps)
                if not states[row, column] and not outside[row, column]:
                    states[row, column], origins[row, column] = 1, origins[y, x]
                    signs[row, column], floors[row, column] = signs[y, x], traits[tip, 3]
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
    rules: np.ndarray,
) -> tuple[float, int, int]:
    """Its cost, and its step from the tip; which is none if there is no bridge."""
    ahead_y, ahead_x, sign, own_floor, contrast = traits[0], traits[1], traits[2], traits[3], traits[4]
    reach = traits[5]
    fade, most_turn, turn_cost, most_dip, dip_cost, tip_bonus = (
        rules[0],
        rules[1],
        rules[2],
        rules[3],
        rules[4],
        rules[5],
    )
    best, best_down, best_right, least_cosine = np.inf, 0, 0, np.cos(most_turn)
    for row in range(max(y - int(reach), 0), min(y + int(reach) + 1, states.shape[0])):
        for column in range(max(x - int(reach), 0), min(x + int(reach) + 1, states.shape[1])):
            if signs[row, column] != sign and not outside[row, column]:
                continue
            down, right = row - y, column - x
            length, ahead = np.sqrt(down**2 + right**2), down * ahead_y + right * ahead_x
            if not 0 < length <= reach or ahead < least_cosine * length or length * tip_bonus >= best:
                continue
            cost = length * (1 + turn_cost * np.arccos(min(ahead / length, 1)) ** 2)
            floor, dip, steps = own_floor, 0.0, int(length) + 1
            if not outside[row, column] and _neighbours(states, row, column) == 1:
                floor, cost = max(min(floor, floors[row, column]), floor - fade * contrast), cost * tip_bonus
            for step in range(1, steps):
                dip += max(floor - sign * sampled(relief, y + down * step / steps, x + right * step / steps), 0)
                if dip > most_dip * contrast:
                    break
            if dip <= most_dip * contrast and cost + dip_cost * dip / contrast < best:
                best, best_down, best_right = cost + dip_cost * dip / contrast, down, right
    return best, best_down, best_right
