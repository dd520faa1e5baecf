"""A folder or a pattern whose files are the planes of one stack, in the order of the numbers in their names."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import Container, Series
from symfd_dask.sources.formats.identity import slices_identity
from symfd_dask.sources.formats.opening import open_container
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import listed

_NUMBER = re.compile(r"\d+")
_MOST_STRAYS = 0.2  # of the slices; more files of another name may be another stack
_OPEN_FILES = 4


def open_slices(location: str, files: list[str]) -> Container:
    """`files` are its images. A DICOM series knows its own slices, and is listed once."""
    if len(files) == 1 and _plane_count((only := open_container(files[0])).series[only.main]) > 1:
        return only
    return SlicesContainer(location, *_ordered(files, redact(location)))


def _plane_count(series: Series) -> int:
    return int(np.prod(series.shape(0)[:-2]))


def _ordered(files: list[str], name: str) -> tuple[list[str], list[str]]:
    """And what to warn of."""
    common, groups = os.path.commonpath(map(Path, files)), defaultdict(list)
    for path in files:
        tail = os.path.relpath(Path(path), common)
        groups[_NUMBER.sub("*", tail).lower()].append(([int(digits) for digits in _NUMBER.findall(tail)], path))
    slices, *others = sorted(groups.values(), key=len, reverse=True)
    strays = [os.path.basename(path) for group in others for _, path in group]
    if len(strays) > max(_MOST_STRAYS * len(slices), 1) or (strays and len(slices) < 2):
        raise InputError(
            f"The files of {name} are named in several ways ({listed(sorted(groups), 4)}), so they may be several "
            "stacks. Give a pattern that fits only one, in quotes."
        )
    doubts = [f"These are named unlike the slices, and are left out: {listed(strays)}."] if strays else []
    paths = [path for _, path in sorted(slices)]
    counters = [
        column
        for column in zip(*sorted(numbers for numbers, _ in slices), strict=True)
        if len(set(column)) == len(paths)
    ]
    if len(paths) > 1 and not counters:
        raise InputError(
            f"No one number in the names of {name} counts its slices, as in {os.path.basename(paths[0])} and "
            f"{os.path.basename(paths[1])}. For several channels or times, give a pattern that fits one."
        )
    if counters and len(set(steps := np.diff(np.array(counters[0], object)).tolist())) > 1:
        after = os.path.basename(paths[steps.index(max(steps))])
        doubts.append(f"The slices' numbers have a gap after {after}. They are taken as evenly spaced.")
    return paths, doubts


class SlicesContainer(Container):
    """The first file describes them all, and each of the others is checked when it is read."""

    def __init__(self, location: str, files: list[str], doubts: list[str]) -> None:
        self.location, self._files = location, files
        self._opened = lru_cache(_OPEN_FILES)(self._open)
        first = open_container(files[0])
        self._first = first.series[first.main]
        self._opened(0), self._opened(len(files) - 1)
        kept = [at for at, axis in enumerate(self._first.axes) if axis not in self._first.plane_axes]
        level = self._first.levels[0]
        level = replace(level, shape=(len(files), *(level.shape[at] for at in kept)), cached=True, deep=None)
        axes, doubts = ("z", *(self._first.axes[at] for at in kept)), [*self._first.warnings, *doubts]
        self.series = [replace(self._first, name="", axes=axes, levels=(level,), warnings=tuple(doubts))]

    def _open(self, index: int) -> Container:
        container, name = open_container(self._files[index]), redact(self._files[index])
        own, first = container.series[container.main], self._first
        if own.problem:
            raise InputError(f"{name} {own.problem}")
        if _plane_count(own) > 1:
            raise InputError(f"{name} holds {_plane_count(own)} planes, so it is no slice. Open it by itself.")
        if _form_of(own) != _form_of(first):
            raise InputError(f"{name} is {_form_of(own)}, but the first slice is {_form_of(first)}.")
        return container

    def _place(self, plane: Plane) -> tuple[Container, int, Plane]:
        container = self._opened(plane[0])
        return container, container.main, (0,) * len(container.series[container.main].plane_axes)

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        container, main, own = self._place(plane)
        return container.read(main, 0, own, channels, window)

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        container, main, own = self._place(plane)
        return container.read_valid(main, 0, own, channels, window)

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        container, main, own = self._place(plane)
        return container.palette(main, own)

    @property
    def companions(self) -> list[str]:
        return self._files

    def identity(self) -> dict[str, Any]:
        return slices_identity(self._files)


def _form_of(series: Series) -> str:
    height, width = series.shape(0)[-2:]
    channels = f" in {len(series.channels)} channels" if len(series.channels) > 1 else ""
    display = "" if series.display == "plain" else f" ({series.display})"
    return f"{height} × {width} pixels of {series.dtype.name}{channels}{display}"
