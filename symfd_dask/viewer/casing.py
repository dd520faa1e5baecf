"""A black band under the lines that a user draws, so that they stand out from any overlay, and at any zoom."""

from typing import Any

import numpy as np

from symfd_dask.viewer import layers
from symfd_dask.viewer.geometry import placing
from symfd_dask.viewer.marks import outline_of
from symfd_dask.viewer.session import Session

_RIM = 1.5  # pixels of the canvas, on each side


class Casing:
    def __init__(self, session: Session) -> None:
        self._session, self._is_stale = session, True
        session.layers_changed.connect(self._watch)
        session.view_changed.connect(self._notice)
        session.ticked.connect(self._draw)

    def _drawn(self) -> list[Any]:
        marks = layers.find(self._session.viewer, self._session.subject, layers.MARKS)
        return [layer for layer in marks if hasattr(layer, "shape_type")]

    def _watch(self) -> None:
        for layer in self._drawn():
            for name in ("data", "visible", "translate", "affine"):
                getattr(layer.events, name).connect(self._notice)
        self._notice()

    def _notice(self, _: Any = None) -> None:
        self._is_stale = True

    def _draw(self) -> None:
        if not self._is_stale:
            return
        self._is_stale, viewer, subject = False, self._session.viewer, self._session.subject
        shown = [layer for layer in self._drawn() if layer.visible and viewer.dims.ndisplay == 2]
        pieces = np.concatenate([np.empty((0, 2, 2)), *(own for layer in shown for own in self._pieces(layer))])
        found = layers.find(viewer, subject, layers.CASING)
        if not (subject and (found or len(pieces))):
            return
        if not found:
            place = placing(subject.placement, planes=False) | {"scale": (1, 1), "translate": (0, 0)}
            looks = {"edge_color": "black", "vector_style": "line", "opacity": 1, "ndim": 2}
            named = layers.named(layers.Tag(subject, layers.CASING, "under the marks"))
            found = layers.add(viewer, [(None, named | place | looks, "vectors")])
        widest = max((max(layer.edge_width, default=0) * abs(layer.scale[-1]) for layer in shown), default=0)
        found[0].data, found[0].edge_width = pieces, widest + 2 * _RIM / viewer.scene.camera.zoom

    def _pieces(self, layer: Any) -> list[np.ndarray]:
        """Of each shape on the plane in view: its edges' starts and ways, in the world."""
        plane = np.rint(layer.world_to_data(self._session.viewer.dims.point)[:-2])
        origin, *ends = map(layer.data_to_world, np.eye(layer.ndim + 1, layer.ndim, -1))
        pieces = []
        for kind, vertices in zip(layer.shape_type, layer.data, strict=True):
            if (np.rint(vertices[0, :-2]) == plane).all():
                path = outline_of(kind, (vertices @ np.subtract(ends, origin) + origin)[:, -2:])
                path = path if kind in ("line", "path") else np.vstack([path, path[:1]])
                pieces.append(np.stack([path[:-1], np.diff(path, axis=0)], 1))
        return pieces
