"""Training the U-Net with JAX. Nothing else imports JAX, and this module is imported only when a fit needs it.

The optimiser is Muon (Jordan et al. 2024), which steps along the orthogonalised momentum of each layer. It gets
farther than Adam in a few hundred steps, and needs no normalising layers. Adam keeps the biases and the head.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symfd_dask.fitting.lessons import Batch
from symfd_dask.measures.learned.layers import DEPTH, DOWN, HEAD, INSIDE, Weights, forward

_MUON_RATE, _ADAM_RATE, _DECAY = 0.02, 0.01, 2e-4
_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5  # Newton and Schulz's, which takes singular values near 1
_DEPTH_WEIGHT, _FLOW_WEIGHT, _OUTSIDE_FLOW = 2.0, 2.0, 0.1


class _State(NamedTuple):
    weights: Weights
    average: Weights
    momenta: Weights
    squares: Weights


class Trainer:
    """Always on the CPU, so that a fit is the same with and without a graphics card."""

    def __init__(self, weights: Weights, averaged: float) -> None:
        """The `average` of the weights is over about that many steps."""
        zeros = {name: np.zeros_like(array) for name, array in weights.items()}
        self._state = jax.device_put(_State(weights, weights, zeros, zeros), jax.devices("cpu")[0])
        self._averaged, self._count = averaged, 0

    def step(self, batch: Batch, pace: float) -> None:
        """`pace` scales the learning rates. It returns while the step runs, so the next batch can be drawn."""
        self._count += 1
        numbers = np.array([pace, self._count, 1 / min(self._count, self._averaged)], np.float32)
        self._state = _step(jax.block_until_ready(self._state), batch, numbers)

    @property
    def weights(self) -> Weights:
        return jax.device_get(self._state.weights)

    @property
    def average(self) -> Weights:
        """It is nearly as good as the weights would be after slowing down."""
        return jax.device_get(self._state.average)


def outputs_of(weights: Weights, shades: Any) -> Any:
    def layer(name: str, planes: Any, added: Any) -> Any:
        matrix, bias, depth = weights[name][:-1], weights[name][-1], planes.shape[-1]
        if len(matrix) == depth:
            sums = planes @ matrix + bias
        else:
            kernel, axes = matrix.reshape(3, 3, depth, -1), ("NHWC", "HWIO", "NHWC")
            sums = jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", dimension_numbers=axes) + bias
        return sums if name == HEAD else jax.nn.relu(sums if added is None else sums + added)

    return forward(layer, shades)


def _loss(weights: Weights, batch: Batch) -> Any:
    """Cross-entropy and Dice for the inside; for blobs also the errors of the depth and the flow."""
    outputs, inside = outputs_of(weights, batch.shades), batch.targets[..., INSIDE]

    def total(values: Any) -> Any:
        return (values * batch.weights).sum()

    def entropy(plane: int) -> Any:
        return jax.nn.softplus(outputs[..., plane]) - outputs[..., plane] * batch.targets[..., plane]

    errors, scores = entropy(INSIDE), jax.nn.sigmoid(outputs[..., INSIDE])
    if outputs.shape[-1] > DEPTH:
        astray = ((outputs[..., DOWN:] - batch.targets[..., DOWN:]) ** 2).sum(-1)
        errors += _DEPTH_WEIGHT * entropy(DEPTH) + _FLOW_WEIGHT * astray * (inside + _OUTSIDE_FLOW)
    return total(errors) / (total(1) + 1) - (2 * total(scores * inside) + 1) / (total(scores + inside) + 1)


def _orthogonal(matrix: Any) -> Any:
    rows, columns = matrix.shape
    wide = (matrix.T if rows > columns else matrix) / (jnp.linalg.norm(matrix) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = _QUINTIC[0] * wide + (_QUINTIC[1] * gram + _QUINTIC[2] * gram @ gram) @ wide
    return wide.T if rows > columns else wide * (columns / rows) ** 0.5


@jax.jit
def _step(state: _State, batch: Batch, numbers: Any) -> _State:
    pace, count, newness = numbers
    gradients = jax.grad(_loss)(state.weights, batch)
    norm = jnp.sqrt(sum((gradient**2).sum() for gradient in gradients.values()))
    after = _State({}, {}, {}, {})
    for name, weights in state.weights.items():
        gradient = gradients[name] / jnp.maximum(norm, 1)
        momentum = after.momenta[name] = _blend(state.momenta[name], gradient, 1 - _MOMENTUM)
        square = after.squares[name] = _blend(state.squares[name], gradient**2, 1 - _SQUARES_MOMENTUM)
        spread = jnp.sqrt(square / (1 - _SQUARES_MOMENTUM**count)) + 1e-8
        change = _ADAM_RATE * momentum / (1 - _MOMENTUM**count) / spread
        if name != HEAD:
            ahead = _blend(momentum, gradient, 1 - _MOMENTUM)[:-1]
            change = jnp.vstack([_MUON_RATE * _orthogonal(ahead) + _DECAY * weights[:-1], change[-1:]])
        after.weights[name] = weights - pace * change
        after.average[name] = _blend(state.average[name], after.weights[name], newness)
    return after


def _blend(old: Any, new: Any, share: Any) -> Any:
    return old + share * (new - old)
