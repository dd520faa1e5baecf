"""The strip of lettering that an electron microscope puts at the foot of its image."""

import re
from collections.abc import Callable

import numpy as np
from tifffile import TiffFile, TiffPage

from symfd_dask.sources.formats.tiff_sizes import TESCAN, is_from_electron_microscope
from symfd_dask.tiling import Window

_SEARCHED = 0.3  # of the rows, from the last one up
_MOST_READ = 2048, 16384  # rows and columns
_LEAST_ROWS = 8
_FLAT = 0.5  # the share of a bar's row that has one value; noise leaves no row of an image like that
_MOST_BELOW = 0.05  # of the rows; a bar may float over the image


def data_bar(tiff: TiffFile, page: TiffPage, read: Callable[[Window], np.ndarray]) -> int | None:
    """Its first row, as the vendor records it or else as the pixels show it."""
    if not is_from_electron_microscope(tiff, page):
        return None
    if 0 < (recorded := _recorded(tiff, page)) < page.imagelength:
        return recorded
    top = page.imagelength - min(int(page.imagelength * _SEARCHED) + 1, _MOST_READ[0])
    foot = read((slice(top, page.imagelength), slice(0, min(page.imagewidth, _MOST_READ[1]))))
    found = _first_row(foot, int(_MOST_BELOW * page.imagelength))
    return None if found is None else top + found


def _recorded(tiff: TiffFile, page: TiffPage) -> int:
    if tiff.is_fei:
        rows = tiff.fei_metadata.get("Image", {}).get("ResolutionY", 0)
        return rows if isinstance(rows, int) else 0
    strip = re.search(r"ImageStripSize=(\d+)", str(page.tags.valueof(TESCAN)))
    return page.imagelength - int(strip[1]) if strip else 0


def _first_row(foot: np.ndarray, most_below: int) -> int | None:
    """Of the last run of flat rows, if that has lettering and lies under rows that are not flat."""
    flat = np.array([np.unique(row, return_counts=True)[1].max() >= _FLAT * len(row) for row in foot])
    rows = np.flatnonzero(flat)
    if not len(rows) or rows[-1] < len(foot) - 1 - most_below:
        return None
    rows = np.split(rows, np.flatnonzero(np.diff(rows) > _LEAST_ROWS) + 1)[-1]  # dense lettering breaks a run
    if len(rows) < _LEAST_ROWS or not rows[0] or np.ptp(foot[rows[0] : rows[-1] + 1].astype(float)) == 0:
        return None
    return int(rows[0])
