"""The result store: an OME-Zarr image of the maps, with labels, tables and a manifest.

docs/results.md describes the layout.
"""

import copy
import json
import math
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from symfd_dask.errors import DamagedResultError, InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.manifest import SPARE, WORK, Manifest, read_spare
from symfd_dask.results.metadata import ZGROUP, Json, read_attributes, write_group
from symfd_dask.results.migrations import (
    FORMAT_VERSION,
    are_labels_of_format_2,
    labels_may_be_blank,
    map_may_be_blank,
)
from symfd_dask.results.multiscale import METHOD, Multiscale
from symfd_dask.results.selection import SelectedLabels, Selection
from symfd_dask.results.tables import Table
from symfd_dask.storage.checksums import read_json
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.tiling import Plane, Tiling

PROGRESS = f"{WORK}/progress"
# The checkpoints of tiles whose exact maps are there, and of those that have only rounded ones.
MAPS_STAGE, ROUNDED_STAGE = "maps", "rounded maps"
AREA_STAGE = "area"
_ROOT_FILES = (".zattrs", "zarr.json", ".zgroup", ".zmetadata")
_LABELS = ("centres", "filled", "outlines")
_OBJECT_FOLDERS = (*(f"labels/{name}" for name in _LABELS), *(f"objects/{name}" for name in (*TABLES, "excluded")))
_OUTLINES = "labels/outlines"
_OUR_LABELS = "symfd_labels"  # an attribute of their group
_LEVELS = tuple(map(str, range(14)))  # enough for the largest image
_COLOURS = {
    "measure": "FFFFFF",
    "orientation": "00FFFF",
    "width": "FFFF00",
    "height": "FF00FF",
    "elevation": "00FF00",
}


def level_stage(of: str, level: int) -> str:
    """The stage that makes one level of the "maps", or of all "labels"."""
    return f"{of} level {level}"


def erase(folder: Folder) -> None:
    """Remove what a run wrote, the manifest first. Locks and the user's own files stay."""
    for name in (SPARE, *_ROOT_FILES, *(name for name in folder.names() if name in _LEVELS), PROGRESS):
        folder.remove(name)
    erase_objects(folder)


def has_foreign_outlines(folder: Folder) -> bool:
    """Whether the user keeps labels of their own under that name, which version 0.1 left to them."""
    if not set(folder.names(_OUTLINES)) - set(_ROOT_FILES):
        return False
    group = Folder(f"{folder.location}/{_OUTLINES}")
    attributes = read_attributes(group, 2) or read_attributes(group, 3)
    return _OUR_LABELS not in attributes and not are_labels_of_format_2(attributes)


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
    """A `revising` one writes over damage, and leaves the files that are right untouched."""

    is_new = False
    selection: Selection | None = None

    def __init__(self, location: str, manifest: Manifest, revising: bool = False) -> None:
        self.location, self.manifest, self.folder, self.revising = location, manifest, Folder(location), revising
        self.shape, self.placement = tuple(manifest.source.shape), manifest.placement
        self.map_names, self.zarr_format = tuple(manifest.options.maps), manifest.zarr_format
        self._bounds: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.maps = self._pyramid("", len(self.map_names), manifest.tile)
        if not manifest.checksums:
            self.maps = replace(self.maps, checksums=False, may_be_blank=map_may_be_blank)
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

    @property
    def axes(self) -> str:
        """The spatial ones."""
        return "zyx"[-self.manifest.dimensions :]

    @property
    def plane_axes(self) -> tuple[str, ...]:
        """The others."""
        return self.placement.plane_axes[: len(self.shape) - len(self.axes)]

    @property
    def steps(self) -> tuple[float, ...]:
        """Along the spatial axes, in x pixels. A plane's pixels count as squares."""
        return (
            (*(self.manifest.parameters[0].get("spacing") or (1.0, 1.0)), 1.0)
            if self.axes == "zyx"
            else (1.0, 1.0)
        )

    @property
    def voxel_size(self) -> float | None:
        """Of a volume: an x pixel in the placement's unit, if the z step is known too."""
        size = self.placement.pixel_size
        return size[1] if size and self.placement.unit and self.manifest.parameters[0].get("spacing") else None

    @property
    def physical_pixel(self) -> float | None:
        """An x pixel in the placement's unit, if the tables have physical columns."""
        size = self.placement.pixel_size
        return self.voxel_size if self.axes == "zyx" else size[1] if size and self.placement.unit else None

    @property
    def metric(self) -> tuple[float, ...]:
        """As `steps`, but on the specimen also where a plane's pixels are oblong."""
        size = self.placement.pixel_size
        return (size[0] / size[1], 1.0) if size and self.axes == "yx" else self.steps

    def require_planes(self, what: str) -> None:
        if self.axes == "zyx":
            raise InputError(
                f"{what} has two axes, and {redact(self.location)} is a volume. Write CSV or Parquet."
            )

    @cached_property
    def labels(self) -> dict[str, Multiscale]:
        state = self.manifest.objects
        assert state
        names = compress(_LABELS, (True, "width" in self.manifest.measured_maps, state.outlines))
        judge = None if state.checksums else partial(labels_may_be_blank, self._has_objects)
        return {
            name: replace(
                self._pyramid(f"labels/{name}/", 1, state.tile), checksums=state.checksums, may_be_blank=judge
            )
            for name in names
        }

    @property
    def object_tiling(self) -> Tiling:
        assert self.manifest.objects
        return self._pyramid("", 1, self.manifest.objects.tile).tiling(0)

    @cached_property
    def excluded(self) -> Multiscale | None:
        """1 where a pixel is masked or missing; None if none can be."""
        state = self.manifest.objects
        if not (state and state.excludes):
            return None
        return replace(self._pyramid("objects/excluded/", 1, state.tile), reduced=False, checksums=state.checksums)

    def table(self, name: str) -> Table:
        state = self.manifest.objects
        assert state
        has_row_for_each = name == self.manifest.object_table
        rows = (state.summary or {}).get("objects", 0) if has_row_for_each else 0
        return Table(self.folder, name, state.checksums, (state.parts or {}).get(name), rows)

    def bounds(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The partitions of a table, and the least and greatest (planes..., y, x) of each."""
        if name not in self._bounds:
            table, axes = self.table(name), [*self.placement.plane_axes, "y", "x"]
            firsts = table.partitions()
            self._bounds[name] = np.array(firsts), np.array([table.bounds(first, axes) for first in firsts])
        return self._bounds[name]

    def points_of_curves(self, partition: int) -> int:
        """The partition of the points that holds those of a partition of the curves."""
        return self._traced[self._curve_partitions.index(partition)]

    @cached_property
    def _curve_partitions(self) -> list[int]:
        return self.table("curves").partitions()

    @cached_property
    def _traced(self) -> list[int]:
        points = self.table("points")
        return [first for first in points.partitions() if points.bounds(first, ["curve"])[1, 0] > 0] or [0]

    def selected(self, selection: Selection) -> "Store":
        """For reading only: its labels, and what is drawn or summed up of it, have only some objects."""
        store = copy.copy(self)
        store.selection, store.map_names = selection, ()
        store.labels = {
            name: SelectedLabels.of(labels, selection.ids[self.id_column])
            for name, labels in self.labels.items()
            if self.has_ids(name) and self.id_column in selection.ids
        }
        return store

    def has_ids(self, labels: str) -> bool:
        return self.manifest.feature == "blobs" or labels == "outlines"

    @property
    def id_column(self) -> str:
        """Whose ids the labels have, if they have any."""
        return "blob" if self.manifest.feature == "blobs" else "mesh"

    def _has_objects(self, plane: Plane) -> bool:
        least = self.bounds("points")[1][:, 0]
        return bool(((least[:, :-2] == plane).all(1) & np.isfinite(least[:, -1])).any())

    def numbers_in(self, folder: str) -> set[int]:
        return set(map(int, filter(str.isdecimal, self.folder.names(folder))))

    def checkpoints(self, stage: str) -> set[int]:
        """The finished indices of one of the maps' stages."""
        return self.numbers_in(f"{PROGRESS}/{self.manifest.run_id}/{stage}")

    @property
    def tiles_done(self) -> int:
        if self.manifest.maps_complete:
            return len(self.maps.tiling(0))
        return len(self.checkpoints(MAPS_STAGE) | self.checkpoints(ROUNDED_STAGE))

    def _pyramid(self, path: str, channels: int, tile: int) -> Multiscale:
        return Multiscale(
            self.location, path, self.shape, self.placement, channels, tile, self.zarr_format,
            self.manifest.dimensions, dense=not self.manifest.stores_exact_maps, revising=self.revising,
        )  # fmt: skip

    def _describe(self, path: str, ome: Json, **others: Json) -> None:
        write_group(Folder(f"{self.location}/{path}".rstrip("/")), self.zarr_format, ome, **others)

    def create(self) -> None:
        self.is_new = True
        if self.map_names:
            self.maps.create("float32")
        if self.manifest.objects:
            self.create_labels()
        self.save()

    def create_exact(self) -> None:
        self.exact.create("float32")

    def create_labels(self) -> None:
        for group in self._object_groups():  # first, since they mark the labels as ours
            self._describe_group(group)
        for name, content in self._object_arrays().items():
            self.folder.write(name, content)

    def _object_groups(self) -> list[str]:
        groups = ["labels", *(f"labels/{name}" for name in self.labels), "objects"]
        return [*groups, "objects/excluded"] if self.excluded else groups

    def _object_arrays(self) -> dict[str, bytes]:
        files = self.excluded.descriptions("uint8") if self.excluded else {}
        for name, pyramid in self.labels.items():
            files |= pyramid.descriptions("uint32" if self.has_ids(name) else "uint8")
        return files

    def _describe_group(self, group: str) -> None:
        described: Json = {}
        others: Json = {}
        if group == "labels":
            earlier = read_attributes(Folder(f"{self.location}/labels"), self.zarr_format)
            theirs = [name for name in earlier.get("ome", earlier).get("labels", []) if name not in self.labels]
            theirs = [name for name in theirs if name not in _LABELS or self.folder.exists(f"labels/{name}")]
            described = {"labels": [*self.labels, *theirs]}
        elif group.startswith("labels/"):
            name = group.removeprefix("labels/")
            described = self.labels[name].metadata(name, METHOD)
            described["image-label"] = {"source": {"image": "../../"}} if self.map_names else {}
            others = {_OUR_LABELS: True}
        self._describe(group, described, **others)

    def _descriptions(self) -> dict[str, bytes | None]:
        """The JSON files that it must have: an array's with its content, and a group's without."""
        files: dict[str, bytes | None] = dict(self.maps.descriptions("float32")) if self.map_names else {}
        groups = [""]
        if self.manifest.objects and self.manifest.objects.id:
            files |= self._object_arrays()
            groups += [f"{group}/" for group in self._object_groups()]
        for group in groups:
            names = [".zgroup"] if group.startswith("objects") else [".zgroup", ".zattrs"]
            files |= {group + name: None for name in (["zarr.json"] if self.zarr_format == 3 else names)}
        return files

    def damaged_descriptions(self) -> dict[str, DamagedResultError]:
        found = {}
        for name in self._descriptions():
            try:
                read_json(self.folder, name)
            except DamagedResultError as error:
                found[name] = error
        return found

    def mend_descriptions(self) -> None:
        for name in self.damaged_descriptions():
            group = name.rpartition("/")[0]
            if content := self._descriptions()[name]:
                self.folder.write(name, content)
            elif name.endswith(".zgroup"):
                self.folder.write(name, ZGROUP)
            elif group:
                self._describe_group(group)
            else:
                self.save()
        if self.manifest.format_version == FORMAT_VERSION and read_spare(self.location) is None:
            self._save_spare()

    def tidy(self) -> None:
        """Remove the checkpoints of a finished run, and the half-written files of any that was killed."""
        if not self.folder.exists(PROGRESS):
            return
        if not (self.is_new or is_url(self.location)):
            for name in (*_OBJECT_FOLDERS, *_LEVELS):
                for path in Path(self.location, name).rglob("*.partial"):
                    path.unlink(missing_ok=True)
        if self.exact is not self.maps:  # no checkpoint may outlast them
            self.folder.remove(f"{PROGRESS}/{self.manifest.run_id}/{MAPS_STAGE}")
        self.folder.remove(PROGRESS)

    def save(self, **changes: Any) -> None:
        """Update the manifest, in one atomic write."""
        self.manifest = replace(self.manifest, **changes, format_version=FORMAT_VERSION)
        for name in ("labels", "excluded"):
            vars(self).pop(name, None)
        self._bounds.clear()
        image = self.maps.metadata(self.manifest.feature, METHOD) | {"omero": self._display()}
        self._describe("", image if self.map_names else {}, symfd=self.manifest.to_json())
        self._save_spare()

    def _save_spare(self) -> None:
        self.folder.write(SPARE, json.dumps(self.manifest.to_json()).encode())

    def _display(self) -> dict[str, Any]:
        members, tallest = self.manifest.parameters, self.manifest.display_height or 1.0
        ranges = {
            "measure": (0.0, 1.0),
            "orientation": (-math.pi / 2, math.pi / 2),
            "elevation": (-math.pi / 2, math.pi / 2),
            "width": (0.0, max(member["max_width"] for member in members)),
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
