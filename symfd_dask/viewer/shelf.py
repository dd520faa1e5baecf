"""Every image that a viewer has opened, and its marks. They outlast their layers and the panel.

Only one has its layers in the viewer, since napari gives all layers one set of axes and units.
"""

import os
import sys
import time
import weakref
from pathlib import Path
from typing import Any

from symfd_dask.measures.config import save_config
from symfd_dask.storage.text import terminal_safe
from symfd_dask.viewer import layers
from symfd_dask.viewer.marks import FOR_FITTING, REGIONS, Marks
from symfd_dask.viewer.subject import Subject

_OPENED: dict[Subject, weakref.ref[Any]] = {}  # each with its viewer


def subjects(viewer: Any) -> list[Subject]:
    """One that is another reader's layer is listed only while that is there."""
    homed = (subject for subject, home in _OPENED.items() if home() is viewer)
    return [subject for subject in homed if not subject.is_layer or layers.find(viewer, subject, layers.SOURCE)]


def admit(viewer: Any, subject: Subject) -> Subject:
    """Make room for it. An image that was opened before stays the same subject, and so keeps its marks."""
    put_away(viewer)
    same = next((other for other in subjects(viewer) if other.is_same_image(subject)), subject)
    same.result, same.level, same.channel = subject.result, subject.level, subject.channel
    same.ran, same.remarks, same.is_volume = None, subject.remarks, subject.is_volume
    if subject.result or subject.channel is not None:
        same.detector = None
    return same


def put_away(viewer: Any, but: Subject | None = None) -> None:
    leaving = []
    for subject in (other for other in subjects(viewer) if other is not but):
        subject.rest()
        for layer in viewer.layers:
            if not (tag := layers.tag_of(layer)) or tag.subject is not subject:
                continue
            if tag.group == layers.MARKS:
                subject.shelved.append(layer)
            if tag.pyramid:
                tag.pyramid.rest()
            if not (subject.is_layer and tag.group == layers.SOURCE):
                leaving.append(layer)
    layers.remove(viewer, leaving)


def take_out(viewer: Any, subject: Subject) -> bool:
    """Add the layers that it lacks. Returns whether it had none."""
    _OPENED[subject] = weakref.ref(viewer)
    has_source, has_result = (layers.find(viewer, subject, group) for group in (layers.SOURCE, layers.RESULT))
    layers.add(viewer, [] if has_source else layers.source_layers(subject))
    layers.add(viewer, [] if has_result else layers.result_layers(subject))
    while subject.shelved:
        viewer.layers.append(subject.shelved.pop(0))
    return not (has_source or has_result)


def rescue_work() -> None:
    """As napari quits, put what is not saved into the user's folder."""
    # A model counts as saved whatever other fields it was saved with.
    saved = [detector.members[0].model or detector for subject in _OPENED for detector in subject.saved_detectors]
    for number, subject in enumerate(_OPENED, 1):
        marks, stem = Marks(None, subject), f"{time.strftime('%Y-%m-%d-%H%M%S')}-{os.getpid()}-{number}"
        for kind, roles in (("marks", FOR_FITTING), ("regions", (REGIONS,))):
            if marks.count(*roles) and marks.geojson(*roles) not in subject.saved_marks:
                marks.save(path := Path.home() / "symfd-unsaved" / f"{stem}-{kind}.geojson", *roles)
                marks.count_as_saved(*roles)
                _tell(f"the unsaved {kind} of {subject.name} are in {path}")
        for detector in subject.fitted.values():
            if (detector.members[0].model or detector) not in saved:
                save_config(detector, path := Path.home() / "symfd-unsaved" / f"{stem}-{detector.feature}.toml")
                subject.saved_detectors.append(detector)
                _tell(f"the detector that was fitted to {subject.name} is in {path}")


def _tell(text: str) -> None:
    print(terminal_safe(f"symfd: {text}"), file=sys.stderr)
