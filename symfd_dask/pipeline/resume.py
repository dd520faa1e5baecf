"""What is already in an output: whether it is the same run, and the state from which that starts or continues."""

import hashlib
import json
import warnings
from dataclasses import asdict, fields, replace
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.measures.contrast.estimate import needs_estimate
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.detectors.features import FEATURES
from symfd_dask.measures.detectors.strongest import combine
from symfd_dask.objects.extract import extractor_for
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import VERSION, Extractor
from symfd_dask.pipeline.arguments import Run
from symfd_dask.results.manifest import Manifest, ObjectsState, earlier_manifest, read_manifest
from symfd_dask.results.metadata import Json
from symfd_dask.results.store import PROGRESS, Store, erase, erase_objects, has_foreign_outlines
from symfd_dask.sources.channels import from_record
from symfd_dask.sources.image import Image
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import redact

# The maps do not depend on these.
OBJECT_FIELDS = ("threshold", "seed_threshold", "min_length", "separate", "max_gap", "outlines", "graph", "meshes")
_OBJECTS_EDITION = 3  # a new one has stored objects made again, when their command is repeated
_AS_GIVEN = ("channel", "z_step")  # what counts is the channel that was read, and the spacing


# What may differ in the same run, such as the objects' settings. It is saved with the objects' state.
_FOLLOWING = ("parameters", "source", "inputs", "mask_path", "placement")


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:16]


def _run_id(manifest: Manifest) -> str:
    """The same for any two runs that write the same bytes, which may therefore share an output."""
    return _fingerprint([_deciding(manifest), manifest.tile])


def _deciding(manifest: Manifest) -> Json:
    """Everything that decides the stored maps, by the name that a message would use."""
    source, size = asdict(manifest.source), manifest.placement.full_pixel_size
    values: Json = {"feature": manifest.feature, "number of detectors": len(manifest.parameters)}
    values |= {f"the source's {key}": item for key, item in manifest.source.identity.items()}
    values |= {
        key: source[key]
        for key in ("series", "level", "channel", "region", "shape", "dtype", "reading", "planes", "project")
    }
    values["pixel size"] = size and [float(f"{side:.9g}") for side in size]
    values |= {"corrections": manifest.corrections, "zarr_format": manifest.zarr_format}
    defaults = {new.name: new.default for new in fields(FEATURES[manifest.feature])}  # for a field that is newer
    for number, member in enumerate(manifest.parameters):
        prefix = f"detector {number + 1}'s " if number else ""
        passed_over = (*OBJECT_FIELDS, *_AS_GIVEN, "model")
        values |= {prefix + key: item for key, item in (defaults | member).items() if key not in passed_over}
        if model := member.get("model"):
            values[prefix + "model"] = model["checksum"]
    return values | asdict(manifest.options)


def _check_same_run(stored: Manifest, wanted: Manifest, image: Image, location: str) -> None:
    """`image` is the wanted one's source."""
    before, now = _deciding(stored), _deciding(wanted)
    if (
        stored.source.series_identity is not None
        and before["series"] == now["series"]
        and before["level"] == now["level"]
    ):
        before["the source's series"], now["the source's series"] = (
            manifest.source.series_identity for manifest in (stored, wanted)
        )
    if stored.source.identity == wanted.source.identity and before["series"] == now["series"]:
        try:
            choice = from_record(image.layout, stored.source.channel)
        except InputError as error:
            raise InputError(f"{redact(location)}: {error}") from None
        if len(image.mixture.samples) == 1 and choice == image.mixture.samples[0]:  # which may have gained a name
            before["channel"] = now["channel"]
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if not changed:
        return
    if "feature" in changed:
        changed = ["feature"]
    source_changed = any(key.startswith("the source's") for key in changed)
    cause = "was made from another source, or its source has changed" if source_changed else "has other parameters"
    if not source_changed and {"reading", "dtype", "corrections"} & set(changed):
        cause = "was started with its source read, or measured, differently"
    differences = "; ".join(f"{key} was {before.get(key)} and is now {now.get(key)}" for key in changed[:6])
    raise InputError(
        f"{redact(location)} {cause}: {differences}. Choose another output, or start again with --overwrite."
    )


def earlier_contrast(run: Run, location: str) -> Detector | None:
    """The detector with the contrast that the output was begun with, whichever release estimated it."""
    stored = None if run.overwrite else earlier_manifest(location)
    if not stored or stored.automatic_contrast is False or len(stored.parameters) != len(run.detector.members):
        return None
    pairs = zip(run.detector.members, (values["min_contrast"] for values in stored.parameters), strict=True)
    detector = combine(
        [member.replace(min_contrast=known) if needs_estimate(member) else member for member, known in pairs]
    )
    if stored.automatic_contrast is None:
        _check_same_run(stored, run.manifest(detector, stored.tile), run.image, location)
        warnings.warn(
            f"Keeping the min_contrast of {detector.members[0].min_contrast:g} that the result was made with. "
            "Use --overwrite for this release's automatic one.",
            stacklevel=4,
        )
    return detector


def open_store(
    run: Run, location: str, detector: Detector, tile: int, locked: bool
) -> tuple[Store, Extractor, bool]:
    """With the extractor of the run's objects, and whether those are the ones that the store is to have.

    A part changes no result that exists, since other parts may be at work on it.
    """
    wanted, stored = run.manifest(detector, tile), None if run.overwrite else earlier_manifest(location)
    if stored:
        _check_same_run(stored, wanted, run.image, location)
        (store := Store(location, stored)).mend_descriptions()
        following = {} if run.part else {key: getattr(wanted, key) for key in _FOLLOWING}
        manifest = replace(store.manifest, **following)
    else:
        manifest = replace(wanted, run_id=_run_id(wanted))
    extractor, state = _objects_of(manifest, run.image, detector)
    earlier, folder = manifest.objects, Folder(location)
    is_same = (
        earlier and earlier.id == state.id and (earlier.complete or (run.objects and earlier.stages == VERSION))
    )
    if run.objects and state.outlines and not is_same and has_foreign_outlines(folder):
        raise InputError(f"{redact(location)} has a labels/outlines that symfd did not write. Rename it.")

    store = Store(location, manifest)
    if not stored:
        if locked or not run.part:  # without locks, a part might erase what another has begun
            erase(folder)
        (store := Store(location, replace(manifest, objects=state if run.objects else None))).create()
    elif run.part:
        return store, extractor, bool(is_same)
    elif is_same:
        if manifest != read_manifest(location):
            store.save()
    elif run.objects:
        _begin_objects(store, state)
    else:
        store.save(objects=None)
        erase_objects(folder)
    return store, extractor, store.manifest.objects is not None


def _objects_of(manifest: Manifest, image: Image, detector: Detector) -> tuple[Extractor, ObjectsState]:
    """Their extractor, and their state before its first step."""
    place = manifest.placement
    settings = Settings.for_detector(
        detector,
        manifest.measured_maps,
        place.plane_axes,
        place.pixel_size,
        place.unit,
        place.compass,
        image.channel_names,
    )
    extractor = extractor_for(settings, image.shape)
    return extractor, ObjectsState(
        _fingerprint([manifest.run_id, settings.identity(), _OBJECTS_EDITION]),
        tile=extractor.tile,
        stages=VERSION,
        outlines="outlines" in extractor.labels,
        excludes=bool(manifest.options.mask) or image.may_miss_pixels,
        checksums=True,
    )


def _begin_objects(store: Store, state: ObjectsState) -> None:
    # In this order, a kill at any point leaves no stale objects that pass for current ones.
    if store.manifest.objects or store.manifest.maps_complete:
        store.save(objects=ObjectsState(None))
    erase_objects(store.folder)
    store.folder.remove(f"{PROGRESS}/{state.id}")
    Store(store.location, replace(store.manifest, objects=state)).create_labels()
    store.save(objects=state)


def reopen_objects(store: Store) -> None:
    """Have damaged objects made again. Their files stay for the run to revise, if they have checksums."""
    assert store.manifest.objects
    state = replace(store.manifest.objects, complete=False, summary=None, parts=None, stages=VERSION)
    if state.checksums:
        store.folder.remove(f"{PROGRESS}/{state.id}")
        store.save(objects=state)
    else:
        _begin_objects(store, replace(state, checksums=True))
