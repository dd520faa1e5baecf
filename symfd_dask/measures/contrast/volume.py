"""β of a volume, from the noise and the features' height in some blocks. docs/method.md gives the reasons."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from symfd_dask.arrays import without_mask
from symfd_dask.measures.cells import spread_of
from symfd_dask.measures.contrast.noise import LEAST_SIDE, Curvatures
from symfd_dask.measures.contrast.patches import Index, Inside, Patches, around, sample_windows, windows_inside
from symfd_dask.measures.detectors import Detector, SingleDetector
from symfd_dask.measures.holes import fill_holes
from symfd_dask.molecules.gaussians import Gaussians
from symfd_dask.tiling import whole

_WIDTHS_PER_SIDE, _SIDES, _LEAST_DEPTH = 3, (32, 192), 8
_VOXELS, _COUNTS, _LAYERS = 2**21, (8, 64), 4  # a file in whole planes is read for each layer of blocks
_QUIET, _LOUD, _TYPICAL = 0.3, 0.75, 0.4  # quantiles: of a block's detail, of the blocks' noise, of the heights
_FINE, _COARSEST = (
    0.8,
    1.6,
)  # σ in voxels. Optics and resampling smooth finer noise, and coarser detail is no noise.
_NOISY_BLOCKS, _NOISY_SIDE = 16, 40  # at most, for the noise
_REACH = 0.65  # half the side of a cube that no feature holds, in widest widths
_ABOVE_NOISE = 2.0  # features are this many times as high as the β for the fine noise
_MOST_CROWDED = 0.12  # β's ceiling as a share of the height, if the coarser detail is that of features
# β in standard deviations of the noise's response, and as a share of the features' height.
_NOISE_FACTORS = {"ridges": 2.0, "blobs": 2.9, "sheets": 2.8, "edges": 4.0}
_HEIGHT_SHARES = {"ridges": 0.036, "blobs": 0.09, "sheets": 0.06, "edges": 0.15}
_EITHER_SIGN = 0.11  # the least share, if the hollows beside features could pass for features too


def sample_blocks(shape: tuple[int, ...], detector: Detector, inside: Inside | None) -> list[Index]:
    """The patches of a few planes, each with the planes around it."""
    widest = max(float(member.max_width) for member in detector.members)
    side = int(np.clip(_WIDTHS_PER_SIDE * widest, *_SIDES))
    depth = min(max(round(side / detector.members[0].gaussians.spacing[0]), _LEAST_DEPTH), _SIDES[1], shape[-3])
    count = int(np.clip(_VOXELS // (depth * side**2), *_COUNTS))
    layers = min(math.ceil(shape[-3] / depth), _LAYERS)
    patches = inside and windows_inside(shape, side, inside, count)
    if not patches:
        patches = sample_windows((*shape[:-3], layers, *shape[-2:]), side, count, 2 * _LAYERS)
        patches = [(*patch[:-3], (patch[-3] + 0.5) * shape[-3] / layers, *patch[-2:]) for patch in patches]
    return [(*patch[:-3], around(patch[-3], depth, shape[-3]), *patch[-2:]) for patch in patches]


def estimate(blocks: list[np.ndarray], detector: SingleDetector) -> float:
    """0 if the blocks are blank."""
    filled = _filled(blocks)
    if not filled:
        return 0.0
    gaussians, few = detector.gaussians, filled[:: math.ceil(len(filled) / _NOISY_BLOCKS)]
    few = [Block(*(array[_middle_of(array.shape)] for array in block)) for block in few]
    sigma, to_beta = min(1.3 * gaussians.sigmas[0], _COARSEST), _NOISE_FACTORS[detector.feature] * _gain(gaussians)
    fine, coarse = (
        to_beta * np.quantile([_noise_level(block, own / np.array(gaussians.spacing)) for block in few], _LOUD)
        for own in (_FINE, sigma)
    )
    heights = np.concatenate([_heights(block, detector) for block in filled])
    heights = heights[heights > _ABOVE_NOISE * min(fine, coarse)]
    # The high ones count most, since there may be much faint background.
    height = np.quantile(heights, _TYPICAL, weights=heights, method="inverted_cdf") if heights.size else 0.0

    noise = min(coarse, max(fine, _MOST_CROWDED * height))
    if coarse > noise:  # smoothed noise counts in full
        noise += (coarse - noise) * np.interp(_structure(few, sigma), [0.8, 1.8], [1, 0])
    least = _EITHER_SIGN if getattr(detector, "polarity", "") == "both" else 0
    return math.hypot(noise, max(_HEIGHT_SHARES[detector.feature], least) * height)


class Block(NamedTuple):
    values: np.ndarray  # about 0, with holes filled
    known: np.ndarray


def _filled(blocks: list[np.ndarray]) -> list[Block]:
    """Without those that are flat or mostly missing."""
    shares, filled = [np.isfinite(without_mask(block)).mean() for block in blocks], []
    for block, share in zip(blocks, shares, strict=True):
        if share >= max(shares) / 2 and spread_of(values := without_mask(block).astype(np.float64)):
            known = np.isfinite(values)
            values -= values.flat[known.argmax()]
            filled.append(Block(values if known.all() else fill_holes(values, known), known))
    return filled


def _middle_of(shape: tuple[int, ...]) -> Index:
    return tuple(around(size / 2, _NOISY_SIDE, size) for size in shape)


def _noise_level(block: Block, sigmas: np.ndarray) -> float:
    """σ of the white noise that would give the same mixed derivative in the planes."""

    def detail(values: np.ndarray) -> np.ndarray:
        return np.abs(np.diff(np.diff(ndimage.gaussian_filter(values, sigmas, truncate=3), 1, 1), 1, 2))

    figures = detail(block.values)[block.known[:, 1:, 1:]]
    if np.count_nonzero(figures) <= figures.size / 2:
        return 0.0
    impulse = np.pad(np.ones((1, 1, 1)), [(reach, reach) for reach in (3 * sigmas).astype(int) + 2])
    typical = math.sqrt(2) * special.erfinv(_QUIET) * np.linalg.norm(detail(impulse))
    return float(np.quantile(figures[figures > 0], _QUIET) / typical)  # a clipped or masked background has none


def _structure(blocks: list[Block], sigma: float) -> float:
    """As `Texture.structure`, of three planes of each block."""
    planes = Patches(
        *(
            np.concatenate([array[:: -(-len(array) // 3)] for array in arrays])
            for arrays in zip(*blocks, strict=True)
        )
    )
    if min(planes.values.shape[1:]) < LEAST_SIDE:
        return 0.0
    planes = planes._replace(values=(planes.values / (np.abs(planes.values).max() or 1)).astype(np.float32))
    return Curvatures(planes, sigma).texture().structure


def _heights(block: Block, detector: SingleDetector) -> np.ndarray:
    """Of the highest feature in each of a block's cubes. Slopes do not count."""
    spacing, shape = np.array(detector.gaussians.spacing), np.array(block.values.shape)
    bins = np.clip(np.rint(float(detector.min_width) / 2.5 / spacing + 0.3), 1, np.maximum(shape // 8, 1)).astype(
        int
    )
    smooth = ndimage.gaussian_filter(_boxes(block.values, bins).mean((1, 3, 5)), 0.6 * bins[2] / (bins * spacing))
    cube = 2 * np.maximum(_REACH * float(detector.max_width) // (bins * spacing), 1).astype(int) + 1
    if detector.feature == "edges":
        heights = 2.5 * np.abs(smooth - ndimage.uniform_filter(smooth, cube))
    else:
        signs = {"bright": [1], "dark": [-1], "both": [1, -1]}[getattr(detector, "polarity", "both")]
        heights = np.max([ndimage.white_tophat(sign * smooth, tuple(cube)) for sign in signs], 0)
    return _boxes(heights, np.minimum(cube, heights.shape)).max((1, 3, 5)).ravel()


def _boxes(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """With two axes for each: which box, and where in it. What fills no box is left out."""
    counts = values.shape // sides
    return values[whole(counts * sides)].reshape(np.column_stack([counts, sides]).ravel())


@lru_cache(maxsize=64)
def _gain(gaussians: Gaussians) -> float:
    """The height that white noise of σ = 1 typically feigns, along x and in the sum over the scales."""
    order, scales = 1 if gaussians.odd else 2, range(len(gaussians.sigmas))
    weights = gaussians.variances[:, 2] ** (order / 2)
    covariances = np.outer(weights, weights)
    for axis, halo in enumerate(gaussians.halos):
        kernels = [gaussians.kernels(scale, axis)[order if axis == 2 else 0] for scale in scales]
        centred = np.array([np.pad(kernel, halo - len(kernel) // 2) for kernel in kernels])
        covariances *= centred @ centred.T
    return math.sqrt(covariances.sum()) / gaussians.least_response
