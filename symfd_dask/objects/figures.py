"""The few numbers that sum up many objects, in a form that adds up over tiles."""

from typing import NamedTuple

import numpy as np

from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Tables

_WIDTH_BINS = np.geomspace(0.1, 4096, 20_001)  # a median from these is within 0.03 %


class Figures(NamedTuple):
    totals: np.ndarray  # (objects, length, the measure's peak)
    width_bins: np.ndarray  # those that hold objects
    tallies: np.ndarray

    @classmethod
    def of(cls, tables: Tables, peak: float = 0.0) -> "Figures":
        widths = (tables.points if "blob" in tables.points else tables.curves).get("width", np.empty(0))
        totals = np.array([tables.objects, tables.curves["length"].sum(), peak], np.float64)
        return cls(totals, *np.unique(np.searchsorted(_WIDTH_BINS, widths), return_counts=True))

    @classmethod
    def joined(cls, parts: "list[Figures]") -> "Figures":
        totals = np.array([part.totals for part in parts])
        histogram = np.bincount(*(np.concatenate([part[column] for part in parts]) for column in (1, 2)))
        bins = np.flatnonzero(histogram)
        return cls(np.append(totals[:, :2].sum(0), totals[:, 2].max()), bins, histogram[bins].astype(np.int64))

    @property
    def peak(self) -> float:
        return float(self.totals[2])

    def summary(self, settings: Settings) -> dict[str, object]:
        count, median = int(self.totals[0]), None
        if self.tallies.any():
            middle = self.width_bins[np.searchsorted(np.cumsum(self.tallies), [(count + 1) // 2, count // 2 + 1])]
            median = round(float(_WIDTH_BINS[middle.clip(0, len(_WIDTH_BINS) - 1)].mean()), 2)
        length = round(float(self.totals[1]), 2) if settings.curves else None
        return {"objects": count, "total_length": length, "median_width": median}
