"""Detectors as JSON values, and back."""

from dataclasses import fields
from typing import Any

from symfd_dask.measures.detectors.features import FEATURES
from symfd_dask.measures.detectors.strongest import Detector, combine
from symfd_dask.measures.learned.model import Model


def to_parameters(detector: Detector) -> list[dict[str, Any]]:
    """Every field of each of a detector's parts, as JSON values."""

    def plain(value: Any) -> Any:
        if isinstance(value, Model):
            return value.to_data()
        return list(value) if isinstance(value, tuple) else value

    return [{item.name: plain(getattr(part, item.name)) for item in fields(part)} for part in detector.parts]


def from_parameters(feature: str, parameters: list[dict[str, Any]]) -> Detector:
    return combine([FEATURES[feature]().replace(**values) for values in parameters])
