"""The Mark tab: drawing marks, fitting a detector to them, and keeping them."""

import os
from functools import partial
from typing import Any

from qtpy.QtWidgets import QCheckBox, QProgressBar, QWidget

from symfd_dask.errors import InputError
from symfd_dask.fitting.fit import fit
from symfd_dask.fitting.report import FitReport
from symfd_dask.viewer import widgets
from symfd_dask.viewer.marks import COMPLETE, FEATURE, FOR_FITTING, NOT_THIS, POINTS
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.subject import Subject
from symfd_dask.viewer.worker import Job

GEOJSON = "GeoJSON (*.geojson *.json)"
DRAWINGS = "Drawings (*.geojson *.json *.gz *.zip *.roi *.shp *.gpkg)"
_TOOLS = {
    "Line": (FEATURE, "add_path", "Drag along a wanted edge or ridge"),
    "Point": (POINTS, "add", "Click the middle of a wanted blob"),
    "Outline": (FEATURE, "add_polygon_lasso", "Drag around a wanted blob"),
    "Not this": (NOT_THIS, "add_path", "Drag over what is not wanted"),
    "Fully marked": (COMPLETE, "add_rectangle", "Drag a box in which every wanted feature is marked"),
}


def draw(session: Session, role: str, mode: str) -> None:
    layer = session.marks.layer(role)
    session.viewer.layers.selection.active = layer
    layer.visible, layer.mode = True, mode


class Marking(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._worker = session, session.worker()
        action = session.action
        self.tools = {
            name: widgets.button(name, action(partial(self._draw, role, mode)), tip)
            for name, (role, mode, tip) in _TOOLS.items()
        }
        self.tools["Pan"] = widgets.button("Pan", action(self._pan), "Stop drawing")
        self.learn = QCheckBox("Train a model", checked=True)
        self.go_on = QCheckBox("Start from the model in use", checked=True)
        self.keep_channel = QCheckBox("Keep the channel")
        self.fit, self.report = widgets.button("Fit", action(self._fit)), widgets.label()
        self.cancel, self.progress = widgets.button("Cancel", action(self._cancel)), QProgressBar()
        load = action(lambda: widgets.with_file(self, self.load, DRAWINGS))
        save = action(lambda: widgets.with_file(self, self.save, GEOJSON, "marks.geojson"))
        tools = list(self.tools.values())
        widgets.stack(
            self,
            widgets.label("Mark some wanted features, and some that are not. Or mark all that lie in a box."),
            widgets.row(*tools[:3]), widgets.row(*tools[3:]), self.learn, self.go_on, self.keep_channel,
            widgets.row(self.fit, self.cancel), self.progress,
            widgets.row(widgets.button("Load marks…", load), widgets.button("Save marks…", save)), self.report,
        )  # fmt: skip
        self._worker.idle.connect(self._show_state)
        session.detector_changed.connect(self._show_state)
        session.subject_changed.connect(self._show_state)
        self._show_state()

    def _show_state(self) -> None:
        subject, feature = self._session.subject, self._session.detector.feature
        self.report.setText(str(subject.fits.get(feature, "")) if subject else "")
        self.fit.setEnabled(not self._worker.busy)
        self.cancel.setEnabled(self._worker.busy)
        self.progress.setVisible(self._worker.busy)
        self.go_on.setEnabled(self._session.detector.members[0].unet is not None)
        self.fit.setText("Fitting…" if self._worker.busy else f"Fit {self._session.detector.feature}")

    def _draw(self, role: str, mode: str) -> None:
        self._session.require_subject().image  # noqa: B018 (marks need the source)
        draw(self._session, role, mode)

    def _pan(self) -> None:
        if (layer := self._session.viewer.layers.selection.active) is not None:
            layer.mode = "pan_zoom"

    def _fit(self) -> None:
        session, marks = self._session, self._session.marks
        if not marks.count(FEATURE, POINTS):
            raise InputError("Mark some wanted features first, with Line, Point or Outline.")
        subject = session.require_subject()
        image, detector = subject.image, session.detector
        if self.keep_channel.isChecked() and detector.channel is not None:
            image = image.choosing(detector.channel)
        given = image, marks.geojson(*FOR_FITTING), detector.feature
        options: dict[str, Any] = {"learn": self.learn.isChecked(), "partial": not marks.count(COMPLETE)}
        if self.learn.isChecked() and self.go_on.isEnabled() and self.go_on.isChecked():
            options["start"] = detector

        def work(job: Job) -> None:
            def progress(stage: str, done: int, total: int) -> None:
                job.check()
                job.deliver(self._show_progress, stage, done, total)

            fit(*given, **options, report=partial(job.deliver, self._take, subject), progress=progress)

        self._worker.start(work)
        self._show_state()

    def _show_progress(self, stage: str, done: int, total: int) -> None:
        self.progress.setRange(0, max(total, 1))  # a bar without a range shows no text
        self.progress.setValue(done)
        self.progress.setFormat(f"{stage}: %p%" if total else stage)

    def _cancel(self) -> None:
        self._worker.drop()
        self._session.say("The fit is cancelled. Your marks and the detector stay as they were.")

    def _take(self, subject: Subject, report: FitReport) -> None:
        subject.fits[report.detector.feature], subject.detector = report, report.detector
        if subject is self._session.subject:
            name = next(name for name, fitted in subject.fitted.items() if fitted is report.detector)
            self._session.offer(name, report.detector)

    def load(self, path: Any) -> None:
        count = self._session.marks.load_marks(path, self._session.detector.feature == "edges")
        self._session.say(f"Loaded {count:,} marks.")

    def save(self, path: Any, roles: tuple[str, ...] = FOR_FITTING) -> None:
        marks = self._session.marks
        if not marks.count(*roles):
            raise InputError("Nothing is drawn yet.")
        marks.save(path, *roles)
        marks.count_as_saved(*roles)
        self._session.say(f"Saved {os.fspath(path)}")
