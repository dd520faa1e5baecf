"""A fitted detector's measure in one cell.

That of a curve is how sure the model is of each pixel. A blob has one score on all of its pixels, which differs
from that of any blob that it touches. So the map alone holds the outlines.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from symfd_dask.measures.learned.convolution import outputs_of
from symfd_dask.measures.learned.flows import NO_CENTRE, centres_of
from symfd_dask.measures.learned.layers import DEPTH, INSIDE, STRIDE
from symfd_dask.measures.learned.shades import enlarged, mixed, shade
from symfd_dask.measures.learned.unet import UNet

LEAST_SCORE = 0.05  # below it the measure is 0, which keeps the maps sparse
_PLACE_BITS = 6  # for each axis; the last bits of a blob's score are those of its centre's place


def scores_of(channels: Sequence[np.ndarray], model: UNet, min_contrast: float, step: int) -> np.ndarray:
    """From all of the model's inputs or the first alone, with the halo around the cell, and none missing."""
    shape, block = np.subtract(channels[0].shape, 2 * step * model.halo), step * STRIDE
    rest = [(0, -size % block) for size in shape]  # of the image's last cells
    shades = [
        shade(np.pad(pixels, rest, "symmetric") if np.any(rest) else pixels, seen, min_contrast, step)
        for pixels, seen in zip(channels, model.inputs, strict=False)
    ]
    planes = mixed(shades, model.mixing)
    outputs = outputs_of(model.weights, planes)
    if model.feature != "blobs":  # a second look errs differently; for blobs it would gain less, and cost more
        outputs = (outputs + outputs_of(model.weights, planes[::-1, ::-1])[::-1, ::-1]) / 2
    start = model.margin - (step > 1)
    logits = outputs[start:-start, start:-start, INSIDE]
    logits = (enlarged(logits, step) if step > 1 else logits)[: shape[0], : shape[1]]
    if model.feature != "blobs":
        scores, likely = np.zeros(logits.shape, np.float32), logits > np.log(LEAST_SCORE / (1 - LEAST_SCORE))
        scores[likely] = expit(logits[likely])
        return scores
    scores = _blob_scores(outputs, model.radius)
    if step > 1:
        scores = _spread(scores).repeat(step, 0).repeat(step, 1)
    return np.where(logits > 0, scores[step * model.margin :, step * model.margin :][: shape[0], : shape[1]], 0)


def _blob_scores(outputs: np.ndarray, radius: int) -> np.ndarray:
    """The depth at each blob's centre, which the model puts at 1 if it is sure of the blob."""
    inside, depths = outputs[..., INSIDE] > 0, np.zeros(outputs.shape[:2], np.float32)
    depths[inside] = expit(outputs[inside, DEPTH])
    for along in (depths, depths.T):  # or its grain would pass for dips
        along[1:-1] = (along[:-2] + along[2:] + 2 * along[1:-1]) / 4
    centres = centres_of(outputs, inside, depths, radius)
    found = centres != NO_CENTRE
    values = np.minimum(depths.take(centres[found]), np.float32(0.999))
    rows, columns = (at % (1 << _PLACE_BITS) for at in np.divmod(centres[found], centres.shape[1]))
    bits = values.view(np.int32) >> 2 * _PLACE_BITS << 2 * _PLACE_BITS | rows << _PLACE_BITS | columns
    scores = np.zeros_like(depths)
    scores[found] = np.where(values > LEAST_SCORE, bits.view(np.float32), 0)
    return scores


def _spread(scores: np.ndarray) -> np.ndarray:
    """To the pixels beside each blob, since a finer outline may take in a part of them."""
    near = np.pad(scores, 1)
    beside = np.maximum(np.maximum(near[:-2, 1:-1], near[2:, 1:-1]), np.maximum(near[1:-1, :-2], near[1:-1, 2:]))
    return np.where(scores > 0, scores, beside)
