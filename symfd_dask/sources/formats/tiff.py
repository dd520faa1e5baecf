"""TIFF and the formats built on it: OME-TIFF, ImageJ, slides and GeoTIFF."""

import io
import math
import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile
from tifffile import TiffPage, TiffPageSeries

from symfd_dask.errors import InputError
from symfd_dask.sources.formats import tiff_colour as colour
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, damaged, downsample, parsing
from symfd_dask.sources.formats.ndtiff import first_stack
from symfd_dask.sources.formats.tiff_metadata import data_bar, read_metadata, with_band_colours
from symfd_dask.sources.formats.tiff_segments import (
    SegmentReader,
    has_absent_segments,
    is_cached,
    is_raw,
    missing_codec,
    present_pixels,
    segment_shape,
)
from symfd_dask.sources.formats.tiff_series import TiffSeries, reporting_damage
from symfd_dask.sources.windows import resample
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.tiling import Plane, Window, shape_of

_ALPHA = (1, 2)  # ExtraSamples: associated and unassociated
_DISPLAYS: dict[int, Any] = {colour.MIN_IS_WHITE: "inverted", colour.PALETTE: "palette"}
_SURVEYED_PAGES, _SURVEYED_REMOTELY = 20_000, 16  # for absent tiles


class TiffContainer(Container):
    def __init__(self, location: str) -> None:
        self.location, self._segments = location, SegmentReader(location)
        self._file = TiffSeries(location)
        self._stored, self.tiff = self._file.images, self._file.tiff
        with reporting_damage(location):
            self.main = self._choose_main()
            self._masks = {level.shape: level.keyframe for mask in self._file.masks for level in mask.levels}
            self._models = [[self._model(level.keyframe) for level in stored.levels] for stored in self._stored]
            self._sparse = [self._is_sparse(stored) for stored in self._stored]
            self.series = [self._describe(number) for number in range(len(self._stored))]
            if not self.series[self.main].problem:
                self._check_complete(self._stored[self.main])
                bar = data_bar(self.tiff, self._stored[self.main].keyframe, self._read_first)
                self.series[self.main] = replace(self.series[self.main], data_bar=bar)

    def _read_first(self, window: Window) -> np.ndarray:
        """Of the main series' first plane and sample."""
        return self.read(self.main, 0, (0,) * len(self.series[self.main].plane_axes), [0], window)[0]

    def _choose_main(self) -> int:
        if self.tiff.is_scn:  # the overview of the glass comes first
            return int(np.argmax([stored.keyframe.size for stored in self._stored]))
        real_path = os.path.realpath(self.location)  # of a set, the image that this file has a share in
        return next((at for at, stored in enumerate(self._stored) if real_path in self._file.files(stored)), 0)

    def _model(self, key: TiffPage) -> int:
        coded = key.compression in colour.JPEG_2000
        return colour.colour_model(key, self._segments.start_of_first(key) if coded else b"")

    def _is_sparse(self, stored: TiffPageSeries) -> bool:
        """Whether planes or tiles are absent. Of very many pages only some are looked at."""
        for level in stored.levels:
            count = len(level)
            surveyed = min(count, _SURVEYED_REMOTELY if is_url(self.location) else _SURVEYED_PAGES)
            pages = (level[int(at)] for at in np.linspace(0, count - 1, surveyed).round())
            if any(page is None or has_absent_segments(page) for page in pages):
                return True
        return False

    def _describe(self, number: int) -> Series:
        stored = self._stored[number]
        model = self._models[number][0]
        ome = self._file.ome_image(self._stored[number])
        page, sizes = stored.keyframe, _sizes(stored)
        in_colour = model not in (colour.MIN_IS_BLACK, colour.MIN_IS_WHITE)
        samples = page.samplesperpixel + {colour.PALETTE: 2, colour.CMYK: -1}.get(model, 0)
        if "X" in stored.axes[:-1] and stored.shape[stored.axes.index("X")] != page.imagewidth:
            raise InputError(
                f"{redact(self.location)} has the axes {stored.axes}, so its pages are not (y, x) planes. "
                "Save it with y and x last."
            )
        # Samples are the channels, unless they are only grey and other pages hold the channels.
        by_pages = "c" in sizes and samples == 1
        if "c" in sizes and not by_pages:
            sizes = {"channel" if axis == "c" else axis: size for axis, size in sizes.items()}
        transparent = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHA and samples > 1
        count = sizes["c"] if by_pages else samples - transparent

        is_scan = number == self.main or not (
            self.tiff.is_svs or self.tiff.is_bif or self.tiff.is_philips or self.tiff.is_lsm
        )
        metadata = read_metadata(self.tiff, stored, ome, is_scan)
        names = metadata.pop("channels")
        names = names[:count] if len(names) == (count if by_pages else samples) else ("",) * count
        leading = (*sizes.values(), *([] if by_pages else [samples]))
        series = Series(
            axes=(*sizes, *([] if by_pages else ["c"]), "y", "x"),
            levels=tuple(
                _level(page, level.keyframe, leading, model, metadata["georeference"] is not None)
                for level, model in zip(stored.levels, self._models[number], strict=True)
            ),
            dtype=np.dtype(np.uint8) if page.dtype is None or page.dtype.kind == "b" else page.dtype,
            channels=with_band_colours(page, names, in_colour),
            colour=in_colour,
            alpha=count if transparent else None,
            bits=8 if model == colour.PALETTE else int(np.max(page.bitspersample)),
            display=_DISPLAYS.get(model, "plain"),
            masked=self._sparse[number] or self._mask_of(number) is not None,
            **metadata,
        )
        lost = ome and ome.lost_files and f"is one of a set of files, which lacks {', '.join(ome.lost_files[:3])}."
        return replace(series, problem=lost or None, **self._remarks(number, series))

    def _remarks(self, number: int, series: Series) -> dict[str, Any]:
        stored, page = self._stored[number], self._stored[number].keyframe
        reading = {
            "absent tiles and planes are missing": self._sparse[number],
            "nodata is the value before inversion": series.display == "inverted" and series.nodata is not None,
            "the colours are not in the usual order": set(RGB) <= set(series.channels)
            and series.channels[:3] != RGB,
            "the samples are channels, not colours": self.tiff.is_lsm
            and number == self.main
            and page.photometric == colour.RGB
            and page.samplesperpixel > 2,
            "one colour is nodata": series.nodata_colour,
            "JPEG 2000 holds YCbCr": page.compression in colour.JPEG_2000 and colour.YCBCR in self._models[number],
            "levels without a mask take the first one's": self._mask_of(number) is not None
            and any(level.shape[-2:] not in self._masks for level in series.levels),
        }
        doubts = [*series.warnings, *self._file.doubts, *colour.model_warnings(page)]
        if self.tiff.is_ndtiff and stored.kind != "ndtiff":
            doubts.append("It is part of an NDTiff data set, and without its index all channels count as planes.")
        if self._sparse[number] and (absent := sum(item is None for item in stored)):
            doubts.append(f"{absent} of its {len(stored)} planes were never written, and count as missing.")
        return {"reading": tuple(note for note, holds in reading.items() if holds), "warnings": tuple(doubts)}

    def _mask_of(self, number: int) -> Any:
        page = self._stored[number].keyframe
        return None if number else self._masks.get((page.imagelength, page.imagewidth))

    def _check_complete(self, stored: TiffPageSeries) -> None:
        """Refuse, before any work, a file that cannot be decoded or ends early."""
        name, key = redact(self.location), stored.keyframe
        if key.dtype is None:
            raise InputError(f"{name} has a sample format that cannot be read ({key.bitspersample} bits).")
        if key.compression != 1 and key.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise missing_codec(self.location, key)
        for level in stored.levels:
            for page in filter(None, (level[0], level[len(level) - 1])):
                needed = math.prod(page.keyframe.chunked)
                if min(len(page.dataoffsets), len(page.databytecounts)) < needed:
                    raise damaged(self.location, f"its declared size needs {needed} tiles or strips")
                end = int(np.add(page.dataoffsets[:needed], page.databytecounts[:needed]).max())
                if is_raw(page.keyframe) and not has_absent_segments(page):
                    end = max(end, min(page.dataoffsets) + page.keyframe.size * key.bitspersample // 8)
                if level.is_truncated and level.dataoffset:
                    end = level.dataoffset + level.nbytes
                if end > page.parent.filehandle.size:
                    raise damaged(self.location, f"it ends before byte {end}")

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        layout, sizes = self.series[series], _sizes(self._stored[series])
        if layout.axes[: len(sizes)] == tuple(sizes) and "c" in sizes:  # each channel has its own pages
            positions = [layout.index(plane, channel, *window)[: len(sizes)] for channel in channels]
            return np.concatenate([self._read_plane(series, level, at, [0], window) for at in positions])
        return self._read_plane(series, level, plane, channels, window)

    def _read_plane(
        self, series: int, level: int, position: tuple[int, ...], channels: list[int], window: Window
    ) -> np.ndarray:
        stored, model = self._stored[series].levels[level], self._models[series][level]
        key, (number, depth) = stored.keyframe, _page_number(stored, position)
        samples = colour.stored_samples(model, channels)
        if stored.is_truncated:
            pixels = self._segments.read_contiguous(key, stored.dataoffset + number * key.nbytes, samples, window)
            return colour.convert(key, model, pixels, channels)
        page = self._page(stored, number)
        if page is None:
            return np.zeros((len(channels), *shape_of(window)), self.series[series].dtype)
        if _needs_libtiff(key, model):
            pixels = self._segments.cache.get(page.offset, self._decode_whole, page.index, room=key.nbytes)
            return np.moveaxis(pixels[window][..., channels], -1, 0)
        return colour.convert(
            key, model, self._segments.read(page, depth, samples, window, self._sparse[series]), channels
        )

    def _page(self, stored: TiffPageSeries, number: int) -> Any:
        with self._segments.file_lock, parsing(self.location):  # tifffile reads a page's header when first asked
            return stored[number]

    def _decode_whole(self, index: int) -> np.ndarray:
        from PIL import TiffImagePlugin

        with open_file(self.location) as file, parsing(self.location):
            picture = TiffImagePlugin.TiffImageFile(io.BytesIO(file.read()))
            picture.seek(index)
            picture.tag_v2.pop(274, None)  # Pillow would apply the orientation
            return np.asarray(picture.convert("RGB"))

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        stored = self._stored[series]
        page = None if stored.is_truncated else self._page(stored, _page_number(stored, plane)[0])
        with self._segments.file_lock:  # each page has its own
            return colour.palette(page.aspage() if page else stored.keyframe)

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        layout, stored, valid = self.series[series], self._stored[series].levels[level], np.ones((1, 1), bool)
        for channel in channels if self._sparse[series] else ():
            sizes = _sizes(stored)
            by_pages = layout.axes[: len(sizes)] == tuple(sizes) and "c" in sizes
            number, depth = _page_number(
                stored, layout.index(plane, channel, *window)[: len(sizes)] if by_pages else plane
            )
            page = self._page(stored, number)
            valid = valid & (page is not None and present_pixels(page, depth, 0 if by_pages else channel, window))
        if (mask := self._mask_of(series)) is not None:
            size = layout.shape(level)[-2:]
            mask = self._masks.get(size, mask)
            valid = valid & resample(partial(self._read_mask, mask), mask.shape[-2:], size, window)
        return valid

    def _read_mask(self, mask: TiffPage, window: Window) -> np.ndarray:
        return self._segments.read(mask, 0, [0], window, sparse=True)[0] > 0

    @property
    def members(self) -> list[str]:
        others = (self._file.files(stored) for at, stored in enumerate(self._stored) if at != self.main)
        return sorted(self._file.files(self._stored[self.main]).difference(*others))

    @property
    def companions(self) -> list[str]:
        described_in = self._file.ome and self._file.ome.metadata_file
        files = self._file.files(self._stored[self.main]) | ({described_in} if described_in else set())
        return sorted(files - {os.path.realpath(self.location)})


def open_ndtiff(folder: str) -> TiffContainer:
    with parsing(folder):
        return TiffContainer(first_stack(folder))


def _level(first: TiffPage, key: TiffPage, leading: tuple[int, ...], model: int, spans_exactly: bool) -> Level:
    full, reduced = ((page.imagelength, page.imagewidth) for page in (first, key))
    # GDAL's overviews span the image exactly.
    factors = (full[0] / reduced[0], full[1] / reduced[1]) if spans_exactly else downsample(full, reduced)
    whole = _needs_libtiff(key, model)
    chunk = reduced if whole else (1, 1) if is_raw(key) else segment_shape(key)
    return Level((*leading, *reduced), chunk, factors, whole or is_cached(key), key.shaped[-1])


def _sizes(stored: TiffPageSeries) -> dict[str, int]:
    """The axes along which a series has several pages, or planes within a page."""
    key = stored.keyframe
    axes, shape = list(stored.axes), list(stored.shape)
    planes = stored.size // max(key.imagelength * key.imagewidth * key.samplesperpixel, 1)
    sizes: dict[str, int] = {}
    for index, (axis, size) in enumerate(zip(axes, shape, strict=True)):
        if size > 1 and math.prod(sizes.values()) < planes:
            sizes[axis.lower() if axis in "TZC" and axis.lower() not in sizes else f"axis_{index}"] = size
    return sizes if math.prod(sizes.values()) == planes else {"axis_0": planes}


def _page_number(stored: TiffPageSeries, position: tuple[int, ...]) -> tuple[int, int]:
    """Which page holds a plane, and how deep in it the plane lies."""
    number = int(np.ravel_multi_index(position, tuple(_sizes(stored).values()))) if position else 0
    return divmod(number, stored.keyframe.imagedepth)


def _needs_libtiff(page: TiffPage, model: int) -> bool:
    """tifffile undoes chroma subsampling only inside JPEG."""
    return model == colour.YCBCR and page.is_subsampled and page.compression not in colour.JPEG_2000
