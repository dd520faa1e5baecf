"""PNG, JPEG and BMP. These cannot be read by windows, so each process decodes them once."""

import threading
import zlib
from dataclasses import replace
from functools import cached_property
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin

from symfd_dask.sources.formats.arrays import ArrayContainer
from symfd_dask.sources.formats.container import RGB, Level, Series, check_size, damaged, parsing
from symfd_dask.sources.formats.resolution import DPI_TAG, from_dots_per_inch, orientation_warnings
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Window

# Opened directly, because PIL.Image.open applies a size limit of its own, far below ours.
_OPENERS: dict[bytes, Any] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
}
_MAX_PIXELS_PER_BYTE = 10_000  # deflate packs at most 1032 bytes, or 8256 one-bit pixels, into a byte
_PNG_DEPTH_AND_TYPE = slice(24, 26)
_ENDINGS = {"PNG": b"IEND", "JPEG": b"\xff\xd9"}


def _appended_mask(file: IO[bytes], size: int) -> int | None:
    """Where the deflated mask starts that GDAL puts after a JPEG, followed by this number."""
    file.seek(size - 4)
    start = int.from_bytes(file.read(4), "little")
    if not size / 2 <= start <= size - 4:
        return None
    file.seek(start - 2)
    return start if file.read(3) == _ENDINGS["JPEG"] + b"x" else None


class PictureContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self.location, self._lock = location, threading.Lock()
        with open_file(location) as file, parsing(location):
            header = file.read(32)
            self._opener, size = _OPENERS[header[:2]], file.seek(0, 2)
            file.seek(0)
            picture = self._opener(file)
            series = self._describe(picture, header)
            ending = _ENDINGS.get(str(picture.format))
            self._mask_start = _appended_mask(file, size) if picture.format == "JPEG" else None
            file.seek(max(size - 4096, 0))
            looks_whole = ending in file.read() if ending else size >= int.from_bytes(header[2:6], "little")
        if self._mask_start:
            series = replace(series, masked=True, reading=("the appended mask says which pixels are missing",))
        shape = series.levels[0].shape
        check_size(redact(location), shape[:2], int(np.prod(shape, dtype=float)) * series.dtype.itemsize)
        if shape[0] * shape[1] > _MAX_PIXELS_PER_BYTE * size:
            raise damaged(location, f"too short for its declared size of {shape[0]} × {shape[1]}")
        super().__init__([series], [[]])
        if not looks_whole:  # only decoding tells a cut file from one with something appended
            self.read(0, 0, (), [0], (slice(0, 1), slice(0, 1)))

    def _describe(self, picture: Any, header: bytes) -> Series:
        depth, kind = header[_PNG_DEPTH_AND_TYPE] if picture.format == "PNG" else (8, 0)
        self._deep = depth == 16  # which Pillow would cut to 8 bits, in colour
        colour = bool(kind & 2) if self._deep else picture.mode not in ("1", "L", "LA")
        alpha, indexed = picture.has_transparency_data, picture.mode == "P"
        self._keyed = kind == 0 and depth < 8 and alpha  # Pillow stretches the pixels, but not the clear value
        self._mode = (
            "1" if picture.mode == "1" and not alpha else ("RGB" if colour else "L") + ("A" if alpha else "")
        )
        if indexed:
            self._mode, (layout, entries) = "P", picture.palette.getdata()
            table = np.frombuffer(entries, np.uint8).reshape(-1, len(layout.partition(";")[0])).T
            self._palette = table[[layout.index(letter) for letter in "RGB"]]
        channels, size = RGB if colour else ("",), (picture.height, picture.width)
        # Pillow's own way to a PNG's Exif data decodes the pixels first.
        exif = Image.Image.getexif(picture)
        photograph = ExifTags.Base.FocalLength in exif.get_ifd(ExifTags.IFD.Exif)
        pixel_size = None if photograph else from_dots_per_inch(picture.info.get("dpi", (0, 0))[::-1])
        doubts = orientation_warnings(exif.get(ExifTags.Base.Orientation))
        if (frames := getattr(picture, "n_frames", 1)) > 1:
            doubts += (f"Only the first of the picture's {frames} frames is read.",)
        return Series(
            "",
            ("y", "x", "c"),
            (Level((*size, len(channels) + alpha), size, cached=True),),
            np.dtype(np.uint16 if self._deep else np.uint8),
            channels,
            colour,
            alpha=len(channels) if alpha else None,
            reading=("one grey is transparent",) if self._keyed else (),
            display="palette" if indexed else "plain",
            pixel_size=pixel_size,
            size_source=pixel_size and DPI_TAG,
            warnings=doubts,
        )

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        with self._lock:
            if not self.arrays[0]:
                self.arrays[0].append(np.atleast_3d(self._decode()))
        return super().read(series, level, plane, channels, window)

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return self._valid[window]

    @cached_property
    def _valid(self) -> np.ndarray:
        height, width = self.series[0].shape(0)
        with open_file(self.location) as file, parsing(self.location):
            file.seek(self._mask_start or 0)
            bits = np.frombuffer(zlib.decompressobj().decompress(file.read(), height * width // 8 + 1), np.uint8)
            return np.unpackbits(bits, bitorder="little")[: height * width].reshape(height, width).view(bool)

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        return self._palette

    def _decode(self) -> np.ndarray:
        with open_file(self.location) as file, parsing(self.location):
            if self._deep or self._keyed:
                return imagecodecs.png_decode(file.read())
            picture = self._opener(file)
            pixels = np.asarray(picture if picture.mode == self._mode else picture.convert(self._mode))
            if self._mode == "P" and picture.has_transparency_data:
                pixels = np.dstack([pixels, picture.convert("RGBA").getchannel("A")])
        return pixels.astype(np.uint8, copy=False)
