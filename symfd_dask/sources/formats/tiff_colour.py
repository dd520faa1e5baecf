"""A TIFF's colour models, and CMYK and YCbCr as RGB."""

import struct

import numpy as np
from tifffile import TiffPage

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, MASK, CMYK, YCBCR = range(7)
JPEG_2000 = (33003, 33004, 33005, 34712)
_JPEG = (6, 7, 33007, 34892)  # codecs that hand back RGB themselves
_APERIO_YCBCR, _JPEG_2000_LOSSY = 33003, 33004
_YCBCR_COEFFICIENTS, _REFERENCE_BLACK_WHITE = 529, 532
_SAMPLES = {MIN_IS_WHITE: 1, RGB: 3, YCBCR: 3, CMYK: 4}


def colour_model(page: TiffPage, first_segment: bytes = b"") -> int:
    """The photometric interpretation of the decoded samples. JPEG 2000 needs the start of a segment."""
    if page.photometric == PALETTE:
        return MIN_IS_BLACK if page.colormap is None or _is_display_table(page) else PALETTE
    if page.parent.is_lsm and not page.is_reduced:  # ZEN tags any three channels as RGB
        return MIN_IS_BLACK
    if page.samplesperpixel < _SAMPLES.get(page.photometric, 2**16):
        return MIN_IS_BLACK
    if page.compression in JPEG_2000 and page.photometric in (RGB, YCBCR) and page.planarconfig == 1:
        if _is_from_libvips(page, first_segment):
            return YCBCR
        # Other programs borrow Aperio's number for plain RGB.
        aperio = page.compression == _APERIO_YCBCR and page.parent.is_svs
        return YCBCR if (aperio or page.photometric == YCBCR) and not _decodes_to_rgb(first_segment) else RGB
    if page.photometric == YCBCR and page.compression in _JPEG and page.planarconfig == 1:
        return RGB
    return page.photometric


def model_warnings(page: TiffPage) -> tuple[str, ...]:
    if page.photometric in range(7):
        return ()
    name = getattr(page.photometric, "name", page.photometric)
    return (f"The colour model {name} is not converted: the channels are its stored samples.",)


def _is_from_libvips(page: TiffPage, segment: bytes) -> bool:
    """It stores three bands as YCbCr, whatever its tags say. Other writers name themselves."""
    unsigned = not page.parent.pages.first.software and b"Created by OpenJPEG" in segment[:512]
    return (
        page.compression == _JPEG_2000_LOSSY and page.samplesperpixel == 3 and unsigned and not page.parent.is_svs
    )


def _decodes_to_rgb(segment: bytes) -> bool:
    """Whether the decoder converts: for subsampled chroma, a colour transform, or a box that names sYCC."""
    start = segment.find(b"\xff\x4f\xff\x51")
    style = segment.find(b"\xff\x52", start + 4 + int.from_bytes(segment[start + 4 : start + 6]))
    if start < 0 or style < 0:
        return True
    sampling = struct.unpack_from("xBBxBBxBB", segment, start + 42)  # ISO 15444-1, tables A.9 and A.12
    return max(sampling) > 1 or segment[style + 8] == 1 or b"colr\1\0\0\0\0\0\x12" in segment[:start]


def _is_display_table(page: TiffPage) -> bool:
    """Whether the colour table merely tints intensities, as in microscopy."""
    if page.parent.is_ome or page.parent.is_lsm or page.parent.is_stk:
        return True
    # ImageJ stores both kinds. Its display tables are smooth, and indexed colours are not.
    return bool(page.parent.pages.first.is_imagej and np.abs(np.diff(page.colormap.astype(float))).mean() < 4000)


def palette(page: TiffPage) -> np.ndarray:
    return (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8)


def stored_samples(model: int, channels: list[int]) -> list[int]:
    """The samples that `convert` needs for some channels; those past the colours come last."""
    if model not in (YCBCR, CMYK):
        return channels
    return [*range(_SAMPLES[model]), *(channel - 3 + _SAMPLES[model] for channel in channels if channel >= 3)]


def convert(page: TiffPage, model: int, stored: np.ndarray, channels: list[int]) -> np.ndarray:
    stored = stored.astype(np.uint8) if stored.dtype == bool else stored
    if model not in (YCBCR, CMYK):
        return stored
    white = 2**page.bitspersample - 1 if stored.dtype.kind == "u" else None
    values = stored[: _SAMPLES[model]].astype(np.result_type(stored.dtype, np.float32))
    if model == CMYK:
        light = 1 - values / (white or 1)
        colours = light[:3] * light[3] * (white or 1)
    else:
        colours = _from_ycbcr(page, values, white or 255)
    colours = (colours.round().clip(0, white) if white else colours).astype(stored.dtype)
    extras = iter(stored[_SAMPLES[model] :])
    return np.stack([colours[channel] if channel < 3 else next(extras) for channel in channels])


def _from_ycbcr(page: TiffPage, stored: np.ndarray, white: int) -> np.ndarray:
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
