"""The parts of the tables, which tiles and batches of seams make, and where their ids and rows start.

Ids count through each row's tiles, and then through its seams.
"""

from functools import lru_cache

import numpy as np

from symfd_dask.objects.figures import Figures
from symfd_dask.objects.workspace import Workspace
from symfd_dask.tiling import Tile

OBJECTS, POINTS, CURVES = range(3)  # what a part's counts are of


def list_parts(workspace: Workspace, band: int, counts: dict[str, np.ndarray], figures: list[Figures]) -> None:
    """Record a band's parts, in the order of their ids."""
    starts = np.cumsum([np.zeros(3, np.int64), *counts.values()], 0)
    workspace.save(f"starts-{band}", {"names": np.array(list(counts)), "starts": starts})
    workspace.save(f"band-{band}", Figures.joined(figures)._asdict() | {"counts": starts[-1]})


def number_parts(workspace: Workspace) -> tuple[np.ndarray, Figures]:
    """The counts before each band and after the last, and the figures of them all."""
    starts, figures = [np.zeros(3, np.int64)], list[Figures]()
    for band in range(workspace.bands.nodes[0]):
        columns = workspace.load(f"band-{band}")
        starts.append(starts[-1] + columns.pop("counts"))
        figures = [Figures.joined([*figures, Figures(**columns)])]
    return np.array(starts), figures[0]


class Numbering:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self.starts = workspace, workspace.load("starts")
        self.spans = lru_cache(self._spans)

    def _spans(self, band: int) -> dict[str, np.ndarray]:
        """For each part of a band, the counts before and after it."""
        listed = self._workspace.load(f"starts-{band}")
        starts = listed["starts"] + self.starts["parts"][band]
        return {name: starts[at : at + 2] for at, name in enumerate(listed["names"].tolist())}

    def before(self, name: str, row: int) -> np.ndarray:
        return self.spans(self._workspace.bands.band_of(row))[name][0]


def tiles_near(workspace: Workspace, tile: Tile, margin: int) -> list[tuple[str, int]]:
    """The name and row of each tile's part within a margin."""
    tiling = workspace.tiling
    return [(str(index), index // tiling.across) for index in tiling.near(tile, margin)]


def announce_seams(workspace: Workspace, row: int, ys: np.ndarray, margin: int) -> None:
    """Tell the rows of tiles within a margin of some blobs that `row`'s seams have them."""
    tiling, first = workspace.tiling, row - row % workspace.tiling.down
    top, bottom = (
        int(np.clip(y // tiling.sides[0], 0, tiling.down - 1)) for y in (ys.min() - margin, ys.max() + margin)
    )
    for other in range(top, bottom + 1):
        workspace.save(f"seams-near-{first + other}/{row}", {})


def seams_near(workspace: Workspace, tile: Tile) -> list[tuple[str, int]]:
    """The name and row of each part that was announced to a tile's row."""
    rows = sorted(map(int, workspace.names(f"seams-near-{tile.index // workspace.tiling.across}")))
    return [(f"seams-{row}-0", row) for row in rows]
