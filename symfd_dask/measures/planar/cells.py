"""The maps of one cell: its holes are filled, it is centred, and an engine finds the matches."""

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from symfd_dask.measures.cells import Others, centred, complete, keep_strongest, spread_of
from symfd_dask.measures.detectors import Detector, SingleDetector
from symfd_dask.measures.learned.scores import scores_of
from symfd_dask.measures.planar import reference
from symfd_dask.measures.planar.fast import engine as fast
from symfd_dask.measures.planar.fast.basis import steps_of
from symfd_dask.measures.planar.matches import Matches
from symfd_dask.molecules.bank import Bank
from symfd_dask.molecules.support import kernels
from symfd_dask.old_models.curves import rescored


def cell_size(detector: Detector, engine: str) -> int:
    """The side of a cell: small enough for the cache, but not dwarfed by the halo."""
    if models := [member.unet for member in detector.members if member.unet]:  # a wide margin is computed in vain
        return 512 if detector.halo <= 256 and max(model.margin for model in models) <= 32 else 1024
    if any(member.rescores for member in detector.members):  # their bank works on quarters of it, and its context
        return 512 if detector.halo <= 384 else 1024
    if (
        engine == "fast"
        and detector.halo > 512
        and min(_finest_step(member.bank) for member in detector.members) >= 4
    ):
        return 1024  # only the halo is still handled pixel by pixel
    return 256 if engine == "fast" and detector.halo <= 128 else 512


def _finest_step(bank: Bank) -> int:
    return min(min(steps_of(family)) for family in bank.families)


def is_blank(pixels: np.ndarray, detector: Detector) -> bool:
    """Whether the range of some pixels is too small to hold any feature."""
    spread = spread_of(pixels)
    return all(_too_faint(spread, member) for member in detector.members)


def _too_faint(spread: float, detector: SingleDetector) -> bool:
    """No coefficient exceeds half the range times its L1 norm, and a positive measure needs a mean above β K."""
    if detector.unet:  # which needs no measure
        return not spread
    needed = detector.beta * detector.bank.least_mean_response
    # The norms are about 1, so they are worth computing only in a close case.
    return not spread or (spread / 2 <= needed and spread / 2 * _mean_l1_norm(detector.bank) <= needed)


@lru_cache(maxsize=64)
def _mean_l1_norm(bank: Bank) -> float:
    """Over the scales, of the largest primary kernel's; sampling takes a narrow one's up to 3."""
    family = bank.primary
    if family.support is None:
        return math.inf
    norms = []
    for scale, step in enumerate(steps_of(family)):  # a quarter of its step samples a kernel's norm well
        sampled = kernels(family.molecules(scale), family.radius, max(step // 4, 1))
        norms.append(max(np.abs(kernel).sum() for kernel in sampled) * (1.02 if step > 4 else 1))
    return float(np.mean(norms))


def measure_cell(
    window: np.ndarray,
    detector: Detector,
    engine: str,
    allowed: np.ndarray | None,
    maps: np.ndarray,
    others: Others,
) -> None:
    """Write into the cell's stacked, blank `maps`, where it is `allowed`. The windows have the halo too."""
    halo = (len(window) - maps.shape[1]) // 2
    window, low, spread, allowed = complete(window, (halo, halo), allowed)
    members = [member for member in detector.members if not _too_faint(spread, member)]
    if not members:
        return

    unit, cell = centred(window, low, spread, engine), cell_size(detector, engine)
    for member in members:
        if member.unet:
            scores = _scores(window, others, member, halo)
            matches = _match_at(_trimmed(unit, halo - member.bank.halo), member, scores, engine, cell)
        else:
            trimmed = _trimmed(unit, halo - member.halo if halo else 0)
            match = partial(_match, detector=member, beta=member.beta / spread, engine=engine)
            matches = rescored(trimmed, member, spread, match, cell) if member.rescores else match(trimmed, cell)
        values, where = matches.values(member.bank, spread), (matches.rows, matches.columns)
        keep_strongest(maps, [values[name] for name in detector.map_names], where, allowed, member is members[0])


def _trimmed(window: np.ndarray, spare: int) -> np.ndarray:
    return window[spare : window.shape[0] - spare, spare : window.shape[1] - spare]


def _match(unit: np.ndarray, cell: int, detector: SingleDetector, beta: float, engine: str) -> Matches:
    return fast.match(unit, detector, beta, cell) if engine == "fast" else reference.match(unit, detector, beta)


def _scores(window: np.ndarray, others: Others, detector: SingleDetector, halo: int) -> np.ndarray:
    model = detector.unet
    assert model
    step, channels = detector.model_step, [window]
    if all(seen.channel in others for seen in model.inputs[1:]):
        channels += [complete(others[seen.channel])[0] for seen in model.inputs[1:] if seen.channel is not None]
    channels = [_trimmed(pixels, halo - step * model.halo) for pixels in channels]
    return scores_of(channels, model, float(detector.min_contrast), step)


def _match_at(unit: np.ndarray, detector: SingleDetector, scores: np.ndarray, engine: str, cell: int) -> Matches:
    """The molecules' fit wherever a model has a score, which becomes the measure."""
    if engine == "fast":
        matches = fast.match_at(unit, detector, scores > 0, cell)
    else:
        matches = reference.match(unit, detector, 0, scores > 0)
    return replace(matches, measure=scores[matches.rows, matches.columns])
