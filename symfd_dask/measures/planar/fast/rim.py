"""Refining the widths of discs from the rim molecules, at the pixels that survive."""

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.planar.fast.coefficients import Mixer, move_to
from symfd_dask.measures.planar.fast.primary import HEIGHT, POSITION, SCALE, parabola_peak
from symfd_dask.measures.planar.fast.responses import Responses
from symfd_dask.measures.planar.fast.simd import BLOCK
from symfd_dask.measures.planar.matches import RIM_REACH


@lean_kernel
def refine_widths(
    responses: Responses,
    mix: Mixer,
    steps_per_scale: float,
    fetched: np.ndarray,
    table: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> None:
    current = -1
    for index in range(count):
        block, lane = divmod(int(candidates[index, POSITION]), BLOCK)
        if block != current:
            move_to(responses, block, current, mix, fetched, table)
            current = block
        sign, estimate = 1 if candidates[index, HEIGHT] > 0 else -1, 1 + candidates[index, SCALE] * steps_per_scale
        best, peak = 1, -np.inf
        for step in range(1, mix.scales - 1):
            if abs(step - estimate) <= RIM_REACH and sign * table[step, lane] > peak:
                best, peak = step, sign * table[step, lane]
        shift = parabola_peak(sign * table[best - 1, lane], peak, sign * table[best + 1, lane])
        candidates[index, SCALE] = max(best - 1 + shift, 0) / steps_per_scale
