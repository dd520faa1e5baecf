"""Small pieces that the panel's parts are built of."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QBoxLayout,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)


def label(text: str = "") -> QLabel:
    """Its text is never taken for markup, and a long path does not widen the panel."""
    widget = QLabel(text, wordWrap=True, textFormat=Qt.TextFormat.PlainText)
    widget.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    policy.setHeightForWidth(True)
    widget.setSizePolicy(policy)
    return widget


def button(text: str, action: Callable[..., Any], tip: str = "") -> QPushButton:
    widget = QPushButton(text, toolTip=tip)
    widget.clicked.connect(lambda *_: action())
    return widget


def row(*items: QWidget) -> QWidget:
    widget = QWidget()
    _fill(QHBoxLayout(widget), items).setContentsMargins(0, 0, 0, 0)
    return widget


def stack(parent: QWidget, *items: QWidget, stretch: bool = True) -> None:
    layout = _fill(QVBoxLayout(parent), items)
    layout.setContentsMargins(4, 4, 4, 4)
    if stretch:
        layout.addStretch()


def _fill(layout: QBoxLayout, items: tuple[QWidget, ...]) -> QBoxLayout:
    for item in items:
        layout.addWidget(item)
    return layout


def with_file(parent: QWidget, use: Callable[[str], Any], kinds: str = "", save_as: str | None = None) -> None:
    """Ask for a file to open or, given a name to suggest, to save to. The dialog asks before it replaces one."""
    kinds = f"{kinds};;All files (*)".lstrip(";")
    if save_as is None:
        path = QFileDialog.getOpenFileName(parent, "Open", "", kinds)[0]
    else:
        path = QFileDialog.getSaveFileName(parent, "Save", save_as, kinds)[0]
    if path:
        use(path)
