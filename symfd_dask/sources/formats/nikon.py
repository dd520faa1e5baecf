"""Nikon's ND2, through the nd2 library."""

import math
import warnings
import weakref
from typing import Any

import nd2
import numpy as np

from symfd_dask.memory_cache import DecodedCache
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, parsing
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps, usual_step
from symfd_dask.tiling import Plane, Window, shape_of

_AXES = {"T": "t", "Z": "z", "P": "position"}


class Nd2Container(Container):
    def __init__(self, location: str) -> None:
        self.location, self._cache = location, DecodedCache()
        with parsing(location):
            self._file = nd2.ND2File(location)
            weakref.finalize(self, self._file.close)
            self._loops = {axis: size for axis, size in self._file.sizes.items() if axis not in "CYXS"}
            self._frames = math.prod(self._loops.values())
            # The library gives zeros for a frame that an aborted acquisition never wrote.
            listed = getattr(self._file._rdr, "_frame_offsets", None)
            self._written = range(self._file.attributes.sequenceCount) if listed is None else listed
            self.series = [self._describe()]

    def _describe(self) -> Series:
        sizes, attributes = self._file.sizes, self._file.attributes
        described, doubts = [], []
        try:
            described = self._file.metadata.channels or []
        except (KeyError, ValueError, NameError):
            doubts.append("Its channels' names and its pixel size cannot be read.")
        count, colour = attributes.componentCount, "S" in sizes
        names = tuple(channel.channel.name for channel in described)
        if colour:  # stored as blue, green, red
            names = RGB if count == 3 else tuple(f"{name} {colour}" for name in names for colour in RGB)
        self._order = np.arange(count).reshape(-1, 3)[:, ::-1].ravel() if colour else np.arange(count)
        volume = described[0].volume if described else None
        measured = volume and all(volume.axesCalibrated[:2]) and "time" not in volume.axesInterpretation
        size = in_micrometres(volume.axesCalibration[1::-1], ["um"] * 2) if volume and measured else None
        plane = (attributes.heightPx, attributes.widthPx or 1)
        self._packed = self._file.is_legacy or attributes.compressionType is not None
        if absent := sum(frame not in self._written for frame in range(min(self._frames, 10**6))):
            doubts.append(f"{absent} of its {self._frames} frames were never written, and count as missing.")
        interval, uneven = self._interval()
        return Series(
            "",
            (*(_AXES.get(axis, f"axis_{at}") for at, axis in enumerate(self._loops)), "c", "y", "x"),
            (
                Level(
                    (*self._loops.values(), count, *plane),
                    plane if self._packed else (1, 1),
                    cached=self._packed,
                    depth=count,
                ),
            ),
            self._file.dtype,
            names if len(names) == count else ("",) * count,
            colour=colour and count == 3,
            bits=attributes.bitsPerComponentSignificant,
            masked=bool(absent),
            pixel_size=size,
            size_source=size and "the ND2 metadata",
            coordinates=plane_steps(getattr(self._loop("ZStackLoop"), "stepUm", None), "um", interval, "ms"),
            warnings=(*doubts, *uneven),
        )

    def _loop(self, *kinds: str) -> Any:
        return next((loop.parameters for loop in self._file.experiment if loop.type in kinds), None)

    def _interval(self) -> tuple[float | None, tuple[str, ...]]:
        """In milliseconds, with any warning. The frames' own times come first: a camera may lag."""
        if "T" not in self._loops:
            return None, ()
        with warnings.catch_warnings(action="ignore"):  # that it has none
            times = np.array(getattr(self._file._rdr, "_cached_frame_times", list)()[: self._frames])
        stride = math.prod(list(self._loops.values())[list(self._loops).index("T") + 1 :])
        measured = usual_step(times[: stride * self._loops["T"] : stride].tolist())
        if measured[0] or not (loop := self._loop("TimeLoop", "NETimeLoop")):
            return measured
        periods = getattr(loop, "periods", [loop])
        steps = [(period.periodDiff and period.periodDiff.avg) or period.periodMs for period in periods]
        counts = [getattr(period, "count", 1) for period in periods]
        return usual_step(np.cumsum([0, *np.repeat(steps, counts)]).tolist())

    def _number(self, plane: Plane) -> int:
        return int(np.ravel_multi_index(plane, tuple(self._loops.values()))) if plane else 0

    def _frame(self, number: int) -> np.ndarray:
        """(channel, y, x). Unless it is compressed, this is a view of a memory map."""
        shape = self.series[0].levels[0].shape[-3:]
        with parsing(self.location):
            frame = self._file.read_frame(number)
        if "S" in self._file.sizes:
            frame = np.moveaxis(frame.reshape(-1, *shape[1:], 3), -1, 1)
        return frame.reshape(shape)

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        if (number := self._number(plane)) not in self._written:
            return np.zeros((len(channels), *shape_of(window)), self._file.dtype)
        frame = self._cache.get(number, self._frame, number) if self._packed else self._frame(number)
        return frame[:, *window][self._order[channels]]

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return np.full((1, 1), self._number(plane) in self._written)
