"""What a new model is shown, and at which size. This is settled from the marks, before any training."""

import math

import numpy as np

from symfd_dask.fitting.examples import Example, in_parallel, some_of
from symfd_dask.fitting.inputs import Channel
from symfd_dask.fitting.lessons import shades_of
from symfd_dask.fitting.plain import peaks
from symfd_dask.fitting.targets import painted_width
from symfd_dask.fitting.truth import centroids
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.learned.layers import HEAD, Weights, weight_shapes
from symfd_dask.measures.learned.shades import Input
from symfd_dask.measures.learned.unet import GREATEST_RADIUS, MOST_INPUTS, STEPS, UNet
from symfd_dask.sources.channels import STAINS
from symfd_dask.sources.formats.container import RGB

_SAMPLED_PIXELS = 4e6
_KNEE = 0.15  # of a channel's bright values
_SIGNED = 0.1  # of them; a channel that goes farther below 0 is no light
_LEAST_NEWS, _DAMPING = 1e-4, 0.03  # shares of a channel's variance
# In the model's pixels, a typical feature is at least this wide, and less than twice as wide.
_LEAST_WIDTH = {"edges": 10, "ridges": 7, "blobs": 14}
_SPARE_RADIUS = 1.3  # times that of the largest marked blobs
_RARE = -2.0  # the logit that training starts from


def untrained(
    examples: list[Example], detector: SingleDetector, ranked: list[Channel], pixel_size_um: float
) -> UNet:
    """`ranked` has the channels that are worth trying, the most promising first."""
    some = [example for example in some_of(examples, _SAMPLED_PIXELS) if len(example.marks)]
    step, radius = _size(examples, detector)
    names = _channels(detector.channel, ranked)
    # A grey image among coloured ones has only the first.
    coloured = [example for example in some if example.image.channel_names] if names[1:] else some
    contrasts = {example: float(example.resolved(detector).min_contrast) for example in some}
    inputs = [
        _input(name, coloured if at else some, contrasts) for at, name in enumerate(names) if coloured or not at
    ]

    def sample(example: Example) -> np.ndarray:
        shades = shades_of([example.read(seen.channel) for seen in inputs], inputs, contrasts[example], step)
        return np.reshape(shades, (len(inputs), -1))[:, ::7]

    kept, mixing = _mixing(np.hstack(in_parallel(sample, coloured or some)))
    widths = float(detector.min_width), float(detector.max_width)
    peak = 0 if detector.min_contrast == "auto" else np.median(peaks(examples, detector)) / detector.min_contrast
    inputs, weights = [inputs[at] for at in kept], _first_weights(len(kept), detector.feature)
    return UNet(
        detector.feature, inputs, mixing, step, widths, radius, weights, pixel_size_um, float(f"{peak:.3g}")
    )


def _channels(measured: Channel, ranked: list[Channel]) -> list[Channel]:
    """Three of one kind hold all of a colour."""
    others: list[Channel]
    if measured in STAINS:
        others = [name for name in ranked if name in STAINS]
    elif measured == "luminance":
        others = [name for name in ranked if name in RGB and name != "green"]
    else:
        others = [name for name in ranked if name not in ("luminance", *STAINS)]
    return list(dict.fromkeys([measured, *others]))[:MOST_INPUTS]


def _input(channel: Channel, examples: list[Example], contrasts: dict[Example, float]) -> Input:
    ranges = []
    for example in examples:
        values = example.read(channel)[::2, ::2].astype(float)
        if (known := values[np.isfinite(values)]).size:
            ranges.append(np.quantile(known, [0.01, 0.99]) / contrasts[example])
    low, high = np.mean(ranges or [(0, 0)], 0)
    is_terrain = any(
        example.image.placement.georeference and not example.image.channel_names for example in examples
    )
    is_light = channel not in STAINS and low >= -_SIGNED * high and not is_terrain
    return Input(channel, float(f"{max(_KNEE * max(high, -low), 1):.4g}"), bool(is_light))


def _mixing(shades: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The channels that add to those before them, and the mixing that makes planes of about unit variance."""
    covariance = shades.astype(float) @ shades.T / shades.shape[1]
    spreads = np.sqrt(np.diag(covariance)).clip(1e-30)
    correlation, kept = covariance / np.outer(spreads, spreads), [0]
    for at in range(1, len(shades)):
        explained = correlation[at, kept] @ np.linalg.pinv(correlation[np.ix_(kept, kept)]) @ correlation[kept, at]
        kept += [at] if correlation[at, at] - explained > _LEAST_NEWS else []
    damped = correlation[np.ix_(kept, kept)] + np.diag([0, *[_DAMPING] * (len(kept) - 1)])
    damped[0, 0] = 1
    return kept, np.tril(np.linalg.inv(np.linalg.cholesky(damped))) / spreads[kept]


def _size(examples: list[Example], detector: SingleDetector) -> tuple[int, int]:
    """The model's step and radius."""
    width = min(examples[0].width, painted_width(examples) or math.inf)
    radius = 0.0
    if detector.feature == "blobs":
        radii = np.hstack([_radii(example.truth.outlines) for example in examples])
        radius = max(
            _SPARE_RADIUS * np.quantile(radii, 0.99) if len(radii) else 0, 0.75 * float(detector.max_width)
        )
    least = max(width / _LEAST_WIDTH[detector.feature] / 2, radius / GREATEST_RADIUS)
    step = next((step for step in STEPS if step > least), STEPS[-1])
    return step, min(math.ceil(radius / step) + 2, GREATEST_RADIUS) if radius else 0


def _radii(outlines: np.ndarray) -> np.ndarray:
    """How far each reaches from its centroid, along an axis."""
    places, owners, radii = np.argwhere(outlines), outlines[outlines > 0] - 1, np.zeros(outlines.max())
    np.maximum.at(radii, owners, np.abs(places - centroids(outlines)[owners]).max(1))
    return radii


def _first_weights(inputs: int, feature: str) -> Weights:
    rng, weights = np.random.default_rng(0), Weights()
    for name, (rows, columns) in weight_shapes(inputs, feature).items():
        # The other layers add to what they are given.
        gain = 0.1 if name == HEAD else 1.4 if name == "stem" or name.startswith("to ") else 0.5
        weights[name] = np.vstack([rng.normal(0, gain / math.sqrt(rows), (rows - 1, columns)), np.zeros(columns)])
    weights[HEAD][-1].reshape(4, -1)[:, :2] = _RARE
    return weights
