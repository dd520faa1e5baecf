"""From a TIFF's stored samples to the picture that a viewer shows."""

from typing import Any

import numpy as np

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, CMYK, YCBCR = 0, 1, 2, 3, 5, 6
_JPEG = (6, 7, 33003, 33005, 33007, 34892)  # codecs that hand back RGB themselves
_YCBCR_COEFFICIENTS, _REFERENCE_BLACK_WHITE = 529, 532


def shown_as(page: Any) -> int:
    """The photometric interpretation that the decoded samples need."""
    if page.photometric == PALETTE:
        return MIN_IS_BLACK if page.colormap is None or _is_display_table(page) else PALETTE
    if page.photometric == YCBCR and page.compression in _JPEG and page.planarconfig == 1:
        return RGB
    needed = {MIN_IS_WHITE: 1, RGB: 3, YCBCR: 3, CMYK: 4}.get(page.photometric)
    return page.photometric if needed and page.samplesperpixel >= needed else MIN_IS_BLACK


def _is_display_table(page: Any) -> bool:
    """Whether the colour table merely tints intensities, as in microscopy."""
    if page.parent.is_ome:
        return True
    # ImageJ stores both kinds. Its display tables are smooth, and indexed colours are not.
    return bool(page.parent.is_imagej and np.abs(np.diff(page.colormap.astype(float))).mean() < 4000)


def stored_samples(model: int, channels: list[int]) -> list[int]:
    """The samples that `convert` needs for some channels; those past the colours come last."""
    colours = {PALETTE: 1, YCBCR: 3, CMYK: 4}.get(model)
    if colours is None:
        return channels
    return [*range(colours), *(channel - 3 + colours for channel in channels if channel >= 3)]


def convert(page: Any, model: int, stored: np.ndarray, channels: list[int]) -> np.ndarray:
    white = 2**page.bitspersample - 1 if stored.dtype.kind in "bu" else None
    stored = stored.astype(np.uint8) if stored.dtype == bool else stored
    if model == MIN_IS_WHITE and 0 in channels:
        grey = stored[channels.index(0)]
        grey[:] = white - grey if white else ~grey if grey.dtype.kind == "i" else -grey
    if model == PALETTE:
        table = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        colours, rest = table.astype(np.uint8).take(stored[0], axis=1, mode="clip"), stored[1:]
    elif model == CMYK:
        light = 1 - stored[:4] / np.float32(white or 1)
        colours, rest = light[:3] * light[3] * (white or 1), stored[4:]
    elif model == YCBCR:
        colours, rest = _from_ycbcr(page, stored[:3].astype(np.float32), white or 255), stored[3:]
    else:
        return stored
    if model != PALETTE and white:
        colours = colours.round().clip(0, white).astype(stored.dtype)
    extras = iter(rest)
    return np.stack([colours[channel] if channel < 3 else next(extras) for channel in channels])


def _from_ycbcr(page: Any, stored: np.ndarray, white: int) -> np.ndarray:
    """TIFF 6.0, section 21."""

    def rationals(code: int, default: tuple[float, ...]) -> np.ndarray:
        values = page.tags.valueof(code)
        return np.array(default) if values is None else np.divide(values[0::2], values[1::2])

    middle = (white + 1) / 2
    red, green, blue = rationals(_YCBCR_COEFFICIENTS, (0.299, 0.587, 0.114))
    ranges = rationals(_REFERENCE_BLACK_WHITE, (0, white, middle, white, middle, white)).reshape(3, 2)
    luma, blueness, redness = (
        (values - low) * span / (high - low)
        for values, (low, high), span in zip(stored, ranges, (white, middle - 1, middle - 1), strict=True)
    )
    r, b = luma + redness * (2 - 2 * red), luma + blueness * (2 - 2 * blue)
    return np.stack([r, (luma - red * r - blue * b) / green, b])
