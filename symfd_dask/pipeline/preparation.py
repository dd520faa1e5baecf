"""Bringing the output into the state from which a run can start or continue."""

from dataclasses import asdict, replace

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects import settings as object_settings
from symfd_dask.objects.lines import is_oblong
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import VERSION as STAGES_VERSION
from symfd_dask.pipeline.sameness import check_same_run, fingerprint, run_id
from symfd_dask.results.manifest import Manifest, ObjectsState, earlier_manifest, read_manifest
from symfd_dask.results.store import PROGRESS, Store, erase, erase_objects, has_foreign_outlines
from symfd_dask.sources.image import Image
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import redact

# What may differ in the same run, such as the objects' settings. It is saved with the objects' state.
_FOLLOWING = ("parameters", "source", "inputs", "mask_path", "placement")


def open_store(
    location: str, wanted: Manifest, image: Image, overwrite: bool, may_change: bool, locked: bool
) -> Store:
    stored = None if overwrite else earlier_manifest(location)
    if stored:
        check_same_run(stored, wanted, image, location)
        (store := Store(location, stored)).mend_descriptions()
        stored = store.manifest
        return Store(location, replace(stored, **{key: getattr(wanted, key) for key in _FOLLOWING if may_change}))
    store = Store(location, replace(wanted, run_id=run_id(wanted)))
    if may_change or locked:  # without locks, a part might erase what another has begun
        erase(Folder(location))
    store.create()
    return store


def prepare_objects(store: Store, image: Image, detector: Detector, wanted: bool) -> Settings | None:
    """Record which objects the result is to have, and return their settings if it is to have any."""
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
    corrections = ["physical twins"] if is_oblong(place.pixel_size) else []  # so that earlier objects gain them
    identifier = fingerprint([manifest.run_id, asdict(settings), *corrections])
    if state and state.id == identifier and (state.complete or (wanted and state.stages == STAGES_VERSION)):
        if manifest != read_manifest(store.location):
            store.save()
        return settings
    if wanted and settings.outlines and has_foreign_outlines(store.folder):
        raise InputError(f"{redact(store.location)} has a labels/outlines that symfd did not write. Rename it.")
    if not wanted:
        store.save(objects=None)
        erase_objects(store.folder)
        return None
    excludes = bool(manifest.options.mask) or image.may_miss_pixels
    _begin_objects(
        store, ObjectsState(identifier, tile=object_settings.TILE, outlines=settings.outlines, excludes=excludes)
    )
    return settings


def _begin_objects(store: Store, state: ObjectsState) -> None:
    state = replace(state, stages=STAGES_VERSION, checksums=True)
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
    state = replace(store.manifest.objects, complete=False, summary=None, parts=None)
    if state.checksums:
        store.folder.remove(f"{PROGRESS}/{state.id}")
        store.save(objects=replace(state, stages=STAGES_VERSION))
    else:
        _begin_objects(store, state)
