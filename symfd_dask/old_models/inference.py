"""A network's output. Each row gets the same arithmetic wherever it stands, which a BLAS does not promise."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.simd import (
    BLOCK,
    element,
    load_block,
    repeat_block,
    store,
    total,
    where_greater,
)
from symfd_dask.old_models.model import HIDDEN, Network

assert HIDDEN == 2 * BLOCK


def predict(network: Network, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output and the hidden units for each row of features."""
    assert features.shape[1] == len(network.hidden) - 1
    outputs, units = np.empty(len(features), np.float32), np.empty((len(features), HIDDEN), np.float32)
    _predict(np.ascontiguousarray(features, np.float32), network.hidden, network.output, outputs, units)
    return outputs, units


@kernel
def _predict(
    features: np.ndarray, hidden: np.ndarray, output: np.ndarray, outputs: np.ndarray, units: np.ndarray
) -> None:
    """Two rows at a time, so that the sums need not wait for each other."""
    (count, inputs), zero = features.shape, repeat_block(0)
    for row in range(0, count, 2):
        other = min(row + 1, count - 1)
        low = other_low = load_block(hidden, inputs * HIDDEN)
        high = other_high = load_block(hidden, inputs * HIDDEN + BLOCK)
        for index in range(inputs):
            first, second = load_block(hidden, index * HIDDEN), load_block(hidden, index * HIDDEN + BLOCK)
            value, other_value = element(features, row * inputs + index), element(features, other * inputs + index)
            low, high = low + first * value, high + second * value
            other_low, other_high = other_low + first * other_value, other_high + second * other_value
        for at, first, second in ((row, low, high), (other, other_low, other_high)):
            store(units, at * HIDDEN, where_greater(first, zero, first, zero))
            store(units, at * HIDDEN + BLOCK, where_greater(second, zero, second, zero))
    for row in range(count):
        weighted = load_block(units, row * HIDDEN) * load_block(output, 0)
        outputs[row] = total(weighted + load_block(units, row * HIDDEN + BLOCK) * load_block(output, BLOCK))
        outputs[row] += output[HIDDEN]


@kernel
def soften(values: np.ndarray) -> None:
    """Draw in large values, about as a root does, so that an unusually strong feature is nothing new."""
    flat = values.reshape(-1)
    for index in range(len(flat)):
        flat[index] /= np.sqrt(np.float32(1) + abs(flat[index]))
