"""A run's arguments, checked and opened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from symfd_dask import validation as check
from symfd_dask._version import __version__
from symfd_dask.errors import InputError
from symfd_dask.measures.contrast import needs_estimate
from symfd_dask.measures.detectors import Detector, require_detector, to_parameters
from symfd_dask.measures.tile import ENGINES
from symfd_dask.objects.settings import outlines_wanted, require_outline_maps
from symfd_dask.pipeline.channels import warn_of_lacking_channels
from symfd_dask.pipeline.executors.resources import checked_memory, checked_workers
from symfd_dask.pipeline.halos import BOUNDARIES
from symfd_dask.pipeline.parts import Part, checked_part
from symfd_dask.pipeline.volumes import suited
from symfd_dask.results.companions import is_folder_of_files, masks_for
from symfd_dask.results.manifest import Manifest, Options
from symfd_dask.results.outlines import outlines_if_result
from symfd_dask.sources.image import Image, open_preferring
from symfd_dask.sources.masks.opening import TISSUE, Mask, means_tissue, open_mask
from symfd_dask.storage.locations import redact

MIN_TILE, MAX_TILE = 16, 16384


@dataclass(frozen=True)
class Run:
    image: Image
    detector: Detector  # in pixels
    mask: Mask | None
    options: Options
    # What the caller has fixed for the plan.
    tile: int | None
    workers: int | None
    memory: int | None
    # How the result is written.
    objects: bool
    zarr_format: int
    part: Part | None
    overwrite: bool

    @classmethod
    def of(
        cls,
        source: Any,
        detector: Detector,
        *,
        mask: Any = None,
        maps: str | Sequence[str] | None = None,
        compact: bool = False,
        boundary: str = "symmetric",
        engine: str = "fast",
        tile: int | None = None,
        workers: int | None = None,
        memory: int | str | None = None,
        objects: bool = True,
        zarr_format: int = 2,
        part: str | tuple[int, int] | None = None,
        overwrite: bool = False,
        **opening: Any,
    ) -> "Run":
        """The keywords are those of `run`."""
        require_detector(detector)
        tile, workers, budget = checked_tile(tile), checked_workers(workers), checked_memory(memory)
        zarr_format, share = checked_zarr_format(zarr_format), checked_part(part, overwrite)
        if detector.members[0].support is None:
            raise InputError("support=None is for in-memory images only: use detect, or a finite support.")
        given = {name: value for name, value in opening.items() if value is not None and value is not False}
        image, detector = suited(_open(source, detector, given), detector)
        tissue = means_tissue(mask)
        if image.source.location and is_folder_of_files(mask):
            [mask] = masks_for([image.source.location], mask)
        opened = None if mask is None or tissue else open_mask(outlines_if_result(mask), image)
        names = _map_names(maps, detector.map_names)
        if names and outlines_wanted(detector) and detector.dimensions == 2:
            require_outline_maps(names)
        if not (names or objects):
            raise InputError("--maps none with --no-objects would store nothing.")
        options = Options(
            boundary=check.choice("boundary", boundary, BOUNDARIES),
            engine=check.choice("engine", engine, ENGINES),
            maps=names,
            mask=TISSUE if tissue else opened.record() if opened else None,
            compact=check.flag("compact", compact) and bool(names),
        )
        warn_of_lacking_channels(image, detector)
        return cls(image, detector, opened, options, tile, workers, budget, objects, zarr_format, share, overwrite)

    @property
    def inputs(self) -> list[str]:
        """The locations that the run reads."""
        return [*self.image.source.locations, *(self.mask.locations if self.mask else [])]

    def manifest(self, detector: Detector, tile: int) -> Manifest:
        """Of a result that is only begun. `detector` has a number for its contrast."""
        # Corrections to the method that change this detector's maps, so that no earlier tile is mixed in.
        corrections = (
            ["tied directions"] if any(getattr(member, "twin_step", 0) for member in detector.members) else []
        )
        manifest = Manifest(
            package_version=__version__,
            feature=detector.feature,
            parameters=to_parameters(detector),
            automatic_contrast=needs_estimate(self.detector),
            options=self.options,
            inputs=[redact(location) for location in self.inputs],
            mask_path=redact(self.mask.locations[0]) if self.mask and self.mask.locations else None,
            corrections=corrections,
            source=self.image.record(),
            placement=self.image.placement,
            tile=tile,
            zarr_format=self.zarr_format,
            dimensions=detector.dimensions,
        )
        return Manifest.from_json(manifest.to_json())  # as it will be read back


def checked_tile(tile: int | None) -> int | None:
    return None if tile is None else check.integer("tile", tile, MIN_TILE, MAX_TILE)


def checked_zarr_format(zarr_format: int) -> int:
    return check.integer("zarr_format", zarr_format, 2, 3)


def _open(source: Any, detector: Detector, opening: dict[str, Any]) -> Image:
    if isinstance(source, Image) and opening:
        raise InputError(f"The image is already open; pass {', '.join(opening)} to open_image instead.")
    if isinstance(source, Image):
        return source.preferring(detector.channel)
    return open_preferring(source, detector.channel, **opening)


def _map_names(maps: str | Sequence[str] | None, available: tuple[str, ...]) -> list[str]:
    """Any other map needs the measure, on which the pyramid is built."""
    if maps is None:
        return list(available)
    wanted = maps.replace(",", " ").split() if isinstance(maps, str) else maps
    chosen = {check.choice("Each of maps", name, (*available, "none")) for name in wanted}
    if "none" in chosen and len(chosen) > 1:
        raise InputError("maps is either 'none' or names some maps, not both.")
    return [name for name in available if name in chosen or (name == "measure" and "none" not in chosen)]
