"""Which setting to change, when a run has found nothing, or many widths at an end of its range."""

import math
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.measures.contrast import contrast_windows, sample_windows
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.measures.volume.matches import BEYOND
from symfd_dask.objects.curves.cleaning.hairlines import FINEST_SCALE
from symfd_dask.objects.numbering import Statistics
from symfd_dask.pipeline.detect import detect
from symfd_dask.pipeline.job import Job
from symfd_dask.tiling import overlap, whole, widened

_SAMPLE_MARGINS = {2: 96, 3: 16}
_MANY, _AT_END = 0.3, 1.05  # a share of the objects, and a ratio of widths


def advise_on_widths(detector: Detector, statistics: Statistics) -> str | None:
    """A feature beyond the first or last scale gets that scale's width. A round blob's may go one scale below."""
    narrowest, widest, hints = *_measured_widths(detector), []
    if (share := statistics.share_between(widest / _AT_END, math.inf)) > _MANY:
        hints.append(
            f"{share:.0%} of the widths are at max_width ({widest:.3g} pixels), and those features may be wider; "
            "raise --max-width."
            if detector.dimensions == 2
            else f"{share:.0%} of the widths lie above max_width, where they are less exact; raise --max-width."
        )
    # Hairlines are measured in the image, so their widths may lie below every scale.
    is_final = narrowest >= FINEST_SCALE or detector.dimensions == 3
    if is_final and (share := statistics.share_between(0, narrowest * _AT_END)) > _MANY:
        hints.append(
            f"{share:.0%} of the widths are the least that min_width allows ({narrowest:.3g} pixels), and those "
            "features may be narrower; lower --min-width."
        )
    if hints and detector.members[0].unet:
        hints.append("If the magnification is not that of the marked images, scale both widths by one factor.")
    return " ".join(hints) or None


def _measured_widths(detector: Detector) -> tuple[float, float]:
    """The least and the greatest. In a volume, widths are measured somewhat beyond the range."""
    if detector.dimensions == 3:
        lows, highs = zip(*((float(one.min_width), float(one.max_width)) for one in detector.members), strict=True)
        return min(lows) / BEYOND, max(highs) * _AT_END**3
    banks = [member.bank for member in detector.members]
    narrowest = min(float(bank.width(bank.scales if bank.rim else bank.scales - 1)) for bank in banks)
    return narrowest, max(bank.max_width for bank in banks)


def explain_nothing_found(job: Job, peak: float) -> str:
    """The one setting that, relaxed, finds the most in a sample. `peak` is the largest measure."""
    assert job.image
    first, manifest, image, axes = job.detector.members[0], job.store.manifest, job.image, job.detector.dimensions
    if first.model and first.feature == "blobs":
        return "The model accepts no blob here; lower --threshold, or fit it with marks on this image too."
    if first.unet and not peak:
        return "The model sees nothing like its marks here; check --channel and --level, or mark this image too."
    if first.threshold < peak <= (first.seed_threshold or 0):
        return f"The measure peaks at {peak:.2g}, below seed_threshold; lower --seed-threshold."
    if peak > first.threshold:
        shortest = getattr(first, "min_length", 0)
        if first.feature == "blobs":
            return "The image supports none of the blobs; check --polarity and the widths, or try --graph raw."
        if manifest.object_table == "surfaces":
            return f"Nothing is as large as a square of min_length ({shortest:g}); lower --min-length."
        if job.settings.clean:
            return (
                f"No line that the image supports is as long as min_length ({shortest:g}); check --polarity "
                "and the widths, or lower --min-length."
            )
        return f"Every curve has fewer pixels than min_length ({shortest:g}); lower --min-length."
    if peak > 0:
        return f"The measure peaks at {peak:.2g}, below threshold ({first.threshold:g}); lower --threshold."

    def read(window: tuple[Any, ...], margin: int) -> np.ndarray:
        return image.read(window[:-axes], overlap(widened(window[-axes:], margin), whole(image.shape[-axes:])))

    def spread(pixels: np.ndarray) -> float:
        known = pixels[np.isfinite(pixels)].astype(float)
        return float(np.ptp(known)) if known.size else 0

    windows = sample_windows(image.shape) if axes == 2 else contrast_windows(image.shape, first)
    sample = read(max(windows, key=lambda window: spread(read(window, 0))), _SAMPLE_MARGINS[axes])
    contrast, polarity = float(first.min_contrast), getattr(first, "polarity", "both")
    too_high = (
        f"min_contrast ({contrast:.3g}, in the image's own units) is the likely cause; lower --min-contrast."
    )
    if not np.isfinite(sample).any():
        return "Every pixel that was sampled is missing: transparent, nodata or NaN."
    if not spread(sample):
        return "The image is flat wherever it was sampled; check --channel, --region and --min-contrast."
    if spread(sample) <= contrast:
        return f"Intensities differ by only {spread(sample):.3g}, so {too_high}"
    if min(image.shape[-2:]) < 2 * (narrowest := float(first.min_width)):
        return (
            f"The image has only {image.shape[-2]} × {image.shape[-1]} pixels, too few for a feature of min_width "
            f"({narrowest:g} pixels) and its surroundings; check --region and --level, or lower --min-width."
        )

    trials: dict[str, dict[str, Any]] = {}
    if manifest.options.mask:
        trials["The features lie outside the mask; check --mask."] = {}
    if polarity != "both":
        trials[f"There are features, but no {polarity} ones; change --polarity."] = {"polarity": "both"}
    trials[too_high] = {"min_contrast": contrast / 4}
    widest = float(first.max_width)
    trials[f"Features seem wider than max_width ({widest:g} pixels); raise --max-width."] = {
        "min_width": widest,
        "max_width": max(min(4 * widest, 48), widest),
        "search_scales": "all",
    }
    cubes: dict[str, Any] = {"z_step": None, "spacing": first.spacing or (1, 1)} if axes == 3 else {}
    for hint, changes in trials.items():
        try:
            if detect(sample, first.replace(**changes, **cubes)).measure.max() > max(first.threshold, 0.25):
                return hint
        except InputError:  # the relaxed detector is past a limit
            continue
    return too_high
