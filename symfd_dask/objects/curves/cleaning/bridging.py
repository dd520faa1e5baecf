"""Carrying free ends on to the next line, or to the border, where the image has a line on the way."""

import numpy as np

from symfd_dask.compiled import kernel, lean_helper
from symfd_dask.objects.curves.cleaning.sketch import LEVEL, RISE, SIGN, WIDTH, Sketch, sampled

REACH = 3.0  # in `max_width`
_SKIPPED, _SPAN = 0.3, 1.0  # in its widths: the very tip, which a trunk bends, and the stretch that is carried on
_LEAST_SPAN = 6  # pixels
_MOST_TURN, _TURN_COST = 0.9, 10.0  # radians, and the share of its length that a squared radian adds to a bridge
# In the line's rise: how far the relief may fall on the way, and how much farther towards a fainter tip.
_LEVEL, _FADE = 0.5, 0.3
_MOST_DIP = 0.4  # what it falls beyond that, summed over the pixels of the way
_AHEAD_Y, _AHEAD_X, _SIGN, _FLOOR, _RISE = range(5)  # a tip's traits
_OUTSIDE = 2  # a target besides the lines' signs
_LEAST_COSINE, _NEAR = np.cos(_MOST_TURN), 8.0
_RAYS = tuple((np.cos(turn), np.sin(turn)) for turn in _MOST_TURN * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4]) / 4)


def bridge_gaps(sketch: Sketch) -> None:
    branches = sketch.branches()
    which, sides = np.nonzero(branches.free)
    widths = branches.means[which, WIDTH]
    skipped, spans = (
        np.minimum(_SKIPPED * widths, branches.counts[which] / 4),
        np.maximum(_SPAN * widths, _LEAST_SPAN),
    )
    stretch = branches.from_end(which[:, None], sides[:, None], np.linspace(skipped, skipped + spans, 7).T)
    ahead = (sketch.places(stretch) * np.arange(3, -4, -1)[:, None]).sum(1)
    ahead = ahead / np.hypot(*ahead.T).clip(1)[:, None]
    rises = np.median(sketch.traits(stretch, RISE), 1).clip(1e-30)
    own_floors = np.median(sketch.traits(stretch, LEVEL), 1) - _LEVEL * rises
    traits = np.column_stack([ahead, np.sign(sketch.traits(stretch, SIGN).sum(1)), own_floors, rises])

    pixels, tips = sketch.pixels, branches.from_end(which, sides, 0)
    targets = sketch.outside.astype(np.int8) * np.int8(_OUTSIDE)
    targets.reshape(-1)[pixels] = sketch.traits(pixels, SIGN)
    floors = np.empty(targets.shape, np.float32)
    floors.reshape(-1)[pixels] = sketch.traits(pixels, LEVEL) - _LEVEL * sketch.traits(pixels, RISE)
    arrays = sketch.states, targets, floors, sketch.relief, sketch.origins.reshape(targets.shape)
    sketch.add(_bridge(*arrays, sketch.places(tips), traits, REACH * sketch.settings.widths[1]))


@kernel
def _bridge(
    states: np.ndarray,
    targets: np.ndarray,
    floors: np.ndarray,
    relief: np.ndarray,
    origins: np.ndarray,
    tips: np.ndarray,
    traits: np.ndarray,
    reach: float,
) -> np.ndarray:
    """The cheapest bridges come first, and later ones may end on them. Returns their pixels."""
    (height, width), costs, order = states.shape, np.full(len(tips), np.inf), np.arange(len(tips))
    reaches, drawn, count = np.empty(len(tips)), np.empty(len(tips) * int(reach + 1), np.int64), 0
    for tip in order:
        reaches[tip] = _open_reach(relief, tips[tip, 0], tips[tip, 1], traits[tip], reach)
    for drawing in range(2):
        for tip in order:
            y, x = tips[tip, 0], tips[tip, 1]
            if _neighbours(states, y, x) > 1 or (drawing and costs[tip] == np.inf):
                continue
            costs[tip], down, right = _best_bridge(
                states, targets, floors, relief, y, x, traits[tip], min(reaches[tip], costs[tip] + 1)
            )
            steps = max(abs(down), abs(right)) if drawing else 0
            for step in range(1, steps):
                row, column = y + round(down * step / steps), x + round(right * step / steps)
                if 0 < row < height - 1 and 0 < column < width - 1 and not targets[row, column]:
                    states[row, column], drawn[count] = 1, row * width + column
                    origins[row, column] = origins[y, x] + y * width + x - drawn[count]
                    targets[row, column], floors[row, column] = targets[y, x], traits[tip, _FLOOR]
                    count += 1
        order = np.argsort(costs, kind="mergesort")
    return drawn[:count]


@lean_helper
def _neighbours(states: np.ndarray, y: int, x: int) -> int:
    count = -1
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            count += states[row, column]
    return count


@lean_helper
def _open_reach(relief: np.ndarray, y: int, x: int, traits: np.ndarray, reach: float) -> float:
    """About how far any bridge could go, by a few rays. This spares most of the search."""
    floor, farthest = traits[_FLOOR] - _FADE * traits[_RISE], 0
    for cosine, sine in _RAYS:
        down = traits[_AHEAD_Y] * cosine + traits[_AHEAD_X] * sine
        right = traits[_AHEAD_X] * cosine - traits[_AHEAD_Y] * sine
        step, dip = 0, 0.0
        while step < reach and dip <= _MOST_DIP * traits[_RISE]:
            step += 2
            dip += 2 * max(floor - traits[_SIGN] * sampled(relief, y + down * step, x + right * step), 0)
        if step >= reach:
            return reach
        farthest = max(farthest, step)
    return min(farthest + 2.0, reach)


@lean_helper
def _best_bridge(
    states: np.ndarray,
    targets: np.ndarray,
    floors: np.ndarray,
    relief: np.ndarray,
    y: int,
    x: int,
    traits: np.ndarray,
    reach: float,
) -> tuple[float, int, int]:
    """Its cost, and its step from the tip; which is none if there is no bridge."""
    ahead_y, ahead_x, sign, rise = traits[_AHEAD_Y], traits[_AHEAD_X], int(traits[_SIGN]), traits[_RISE]
    best, best_down, best_right = np.inf, 0, 0
    # Near ones are tried first, since a bridge costs at least its length.
    nearest, farthest = 0.0, min(reach, _NEAR)
    while nearest < min(reach, best):
        top, bottom = _span(ahead_y, farthest, y, states.shape[0])
        left, end = _span(ahead_x, farthest, x, states.shape[1])
        for row in range(top, bottom):
            for column in range(left, end):
                target = targets[np.uint64(row), np.uint64(column)]
                if not target or target == -sign:
                    continue
                down, right = row - y, column - x
                length, ahead = np.sqrt(down**2 + right**2), down * ahead_y + right * ahead_x
                if not nearest < length <= farthest or ahead < _LEAST_COSINE * length:
                    continue
                cost = length * (1 + _TURN_COST * 2 * (1 - ahead / length))  # about the turn's square
                if cost >= best:
                    continue
                floor, dip, steps = traits[_FLOOR], 0.0, int(length) + 1
                if target != _OUTSIDE and _neighbours(states, row, column) == 1:
                    floor = max(min(floor, floors[row, column]), floor - _FADE * rise)
                for step in range(1, steps):
                    dip += max(
                        floor - sign * sampled(relief, y + down * step / steps, x + right * step / steps), 0
                    )
                    if dip > _MOST_DIP * rise:
                        break
                if dip <= _MOST_DIP * rise:
                    best, best_down, best_right = cost, down, right
        nearest, farthest = farthest, min(2 * farthest, reach, best)
    return best, best_down, best_right


@lean_helper
def _span(ahead: float, reach: float, at: int, size: int) -> tuple[int, int]:
    """The range along one axis of the cone in front of a tip."""
    aside = np.sqrt(max(1 - ahead**2, 0)) * np.sin(_MOST_TURN)
    low = -1.0 if ahead < -_LEAST_COSINE else min(ahead * _LEAST_COSINE - aside, 0)
    high = 1.0 if ahead > _LEAST_COSINE else max(ahead * _LEAST_COSINE + aside, 0)
    return max(at + int(low * reach), 0), min(at + int(high * reach) + 1, size)
