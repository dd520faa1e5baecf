"""What the three formats share."""

import math
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer, array_series
from symfd_dask.sources.formats.container import Series, check_size
from symfd_dask.sources.formats.raw import RawFile
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.storage.files import beside
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.storage.text import decode_text
from symfd_dask.units import micrometres_per

MOST_HEADER = 2**20  # bytes


class VoxelFile(ArrayContainer):
    """One array, which may lie in a file beside its header."""

    _data: str | None = None

    def _hold(
        self, array: Any, axes: tuple[str, ...], steps: dict[str, float], unit: str | None, name: str
    ) -> None:
        """Without a `unit` the steps are taken for millimetres, as ITK does; but steps of 1 then say nothing."""
        check_size(redact(self.location), tuple(array.shape[axes.index(axis)] for axis in _spatial_last(axes)))
        series = replace(array_series(array, axes), dtype=array.dtype.newbyteorder("="))
        spatial = [steps.get(axis, math.nan) for axis in "zyx" if axis in axes]
        is_assumed = not micrometres_per(unit)
        unit = "mm" if is_assumed else unit
        size = in_micrometres(spatial[-2:], [unit] * 2)
        if size and not (is_assumed and set(spatial) == {1}):
            series = replace(series, pixel_size=size, size_source=f"the {name} header", unit_is_assumed=is_assumed)
            series = replace(series, coordinates=plane_steps(steps.get("z"), unit))
        super().__init__([_timed(series, steps.get("t"))], [[array]])

    def _open_data(self, name: str) -> RawFile:
        name = name.replace("\\", "/")
        folder = self.location.rpartition("/")[0] if is_url(self.location) else os.path.dirname(self.location)
        # A header that has moved may still name its old folder.
        self._data = beside(f"{folder}/", [name, name.rpartition("/")[2]], any_case=False)
        if self._data is None:
            raise InputError(f"{redact(self.location)} keeps its voxels in {name!r}, which is not beside it.")
        return RawFile(self._data)

    def _refuse(self, what: str) -> InputError:
        return InputError(f"{redact(self.location)} {what}, which is not read. Save it again as one binary file.")

    @property
    def companions(self) -> list[str]:
        return [self._data] if self._data else []


def _spatial_last(axes: tuple[str, ...]) -> list[str]:
    return [*(axis for axis in axes if axis not in ("y", "x")), "y", "x"]


def _timed(series: Series, seconds: float | None) -> Series:
    return replace(series, coordinates=series.coordinates | plane_steps(None, None, seconds))


def axes_for(count: int, location: str) -> list[str]:
    """From the fastest on."""
    if not 2 <= count <= 7:
        raise InputError(f"{redact(location)} has {count} axes in space and time, but an image has 2 to 7.")
    return ["x", "y", "z", "t", "axis_2", "axis_1", "axis_0"][:count]


def header_lines(raw: RawFile, last: str) -> tuple[list[str], int]:
    """Up to the line that fits a pattern, or to the end of the file; and the byte after them."""
    raw.file.seek(0)
    lines, offset = [], 0
    for line in raw.file.read(MOST_HEADER).splitlines(keepends=True):
        lines.append(decode_text(line).rstrip("\n"))
        offset += len(line)
        if re.fullmatch(last, lines[-1]):
            break
    return lines, offset


def start_from_end(raw: RawFile, shape: tuple[int, ...], dtype: np.dtype) -> int:
    return max(raw.file.seek(0, 2) - math.prod(shape) * dtype.itemsize, 0)
