"""Leica's LIF, through the liffile library."""

import re
from dataclasses import replace
from typing import Any

import liffile
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import DecodedCache
from symfd_dask.sources.formats.arrays import ArrayContainer
from symfd_dask.sources.formats.container import RENUMBERED, RGB, Level, Series, damaged, parsing
from symfd_dask.sources.formats.raw import RawArray, RawFile
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.storage.locations import redact

_AXES = {"T": "t", "Z": "z", "Y": "y", "X": "x", "M": "tile", "λ": "emission", "Λ": "excitation"}


class LifContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self.location, self._raw, self._cache = location, RawFile(location), DecodedCache()
        with parsing(location):
            self._file = liffile.LifFile(self._raw.file)
            # liffile before 2026.10.3 keeps only the last image of each name.
            for number, element in enumerate(self._file.xml_element.iter("Element")):
                element.set("Name", f"{element.get('Name', '')}\0{number}\0")
            found = [self._open(image) for image in self._file.images]
        if not found:
            raise InputError(f"{redact(location)} holds no image.")
        reading = (RENUMBERED,) if len({series.path for series, _ in found}) < len(found) else ()
        super().__init__(
            [replace(series, reading=reading) for series, _ in found], [[array] for _, array in found]
        )
        self.main = next((number for number, series in enumerate(self.series) if not series.problem), 0)

    def _open(self, image: Any) -> tuple[Series, Any]:
        try:
            return self._describe(image)
        except (ValueError, NotImplementedError, KeyError) as error:  # a project's other images may be whole
            name, path = map(_plain, (image.name, image.path))
            problem = f"cannot give its image {path!r}: {str(error).rstrip('.')}."
            levels = (Level((0, 0), (1, 1)),)
            return Series(name, ("y", "x"), levels, np.dtype(np.uint8), path=path, problem=problem), None

    def _describe(self, image: Any) -> tuple[Series, Any]:
        if image.is_flim:
            raise ValueError("it holds raw photon counts")
        rows = "Y" if "Y" in image.sizes else "Z"  # an XZ scan's are its depth
        if not {rows, "X"} <= set(image.sizes):
            raise ValueError(f"its axes are {', '.join(image.dims)}")
        colour, block = image.sizes.get("S") == 3, image.memory_block
        if block.size < image.nbytes or block.offset + block.size > self._raw.file.seek(0, 2):
            raise damaged(self.location, "its pixels end early")
        channel_axis = "S" if "S" in image.sizes else "C"
        names = _AXES | {channel_axis: "c", rows: "y"}
        axes = tuple(names.get(axis, f"axis_{at}") for at, axis in enumerate(image.dims))
        steps = {
            axis: values[1] - values[0]
            for axis, values in image.coords.items()
            if values.dtype.kind == "f" and len(values) > 1
        }
        units = {
            liffile.liffile.DIMENSION_ID.get(int(item.attrib["DimID"])): item.get("Unit")
            for item in image.xml_element.iterfind("./Data/Image/ImageDescription/Dimensions/DimensionDescription")
        }
        size = in_micrometres(
            [abs(steps.get(axis, 0)) for axis in (rows, "X")], [units.get(axis) for axis in (rows, "X")]
        )
        depths = [
            int(item.get("Resolution", 0))
            for item in image.xml_element.iterfind("./Data/Image/*/*/ChannelDescription")
        ]
        series = Series(
            _plain(image.name),
            axes,
            (Level(image.shape, (1, 1)),),
            image.dtype,
            RGB if colour else ("",) * image.sizes.get(channel_axis, 0),
            colour,
            path=_plain(image.path),
            significant_bits=max(depths, default=None),
            pixel_size=size,
            size_source=size and "the LIF metadata",
            coordinates=plane_steps(steps.get("Z"), units.get("Z"), steps.get("T"), units.get("T")),
        )
        if block.size == image.nbytes and not colour:
            return series, RawArray(self._raw, block.offset, image.shape, image.dtype)
        # The library knows the order of the colours and the padding of the rows, but reads whole frames.
        level = Level(
            image.shape, (image.sizes[rows], image.sizes["X"]), cached=True, depth=image.sizes.get("S", 1)
        )
        return replace(series, levels=(level,)), _Frames(image, self._raw, self._cache)


def _plain(name: str) -> str:
    """Without the numbers that tell namesakes apart."""
    return re.sub(r"\x00\d+\x00", "", name)


class _Frames:
    """A LIF image that can be sliced. Every axis outside a frame takes one index, or a slice of channels."""

    def __init__(self, image: Any, raw: RawFile, cache: DecodedCache) -> None:
        self._image, self._raw, self._cache = image, raw, cache
        self._outer = image.dims[: image.ndim - len(image.frames.frame_dims)]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        for at, item in enumerate(index[: len(self._outer)]):
            if isinstance(item, slice):
                return np.stack(
                    [self[(*index[:at], one, *index[at + 1 :])] for one in range(item.start, item.stop)]
                )
        position = index[: len(self._outer)]
        return self._cache.get((self._image.path, position), self._read, position)[index[len(position) :]]

    def _read(self, position: tuple[int, ...]) -> np.ndarray:
        with self._raw.lock, parsing(self._raw.location):
            return self._image.frame(**dict(zip(self._outer, position, strict=True)))
