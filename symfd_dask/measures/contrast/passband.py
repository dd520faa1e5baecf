"""How a bank responds to noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.molecules.bank import Bank

_HESSIAN_FREQUENCY = 1.6  # the geometric mean of those that a Hessian of Gaussian passes, in radians per σ


class Passband(NamedTuple):
    gain: float  # the height that white noise of σ = 1 typically feigns, in the mean over the scales
    sigma: float  # of the Gaussian whose second derivatives pass about the same frequencies


@lru_cache(maxsize=64)
def passband(bank: Bank) -> Passband:
    family = bank.primary
    columns = (np.arange(-128, 128) + 0.5) / 128 * family.bandwidth
    rows = columns[:, None]
    power = (sum(family.molecules(scale)[0].transfer(rows, columns) for scale in range(bank.scales))) ** 2
    gain = math.sqrt(np.mean(power)) * family.bandwidth / math.pi / bank.scales / bank.least_mean_response
    frequency = math.exp(np.average(np.log(np.hypot(rows, columns)), weights=power))
    return Passband(gain, _HESSIAN_FREQUENCY / frequency)
