"""Some of a result's objects, as a bit for each id."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from symfd_dask.results.multiscale import Multiscale
from symfd_dask.tiling import Plane, Window


class Ids:
    def __init__(self) -> None:
        self._bits = np.zeros(1, np.uint8)  # the last byte stays 0, for all later ids

    def add(self, ids: np.ndarray) -> None:
        if (needed := int(ids.max(initial=0)) // 8 + 2) > len(self._bits):
            self._bits = np.pad(self._bits, (0, needed))
        np.bitwise_or.at(self._bits, ids >> 3, (1 << (ids & 7)).astype(np.uint8))

    def have(self, ids: Any) -> np.ndarray:
        ids = np.asarray(ids)
        return self._bits.take(ids >> 3, mode="clip") >> (ids & 7).astype(np.uint8) & 1 > 0


@dataclass(frozen=True)
class Selection:
    table: str  # that was tested
    ids: dict[str, Ids]  # by their column: that table's, and with fibres also their curves'
    count: int

    def holds(self, rows: Any) -> np.ndarray:
        """For each row of a frame or of some columns. Objects of other kinds are not selected."""
        name = next((name for name in ("curve", *self.ids) if name in self.ids and name in rows), None)
        return self.ids[name].have(rows[name]) if name else np.zeros(len(rows[next(iter(rows))]), bool)


@dataclass(frozen=True, kw_only=True)
class SelectedLabels(Multiscale):
    ids: Ids

    @classmethod
    def of(cls, labels: Multiscale, ids: Ids) -> "SelectedLabels":
        return cls(**{field.name: getattr(labels, field.name) for field in fields(labels)}, ids=ids)

    def read(self, level: int, plane: Plane, window: Window, channel: int | None = None) -> np.ndarray:
        labels = super().read(level, plane, window, channel)
        return labels * self.ids.have(labels)
