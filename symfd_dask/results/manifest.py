"""What a result records about itself. It is stored as the root attribute "symfd"."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

from symfd_dask.errors import DamagedResultError, InputError
from symfd_dask.measures.detectors import FEATURES, Detector, from_parameters
from symfd_dask.objects.directions import is_oblong
from symfd_dask.results.metadata import Json
from symfd_dask.results.migrations import FORMAT_VERSION, migrated
from symfd_dask.sources.image import SourceRecord
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.checksums import LOST, damage, read_json
from symfd_dask.storage.files import Folder, beside
from symfd_dask.storage.locations import is_single_link, redact
from symfd_dask.units import object_table

WORK = ".symfd"  # locks and progress; it also marks a folder as ours before the manifest is written
CLAIMED, SPARE = f"{WORK}/claimed", f"{WORK}/manifest.json"  # the second repairs a damaged manifest
_ONLY_IN_RESULTS = (f"/objects/points/part-{0:013d}.parquet", "/0/.checksums")


@dataclass(frozen=True)
class Options:
    """The arguments of a run that decide its maps, besides the source and the detector."""

    boundary: str
    engine: str
    maps: list[str]  # those that are stored: the measure first, or none
    mask: str | Json | None
    compact: bool


@dataclass(frozen=True)
class ObjectsState:
    id: str | None  # of their settings; None while earlier objects are being erased
    complete: bool = False
    tile: int = 0
    stages: int = 1  # the version of an unfinished run's intermediate files
    summary: Json | None = None
    parts: dict[str, int] | None = None  # how many files each table has
    outlines: bool = False  # whether it has those labels, of blobs or of meshes
    excludes: bool = False  # whether some pixels may be masked or missing, and are then marked
    checksums: bool = False  # of the labels and tables


@dataclass(frozen=True, kw_only=True)
class Manifest:
    format_version: int = FORMAT_VERSION
    package_version: str
    run_id: str = ""
    feature: str
    parameters: list[Json]
    automatic_contrast: bool | None = None  # None in a result that does not say
    options: Options
    inputs: list[str]
    mask_path: str | None
    corrections: list[str]
    source: SourceRecord
    placement: Placement
    dimensions: int = 2  # how many of the source's last axes are spatial
    tile: int
    zarr_format: int
    checksums: bool = True  # of the maps
    maps_complete: bool = False
    display_height: float | None = None
    objects: ObjectsState | None = None

    @classmethod
    def from_json(cls, values: Json) -> Self:
        nested: Json = {
            "options": Options(**values["options"]),
            "source": SourceRecord(**values["source"]),
            "placement": Placement.from_json(values["placement"]),
            "objects": values["objects"] and ObjectsState(**values["objects"]),
        }
        return cls(**values | nested)

    def to_json(self) -> Json:
        return json.loads(json.dumps(asdict(self)))

    @property
    def detector(self) -> Detector:
        return from_parameters(self.feature, self.parameters)

    @property
    def complete(self) -> bool:
        return self.maps_complete and (self.objects is None or self.objects.complete)

    @property
    def found(self) -> Json | None:
        """The summary of the objects, once they are complete."""
        return self.objects.summary if self.objects else None

    @property
    def tables(self) -> tuple[str, ...]:
        """Those of finished objects. Version 1 has two, and no count of their files."""
        return tuple(self.objects.parts or ("points", "curves")) if self.objects else ()

    @property
    def object_table(self) -> str:
        """The one with a row for each object."""
        return object_table(self.feature, self.dimensions)

    @property
    def lacks_twins(self) -> bool:
        """Whether its pixels are oblong, and its objects older than their physical shapes and directions."""
        return bool(self.objects and not self.objects.checksums and is_oblong(self.placement.pixel_size))

    @property
    def has_topology(self) -> bool:
        """Whether its objects have their types, classes and `on_border`, which those of 0.1 and 0.2 lack."""
        return bool(self.objects and self.objects.checksums)

    @property
    def measured_maps(self) -> tuple[str, ...]:
        """The maps that the objects are made from."""
        every = FEATURES[self.feature](dimensions=self.dimensions).map_names
        return every if self.dimensions == 3 else tuple(self.options.maps or every)

    @property
    def stores_exact_maps(self) -> bool:
        return tuple(self.options.maps) == self.measured_maps and not self.options.compact


def read_manifest(location: str) -> Manifest | None:
    """The manifest, or None if the location is not a result."""
    if is_single_link(location):
        return None
    folder, unreadable = Folder(location), None
    for name in (".zattrs", "zarr.json"):
        try:
            document = read_json(folder, name)
        except DamagedResultError as error:
            unreadable = unreadable if error.problem == LOST else error
            continue
        attributes = document.get("attributes") if name == "zarr.json" else document
        if isinstance(attributes, dict) and (manifest := _parsed(attributes.get("symfd"), folder, name)):
            return manifest
    if unreadable and beside(location, [f"/{CLAIMED}"], any_case=False):
        raise unreadable
    if beside(location, [f"/{SPARE}"], any_case=False) and (spare := read_spare(location)):
        name = "zarr.json" if spare.zarr_format == 3 else ".zattrs"
        if folder.read(name) is None:  # otherwise a run has just written both
            raise damage(folder, name, LOST)
    elif _has_lost_its_manifest(location):
        raise damage(folder, "zarr.json" if folder.exists("0/zarr.json") else ".zattrs", LOST)
    return None


def _has_lost_its_manifest(location: str) -> bool:
    """As when a copy has left out the hidden files."""
    return bool(
        beside(location, _ONLY_IN_RESULTS, any_case=False)
        and not beside(location, ["/.zattrs", "/zarr.json"], any_case=False)
    )


def read_spare(location: str) -> Manifest | None:
    try:
        return _parsed(read_json(folder := Folder(location), SPARE), folder, SPARE)
    except DamagedResultError:
        return None


def earlier_manifest(location: str) -> Manifest | None:
    """For a run: the spare stands in for a damaged one, and without either the run starts anew."""
    try:
        return read_manifest(location)
    except DamagedResultError:
        return read_spare(location)


def _parsed(values: Any, folder: Folder, name: str) -> Manifest | None:
    if not (isinstance(values, dict) and isinstance(version := values.get("format_version"), int)):
        return None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{redact(folder.location)} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade symfd-dask."
        )
    try:
        return Manifest.from_json(migrated(values))
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The manifest in {redact(folder.location)}/{name} is damaged ({error}). Start again with --overwrite."
        ) from None
