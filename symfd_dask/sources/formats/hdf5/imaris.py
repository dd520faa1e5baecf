"""Imaris, from version 5.5 on."""

import contextlib
from dataclasses import replace
from datetime import datetime
from typing import Any

import h5py
import numpy as np

from symfd_dask.sources.formats.arrays import array_series
from symfd_dask.sources.formats.container import downsample
from symfd_dask.sources.formats.hdf5.arrays import AXES, Described, Volumes, pyramid, sized
from symfd_dask.sources.formats.resolution import plane_steps, usual_step
from symfd_dask.storage.text import decode_text


def _text(item: Any, name: str) -> str:
    """Imaris stores an attribute as an array of letters."""
    value = item.attrs.get(name, "") if item is not None else ""
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = b"".join(value.ravel().tolist())
    return (decode_text(value) if isinstance(value, bytes) else str(value)).strip("\0 ")


def described_imaris(file: h5py.File, location: str) -> Described:
    def count(group: str, stem: str) -> int:
        return sum(name.startswith(stem) for name in file[group])

    times, channels = (
        count("DataSet/ResolutionLevel 0", "TimePoint"),
        count("DataSet/ResolutionLevel 0/TimePoint 0", "Channel"),
    )

    def level_of(level: int) -> Volumes:
        def volume(time: int, channel: int) -> h5py.Dataset:
            return file[f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}/Data"]

        sizes = [int(_text(volume(0, 0).parent, f"ImageSize{axis}")) for axis in "ZYX"]
        return Volumes(volume, (times, channels, *sizes), volume(0, 0).dtype.newbyteorder("="), location)

    arrays, image = (
        [level_of(level) for level in range(count("DataSet", "ResolutionLevel"))],
        file.get("DataSetInfo/Image"),
    )
    full, steps = arrays[0].shape[2:], []
    with contextlib.suppress(ValueError):  # the extents reach to the outer sides of the voxels
        extents = (
            float(_text(image, f"ExtMax{axis}")) - float(_text(image, f"ExtMin{axis}")) for axis in (2, 1, 0)
        )
        steps = [abs(extent) / size for extent, size in zip(extents, full, strict=True)]
    names = tuple(_text(file.get(f"DataSetInfo/Channel {channel}"), "Name") for channel in range(channels))
    series = replace(array_series(arrays[0], AXES), channels=names)
    series = sized(series, steps, _text(image, "Unit") or "um", "the Imaris extents")
    with contextlib.suppress(ValueError):
        stamps = (_text(file.get("DataSetInfo/TimeInfo"), f"TimePoint{time + 1}") for time in range(times))
        step, doubts = usual_step(
            [(datetime.fromisoformat(stamp) - datetime.min).total_seconds() for stamp in stamps]
        )
        series = replace(series, coordinates=series.coordinates | plane_steps(None, None, step), warnings=doubts)
    factors = [
        (max(round(full[0] / array.shape[2]), 1), *downsample(full[1:], array.shape[3:])) for array in arrays
    ]
    return pyramid(series, arrays, factors)
