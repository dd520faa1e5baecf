"""A grid's table as an image over the source, with a pixel for each cell and a channel for each figure."""

import numpy as np
import pandas as pd

from symfd_dask.results.metadata import read_attributes, write_group
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.sources.zones import Grid
from symfd_dask.storage.files import Folder
from symfd_dask.tiling import Plane, Tiling, Window

_MARK, _VERSION, _TILE = "symfd_heat_map", 1, 512
_PLACES = ("image", "region", "row", "column", "y", "x", "y_um", "x_um", "y_m", "x_m", "map_x", "map_y")


class HeatMap:
    levels = 1

    def __init__(self, table: pd.DataFrame, grid: Grid) -> None:
        place, self.shape = grid.placement, (*grid.shape[:-2], grid.down, grid.across)
        figures = table.drop(columns=[*_PLACES, *place.plane_axes], errors="ignore").dropna(axis=1, how="all")
        first = "length_density" if "length_density" in figures else "count_density"
        self.names = sorted(figures, key=lambda name: name != first)
        self._values = figures[self.names].to_numpy(np.float32).T.reshape(-1, *self.shape)
        self.placement = place.coarser(grid.sides)

    def tiling(self, level: int) -> Tiling:
        return Tiling.regular(self.shape, _TILE)

    def read(self, level: int, plane: Plane, window: Window, channel: int) -> np.ndarray:
        return self._values[channel, *plane, *window]

    def write_zarr(self, location: str) -> None:
        """The mark comes first and the description last, so that half of one is replaced, and never opened."""
        folder = Folder(location)
        folder.write(".zattrs", f'{{"{_MARK}": {_VERSION}}}'.encode())
        folder.remove("0")
        pyramid = Multiscale(location, "", self.shape, self.placement, len(self.names), _TILE, 2, reduced=False)
        pyramid.create("float32")
        for tile in self.tiling(0):
            pyramid.write(0, tile, self._values[:, *tile.place])
        ranges = ((float(np.nanmin(values)), float(np.nanmax(values))) for values in self._values)
        channels = [
            {
                "label": name,
                "color": "FFFFFF",
                "active": not index,
                "window": dict(zip(("start", "end", "min", "max"), limits * 2, strict=True)),
            }
            for index, (name, limits) in enumerate(zip(self.names, ranges, strict=True))
        ]
        write_group(folder, 2, pyramid.metadata("summary", "none") | {"omero": {"channels": channels}})


def is_heat_map(folder: Folder) -> bool:
    return _MARK in read_attributes(folder, 2)
