"""PNG, JPEG and BMP. These cannot be read by windows, so each process decodes them once."""

import threading
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from symfd_dask.io.formats.arrays import ArrayContainer
from symfd_dask.io.formats.container import RGB, Level, Series, check_size, damaged, file_identity
from symfd_dask.io.formats.resolution import from_dots_per_inch, orientation_warnings
from symfd_dask.io.locations import redact, resolve
from symfd_dask.units import MICROMETRE

# Opened directly, because PIL.Image.open applies a size limit of its own, far below ours.
OPENERS = {
    b"\x89PNG": PngImagePlugin.PngImageFile,
    b"\xff\xd8\xff": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
}
_ORIENTATION = 274
_MAX_PIXELS_PER_BYTE = 10_000  # deflate packs at most 1032 bytes, or 8256 one-bit pixels, into a byte
_PNG_DEPTH_AND_TYPE = slice(24, 26)
_ENDINGS = {"PNG": b"IEND", "JPEG": b"\xff\xd9"}


class PictureContainer(ArrayContainer):
    def __init__(self, location: str, opener: Any) -> None:
        self._location, self._opener, self._lock = location, opener, threading.Lock()
        filesystem, path = resolve(location)
        with filesystem.open(path, "rb") as file:
            header = file.read(32)
            file.seek(0)
            try:
                picture = opener(file)
            except (OSError, SyntaxError, ValueError) as error:
                raise damaged(location, error) from None
            series = self._describe(picture, header)
            size = filesystem.size(path)
            file.seek(max(size - 4096, 0))
            ending = _ENDINGS.get(picture.format)
            looks_whole = ending in file.read() if ending else size >= int.from_bytes(header[2:6], "little")
        shape = series.levels[0].shape
        check_size(redact(location), shape[:2], int(np.prod(shape, dtype=float)) * series.dtype.itemsize)
        if shape[0] * shape[1] > _MAX_PIXELS_PER_BYTE * size:
            raise damaged(location, f"too short for its declared size of {shape[0]} × {shape[1]}")
        super().__init__([series], [[]])
        if not looks_whole:  # only decoding tells a cut file from one with something appended
            self.read(0, 0, (), [0], slice(0, 1), slice(0, 1))

    def _describe(self, picture: Any, header: bytes) -> Series:
        depth, kind = header[_PNG_DEPTH_AND_TYPE] if picture.format == "PNG" else (8, 0)
        self._deep = depth == 16  # which Pillow would cut to 8 bits, in colour
        colour = bool(kind & 2) if self._deep else picture.mode not in ("1", "L", "LA")
        alpha = picture.has_transparency_data
        self._mode = "1" if picture.mode == "1" and not alpha else ("RGB" if colour else "L") + "A" * alpha
        channels = RGB if colour else ("",)
        size = (picture.height, picture.width)
        pixel_size = from_dots_per_inch(picture.info.get("dpi", (0, 0))[::-1])
        exif = picture.getexif() if picture.format == "JPEG" else {}
        series = Series(
            "",
            ("y", "x", "c"),
            (Level((*size, len(channels) + alpha), size, cached=True),),
            np.dtype(np.uint16 if self._deep else np.uint8),
            channels,
            colour,
            alpha=len(channels) if alpha else None,
            warnings=orientation_warnings(exif.get(_ORIENTATION)),
        )
        return replace(series, pixel_size=pixel_size, unit=MICROMETRE) if pixel_size else series

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        with self._lock:
            if not self.arrays[0]:
                self.arrays[0].append(np.atleast_3d(self._decode()))
        return super().read(series, level, plane, channels, rows, columns)

    def _decode(self) -> np.ndarray:
        filesystem, path = resolve(self._location)
        with filesystem.open(path, "rb") as file:
            try:
                if self._deep:
                    return imagecodecs.png_decode(file.read())
                picture = self._opener(file)
                pixels = np.asarray(picture if picture.mode == self._mode else picture.convert(self._mode))
            except (OSError, SyntaxError, ValueError, RuntimeError) as error:
                raise damaged(self._location, error) from None
        return pixels.astype(np.uint8, copy=False)

    def identity(self) -> dict[str, Any]:
        return file_identity(self._location)
