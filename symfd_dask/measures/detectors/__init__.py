"""Detectors: validated, immutable descriptions of what to find. Pickles of earlier releases look for them here."""

from symfd_dask.measures.detectors.base import MAX_GAP, MAX_HALO, SingleDetector
from symfd_dask.measures.detectors.features import FEATURES, Blobs, Edges, Ridges, Sheets
from symfd_dask.measures.detectors.strongest import (
    Detector,
    Strongest,
    combine,
    from_parameters,
    require_detector,
    to_parameters,
)

__all__ = [
    "FEATURES",
    "MAX_GAP",
    "MAX_HALO",
    "Blobs",
    "Detector",
    "Edges",
    "Ridges",
    "Sheets",
    "SingleDetector",
    "Strongest",
    "combine",
    "from_parameters",
    "require_detector",
    "to_parameters",
]
