"""Which images a TIFF holds, as tifffile finds them, and what it merely logs about them."""

import contextlib
import logging
import math
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import tifffile
from tifffile import TiffFile, TiffPageSeries

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import check_size, damaged, parsing
from symfd_dask.sources.formats.tiff_ome import OmeImage, OmeSet, read_ome
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import is_url, redact

_MASK = 4  # NewSubfileType
_DAMAGE = ("invalid page offset", "corrupted", "invalid offset", "missing data offset", "index out of range")


class TiffSeries:
    """An open TIFF, or set of them.

    Attributes
    ----------
    images, masks : list of tifffile's series
    doubts : list of str
        Warnings about the whole file.
    """

    tiff: TiffFile

    def __init__(self, location: str) -> None:
        self._location, self.doubts = location, list[str]()
        self.ome: OmeSet | None = None
        with reporting_damage(location):
            with open_file(location) as file:
                companion = file.read(2) not in (b"II", b"MM")
            self.tiff = None if companion else self._open(location)
            self._follow_ome()
            if self.tiff.is_imagej and not self.tiff.is_ome:
                self._check_imagej()
            found = self.tiff.series
            self.masks = [series for series in found if series.keyframe.subfiletype & _MASK]
            self.images = [series for series in found if series not in self.masks] or self.masks
            self._adopt_overviews()
            self._check_ome()

    def ome_image(self, series: TiffPageSeries) -> OmeImage | None:
        if self.ome is None or series.kind != "ome":
            return None
        return self.ome.images[int(series.name)]

    def files(self, series: TiffPageSeries) -> set[str]:
        """The local files that hold a series' pages."""
        if is_url(self._location):
            return set()
        handles = {page.parent.filehandle for page in series if page} if series.is_multifile else set()
        return {os.path.realpath(handle.path) for handle in {*handles, series.keyframe.parent.filehandle}}

    def _open(self, location: str, **options: Any) -> Any:
        handle = open_file(location) if is_url(location) else location
        tiff = tifffile.TiffFile(
            handle, name=redact(location).rpartition("/")[2] if is_url(location) else None, **options
        )
        weakref.finalize(self, tiff.close)
        if not tiff.pages:
            raise damaged(location, "it holds no image")
        check_size(redact(location), (tiff.pages.first.imagelength, tiff.pages.first.imagewidth))
        return tiff

    def _follow_ome(self) -> None:
        # Micro-Manager's own index is right where its OME-XML is not, and tifffile prefers it.
        if self.tiff and (
            not self.tiff.is_ome or (self.tiff.is_mmstack and self.tiff.series[0].kind == "mmstack")
        ):
            return
        try:
            self.ome = read_ome(self._location, self.tiff and self.tiff.ome_metadata)
        except ElementTree.ParseError as error:
            if self.tiff is None:
                raise
            self.doubts.append(f"Its OME-XML cannot be read ({error}), so its axes and pixel size may be wrong.")
            self.tiff = self._open(self._location, is_ome=False)
        else:
            self.tiff = self._open(self.ome.first_file, omexml=self.ome.xml)

    def _check_ome(self) -> None:
        if self.ome is None:
            return
        found = {int(series.name) for series in self.images if series.kind == "ome"}
        for number, image in enumerate(self.ome.images):
            if number not in found and image.lost_files:
                lost = f"lies in files that are not beside it: {', '.join(image.lost_files[:3])}"
                if not found:
                    raise InputError(f"The image of {self._location} {lost}.")
                self.doubts.append(f"Its image {image.name or number!r} {lost}.")
        if not found:
            self.doubts.append("Its OME-XML does not fit its pages and is ignored. Check it with 'symfd info'.")

    def _check_imagej(self) -> None:
        """Read the pages as they are where a program has split a stack and kept the description."""
        metadata, first = self.tiff.imagej_metadata or {}, self.tiff.pages.first
        declared = math.prod(int(metadata.get(axis, 1)) for axis in ("frames", "slices"))
        declared *= int(metadata.get("channels", 1)) if first.samplesperpixel == 1 else 1
        check_size(redact(self._location), (declared, first.imagelength, first.imagewidth))
        spare = self.tiff.filehandle.size - first.dataoffsets[0] - sum(first.databytecounts)
        if first.is_final and spare >= (declared - 1) * first.nbytes:
            return
        if (count := len(self.tiff.pages)) >= declared:
            return
        if count == 1 and first.is_final and spare > 1024:  # a large stack has one page for all planes
            raise damaged(self._location, f"too short for its {declared} planes")
        self.doubts.append(
            f"ImageJ's description counts {declared} planes, but this file holds {count}. They are read in order."
        )
        self.tiff = self._open(self._location, is_imagej=False)

    def _adopt_overviews(self) -> None:
        """Make every reduced image a level of the first; tifffile does so only for factors up to 4."""
        first, *others = self.images
        if not self.tiff.is_geotiff:
            return
        overviews = [series for series in others if series.keyframe.is_reduced and series.axes == first.axes]
        first.levels[1:] = sorted(
            [*first.levels[1:], *(level for series in overviews for level in series.levels)],
            key=lambda level: -level.size,
        )
        self.images = [series for series in self.images if series not in overviews]


@contextlib.contextmanager
def reporting_damage(location: str) -> Iterator[None]:
    """Turn what tifffile raises, or merely logs, about a broken file into one error."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.thread != threading.get_ident():
            return True
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        with parsing(location):
            yield
    finally:
        logger.removeFilter(note)
    for complaint in complaints:
        if any(sign in complaint for sign in _DAMAGE):
            raise damaged(location, complaint.rpartition("> ")[2])
