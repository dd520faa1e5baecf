"""The result store: an OME-Zarr image of the maps, with labels, tables and a manifest.

docs/results.md describes the layout.
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

from symfd_dask.objects.tables import TABLES
from symfd_dask.results.manifest import Manifest
from symfd_dask.results.metadata import Json, read_attributes, write_group
from symfd_dask.results.migrations import FORMAT_VERSION
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.pyramid import METHOD
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url

WORK = ".symfd"  # locks and progress; it also marks a folder as ours before the manifest is written
PROGRESS = f"{WORK}/progress"
# The marks of tiles whose exact maps are there, and of those that have only rounded ones.
MAPS_STAGE, ROUNDED_STAGE = "maps", "rounded maps"
_ROOT_FILES = (".zattrs", "zarr.json", ".zgroup", ".zmetadata")
_LABELS = ("centres", "filled", "outlines")
_OBJECT_FOLDERS = (*(f"labels/{name}" for name in _LABELS), *(f"objects/{name}" for name in (*TABLES, "excluded")))
_OUTLINES = "labels/outlines"
_LEVELS = tuple(map(str, range(14)))  # enough for the largest image
_COLOURS = {"measure": "FFFFFF", "orientation": "00FFFF", "width": "FFFF00", "height": "FF00FF"}


def erase(folder: Folder) -> None:
    """Remove what a run wrote, the manifest first. Locks and the user's own files stay."""
    for name in (*_ROOT_FILES, *(name for name in folder.names() if name in _LEVELS), PROGRESS):
        folder.remove(name)
    erase_objects(folder)


def has_foreign_outlines(folder: Folder) -> bool:
    """Whether the user keeps labels of their own under that name, which version 0.1 left to them."""
    if not set(folder.names(_OUTLINES)) - set(_ROOT_FILES):
        return False
    return not any(METHOD.encode() in (folder.read(f"{_OUTLINES}/{name}") or b"") for name in _ROOT_FILES)


def erase_objects(folder: Folder) -> None:
    for name in _OBJECT_FOLDERS:
        if name == _OUTLINES:
            if has_foreign_outlines(folder):
                continue
            for level in set(folder.names(name)).intersection(_LEVELS):  # what marks it as ours goes last
                folder.remove(f"{name}/{level}")
        folder.remove(name)
    for parent in ("labels", "objects"):
        if set(folder.names(parent)) <= set(_ROOT_FILES):
            folder.remove(parent)


class Store:
    _is_new = False

    def __init__(self, location: str, manifest: Manifest) -> None:
        self.location, self.manifest, self.folder = location, manifest, Folder(location)
        self.shape, self.placement = tuple(manifest.source.shape), manifest.placement
        self.map_names, self.zarr_format = tuple(manifest.options.maps), manifest.zarr_format
        self.maps = self._pyramid("", len(self.map_names), manifest.tile)
        self.exact = self.maps  # what the objects are made from
        if not manifest.stores_exact_maps:
            path, channels = f"{PROGRESS}/{manifest.run_id}/exact/", len(manifest.measured_maps)
            self.exact = replace(
                self.maps, path=path, channels=channels, zarr_format=2, dense=False, reduced=False
            )

    @property
    def inputs(self) -> list[str | None]:
        """What a file made from this result must not replace."""
        return [self.location, *self.manifest.inputs]

    @cached_property
    def labels(self) -> dict[str, Multiscale]:
        assert self.manifest.objects
        names = compress(_LABELS, (True, "width" in self.manifest.measured_maps, self.manifest.objects.outlines))
        return {name: self._pyramid(f"labels/{name}/", 1, self.manifest.objects.tile) for name in names}

    @cached_property
    def excluded(self) -> Multiscale | None:
        """1 where a pixel is masked or missing; None if none can be."""
        state = self.manifest.objects
        if not (state and state.excludes):
            return None
        return replace(self._pyramid("objects/excluded/", 1, state.tile), reduced=False)

    @property
    def tiles_done(self) -> int:
        if self.manifest.maps_complete:
            return len(self.maps.tiling(0))
        marks = (
            self.folder.names(f"{PROGRESS}/{self.manifest.run_id}/{stage}")
            for stage in (MAPS_STAGE, ROUNDED_STAGE)
        )
        return sum(map(str.isdecimal, set().union(*marks)))

    def _pyramid(self, path: str, channels: int, tile: int) -> Multiscale:
        dense = not self.manifest.stores_exact_maps
        return Multiscale(self.location, path, self.shape, self.placement, channels, tile, self.zarr_format, dense)

    def _describe(self, path: str, ome: Json, **others: Json) -> None:
        write_group(Folder(f"{self.location}/{path}".rstrip("/")), self.zarr_format, ome, **others)

    def create(self) -> None:
        self._is_new = True
        if self.map_names:
            self.maps.create("float32")
        self.save()

    def create_exact(self) -> None:
        self.exact.create("float32")

    def create_labels(self, numbered: bool) -> None:
        earlier = read_attributes(Folder(f"{self.location}/labels"), self.zarr_format)
        theirs = [name for name in earlier.get("ome", earlier).get("labels", []) if name not in self.labels]
        theirs = [name for name in theirs if name not in _LABELS or self.folder.exists(f"labels/{name}")]
        self._describe("labels", {"labels": [*self.labels, *theirs]})
        for name, pyramid in self.labels.items():
            described = pyramid.metadata(name, METHOD) | {
                "image-label": {"source": {"image": "../../"}} if self.map_names else {}
            }
            self._describe(f"labels/{name}", described)
            pyramid.create("uint32" if numbered else "uint8")
        self._describe("objects", {})
        if self.excluded:
            self.excluded.create("uint8")
            self._describe("objects/excluded", {})

    def tidy(self) -> None:
        """Remove the marks of a finished run, and the half-written files of any that was killed."""
        if not self.folder.exists(PROGRESS):
            return
        if not (self._is_new or is_url(self.location)):
            for name in (*_OBJECT_FOLDERS, *_LEVELS):
                for path in Path(self.location, name).rglob("*.partial"):
                    path.unlink(missing_ok=True)
        if self.exact is not self.maps:  # no mark may outlast them
            self.folder.remove(f"{PROGRESS}/{self.manifest.run_id}/{MAPS_STAGE}")
        self.folder.remove(PROGRESS)

    def save(self, **changes: Any) -> None:
        """Update the manifest, in one atomic write."""
        self.manifest = replace(self.manifest, **changes, format_version=FORMAT_VERSION)
        for name in ("labels", "excluded"):
            vars(self).pop(name, None)
        image = self.maps.metadata(self.manifest.feature, METHOD) | {"omero": self._display()}
        self._describe("", image if self.map_names else {}, symfd=self.manifest.to_json())

    def _display(self) -> dict[str, Any]:
        parts, tallest = self.manifest.parameters, self.manifest.display_height or 1.0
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
