"""The Tune tab: the part in view, detected again whenever it or the detector changes."""

import threading
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QWidget

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.trial import Look, Trial
from symfd_dask.results.windows import blank_unless, inside
from symfd_dask.tiling import corner_of, shape_of
from symfd_dask.units import format_count
from symfd_dask.viewer import layers, widgets
from symfd_dask.viewer.form import Form
from symfd_dask.viewer.geometry import View, block_in_view, placing, view_of
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.worker import ERROR, Job

MOST_PIXELS, MOST_VOXELS = 5_000_000, 4_000_000
_ONE_FRAME, _LONGEST_DRAWING = 0.05, 0.3  # seconds
_AFTER_DRAWING = 10  # milliseconds; Qt draws before it serves a timer
_PATIENCE = 1000  # milliseconds until the status tells of work; each new text redraws the window


class Tuning(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._worker = session, session.worker(self._say)
        self._looks: tuple[Any, ...] = ()  # what the live layers were made for
        self._asked: tuple[Any, ...] = ()
        self._said = set[str]()
        self.form, self.status = Form(session), widgets.label()
        self.live = QCheckBox("Detect in view", checked=True)
        self._patience = QTimer(self, singleShot=True, interval=_PATIENCE)
        self._patience.timeout.connect(lambda: self.status.setText("Detecting…"))
        widgets.stack(self, self.live, self.status, self.form)
        self.live.toggled.connect(lambda _: self._update())
        session.subject_changed.connect(self._follow_subject)
        session.detector_changed.connect(self._follow_detector)
        session.view_changed.connect(self._update)

    def _follow_subject(self) -> None:
        subject, self._asked = self._session.subject, ()
        self._said.clear()
        self.live.setChecked(bool(subject and subject.whole and not subject.finished))
        self._update()

    def _follow_detector(self) -> None:
        self._said.clear()
        self.live.setChecked(True)
        self._update()

    def _say(self, text: str, level: str) -> None:
        """A warning is given once, and not again with each pan."""
        if level == ERROR:
            self._clear("Nothing is detected.")
        if level == ERROR or text not in self._said:
            self._session.say(text, level)
        self._said.add(text)

    def _update(self) -> None:
        session, subject = self._session, self._session.subject
        self._cover_result(self.live.isChecked())
        if not (subject and self.live.isChecked()):
            return self._clear("")
        try:
            image, detector = subject.image, session.require_detector()
            if detector.dimensions == 3:
                view = block_in_view(session.viewer, image.placement, subject.require_volume().shape, MOST_VOXELS)
            else:
                view = view_of(session.viewer, image.placement, image.shape)
        except InputError as error:
            return self._clear("Nothing is detected until that is put right." if session.problem else str(error))
        if view.pixels > MOST_PIXELS:
            return self._clear(
                f"Zoomed too far out: {view.pixels / 1e6:,.1f} megapixels are in view, and up to "
                f"{MOST_PIXELS / 1e6:g} are detected. Zoom in."
            )
        if (asked := (subject.trial, detector, view)) != self._asked:
            same_view, self._asked, measured = asked[::2] == self._asked[::2], asked, threading.Event()
            live = layers.find(session.viewer, subject, layers.LIVE)
            hidden = {layer.metadata["symfd"].role for layer in live if not layer.visible}
            self._patience.start()
            self._worker.start(partial(self._detect, *asked, hidden, measured))
            if same_view:  # a quick answer, as to a new threshold, then shares one frame with the form
                measured.wait(_ONE_FRAME)

    def _cover_result(self, cover: bool) -> None:
        """A stored result and a trial would only hide each other."""
        for layer in layers.find(self._session.viewer, self._session.subject, layers.RESULT):
            if cover and layer.visible:
                layer.visible, layer.metadata["covered"] = False, True
            elif not cover and layer.metadata.pop("covered", False):
                layer.visible = True

    def _clear(self, status: str) -> None:
        self._worker.drop()
        self._asked, self._session.live = (), None
        self._report(status)
        if not status:
            self._session.remove(self._session.subject, layers.LIVE)
        for layer in layers.find(self._session.viewer, self._session.subject, layers.LIVE):
            _empty(layer)

    def _report(self, status: str) -> None:
        self._patience.stop()
        self.status.setText(status)

    def _detect(
        self, trial: Trial, detector: Detector, view: View, hidden: set[str], measured: threading.Event, job: Job
    ) -> None:
        """The hidden layers wait for the objects, so that the others are drawn sooner."""
        look = trial.look(detector, view.window, view.plane, job.check)
        blank = blank_unless(look.kept)
        maps, drawn = look.maps.as_dict(), threading.Event()
        first = {name: values * blank for name, values in maps.items() if name not in hidden}
        job.deliver(self._show_maps, view, look, first, drawn)
        measured.set()
        drawn.wait(_LONGEST_DRAWING)  # the objects would take the interpreter from it
        rest = {name: values * blank for name, values in maps.items() if name not in first}
        job.check()
        table = look.objects_in(view.window)
        job.deliver(self._show_objects, view, look, rest, table)

    def _show_maps(self, view: View, look: Look, shown: dict[str, np.ndarray], drawn: threading.Event) -> None:
        session, detector = self._session, look.maps.detector
        assert detector
        looks = (
            session.subject,
            session.require_subject().level,
            detector.feature,
            layers.labels_shown(detector),
            detector.dimensions,
        )
        if looks != self._looks:
            session.remove(session.subject, layers.LIVE)
        self._looks, session.live = looks, (view.plane, look)
        for name, values in shown.items():
            self._put_map(view, detector, name, values)
        QTimer.singleShot(_AFTER_DRAWING, drawn.set)

    def _put_map(self, view: View, detector: Detector, name: str, values: np.ndarray) -> None:
        """The colours' range stays, with any change by the user, unless it is of other features."""
        sample = values[..., ::4, ::4]
        layer = self._put(
            view, name, values, "image", partial(layers.map_looks, name, detector, detector.map_names, sample)
        )
        sought = [
            (member.min_width, member.max_width, member.channel, getattr(member, "polarity", None))
            for member in detector.members
        ]
        if name in ("width", "height") and layer.metadata.get("sought") != sought and np.isfinite(sample).any():
            layer.metadata["sought"] = sought
            layer.contrast_limits_range = layer.contrast_limits = layers.map_range(name, detector, sample)

    def _show_objects(self, view: View, look: Look, hidden: dict[str, np.ndarray], table: pd.DataFrame) -> None:
        session, subject, detector = self._session, self._session.require_subject(), look.maps.detector
        assert detector
        for name, values in hidden.items():
            self._put_map(view, detector, name, values)
        outlined = (name := layers.labels_shown(detector)) == "outlines"
        ids = look.objects.outlines if outlined else look.objects.mask.view(np.uint8)
        layer = self._put(view, name, ids, "labels", partial(dict, opacity=1, visible=outlined))
        if outlined and not layer.contour:
            layer.contour = 1
        tables = {"objects": table}
        if "curve" in table:
            tables["nodes"] = inside(look.objects.nodes, view.window)
        for role, rows in tables.items():
            tag = layers.Tag(subject, layers.LIVE, role)
            [layer, *_] = layers.find(session.viewer, *tag[:3]) or layers.add(
                session.viewer, [layers.objects_layer(tag, subject.image.placement)]
            )
            layers.set_objects(layer, rows if len(rows) <= layers.MOST_OBJECTS else None, view.plane)
        contrasts = ", ".join(f"{member.min_contrast:g}" for member in detector.members)
        where = (
            "view" if len(view.window) == 2 else f"the middle {' × '.join(map(str, shape_of(view.window)))} voxels"
        )
        found = format_count(len(table), detector.feature, detector.dimensions)
        self._report(f"{found} in {where}. min_contrast is {contrasts}.")

    def _put(self, view: View, name: str, values: np.ndarray, kind: str, looks: Any) -> Any:
        viewer, subject = self._session.viewer, self._session.require_subject()
        place = placing(subject.image.placement, [*view.plane, *corner_of(view.window)])
        tag, data = layers.Tag(subject, layers.LIVE, name), values.reshape(*[1] * len(view.plane), *values.shape)
        if not (found := layers.find(viewer, *tag[:3])):
            return layers.add(viewer, [(data, layers.named(tag) | place | looks(), kind)])[0]
        if not np.array_equal(found[0].translate, place["translate"]):
            found[0].translate = place["translate"]
        found[0].data = data
        return found[0]


def _empty(layer: Any) -> None:
    """The layer stays, and so does how the user has set it."""
    if layers.tag_of(layer).role in ("objects", "nodes"):  # type: ignore[union-attr]
        layers.set_objects(layer, None)
    elif layer.data.size > 1:
        layer.data = np.full((1,) * layer.ndim, np.nan if layer.dtype.kind == "f" else 0, layer.dtype)
