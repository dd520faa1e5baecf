"""The first stage of a run: each tile is read with its halo, measured, and written."""

import io
from functools import partial

import dask.array as da
import numpy as np

from symfd_dask.measures.block import cell_size, is_blank
from symfd_dask.measures.contrast import WholeImage, resolve_contrast, sample_windows
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.detect import measure_overlapped
from symfd_dask.pipeline.padding import read_padded
from symfd_dask.pipeline.stages import Job
from symfd_dask.results.pyramid import halve, reduce_tile
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.tissue import find_tissue
from symfd_dask.tiling import Tile, Window, within

COMPUTED, SKIPPED = "computed", "skipped"


def estimate_contrast(image: Image, detector: Detector) -> Detector:
    windows = sample_windows(image.shape)
    return resolve_contrast(
        detector, [image.read(window[:-2], *window[-2:]) for window in windows], WholeImage(image.data)
    )


def stored_tissue(job: Job) -> np.ndarray:
    """The tissue mask, found once for all parts and resumed runs."""
    assert job.image
    name = f"{job.progress}/tissue.npy"
    if content := job.store.folder.read(name):
        return np.load(io.BytesIO(content))
    mask, buffer = find_tissue(job.image), io.BytesIO()
    np.save(buffer, mask)
    job.store.folder.write(name, buffer.getvalue())
    return mask


def measure_tile(job: Job, index: int, side: int) -> str:
    """`side` is less than the tile's if the run was resumed with too little memory for whole tiles."""
    maps, outcome = job.store.maps, SKIPPED
    tile = maps.tiling(0)[index]
    # Parts that start together may have planned for another tile than the one that was stored.
    pieces = list(tile.pieces(side)) if side % maps.chunk(0) == 0 else [tile]
    for piece in pieces:
        stack = _measure(job, piece)
        if stack is None:  # chunks that are never written read as NaN, which is right for the other maps
            stack = np.zeros((1, *piece.shape), np.float32)
        else:
            outcome = COMPUTED
        job.check_current()
        maps.write(0, piece, stack)
    if maps.tiles_own_level_1 and len(pieces) == 1:  # which saves reading the largest level back
        maps.write(1, tile.halved(), halve(np.ascontiguousarray(stack)))
    elif maps.tiles_own_level_1:
        reduce_tile(maps, 1, tile.halved())
    return outcome


def _measure(job: Job, tile: Tile) -> np.ndarray | None:
    """The tile's stored maps, or None if it provably holds nothing."""
    assert job.image
    detector, options, shape = job.detector, job.store.manifest["options"], job.image.shape[-2:]
    cells = _whole_cells(tile, cell_size(detector, options["engine"]), shape)
    own = within(tile.window, cells)
    wanted = job.mask.inside(tile.plane, cells) if job.mask else None
    if wanted is not None and not wanted[own].any():
        return None
    window = tuple(slice(part.start - detector.halo, part.stop + detector.halo) for part in cells)
    block = read_padded(partial(job.image.read, tile.plane), shape, window, options["boundary"])
    if is_blank(block, detector):
        return None

    # The graph of `detect`, built on the worker for this one window: the scheduler sees a single
    # task for each tile, and no halo is held in memory for another task's sake.
    padded = da.from_array(block, chunks=-1, name=False)
    chunks: list[tuple[int, ...]] = [(part.stop - part.start,) for part in cells]
    overlapped = measure_overlapped(padded, chunks, detector, options["engine"], detector, wanted=wanted)
    stack = overlapped.to_delayed(optimize_graph=False).item().compute(scheduler="synchronous")[:, *own]
    if job.store.map_names == detector.map_names:
        return stack
    return stack[[detector.map_names.index(name) for name in job.store.map_names]]


def _whole_cells(tile: Tile, cell: int, shape: tuple[int, ...]) -> Window:
    """The tile, grown to the grid of cells, on which results do not depend on tiling."""
    rows, columns = (
        slice(part.start // cell * cell, min(-(-part.stop // cell) * cell, size))
        for part, size in zip(tile.window, shape, strict=True)
    )
    return rows, columns


def coarsest_statistics(job: Job) -> dict[str, float]:
    """The coarsest level keeps the strongest pixels, so it gives the peak and a range for display."""
    maps, names = job.store.maps, job.store.map_names
    tiling, peak, tallest = maps.tiling(maps.levels - 1), 0.0, 0.0
    for tile in tiling:
        stack = maps.read(maps.levels - 1, tile.plane, tile.window)
        peak = max(peak, float(stack[0].max()))
        if "height" in names and stack[0].any():
            tallest = max(tallest, float(np.nanquantile(np.abs(stack[names.index("height")]), 0.99)))
    return {"peak_measure": peak, "display_height": tallest if np.isfinite(tallest) else 0.0}
