"""DICOM that is no slide, through pydicom: the series of CT and MRI, in a file for each slice or all in one."""

import math
import os
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pydicom
import pydicom.pixels

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import DecodedCache
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, parsing
from symfd_dask.sources.formats.identity import slices_identity
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.tiling import Plane, Window

_UNEVEN, _MOST_TILT = 0.05, 1.0  # of the usual step; and degrees


class _Slice(NamedTuple):
    path: str
    frame: int | None
    number: int
    uid: str
    position: tuple[float, ...]  # in millimetres
    rescale: tuple[float, float]


def require_decoder(syntax: pydicom.uid.UID, location: str) -> None:
    if not pydicom.pixels.get_decoder(syntax).is_available:
        raise InputError(
            f"{location} is compressed as {syntax.name}, which pydicom cannot decode without a plugin. Install "
            'them: pip install "pylibjpeg[all]".'
        )


def _value(header: Any, frame: int, group: str, name: str) -> Any:
    """Of a frame. A file of several keeps it in the frame's own groups, or in those that all share."""
    own, shared = (header.get(f"{kind}FunctionalGroupsSequence") for kind in ("PerFrame", "Shared"))
    holders = [
        *(own[frame].get(group) or () if own else ()),
        *(shared[0].get(group) or () if shared else ()),
        header,
    ]
    return next((holder.get(name) for holder in holders if holder.get(name) not in (None, "")), None)


def _orientation(header: Any) -> tuple[float, ...]:
    return tuple(map(float, _value(header, 0, "PlaneOrientationSequence", "ImageOrientationPatient") or ()))


def _slices_of(path: str, header: Any) -> list[_Slice]:
    count, found = int(header.get("NumberOfFrames") or 1), []
    number, uid = int(header.get("InstanceNumber") or 0), str(header.get("SOPInstanceUID"))
    for frame in range(count):
        position = tuple(map(float, _value(header, frame, "PlanePositionSequence", "ImagePositionPatient") or ()))
        slope, intercept = (
            _value(header, frame, "PixelValueTransformationSequence", f"Rescale{name}")
            for name in ("Slope", "Intercept")
        )
        rescale = float(slope or 1), float(intercept or 0)
        found.append(_Slice(path, frame if count > 1 else None, number, uid, position, rescale))
    return found


class DicomSeries(Container):
    """The files of a folder that have the series, size and orientation of the one that is named."""

    def __init__(self, location: str) -> None:
        self.location, self._cache = location, DecodedCache()
        with parsing(location):
            header = pydicom.dcmread(location, stop_before_pixels=True)
            if not header.get("Rows"):
                raise InputError(f"{location} is DICOM, but holds no image.")
            require_decoder(header.file_meta.TransferSyntaxUID, location)
            slices = _slices_of(location, header)
            if len(slices) == 1 and slices[0].position:  # radiographs of one series are no stack
                slices = [one for path, other in _alike(location, header) for one in _slices_of(path, other)]
            self._files = sorted({one.path for one in slices})
            self._slices, step, doubts = _stacked(_without_copies(slices), _orientation(header))
            self.series = [self._describe(header, step, doubts)]

    def _describe(self, header: Any, step: float | None, doubts: list[str]) -> Series:
        def measure(name: str) -> Any:
            return _value(header, 0, "PixelMeasuresSequence", name)

        is_colour, size = header.SamplesPerPixel == 3, (int(header.Rows), int(header.Columns))
        if header.PhotometricInterpretation == "PALETTE COLOR":
            raise InputError(f"{self.location} is DICOM with a palette. Save its image as TIFF.")
        stored = np.dtype(f"{'ui'[header.get('PixelRepresentation') or 0]}{max(header.BitsAllocated // 8, 1)}")
        is_plain = all(one.rescale == (1, 0) for frames in self._slices for one in frames)
        is_film = not step and "FrameTime" in header
        spacing = in_micrometres(measure("PixelSpacing") or (0, 0), ["mm"] * 2)
        depth = step or (None if is_film else measure("SpacingBetweenSlices"))
        return Series(
            str(header.get("SeriesDescription") or ""),
            ("z", "t", "c", "y", "x") if is_film else ("t", "z", "c", "y", "x"),
            (Level((len(self._slices), len(self._slices[0]), header.SamplesPerPixel, *size), size, cached=True),),
            stored if is_plain else np.result_type(stored, np.float32),
            RGB if is_colour else ("",),
            is_colour,
            bits=header.get("BitsStored") if is_plain else None,
            display="inverted" if header.PhotometricInterpretation == "MONOCHROME1" else "plain",
            pixel_size=spacing,
            size_source=spacing and "the DICOM pixel spacing",
            coordinates=plane_steps(depth, "mm", header.get("FrameTime") if is_film else None, "ms"),
            warnings=tuple(doubts),
        )

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        pixels = self._cache.get(plane, self._decode, self._slices[plane[0]][plane[1]])
        return np.moveaxis(pixels[window][..., channels], -1, 0)

    def _decode(self, one: _Slice) -> np.ndarray:
        with parsing(one.path):
            pixels = np.atleast_3d(pydicom.pixels.pixel_array(one.path, index=one.frame)).astype(
                self.series[0].dtype
            )
        return pixels if one.rescale == (1, 0) else pixels * one.rescale[0] + one.rescale[1]

    @property
    def companions(self) -> list[str]:
        return [path for path in self._files if path != self.location]

    def identity(self) -> dict[str, Any]:
        return slices_identity(self._files)


def _alike(location: str, header: Any) -> list[tuple[str, Any]]:
    def kind(one: Any) -> tuple[Any, ...]:
        names = ("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel", "BitsAllocated", "NumberOfFrames")
        return *(one.get(name) for name in names), "ImagePositionPatient" in one, len(_orientation(one))

    found, orientation = [], _orientation(header)
    for entry in os.scandir(os.path.dirname(location)):
        try:
            other = pydicom.dcmread(entry.path, stop_before_pixels=True) if entry.is_file() else None
        except Exception:  # any other file of the folder
            continue
        if other and kind(other) == kind(header) and np.allclose(_orientation(other), orientation, atol=1e-3):
            found.append((entry.path, other))
    return found


def _without_copies(slices: list[_Slice]) -> list[_Slice]:
    return list({one._replace(path=""): one for one in slices}.values())


def _stacked(
    slices: list[_Slice], orientation: tuple[float, ...]
) -> tuple[list[list[_Slice]], float | None, list[str]]:
    """By time and along the planes' normal; with the step in millimetres, and what to warn of."""
    if len(orientation) != 6 or any(len(one.position) != 3 for one in slices):
        return [slices], None, []
    normal, by_depth = np.cross(orientation[:3], orientation[3:]), defaultdict(list)
    for one in sorted(slices, key=lambda one: (one.number, one.frame or 0, one.path)):
        by_depth[round(float(normal @ one.position), 3)].append(one)
    depths = sorted(by_depth)
    if len(depths) == 1:
        return ([slices] if slices[0].frame is not None else [[one] for one in by_depth[depths[0]]]), None, []
    if len({len(repeats) for repeats in by_depth.values()}) > 1:
        raise InputError(f"The series of {slices[0].path} has more slices at some places than at others.")
    volumes = [list(volume) for volume in zip(*(by_depth[depth] for depth in depths), strict=True)]
    way, steps, doubts = np.subtract(volumes[0][-1].position, volumes[0][0].position), np.diff(depths), []
    step = float(normal @ way) / len(steps)
    if np.ptp(steps) > _UNEVEN * np.median(steps) + 0.011:
        step = float(np.median(steps))
        doubts.append(
            f"The slices lie from {steps.min():.3g} to {steps.max():.3g} mm apart, so some may be missing. They "
            f"are all taken as {step:.3g} mm apart."
        )
    if (tilt := math.degrees(math.acos(min(normal @ way / np.linalg.norm(way), 1)))) > _MOST_TILT:
        doubts.append(f"The slices are sheared by {tilt:.0f}°, as from a tilted gantry. That is not corrected.")
    return volumes, step, doubts
