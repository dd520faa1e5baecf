"""BigDataViewer's views, whose XML file has their channels and voxel sizes."""

import os
import re
import xml.etree.ElementTree as ElementTree
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import h5py
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import array_series
from symfd_dask.sources.formats.hdf5.arrays import AXES, Described, Volumes, pyramid, sized
from symfd_dask.storage.files import beside, open_file
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.storage.text import decode_text

_MOST_XML = 2**28


class _Setup(NamedTuple):
    number: int
    channel: str = ""
    view: str = ""  # its angle, tile and illumination
    steps: tuple[float, ...] = ()
    unit: str | None = None


def spim_data(location: str) -> ElementTree.Element | None:
    with open_file(location) as file:
        content = file.read(_MOST_XML)
    if b"<SpimData" not in content[:4096] or b"<!ENTITY" in content:
        return None
    return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decode_text(content)))


def data_of(spim: ElementTree.Element | None, location: str) -> str:
    name = spim.findtext("SequenceDescription/ImageLoader/hdf5") if spim is not None else None
    if spim is None or not name:
        raise InputError(f"{redact(location)} is BigDataViewer data, but not in HDF5. Resave it as HDF5.")
    name, base = name.strip().replace("\\", "/"), (spim.findtext("BasePath") or ".").strip()
    folder = location.rpartition("/")[0] if is_url(location) else os.path.dirname(location)
    names = [name if base == "." else f"{base}/{name}", name.rpartition("/")[2]]
    if not (found := beside(f"{folder}/", names, any_case=False)):
        raise InputError(f"{redact(location)} keeps its voxels in {name!r}, which is not beside it.")
    return found


def _setups(file: h5py.File, spim: ElementTree.Element | None) -> list[_Setup]:
    if spim is None:
        return [_Setup(int(name[1:]), view=name) for name in sorted(file) if re.fullmatch(r"s\d+", name)]
    channels = {item.findtext("id"): item.findtext("name") for item in spim.iter("Channel")}
    setups = []
    for item in spim.iter("ViewSetup"):
        attributes = {child.tag: (child.text or "").strip() for child in item.findall("attributes/*")}
        channel, steps = attributes.pop("channel", ""), (item.findtext("voxelSize/size") or "").split()
        view = ", ".join(f"{name} {value}" for name, value in sorted(attributes.items()))
        sizes = tuple(map(float, steps[::-1])), item.findtext("voxelSize/unit")
        setups.append(_Setup(int(item.findtext("id") or 0), channels.get(channel) or channel, view, *sizes))
    return setups


def described_views(file: h5py.File, spim: ElementTree.Element | None, location: str) -> list[Described]:
    """Setups that differ only in their channel are one series. The views' registrations are not applied."""
    frames = sorted((name for name in file if re.fullmatch(r"t\d+", name)), key=lambda name: int(name[1:]))
    views = defaultdict(list)
    for setup in _setups(file, spim):
        name = f"s{setup.number:02}"
        if times := tuple(frame for frame in frames if f"{name}/0/cells" in file[frame]):
            factors = tuple(tuple(map(float, row[::-1])) for row in file[f"{name}/resolutions"])
            views[setup.view, setup.steps, times, factors, file[f"{times[0]}/{name}/0/cells"].shape].append(setup)
    return [_view(file, setups, key[2], list(key[3]), location) for key, setups in views.items()]


def _view(
    file: h5py.File, setups: list[_Setup], times: tuple[str, ...], factors: list[tuple[float, ...]], location: str
) -> Described:
    def level_of(level: int) -> Volumes:
        def volume(time: int, channel: int) -> h5py.Dataset:
            return file[f"{times[time]}/s{setups[channel].number:02}/{level}/cells"]

        # Unsigned 16 bits are stored as signed ones, unless the setup names its type.
        stored, is_typed = volume(0, 0).dtype, "dataType" in file[f"s{setups[0].number:02}"].attrs
        dtype = np.dtype("u2") if stored.str[1:] == "i2" and not is_typed else stored.newbyteorder("=")
        return Volumes(volume, (len(times), len(setups), *volume(0, 0).shape), dtype, location)

    arrays, first = [level_of(level) for level in range(len(factors))], setups[0]
    series = replace(array_series(arrays[0], AXES, first.view), channels=tuple(one.channel for one in setups))
    return pyramid(sized(series, list(first.steps), first.unit, "the BigDataViewer XML"), arrays, factors)
