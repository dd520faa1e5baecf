"""Taking from a skeleton what the image does not have: rays, pinholes, twigs, rungs and scraps."""

import numpy as np
from scipy import ndimage

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.cleaning.sketch import FREE, Branches, Sketch
from symfd_dask.objects.pixels import flat_steps

# A tip's least rise: as a share of what the maps promise there, and of its branch's mean.
_TIP_SUPPORT, _TIP_SHARE = 0.5, 0.4
_STUB = 0.6  # in its own width; a shorter dead end is a corner of its trunk
_TWIG_EVIDENCE, _FAINT_TWIG = 0.5, 0.55  # in `min_length`; and in the trunk's rise, below which it counts less
_STOUT = 0.4  # in `min_length`; a dead end that is wider is a bud, and may be shorter
_ARM, _STRAIGHT = 10, 0.9  # pixels over which a branch's direction is taken, and the cosine of a slight turn
_RUNG, _RUNG_LENGTH = 0.04, 2.0  # its mean measure times its share of the trunks' rise; and in its width
_PINHOLE, _LARGEST_HOLE = 0.8, 2.0  # the square roots of areas, in the widths of the lines around them
_HOLE_DEPTH = 0.2  # in their contrast; a larger hole is filled unless the image falls that far in it


def trim_tips(sketch: Sketch) -> None:
    """Cut them back to where the image has a line. This takes the rays from dots, and faint tails from lines."""
    branches = sketch.branches()
    rises = sketch.rises(branches.pixels)
    steady = rises > _TIP_SUPPORT * sketch.contrasts(branches.pixels)
    steady &= rises > _TIP_SHARE * np.repeat(branches.means(rises), branches.counts)
    starts, stops = (np.repeat(ends, branches.counts) for ends in (branches.bounds[:-1], branches.bounds[1:]))
    before, free = np.append(0, np.cumsum(steady)), np.repeat(branches.free, branches.counts, 0)
    bare = (free[:, 0] & (before[1:] == before[starts])) | (free[:, 1] & (before[:-1] == before[stops]))
    sketch.erase(branches.pixels[bare])


def prune(sketch: Sketch, shortest: float) -> None:
    """Drop the stubs, and the twigs: dead ends that are too short, or too faint for their length."""
    branches = sketch.branches()
    lengths, widths = branches.lengths, branches.means(sketch.widths(branches.pixels))
    is_dead_end = branches.free.sum(1) == 1
    stubs = is_dead_end & (lengths < _STUB * widths)
    if not shortest:
        sketch.erase(branches.pixels_of(stubs))
        return
    is_cut = branches.means(sketch.is_at_border(branches.pixels)) > 0
    lengths = np.where(is_cut, np.maximum(lengths, shortest), lengths)  # it may go on
    evidence = lengths * branches.means(sketch.weights(branches.pixels))
    evidence *= np.minimum(_shares_of_trunks(sketch, branches) / _FAINT_TWIG, 1)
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


def _shares_of_trunks(sketch: Sketch, branches: Branches) -> np.ndarray:
    """Each branch's rise, as a share of the greatest at its junctions."""
    rises = branches.means(sketch.rises(branches.pixels)).clip(1e-30)
    forks, ends = np.unique(branches.junctions, return_inverse=True)
    trunks = np.zeros(len(forks))
    np.maximum.at(trunks, ends.reshape(-1, 2), rises[:, None])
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
    strengths = _shares_of_trunks(sketch, branches) * branches.means(sketch.map("measure").take(branches.pixels))
    is_long = branches.lengths > _RUNG_LENGTH * branches.means(sketch.widths(branches.pixels))
    sketch.erase(branches.pixels_of((branches.junctions != FREE).all(1) & is_long & (strengths < _RUNG)))


def drop_pieces(sketch: Sketch, shortest: float) -> None:
    """Drop the connected pieces that are shorter than this, as `Sketch.weights` counts."""
    pixels = np.flatnonzero(sketch.flat.view(bool))
    angles = sketch.values("orientation", pixels)
    steps = 1 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    pieces = ndimage.label(sketch.states, np.ones((3, 3)))[0].take(pixels)
    sketch.flat[pixels[np.bincount(pieces, steps * sketch.weights(pixels))[pieces] < shortest]] = 0


def fill_pinholes(sketch: Sketch) -> None:
    """Fill the loops that are narrower than their lines, or have no background inside."""
    labels, count = ndimage.label(sketch.states == 0)
    labels, pixels = labels.reshape(-1), np.flatnonzero(sketch.flat.view(bool))
    areas = np.bincount(labels, minlength=count + 1)
    small = areas <= (_LARGEST_HOLE * sketch.settings.widths[1]) ** 2
    small[[0, labels[0]]] = False
    beside = labels[pixels[:, None] + flat_steps(sketch.states)[::2]]
    rim, sides = np.nonzero(small[beside])
    holes, rim = beside[rim, sides], pixels[rim]
    sizes = np.maximum(np.bincount(holes, minlength=count + 1), 1)
    width, sign, level, contrast = (
        np.bincount(holes, values(rim), count + 1) / sizes
        for values in (sketch.widths, sketch.signs, sketch.levels, sketch.contrasts)
    )
    inside = np.flatnonzero(small[labels])
    lowest = np.full(count + 1, np.inf)
    np.minimum.at(lowest, labels[inside], sketch.relief.take(inside) * np.sign(sign)[labels[inside]])
    size = np.sqrt(areas)
    shallow = (size < _LARGEST_HOLE * width) & (level - lowest < _HOLE_DEPTH * contrast)
    inside = inside[((size < np.maximum(_PINHOLE * width, 2)) | shallow)[labels[inside]]]
    _inherit(sketch.flat, sketch.origins, flat_steps(sketch.states), inside)
    sketch.thin()


@kernel
def _inherit(states: np.ndarray, origins: np.ndarray, steps: np.ndarray, pixels: np.ndarray) -> None:
    """Turn pixels on in reading order, each with the maps of a neighbour that is."""
    for pixel in pixels:
        origins[pixel], states[pixel] = origins[pixel + steps[2]], 1
