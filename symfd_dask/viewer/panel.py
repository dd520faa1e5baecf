"""The dock widget, which holds the tabs and the message."""

from functools import partial
from typing import Any

from qtpy.QtWidgets import QApplication, QComboBox, QFileDialog, QFrame, QScrollArea, QTabWidget, QWidget

from symfd_dask.viewer import layers, shelf, widgets
from symfd_dask.viewer.casing import Casing
from symfd_dask.viewer.exporting import Exporting
from symfd_dask.viewer.inspecting import Inspecting
from symfd_dask.viewer.legend import Legend
from symfd_dask.viewer.marking import Marking
from symfd_dask.viewer.running import Running
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.subject import Subject
from symfd_dask.viewer.summing import Summing
from symfd_dask.viewer.tuning import Tuning
from symfd_dask.viewer.worker import ERROR, NOTE, WARNING

_STYLES = {NOTE: "", WARNING: "background: #f5d88a; color: black", ERROR: "background: #f4b6b0; color: black"}
_KEPT_MESSAGES = 4


class Panel(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(minimumWidth=410)
        # napari hands a plugin a proxy, whose layers are not identical to themselves.
        self.session = session = Session(getattr(napari_viewer, "__wrapped__", napari_viewer), self)
        self.tabs, self.image, self.message = QTabWidget(), QComboBox(), widgets.label()
        self.tuning, self.marking, self.running = Tuning(session), Marking(session), Running(session)
        self.inspecting = Inspecting(session, partial(self.tabs.setCurrentIndex, 1))
        self.exporting, self.legend, self._casing = Exporting(session), Legend(session), Casing(session)
        self.summing = Summing(session, self.marking, self.exporting.summary_options)
        self._messages, self._listed = dict[str, str](), list[Any]()
        tabs = self.tuning, self.inspecting, self.marking, self.running, self.summing, self.exporting
        self.running.layout().addStretch()
        for name, tab in zip(("Tune", "Inspect", "Mark", "Run", "Regions", "Export"), tabs, strict=True):
            area = QScrollArea(widgetResizable=True, frameShape=QFrame.Shape.NoFrame)
            area.setWidget(tab)
            self.tabs.addTab(area, name)
        self.image.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.image.activated.connect(session.action(self._choose))
        file = widgets.button("Open…", session.action(lambda: widgets.with_file(self, session.open)))
        folder = widgets.button("Open zarr…", session.action(self._open_folder), "A result, or an image")
        top = widgets.row(self.image, file, folder)
        top.layout().setStretch(0, 1)
        widgets.stack(self, top, self.tabs, self.legend, self.inspecting.readout, self.message, stretch=False)
        self.layout().setStretch(1, 1)

        session.said.connect(self._say)
        session.layers_changed.connect(self._list_images)
        session.subject_changed.connect(self._list_images)
        session.detector_changed.connect(self._show_channel)
        session.subject_changed.connect(self._show_channel)
        for ending in (self.destroyed, QApplication.instance().aboutToQuit):
            ending.connect(partial(_end, session, self.inspecting))
        QApplication.instance().aboutToQuit.connect(shelf.rescue_work)

    def _say(self, text: str, level: str) -> None:
        if not (text or self._messages):
            return
        self._messages = dict([*self._messages.items(), (text, level)][-_KEPT_MESSAGES:]) if text else {}
        worst = max(self._messages.values(), key=list(_STYLES).index, default=NOTE)
        self.message.setStyleSheet(f"padding: 4px; {_STYLES[worst]}")
        self.message.setText("\n".join(self._messages))

    def _open_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(self, "Open"):
            self.session.open(path)

    def _list_images(self) -> None:
        self._listed = [*shelf.subjects(self.session.viewer), *self.session.strangers()]
        self.image.clear()
        self.image.addItems([subject.name for subject in self._listed])
        self.image.setCurrentIndex(
            next((at for at, subject in enumerate(self._listed) if subject is self.session.subject), -1)
        )

    def _choose(self) -> None:
        chosen = self._listed[self.image.currentIndex()]
        (self.session.choose if isinstance(chosen, Subject) else self.session.adopt)(chosen)

    def _show_channel(self) -> None:
        """Of many channels, only the first have a layer from the start."""
        viewer, subject, channel = self.session.viewer, self.session.subject, self.session.detector.channel
        if (
            subject
            and subject.whole
            and subject.location
            and channel is not None
            and not subject.whole.layout.colour
        ):
            index = subject.whole.with_channel(channel).mixture.samples[0]
            if not layers.find(viewer, subject, layers.SOURCE, str(index)):
                layers.add(viewer, [layers.channel_layer(subject, index)])


def _end(session: Session, inspecting: Inspecting, *_: Any) -> None:
    session.close()
    inspecting.let_go()
