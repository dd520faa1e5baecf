"""Bringing the output into the state from which a run can start or continue."""

from dataclasses import asdict, replace

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects import settings as object_settings
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import VERSION as STAGES_VERSION
from symfd_dask.pipeline.sameness import check_same_run, fingerprint, run_id
from symfd_dask.results.manifest import Manifest, ObjectsState, read_manifest
from symfd_dask.results.store import PROGRESS, Store, erase, erase_objects, has_foreign_outlines
from symfd_dask.sources.image import Image
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import redact

# What may differ in the same run, such as the objects' settings. It is saved with the objects' state.
_FOLLOWING = ("parameters", "source", "inputs", "mask_path", "placement")


def open_store(location: str, wanted: Manifest, overwrite: bool, may_change: bool, locked: bool) -> Store:
    stored = None if overwrite else read_manifest(location)
    if stored:
        check_same_run(stored, wanted, location)
        return Store(location, replace(stored, **{key: getattr(wanted, key) for key in _FOLLOWING if may_change}))
    store = Store(location, replace(wanted, run_id=run_id(wanted)))
    if may_change or locked:  # without locks, a part might erase what another has begun
        erase(Folder(location))
    store.create()
    return store


def prepare_objects(store: Store, image: Image, detector: Detector, wanted: bool) -> Settings | None:
    """Record which objects the result is to have, and return their settings if they are yet to be made."""
    manifest, place, state = store.manifest, store.placement, store.manifest.objects
    settings = Settings.for_detector(
        detector,
        manifest.measured_maps,
        place.plane_axes,
        place.pixel_size,
        place.unit,
        place.compass,
        image.channel_names,
    )
    identifier = fingerprint([manifest.run_id, asdict(settings)])
    if state and state.id == identifier and (state.complete or (wanted and state.stages == STAGES_VERSION)):
        if manifest != read_manifest(store.location):
            store.save()
        return None if state.complete else settings
    if wanted and settings.outlines and has_foreign_outlines(store.folder):
        raise InputError(f"{redact(store.location)} has a labels/outlines that symfd did not write. Rename it.")
    # In this order, a kill at any point leaves no stale objects that pass for current ones.
    if state or manifest.maps_complete or not wanted:
        store.save(objects=ObjectsState(None) if wanted else None)
    erase_objects(store.folder)
    if not wanted:
        return None
    store.folder.remove(f"{PROGRESS}/{identifier}")
    excludes = bool(manifest.options.mask) or image.may_miss_pixels
    state = ObjectsState(
        identifier, tile=object_settings.TILE, stages=STAGES_VERSION, outlines=settings.outlines, excludes=excludes
    )
    Store(store.location, replace(manifest, objects=state)).create_labels(numbered=not settings.curves)
    store.save(objects=state)
    return settings
