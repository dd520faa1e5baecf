"""Training one network, with scikit-learn."""

import math
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from symfd_dask.measures.learned.model import HIDDEN, Network

_MOST_SAMPLES = 240_000
_BATCH = 256
_SCHEDULE = ((4e-3, 3000), (1e-3, 2000), (2e-4, 1000))  # learning rates, and the updates at each
_FEW_SAMPLES = 100_000  # the penalty grows as the samples fall below this number


def train(features: np.ndarray, targets: np.ndarray, penalty: float) -> Network:
    """The output is a logit if the targets are boolean, and else an estimate of them. Large weights pay."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier, MLPRegressor

    mean, spread = features.mean(0, np.float64), features.std(0, np.float64)
    spread += 0.1 * np.median(spread) + 1e-6  # what barely varies in the marks must not count for much elsewhere
    standard, batch = ((features - mean) / spread).astype(np.float32), min(_BATCH, len(targets))
    network = (MLPClassifier if targets.dtype == bool else MLPRegressor)(
        hidden_layer_sizes=(HIDDEN,),
        alpha=penalty * math.sqrt(max(_FEW_SAMPLES / len(targets), 1)),
        batch_size=batch,
        n_iter_no_change=10**6,
        random_state=0,
        warm_start=True,
    )
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):  # the last bits depend on the threads
        warnings.simplefilter("ignore", ConvergenceWarning)  # the schedule is fixed
        warnings.filterwarnings("error", "Training interrupted")  # it would swallow Ctrl-C
        for rate, updates in _SCHEDULE:
            epochs = min(math.ceil(updates * batch / len(targets)), updates // 20)
            try:
                network.set_params(learning_rate_init=rate, max_iter=epochs).fit(standard, targets)
            except UserWarning:
                raise KeyboardInterrupt from None
    (first, second), (bias, last) = network.coefs_, network.intercepts_
    hidden = np.vstack([first / spread[:, None], bias - (mean / spread) @ first])
    return Network(hidden.astype(np.float32), np.append(second, last).astype(np.float32))


def drawn_samples(labelled: list[np.ndarray], seed: int) -> list[np.ndarray]:
    """The indices of those that are to be trained on, for each mask of those that could be."""
    share, rng = _MOST_SAMPLES / max(sum(map(np.count_nonzero, labelled)), 1), np.random.default_rng(seed)
    return [np.flatnonzero(mask & (rng.random(len(mask)) < share)) for mask in labelled]


def presumed_unwanted(
    strengths: list[np.ndarray], wanted: list[np.ndarray], unmarked: list[np.ndarray]
) -> list[np.ndarray]:
    """Of the candidates that partial marks say nothing about, some far weaker than nearly all wanted ones.

    Without them a model would never see the noise and texture that nobody thinks of marking.
    """
    marked = np.hstack([strength[chosen] for strength, chosen in zip(strengths, wanted, strict=True)])
    limit, rng = 0.55 * np.quantile(marked, 0.15) if len(marked) else 0, np.random.default_rng(0)
    weak = [chosen & (strength < limit) for strength, chosen in zip(strengths, unmarked, strict=True)]
    share = 4 * len(marked) / max(sum(map(np.count_nonzero, weak)), 1)
    return [chosen & (rng.random(len(chosen)) < share) for chosen in weak]
