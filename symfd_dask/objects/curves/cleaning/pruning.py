"""Taking from a skeleton what the image does not have: rays, pinholes and twigs."""

import numpy as np
from scipy import ndimage

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.cleaning.sketch import FREE, Sketch
from symfd_dask.objects.pixels import flat_steps

_TIP_SUPPORT, _BRANCH_SUPPORT = 0.5, 0.25  # the least, as `Sketch.support` has it
_PINHOLE, _LARGEST_HOLE = 0.8, 2.0  # the square roots of areas, in the widths of the lines around them
_HOLE_DEPTH = 0.4  # in their contrast; a larger hole is filled unless the image falls that far in it
_SPUR = 1.0  # in the width at its junction


def trim_unsupported(sketch: Sketch) -> None:
    """Cut tips back to where the image has a line, and drop the branches that it has little of."""
    branches = sketch.branches()
    support = sketch.rises(branches.pixels) / sketch.contrasts(branches.pixels)
    steady = support > _TIP_SUPPORT
    starts, stops = (np.repeat(ends, branches.counts) for ends in (branches.bounds[:-1], branches.bounds[1:]))
    before, free = np.append(0, np.cumsum(steady)), np.repeat(branches.free, branches.counts, 0)
    bare = (free[:, 0] & (before[1:] == before[starts])) | (free[:, 1] & (before[:-1] == before[stops]))
    with np.errstate(invalid="ignore"):
        weak = branches.means(np.where(bare, 0, support.clip(-1, 1))) / branches.means(~bare) < _BRANCH_SUPPORT
    sketch.flat[branches.pixels[bare | np.repeat(weak, branches.counts)]] = 0
    sketch.thin()


def prune(sketch: Sketch, shortest: float) -> None:
    """Drop the dead ends that are shorter than this, or than their trunk is wide."""
    branches = sketch.branches()
    [twigs] = np.nonzero(branches.free.sum(1) == 1)
    junctions, chosen = branches.junctions[twigs].max(1), np.zeros(len(branches.loops), bool)
    lengths = branches.lengths[twigs]
    spurs = lengths < _SPUR * sketch.widths(junctions)
    lengths = lengths * branches.means(sketch.weights(branches.pixels))[twigs]
    short = (lengths < shortest) | spurs
    # Where a line ends in a fork, the longer prong is its end.
    places, degrees = np.unique(branches.junctions[branches.junctions != FREE], return_counts=True)
    at = np.searchsorted(places, junctions)
    staying = degrees - np.bincount(at, short, len(places))
    longest = np.zeros(len(places))
    np.maximum.at(longest, at[short], lengths[short] + twigs[short] * 1e-9)
    chosen[twigs] = short & ~((staying[at] < 2) & (lengths + twigs * 1e-9 == longest[at]) & ~spurs)
    sketch.flat[branches.pixels_of(chosen)] = 0
    sketch.thin()


def drop_pieces(sketch: Sketch, shortest: float) -> None:
    """Drop the connected pieces that are shorter than this, as `Sketch.weights` counts."""
    pixels = np.flatnonzero(sketch.flat.view(bool))
    pieces = ndimage.label(sketch.states, np.ones((3, 3)))[0].take(pixels)
    sketch.flat[pixels[np.bincount(pieces, sketch.weights(pixels))[pieces] * 1.1 < shortest]] = 0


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
