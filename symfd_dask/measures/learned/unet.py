"""The model that `fit` makes: a U-Net, with what it must be shown, and at which size."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from symfd_dask.measures.learned.layers import REACH, STRIDE, Weights, weight_shapes
from symfd_dask.measures.learned.model import MODEL_VERSION, Model, decoded, encoded
from symfd_dask.measures.learned.shades import SURROUNDINGS, Input

MOST_INPUTS = 8
STEPS = (1, 2, 4, 8)
GREATEST_RADIUS = 80
_STORED = "<f2"


class UNet(Model):
    """Its weights are rounded to half precision, as they are stored.

    Attributes
    ----------
    inputs : tuple of Input
        The first is the channel that the molecules measure.
    mixing : array
        A row for each plane that the first layer reads, with the share of each input.
    step : int
        The side of the squares that it takes for its pixels, at the detector's `widths`.
    radius : int
        How many of those a blob reaches from its centre at most. It is 0 for curves.
    """

    version = MODEL_VERSION
    own_keys = ("inputs", "mixing", "step", "widths", "radius", "weights")

    def __init__(
        self,
        feature: str,
        inputs: Sequence[Input],
        mixing: np.ndarray,
        step: int,
        widths: tuple[float, float],
        radius: int,
        weights: Weights,
        pixel_size_um: float = 0,
        peak: float = 0,
    ) -> None:
        self.inputs, self.mixing = tuple(inputs), mixing.astype(np.float32)
        self.step, self.widths, self.radius = step, widths, radius
        self.weights = {
            name: np.asarray(weights[name], _STORED).astype(np.float32)
            for name in weight_shapes(len(inputs), feature)
        }
        super().__init__(feature, pixel_size_um, peak)

    def with_weights(self, weights: Weights) -> Self:
        scale = self.step, self.widths, self.radius
        return type(self)(self.feature, self.inputs, self.mixing, *scale, weights, self.pixel_size_um, self.peak)

    def own_data(self) -> dict[str, Any]:
        return {
            "inputs": [["" if channel is None else channel, *rest] for channel, *rest in self.inputs],
            "mixing": encoded([self.mixing], "<f4"),
            "step": self.step,
            "widths": list(self.widths),
            "radius": self.radius,
            "weights": encoded(self.weights.values(), _STORED),
        }

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self:
        inputs = [
            Input(None if channel == "" else channel, float(knee), bool(is_light))
            for channel, knee, is_light in data["inputs"]
        ]
        (narrowest, widest), step, radius = map(float, data["widths"]), int(data["step"]), int(data["radius"])
        if not (
            0 < len(inputs) <= MOST_INPUTS
            and all(isinstance(seen.channel, str | int | None) and 0 < seen.knee < math.inf for seen in inputs)
            and 0 < narrowest <= widest < math.inf
            and step in STEPS
            and (0 < radius <= GREATEST_RADIUS if data["feature"] == "blobs" else radius == 0)
        ):
            raise ValueError
        shapes = weight_shapes(len(inputs), data["feature"])
        weights = dict(zip(shapes, decoded(data["weights"], _STORED, list(shapes.values())), strict=True))
        [mixing] = decoded(data["mixing"], "<f4", [(len(inputs), len(inputs))])
        scale = step, (narrowest, widest), radius
        return cls(data["feature"], inputs, mixing, *scale, weights, data["pixel_size_um"], data["peak"])

    def zoom(self, min_width: float, max_width: float) -> float:
        """The magnification that other widths mean. A range that is only wider or narrower means none."""
        return sorted((min_width / self.widths[0], max_width / self.widths[1], 1))[1]

    def step_at(self, zoom: float) -> int:
        return min(STEPS, key=lambda step: abs(math.log(step / (self.step * zoom))))

    @property
    def margin(self) -> int:
        """Around a cell, in which its outputs are needed too: for the blobs that reach in, and to interpolate."""
        return STRIDE * (math.ceil(1.5 * self.radius / STRIDE) + 1)

    @property
    def halo(self) -> int:
        """In its own pixels."""
        return SURROUNDINGS + REACH + self.margin
