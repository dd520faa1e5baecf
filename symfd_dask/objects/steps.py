"""What extraction is made of: steps, the workspace in which they hand on files, and the extractor that lists them.

Nothing here knows who runs a step, or whether the workspace is in memory or on disk.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns
from symfd_dask.tiling import Bands, Margin, Plane, Tile, Tiling, Window, overlap, shape_of, whole, widened, within

VERSION = 8  # of what the steps save; unfinished objects of another version are made anew
IMAGE = "image"  # the channel that the maps were made from, as a name for `Workspace.read`
EXCLUDED = "excluded"  # likewise, for the pixels that are masked or missing
TASK_BYTES = 45 * 10**6  # of a task that holds a tile's labels or rows, or reduces one


@dataclass(frozen=True)
class Step:
    """`function(workspace, index)` for each index below `count`, in any order or at once.

    Each call may load whatever earlier steps have saved. No two calls save or write the same file.
    """

    name: str
    function: Callable[[Any, int], str | None]
    count: int
    tiling: Tiling | None = None  # if the indices are tiles

    # For the plan, in bytes.
    memory: int = TASK_BYTES  # of each task, or of a usual one if it is `reserving`
    reserved: int = 0  # of the largest `Workspace.reserving`, which may have to run alone

    # For the executor, which saves tasks by these.
    quick: bool = False  # one task may make all the calls
    follows: bool = False  # a call needs no other index of the step before, and so may share its task

    # For lazy objects, whose tasks are handed only what they need. These are of steps over tiles.
    reads: Mapping[str, Margin] = field(default_factory=dict)  # arrays, each with the margin that is read
    bulky: tuple[str, ...] = ()  # the endings of files that only the tiles nearby load
    margin: Margin = 0  # within which it loads those
    local: bool = False  # whether it loads no others
    writes: tuple[str, ...] = ()  # labels and tables

    @classmethod
    def over(cls, tiling: Tiling, name: str, function: Callable[[Any, int], str | None], **more: Any) -> "Step":
        return cls(name, function, len(tiling), tiling, **more)

    def describe(self, index: int) -> str:
        return f"{self.tiling[index] if self.tiling else f'band {index}'}, in stage {self.name!r}"


class Extractor(ABC):
    """The steps for one kind of object, in one image."""

    has_curves = False
    tile, volume_tile = 1024, 128  # objects have tiles of their own, so that their ids depend on no chunking

    def __init__(self, settings: Settings, shape: Sequence[int], tile: int | None = None) -> None:
        self.settings, self.tile = settings, tile or (self.tile if settings.dimensions == 2 else self.volume_tile)
        self.tiling = Tiling.regular(shape, self.tile, settings.dimensions)
        self.bands = Bands(self.tiling)

    @abstractmethod
    def steps(self) -> list[Step]:
        """They write the `labels` and the tables, and one of them calls `number_objects`."""

    @abstractmethod
    def empty_tables(self) -> dict[str, Columns]:
        """Each table, with no rows."""

    @property
    def labels(self) -> tuple[str, ...]:
        return ("centres", "filled") if "width" in self.settings.map_names else ("centres",)

    @property
    def images(self) -> list[str]:
        """The names of the image and of its channels, if the steps read them."""
        return []

    @property
    def margin(self) -> int:
        """How far around a region the maps decide the objects that are seen in it."""
        return min(int(self.settings.min_length) + 3 * self.settings.max_radius + 16, 1024)


class Workspace(ABC):
    """What steps read, leave for each other, and write. A run keeps it on disk, and `extract` in memory."""

    extractor: Extractor
    origin: tuple[int, ...] = (0, 0)  # of the maps in their image, if they are only a region of it

    @property
    def settings(self) -> Settings:
        return self.extractor.settings

    @property
    def tiling(self) -> Tiling:
        return self.extractor.tiling

    @property
    def bands(self) -> Bands:
        return self.extractor.bands

    @abstractmethod
    def read(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        """One of the maps, the `IMAGE`, or what is `EXCLUDED`."""

    @abstractmethod
    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        """Each of `settings.channels`."""

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether the `IMAGE` can be read, or any pixel may be `EXCLUDED`."""

    def load_mask(self, index: int, name: str) -> np.ndarray:
        """A tile's, which was saved with its bits packed."""
        shape = self.tiling[index].shape
        return (
            np.unpackbits(self.load(f"{index}.{name}")["mask"], count=math.prod(shape)).view(bool).reshape(shape)
        )

    def read_outside(self, plane: Plane, window: Window) -> np.ndarray:
        """With a border of one pixel: whether each is masked, missing or beyond the image."""
        outside = np.pad(np.zeros(shape_of(window), bool), 1, constant_values=True)
        around = overlap(widened(window, 1), whole(self.tiling.extent))
        excluded = self.read(EXCLUDED, plane, around) if self.has(EXCLUDED) else False
        outside[within(around, widened(window, 1))] = excluded
        return outside

    @abstractmethod
    def save(self, name: str, columns: Columns) -> None: ...

    @abstractmethod
    def load(self, name: str) -> Columns: ...

    @abstractmethod
    def numbers(self, folder: str) -> list[int]:
        """Of what was saved as FOLDER/NUMBER, ascending."""

    @abstractmethod
    def write_table(self, table: str, columns: Columns, first_row: int) -> None: ...

    @abstractmethod
    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None: ...

    def reserving(self, size: int) -> AbstractContextManager[object]:
        """Around work whose bytes follow how dense the objects are, which no plan can know."""
        return nullcontext()

    def unfinished(self, step: Step) -> Sequence[int]:
        return range(step.count)

    def ordered(self, step: Step, indices: list[int]) -> list[int]:
        """In the order that is quickest."""
        return indices

    def perform(self, step: Step, index: int) -> str | None:
        return step.function(self, index)


def numbers_among(names: Iterable[str], folder: str) -> set[int]:
    return {int(name.removeprefix(f"{folder}/")) for name in names if name.startswith(f"{folder}/")}
