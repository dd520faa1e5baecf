"""Carrying free ends on to the next line, or to the border, where the image has a line on the way."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.simd import BYTES, bytes_unlike, count_bits, lowest_bit
from symfd_dask.objects.curves.cleaning.sketch import LEVEL, RISE, SIGN, WIDTH, Sketch, sampled
from symfd_dask.objects.pixels import code_of, states_around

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


class _Ground(NamedTuple):
    """What bridges are built on. All but the relief are flat."""

    states: np.ndarray
    targets: np.ndarray  # the sign of each pixel's line, _OUTSIDE, or 0
    floors: np.ndarray  # on the lines
    relief: np.ndarray
    origins: np.ndarray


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
    # A row is scanned many bytes at a time, so there are some more past the last.
    targets = np.append(sketch.outside.view(np.int8) * np.int8(_OUTSIDE), np.zeros(BYTES, np.int8))
    targets[pixels] = sketch.traits(pixels, SIGN)
    floors = np.empty(sketch.states.size, np.float32)
    floors[pixels] = sketch.traits(pixels, LEVEL) - _LEVEL * sketch.traits(pixels, RISE)
    ground = _Ground(sketch.flat, targets, floors, sketch.relief, sketch.origins)
    reach = REACH * sketch.settings.widths[1]

    # The cheapest bridges are drawn first, and later ones may end on them.
    reaches, costs = np.full(len(tips), reach), np.full(len(tips), np.inf)
    drawn = np.empty(len(tips) * int(reach + 1), np.int64)
    _bridge(ground, np.arange(len(tips)), tips, traits, reaches, costs, False, drawn)
    order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
    sketch.add(drawn[: _bridge(ground, order, tips, traits, reaches, costs, True, drawn)])


@lean_kernel
def _bridge(
    ground: _Ground,
    order: np.ndarray,
    tips: np.ndarray,
    traits: np.ndarray,
    reaches: np.ndarray,
    costs: np.ndarray,
    is_drawing: bool,
    drawn: np.ndarray,
) -> int:
    """Find the tips' reaches and costs; or draw their bridges, and return the number of those pixels."""
    (height, width), count = ground.relief.shape, 0
    for index in order:
        tip, own = tips[index], traits[index]
        y, x = divmod(tip, width)
        if _neighbours(ground, tip) > 1:
            continue
        if not is_drawing:
            reaches[index] = _open_reach(ground.relief, y, x, own, reaches[index])
        costs[index], down, right = _best_bridge(ground, y, x, own, min(reaches[index], costs[index] + 1))
        steps = max(abs(down), abs(right)) if is_drawing else 0
        for step in range(1, steps):
            row, column = y + round(down * step / steps), x + round(right * step / steps)
            pixel = row * width + column
            if 0 < row < height - 1 and 0 < column < width - 1 and not ground.targets[pixel]:
                ground.states[pixel], ground.origins[pixel] = 1, ground.origins[tip] + tip - pixel
                ground.targets[pixel], ground.floors[pixel], drawn[count] = ground.targets[tip], own[_FLOOR], pixel
                count += 1
    return count


@lean_helper
def _neighbours(ground: _Ground, pixel: int) -> int:
    return count_bits(code_of(states_around(ground.states, ground.relief.shape[1], pixel), 0))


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
            dip += 2 * max(floor - traits[_SIGN] * sampled(relief, y + down * step, x + right * step), 0.0)
        if step >= reach:
            return reach
        farthest = max(farthest, step)
    return min(farthest + 2.0, reach)


@lean_helper
def _best_bridge(ground: _Ground, y: int, x: int, traits: np.ndarray, reach: float) -> tuple[float, int, int]:
    """Its cost, and its step from the tip; which is none if there is no bridge."""
    ahead_y, ahead_x, sign = traits[_AHEAD_Y], traits[_AHEAD_X], int(traits[_SIGN])
    height, width = ground.relief.shape
    best, best_down, best_right = np.inf, 0, 0
    # Near ones are tried first, since a bridge costs at least its length.
    nearest, farthest = 0.0, min(reach, _NEAR)
    while nearest < min(reach, best):
        (top, bottom), (left, end) = _span(ahead_y, farthest, y, height), _span(ahead_x, farthest, x, width)
        for row in range(top, bottom):
            start = left
            while start < end:
                found = bytes_unlike(ground.targets, row * width + start, 0, -sign)
                found &= (1 << min(end - start, BYTES)) - 1
                while found:
                    down, right, found = row - y, start + lowest_bit(found) - x, found & (found - 1)
                    length, ahead = np.sqrt(down**2 + right**2), down * ahead_y + right * ahead_x
                    cost = length * (1 + _TURN_COST * 2 * (1 - ahead / length))  # about the turn's square
                    is_ahead = (nearest < length) & (length <= farthest) & (ahead >= _LEAST_COSINE * length)
                    if is_ahead & (cost < best) and _is_passable(
                        ground, y, x, down, right, int(length) + 1, traits
                    ):
                        best, best_down, best_right = cost, down, right
                start += BYTES
        nearest, farthest = farthest, min(min(2 * farthest, reach), best)
    return best, best_down, best_right


@lean_helper
def _is_passable(ground: _Ground, y: int, x: int, down: int, right: int, steps: int, traits: np.ndarray) -> bool:
    floor, rise, dip, target = traits[_FLOOR], traits[_RISE], 0.0, (y + down) * ground.relief.shape[1] + x + right
    if ground.targets[target] != _OUTSIDE and _neighbours(ground, target) == 1:
        floor = max(min(floor, float(ground.floors[target])), floor - _FADE * rise)
    for step in range(1, steps):
        level = traits[_SIGN] * sampled(ground.relief, y + down * step / steps, x + right * step / steps)
        dip += max(floor - level, 0.0)
        if dip > _MOST_DIP * rise:
            return False
    return dip <= _MOST_DIP * rise


@lean_helper
def _span(ahead: float, reach: float, at: int, size: int) -> tuple[int, int]:
    """The range along one axis of the cone in front of a tip."""
    aside = np.sqrt(max(1 - ahead**2, 0.0)) * np.sin(_MOST_TURN)
    low = -1.0 if ahead < -_LEAST_COSINE else min(ahead * _LEAST_COSINE - aside, 0.0)
    high = 1.0 if ahead > _LEAST_COSINE else max(ahead * _LEAST_COSINE + aside, 0.0)
    return max(at + int(low * reach), 0), min(at + int(high * reach) + 1, size)
