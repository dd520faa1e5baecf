"""Which parts of the images are read: the surroundings of the marks, up to a limit."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.fitting.inputs import Marked
from symfd_dask.sources.marks.sheet import PATCH
from symfd_dask.tiling import Plane, Tile

SIDE = 512  # at most; no cell of a fitted detector is smaller
MOST_PIXELS = 16 * 2**20
_SMALL_IMAGE = 4 * 2**20  # pixels; such an image is read whole


class Site(NamedTuple):
    source: int
    tile: Tile
    marked: bool  # or else it only shows what is not wanted
    sparse: bool  # whether it is of a large image, most of which has no marks


def choose_sites(marked: list[Marked]) -> list[Site]:
    sites = [site for index, annotated in enumerate(marked) for site in _sites(index, annotated)]
    if not any(site.marked for site in sites):
        raise InputError(nothing_marked(marked))
    pixels = [sum(math.prod(site.tile.shape) for site in sites if site.marked == kind) for kind in (True, False)]
    empty_room = max(MOST_PIXELS - pixels[0], MOST_PIXELS // 8)
    rooms = MOST_PIXELS - min(pixels[1], empty_room), min(empty_room, 4 * max(pixels[0], _SMALL_IMAGE // 4))
    if pixels[0] > rooms[0]:
        warnings.warn(
            f"The marks cover {pixels[0] / 1e6:.0f} megapixels; an evenly spread {rooms[0] / 1e6:.0f} are used.",
            stacklevel=3,
        )
    kept = []
    for kind, total, room in zip((True, False), pixels, rooms, strict=True):
        group = [site for site in sites if site.marked == kind]
        kept += evenly(group, len(group) if total <= room else math.ceil(len(group) * room / total))
    return sorted(kept, key=lambda site: (site.source, site.tile.index))


def nothing_marked(marked: list[Marked]) -> str:
    names = marked[0].marks.name + (" and the others" if len(marked) > 1 else "")
    limited = any(annotated.regions or annotated.marks.has_regions for annotated in marked)
    return (
        f"{names}: no feature is marked{' inside the regions' if limited else ''}, so there is nothing to fit to."
    )


def evenly(items: list, count: int) -> list:
    return [items[int((at + 0.5) * len(items) / count)] for at in range(count)] if count < len(items) else items


def _sites(source: int, annotated: Marked) -> list[Site]:
    shape, patches = annotated.image.shape, annotated.marks.patches()
    # Tiles of equal size, so that none is a sliver.
    ends = [np.linspace(0, size, math.ceil(size / SIDE) + 1).round().astype(int) for size in shape[-2:]]

    def tiles(squares: list) -> set[tuple[tuple[int, ...], int, int]]:
        found = set()
        for plane, *corner in squares:
            spans = (
                range(
                    np.searchsorted(along, at * PATCH, "right") - 1, np.searchsorted(along[:-1], (at + 1) * PATCH)
                )
                for along, at in zip(ends, corner, strict=True)
            )
            found |= {(plane, row, column) for row, column in itertools.product(*spans)}
        return found

    with_marks = tiles([patch for patch, is_mark in patches.items() if is_mark])
    planes = {plane for plane, *_ in patches} or {(0,) * (len(shape) - 2)}
    total, sparse = len(planes) * (len(ends[0]) - 1) * (len(ends[1]) - 1), False
    if annotated.regions or annotated.marks.has_regions:
        regions = (
            annotated.regions.patches()
            if annotated.regions
            else [patch for patch, is_mark in patches.items() if not is_mark]
        )
        if annotated.regions and not regions:
            raise InputError(f"{annotated.regions.name} holds no region.")
        wanted = tiles(list(regions)) | (
            with_marks if annotated.marks.has_rejections or not annotated.regions else set()
        )
    elif math.prod(shape[-2:]) <= _SMALL_IMAGE or len(with_marks) > total / 2:
        wanted = set(itertools.product(planes, range(len(ends[0]) - 1), range(len(ends[1]) - 1)))
    else:
        wanted, sparse = with_marks, True

    def tile(index: int, plane: Plane, row: int, column: int) -> Tile:
        return Tile(
            index, plane, (slice(*ends[0][row : row + 2].tolist()), slice(*ends[1][column : column + 2].tolist()))
        )

    return [Site(source, tile(index, *at), at in with_marks, sparse) for index, at in enumerate(sorted(wanted))]
