"""DICOM slides. OpenSlide reads those in colour, and pydicom the grey ones, whose optical paths are channels."""

import itertools
import math
import os
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pydicom
import pydicom.encaps
import pydicom.pixels

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import Container, Level, Series, damaged, downsample, parsing
from symfd_dask.sources.formats.dicom_series import DicomSeries, require_decoder
from symfd_dask.sources.formats.raw import RawFile
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.sources.formats.slides import SlideContainer
from symfd_dask.tiling import Plane, Window, overlap, shape_of, within

_SLIDE = "1.2.840.10008.5.1.4.1.1.77.1.6"
_TAGS = [
    "SOPClassUID",
    "SeriesInstanceUID",
    "SamplesPerPixel",
    "TotalPixelMatrixFocalPlanes",
    "NumberOfOpticalPaths",
]
_PIXEL_DATA_HEADER = 12  # bytes; 8 without an explicit type


def open_dicom(location: str) -> Container:
    """A slide is every file of the same series in the folder."""
    with parsing(location):
        header = pydicom.dcmread(location, stop_before_pixels=True, specific_tags=_TAGS)
    if header.get("SOPClassUID") != _SLIDE:
        return DicomSeries(location)

    def belongs(path: str) -> bool:
        try:
            other = pydicom.dcmread(path, stop_before_pixels=True, specific_tags=_TAGS)
        except Exception:  # any other file of the folder
            return False
        return other.get("SeriesInstanceUID") == header.get("SeriesInstanceUID")

    entries = os.scandir(os.path.dirname(location))
    files = sorted(entry.path for entry in entries if entry.is_file() and belongs(entry.path))
    if header.get("SamplesPerPixel") == 1:
        return GreySlide(location, files)
    layers = math.prod(int(header.get(name) or 1) for name in _TAGS[-2:])
    doubts = (f"Only one of the slide's {layers} focal planes or optical paths is read.",) if layers > 1 else ()
    return SlideContainer(location, files, doubts)


class _Instance:
    """One file: the frames of a level, or some of them."""

    def __init__(self, location: str) -> None:
        self._raw = RawFile(location)
        self.header = header = pydicom.dcmread(self._raw.file, stop_before_pixels=True)
        self._syntax = header.file_meta.TransferSyntaxUID
        self._start = self._raw.file.tell() + _PIXEL_DATA_HEADER - 4 * self._syntax.is_implicit_VR
        self.shape = int(header.TotalPixelMatrixRows), int(header.TotalPixelMatrixColumns)
        self.tile, self.count = (int(header.Rows), int(header.Columns)), int(header.get("NumberOfFrames") or 1)
        self._frame_bytes = math.prod(self.tile) * header.BitsAllocated // 8
        self.paths = {
            str(path.OpticalPathIdentifier): str(path.get("OpticalPathDescription") or path.OpticalPathIdentifier)
            for path in header.get("OpticalPathSequence") or ()
        } or {"": ""}

    def check(self) -> None:
        require_decoder(self._syntax, self._raw.location)
        end = self._start + self.count * self._frame_bytes
        if not self._syntax.is_encapsulated and end > self._raw.file.seek(0, os.SEEK_END):
            raise damaged(self._raw.location, f"it ends before byte {end}")

    def places(self) -> list[tuple[str, float, int, int]]:
        """Each frame's optical path, focal plane, top and left."""
        header = self.header
        frames = header.get("PerFrameFunctionalGroupsSequence")
        if header.get("DimensionOrganizationType") == "TILED_FULL" or not frames:
            depth, first = (int(header.get(name) or 0) for name in (_TAGS[-2], "ConcatenationFrameOffsetNumber"))
            tops, lefts = (range(0, size, side) for size, side in zip(self.shape, self.tile, strict=True))
            every = itertools.product(self.paths, range(max(depth, 1)), tops, lefts)
            return list(itertools.islice(every, first, first + self.count))
        places = []
        for frame in frames:
            [position] = frame.PlanePositionSlideSequence
            named = frame.get("OpticalPathIdentificationSequence")
            path = str(named[0].OpticalPathIdentifier) if named else next(iter(self.paths))
            top, left = position.RowPositionInTotalImagePixelMatrix, position.ColumnPositionInTotalImagePixelMatrix
            places.append((path, float(position.get("ZOffsetInSlideCoordinateSystem") or 0), top - 1, left - 1))
        return places

    @cached_property
    def _fragments(self) -> list[int]:
        """Where each starts in the file."""
        self._raw.file.seek(self._start)
        pydicom.encaps.parse_basic_offsets(self._raw.file)
        return pydicom.encaps.parse_fragments(self._raw.file)[1]

    def frame(self, number: int) -> np.ndarray:
        file: Any = self._raw.file
        with self._raw.lock, parsing(self._raw.location):
            if not self._syntax.is_encapsulated:
                file.seek(self._start + number * self._frame_bytes)
                content = file.read(self._frame_bytes)
            elif len(self._fragments) == self.count:
                file.seek(self._fragments[number] + 4)
                content = pydicom.encaps.encapsulate([file.read(int.from_bytes(file.read(4), "little"))])
            else:
                file.seek(self._start)
                content = pydicom.encaps.encapsulate(
                    [pydicom.encaps.get_frame(file, number, number_of_frames=self.count)]
                )
        options = pydicom.pixels.as_pixel_options(self.header, number_of_frames=1, pixel_keyword="PixelData")
        options.pop("extended_offsets", None)
        with parsing(self._raw.location):
            return pydicom.pixels.get_decoder(self._syntax).as_array(content, raw=True, **options)[0]


class _Frames:
    """The frames of one level, by their optical path and focal plane."""

    def __init__(self, instances: list[_Instance]) -> None:
        self.first, self.repeats = instances[0], False
        layers: dict[tuple[str, float], dict[tuple[int, int], tuple[_Instance, int]]] = defaultdict(dict)
        for instance in instances:
            for number, (path, depth, top, left) in enumerate(instance.places()):
                self.repeats |= (top, left) in layers[path, depth]
                layers[path, depth].setdefault((top, left), (instance, number))
        self._frames = {key: list(frames.values()) for key, frames in layers.items()}
        self._corners = {key: np.array(list(frames)) for key, frames in layers.items()}
        self.paths = {key: name for instance in instances for key, name in instance.paths.items()}
        self.depths = sorted({depth for _, depth in layers})
        tiles = math.prod(-(-size // side) for size, side in zip(self.first.shape, self.first.tile, strict=True))
        self.is_whole = sum(map(len, layers.values())) == tiles * len(self.paths) * len(self.depths)

    def touching(self, path: str, depth: int, window: Window) -> list[tuple[_Instance, int, Window]]:
        key, (height, width) = (path, self.depths[depth]), self.first.tile
        if key not in self._corners:
            return []
        corners, (rows, columns) = self._corners[key], window
        near = (corners > (rows.start - height, columns.start - width)) & (corners < (rows.stop, columns.stop))
        return [
            (*self._frames[key][at], (slice(top, top + height), slice(left, left + width)))
            for at in np.flatnonzero(near.all(1))
            for top, left in [corners[at].tolist()]
        ]


class GreySlide(Container):
    def __init__(self, location: str, files: list[str]) -> None:
        self.location, self._files = location, files
        by_shape = defaultdict(list)
        for path in files:
            with parsing(path):
                instance = _Instance(path)
                if instance.header.SamplesPerPixel == 1 and "VOLUME" in instance.header.get(
                    "ImageType", ["VOLUME"]
                ):
                    instance.check()
                    by_shape[instance.shape].append(instance)
        if not by_shape:
            raise InputError(f"{location} is a slide's label or overview, and its scan is not beside it.")
        with parsing(location):
            finest, *others = (_Frames(by_shape[shape]) for shape in sorted(by_shape, reverse=True))
            alike = (level for level in others if level.paths.keys() == finest.paths.keys())
            self._levels = [finest, *(level for level in alike if len(level.depths) == len(finest.depths))]
            self._paths = list(finest.paths)
            self.series = [self._describe(finest)]

    def _describe(self, finest: _Frames) -> Series:
        header, leading = finest.first.header, (len(finest.depths), len(finest.paths))
        shared = (header.get("SharedFunctionalGroupsSequence") or [{}])[0]
        measures = (shared.get("PixelMeasuresSequence") or [{}])[0]
        size = in_micrometres(measures.get("PixelSpacing") or (0, 0), ["mm"] * 2)
        levels = (
            Level(
                (*leading, *level.first.shape), level.first.tile, downsample(finest.first.shape, level.first.shape)
            )
            for level in self._levels
        )
        return Series(
            "slide",
            ("z", "c", "y", "x"),
            tuple(levels),
            np.dtype(f"{'ui'[header.PixelRepresentation]}{header.BitsAllocated // 8}"),
            tuple(finest.paths.values()),
            bits=header.BitsStored,
            display="inverted" if header.PhotometricInterpretation == "MONOCHROME1" else "plain",
            masked=not all(level.is_whole for level in self._levels),
            pixel_size=size,
            size_source=size and "the DICOM pixel spacing",
            coordinates=plane_steps(measures.get("SpacingBetweenSlices"), "mm"),
            warnings=("Several of its files hold the same tiles, and the first is read.",)
            if finest.repeats
            else (),
        )

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        pixels = np.zeros((len(channels), *shape_of(window)), self.series[0].dtype)
        for target, channel in zip(pixels, channels, strict=True):
            for instance, number, span in self._levels[level].touching(self._paths[channel], plane[0], window):
                shared = overlap(span, window)
                target[within(shared, window)] = instance.frame(number)[within(shared, span)]
        return pixels

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        covered = np.zeros((len(channels), *shape_of(window)), bool)
        for target, channel in zip(covered, channels, strict=True):
            for _, _, span in self._levels[level].touching(self._paths[channel], plane[0], window):
                target[within(overlap(span, window), window)] = True
        return np.asarray(covered.all(0))

    @property
    def companions(self) -> list[str]:
        return sorted(set(self._files) - {self.location})
