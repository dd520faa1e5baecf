"""A fitted detector's model, and the plain data that it is stored as."""

import base64
import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.errors import InputError

# A version fixes all that a model's weights rely on: the features, and how candidates are proposed.
MODEL_VERSION = 1
HIDDEN = 32
INPUTS = {"curves": (78, 106), "blobs": (95, 49)}  # of the two networks
CONTRAST_SHARE = 0.3  # candidates are proposed at this share of min_contrast


class Network(NamedTuple):
    """One hidden layer of rectified units. The last row of each array is the bias."""

    hidden: np.ndarray  # (inputs + 1, HIDDEN)
    output: np.ndarray  # (HIDDEN + 1,)


class Model:
    """Two networks: the first judges each candidate alone, and the second with its neighbours' scores."""

    def __init__(
        self,
        feature: str,
        networks: tuple[Network, ...],
        outline_scale: float = 1,
        pixel_size_um: float = 0,
        peak: float = 0,
    ) -> None:
        """Of the marked images, or 0: `pixel_size_um`, and their `peak` value in units of min_contrast."""
        self.feature, self.networks = feature, networks
        self.outline_scale, self.pixel_size_um, self.peak = float(outline_scale), float(pixel_size_um), float(peak)
        self.checksum = _checksum(self._content())

    @classmethod
    def untrained(cls, feature: str) -> "Model":
        """A detector with this one proposes what it will with a trained one."""
        return cls(feature, ())

    def _content(self) -> dict[str, Any]:
        weights = b"".join(array.astype("<f4").tobytes() for network in self.networks for array in network)
        return {
            "version": MODEL_VERSION,
            "feature": self.feature,
            "outline_scale": self.outline_scale,
            "pixel_size_um": self.pixel_size_um,
            "peak": self.peak,
            "weights": base64.b64encode(weights).decode(),
        }

    def to_data(self) -> dict[str, Any]:
        return self._content() | {"checksum": self.checksum}

    @classmethod
    def from_data(cls, data: Any) -> "Model":
        if not isinstance(data, dict):
            raise InputError(f"model must be what fit made, not {str(data)[:40]!r}. Load its file as a config.")
        if isinstance(version := data.get("version"), int) and version > MODEL_VERSION:
            raise InputError(
                f"The model has version {version}, and this release reads up to {MODEL_VERSION}. "
                "Upgrade symfd-dask."
            )
        keys = ("version", "feature", "outline_scale", "pixel_size_um", "peak", "weights", "checksum")
        if missing := [key for key in keys if key not in data]:
            raise _damaged(f"it lacks its {missing[0]}, as if the file were cut short")
        if unknown := set(data) - set(keys):
            raise _damaged(f"it has the key {min(unknown)!r}; a detector's fields go before any [model] line")
        try:
            weights = np.frombuffer(base64.b64decode(data["weights"]), "<f4").astype(np.float32)
            networks = _networks(weights, INPUTS["blobs" if data["feature"] == "blobs" else "curves"])
            model = cls(data["feature"], networks, data["outline_scale"], data["pixel_size_um"], data["peak"])
        except (ValueError, TypeError):
            raise _damaged("its weights are incomplete, or are not numbers") from None
        if model.checksum != data["checksum"] or version != MODEL_VERSION or not 0.5 <= model.outline_scale <= 2:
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


def _networks(weights: np.ndarray, inputs: tuple[int, ...]) -> tuple[Network, ...]:
    sizes = [size for count in inputs for size in ((count + 1) * HIDDEN, HIDDEN + 1)]
    if len(weights) != sum(sizes) or not np.isfinite(weights).all():
        raise ValueError
    arrays = np.split(weights, np.cumsum(sizes)[:-1])
    return tuple(Network(arrays[at].reshape(-1, HIDDEN), arrays[at + 1]) for at in range(0, len(arrays), 2))


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _damaged(cause: str) -> InputError:
    return InputError(f"The model is damaged: {cause}. Copy the file again, or fit the detector anew.")
