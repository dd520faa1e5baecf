"""Taking from a skeleton what the image does not have: rays, twigs, rungs and scraps."""

import numpy as np

from symfd_dask.objects.curves.cleaning.branches import FREE, Branches
from symfd_dask.objects.curves.cleaning.sketch import CONTRAST, MEASURE, RISE, STEP, WEIGHT, WIDTH, Sketch
from symfd_dask.objects.pixels import connect_runs, flat_steps

# A tip's least rise: as a share of what the maps promise there, and of its branch's.
_TIP_SUPPORT, _TIP_SHARE = 0.5, 0.4
_TAIL = 4.0  # in `max_width`; a line that is still faint so far from its tip tapers, and has no mere tail
_STUB = 0.6  # in its own width; a shorter dead end is a corner of its trunk
_TWIG_EVIDENCE, _FAINT_TWIG = 0.5, 0.55  # in `min_length`; and in the trunk's rise, below which it counts less
_STOUT = 0.4  # in `min_length`; a dead end that is wider is a bud, and may be shorter
_ARM, _STRAIGHT = 10, 0.9  # pixels over which a branch's direction is taken, and the cosine of a slight turn
_RUNG, _RUNG_LENGTH = 0.04, 2.0  # its mean measure times its share of the trunks' rise; and in its width


def trim_tips(sketch: Sketch) -> None:
    """Cut them back to where the image has a line. This takes the rays from dots, and faint tails from lines."""
    branches, bare = sketch.branches(), [np.empty(0, np.int64)]
    which, sides = np.nonzero(branches.free)
    farther = sketch.traits(branches.from_end(which, sides, int(_TAIL * sketch.settings.widths[1])), RISE)
    least, counts = _TIP_SHARE * np.minimum(branches.means[which, RISE], farther), branches.counts[which]
    at, inwards = branches.bounds[which + sides] - sides, 1 - 2 * sides
    while len(at):
        pixels = branches.pixels[at]
        is_bare = ~(
            sketch.traits(pixels, RISE) > np.maximum(_TIP_SUPPORT * sketch.traits(pixels, CONTRAST), least)
        )
        bare.append(pixels[is_bare])
        at, inwards, least, counts = (
            some[is_bare & (counts > 1)] for some in (at + inwards, inwards, least, counts - 1)
        )
    sketch.erase(np.concatenate(bare))


def prune(sketch: Sketch, shortest: float) -> None:
    """Drop the stubs, and the twigs: dead ends that are too short, or too faint for their length."""
    branches = sketch.branches()
    lengths, widths = branches.lengths, branches.means[:, WIDTH]
    is_dead_end = branches.free.sum(1) == 1
    stubs = is_dead_end & (lengths < _STUB * widths)
    if not shortest:
        sketch.erase(branches.pixels_of(stubs))
        return
    tips = branches.pixels[np.where(branches.free[:, 0], branches.bounds[:-1], branches.bounds[1:] - 1)]
    is_cut = sketch.outside.take(tips[:, None] + flat_steps(sketch.states)).any(1)
    lengths = np.where(is_cut, np.maximum(lengths, shortest), lengths)  # it may go on
    evidence = lengths * branches.means[:, WEIGHT]
    evidence *= np.minimum(_shares_of_trunks(branches) / _FAINT_TWIG, 1)
    # The tip of a line that has just crossed another belongs to a long line.
    is_short = (lengths < shortest) & (widths < _STOUT * shortest) & (_straightest(sketch, branches) < _STRAIGHT)
    twigs = is_dead_end & (stubs | is_short | (evidence < _TWIG_EVIDENCE * shortest))
    sketch.erase(branches.pixels_of(stubs | (twigs & ~_is_best_prong(branches, twigs, evidence))))


def _is_best_prong(branches: Branches, twigs: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Where a line ends in a fork of twigs, the best of them is its end."""
    forks, degrees = np.unique(branches.junctions[branches.junctions != FREE], return_counts=True)
    ranked = np.flatnonzero(twigs)[np.argsort(-evidence[twigs], kind="stable")]
    places, best, counts = np.unique(branches.junctions[ranked].max(1), return_index=True, return_counts=True)
    is_best = np.zeros(len(twigs), bool)
    is_best[ranked[best]] = degrees[np.searchsorted(forks, places)] - counts < 2
    return is_best


def _shares_of_trunks(branches: Branches) -> np.ndarray:
    """Each branch's rise, as a share of the greatest at its junctions."""
    rises = branches.means[:, RISE].clip(1e-30)
    forks, ends = np.unique(branches.junctions, return_inverse=True)
    trunks = np.zeros(len(forks))
    np.maximum.at(trunks, ends.ravel(), np.repeat(rises, 2))
    trunks[forks == FREE] = 0
    return rises / np.maximum(trunks[ends.reshape(-1, 2)].max(1), rises)


def _straightest(sketch: Sketch, branches: Branches) -> np.ndarray:
    """For each branch, the cosine of its slightest turn into another."""
    which, sides = np.nonzero(branches.junctions != FREE)
    order = np.argsort(branches.junctions[which, sides], kind="stable")
    which, sides = which[order], sides[order]
    forks = branches.junctions[which, sides]
    arms = sketch.places(branches.from_end(which, sides, _ARM)) - sketch.places(forks)
    arms = arms / np.hypot(*arms.T).clip(1)[:, None]
    cosines = np.full(len(branches.loops), -1.0)
    for shift in (-3, -2, -1, 1, 2, 3):
        same = forks == np.roll(forks, shift)
        np.maximum.at(cosines, which[same], -(arms * np.roll(arms, shift, 0)).sum(1)[same])
    return cosines


def drop_rungs(sketch: Sketch) -> None:
    """Drop the texture that bridges have strung between strong lines."""
    branches = sketch.branches()
    strengths = _shares_of_trunks(branches) * branches.means[:, MEASURE]
    is_long = branches.lengths > _RUNG_LENGTH * branches.means[:, WIDTH]
    sketch.erase(branches.pixels_of((branches.junctions != FREE).all(1) & is_long & (strengths < _RUNG)))


def drop_pieces(sketch: Sketch, shortest: float) -> None:
    """Drop the connected pieces that are shorter than this, by their pixels' weights."""
    pixels = sketch.pixels
    lengths = sketch.traits(pixels, STEP) * sketch.traits(pixels, WEIGHT)
    starts, stops = pixels[sketch.flat.take(pixels - 1) == 0], pixels[sketch.flat.take(pixels + 1) == 0] + 1
    pieces = np.repeat(connect_runs(starts, stops, sketch.stride, True), stops - starts)
    sketch.erase(pixels[np.bincount(pieces, lengths)[pieces] < shortest])
