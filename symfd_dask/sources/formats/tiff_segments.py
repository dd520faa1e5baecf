"""Windows of one TIFF page, from only the tiles, strips or rows that they touch."""

import itertools
import math
import threading
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import TiffFrame, TiffPage

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import DecodedCache, RecentArrays
from symfd_dask.sources.formats.container import RECENT_BYTES, damaged
from symfd_dask.sources.formats.tiff_colour import JPEG_2000
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Window, shape_of

_LARGE_TILE = 2048 * 2048  # pixels: such a tile serves several windows
_JPEG, _LERC = 7, 34887
_BULK_BYTES = 16 * 2**20


def segment_shape(page: TiffPage | TiffFrame) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth


def is_raw(page: TiffPage | TiffFrame) -> bool:
    """Whether single rows can be read from their offsets."""
    whole_bytes = page.dtype is not None and page.bitspersample == 8 * page.dtype.itemsize
    packed = page.bitspersample in (1, 2, 4) and page.samplesperpixel == 1
    plain = page.compression == 1 and page.predictor == 1 and page.fillorder == 1
    return plain and (whole_bytes or packed) and not (page.is_tiled or page.is_subsampled)


def is_cached(page: TiffPage | TiffFrame) -> bool:
    """Whether one segment serves many windows, so that it is kept once decoded."""
    height, width = segment_shape(page)
    return not is_raw(page) and (not page.is_tiled or width > 2048 or height * width > _LARGE_TILE)


def has_absent_segments(page: TiffPage | TiffFrame) -> bool:
    """Scanners and GDAL leave out blank tiles, and give them no offset or no length."""
    needed = math.prod(page.keyframe.chunked)
    return not (all(page.dataoffsets[:needed]) and all(page.databytecounts[:needed]))


def present_pixels(page: TiffPage | TiffFrame, depth: int, sample: int, window: Window) -> np.ndarray:
    """Which pixels of a window lie in segments that were written."""
    key = page.keyframe
    (rows, row_of), (columns, column_of) = (
        np.unique(np.arange(span.start, span.stop) // side, return_inverse=True)
        for span, side in zip(window, segment_shape(key), strict=True)
    )
    layer = _layer(key, depth, min(sample, key.shaped[0] - 1))
    indices = ([_segment_index(key, layer, row, column) for column in columns] for row in rows)
    present = [[bool(page.dataoffsets[at] and page.databytecounts[at]) for at in row] for row in indices]
    return np.array(present)[row_of].take(column_of, 1)


def _layer(key: TiffPage, depth: int, separate_sample: int) -> int:
    return separate_sample * -(-key.imagedepth // key.tiledepth) + depth // key.tiledepth


def _segment_index(key: TiffPage, layer: int, row: Any, column: Any) -> Any:
    height, width = segment_shape(key)
    return (layer * -(-key.imagelength // height) + row) * -(-key.imagewidth // width) + column


def missing_codec(location: str, page: TiffPage | TiffFrame) -> InputError:
    return InputError(
        f"{redact(location)} uses the compression {getattr(page.compression, 'name', page.compression)}, for "
        "which no codec is installed. Upgrade imagecodecs, or save the image with deflate, LZW, JPEG or zstd."
    )


class SegmentReader:
    def __init__(self, location: str) -> None:
        self._location = location
        self.file_lock, self.cache = threading.Lock(), DecodedCache()
        self._recent = RecentArrays(RECENT_BYTES)

    def read(
        self, page: TiffPage | TiffFrame, depth: int, samples: list[int], window: Window, sparse: bool
    ) -> np.ndarray:
        """A (sample, y, x) window of a page or frame, as stored. If it may be `sparse`, what is absent is 0."""
        key = page.keyframe
        pixels = np.zeros((len(samples), *shape_of(window)), key.dtype)
        if key.shaped[0] == 1:
            self._fill(pixels, page, _layer(key, depth, 0), depth % key.tiledepth, samples, window, sparse)
        else:  # planar
            for plane, sample in zip(pixels, samples, strict=True):
                self._fill(
                    plane[None], page, _layer(key, depth, sample), depth % key.tiledepth, [0], window, sparse
                )
        return pixels

    def read_contiguous(self, key: TiffPage, start: int, samples: list[int], window: Window) -> np.ndarray:
        """The same for an uncompressed page that has only an offset, as in a large ImageJ stack."""
        offsets = start + np.arange(window[0].start, window[0].stop) * _row_bytes(key)
        if key.shaped[0] == 1:
            return np.moveaxis(self._read_rows(key, offsets, window[1])[..., samples], -1, 0)
        step = key.imagelength * _row_bytes(key)
        return np.stack([self._read_rows(key, offsets + sample * step, window[1])[..., 0] for sample in samples])

    def start_of_first(self, page: TiffPage | TiffFrame) -> bytes:
        written = (
            (at, count) for at, count in zip(page.dataoffsets, page.databytecounts, strict=False) if at and count
        )
        offset, count = next(written, (0, 0))
        return self._read_bytes(page, offset, min(count, 2**16))

    def _fill(
        self,
        pixels: np.ndarray,
        page: TiffPage | TiffFrame,
        layer: int,
        depth: int,
        samples: list[int],
        window: Window,
        sparse: bool,
    ) -> None:
        key, (rows, columns) = page.keyframe, window
        height, width = segment_shape(key)
        if is_raw(key):
            strip, row = np.divmod(np.arange(rows.start, rows.stop), height)
            indices = _segment_index(key, layer, strip, 0).tolist()
            starts = np.array([page.databytecounts[at] and page.dataoffsets[at] for at in indices], np.int64)
            if starts.all():
                found = self._read_rows(page, starts + row * _row_bytes(key), columns)
                pixels[:] = np.moveaxis(found[..., samples], -1, 0)
                return
        tops = range(rows.start // height * height, rows.stop, height)
        lefts = range(columns.start // width * width, columns.stop, width)
        # Room for two bands of segments: threads are often on two rows of tiles at once.
        band = len(tops) * height * key.imagewidth * key.samplesperpixel * key.dtype.itemsize
        for top, left in itertools.product(tops, lefts):
            index = _segment_index(key, layer, top // height, left // width)
            if not (page.dataoffsets[index] and page.databytecounts[index]):
                if not sparse:
                    raise damaged(self._location, f"segment {index} of page {page.index} is absent")
                continue
            name = (page.parent.filename, page.dataoffsets[index], key.offset, index)
            if is_cached(key):
                segment = self.cache.get(name, self._decode, page, index, room=2 * band)
            else:
                segment = self._recent.get_or_make(name, partial(self._decode, page, index))
            y0, y1 = max(top, rows.start), min(top + height, rows.stop)
            x0, x1 = max(left, columns.start), min(left + width, columns.stop)
            for target, sample in zip(pixels, samples, strict=True):
                piece = segment[depth, y0 - top : y1 - top, x0 - left : x1 - left, sample]
                target[y0 - rows.start : y1 - rows.start, x0 - columns.start : x1 - columns.start] = piece

    def _decode(self, page: TiffPage | TiffFrame, index: int) -> np.ndarray:
        key, offset, count = page.keyframe, page.dataoffsets[index], page.databytecounts[index]
        content = self._read_bytes(page, offset, count)
        try:
            if key.compression in JPEG_2000 and key.is_subsampled:  # tifffile refuses what the codec undoes
                return np.atleast_3d(imagecodecs.jpeg2k_decode(content))[None]
            if key.compression == _JPEG and key.shaped[0] > 1:  # tifffile would ask a planar segment for colour
                return np.atleast_3d(imagecodecs.jpeg_decode(content, tables=page.jpegtables))[None]
            segment, *_ = key.decode(content, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
        except ImportError:  # a codec that was left out of this build of imagecodecs
            raise missing_codec(self._location, key) from None
        except (ValueError, RuntimeError, tifffile.TiffFileError) as error:
            raise damaged(self._location, f"segment {index}: {error}") from None
        if key.compression == _LERC and key.dtype.kind == "f":  # it stores NaN as a mask, which tifffile drops
            _, valid = imagecodecs.lerc_decode(content, masks=True)
            if valid is not None:
                return np.where(valid.reshape(*segment.shape[:3], -1), segment, np.nan)
        return segment

    def _read_rows(self, page: TiffPage | TiffFrame, offsets: np.ndarray, columns: slice) -> np.ndarray:
        """(y, x, sample) from the offsets of uncompressed rows."""
        key = page.keyframe
        stride, samples = _row_bytes(key), key.shaped[-1]
        bits = samples * key.bitspersample
        first, last = columns.start * bits // 8, -(-columns.stop * bits // 8)
        content = np.empty((len(offsets), last - first), np.uint8)
        # Adjacent rows are read in bulk, unless most of each would be thrown away.
        batch = max(_BULK_BYTES // stride, 1) if stride < 4 * (last - first) else 1
        for run in np.split(np.arange(len(offsets)), np.flatnonzero(np.diff(offsets) != stride) + 1):
            for start in range(run[0], run[-1] + 1, batch):
                count = min(batch, run[-1] + 1 - start)
                span = self._read_bytes(page, int(offsets[start]) + first, (count - 1) * stride + last - first)
                content[start : start + count] = np.ndarray((count, last - first), np.uint8, span, 0, (stride, 1))
        if bits >= 8:
            return content.view(key.dtype.newbyteorder(key.parent.byteorder)).reshape(len(offsets), -1, samples)
        unpacked = imagecodecs.packints_decode(content.tobytes(), np.uint8, bits).reshape(len(offsets), -1, 1)
        skipped = columns.start - first * 8 // bits
        return unpacked[:, skipped : skipped + columns.stop - columns.start]

    def _read_bytes(self, page: TiffPage | TiffFrame, offset: int, count: int) -> bytes:
        handle = page.parent.filehandle
        with self.file_lock:
            closed = handle.closed  # the other files of a multi-file OME-TIFF
            handle.open()
            try:
                handle.seek(offset)
                content = handle.read(min(count, handle.size))
            finally:
                if closed:
                    handle.close()
        if len(content) < count:
            raise damaged(self._location, f"it ends before byte {offset + count}")
        return content


def _row_bytes(page: TiffPage | TiffFrame) -> int:
    return -(-page.imagewidth * page.shaped[-1] * page.bitspersample // 8)
