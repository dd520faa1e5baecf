"""OME-XML: where a TIFF's is, which files it names, and what it says of each image."""

import math
import os
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import check_size
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.storage.text import decode_text, read_small_file

_MAX_COMPANION_BYTES = 10**9


@dataclass(frozen=True)
class OmeImage:
    name: str
    pixels: ElementTree.Element
    lost_files: tuple[str, ...]

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(channel.get("Name", "") for channel in self.pixels.findall("{*}Channel"))

    @property
    def gives_size(self) -> bool:
        return any(self.pixels.get(f"PhysicalSize{axis}") for axis in "YX")

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        sizes = [self.pixels.get(f"PhysicalSize{axis}") for axis in "YX"]
        return in_micrometres(sizes, [self.pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "YX"])

    @property
    def coordinates(self) -> dict[str, Any]:
        return plane_steps(
            *self._step("PhysicalSizeZ", "um", "PositionZ", "TheZ"),
            *self._step("TimeIncrement", "s", "DeltaT", "TheT"),
        )

    def _step(self, name: str, unit: str, stamp: str, index: str) -> tuple[Any, str]:
        """A declared step, or else the median one between the planes' own stamps."""
        if self.pixels.get(name):
            return self.pixels.get(name), self.pixels.get(f"{name}Unit", unit)
        stamps: dict[int, float] = {}
        for plane in self.pixels.iterfind(f"{{*}}Plane[@{stamp}]"):
            stamps.setdefault(int(plane.get(index, 0)), float(plane.attrib[stamp]))
            unit = plane.get(f"{stamp}Unit", unit)
        at = sorted(stamps)
        return (np.median(np.diff([stamps[key] for key in at]) / np.diff(at)) if len(at) > 1 else None), unit


@dataclass(frozen=True)
class OmeSet:
    """`xml` is for tifffile, which passes over images without pixels. In it each is named by its index."""

    xml: str
    images: list[OmeImage]
    first_file: str  # the TIFF to open
    metadata_file: str | None  # if that is not the file that the user named


def read_ome(location: str, description: str | None) -> OmeSet:
    """From a TIFF's description or, given None, from a companion file."""
    root, holder, first = _parse(location, description), location, location
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        holder = _sibling(location, pointer.attrib["MetadataFile"])
        if not is_url(holder) and not os.path.exists(holder):
            raise InputError(
                f"{location} is part of a set whose metadata file, {holder}, is missing. Copy it too."
            )
        description = None
        if holder.lower().endswith((".tif", ".tiff", ".tf2", ".tf8", ".btf")):
            _require_disk(location)
            with tifffile.TiffFile(holder) as tiff:
                description, first = tiff.pages.first.description, holder
        root = _parse(holder, description)

    links = root.findall("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")
    # A file knows itself by its UUID, whatever it is now called; a lone one may have none.
    lone = root.get("UUID") is None and len({link.get("FileName") for link in links}) == 1
    ours = {link for link in links if lone or link.text == root.get("UUID")} if description else set()
    files = {str(link.get("FileName")) for link in links if link not in ours}
    if files:
        _require_disk(location)
    lost = {name for name in files if not os.path.isfile(_sibling(holder, name))}
    if first == holder and description is None:
        if files <= lost:
            raise InputError(
                f"{location} holds only metadata, and the TIFF files that it names are not beside it."
            )
        first = _sibling(holder, min(files - lost))

    images = []
    for number, image in enumerate(root.findall("{*}Image")):
        [pixels] = image.findall("{*}Pixels")
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TZC")
        check_size(redact(location), (planes, *(int(pixels.attrib[f"Size{axis}"]) for axis in "YX")))
        named = set()
        for data in pixels.findall("{*}TiffData"):
            for link in data.findall("{*}UUID"):
                data.remove(link) if link in ours else named.add(str(link.get("FileName")))
        images.append(OmeImage(image.get("Name", ""), pixels, tuple(sorted(named & lost))))
        image.set("Name", str(number))
    return OmeSet(ElementTree.tostring(root, "unicode"), images, first, None if holder == location else holder)


def _parse(location: str, description: str | None) -> ElementTree.Element:
    return ElementTree.fromstring(
        (description or decode_text(read_small_file(location, _MAX_COMPANION_BYTES))).strip()
    )


def _sibling(location: str, name: str) -> str:
    return (
        f"{location.rpartition('/')[0]}/{name}"
        if is_url(location)
        else os.path.join(os.path.dirname(location), name)
    )


def _require_disk(location: str) -> None:
    if is_url(location):
        raise InputError(
            f"{redact(location)} is one of a set of files, which is read only from a disk. Download them."
        )
