"""Whole slides through OpenSlide, which stitches what their vendors store in overlapping pieces."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.errors import InputError, install_hint
from symfd_dask.sources.formats.container import RGB, Container, Level, Series
from symfd_dask.sources.formats.resolution import in_micrometres
from symfd_dask.sources.formats.tiff import TiffContainer
from symfd_dask.storage.locations import is_url
from symfd_dask.tiling import Plane, Window, overlap, shape_of, within

_BLOCK = 256


class SlideContainer(Container):
    """The scanned part of a slide, as QuPath shows it. What was not scanned is transparent."""

    def __init__(self, location: str, files: Sequence[str] = (), doubts: tuple[str, ...] = ()) -> None:
        import openslide

        self.location, self._vendor = location, openslide.OpenSlide.detect_format(location)
        self._files = files or _slide_files(location, self._vendor)
        try:
            self._slide = openslide.OpenSlide(location)
        except openslide.OpenSlideError as error:
            raise InputError(f"OpenSlide cannot read {location}: {str(error).rstrip('.')}.") from None
        if min(self._slide.dimensions) <= 0:
            raise InputError(f"OpenSlide cannot lay out the tiles of {location}.")
        known, (full_width, full_height) = self._slide.properties, self._slide.dimensions
        self._corner = [int(known.get(f"openslide.bounds-{axis}", 0)) for axis in "yx"]
        height = int(known.get("openslide.bounds-height", full_height))
        width = int(known.get("openslide.bounds-width", full_width))
        levels = [
            Level(
                (4, max(round(height * rows / full_height), 1), max(round(width * columns / full_width), 1)),
                (_BLOCK, _BLOCK),
                (factor, factor),
                depth=4,
            )
            for (columns, rows), factor in zip(
                self._slide.level_dimensions, self._slide.level_downsamples, strict=True
            )
        ]
        size = in_micrometres([known.get(f"openslide.mpp-{axis}") for axis in "yx"], ["um"] * 2)
        self.series = [
            Series(
                "slide", ("c", "y", "x"), tuple(levels), np.dtype(np.uint8), RGB, colour=True, alpha=3,
                pixel_size=size, size_source=size and f"the slide's metadata ({self._vendor}), by OpenSlide",
                reading=("OpenSlide lays out the tiles",), warnings=doubts,
            )
        ]  # fmt: skip

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        if self._slide.level_downsamples[level].is_integer():
            return self._region(level, window)[channels]
        # OpenSlide is asked in whole pixels of level 0, and interpolates. On a fixed grid it always does so alike.
        pixels = np.empty((len(channels), *shape_of(window)), np.uint8)
        for top, left in itertools.product(
            *(range(span.start // _BLOCK * _BLOCK, span.stop, _BLOCK) for span in window)
        ):
            block = slice(top, top + _BLOCK), slice(left, left + _BLOCK)
            shared = overlap(block, window)
            pixels[:, *within(shared, window)] = self._region(level, block)[channels][:, *within(shared, block)]
        return pixels

    def _region(self, level: int, window: Window) -> np.ndarray:
        import openslide

        factor = self._slide.level_downsamples[level]
        top, left = (
            round((round(at / factor) + span.start) * factor)
            for at, span in zip(self._corner, window, strict=True)
        )
        height, width = shape_of(window)
        try:
            return np.moveaxis(np.asarray(self._slide.read_region((left, top), level, (width, height))), -1, 0)
        except openslide.OpenSlideError as error:
            self._slide = openslide.OpenSlide(self.location)  # a handle that has failed once fails for ever
            raise OSError(f"OpenSlide cannot read {self.location}: {error}") from None

    @property
    def companions(self) -> list[str]:
        return sorted(set(self._files) - {self.location})


def _slide_files(location: str, vendor: str | None) -> list[str]:
    folder = os.path.dirname(location)
    if location.lower().endswith(".mrxs"):
        data = location[: -len(".mrxs")]
        if not os.path.isfile(os.path.join(data, "Slidedat.ini")):
            raise InputError(f"{location} is only the preview of a MIRAX slide. Copy its folder, {data}, too.")
        return [
            os.path.join(data, name)
            for name in os.listdir(data)
            if name.lower().endswith((".dat", ".ini")) and name[0] != "."
        ]
    if vendor == "hamamatsu":
        with open(location, encoding="utf-8", errors="surrogateescape") as file:
            names = re.findall(r"^(?:\w*File|MacroImage)[^=\n]*=(.+)$", file.read(10**6), re.MULTILINE)
        return [path for name in names if os.path.isfile(path := os.path.join(folder, name.strip()))]
    return []


def open_tiff(location: str) -> Container:
    """A TIFF; with its slide through OpenSlide, where the pages alone do not make the picture."""
    pages = TiffContainer(location)
    tiff = pages.tiff
    overlapping = tiff.is_bif or tiff.pages.first.software.startswith("MedScan")  # Ventana and Trestle
    if not (overlapping or tiff.is_scn or tiff.is_philips):
        return pages
    try:
        if is_url(location):
            raise InputError("OpenSlide reads only from a disk. Download the file first.")
        return _SlideInTiff(pages, SlideContainer(location))
    except (ImportError, InputError) as error:
        reason = install_hint("formats") if isinstance(error, ImportError) else str(error)
    if overlapping:
        main = pages.series[pages.main]
        doubt = f"The scan's tiles are read unstitched, so what lies where they overlap counts twice. {reason}"
        pages.series[pages.main] = replace(main, warnings=(*main.warnings, doubt))
    return pages


class _SlideInTiff(Container):
    """The TIFF's series keep their numbers. Leica's scans are series too, so their whole slide is one more."""

    def __init__(self, pages: TiffContainer, slide: SlideContainer) -> None:
        self.location, self._pages, self._slide = pages.location, pages, slide
        self.main = len(pages.series) if pages.tiff.is_scn else pages.main
        self.series, [whole] = list(pages.series), slide.series
        if not pages.tiff.is_scn:
            whole = replace(whole, name=pages.series[self.main].name)
        self.series[self.main : self.main + 1] = [replace(whole, whole=True)]

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        reader: Any = self._slide if series == self.main else self._pages
        return reader.read(series, level, plane, channels, window)

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return self._pages.read_valid(series, level, plane, channels, window)

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        return self._pages.palette(series, plane)
