"""What the panel's parts share: the subject, the detector, and the message."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from qtpy.QtCore import QEventLoop, QObject, QTimer, Signal

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector, Ridges
from symfd_dask.pipeline.trial import Look
from symfd_dask.results.result import Result
from symfd_dask.storage.locations import redact
from symfd_dask.viewer import layers, shelf
from symfd_dask.viewer.geometry import placing, sight
from symfd_dask.viewer.marks import Marks
from symfd_dask.viewer.subject import Subject, open_subject, subject_of_layer
from symfd_dask.viewer.worker import NOTE, WARNING, Say, Worker, plainly

_TICK = 60  # milliseconds for which the view must rest before it is worked on
_POLL = 5
_TICKS_PER_REDRAW = 8  # of a source whose coarse levels are being made


class Session(QObject):
    subject_changed = Signal()  # or its result; the detector has followed it
    detector_changed = Signal()
    offered = Signal(str, object)
    view_changed = Signal()
    layers_changed = Signal()
    ticked = Signal()
    said = Signal(str, str)  # a text and its level; no text clears the message

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self.viewer = viewer
        self.subject: Subject | None = None
        self._detector: Detector = Ridges()
        self.problem: str | None = None  # why the form spells no detector; `detector` is then the last that it did
        self.live: tuple[tuple[int, ...], Look] | None = None  # the plane and the part that is detected in view
        self._workers = list[Worker]()
        self._seen = self._announced = sight(viewer)
        self._ticks, self._layers_changed = 0, True
        self._timer = QTimer(self, interval=_TICK, timeout=self._tick)
        self._timer.start()
        viewer.layers.events.removing.connect(self._before_removal)
        viewer.layers.events.inserted.connect(self._notice_layers)
        viewer.layers.events.removed.connect(self._notice_layers)

    @property
    def detector(self) -> Detector:
        return self._detector

    @detector.setter
    def detector(self, detector: Detector) -> None:
        self._detector, self.problem = detector, None
        if self.subject:
            self.subject.detector = detector

    @property
    def busy(self) -> bool:
        if self._layers_changed or any(worker.busy for worker in self._workers):
            return True
        reducing = any(tag.pyramid.busy for _, tag in self._tagged() if tag.pyramid)
        return reducing or sight(self.viewer) != self._announced

    def wait(self, seconds: float = 300) -> None:
        """For scripts: handle events until all work is done and shown."""
        end, loop = time.monotonic() + seconds, QEventLoop()
        while True:
            # Only a real loop deletes widgets, such as the progress bar that keeps napari's spinner redrawing.
            QTimer.singleShot(_POLL, loop.quit)
            loop.exec()
            if not self.busy:
                return
            if time.monotonic() > end:
                raise TimeoutError(f"The viewer is still busy after {seconds} s.")

    def worker(self, say: Say | None = None) -> Worker:
        self._workers.append(Worker(say or self.say, self))
        return self._workers[-1]

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # Qt has deleted it already
            self._timer.stop()
        for worker in self._workers:
            worker.drop()

    def say(self, text: str, level: str = NOTE) -> None:
        self.said.emit(redact(text), level)

    def plainly(self) -> contextlib.AbstractContextManager[None]:
        return plainly(self.say)

    def action(self, function: Callable[[], Any]) -> Callable[..., None]:
        """For a widget's signal. It clears the last message, and a mistake becomes the next."""

        def act(*_: Any) -> None:
            self.say("")
            with self.plainly():
                function()

        return act

    def require_subject(self) -> Subject:
        if self.subject is None:
            raise InputError("Open an image first.")
        return self.subject

    def require_result(self) -> Result:
        if not (result := self.require_subject().finished):
            raise InputError("That needs a finished result. Run the detector first, or open a result.")
        return result

    def resize(self, name: str, size: str) -> None:
        """Open the image again with another `pixel_size` or `z_step`; or with the file's, if the size is empty."""
        subject = self.require_subject()
        if not subject.location:
            raise InputError(
                "The size of another reader's layer is its scale. Open its file with this panel's Open."
            )
        flags: dict[str, Any] = subject.flags | {name: size or None}
        opened, had_result = (
            open_subject(subject.location, volume=subject.is_volume, **flags),
            bool(subject.result),
        )
        shelf.put_away(self.viewer)
        subject.whole, subject.flags, subject.remarks, subject.result = (
            opened.whole,
            opened.flags,
            opened.remarks,
            None,
        )
        for layer in subject.shelved:
            place = placing(subject.placement, planes=layer.ndim > 2)
            layer.scale, layer.translate, layer.units = place["scale"], place["translate"], place["units"]
        self.choose(subject)
        if had_result:
            self.say("The result has the old size, and is put away. Run again, and replace it.", WARNING)

    def require_detector(self) -> Detector:
        if self.problem:
            raise InputError(self.problem)
        return self.detector

    @property
    def marks(self) -> Marks:
        return Marks(self.viewer, self.require_subject())

    def offer(self, name: str, detector: Detector) -> None:
        """Make this the detector, and list it beside the presets."""
        self.offered.emit(name, detector)

    def open(self, path: Any) -> None:
        self.show(open_subject(path))

    def show(self, subject: Subject) -> None:
        self.choose(shelf.admit(self.viewer, subject))

    def show_result(self, subject: Subject, result: Result | None, choose: bool = True) -> None:
        """Without `choose`, the subject and the form stay as they are."""
        self.remove(subject, layers.RESULT)
        subject.result = result
        if choose:
            self.choose(subject)
        elif subject is self.subject:
            layers.add(self.viewer, layers.result_layers(subject))

    def remove(self, subject: Subject | None, group: str) -> None:
        layers.remove(self.viewer, layers.find(self.viewer, subject, group))

    def strangers(self) -> list[Any]:
        """The image layers that something else has opened, and that are no subject yet."""
        from napari.layers import Image

        return [layer for layer in self.viewer.layers if isinstance(layer, Image) and not layers.tag_of(layer)]

    def adopt(self, layer: Any) -> None:
        subject = subject_of_layer(layer)
        layer.metadata["symfd"] = layers.Tag(subject, layers.SOURCE, "None")
        self.choose(subject)

    def choose(self, subject: Subject | None) -> None:
        """Work on this one, and put the others away."""
        shelf.put_away(self.viewer, but=subject)
        self.subject, self.live = subject, None
        if subject:
            self.detector = subject.detector or subject.suited(self.detector)
            if shelf.take_out(self.viewer, subject):
                self.viewer.dims.ndisplay = 3 if subject.is_volume else 2
                self.viewer.reset_view()
            for layer in layers.find(self.viewer, subject, layers.RESULT, "outlines"):
                layer.contour = 1
            self.viewer.canvas.overlays.scale_bar.visible = bool(subject.placement.pixel_size)
            while subject.remarks:
                self.say(subject.remarks.pop(0), WARNING)
        self.subject_changed.emit()

    def _tagged(self) -> Iterator[tuple[Any, layers.Tag]]:
        return ((layer, tag) for layer in list(self.viewer.layers) if (tag := layers.tag_of(layer)))

    def _before_removal(self, _: Any = None) -> None:
        layers.enter_canvas(self.viewer)

    def _notice_layers(self, _: Any = None) -> None:
        self._layers_changed = True

    def _tick(self) -> None:
        with self.plainly():
            if self._layers_changed:
                self._layers_changed = False
                self._follow_layers()
                self.layers_changed.emit()
            now, earlier, self._ticks = sight(self.viewer), self._seen, self._ticks + 1
            self._seen = now
            if now == earlier != self._announced:
                self._announced = now
                self.view_changed.emit()
            self.ticked.emit()
            for layer, tag in self._tagged():
                due = tag.pyramid and not (tag.pyramid.busy and self._ticks % _TICKS_PER_REDRAW)
                if tag.pyramid and due and tag.pyramid.take_news():
                    # A refresh would leave the coarsest level as napari first read it.
                    layer.data = list(layer.data)

    def _follow_layers(self) -> None:
        """napari's own menus open and close images too."""
        shown = [tag.subject for _, tag in self._tagged() if tag.group in (layers.SOURCE, layers.RESULT)]
        if self.subject not in shown and (shown or self.subject):
            self.choose(shown[-1] if shown else None)
        elif not self.subject and (strangers := self.strangers()):
            self.adopt(strangers[-1])
