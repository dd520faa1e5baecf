"""The one function that measures a tile, a cell at a time.

Cells are squares or cubes of a fixed size, counted from the tile's corner. Tiles that start on the image's own
grid of cells therefore repeat the same arithmetic, and agree to the last bit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.measures.cells import Footprint, Others
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.measures.maps import blanked
from symfd_dask.measures.planar import cells as planar
from symfd_dask.measures.planar import footprint as planar_footprint
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.volume import cells as volume
from symfd_dask.tiling import Tiling, shape_of, shifted, whole, widened
from symfd_dask.units import format_bytes

ENGINES = ("fast", "numpy")


class Method(NamedTuple):
    """How cells with some number of axes are measured. `planar/` has the signatures."""

    cell_size: Callable[[Detector, str], int]
    measure_cell: Callable[[np.ndarray, Detector, str, np.ndarray | None, np.ndarray, Others], None]
    is_blank: Callable[[np.ndarray, Detector], bool]
    footprint: Callable[[Detector, str, bool], Footprint]


METHODS = {
    2: Method(planar.cell_size, planar.measure_cell, planar.is_blank, planar_footprint.footprint),
    3: Method(volume.cell_size, volume.measure_cell, volume.is_blank, volume.footprint),
}


def method_of(detector: Detector) -> Method:
    return METHODS[detector.dimensions]


def measure_tile(
    pixels: np.ndarray,
    detector: Detector,
    engine: str,
    wanted: np.ndarray | None = None,
    others: Others | None = None,
) -> np.ndarray:
    """The stacked maps of a tile, from its pixels with `detector.halos` around them.

    Every `min_contrast` must be a number. `wanted` limits the work to some of the tile's pixels.
    `others` cover the same window as `pixels`.
    """
    method = method_of(detector)
    if detector.members[0].support is None:  # untruncated molecules see a periodic image, as one cell
        halos, side = (0,) * detector.dimensions, max(pixels.shape)
    else:
        halos, side = detector.halos, method.cell_size(detector, engine)
    shape = shape_of(widened(whole(pixels.shape), [-halo for halo in halos]))
    stack = np.empty((len(detector.map_names), *shape), np.float32)
    for cell in Tiling.regular(shape, side, detector.dimensions):
        allowed = None if wanted is None else wanted[cell.window]
        # Scattered values are best written where the cache holds them.
        maps = blanked(scratch("maps", (len(stack), *cell.shape)))
        if allowed is None or allowed.any():
            window = shifted(widened(cell.window, halos), halos)
            seen = {name: values[window] for name, values in (others or {}).items()}
            method.measure_cell(pixels[window], detector, engine, allowed, maps, seen)
        stack[:, *cell.window] = maps
    return stack


def chunk_side(detector: Detector, engine: str, tile: int) -> int:
    """The side of the chunks that a tile is measured in: whole cells, and no thinner than the halo."""
    cell, halo = method_of(detector).cell_size(detector, engine), max(detector.halos)
    return tile if tile % cell == 0 and tile >= halo else cell * math.ceil(halo / cell)


def check_bank_fits(detector: Detector, engine: str, memory: int) -> None:
    needed = method_of(detector).footprint(detector, engine, True).least
    if needed > memory:
        raise InputError(
            f"The bank needs about {format_bytes(needed)} of memory, but there is {format_bytes(memory)}. Use a "
            "coarser level of the image, lower max_width or orientations, or raise min_width."
        )
