"""What the steps of extraction read, leave for each other, and write."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.objects.seams import Bands
from symfd_dask.objects.settings import Settings
from symfd_dask.tiling import Plane, Tile, Tiling, Window


class Workspace:
    """A run keeps it in the result's store, and `extract` in memory."""

    origin: tuple[int, ...] = (0, 0)  # of the maps in their image, if they are only a part of it

    def __init__(self, tiling: Tiling, settings: Settings) -> None:
        self.tiling, self.settings, self.bands = tiling, settings, Bands(tiling)

    def read_map(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        raise NotImplementedError

    def read_image(self, plane: Plane, window: Window) -> np.ndarray:
        """The channel that the maps were made from."""
        raise NotImplementedError

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        """Each of `settings.channels`."""
        raise NotImplementedError

    def read_wanted(self, plane: Plane, window: Window) -> np.ndarray | None:
        """The pixels inside the run's mask, if it has one."""
        return None

    def reserving(self, size: int) -> AbstractContextManager[object]:
        """Around work whose bytes follow how dense the objects are, which no plan can know."""
        return nullcontext()

    def save(self, name: str, columns: Columns) -> None:
        raise NotImplementedError

    def load(self, name: str) -> Columns:
        raise NotImplementedError

    def names(self, folder: str) -> list[str]:
        """What was saved as FOLDER/NAME, in no set order."""
        raise NotImplementedError

    def write_table(self, table: str, columns: Columns, first_row: int) -> None:
        raise NotImplementedError

    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None:
        raise NotImplementedError


class Step(NamedTuple):
    """Independent tasks, `function(workspace, index)`, that may use all that earlier steps have saved."""

    stage: str
    function: Callable[..., None]
    tasks: int
    by_tile: bool = False
    options: tuple[int | str, ...] = ()  # further arguments
