"""What the cells of planes and of volumes have in common."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from symfd_dask.measures.holes import fill_holes
from symfd_dask.tiling import whole, widened

Others = Mapping[str | int, np.ndarray]  # the channels that a model sees besides the one that is measured


@dataclass(frozen=True)
class Footprint:
    """Upper bounds of the memory that measuring takes, in bytes."""

    shared: int  # by all threads of a process: the banks
    building: int  # more, while one bank is built
    each_thread: int

    @property
    def least(self) -> int:
        return self.shared + max(self.building, self.each_thread)


def spread_of(pixels: np.ndarray) -> float:
    """The range of those that are not NaN, or 0."""
    if pixels.dtype.kind != "f":
        return float(pixels.max()) - float(pixels.min())
    spread = float(np.fmax.reduce(pixels, None)) - float(np.fmin.reduce(pixels, None))
    return 0 if math.isnan(spread) else spread


def complete(
    window: np.ndarray, halos: Sequence[int] = (), allowed: np.ndarray | None = None
) -> tuple[np.ndarray, float, float, np.ndarray | None]:
    """A window with its holes filled, its least value, its range, and what is `allowed` and valid in its cell."""
    low, high = float(window.min()), float(window.max())
    if math.isfinite(low + high):
        return window, low, high - low, allowed
    valid = np.isfinite(window)
    inner = valid[widened(whole(valid.shape), [-halo for halo in halos] or 0)]
    allowed = inner if allowed is None else allowed & inner
    if not valid.any():
        return np.zeros(window.shape), 0, 0, allowed
    low, high = float(window[valid].min()), float(window[valid].max())
    return fill_holes(window.astype(np.float64), valid), low, high - low, allowed


def centred(window: np.ndarray, low: float, spread: float, engine: str) -> np.ndarray:
    """With a range of 1. The molecules have zero mean, so this changes nothing but keeps float32 precise."""
    single = engine == "fast" and np.can_cast(window.dtype, np.float32) and 1e-30 < spread < 1e30
    unit = np.subtract(window, low + spread / 2, dtype=np.float32 if single else np.float64, order="C")
    unit /= spread
    return unit.astype(np.float32 if engine == "fast" else np.float64, copy=False)


def keep_strongest(
    maps: np.ndarray,
    values: list[np.ndarray],
    where: tuple[np.ndarray, ...],
    allowed: np.ndarray | None,
    is_first: bool,
) -> None:
    """Write one detector's values into contiguous maps, where they are `allowed` and beat the earlier ones."""
    flat, planes = np.ravel_multi_index(where, maps.shape[1:]), maps.reshape(len(maps), -1)
    if allowed is not None or not is_first:
        wins = values[0] > planes[0, flat]
        wins &= True if allowed is None else allowed[where]
        values, flat = [value[wins] for value in values], flat[wins]
    for plane, value in zip(planes, values, strict=True):
        plane[flat] = value.astype(np.float32, copy=False)
