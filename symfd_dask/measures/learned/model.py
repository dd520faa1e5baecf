"""What the models of all versions share, and the plain data that they are stored as."""

import base64
import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from symfd_dask.errors import InputError

MODEL_VERSION = 2  # a version fixes all that a model's weights rely on: its layers, and what they are shown
_SHARED_KEYS = ("version", "feature", "pixel_size_um", "peak", "checksum")


class Model(ABC):
    """What `fit` has learned. Two models are equal if their data are."""

    version: ClassVar[int]
    own_keys: ClassVar[tuple[str, ...]]

    def __init__(self, feature: str, pixel_size_um: float, peak: float) -> None:
        """Of the marked images, or 0: `pixel_size_um`, and their `peak` value in units of min_contrast."""
        self.feature, self.pixel_size_um, self.peak = feature, float(pixel_size_um), float(peak)
        self.checksum = hashlib.sha256(json.dumps(self._content(), sort_keys=True).encode()).hexdigest()[:16]

    @abstractmethod
    def own_data(self) -> dict[str, Any]:
        """JSON values for its `own_keys`."""

    @classmethod
    @abstractmethod
    def of(cls, data: dict[str, Any]) -> Self:
        """From data that has every key. Raises ValueError or TypeError if a value cannot be right."""

    def _content(self) -> dict[str, Any]:
        shared = {"version": self.version, "feature": self.feature}
        return shared | {"pixel_size_um": self.pixel_size_um, "peak": self.peak} | self.own_data()

    def to_data(self) -> dict[str, Any]:
        return self._content() | {"checksum": self.checksum}

    @classmethod
    def from_data(cls, data: Any) -> "Model":
        from symfd_dask.measures.learned.unet import UNet  # both import this module
        from symfd_dask.old_models.model import OldModel

        if not isinstance(data, dict):
            raise InputError(f"model must be what fit made, not {str(data)[:40]!r}. Load its file as a config.")
        if isinstance(version := data.get("version"), int) and version > MODEL_VERSION:
            raise InputError(
                f"The model has version {version}, and this release reads up to {MODEL_VERSION}. "
                "Upgrade symfd-dask."
            )
        kind = OldModel if version == OldModel.version else UNet
        keys = (*_SHARED_KEYS, *kind.own_keys)
        if missing := [key for key in keys if key not in data]:
            raise _damaged(f"it lacks its {missing[0]}, as if the file were cut short")
        if unknown := set(data) - set(keys):
            raise _damaged(f"it has the key {min(unknown)!r}; a detector's fields go before any [model] line")
        try:
            model = kind.of(data)
        except (ValueError, TypeError, OverflowError):
            raise _damaged("its numbers are incomplete, or out of range") from None
        if model.checksum != data["checksum"] or version != kind.version:
            raise _damaged("it does not match its checksum")
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_data, (self.to_data(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and other.checksum == self.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __repr__(self) -> str:
        return f"<model {self.checksum}>"


def encoded(arrays: Iterable[np.ndarray], dtype: str) -> str:
    return base64.b64encode(b"".join(array.astype(dtype).tobytes() for array in arrays)).decode()


def decoded(text: str, dtype: str, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    values, sizes = np.frombuffer(base64.b64decode(text), dtype), [math.prod(shape) for shape in shapes]
    if len(values) != sum(sizes) or not np.isfinite(values).all():
        raise ValueError
    pieces = np.split(values.astype(np.float32), np.cumsum(sizes)[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _damaged(cause: str) -> InputError:
    return InputError(f"The model is damaged: {cause}. Copy the file again, or fit the detector anew.")
