"""A model of version 1: two small perceptrons."""

from typing import Any, NamedTuple, Self

import numpy as np

from symfd_dask.measures.learned.model import Model, decoded, encoded

HIDDEN = 32
INPUTS = {"curves": (78, 106), "blobs": (95, 49)}  # of the two networks
CONTRAST_SHARE = 0.3  # candidates are proposed at this share of min_contrast


class Network(NamedTuple):
    """One hidden layer of rectified units. The last row of each array is the bias."""

    hidden: np.ndarray  # (inputs + 1, HIDDEN)
    output: np.ndarray  # (HIDDEN + 1,)


class OldModel(Model):
    """The first network judges each candidate alone, and the second with its neighbours' scores."""

    version = 1
    own_keys = ("outline_scale", "weights")

    def __init__(
        self, feature: str, networks: tuple[Network, ...], outline_scale: float, pixel_size_um: float, peak: float
    ) -> None:
        self.networks, self.outline_scale = networks, float(outline_scale)
        super().__init__(feature, pixel_size_um, peak)

    def own_data(self) -> dict[str, Any]:
        arrays = [array for network in self.networks for array in network]
        return {"outline_scale": self.outline_scale, "weights": encoded(arrays, "<f4")}

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self:
        inputs = INPUTS["blobs" if data["feature"] == "blobs" else "curves"]
        shapes = [shape for count in inputs for shape in ((count + 1, HIDDEN), (HIDDEN + 1,))]
        arrays = decoded(data["weights"], "<f4", shapes)
        if not 0.5 <= data["outline_scale"] <= 2:
            raise ValueError
        networks = tuple(map(Network, arrays[::2], arrays[1::2]))
        return cls(data["feature"], networks, data["outline_scale"], data["pixel_size_um"], data["peak"])
