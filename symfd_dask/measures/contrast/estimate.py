"""β from the noise and the features' height. docs/method.md gives the reasons."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symfd_dask.arrays import without_mask
from symfd_dask.measures.contrast import volume
from symfd_dask.measures.contrast.heights import feature_heights
from symfd_dask.measures.contrast.noise import LEAST_SIDE, Curvatures, Texture, fine_noise
from symfd_dask.measures.contrast.patches import (
    Index,
    Inside,
    Patches,
    passband,
    patch_side,
    sample_windows,
    windows_inside,
    without_saturated,
)
from symfd_dask.measures.detectors import Detector, SingleDetector, combine

_BLANK_SHARE = 0.2  # of the liveliest patches' noise
_LOUD_SHARE, _LOUD_RANGE = 0.9, 1.3  # noise is taken from the patches within this factor of this quantile
_MOST_LOUD = 48  # patches
_MAX_SCANNED = 2**25  # pixels
_ABOVE_NOISE = 3.2  # a patch has features if they are this many times as high as what noise feigns
_NOISE_FACTORS = {"edge": 2.5, "tensor": 1.5, "disc": 3.85}  # β in standard deviations of the noise's response
# β's floor as a share of the features' height, and the quantile of the patches that gives this height.
_HEIGHT_SHARES = {"edge": 0.115, "ridge": 0.125, "tensor": 0.11, "disc": 0.14}
_HEIGHT_QUANTILES = {"edge": 0.5, "ridge": 0.4, "tensor": 0.6, "disc": 0.6}
_FAINT_RIDGES = 0.036  # the share for one polarity, where the gaps between ridges cannot pass for ridges
_MOST_CROWDED, _MOST_NOISY = 0.21, 0.55  # β's ceilings as shares of the height, for dense and for sparse features
_MARGIN = 1.07  # over noise that holds no features
_BLIND_SHARE = 0.1  # of a volume's range, if its blocks show nothing
_SPECKS = 4  # grey levels that compression's specks may reach


class Survey(NamedTuple):
    heights: np.ndarray  # of each patch that is not blank
    white: float  # the noise of the finest detail
    texture: Texture  # at the molecules' scale
    finer: Texture  # and at half of it
    spread: float  # of the level between features, from the lower to the upper quartile of the patches
    step: float  # the least difference between values
    levels: int  # and how many values there are


def survey(patches: Patches, detector: SingleDetector) -> Survey:
    fine, heights = fine_noise(patches), feature_heights(patches, detector)
    liveliest = np.median(np.sort(fine)[-3:])
    shown = (fine >= _BLANK_SHARE * liveliest) | (heights > liveliest)  # the rest is glass, or a surround
    patches, fine, heights = patches.take(shown), fine[shown], heights[shown]
    sigma, spread = passband(detector.bank).sigma, 1.0
    if min(patches.values.shape[1:]) < LEAST_SIDE:
        white = float(np.median(fine))
        texture = finer = Texture(white, white, 1, math.inf)
    else:
        curvatures = Curvatures(patches, sigma / 2)
        gaps, upper = curvatures.gaps, np.quantile(curvatures.gaps, _LOUD_SHARE, method="lower")
        loud = np.flatnonzero((gaps >= upper / _LOUD_RANGE) & (gaps <= upper * _LOUD_RANGE))
        loud = loud[:: math.ceil(len(loud) / _MOST_LOUD)]
        white, finer = float(np.median(fine[loud])), curvatures.texture(loud)
        texture = Curvatures(patches.take(loud), sigma).texture()
        whole = gaps >= _BLANK_SHARE * upper  # the rest lie across the rim of a flat area
        if whole.mean() >= 0.3:
            heights, gaps = heights[whole], gaps[whole]
        lower, higher = np.quantile(gaps, [0.25, 0.75])
        spread = higher / lower if lower else math.inf
    steps = np.diff(np.unique(patches.values[:, ::3, ::3][patches.known[:, ::3, ::3]]))
    steps = steps[steps > 1e-6 * steps.sum()]  # the rest is rounding
    return Survey(
        heights, white, texture, finer, spread, float(steps.min()) if steps.size else 0.0, len(steps) + 1
    )


def needs_estimate(detector: Detector) -> bool:
    return any(member.min_contrast == "auto" for member in detector.members)


class WholeImage:
    """An image that is read only if need be."""

    def __init__(self, shape: tuple[int, ...], read: Callable[[], np.ndarray]) -> None:
        self._read = read if math.prod(shape) <= _MAX_SCANNED else None

    def intensity_range(self) -> float:
        if self._read is None:
            return 0.0
        pixels = without_mask(self._read())
        known = pixels[np.isfinite(pixels)]
        return float(known.max()) - float(known.min()) if known.size else 0.0


def contrast_windows(shape: tuple[int, ...], detector: Detector, inside: Inside | None = None) -> list[Index]:
    """The patches, or a volume's blocks, that the estimate is taken from. `inside` probes a mask."""
    if detector.dimensions == 3:
        return volume.sample_blocks(shape, detector, inside)
    side = patch_side(detector)
    return (inside and windows_inside(shape, side, inside)) or sample_windows(shape, side)


def contrast_in_memory(image: np.ndarray, detector: Detector) -> Detector:
    patches = [image[window] for window in contrast_windows(image.shape, detector)]
    return resolve_contrast(detector, patches, WholeImage(image.shape, image.view))


def resolve_contrast(detector: Detector, patches: list[np.ndarray], whole: WholeImage) -> Detector:
    """The detector with a number for every "auto"."""

    def resolved(member: SingleDetector) -> SingleDetector:
        if member.min_contrast != "auto":
            return member
        if member.dimensions == 3:
            beta = volume.estimate(patches, member) or _BLIND_SHARE * whole.intensity_range()
            return member.replace(min_contrast=float(f"{beta:.4g}"))
        sample = Patches.of(without_saturated(patches, member))
        if spread := float(np.abs(sample.values).max(initial=0)):
            sample = sample._replace(values=(sample.values / spread).astype(np.float32))
        # A clean image may be so sparse that the patches miss every feature.
        beta = spread * _beta(survey(sample, member), member) if spread else 0
        return member.replace(
            min_contrast=float(f"{beta or _height_share(member, 1) * whole.intensity_range():.4g}")
        )

    return combine([resolved(member) for member in detector.members])


def _height_share(detector: SingleDetector, clean: float) -> float:
    """`clean` is from 0 to 1. Without noise, no faint features are at stake."""
    share = _HEIGHT_SHARES[detector.bank.kind]
    if detector.feature != "ridges" or getattr(detector, "polarity", "both") == "both":
        return share
    return _FAINT_RIDGES + clean * (share - _FAINT_RIDGES)


def _noise_factor(detector: SingleDetector) -> float:
    """Narrow ridges need less, since the streaks that noise gives them are too short to be kept."""
    if detector.bank.kind != "ridge":
        return _NOISE_FACTORS[detector.bank.kind]
    return float(np.clip(1 + 0.42 * math.log2(float(detector.min_width)), 1.15, 2))


def _ramp(value: float, start: float, end: float) -> float:
    return float(np.clip((value - start) / (end - start), 0, 1))


def _beta(seen: Survey, detector: SingleDetector) -> float:
    texture, finer, gain = seen.texture, seen.finer, passband(detector.bank).gain
    to_beta = gain * _noise_factor(detector)
    height = _typical_height(seen, to_beta * texture.gaps, _HEIGHT_QUANTILES[detector.bank.kind])

    def above(noise: float, among_features: bool = True) -> float:
        # Noise of a few grey levels, such as sparse photon counts, has far heavier tails than its σ implies.
        for_noise = max(to_beta * noise, seen.step / 2 if seen.white else 0)
        clean = _ramp(height / for_noise, 25, 70) if for_noise else 1
        share = _height_share(detector, clean)
        # Heavy noise hides a curve's side lobes, which the share is there to keep out.
        if for_noise and (detector.feature == "edges" or (detector.feature == "ridges" and among_features)):
            share = min(share, _height_share(detector, 1) * (0.7 + 0.3 * _ramp(height / for_noise, 5, 9)))
        return math.hypot(for_noise, share * height)

    # Among features, the level at the molecules' own scale is in part that of fainter ones. It counts in full
    # if it is as even as noise, no higher than at a finer scale, or so high that the features are crowded.
    growth = texture.gaps / finer.gaps if finer.gaps else math.inf
    even = _ramp(texture.unevenness, 1.26, 1.12) * _ramp(seen.spread, 1.3, 1.18)
    trust = max(even, _ramp(growth, 1.35, 1.15), _ramp(gain * texture.gaps / height, 0.14, 0.19) if height else 1)
    noise = trust * texture.gaps + (1 - trust) * 0.8 * min(texture.gaps, finer.gaps)
    heavy = min(texture.tail / texture.gaps, 1.6) if texture.gaps else 1.6
    sparse = even * _ramp(finer.unevenness, 1.35, 1.2) * _ramp(heavy, 1.1, 1.5)
    ceiling = height * (_MOST_CROWDED + sparse * (_MOST_NOISY - _MOST_CROWDED))
    among_features = min(above(noise), max(above(min(seen.white, texture.gaps)), ceiling))

    # Where most patches hold nothing but noise, all of it counts, with its tail.
    specks = min(texture.tail * heavy, _SPECKS * seen.step * (seen.levels > 4) / to_beta)
    noise = max(_MARGIN * texture.gaps * heavy, specks)
    if detector.feature != "blobs":  # long molecules reach further into the low frequencies of a strong blur
        noise *= float(np.clip(growth / 1.6, 1, 4)) ** 0.35
    # A patchy and coarse texture, such as tissue's, must look plainer.
    tissue_like = _ramp(seen.spread, 1.2, 1.4) * _ramp(growth, 2.1, 2.6) * (texture.gaps > specks)
    only_noise = _ramp(max(texture.structure, 0.75 * finer.structure) * (1 + tissue_like), 1.8, 0.8)
    return among_features + only_noise * max(above(noise, False) - among_features, 0)


def _typical_height(seen: Survey, feigned: float, quantile: float) -> float:
    """Over the patches whose features stand out, or over all if features are so dense that few do."""
    standing_out = seen.heights[seen.heights > _ABOVE_NOISE * max(feigned, 1.5 * seen.step * (seen.levels > 8))]
    dense = seen.texture.structure > 1.5 and seen.texture.tail < 3 * seen.texture.gaps
    enough = len(standing_out) >= (0.15 * len(seen.heights) if dense else 1)
    return float(np.quantile(standing_out if enough else seen.heights, quantile))
