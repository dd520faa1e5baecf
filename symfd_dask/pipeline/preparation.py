"""Bringing the output into the state from which a run can start or continue."""

from dataclasses import asdict
from typing import Any

from symfd_dask.measures.detectors import Detector
from symfd_dask.objects import settings as object_settings
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.manifest import check_same_run, fingerprint, run_id
from symfd_dask.results.store import WORK, Store, erase, erase_objects, read_manifest
from symfd_dask.storage.files import Folder

# What may differ in the same run, such as the objects' settings. It is saved with the objects' state.
_FOLLOWING = ("parameters", "source", "inputs", "mask_path", "placement")


def open_store(location: str, wanted: dict[str, Any], overwrite: bool, may_change: bool, locked: bool) -> Store:
    stored = None if overwrite else read_manifest(location)
    if stored:
        check_same_run(stored, wanted, location)
        return Store(location, stored | {key: wanted[key] for key in _FOLLOWING if may_change})
    store = Store(location, wanted | {"run_id": run_id(wanted)})
    if may_change or locked:  # without locks, a part might erase what another has begun
        erase(Folder(location))
    store.create()
    return store


def prepare_objects(store: Store, detector: Detector, wanted: bool) -> Settings | None:
    """Record which objects the result is to have, and return their settings if they are yet to be made."""
    settings = Settings.for_detector(
        detector, store.map_names, store.placement.plane_axes, store.placement.pixel_size, store.placement.unit
    )
    identifier = fingerprint([store.manifest["run_id"], asdict(settings)])
    state = store.manifest["objects"]
    if state and state["id"] == identifier and (state["complete"] or wanted):
        if store.manifest != read_manifest(store.location):
            store.save()
        return None if state["complete"] else settings
    # In this order, a kill at any point leaves no stale objects that pass for current ones.
    store.save(objects={"id": None, "complete": False} if wanted else None)
    erase_objects(store.folder)
    if not wanted:
        return None
    store.folder.remove(f"{WORK}/progress/{identifier}")
    state = {"id": identifier, "complete": False, "tile": object_settings.TILE}
    Store(store.location, store.manifest | {"objects": state}).create_labels(numbered=not settings.curves)
    store.save(objects=state)
    return settings
