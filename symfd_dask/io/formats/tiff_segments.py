"""Windows of one TIFF page, from only the tiles, strips or rows that they touch."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from symfd_dask.errors import InputError
from symfd_dask.io.formats.container import damaged
from symfd_dask.io.formats.tiff_metadata import nodata
from symfd_dask.io.locations import redact

_LARGE_TILE = 2048 * 2048  # pixels: such a tile serves several windows
_MIN_CACHE_BYTES = 64 * 2**20
_LERC = 34887
_BULK_BYTES = 16 * 2**20


def segment_shape(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth


def is_raw(page: Any) -> bool:
    """Whether single rows can be read from their offsets."""
    whole_bytes = page.dtype is not None and page.bitspersample == 8 * page.dtype.itemsize
    packed = page.bitspersample in (1, 2, 4) and page.samplesperpixel == 1
    plain = page.compression == 1 and page.predictor == 1 and page.fillorder == 1
    return plain and (whole_bytes or packed) and not (page.is_tiled or page.is_subsampled)


def is_cached(page: Any) -> bool:
    """Whether one segment serves many windows, so that it is kept once decoded."""
    height, width = segment_shape(page)
    return not is_raw(page) and (not page.is_tiled or width > 2048 or height * width > _LARGE_TILE)


def missing_codec(location: str, page: Any) -> InputError:
    return InputError(
        f"{redact(location)} uses the compression {getattr(page.compression, 'name', page.compression)}, for "
        "which no codec is installed. Upgrade imagecodecs, or save the image with deflate, LZW, JPEG or zstd."
    )


class SegmentReader:
    def __init__(self, location: str) -> None:
        self._location = location
        self.file_lock, self._cache_lock = threading.Lock(), threading.Lock()
        self._cache: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._cached_bytes, self._capacity = 0, _MIN_CACHE_BYTES

    def read(self, page: Any, depth: int, samples: list[int], rows: slice, columns: slice) -> np.ndarray:
        """A (sample, y, x) window of a page or frame, as stored."""
        key = page.keyframe
        window = np.empty((len(samples), rows.stop - rows.start, columns.stop - columns.start), key.dtype)
        layers = -(-key.imagedepth // key.tiledepth)
        layer, depth = divmod(depth, key.tiledepth)
        if key.shaped[0] == 1:
            self._fill(window, page, layer, depth, samples, rows, columns)
        else:  # planar
            for part, sample in zip(window, samples, strict=True):
                self._fill(part[None], page, sample * layers + layer, depth, [0], rows, columns)
        return window

    def read_contiguous(self, key: Any, start: int, samples: list[int], rows: slice, columns: slice) -> np.ndarray:
        """The same for an uncompressed page that has only an offset, as in a large ImageJ stack."""
        offsets = start + np.arange(rows.start, rows.stop) * _row_bytes(key)
        return np.moveaxis(self._read_rows(key, offsets, columns)[..., samples], -1, 0)

    def _fill(
        self,
        window: np.ndarray,
        page: Any,
        layer: int,
        depth: int,
        samples: list[int],
        rows: slice,
        columns: slice,
    ) -> None:
        key = page.keyframe
        height, width = segment_shape(key)
        down, across = -(-key.imagelength // height), -(-key.imagewidth // width)
        if is_raw(key):
            strip, row = np.divmod(np.arange(rows.start, rows.stop), height)
            starts = np.array([page.dataoffsets[layer * down + index] for index in strip], np.int64)
            if starts.all():  # a sparse file gives absent strips no offset
                pixels = self._read_rows(page, starts + row * _row_bytes(key), columns)
                window[:] = np.moveaxis(pixels[..., samples], -1, 0)
                return
        tops = range(rows.start // height * height, rows.stop, height)
        lefts = range(columns.start // width * width, columns.stop, width)
        # Room for two bands of segments: threads are often on two rows of tiles at once.
        band = len(tops) * height * key.imagewidth * key.samplesperpixel * key.dtype.itemsize
        for top, left in itertools.product(tops, lefts):
            index = (layer * down + top // height) * across + left // width
            if is_cached(key):
                name = (page.parent.filename, page.dataoffsets[index], key.offset, index)
                segment = self.remember(name, 2 * band, self._decode, page, index)
            else:
                segment = self._decode(page, index)
            y0, y1 = max(top, rows.start), min(top + height, rows.stop)
            x0, x1 = max(left, columns.start), min(left + width, columns.stop)
            for target, sample in zip(window, samples, strict=True):
                part = segment[depth, y0 - top : y1 - top, x0 - left : x1 - left, sample]
                target[y0 - rows.start : y1 - rows.start, x0 - columns.start : x1 - columns.start] = part

    def remember(self, name: Hashable, capacity: int, decode: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """`decode(*args)`, kept in a cache of at least `capacity` bytes."""
        with self._cache_lock:  # held while decoding, so that no two threads decode one strip
            self._capacity = max(self._capacity, capacity)
            if name not in self._cache:
                self._cache[name] = decode(*args)
                self._cached_bytes += self._cache[name].nbytes
                while self._cached_bytes > self._capacity and len(self._cache) > 1:
                    self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
            self._cache.move_to_end(name)
            return self._cache[name]

    def _decode(self, page: Any, index: int) -> np.ndarray:
        key, offset, count = page.keyframe, page.dataoffsets[index], page.databytecounts[index]
        content = self._read_bytes(page, offset, count) if offset and count else None
        try:
            segment, _, shape = key.decode(content, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
        except ImportError:  # a codec that was left out of this build of imagecodecs
            raise missing_codec(self._location, key) from None
        except (ValueError, RuntimeError, tifffile.TiffFileError) as error:
            raise damaged(self._location, f"segment {index}: {error}") from None
        if segment is None:
            # tifffile takes 0 for a nodata value that a float32 holds only after rounding.
            fill = nodata(key) if key.dtype.kind == "f" else None
            return np.broadcast_to(np.array(key.nodata if fill is None else fill).astype(key.dtype), shape)
        if key.compression == _LERC and key.dtype.kind == "f":  # it stores NaN as a mask, which tifffile drops
            _, valid = imagecodecs.lerc_decode(content, masks=True)
            if valid is not None:
                return np.where(valid.reshape(*segment.shape[:3], -1), segment, np.nan)
        return segment

    def _read_rows(self, page: Any, offsets: np.ndarray, columns: slice) -> np.ndarray:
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

    def _read_bytes(self, page: Any, offset: int, count: int) -> bytes:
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


def _row_bytes(page: Any) -> int:
    return -(-page.imagewidth * page.shaped[-1] * page.bitspersample // 8)
