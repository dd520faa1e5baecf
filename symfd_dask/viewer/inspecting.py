"""The Inspect tab, the readout at the cursor, and a result's objects in view."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QWidget

from symfd_dask.errors import InputError
from symfd_dask.measures.coefficients import Coefficients
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.tables import in_unit
from symfd_dask.pipeline.coefficients import coefficients
from symfd_dask.plotting.colours import shown_unit
from symfd_dask.plotting.molecules import plot_coefficients
from symfd_dask.results.result import Result
from symfd_dask.results.windows import nodes_in
from symfd_dask.sources.image import Image
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import in_readable_unit, symbol
from symfd_dask.viewer import layers, widgets
from symfd_dask.viewer.geometry import View, block_in_view, pixel_at, view_of
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.worker import Job

_OBJECT_PIXELS = 4096**2  # in a larger view, a result's objects are not read
_OBJECT_VOXELS = 512**3  # of a volume, they are read in so many about the middle
_INVITATION = "Click a pixel to see its coefficients."
_DRAG = 3  # pixels of the canvas, beyond which a press is no click
_OBJECT_COLUMNS = {
    "fibre": 0,
    "length": 1,
    "width": 1,
    "area": 2,
    "volume": 3,
    "circularity": 0,
}  # powers of length


class _Probe(NamedTuple):
    """What is shown at one pixel, be it of a trial or of a result. Its functions may read files."""

    pixel: tuple[int, ...]
    placement: Placement
    detector: Detector
    values: Callable[[], dict[str, float]]
    objects_in: Callable[[Window], pd.DataFrame] | None


class Inspecting(QWidget):
    def __init__(self, session: Session, bring_forward: Callable[[], Any]) -> None:
        super().__init__()
        self._session, self._bring_forward = session, bring_forward
        self._reader, self._lister, self._plotter = session.worker(), session.worker(), session.worker()
        self.coefficients: Coefficients | None = None
        self.readout, self.picture = widgets.label(), QLabel(alignment=Qt.AlignmentFlag.AlignCenter)
        self.readout.setMinimumHeight(3 * self.fontMetrics().height())
        self.caption = widgets.label(_INVITATION)
        widgets.stack(self, self.caption, self.picture)
        session.viewer.cursor.events.position.connect(self._follow_cursor)
        session.viewer.mouse_drag_callbacks.append(self._on_press)
        session.view_changed.connect(self._list_objects)
        session.subject_changed.connect(self._list_objects)
        session.subject_changed.connect(self._forget)
        session.detector_changed.connect(self.readout.clear)

    def let_go(self) -> None:
        self._session.viewer.cursor.events.position.disconnect(self._follow_cursor)
        if self._on_press in (callbacks := self._session.viewer.mouse_drag_callbacks):
            callbacks.remove(self._on_press)

    def _forget(self) -> None:
        self._plotter.drop()
        self.coefficients = None
        self.readout.clear()
        self.picture.clear()
        self.caption.setText(_INVITATION)

    def _probe(self, world: Sequence[float]) -> _Probe | None:
        viewer, subject, live = self._session.viewer, self._session.subject, self._session.live
        if not subject or viewer.dims.ndisplay == 3 or len(world) < len(subject.placement.plane_axes) + 2:
            return None
        if live:
            (plane, look), image = live, subject.image
            index = pixel_at(viewer, image.placement, image.shape, world)
            if not (index and index[: len(plane)] == plane and look.maps.detector):
                return None
            local = tuple(at - span.start for at, span in zip(index[len(plane) :], look.region, strict=True))
            if not all(0 <= at < size for at, size in zip(local, look.kept.shape, strict=True)):
                return None
            values = {name: float(values[local]) for name, values in look.maps.as_dict().items()}
            return _Probe(index, image.placement, look.maps.detector, lambda: values, look.objects_in)
        if (result := subject.finished) and (
            index := pixel_at(viewer, subject.result_placement, result.store.shape, world)
        ):
            objects = (
                partial(result.objects_in, plane=index[: len(result.store.plane_axes)])
                if result.store.manifest.objects
                else None
            )
            return _Probe(index, result.store.placement, result.detector, partial(_stored, result, index), objects)
        return None

    def _follow_cursor(self, _: Any = None) -> None:
        with self._session.plainly():
            if probe := self._probe(self._session.viewer.cursor.position):
                self._reader.start(lambda job: job.deliver(self.readout.setText, _readout(probe)))
            else:
                self._reader.drop()
                self.readout.clear()

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        active, start = viewer.layers.selection.active, np.array(event.pos)
        is_click = event.button == 1 and (active is None or active.mode == "pan_zoom")
        yield
        while event.type == "mouse_move":
            is_click &= bool(np.abs(event.pos - start).max() <= _DRAG)
            yield
        if is_click and self._session.subject:
            self._session.action(partial(self.inspect, event.position))()

    def inspect(self, world: Sequence[float]) -> None:
        session, subject = self._session, self._session.require_subject()
        image, detector, probe = subject.image, session.require_detector(), self._probe(world)
        if (
            detector.dimensions == 2
            and session.viewer.dims.ndisplay == 2
            and (index := pixel_at(session.viewer, image.placement, image.shape, world))
        ):
            self.caption.setText("Computing…")
            self._bring_forward()
            self._plotter.start(partial(self._plot, image, detector, index, probe))

    def _plot(
        self, image: Image, detector: Detector, index: tuple[int, ...], probe: _Probe | None, job: Job
    ) -> None:
        """Of several detectors, that whose widths suit the pixel."""
        width = probe.values().get("width", 0) if probe else 0
        members = detector.in_pixels(image.pixel_size, image.unit).members
        member = next(
            (
                candidate
                for candidate in members
                if float(candidate.min_width) <= width <= float(candidate.max_width)
            ),
            members[0],
        )
        job.deliver(self.picture.clear)
        found = coefficients(image, member).at(*index)
        (canvas := FigureCanvasAgg(plot_coefficients(found))).draw()
        job.deliver(self._show_plot, found, index, np.array(canvas.buffer_rgba()))

    def _show_plot(self, found: Coefficients, index: tuple[int, ...], pixels: np.ndarray) -> None:
        self.coefficients, (height, width, _) = found, pixels.shape
        self.caption.setText(f"Coefficients at y {index[-2]}, x {index[-1]}")
        self.picture.setPixmap(
            QPixmap.fromImage(QImage(pixels.data, width, height, QImage.Format.Format_RGBA8888).copy())
        )

    def _list_objects(self) -> None:
        viewer, subject = self._session.viewer, self._session.subject
        self._lister.drop()
        if not (subject and (result := subject.finished)):
            return
        try:
            if result.store.axes == "zyx":
                view = block_in_view(viewer, subject.result_placement, result.store.shape, _OBJECT_VOXELS)
            else:
                view = view_of(viewer, result.store.placement, result.store.shape)
        except InputError:
            return self._show_objects({}, ())
        if view.pixels <= _OBJECT_PIXELS or len(view.window) == 3:
            self._lister.start(partial(self._read_objects, result, view))
        else:
            self._show_objects({}, ())

    def _read_objects(self, result: Result, view: View, job: Job) -> None:
        if result.store.manifest.objects:
            table = result.objects_in(view.window, view.plane)
            tables = {"objects": table if len(table) <= layers.MOST_OBJECTS else None}
            tables["nodes"] = nodes_in(result.store, view.plane, view.window, layers.MOST_OBJECTS)
            job.deliver(self._show_objects, tables, view.plane)

    def _show_objects(self, tables: dict[str, pd.DataFrame | None], plane: Plane) -> None:
        for role in ("objects", "nodes"):
            for layer in layers.find(self._session.viewer, self._session.subject, layers.RESULT, role)[:1]:
                layers.set_objects(layer, table := tables.get(role), plane)
                layer.name = f"{role} (zoom in)" if table is None else role


def _stored(result: Result, index: tuple[int, ...]) -> dict[str, float]:
    store, planes = result.store, len(result.store.plane_axes)
    values: Any = store.maps.read(0, index[:planes], _around(index[planes:], 0)).ravel() if store.map_names else []
    return dict(zip(store.map_names, map(float, values), strict=True))


def _around(pixel: Sequence[int], reach: int) -> Window:
    return tuple(slice(max(at - reach, 0), at + reach + 1) for at in pixel)


def _readout(probe: _Probe) -> str:
    (y, x), place, words = probe.pixel[-2:], probe.placement, []
    for name, value in probe.values().items():
        if name in ("orientation", "elevation"):
            words.append(f"{name.replace('orientation', 'angle')} {math.degrees(value):.1f}°")
        elif name == "width":
            factor, unit, _ = shown_unit(name, place.pixel_size, place.unit)
            words.append(f"width {value:.3g} px" + (f" ({value * factor:.3g} {unit})" if place.pixel_size else ""))
        else:
            words.append(f"{name} {_figure(value)}")
    shown = ", ".join(word for word in words if " nan" not in word)
    depth = f"z {probe.pixel[-3] + place.first_plane('z')}, " if probe.detector.dimensions == 3 else ""
    first = f"{depth}y {y + place.offset[0]}, x {x + place.offset[1]}: {shown}".strip(": ")
    return f"{first}\n{_nearest_object(probe)}".strip()


def _figure(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _nearest_object(probe: _Probe) -> str:
    pixel = probe.pixel[-probe.detector.dimensions :]
    reach = math.ceil(max(float(member.max_width) for member in probe.detector.members) / 2)
    if not (probe.objects_in and len(table := probe.objects_in(_around(pixel, reach)))):
        return ""
    nearest = table.iloc[np.linalg.norm(table[list("zyx"[-len(pixel) :])].to_numpy() - pixel, axis=1).argmin()]
    kind = next(name for name in ("blob", "surface", "curve") if name in nearest)
    figures = (_measured(nearest, name, probe.placement) for name in _OBJECT_COLUMNS if name in nearest)
    return f"{kind} {int(nearest[kind])}: {', '.join(figures)}"


def _measured(row: pd.Series, name: str, place: Placement) -> str:
    """On the specimen, if its size is known."""
    if not (power := _OBJECT_COLUMNS[name]):
        return f"{name} {_figure(row[name])}"
    value, unit = row[name], "px"
    if place.pixel_size and (twin := in_unit(name, power, symbol(str(place.unit)))) in row:
        side, unit = in_readable_unit(place.pixel_size[1], place.unit)
        value = row[twin] * (side / place.pixel_size[1]) ** power
    return f"{name} {_figure(value)} {unit.replace('um', 'µm')}{' ²³'[power - 1].strip()}"
