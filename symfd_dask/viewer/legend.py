"""What the colours in view mean: the uppermost map's scale, and the kinds of nodes and marks."""

from typing import Any

import numpy as np
from qtpy.QtWidgets import QLabel, QWidget

from symfd_dask.plotting.colours import COLOUR_MAPS, NODE_STYLES, shown_unit
from symfd_dask.viewer import layers, widgets
from symfd_dask.viewer.marks import COLOURS_OF_ROLES
from symfd_dask.viewer.session import Session

_STOPS = np.linspace(0.001, 0.999, 25)


class Legend(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._shown = session, tuple[Any, ...]()
        self.name, self.low, self.high, self.keys = QLabel(), QLabel(), QLabel(), QLabel(wordWrap=True)
        self._bar = QLabel()
        self._scale = widgets.row(self.name, self.low, self._bar, self.high)
        self._scale.layout().setStretch(2, 1)
        widgets.stack(self, self._scale, self.keys, stretch=False)
        session.ticked.connect(self._follow)

    def _follow(self) -> None:
        subject = self._session.subject
        tagged = ((layers.tag_of(layer), layer) for layer in self._session.viewer.layers if layer.visible)
        ours = [
            (tag, layer) for tag, layer in tagged if tag and tag.subject is subject and tag.group != layers.SOURCE
        ]
        tag, top = next(((tag, layer) for tag, layer in ours[::-1] if tag.role in COLOUR_MAPS), (None, None))
        roles = [tag.role for tag, _ in ours]
        state = roles, id(top), top and (tuple(top.contrast_limits), top.colormap.name), subject and subject.level
        if state == self._shown:
            return
        self._shown = state
        keys = {meaning: colour for meaning, _, colour in NODE_STYLES.values() if "nodes" in roles}
        keys |= {role: colour for role, colour in COLOURS_OF_ROLES.items() if role in roles}
        self.keys.setText(
            " &nbsp; ".join(f'<font color="{colour}">●</font>&nbsp;{name}' for name, colour in keys.items())
        )
        self.keys.setVisible(bool(keys))
        self._scale.setVisible(top is not None)
        if subject and tag and top is not None:
            place = subject.result_placement if tag.group == layers.RESULT else subject.image.placement
            shown = shown_unit(tag.role, place.pixel_size, place.unit)
            self.name.setText(shown.label)
            for label, limit in zip((self.low, self.high), top.contrast_limits, strict=True):
                label.setText(f"{limit * shown.factor:.4g}")
            colours = (255 * top.colormap.map(_STOPS)[:, :3]).astype(int).tolist()
            stops = ", ".join(f"stop: {at:.3f} rgb{tuple(own)}" for at, own in zip(_STOPS, colours, strict=True))
            self._bar.setStyleSheet(f"background: qlineargradient(x1: 0, x2: 1, {stops})")
