"""A form for a detector's fields, made from their declarations."""

import dataclasses
from functools import partial
from typing import Any, Literal, get_args, get_origin

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLineEdit, QSlider, QWidget
from superqt import QCollapsible

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, Detector
from symfd_dask.measures.detectors.base import PLANAR_FIELDS
from symfd_dask.measures.presets import preset, presets
from symfd_dask.units import symbol
from symfd_dask.validation import from_text
from symfd_dask.viewer import shelf, widgets
from symfd_dask.viewer.command import as_text
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.subject import Subject

_MAIN = ("min_width", "max_width", "polarity", "min_contrast", "threshold", "min_length", "outlines", "meshes")
_ELSEWHERE = ("channel", "model", "dimensions", "z_step", "spacing")
_SLIDER_STEPS = 100
_OF_RESULT = "the result's"


class Form(QWidget):
    """It keeps `session.detector` up to date. `fields` has a widget for each of the feature's fields."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._pending = session, dict[str, Any]()
        self._starts: dict[str, Detector] = {f"default {name}": kind() for name, kind in FEATURES.items()}
        self._starts |= {name: preset(name) for name in presets()}
        self.start, self.channel, self.level = QComboBox(), QComboBox(), QComboBox()
        self.start.addItems(list(self._starts))
        self.start.setPlaceholderText("as set below")
        for name, purpose in presets().items():
            self.start.setItemData(self.start.findText(name), purpose, Qt.ItemDataRole.ToolTipRole)
        self.start.setCurrentText(f"default {session.detector.feature}")
        self.start.activated.connect(session.action(self._begin))
        self.channel.activated.connect(session.action(lambda: self._change("channel", self.channel.currentData())))
        self.level.activated.connect(session.action(self._change_level))
        self.fields = dict[str, QWidget]()

        choices, main, rest = QWidget(), QWidget(), QWidget()
        self._choices, self._main, self._rest = (QFormLayout(widget) for widget in (choices, main, rest))
        for layout in (self._choices, self._main, self._rest):
            layout.setContentsMargins(0, 0, 0, 0)
        for name, box in (("preset", self.start), ("channel", self.channel), ("level", self.level)):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            self._choices.addRow(name, box)
        self.volume = QCheckBox(toolTip="take a stack as one volume, and not plane by plane")
        self.volume.clicked.connect(
            session.action(lambda: self._change("dimensions", 2 + self.volume.isChecked()))
        )
        self._choices.addRow("3-D", self.volume)
        self.sizes = {
            name: QLineEdit(toolTip="such as 0.25um; empty it for the file's") for name in ("pixel_size", "z_step")
        }
        for name, box in self.sizes.items():
            box.editingFinished.connect(session.action(partial(self._resize, name)))
            self._choices.addRow(name.replace("_", " "), box)
        self.more = QCollapsible("More")
        self.more.addWidget(rest)
        widgets.stack(self, choices, main, self.more, stretch=False)
        self._lay_out(session.detector.feature)
        self._display()
        session.offered.connect(self._take)
        session.subject_changed.connect(self._follow_subject)

    def _lay_out(self, feature: str) -> None:
        for layout in (self._main, self._rest):
            while layout.rowCount():
                layout.removeRow(0)
        declared = {field.name: field for field in dataclasses.fields(FEATURES[feature])}
        names = [name for name in dict.fromkeys((*_MAIN, *declared)) if name in declared]
        self.fields = {name: self._widget(declared[name]) for name in names if name not in _ELSEWHERE}
        self._feature, self.slider = feature, QSlider(Qt.Orientation.Horizontal, maximum=_SLIDER_STEPS)
        self.slider.valueChanged.connect(
            self._session.action(lambda: self._change("threshold", self.slider.value() / _SLIDER_STEPS))
        )
        self.fields["threshold"].setMaximumWidth(56)
        for name, widget in self.fields.items():
            shown = widgets.row(widget, self.slider) if name == "threshold" else widget
            (self._main if name in _MAIN else self._rest).addRow(name, shown)

    def _widget(self, field: dataclasses.Field) -> QWidget:
        name, action = field.name, self._session.action
        if field.type is bool:
            widget = QCheckBox()
            widget.clicked.connect(action(lambda: self._change(name, widget.isChecked())))
        elif get_origin(field.type) is Literal:
            widget = QComboBox()
            widget.addItems(get_args(field.type))
            widget.activated.connect(action(lambda: self._change(name, widget.currentText())))
        else:
            widget = QLineEdit(placeholderText="varies")
            change = action(lambda: self._change(name, _Typed(widget.text().strip() or as_text(field.default))))
            widget.editingFinished.connect(lambda: widget.isModified() and change())
        widget.setToolTip(field.metadata["help"])
        return widget

    def _display(self) -> None:
        detector, self._pending = self._session.detector, {}
        if detector.feature != self._feature:
            self._lay_out(detector.feature)
        self.volume.setChecked(is_volume := detector.dimensions == 3)
        subject = self._session.subject
        self._choices.setRowVisible(self.volume, is_volume or bool(subject and subject.placement.plane_axes))
        for name, widget in self.fields.items():
            widget.setEnabled(not (is_volume and name in (*PLANAR_FIELDS, "meshes")))
            first, *others = dict.fromkeys(getattr(member, name) for member in detector.members)
            if isinstance(widget, QCheckBox):
                widget.setChecked(first)
            elif isinstance(widget, QComboBox):
                widget.setCurrentText(first)
            else:
                widget.setText("" if others else as_text(first))
        self.slider.blockSignals(True)
        self.slider.setValue(round(detector.threshold * _SLIDER_STEPS))
        self.slider.blockSignals(False)
        self.channel.setCurrentIndex(self.channel.findData(detector.channel))

    def _change(self, name: str, value: Any) -> None:
        """Changes that make no detector yet, such as a min_width above max_width, wait for the next."""
        self._pending[name] = value
        if isinstance(widget := self.fields.get(name), QLineEdit):
            widget.setModified(False)
        try:
            changes = {
                key: from_text(value, key) if isinstance(value, _Typed) else value
                for key, value in self._pending.items()
            }
            detector = self._session.detector.replace(**changes)
        except InputError as error:
            self._session.problem = str(error)
            self._session.detector_changed.emit()
            raise
        self._use(detector)

    def _use(self, detector: Detector) -> None:
        self._session.detector = detector
        self._display()
        self._session.detector_changed.emit()

    def _begin(self) -> None:
        """A detector that names no channel of this image keeps the present one."""
        detector, subject = self._starts[self.start.currentText()], self._session.subject
        channel = self._session.detector.channel if subject else detector.channel
        if self.volume.isChecked() and self.start.currentText().startswith("default"):
            detector = detector.replace(dimensions=3)
        try:
            if subject and detector.channel is not None:
                subject.image.preferring(detector.channel)  # warns of a stain without colour
                channel = subject.own_channel(detector.channel)
        finally:
            self._use(detector.replace(channel=channel))

    def _list(self, name: str, detector: Detector) -> None:
        if name not in self._starts:
            self.start.insertItem(0, name)
        self._starts[name] = detector
        self.start.setCurrentText(name)

    def _take(self, name: str, detector: Detector) -> None:
        self._list(name, detector)
        with self._session.plainly():
            self._begin()

    def _change_level(self) -> None:
        self._session.require_subject().level = self.level.currentData()
        self._session.detector_changed.emit()

    def _resize(self, name: str) -> None:
        if (box := self.sizes[name]).isModified():
            box.setModified(False)
            self._session.resize(name, box.text().strip())

    def _show_sizes(self, subject: Subject | None) -> None:
        for name, box in self.sizes.items():
            self._choices.setRowVisible(
                box, bool(subject and (name == "pixel_size" or subject.placement.plane_axes))
            )
            box.setText(as_text(subject.flags[name]) if subject and name in subject.flags else "")
        if subject:
            place, depth = subject.placement, subject.placement.coordinates.get("z")
            sides = " × ".join(f"{side:.5g}" for side in dict.fromkeys(place.full_pixel_size or ()))
            self.sizes["pixel_size"].setPlaceholderText(
                f"{sides} {symbol(str(place.unit))}" if sides else "unknown"
            )
            step = f"{abs(depth.step):.5g} {symbol(depth.unit or '')}" if depth else "unknown"
            self.sizes["z_step"].setPlaceholderText(step)

    def _follow_subject(self) -> None:
        subject = self._session.subject
        self._show_sizes(subject)
        self.channel.clear()
        self.level.clear()
        if subject and subject.whole:
            for channel in subject.channels:
                self.channel.addItem(str(subject.whole.with_channel(channel or 0).channel), channel)
            for level in subject.levels:
                self.level.addItem("{}: {} × {}".format(level, *subject.whole.layout.shape(level)[-2:]), level)
            self.level.setCurrentIndex(self.level.findData(subject.level))
        for box in (self.channel, self.level):
            self._choices.setRowVisible(box, box.count() > 1)
        if subject:
            self._display()
            self._list_detectors(subject)

    def _list_detectors(self, subject: Subject) -> None:
        """Those of every image's fits, and of this one's result."""
        detector = self._session.detector
        if self._starts.pop(_OF_RESULT, None):
            self.start.removeItem(self.start.findText(_OF_RESULT))
        for other in shelf.subjects(self._session.viewer):
            for name, fitted in other.fitted.items():
                self._list(name, fitted)
        if subject.result:
            self._list(_OF_RESULT, subject.suited(detector))
        listed = (self._starts[self.start.itemText(at)] for at in range(self.start.count()))
        same = (at for at, preset in enumerate(listed) if preset.replace(channel=detector.channel) == detector)
        self.start.setCurrentIndex(next(same, -1))


class _Typed(str):
    """Text that is yet to be read as a value."""
