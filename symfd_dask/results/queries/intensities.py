"""Each channel's intensities in the objects, and in a ring around them.

An object may span many tiles, so the tiles' figures are added up in a temporary file, with a row for each object.
"""

import math
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from symfd_dask.errors import InputError
from symfd_dask.objects.tables import Columns
from symfd_dask.results.store import Store
from symfd_dask.sources.channels import STAINS, Channel
from symfd_dask.sources.image import Image
from symfd_dask.tiling import Plane, Window, pixels_at, within

MOST_RING = {2: 256, 3: 64}  # pixels
_COUNT, _SUM, _SQUARES, _GREATEST = range(4)  # the squares are about the mean
Figures = tuple[np.ndarray, np.ndarray]  # some rows of the table; and for each (zone, channel, those four)


def channels_of(image: Image, store: Store) -> dict[str, Channel]:
    """By their names in the columns. "intensity" is the one that was analysed."""
    stored = {name: Channel(name, (at,)) for at, name in enumerate(image.channel_names)}
    stains = {stain: image.with_channel(stain).mixture for stain in STAINS if image.layout.colour}
    is_another_image = stored and store.manifest.source.channel is None
    return ({} if is_another_image else {"intensity": image.mixture}) | stains | stored


class Intensities:
    """The tasks for one table. Areas are read from their labels, and all else at its points."""

    def __init__(self, store: Store, table: str, image: Image, ring: float) -> None:
        self._store, self._table, self._image, self._ring = store, table, image, ring
        self._channels, self._labels = channels_of(image, store), None
        if table == "meshes" or store.manifest.feature == "blobs":
            self._labels = next(
                store.labels[name] for name in ("outlines", "filled", "centres") if name in store.labels
            )
        elif ring:
            raise InputError(f"A ring lies around blobs or meshes, and not around {table}.")
        if not ring <= (most := MOST_RING[len(store.axes)]):
            raise InputError(f"The ring would be {ring:.4g} pixels wide; the limit is {most}.")
        self.shape = 1 + bool(ring), len(self._channels), 4

    def items(self) -> range | list[int]:
        if self._labels:
            return range(len(self._labels.tiling(0)))
        return self._store.table("nodes" if self._table == "nodes" else "points").partitions()

    def of_item(self, item: int) -> list[Figures]:
        return list(self._of_tile(item) if self._labels else self._of_points(item))

    def columns(self, figures: np.ndarray) -> Columns:
        """From a table's rows of figures."""
        columns, place = {}, self._store.placement
        full_pixels = math.prod(place.downsample) * (place.z_downsample if self._store.axes == "zyx" else 1)
        for prefix, zone in zip(("", "ring_"), figures.swapaxes(0, 1), strict=False):
            for name, (count, total, squares, greatest) in zip(
                self._channels, zone.transpose(1, 2, 0), strict=True
            ):
                known = np.where(count > 0, 1, np.nan)
                columns[f"{prefix}mean_{name}"] = total / (count * known)
                if self._labels:
                    others = {
                        "sum": total * known * full_pixels,
                        "max": greatest * known,
                        "std": np.sqrt(squares / (count * known)),
                    }
                    columns |= {f"{prefix}{figure}_{name}": values for figure, values in others.items()}
        return columns

    def _of_tile(self, index: int) -> Iterator[Figures]:
        assert self._labels
        tiling, metric = self._labels.tiling(0), self._store.metric
        around = tiling.grown(tile := tiling[index], [int(self._ring / step) for step in metric])
        labels, inner = self._labels.read(0, tile.plane, around, 0), within(tile.window, around)
        if not labels.any():
            return
        owners = labels[inner]
        if self._ring:  # a pixel goes to the nearest object
            apart, nearest = ndimage.distance_transform_edt(labels == 0, metric, return_indices=True)
            owners = labels[*nearest[:, *inner]] * (apart[inner] <= self._ring + 1e-9)
        pixels = np.nonzero(owners)
        if len(pixels[0]):
            yield self._figures(owners[pixels] - 1, labels[inner][pixels] == 0, tile.plane, tile.window, pixels)

    def _of_points(self, partition: int) -> Iterator[Figures]:
        store, table = self._store, self._table
        points = store.table("nodes" if table == "nodes" else "points").columns(partition)
        if table in ("points", "nodes"):
            rows = partition + np.arange(len(points["y"]))
        else:
            rows = points["surface" if table == "surfaces" else "curve"] - 1
        if table == "fibres" and len(rows) and rows[0] >= 0:
            rows = np.where(
                rows < 0, -1, store.table("curves").columns(rows[0])["fibre"][(rows - rows[0]).clip(0)] - 1
            )
        [kept] = np.nonzero(rows >= 0)
        places = np.array([points[axis][kept] for axis in store.axes], float)
        for tile, items in store.object_tiling.holding([points[axis][kept] for axis in store.plane_axes], places):
            window, pixels = pixels_at(places[:, items], store.shape[-len(store.axes) :])
            yield self._figures(rows[kept[items]], np.zeros(len(items), bool), tile.plane, window, tuple(pixels))

    def _figures(
        self, rows: np.ndarray, in_ring: np.ndarray, plane: Plane, window: Window, pixels: Any
    ) -> Figures:
        image, zones = self._image, self.shape[0]
        read = image.read_channels(plane, window) if image.channel_names else [image.read(plane, window)]
        samples = np.stack([channel[pixels] for channel in read])
        present, owners = np.unique(rows.astype(np.int64), return_inverse=True)
        figures = np.zeros((len(present) * zones, *self.shape[1:]))
        for own, channel in zip(figures.transpose(1, 2, 0), self._channels.values(), strict=True):
            values = channel.combine(samples[list(channel.samples)]).astype(float)
            groups, values = (owners * zones + in_ring)[known := np.isfinite(values)], values[known]
            own[_COUNT], own[_SUM] = (np.bincount(groups, added, len(figures)) for added in (None, values))
            means = own[_SUM] / own[_COUNT].clip(1)
            own[_SQUARES] = np.bincount(groups, (values - means[groups]) ** 2, len(figures))
            np.maximum.at(greatest := np.full(len(figures), -np.inf), groups, values)
            own[_GREATEST] = greatest
        return present, figures.reshape(len(present), *self.shape)


class Ledger:
    """The figures of all rows. The file is mapped anew for each use, so that none of it stays in memory."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._file, self._shape = tempfile.TemporaryFile(), shape  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def _mapped(self, first: int, stop: int) -> np.ndarray:
        """The file grows as needed."""
        return np.memmap(
            self._file, float, "r+", 8 * first * int(np.prod(self._shape)), (stop - first, *self._shape)
        )

    def add(self, rows: np.ndarray, added: np.ndarray) -> None:
        held = self._mapped(int(rows[0]), int(rows[-1]) + 1)
        old, new = np.moveaxis(held[rows - rows[0]], -1, 0), np.moveaxis(added, -1, 0)
        apart = old[_SUM] / old[_COUNT].clip(1) - new[_SUM] / new[_COUNT].clip(1)
        total = old + new
        total[_SQUARES] += apart**2 * old[_COUNT] * new[_COUNT] / total[_COUNT].clip(1)
        total[_GREATEST] = np.where(old[_COUNT] > 0, np.maximum(old[_GREATEST], new[_GREATEST]), new[_GREATEST])
        held[rows - rows[0]] = np.moveaxis(total, 0, -1)

    def rows(self, first: int, count: int) -> np.ndarray:
        return np.array(self._mapped(first, first + count)) if count else np.empty((0, *self._shape))
