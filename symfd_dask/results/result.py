"""Opening what a run stored."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd

from symfd_dask import validation as check
from symfd_dask.errors import IncompleteResultError, InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.extract import Objects
from symfd_dask.objects.settings import outlines_wanted, reads_image
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.manifest import WORK, read_manifest
from symfd_dask.results.selection import Selection
from symfd_dask.results.store import Store
from symfd_dask.results.windows import objects_in
from symfd_dask.sources.channels import from_record
from symfd_dask.sources.formats.channel_files import has_channel_files
from symfd_dask.sources.formats.container import RENUMBERED
from symfd_dask.sources.image import Image, SourceRecord, open_image
from symfd_dask.sources.region import Region, parse_plane, parse_window
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, normalise, redact


class Result:
    """A stored result, from `run` or `open_result`. Its arrays and tables are lazy.

    Attributes
    ----------
    path : str
        Where it is, without any credentials.
    summary : dict
        The objects' counts, total length and median width. After `run`, also that run's tile
        counts and times, as `--json` prints them.
    """

    def __init__(
        self, store: Store, run_summary: dict[str, Any] | None = None, image: Image | None = None
    ) -> None:
        self.store, self._image = store, image  # that of its run, if it was an array
        self.path = redact(store.location)
        self.summary: dict[str, Any] = {
            "output": self.path,
            "feature": store.manifest.feature,
            "complete": self.complete,
        }
        size = store.placement.pixel_size
        self.summary |= {"pixel_size": size and list(size), "unit": store.placement.unit}
        if store.manifest.dimensions == 3:
            self.summary |= {"dimensions": 3, "spacing": store.manifest.parameters[0]["spacing"]}
        self.summary["min_contrast"] = store.manifest.parameters[0]["min_contrast"]
        self.summary |= (store.manifest.found or {}) | (run_summary or {})

    def __repr__(self) -> str:
        return f"<Result of {self.summary['feature']} at {self.path}{'' if self.complete else ', unfinished'}>"

    @property
    def complete(self) -> bool:
        """Whether every stage that the run asked for has finished."""
        return self.store.manifest.complete

    @property
    def detector(self) -> Detector:
        """The detector as it ran: lengths in pixels, and `min_contrast` a number."""
        return self.store.manifest.detector

    @property
    def levels(self) -> int:
        """How many levels the pyramid has."""
        return self.store.maps.levels

    @cached_property
    def maps(self) -> Maps:
        """The stored maps, as Dask arrays of the image's shape. It is an error if the run stored none."""
        return self.maps_at(0)

    def maps_at(self, level: int) -> Maps:
        """The maps at a level of the pyramid.

        Parameters
        ----------
        level : int
            From 0 to `levels` - 1. Each halves the sides; a volume's coarse z waits until x has caught up.

        Returns
        -------
        Maps
            Lazy. Widths stay in the pixels of level 0.
        """
        self.require_complete()
        self.require_maps()
        level = check.integer("level", level, -self.levels, self.levels - 1) % self.levels
        store = self.store
        arrays = {name: store.maps.lazy(channel, level) for channel, name in enumerate(store.map_names)}
        z_factor = store.maps.factors(level)[0] if store.axes == "zyx" else 1
        labels = store.placement.labels(arrays["measure"].shape, 2**level, z_factor)
        if level:
            return Maps(**arrays, plane_axes=store.placement.plane_axes, coordinates=labels)
        place = store.placement
        return Maps(
            **arrays,
            detector=self.detector,
            pixel_size=place.pixel_size,
            unit=place.unit,
            plane_axes=place.plane_axes,
            coordinates=labels,
            compass=place.compass,
            intensities=self._intensities(),
            excluded=store.excluded.lazy(0) > 0 if store.excluded else None,
        )

    @cached_property
    def objects(self) -> Objects | None:
        """The stored masks and tables, as Dask collections; None if the run left them out."""
        self.require_complete()
        if self.store.manifest.objects is None:
            return None
        labels = {name: pyramid.lazy(0) for name, pyramid in self.store.labels.items()}
        return Objects.of(labels, {table: self.store.table(table).lazy() for table in self.store.manifest.tables})

    def objects_in(self, region: Region, plane: int | Sequence[int] | None = None) -> pd.DataFrame:
        """The blobs, curves or surfaces in a region, read without the rest of the tables.

        Parameters
        ----------
        region : "Y0:Y1,X0:X1" or two slices
            In the maps' pixels. For a volume it may begin with Z0:Z1.
        plane : int or sequence of int, optional
            Of a stack, or a volume's time. The default is the middle one.

        Returns
        -------
        DataFrame
            A row for each. A curve's `y` and `x` are the middle of what lies there.
        """
        store = self.store
        self.require_complete()
        self.require_objects()
        window = parse_window(region, store.shape[-len(store.axes) :])
        return objects_in(store, parse_plane(plane, store.shape, store.plane_axes), window)

    def table(
        self,
        table: str | None = None,
        *,
        regions: Any = None,
        border: str | int | None = None,
        where: str | None = None,
        unit: str | None = None,
        intensities: bool = False,
        ring: float | str | None = None,
        groups: Any = None,
        source: Any = None,
        client: Any = None,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """A table in memory, with the rows and columns that `export` would write.

        Parameters
        ----------
        table, regions, border, where, unit, intensities, ring, groups, source, client, workers : optional
            As for `export`.

        Returns
        -------
        DataFrame
            In the source's full-resolution coordinates.

        Examples
        --------
        >>> import numpy as np, tempfile, symfd_dask as sfd
        >>> image = np.zeros((64, 200))
        >>> image[30:35] = 100
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result = sfd.run(image, folder, sfd.Ridges(polarity="bright"), pixel_size="10um")
        ...     result.table(where="width_um > 20", unit="mm")["length_mm"].round(1).tolist()
        [2.0]
        """
        from symfd_dask.pipeline.queries import table_of  # which needs Dask's schedulers

        return table_of(
            self, client, workers, table=table, regions=regions, border=border, where=where, unit=unit,
            intensities=intensities, ring=ring, groups=groups, source=source,
        )  # fmt: skip

    def chosen_table(self, asked: str | None) -> str:
        """One that it has. The default has a row for each object."""
        manifest = self.store.manifest
        self.require_complete()
        self.require_objects()
        table = check.choice("table", asked or manifest.object_table, TABLES)
        if manifest.feature == "blobs" and table in ("fibres", "nodes", "meshes"):
            raise InputError(f"{self.path} has blobs, and so no {table}.")
        if manifest.object_table == "surfaces" and table not in ("surfaces", "points"):
            raise InputError(f"{self.path} has surfaces and their points, and so no {table}.")
        if table in manifest.tables:
            return table
        if table == "surfaces" or manifest.dimensions == 3:
            remedy = "Meshes lie in planes, and surfaces are a volume's sheets or edges."
        elif table == "meshes":
            remedy = "Run its command again with --meshes, which keeps the maps."
        else:
            raise InputError(
                f"{self.path} is from version 0.1, and has no {table}. Run its command again to add them."
            )
        raise InputError(f"{self.path} has no {table}. {remedy}")

    def selected(self, selection: Selection) -> "Result":
        """To draw or sum up."""
        return Result(self.store.selected(selection), {"objects": selection.count}, self._image)

    def unchanged_source(self, source: Any = None) -> Image:
        """To measure in. One that is given is taken at its word."""
        if source is None and self._image:
            return self._image
        try:
            image = self.open_source(source)
        except InputError as error:
            if source is not None:
                raise
            raise InputError(
                f"Intensities need the source of {self.path}; give it with --source. {error}"
            ) from None
        if source is None and image.record().identity != (record := self.store.manifest.source).identity:
            raise InputError(f"{record.path} has changed since it was measured. To use it, give it with --source.")
        return image

    def open_source(self, source: Any = None) -> Image:
        """The source as the run read it: from where it was, or from a path, array or Image that is given."""
        record = self.store.manifest.source
        if source is None and record.path is None:
            raise InputError("The source was an array.")
        with warnings.catch_warnings(action="ignore"):  # the run has given them
            image = source if isinstance(source, Image) else _as_recorded(record, source)
        if self.store.manifest.dimensions == 3:
            image = image.as_volume(1 if image.stack.depth_axis("a volume") == "t" else None)
        if image.shape != self.store.shape:
            raise InputError(f"The source's shape is {image.shape}, but the result's is {self.store.shape}.")
        return image

    def _intensities(self) -> dict[str, Any] | None:
        """What `extract` reads besides the maps, if the source is still as it was."""
        if not reads_image(self.detector):
            return None
        try:
            image = self.unchanged_source()
        except InputError:
            return None
        return image.intensities() if outlines_wanted(self.detector) else {"intensity": image.data}

    def require_maps(self) -> None:
        if not self.store.map_names:
            raise InputError(f"{self.path} has no maps, since it was made with --maps none.")

    def require_objects(self) -> None:
        if self.store.manifest.objects is None:
            raise InputError(
                f"{self.path} has no objects. Run its command again without --no-objects to add them."
            )
        if self.store.manifest.lacks_twins:
            warnings.warn(
                f"{self.path} has oblong pixels, and its objects lack their physical shapes and directions. Run "
                "its command again to add them.",
                stacklevel=3,
            )

    def require_complete(self) -> None:
        if not self.complete:
            raise _unfinished(self.path)


def _as_recorded(record: SourceRecord, source: Any) -> Image:
    source = record.path if source is None else source
    first = open_image(source, channel=0, slices=record.slices)  # a fault of the file itself comes first
    channel = "" if record.channel is None else f", channel {record.channel!r}"
    mismatch = InputError(
        f"That image is not the result's source, which has {' × '.join(map(str, record.shape))} pixels in "
        f"series {record.series}, level {record.level}{channel}."
    )
    if RENUMBERED in first.layout.reading and RENUMBERED not in record.reading:
        raise InputError(
            "Some images of the source share a name, so it cannot be told which was measured. Run it again "
            "with --overwrite, and with --series as an index."
        )
    paths = [series.path for series in first.source.container.series]
    path = (record.series_identity or {}).get("path")
    try:
        series = paths.index(path) if path in paths else record.series
        opened = partial(open_image, source, series=series, level=record.level, channel=0, slices=record.slices)
        planes = [record.planes.get(axis, (None, None)) for axis in opened().plane_axes] if record.planes else None
        image = opened(region=(record.region[0], record.region[1]), planes=planes, project=record.project)
    except InputError:
        raise mismatch from None
    choice = from_record(image.layout, record.channel)
    if choice is None and has_channel_files(str(image.source.location)):  # the source, with its other channels
        choice = 0
    try:
        return image.choosing(choice)
    except InputError:
        raise mismatch from None


def _unfinished(path: str) -> IncompleteResultError:
    return IncompleteResultError(
        f"{path} is incomplete: its run has not finished. Run the same command again, without --part."
    )


def open_result(path: PathLike | Result, *, allow_incomplete: bool = False) -> Result:
    """Open a stored result.

    Parameters
    ----------
    path : path or URL
        The output of a run.
    allow_incomplete : bool
        Open an unfinished result, to look at its parameters. Its maps and objects stay closed.

    Returns
    -------
    Result
        With lazy maps and objects.

    Raises
    ------
    IncompleteResultError
        If its run has not finished.
    DamagedResultError
        Here, or when a map, label or table is read whose file is lost or changed.
    """
    if isinstance(path, Result):
        result = path
    else:
        location = normalise(path)
        manifest = read_manifest(location)
        if manifest is None:
            folder = Folder(location)
            if folder.exists(WORK):
                raise _unfinished(redact(location))
            raise InputError(
                f"{redact(location)} {'is not a symfd result' if folder.exists() else 'does not exist'}."
            )
        result = Result(Store(location, manifest))
    if not allow_incomplete:
        result.require_complete()
    return result
