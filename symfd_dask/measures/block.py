"""One NumPy block in, maps out, a cell at a time.

Cells are squares of a fixed size, counted from the block's corner. Blocks that start on the
image's own grid of cells therefore repeat the same arithmetic, and agree to the last bit.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from symfd_dask.measures import reference
from symfd_dask.measures.detectors import Detector, SingleDetector
from symfd_dask.measures.fast import engine as fast
from symfd_dask.measures.holes import fill_holes
from symfd_dask.measures.maps import blank_maps
from symfd_dask.molecules.bank import Bank
from symfd_dask.molecules.support import kernels

ENGINES = ("fast", "numpy")


def cell_size(detector: Detector, engine: str) -> int:
    """The side of a cell: small enough for the cache, but not dwarfed by the halo."""
    return 256 if engine == "fast" and detector.halo <= 128 else 512


def chunk_side(detector: Detector, engine: str, tile: int) -> int:
    """The side of the chunks that a tile is measured in: whole cells, and no thinner than the halo."""
    cell = cell_size(detector, engine)
    return tile if tile % cell == 0 and tile >= detector.halo else cell * math.ceil(detector.halo / cell)


def measure_block(
    block: np.ndarray, detector: Detector, engine: str, wanted: np.ndarray | None = None
) -> np.ndarray:
    """The stacked maps of a block's interior, which lies `detector.halo` inside its border.

    Every `min_contrast` must be a number. `wanted` limits the work to some of the interior.
    """
    periodic = detector.parts[0].support is None
    halo = 0 if periodic else detector.halo
    height, width = (size - 2 * halo for size in block.shape)
    cell = max(height, width) if periodic else cell_size(detector, engine)
    stack = blank_maps(detector.map_names, (height, width))
    for top, left in itertools.product(range(0, height, cell), range(0, width, cell)):
        inside = np.s_[top : top + cell, left : left + cell]
        if wanted is not None and not wanted[inside].any():
            continue
        window = block[top : top + cell + 2 * halo, left : left + cell + 2 * halo]
        allowed = None if wanted is None else wanted[inside]
        _measure_cell(window, halo, detector, engine, allowed, stack[:, *inside])
    return stack


def is_blank(block: np.ndarray, detector: Detector) -> bool:
    """Whether the block's intensity range is too small to hold any feature."""
    if block.dtype.kind != "f":
        return all(_too_faint(float(block.max()) - float(block.min()), part) for part in detector.parts)
    spread = float(np.fmax.reduce(block, None)) - float(np.fmin.reduce(block, None))
    return math.isnan(spread) or all(_too_faint(spread, part) for part in detector.parts)


def _too_faint(spread: float, detector: SingleDetector) -> bool:
    """No coefficient exceeds half the range times its L1 norm, and a positive measure needs a mean above β K."""
    needed = float(detector.min_contrast) * detector.bank.least_mean_response
    # The norms are about 1, so they are worth computing only in a close case.
    return not spread or (spread / 2 <= needed and spread / 2 * _mean_l1_norm(detector.bank) <= needed)


@lru_cache(maxsize=64)
def _mean_l1_norm(bank: Bank) -> float:
    """Over the scales, of the largest primary kernel's; sampling takes a narrow one's up to 3."""
    family = bank.primary
    if family.support is None:
        return math.inf
    by_scale = (kernels(family.molecules(scale), family.radius) for scale in range(bank.scales))
    return float(np.mean([max(np.abs(kernel).sum() for kernel in group) for group in by_scale]))


def _measure_cell(
    window: np.ndarray,
    halo: int,
    detector: Detector,
    engine: str,
    allowed: np.ndarray | None,
    maps: np.ndarray,
) -> None:
    low, high = float(window.min()), float(window.max())
    if not math.isfinite(low + high):
        valid = np.isfinite(window)
        if not valid.any():
            return
        present = window[valid]
        low, high = float(present.min()), float(present.max())
        window = fill_holes(window.astype(np.float64), valid)
        interior = valid[halo : halo + maps.shape[1], halo : halo + maps.shape[2]]
        allowed = interior if allowed is None else allowed & interior
    spread = high - low
    parts = [part for part in detector.parts if not _too_faint(spread, part)]
    if not parts:
        return

    # The molecules have zero mean, so centring changes nothing but keeps float32 precise.
    single = engine == "fast" and np.can_cast(window.dtype, np.float32) and 1e-30 < spread < 1e30
    unit = np.subtract(window, low + spread / 2, dtype=np.float32 if single else np.float64, order="C")
    unit /= spread
    unit = unit.astype(np.float32 if engine == "fast" else np.float64, copy=False)
    for part in parts:
        bank, beta = part.bank, float(part.min_contrast) / spread
        spare = halo - bank.halo
        own = unit[spare : unit.shape[0] - spare, spare : unit.shape[1] - spare]
        if engine == "fast":
            fits = fast.fit(own, part, beta, cell_size(detector, engine))
        else:
            fits = reference.fit(own, part, beta)
        values, where = fits.values(bank, spread), (fits.rows, fits.columns)
        if allowed is not None or part is not parts[0]:
            wins = values["measure"] > maps[0][where]
            wins &= True if allowed is None else allowed[where]
            values = {name: value[wins] for name, value in values.items()}
            where = (fits.rows[wins], fits.columns[wins])
        for plane, name in zip(maps, detector.map_names, strict=True):
            plane[where] = values[name]
