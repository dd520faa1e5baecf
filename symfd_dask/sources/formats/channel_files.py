"""Channels that lie in separate files, which braces name as one image: well_{DAPI,GFP}.tif."""

import fnmatch
import itertools
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import Along, Container, Series
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.tiling import Plane, Window

BRACES = re.compile(r"\{([^{},]+(?:,[^{},]+)+)\}(?=[^{}]*$)")


def has_channel_files(location: str) -> bool:
    """A file that really has such a name comes first."""
    return bool(BRACES.search(location)) and (is_url(location) or not os.path.exists(location))


def channel_files(location: str) -> dict[str, str]:
    """Each channel's name, and its location."""
    before, listed, after = BRACES.split(location)
    choices = [choice.strip() for choice in listed.split(",")]
    if len(set(choices)) < len(choices):
        raise InputError(f"{redact(location)} names a channel twice.")
    return {choice: before + choice + after for choice in choices}


def with_braces(pattern: str, path: str) -> str:
    """The image that a file belongs to, if it fits the first channel of a pattern."""
    before, listed, after = BRACES.split(pattern)
    first = listed.split(",")[0].strip()
    starts = [match.start() for match in re.finditer(f"(?={re.escape(first)})", path)]
    fitting = (
        at for at in starts[::-1] if fnmatch.fnmatchcase(path[at + len(first) :], after.replace("**/", "*"))
    )
    start = next((at for at in fitting if fnmatch.fnmatchcase(path[:at], before.replace("**/", "*"))), starts[-1])
    return f"{path[:start]}{{{listed}}}{path[start + len(first) :]}"


def of_paths(paths: list[str]) -> str:
    """The location of some files together."""
    words = [re.findall(r"[^\W_]+|.", path, re.DOTALL) for path in paths]
    start = _shared_start(words)
    before, after = "".join(start), "".join(_shared_start([own[len(start) :][::-1] for own in words])[::-1])
    location = f"{before}{{{','.join(path[len(before) : len(path) - len(after)] for path in paths)}}}{after}"
    if not (has_channel_files(location) and list(channel_files(location).values()) == paths):
        raise InputError(
            "The names of a list of channels' files must each have a part of their own, without commas."
        )
    return location


def _shared_start(lists: list[list[str]]) -> list[str]:
    return [same[0] for same in itertools.takewhile(lambda own: len(set(own)) == 1, zip(*lists, strict=False))]


class ChannelFiles(Container):
    """The first file tells where they all lie. Of one in colour, the brightest of its colours counts."""

    def __init__(self, location: str, members: dict[str, Container]) -> None:
        self.location, self._members = location, list(members.values())
        first, *others = self._series = [member.series[member.main] for member in self._members]
        for member, own in zip(self._members, self._series, strict=True):
            _check(redact(member.location), own, first)
        count = next(
            (at for at in range(len(first.levels)) if any(_shape(own, at) != first.shape(at) for own in others)),
            None,
        )
        levels = tuple(
            replace(level, shape=(len(members), *first.shape(at)), cached=False)
            for at, level in enumerate(first.levels[:count])
        )
        self.series = [
            replace(
                first, name="", axes=("c", *first.plane_axes, "y", "x"), levels=levels, colour=False, tints=(),
                dtype=np.result_type(*(own.dtype for own in self._series)), channels=tuple(members), alpha=None,
                bits=None, display="plain", nodata=None, nodata_colour=(),
                masked=any(map(_may_lack, self._series)),
                reading=tuple(dict.fromkeys(note for own in self._series for note in own.reading)),
            )
        ]  # fmt: skip

    def _read(self, channel: int, level: int, plane: Plane, window: Window, along: Along | None) -> np.ndarray:
        member, samples = self._members[channel], [0, 1, 2] if _is_mixed(self._series[channel]) else [0]
        if along:
            return member.read_stack(member.main, level, plane, samples, window, along).max(0)
        return member.read(member.main, level, plane, samples, window).max(0)

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return np.stack(
            [self._read(at, level, plane, window, None) for at in channels], dtype=self.series[0].dtype
        )

    def read_stack(
        self, series: int, level: int, plane: Plane, channels: list[int], window: Window, along: Along
    ) -> np.ndarray:
        return np.stack(
            [self._read(at, level, plane, window, along) for at in channels], dtype=self.series[0].dtype
        )

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        """Where all of the channels are."""
        valid = np.ones([span.stop - span.start for span in window], bool)
        for channel in channels:
            member, own = self._members[channel], self._series[channel]
            if own.masked:
                valid &= member.read_valid(member.main, level, plane, [0], window)
            if own.nodata is not None:
                valid &= self._read(channel, level, plane, window, None) != own.nodata
        return valid

    @property
    def companions(self) -> list[str]:
        return [path for member in self._members for path in (member.location, *member.companions)]

    def identity(self) -> dict[str, Any]:
        return {f"channel {at}": member.identity() for at, member in enumerate(self._members)}

    def identity_of(self, series: int, level: int) -> dict[str, Any]:
        found = (member.identity_of(member.main, level) for member in self._members)
        return {f"channel {at}": own for at, own in enumerate(found) if own}


def _shape(series: Series, level: int) -> tuple[int, ...] | None:
    return series.shape(level) if level < len(series.levels) else None


def _is_mixed(series: Series) -> bool:
    """A palette only tints its values."""
    return series.colour and series.display != "palette"


def _may_lack(series: Series) -> bool:
    return series.masked or series.nodata is not None


def _check(name: str, own: Series, first: Series) -> None:
    if own.problem:
        raise InputError(f"{name} {own.problem}")
    if len(own.channels) > 1 and not own.colour:
        raise InputError(f"{name} has {len(own.channels)} channels, but each file in braces must be one.")
    if own.display == "inverted":
        raise InputError(
            f"{name} is stored inverted, so it cannot be one of several channels. Save it as plain grey."
        )
    if own.shape(0) != first.shape(0):
        sizes = (" × ".join(map(str, series.shape(0))) for series in (own, first))
        raise InputError(f"{name} has {next(sizes)} pixels, but the first channel has {next(sizes)}.")
    if own.georeference and first.georeference and own.georeference.transform != first.georeference.transform:
        raise InputError(f"{name} lies elsewhere on the map than the first channel.")
