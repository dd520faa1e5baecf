"""What a run would give in one part of an image, quickly and again and again."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from symfd_dask.measures.contrast import needs_estimate
from symfd_dask.measures.detectors import Detector, combine, require_detector
from symfd_dask.measures.maps import Maps
from symfd_dask.measures.tile import check_bank_fits, measure_tile, method_of
from symfd_dask.memory_cache import RecentArrays
from symfd_dask.objects.components import label
from symfd_dask.objects.extract import Objects, extractor_for
from symfd_dask.objects.hysteresis import around_curves, thresholded
from symfd_dask.objects.settings import Settings, shown_reach
from symfd_dask.objects.steps import EXCLUDED
from symfd_dask.pipeline.channels import other_channels, warn_of_lacking_channels
from symfd_dask.pipeline.executors.resources import available_cores, available_memory
from symfd_dask.pipeline.halos import read_padded
from symfd_dask.pipeline.objects import extract_now
from symfd_dask.pipeline.resume import OBJECT_FIELDS
from symfd_dask.pipeline.surveys import estimate_contrast
from symfd_dask.pipeline.volumes import suited
from symfd_dask.results.windows import inside, one_row_each
from symfd_dask.sources.image import Image, open_preferring
from symfd_dask.sources.region import Region, parse_plane, parse_window
from symfd_dask.tiling import (
    Plane,
    Tile,
    Tiling,
    Window,
    assembled,
    corner_of,
    overlap,
    shape_of,
    whole,
    widened,
    within,
)
from symfd_dask.units import object_table

_KEPT_BYTES = 400 * 10**6  # of cells' pixels and maps
_SEED_REACH = {2: 1024, 3: 64}  # pixels beyond the region, in which a seed is looked for
_TILE = 4096  # of the objects
_Surroundings = tuple[Window, Maps, dict[str, np.ndarray]]  # with what else extraction reads


class Look:
    """One region of a `Trial`. Its arrays cover that region, and its tables have the whole image's coordinates.

    Attributes
    ----------
    region : two slices, or three in a volume
        Where it lies in the image.
    maps : Maps
        The same as a run's, to the last bit.
    kept : bool array
        Where the measure passes `threshold`, in an area that passes `seed_threshold` within 1024 pixels, or 64 in
        a volume. For
        edges and ridges, only around the curves that are kept.
    objects : Objects
        Made when first asked for. Curves end a little outside the region, and ids are the region's own.
    """

    def __init__(self, region: Window, maps: Maps, above: np.ndarray, wider: Callable[[], _Surroundings]) -> None:
        self.region, self.maps, self._above, self._wider = region, maps, above, wider

    @cached_property
    def kept(self) -> np.ndarray:
        assert self.maps.detector
        if object_table(self.maps.detector.feature, len(self.region)) != "curves":
            return self._above
        return around_curves(self._above, self.objects.mask, shown_reach(self.maps.detector) + 1)

    @cached_property
    def objects(self) -> Objects:
        around, maps, images = self._wider()
        settings = Settings.for_maps(maps, None, None)
        extractor = extractor_for(settings, shape_of(around), _TILE)
        corner = corner_of(around)
        labels, tables = extract_now(extractor, maps.as_dict() | images, corner)
        moved = {name: _moved(table, corner, settings) for name, table in tables.items()}
        return Objects.of({name: values[within(self.region, around)] for name, values in labels.items()}, moved)

    def objects_in(self, region: Region) -> pd.DataFrame:
        """The blobs, curves or surfaces in a smaller region.

        Parameters
        ----------
        region : "Y0:Y1,X0:X1" or two slices
            In the whole image's pixels.

        Returns
        -------
        DataFrame
            As from `Result.objects_in`.
        """
        window, objects = parse_window(region, tuple(span.stop for span in self.region)), self.objects
        points = inside(objects.points, window)
        if objects.surfaces is not None:
            return objects.surfaces[objects.surfaces["surface"].isin(points["surface"])]
        return one_row_each("zyx"[-len(window) :], points, objects.curves)


def _moved(table: pd.DataFrame, corner: Sequence[int], settings: Settings) -> pd.DataFrame:
    sides: Sequence[float] = settings.pixel_size or (0, 0)
    sides = [step * sides[1] for step in settings.spacing] or sides
    for axis, at, side in zip(settings.axes, corner, sides, strict=True):
        for name in table:
            if name in (axis, f"start_{axis}", f"end_{axis}"):
                table[name] += at
            elif name.startswith(f"{axis}_"):
                table[name] += at * side
    return table


class Trial:
    """Tries detectors on parts of an image. It keeps what it has measured, so a new threshold costs little.

    The automatic contrast is the whole image's, unlike that of a run on a `region`.

    Parameters
    ----------
    source : path, URL, array or Image
        The image.

    Examples
    --------
    >>> import symfd_dask as sfd
    >>> trial = sfd.Trial(sfd.evaluation.make_scene("small-blobs").image)
    >>> trial.look(sfd.Blobs(max_width=14), "0:200,100:400").objects.mask.shape
    (200, 300)
    """

    def __init__(self, source: Any) -> None:
        self._source, self._cells = source, RecentArrays(_KEPT_BYTES)
        self._image, self._estimated = lru_cache(maxsize=4)(self._open), lru_cache(maxsize=64)(self._estimate)

    def _open(self, channel: str | int | None) -> Image:
        source = self._source
        return source.preferring(channel) if isinstance(source, Image) else open_preferring(source, channel)

    def _estimate(self, detector: Detector) -> Detector:
        image = self._image(detector.channel)
        return estimate_contrast(
            image.as_volume(detector.members[0].z_step) if detector.dimensions == 3 else image, detector, None
        )

    def look(
        self,
        detector: Detector,
        region: Region | None = None,
        plane: int | Sequence[int] | None = None,
        progress: Callable[[], Any] | None = None,
    ) -> Look:
        """Find what a run on the whole image would give in one region.

        Parameters
        ----------
        detector : Edges, Ridges, Blobs, Sheets or Strongest
            What to find.
        region, plane : optional
            As for `plotting.preview`.
        progress : callable, optional
            Called between pieces of work. It cancels by raising.

        Returns
        -------
        Look
            The maps and objects there.
        """
        image, detector = suited(self._image(require_detector(detector).channel), detector)
        extent, detector = image.shape[-detector.dimensions :], self._resolved(detector)
        region = parse_window(region, extent)
        plane = parse_plane(plane, image.shape, image.plane_axes[: len(image.shape) - len(extent)])
        check_bank_fits(detector, "fast", available_memory())
        warn_of_lacking_channels(image, detector)
        place, everything = image.placement, whole(extent)
        geometry: dict[str, Any] = {"pixel_size": place.pixel_size, "unit": place.unit, "compass": place.compass}
        channels = dict.fromkeys(("intensity", *image.channel_names))
        settings = Settings.for_detector(detector, detector.map_names, channels=tuple(channels)[1:])
        extractor = extractor_for(settings, extent)
        first = detector.members[0]
        for_maps = _for_maps(detector)
        margin = extractor.margin

        def maps_of(window: Window) -> Maps:
            stack = self._measured(image, for_maps, plane, window, progress or bool)
            arrays = dict(zip(detector.map_names, stack, strict=True))
            return Maps(**arrays, detector=detector, intensities=channels, **geometry)

        def wider() -> _Surroundings:
            around = overlap(widened(region, settings.margins(margin)), everything)
            pixels = image.read(plane, around)
            arrays = itertools.chain([pixels], image.read_channels(plane, around))
            images = dict(zip(extractor.images, arrays, strict=False)) | {EXCLUDED: ~np.isfinite(pixels)}
            return around, maps_of(around), images

        seen = (
            region
            if first.seed_threshold is None
            else overlap(widened(region, settings.margins(margin)), everything)
        )
        maps = maps_of(seen)
        reach = _SEED_REACH[len(extent)]
        while margin < reach and _lacks_seeds(maps.measure, region, seen, extent, settings):
            margin = min(2 * margin + 128, reach)
            maps = maps_of(seen := overlap(widened(region, settings.margins(margin)), everything))
        inner = within(region, seen)
        arrays = {name: values[inner] for name, values in maps.as_dict().items()}
        kept = thresholded(maps.measure, first.threshold, first.seed_threshold)[inner]
        return Look(region, Maps(**arrays, detector=detector, **geometry), kept, wider)

    def _resolved(self, detector: Detector) -> Detector:
        if not needs_estimate(detector):
            return detector
        pairs = zip(detector.members, self._estimated(_for_maps(detector)).members, strict=True)
        return combine([member.replace(min_contrast=known.min_contrast) for member, known in pairs])

    def _measured(
        self, image: Image, detector: Detector, plane: Plane, window: Window, progress: Callable[[], Any]
    ) -> np.ndarray:
        side, halo = method_of(detector).cell_size(detector, "fast"), detector.halos
        cells = Tiling.regular(image.shape[-len(halo) :], side, len(halo))

        def measured(index: int) -> tuple[Window, np.ndarray]:
            cell = cells[index].window

            def pixels(channel: str | int | None, source: Image) -> np.ndarray:
                reader = partial(source.read, plane)
                read = partial(read_padded, reader, cells.extent, widened(cell, halo), "symmetric")
                return self._cells.get_or_make((detector.channel, channel, cells, halo, plane, index), read)

            def measure() -> np.ndarray:
                progress()
                others = {name: pixels(name, other) for name, other in other_channels(image, detector).items()}
                return measure_tile(pixels(None, image), detector, "fast", None, others)

            return cell, self._cells.get_or_make((detector, plane, index), measure)

        return assembled(window, _pool().map(measured, cells.near(Tile(0, (), window))))


@lru_cache(maxsize=1)
def _pool() -> ThreadPoolExecutor:
    """Its threads last, and so do their scratch arrays."""
    return ThreadPoolExecutor(min(available_cores(), 16), "trial")


def _for_maps(detector: Detector) -> Detector:
    """Equal for all detectors that give the same maps."""
    names = set(OBJECT_FIELDS) - ({"outlines"} if detector.members[0].model else set())
    return detector.replace(
        **{field.name: field.default for field in fields(detector.members[0]) if field.name in names}
    )


def _lacks_seeds(
    measure: np.ndarray, region: Window, around: Window, shape: Sequence[int], settings: Settings
) -> bool:
    """Whether an area in the region has no seed so far, but goes on outside."""
    if settings.seed_threshold is None:
        return False
    unseeded = (measure > settings.threshold) & ~thresholded(measure, settings.threshold, settings.seed_threshold)
    labels = label(unseeded)[0]
    rims = (labels.take(end, axis).ravel() for axis in range(labels.ndim) for end in (0, -1))
    is_open = (end for span, size in zip(around, shape, strict=True) for end in (span.start > 0, span.stop < size))
    leaving = np.unique(np.hstack([[0], *itertools.compress(rims, is_open)]))[1:]
    return bool(np.isin(labels[within(region, around)], leaving).any())
