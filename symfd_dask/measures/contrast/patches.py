"""Where the patches lie, a stack of them, and the saturated areas that they leave out."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.arrays import without_mask
from symfd_dask.measures.detectors import Detector, SingleDetector
from symfd_dask.measures.holes import fill_holes
from symfd_dask.molecules.bank import Bank
from symfd_dask.tiling import shape_of, some_planes

_HESSIAN_FREQUENCY = 1.6  # the geometric mean of those that a Hessian of Gaussian passes, in radians per σ
_SIDES = 64, 512
_SIGMAS_PER_SIDE = 16
_COUNTS = 36, 144
_PIXELS = 2**21  # fewer patches are taken if they are large
_MAX_PLANES = 16
_MAX_PROBES = 2**22  # of a mask

Index = tuple[Any, ...]  # a plane's numbers, and a slice for each spatial axis
Inside = Callable[[tuple[int, ...], np.ndarray, np.ndarray], np.ndarray]  # a mask in a plane, at rows and columns
_LONG = 1.5  # in widest widths
_RIM = 2  # pixels
_LEAST_LEVELS = 8  # of the rest; with fewer, the image is a drawing


class Passband(NamedTuple):
    gain: float  # the height that white noise of σ = 1 typically feigns, in the mean over the scales
    sigma: float  # of the Gaussian whose second derivatives pass about the same frequencies


@lru_cache(maxsize=64)
def passband(bank: Bank) -> Passband:
    family = bank.primary
    columns = (np.arange(-128, 128) + 0.5) / 128 * family.bandwidth
    rows = columns[:, None]
    power = (sum(family.molecules(scale)[0].transfer(rows, columns) for scale in range(bank.scales))) ** 2
    gain = math.sqrt(np.mean(power)) * family.bandwidth / math.pi / bank.scales / bank.least_mean_response
    frequency = math.exp(np.average(np.log(np.hypot(rows, columns)), weights=power))
    return Passband(gain, _HESSIAN_FREQUENCY / frequency)


def patch_side(detector: Detector) -> int:
    sigma = max(passband(member.bank).sigma for member in detector.members)
    return int(np.clip(16 * round(_SIGMAS_PER_SIDE * sigma / 16), *_SIDES))


def _count(side: int) -> int:
    return int(np.clip(_PIXELS // side**2, *_COUNTS))


def _lattice(shape: tuple[int, ...], points: float, spacing: float) -> list[np.ndarray]:
    """The rows and the columns of at most some points, which lie at least `spacing` apart."""
    height, width = shape[-2:]
    down = min(max(round(math.sqrt(points * height / width)), 1), int(points), max(int(height / spacing), 1))
    across = min(int(points / down), max(int(width / spacing), 1))
    return [(np.arange(count) + 0.5) * size / count for size, count in ((height, down), (width, across))]


def around(centre: float, side: int, size: int) -> slice:
    start = max(min(int(centre - side / 2), size - side), 0)
    return slice(start, min(start + side, size))


def sample_windows(
    shape: tuple[int, ...], side: int = _SIDES[0], count: int | None = None, most_planes: int = _MAX_PLANES
) -> list[Index]:
    """Evenly spread patches, whose places depend on the image's shape alone. Large ones may overlap."""
    planes, spacing = some_planes(shape[:-2], most_planes), max(min(_SIDES[0], side), 0.6 * side)
    ys, xs = _lattice(shape, (count or _count(side)) / len(planes), spacing)
    places = itertools.product(planes, ys, xs)
    return [(*plane, around(y, side, shape[-2]), around(x, side, shape[-1])) for plane, y, x in places]


def windows_inside(shape: tuple[int, ...], side: int, inside: Inside, count: int | None = None) -> list[Index]:
    """Patches about the points of a lattice, which is refined until enough are `inside(plane, rows, columns)`."""
    count = count or _count(side)
    planes, points, found = some_planes(shape[:-2], _MAX_PLANES), float(max(count, _MAX_PLANES)), list[Index]()
    while len(found) < count / 2 and points <= _MAX_PROBES:
        ys, xs = _lattice(shape, points / len(planes), side / 2 if found else 1)
        found = [
            (*plane, around(ys[row], side, shape[-2]), around(xs[column], side, shape[-1]))
            for plane in planes
            for row, column in np.argwhere(inside(plane, ys.astype(int), xs.astype(int)))
        ] or found
        if len(ys) * len(xs) * len(planes) < points / 4:  # it gets no finer
            break
        points *= 4
    return [found[index] for index in np.linspace(0, len(found) - 1, min(len(found), count)).astype(int)]


class Patches(NamedTuple):
    values: np.ndarray  # (n, height, width), about 0, with holes filled
    known: np.ndarray

    @classmethod
    def of(cls, patches: list[np.ndarray]) -> "Patches":
        """Without those that are mostly missing."""
        values = np.stack([without_mask(patch) for patch in patches]).astype(np.float64)
        known = np.isfinite(values)
        shares = known.mean((1, 2))
        values, known = (stack[(shares >= shares.max() / 2) & (shares > 0)] for stack in (values, known))
        for patch, valid in zip(values, known, strict=True):
            patch -= patch.flat[valid.argmax()]
            if not valid.all():
                patch[:] = fill_holes(patch, valid)
        return cls(values, known)

    def take(self, chosen: np.ndarray | slice) -> "Patches":
        return Patches(self.values[chosen], self.known[chosen])

    def binned(self, size: int) -> "Patches":
        if size == 1:
            return self
        height, width = (side // size * size for side in self.values.shape[1:])

        def means(stack: np.ndarray) -> np.ndarray:
            rows = stack[:, :height, :width].reshape(len(stack), height // size, size, width).sum(2, np.float32)
            return np.sum([rows[:, :, left::size] for left in range(size)], 0) / size**2

        return Patches(means(self.values), means(self.known) > 0.7)

    def quantiles(self, figures: np.ndarray, share: float) -> np.ndarray:
        """Of each patch's figures at known pixels, or 0. The figures may lack a margin."""
        if not figures.size:
            return np.zeros(len(figures))
        rows = figures.reshape(len(figures), -1)
        if self.known.all():
            rank = int(share * (rows.shape[1] - 1))
            return np.partition(rows, rank)[:, rank]
        known = self.known_within(figures).reshape(rows.shape)
        ranks = (share * (known.sum(1) - 1)).astype(int)
        return np.nan_to_num(np.sort(np.where(known, rows, np.nan))[np.arange(len(rows)), ranks])

    def means(self, figures: np.ndarray) -> np.ndarray:
        known = self.known_within(figures)
        return figures.sum((1, 2), where=known) / np.maximum(known.sum((1, 2)), 1)

    def known_within(self, figures: np.ndarray) -> np.ndarray:
        (height, width), (top, left) = figures.shape[1:], np.subtract(self.known.shape, figures.shape)[1:] // 2
        return self.known[:, top : top + height, left : left + width]


def without_saturated(patches: list[np.ndarray], detector: SingleDetector) -> list[np.ndarray]:
    """With NaN there, on the side of the blobs' polarity. The other extreme may be their clipped background."""
    if detector.feature != "blobs":
        return patches
    values, polarity = np.stack([without_mask(patch) for patch in patches]), getattr(detector, "polarity", "both")
    known = values[np.isfinite(values)]
    unwanted, longest = np.zeros(values.shape, bool), _LONG * float(detector.max_width)
    for side, extreme in (("bright", np.max), ("dark", np.min)) if known.size else ():
        saturated = values == (level := extreme(known))
        if polarity not in (side, "both") or np.count_nonzero(saturated) < longest:
            continue
        rest = known[known != level][::7].astype(float)
        if len(np.unique(rest)) < _LEAST_LEVELS:
            continue
        low, middle, high = np.quantile(rest, [0.05, 0.5, 0.95])
        if polarity == side or abs(float(level) - middle) > high - low:
            for index in np.flatnonzero(saturated.any((1, 2))):
                areas = ndimage.label(saturated[index])[0]
                long = [max(shape_of(box)) > longest for box in ndimage.find_objects(areas)]
                unwanted[index] |= ndimage.maximum_filter(np.append(False, long)[areas], 2 * _RIM + 1)
    return list(np.where(unwanted, np.nan, values)) if unwanted.any() and not unwanted.all() else patches
