"""What a result records about itself. It is stored as the root attribute "symfd"."""

import json
from dataclasses import asdict, dataclass
from typing import Self

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, Detector, from_parameters
from symfd_dask.results.metadata import Json
from symfd_dask.results.migrations import FORMAT_VERSION, migrated
from symfd_dask.sources.image import SourceRecord
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_single_link, redact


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
    outlines: bool = False
    excludes: bool = False  # whether some pixels may be masked or missing, and are then marked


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
    tile: int
    zarr_format: int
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
    def measured_maps(self) -> tuple[str, ...]:
        """The maps that the objects are made from."""
        return tuple(self.options.maps or FEATURES[self.feature].map_names)

    @property
    def stores_exact_maps(self) -> bool:
        return bool(self.options.maps) and not self.options.compact


def read_manifest(location: str) -> Manifest | None:
    """The manifest, or None if the location is not a result."""
    if is_single_link(location):
        return None
    folder = Folder(location)
    for name in (".zattrs", "zarr.json"):
        try:
            document = json.loads(folder.read(name) or b"{}")
            values = (document.get("attributes", {}) if name == "zarr.json" else document).get("symfd")
        except (ValueError, AttributeError):
            continue
        if isinstance(values, dict) and isinstance(version := values.get("format_version"), int):
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{redact(location)} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade symfd-dask."
                )
            try:
                return Manifest.from_json(migrated(values))
            except (KeyError, TypeError) as error:
                raise InputError(f"The manifest of {redact(location)} is damaged ({error}).") from None
    return None
