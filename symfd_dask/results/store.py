"""The result store: an OME-Zarr image of the maps, with labels, tables and a manifest.

The manifest is the root attribute "symfd". docs/results.md describes the layout.
"""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from symfd_dask.errors import InputError
from symfd_dask.results.migrations import FORMAT_VERSION, migrated
from symfd_dask.results.multiscale import Multiscale, set_attributes
from symfd_dask.results.pyramid import METHOD
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.files import Folder, accessing, zarr_store
from symfd_dask.storage.locations import is_single_link, is_url, redact

WORK = ".symfd"  # locks and progress; it also marks a folder as ours before the manifest is written
_ROOT_FILES = (".zattrs", "zarr.json", ".zgroup", ".zmetadata")
_LABELS = ("centres", "filled")
_OBJECT_FOLDERS = (*(f"labels/{name}" for name in _LABELS), "objects/points", "objects/curves")
_LEVELS = tuple(map(str, range(14)))  # enough for the largest image
_COLOURS = {"measure": "FFFFFF", "orientation": "00FFFF", "width": "FFFF00", "height": "FF00FF"}


def read_manifest(location: str) -> dict[str, Any] | None:
    """The manifest, or None if the location is not a result."""
    if is_single_link(location):
        return None
    folder = Folder(location)
    for name in _ROOT_FILES[:2]:
        try:
            document = json.loads(folder.read(name) or b"{}")
            manifest = (document.get("attributes", {}) if name == "zarr.json" else document).get("symfd")
        except (ValueError, AttributeError):
            continue
        if isinstance(manifest, dict) and isinstance(version := manifest.get("format_version"), int):
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{redact(location)} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade symfd-dask."
                )
            return migrated(manifest)
    return None


def erase(folder: Folder) -> None:
    """Remove what a run wrote, the manifest first. Locks and the user's own files stay."""
    for name in (*_ROOT_FILES, *(name for name in folder.names() if name in _LEVELS), f"{WORK}/progress"):
        folder.remove(name)
    erase_objects(folder)


def erase_objects(folder: Folder) -> None:
    for name in _OBJECT_FOLDERS:
        folder.remove(name)
    for parent in ("labels", "objects"):
        if set(folder.names(parent)) <= set(_ROOT_FILES):
            folder.remove(parent)


class Store:
    def __init__(self, location: str, manifest: dict[str, Any]) -> None:
        self.location, self.manifest = location, manifest
        self.folder = Folder(location)
        self.shape = tuple(manifest["source"]["shape"])
        self.placement = Placement.from_json(manifest["placement"])
        self.map_names = tuple(manifest["options"]["maps"])
        self.zarr_format = manifest["zarr_format"]

    @property
    def inputs(self) -> list[str | None]:
        """What a file made from this result must not replace."""
        return [self.location, *self.manifest["inputs"]]

    @cached_property
    def maps(self) -> Multiscale:
        return self._pyramid("", len(self.map_names), self.manifest["tile"])

    @cached_property
    def labels(self) -> dict[str, Multiscale]:
        names = _LABELS if "width" in self.map_names else _LABELS[:1]
        return {name: self._pyramid(f"labels/{name}/", 1, self.manifest["objects"]["tile"]) for name in names}

    def _pyramid(self, path: str, channels: int, tile: int) -> Multiscale:
        return Multiscale(self.location, path, self.shape, self.placement, channels, tile, self.zarr_format)

    def _group(self, path: str = "") -> Any:
        store = zarr_store(f"{self.location}/{path}".rstrip("/"), read_only=False)
        options = {"mode": "a", "zarr_format": self.zarr_format, "use_consolidated": False}
        return accessing(self.location, zarr.open_group, store, **options)

    def _describe(self, group: Any, ome: dict[str, Any], **others: Any) -> None:
        accessing(self.location, set_attributes, group, ome, **others)

    def create(self) -> None:
        self.maps.create(np.float32, math.nan)
        self.save()

    def create_labels(self, numbered: bool) -> None:
        group = self._group("labels")
        theirs = [name for name in group.attrs.get("ome", group.attrs).get("labels", []) if name not in _LABELS]
        self._describe(group, {"labels": [*self.labels, *theirs]})
        for name, pyramid in self.labels.items():
            pyramid.create(np.uint32 if numbered else np.uint8, 0)
            described = pyramid.metadata(name, METHOD) | {"image-label": {"source": {"image": "../../"}}}
            self._describe(self._group(f"labels/{name}"), described)
        self._group("objects")

    def tidy(self) -> None:
        """Remove the marks of a finished run, and the half-written files of any that was killed."""
        if not self.folder.exists(f"{WORK}/progress"):
            return
        if not is_url(self.location):
            for name in (*_OBJECT_FOLDERS, *_LEVELS):
                for path in Path(self.location, name).rglob("*.partial"):
                    path.unlink(missing_ok=True)
        self.folder.remove(f"{WORK}/progress")

    def save(self, **changes: Any) -> None:
        """Update the manifest, in one atomic write."""
        self.manifest = self.manifest | changes | {"format_version": FORMAT_VERSION}
        vars(self).pop("labels", None)
        described = self.maps.metadata(self.manifest["feature"], METHOD) | {"omero": self._display()}
        self._describe(self._group(), described, symfd=self.manifest)

    def _display(self) -> dict[str, Any]:
        parts, tallest = self.manifest["parameters"], self.manifest.get("display_height") or 1.0
        ranges = {
            "measure": (0.0, 1.0),
            "orientation": (-math.pi / 2, math.pi / 2),
            "width": (0.0, max(part["max_width"] for part in parts)),
            "height": (-tallest, tallest),
        }
        channels = [
            {
                "label": name,
                "color": _COLOURS[name],
                "active": name == "measure",
                "window": dict(zip(("start", "end", "min", "max"), ranges[name] * 2, strict=True)),
            }
            for name in self.map_names
        ]
        return {"channels": channels, "rdefs": {"model": "color"}}
