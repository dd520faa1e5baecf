"""The Run tab: the detector as a file or a command, and the whole image's run."""

import os
from functools import partial
from typing import Any

from qtpy.QtWidgets import QApplication, QCheckBox, QLineEdit, QProgressBar, QWidget

from symfd_dask.measures.config import check_config_name, load_config, save_config
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.run import run
from symfd_dask.results.describe import is_result
from symfd_dask.results.result import Result, open_result
from symfd_dask.sources.image import Image
from symfd_dask.storage.locations import is_url, normalise, redact
from symfd_dask.storage.output_file import check_not_an_input
from symfd_dask.units import format_count
from symfd_dask.viewer import widgets
from symfd_dask.viewer.command import command_words, quoted
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.subject import Subject
from symfd_dask.viewer.worker import WARNING, Job

_CONFIGS = "Detectors (*.toml *.mat)"


class Running(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._worker, self._configs = session, session.worker(), dict[Detector, str]()
        self._cancelled, self._output_is_typed = False, False
        self._set_aside: Subject | None = None  # whose result is not shown while the run writes to it
        action = session.action
        self.output, self.overwrite = QLineEdit(), QCheckBox("Replace an earlier result (--overwrite)")
        self.run = widgets.button("Run", action(self._run))
        self.cancel = widgets.button("Cancel", action(self._cancel))
        self.copy, self.progress = widgets.button("Copy the command", action(self._copy)), QProgressBar()
        load = action(lambda: widgets.with_file(self, self.load, _CONFIGS))
        save = action(lambda: widgets.with_file(self, self.save, _CONFIGS, f"{session.detector.feature}.toml"))
        widgets.stack(
            self,
            widgets.row(widgets.button("Load detector…", load), widgets.button("Save detector…", save)),
            widgets.label("Result"), self.output, self.overwrite, self.copy, widgets.row(self.run, self.cancel),
            self.progress, stretch=False,
        )  # fmt: skip
        self.output.textEdited.connect(lambda text: setattr(self, "_output_is_typed", bool(text)))
        self._worker.idle.connect(self._ended)
        session.subject_changed.connect(self._follow_subject)
        session.detector_changed.connect(self._suggest_output)
        self._show_state()

    def _follow_subject(self) -> None:
        self._output_is_typed = False
        self._suggest_output()

    def _suggest_output(self) -> None:
        subject, feature = self._session.subject, self._session.detector.feature
        if not subject or self._output_is_typed or self._worker.busy:
            return
        if (result := subject.result) and result.detector.feature == feature and _covers_all(result, subject):
            return self.output.setText(result.path)
        folder = os.path.dirname(subject.location) if subject.location and not is_url(subject.location) else ""
        stem = subject.name.partition(".")[0].replace(os.sep, "-")
        self.output.setText(normalise(os.path.join(folder, f"{stem}-{feature}.ome.zarr")))

    def _show_state(self) -> None:
        self.run.setEnabled(not self._worker.busy)
        self.cancel.setEnabled(self._worker.busy and not self._cancelled)
        self.progress.setVisible(self._worker.busy)

    def load(self, path: Any) -> None:
        self._session.offer(os.path.basename(path), load_config(path))

    def save(self, path: Any) -> None:
        detector, subject = self._session.require_detector(), self._session.subject
        check_config_name(path)
        check_not_an_input(location := normalise(path), [subject.location] if subject else [])
        save_config(detector, location, overwrite=True)
        self._configs = {detector: file for detector, file in self._configs.items() if file != location} | {
            detector: location
        }
        if subject:
            subject.saved_detectors.append(detector)
        self._session.say(f"Saved {location}")

    def _copy(self) -> None:
        subject, detector = self._session.require_subject(), self._session.require_detector()
        words = command_words(subject, detector, self.output.text(), self._configs.get(detector))
        text = quoted([*words, "--overwrite"] if self.overwrite.isChecked() else words)
        QApplication.clipboard().setText(text)
        self._session.say(f"Copied: {text}")
        if any(redact(text) != text for text in (str(subject.location), self.output.text())):
            self._session.say("The credentials in a URL were left out.", WARNING)

    def _run(self) -> None:
        subject, detector = self._session.require_subject(), self._session.require_detector()
        image, output = subject.image, normalise(self.output.text())
        if subject.result and subject.result.store.location == output:
            self._set_aside = subject
            self._session.show_result(subject, None, choose=False)
        self._output, self._cancelled = output, False
        self._show_progress("starting", 0, 0)
        self._worker.start(partial(self._work, subject, image, detector, output, self.overwrite.isChecked()))
        self._show_state()

    def _work(
        self, subject: Subject, image: Image, detector: Detector, output: str, overwrite: bool, job: Job
    ) -> None:
        def progress(stage: str, done: int, total: int) -> None:
            job.check()
            job.deliver(self._show_progress, stage, done, total)

        job.deliver(
            self._finished, subject, detector, run(image, output, detector, overwrite=overwrite, progress=progress)
        )

    def _show_progress(self, stage: str, done: int, total: int) -> None:
        self.progress.setRange(0, total)
        self.progress.setValue(done)
        self.progress.setFormat(f"{stage}: %v of %m")
        if done:  # so that the next Run continues this one
            self.overwrite.setChecked(False)

    def _cancel(self) -> None:
        self._cancelled = True
        self._worker.drop()
        self._session.say("Cancelling, once the tiles in work are stored…")
        self._show_state()

    def _finished(self, subject: Subject, detector: Detector, result: Result) -> None:
        self._set_aside, subject.ran, subject.channel = None, detector, detector.channel
        has_moved_on = (self._session.subject, self._session.detector) != (subject, detector)
        self._session.show_result(subject, result, choose=not has_moved_on)
        found = format_count(result.summary["objects"], detector.feature, detector.dimensions)
        self._session.say(f"Found {found}. Result: {result.path}")
        for hint in filter(None, map(result.summary.get, ("hint", "planes_hint"))):
            self._session.say(hint, WARNING)

    def _ended(self) -> None:
        self._show_state()
        subject, self._set_aside = self._set_aside, None
        with self._session.plainly():
            if subject and is_result(self._output):  # the run was refused or cancelled
                self._session.show_result(subject, open_result(self._output, allow_incomplete=True), choose=False)
        if self._cancelled:
            self._session.say("")
            self._session.say("Cancelled. What is finished is kept, and Run continues from there.")


def _covers_all(result: Result, subject: Subject) -> bool:
    """As a run from the panel does, which has no region or mask."""
    return bool(
        subject.whole and result.store.shape == subject.image.shape and not result.store.manifest.options.mask
    )
