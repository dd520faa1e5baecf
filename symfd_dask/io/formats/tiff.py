"""TIFF and the formats built on it: OME-TIFF, ImageJ, slides and GeoTIFF."""

import contextlib
import io
import logging
import math
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from symfd_dask.errors import InputError
from symfd_dask.io.formats import tiff_colour as colour
from symfd_dask.io.formats.container import (
    RGB,
    Container,
    Level,
    Series,
    check_size,
    damaged,
    downsample,
    file_identity,
)
from symfd_dask.io.formats.resolution import orientation_warnings
from symfd_dask.io.formats.tiff_metadata import nodata, read_metadata
from symfd_dask.io.formats.tiff_segments import SegmentReader, is_cached, is_raw, missing_codec, segment_shape
from symfd_dask.io.locations import is_url, redact, resolve

_ALPHA = (1, 2)  # ExtraSamples: associated and unassociated
_MASK = 4  # NewSubfileType
_DAMAGE = ("invalid page offset", "corrupted", "invalid offset", "missing data offset")


class TiffContainer(Container):
    def __init__(self, location: str) -> None:
        self._location, self._segments = location, SegmentReader(location)
        filesystem, path = resolve(location)
        handle = filesystem.open(path, "rb", block_size=2**18) if is_url(location) else path
        with _reporting_damage(location):
            tiff = tifffile.TiffFile(handle, name=path.rpartition("/")[2])
            weakref.finalize(self, tiff.close)
            if not tiff.pages:
                raise damaged(location, "it holds no image")
            check_size(redact(location), (tiff.pages.first.imagelength, tiff.pages.first.imagewidth))
            masks = [series for series in tiff.series if series.keyframe.subfiletype & _MASK]
            self._stored = [series for series in tiff.series if series not in masks] or masks
            self._files = (
                {page.parent.filehandle.path for page in self._stored[0] if page} if tiff.is_ome else set()
            )
            if tiff.is_geotiff:
                _adopt_overviews(self._stored)
            self._masks = {level.shape: level.keyframe for mask in masks for level in mask.levels}
            self.series = [self._describe(tiff, number, series) for number, series in enumerate(self._stored)]
            self._check_complete(self._stored[0])

    def _describe(self, tiff: Any, number: int, stored: Any) -> Series:
        page, model = stored.keyframe, colour.shown_as(stored.keyframe)
        in_colour = model not in (colour.MIN_IS_BLACK, colour.MIN_IS_WHITE)
        samples = page.samplesperpixel + {colour.PALETTE: 2, colour.CMYK: -1}.get(model, 0)
        sizes = _sizes(stored)
        if "X" in stored.axes[:-1] and stored.shape[stored.axes.index("X")] != page.imagewidth:
            raise InputError(
                f"{redact(self._location)} has the axes {stored.axes}, so its pages are not (y, x) planes. "
                "Save it with y and x last."
            )
        # Samples are the channels, unless they are only grey and other pages hold the channels.
        by_pages = "c" in sizes and samples == 1
        if "c" in sizes and not by_pages:
            sizes = {"channel" if axis == "c" else axis: size for axis, size in sizes.items()}
        transparent = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHA and samples > 1
        count = sizes["c"] if by_pages else samples - transparent

        metadata = read_metadata(tiff, number, stored)
        names = metadata.pop("channels")
        names = names[:count] if len(names) == (count if by_pages else samples) else ("",) * count
        levels = []
        for level in stored.levels:
            key = level.keyframe
            shape = (*sizes.values(), *([] if by_pages else [samples]), key.imagelength, key.imagewidth)
            factors = downsample((page.imagelength, page.imagewidth), shape[-2:])
            if metadata.get("georeference"):  # GDAL's overviews span the image exactly
                factors = (page.imagelength / key.imagelength, page.imagewidth / key.imagewidth)
            chunk = (
                (shape[-2], shape[-1]) if _needs_libtiff(key) else (1, 1) if is_raw(key) else segment_shape(key)
            )
            levels.append(Level(shape, chunk, factors, is_cached(key) or _needs_libtiff(key), key.shaped[-1]))
        keyed = model == colour.PALETTE and metadata["nodata"] is not None  # nodata is an index, not a colour
        dtype = np.dtype(np.uint8 if model == colour.PALETTE or page.dtype in (bool, None) else page.dtype)
        return Series(
            name=metadata.pop("name", stored.name),
            axes=(*sizes, *([] if by_pages else ["c"]), "y", "x"),
            levels=tuple(levels),
            dtype=dtype,
            channels=(*RGB, *names[3:]) if in_colour else names,
            colour=in_colour,
            alpha=count if transparent else None,
            bits=8 if model == colour.PALETTE else int(np.max(page.bitspersample)),
            masked=keyed or (number == 0 and levels[0].shape[-2:] in self._masks),
            warnings=orientation_warnings(page.tags.valueof("Orientation")),
            **(metadata | {"nodata": None} if model == colour.PALETTE else metadata),
        )

    def _check_complete(self, stored: Any) -> None:
        """Refuse, before any work, a file that cannot be decoded or ends early."""
        name, key = redact(self._location), stored.keyframe
        if key.dtype is None:
            raise InputError(f"{name} has a sample format that cannot be read ({key.bitspersample} bits).")
        if key.compression != 1 and key.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise missing_codec(self._location, key)
        for level in stored.levels:
            for page in (level[0], level[len(level) - 1]):
                if page is None:
                    raise damaged(self._location, "some of its planes are missing")
                needed = math.prod(page.keyframe.chunked)
                if min(len(page.dataoffsets), len(page.databytecounts)) < needed:
                    raise damaged(self._location, f"its declared size needs {needed} tiles or strips")
                end = int(np.add(page.dataoffsets[:needed], page.databytecounts[:needed]).max())
                if is_raw(page.keyframe) and all(page.dataoffsets):
                    end = max(end, min(page.dataoffsets) + page.keyframe.size * key.bitspersample // 8)
                if level.is_truncated and level.dataoffset:
                    end = level.dataoffset + level.nbytes
                if end > page.parent.filehandle.size:
                    raise damaged(self._location, f"it ends before byte {end}")

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        layout, stored = self.series[series], self._stored[series].levels[level]
        sizes = _sizes(stored)
        if layout.axes[: len(sizes)] == tuple(sizes) and "c" in sizes:  # each channel has its own pages
            positions = [layout.index(plane, channel, rows, columns)[: len(sizes)] for channel in channels]
            return np.concatenate([self._read_plane(stored, at, [0], rows, columns) for at in positions])
        return self._read_plane(stored, plane, channels, rows, columns)

    def _read_plane(
        self, stored: Any, position: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        key = stored.keyframe
        number = int(np.ravel_multi_index(position, tuple(_sizes(stored).values()))) if position else 0
        number, depth = divmod(number, key.imagedepth)
        if _needs_libtiff(key):
            pixels = self._segments.remember(key.offset, key.nbytes, self._decode_whole, key.index)
            return np.moveaxis(pixels[rows, columns][..., channels], -1, 0)
        model = colour.shown_as(key)
        samples = colour.stored_samples(model, channels)
        if stored.is_truncated:
            start = stored.dataoffset + number * key.nbytes
            window = self._segments.read_contiguous(key, start, samples, rows, columns)
        else:
            page = self._page(stored, number)
            window = self._segments.read(page, depth, samples, rows, columns)
            if model == colour.PALETTE:  # each page has its own
                with self._segments.file_lock:
                    key = page.aspage()
        return colour.convert(key, model, window, channels)

    def _page(self, stored: Any, number: int) -> Any:
        with self._segments.file_lock:  # tifffile reads a page's header when first asked for it
            page = stored[number]
        if page is None:
            raise damaged(self._location, f"plane {number} is missing")
        return page

    def _decode_whole(self, index: int) -> np.ndarray:
        from PIL import TiffImagePlugin

        filesystem, path = resolve(self._location)
        picture = TiffImagePlugin.TiffImageFile(io.BytesIO(filesystem.cat_file(path)))
        picture.seek(index)
        picture.tag_v2.pop(274, None)  # Pillow would apply the orientation
        return np.asarray(picture.convert("RGB"))

    def read_valid(self, series: int, level: int, rows: slice, columns: slice) -> np.ndarray:
        key = self._stored[series].levels[level].keyframe
        if colour.shown_as(key) == colour.PALETTE and (index := nodata(self._stored[series].keyframe)) is not None:
            return self._segments.read(key, 0, [0], rows, columns)[0] != index
        mask = self._masks.get(self.series[series].levels[level].shape[-2:])
        return np.ones((1, 1), bool) if mask is None else self._segments.read(mask, 0, [0], rows, columns)[0] > 0

    def identity(self) -> dict[str, Any]:
        others = {f"file {os.path.basename(path)}": file_identity(path) for path in self.companions}
        return file_identity(self._location) | others

    @property
    def companions(self) -> list[str]:
        own = os.path.realpath(self._location)
        return [] if is_url(self._location) else sorted(set(map(os.path.realpath, self._files)) - {own})


def _adopt_overviews(stored: list[Any]) -> None:
    """Make every reduced image a level of the first; tifffile does so only for factors up to 4."""
    first = stored[0]
    overviews = [series for series in stored[1:] if series.keyframe.is_reduced and series.axes == first.axes]
    first.levels[1:] = sorted(
        [*first.levels[1:], *(level for series in overviews for level in series.levels)],
        key=lambda level: -level.size,
    )
    stored[:] = [series for series in stored if series not in overviews]


def _sizes(stored: Any) -> dict[str, int]:
    """The axes along which a series has several pages, or planes within a page."""
    key = stored.keyframe
    axes, shape = list(stored.axes), list(stored.shape)
    planes = stored.size // max(key.imagelength * key.imagewidth * key.samplesperpixel, 1)
    sizes: dict[str, int] = {}
    for index, (axis, size) in enumerate(zip(axes, shape, strict=True)):
        if size > 1 and math.prod(sizes.values()) < planes:
            sizes[axis.lower() if axis in "TZC" and axis.lower() not in sizes else f"axis_{index}"] = size
    return sizes if math.prod(sizes.values()) == planes else {"axis_0": planes}


def _needs_libtiff(page: Any) -> bool:
    """tifffile undoes chroma subsampling only inside JPEG."""
    return colour.shown_as(page) == colour.YCBCR and page.is_subsampled


@contextlib.contextmanager
def _reporting_damage(location: str) -> Iterator[None]:
    """Turn what tifffile raises, or merely logs, about a broken file into one error."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.thread == threading.get_ident():
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:  # a broken header can fail anywhere in the parser
        raise damaged(location, error) from None
    finally:
        logger.removeFilter(note)
    for complaint in complaints:
        if any(sign in complaint for sign in _DAMAGE):
            raise damaged(location, complaint.rpartition("> ")[2])
