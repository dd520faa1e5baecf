"""Leica's LIF, through the liffile library."""

from dataclasses import replace
from typing import Any

import liffile
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer
from symfd_dask.sources.formats.cache import DecodedCache
from symfd_dask.sources.formats.container import RGB, Level, Series, damaged, parsing
from symfd_dask.sources.formats.raw import RawArray, RawFile
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.storage.locations import redact

_AXES = {"T": "t", "Z": "z", "Y": "y", "X": "x", "M": "tile", "λ": "emission", "Λ": "excitation"}


class LifContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self.location, self._raw, self._cache = location, RawFile(location), DecodedCache()
        with parsing(location):
            self._file = liffile.LifFile(self._raw.file)
            found = [self._open(image) for image in self._file.images]
        if not found:
            raise InputError(f"{redact(location)} holds no image.")
        super().__init__([series for series, _ in found], [[array] for _, array in found])
        self.main = next((number for number, series in enumerate(self.series) if not series.problem), 0)

    def _open(self, image: Any) -> tuple[Series, Any]:
        try:
            return self._describe(image)
        except (ValueError, NotImplementedError, KeyError) as error:  # a project's other images may be whole
            problem = f"cannot give its image {image.path!r}: {str(error).rstrip('.')}."
            return Series(
                image.name, ("y", "x"), (Level((0, 0), (1, 1)),), np.dtype(np.uint8), problem=problem
            ), None

    def _describe(self, image: Any) -> tuple[Series, Any]:
        if image.is_flim or not {"Y", "X"} <= set(image.sizes):
            raise ValueError(
                "it holds raw photon counts" if image.is_flim else f"its axes are {', '.join(image.dims)}"
            )
        colour, block = image.sizes.get("S") == 3, image.memory_block
        if block.size < image.nbytes or block.offset + block.size > self._raw.file.seek(0, 2):
            raise damaged(self.location, "its pixels end early")
        channel_axis = "S" if "S" in image.sizes else "C"
        axes = tuple(
            "c" if axis == channel_axis else _AXES.get(axis, f"axis_{at}") for at, axis in enumerate(image.dims)
        )
        steps = {
            axis: values[1] - values[0]
            for axis, values in image.coords.items()
            if values.dtype.kind == "f" and len(values) > 1
        }
        units = {
            liffile.liffile.DIMENSION_ID.get(int(item.attrib["DimID"])): item.get("Unit")
            for item in image.xml_element.iterfind("./Data/Image/ImageDescription/Dimensions/DimensionDescription")
        }
        size = in_micrometres([abs(steps.get(axis, 0)) for axis in "YX"], [units.get(axis) for axis in "YX"])
        series = Series(
            image.name,
            axes,
            (Level(image.shape, (1, 1)),),
            image.dtype,
            RGB if colour else ("",) * image.sizes.get(channel_axis, 0),
            colour,
            path=image.path,
            pixel_size=size,
            size_source=size and "the LIF metadata",
            coordinates=plane_steps(steps.get("Z"), units.get("Z"), steps.get("T"), units.get("T")),
        )
        if block.size == image.nbytes and not colour:
            return series, RawArray(self._raw, block.offset, image.shape, image.dtype)
        # The library knows the order of the colours and the padding of the rows, but reads whole frames.
        level = Level(
            image.shape, (image.sizes["Y"], image.sizes["X"]), cached=True, depth=image.sizes.get("S", 1)
        )
        return replace(series, levels=(level,)), _Frames(image, self._raw, self._cache)


class _Frames:
    """A LIF image that can be sliced. Every axis outside a frame takes one index, or a slice of channels."""

    def __init__(self, image: Any, raw: RawFile, cache: DecodedCache) -> None:
        self._image, self._raw, self._cache = image, raw, cache
        self._outer = image.dims[: image.ndim - len(image.frames.frame_dims)]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        for at, part in enumerate(index[: len(self._outer)]):
            if isinstance(part, slice):
                return np.stack(
                    [self[(*index[:at], one, *index[at + 1 :])] for one in range(part.start, part.stop)]
                )
        position = index[: len(self._outer)]
        return self._cache.get((self._image.path, position), self._read, position)[index[len(position) :]]

    def _read(self, position: tuple[int, ...]) -> np.ndarray:
        with self._raw.lock, parsing(self._raw.location):
            return self._image.frame(**dict(zip(self._outer, position, strict=True)))
