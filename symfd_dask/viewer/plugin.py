"""The ways in: napari's File menu, and `symfd view`."""

import os
import sys
from typing import Any

from symfd_dask.errors import InputError, install_hint
from symfd_dask.measures.detectors import Detector
from symfd_dask.sources.formats.opening import is_image
from symfd_dask.storage.locations import is_url, normalise
from symfd_dask.viewer import shelf
from symfd_dask.viewer.layers import LayerData, layers_of
from symfd_dask.viewer.subject import Subject, open_subject

_PANEL = "symfd-dask", "Edges, ridges and blobs"


def reader_for(path: str | list[str]) -> Any:
    try:
        return _read if isinstance(path, str) and (is_url(path) or is_image(normalise(path))) else None
    except InputError:
        return None


def _read(path: str) -> list[LayerData]:
    import napari

    subject = open_subject(path)
    if (viewer := napari.current_viewer()) is not None:  # the panel keeps the objects in view up to date
        from qtpy.QtCore import QTimer

        subject = shelf.admit(viewer, subject)
        QTimer.singleShot(0, lambda: _choose(viewer, subject))
    return layers_of(subject)


def _choose(viewer: Any, subject: Subject) -> None:
    session = panel_of(viewer).session
    session.action(lambda: session.choose(subject))()


def panel_of(viewer: Any) -> Any:
    return viewer.window.add_plugin_dock_widget(*_PANEL)[1]


def view(path: str | None, detector: Detector | None, source: str | None, **opening: Any) -> None:
    """Returns once the window is closed. A mistake in the arguments is refused before it opens."""
    subject = (
        None
        if path is None
        else open_subject(path, source, volume=bool(detector and detector.dimensions == 3), **opening)
    )
    try:
        import napari
        import qtpy.QtWidgets  # noqa: F401
    except ImportError as error:
        raise InputError(f"The viewer needs napari and Qt ({error}). {install_hint('viewer')}") from None
    if sys.platform == "linux" and not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError("The viewer needs a display. Without one, 'symfd preview' draws a result.")
    session = panel_of(napari.Viewer(title="symfd")).session
    session.wait()  # for the canvas to get its size
    with session.plainly():
        if subject:
            session.show(subject)
        if detector:
            session.offer("as given", detector)
    napari.run()
