"""Which pixels count: those above the threshold and, with `seed_threshold`, connected to one above that too."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from symfd_dask.objects.components import closed_above, fragments_of, joining_steps, label, save_fragments
from symfd_dask.objects.steps import Extractor, Step, Workspace
from symfd_dask.tiling import Tile, Window, assembled, within

_SEEDS = "seeds"


def _areas(measure: np.ndarray, threshold: float, seed_threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Their labels, and each label's number of seed pixels."""
    labels, count = label(measure > threshold)
    return labels, np.bincount(labels[measure > max(seed_threshold, threshold)], minlength=count + 1)


def thresholded(measure: np.ndarray, threshold: float, seed_threshold: float | None) -> np.ndarray:
    """The mask of a measure that is in memory whole."""
    if seed_threshold is None:
        return measure > threshold
    labels, seeds = _areas(measure, threshold, seed_threshold)
    return (seeds > 0)[labels]


def hysteresis_steps(extractor: Extractor) -> list[Step]:
    """What must come before `read_mask`."""
    if extractor.settings.seed_threshold is None:
        return []
    return [
        Step.over(extractor.tiling, _SEEDS, find_seeds, reads={"measure": 1}),
        *joining_steps(extractor.bands, _SEEDS),
        Step("hysteresis", keep_seeded, len(extractor.bands)),
    ]


def find_seeds(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    assert settings.seed_threshold is not None
    window = tiling.grown(tile, 1)
    measure = workspace.read("measure", tile.plane, window)
    labels, seeds = _areas(measure[within(tile.window, window)], settings.threshold, settings.seed_threshold)
    fragments = fragments_of(tiling, tile, labels, measure > settings.threshold, seeds[:, None])
    save_fragments(workspace, _SEEDS, index, fragments)

    undecided = (seeds == 0) & np.isin(index << 32 | np.arange(len(seeds)), fragments.ids)
    pixels = np.flatnonzero(undecided[labels]).astype(np.int32)
    sure = np.packbits((seeds > 0)[labels])
    workspace.save(f"{index}.seeded", {"sure": sure, "pixels": pixels, "labels": labels.take(pixels)})


def keep_seeded(workspace: Workspace, band: int) -> None:
    """Each tile's mask, now that it is known which areas have a seed elsewhere."""
    closed = closed_above(workspace, _SEEDS, band)
    tiles, numbers = np.divmod(closed.ids[closed.sums[:, 0] > 0], 1 << 32)
    for index in workspace.bands.below(0, band):
        found = workspace.load(f"{index}.seeded")
        mask = np.unpackbits(found["sure"])
        mask[found["pixels"]] = np.isin(found["labels"], numbers[tiles == index])
        workspace.save(f"{index}.kept", {"mask": np.packbits(mask)})


def read_mask(workspace: Workspace, tile: Tile, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The mask and the measure, in a window around a tile."""
    measure = workspace.read("measure", tile.plane, window)
    if workspace.settings.seed_threshold is None:
        return np.ascontiguousarray(measure > workspace.settings.threshold), measure
    near = workspace.tiling.near(replace(tile, window=window))
    kept = ((workspace.tiling[index].window, workspace.load_mask(index, "kept")) for index in near)
    return assembled(window, kept), measure


def around_curves(mask: np.ndarray, centres: np.ndarray, reach: int) -> np.ndarray:
    """What is shown of a mask: the areas that hold some of the skeleton, as far as they are within reach of it."""
    labels, count = label(mask)
    holding = np.bincount(labels[centres], minlength=count + 1) > 0
    return mask & holding[labels] & ndimage.maximum_filter(centres, 2 * reach + 1)
