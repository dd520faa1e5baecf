"""The arguments of a run, checked and opened."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.block import ENGINES
from symfd_dask.measures.detectors import Detector, require_detector
from symfd_dask.pipeline.padding import BOUNDARIES
from symfd_dask.pipeline.planning import Plan, make_plan
from symfd_dask.sources.image import Image, open_image
from symfd_dask.sources.masks.opening import TISSUE, Mask, means_tissue, open_mask


@dataclass(frozen=True)
class Request:
    image: Image
    detector: Detector  # in pixels
    mask: Mask | None
    options: dict[str, Any]  # as the manifest records them

    @classmethod
    def of(
        cls,
        source: Any,
        detector: Detector,
        opening: dict[str, Any],
        mask: Any,
        maps: Any,
        boundary: str,
        engine: str,
    ) -> "Request":
        require_detector(detector)
        if detector.parts[0].support is None:
            raise InputError("support=None is for in-memory images only: use detect, or a finite support.")
        image = _open(source, detector, {name: value for name, value in opening.items() if value is not None})
        tissue = means_tissue(mask)
        opened = None if mask is None or tissue else open_mask(mask, image)
        options = {
            "boundary": check.choice("boundary", boundary, BOUNDARIES),
            "engine": check.choice("engine", engine, ENGINES),
            "maps": _map_names(maps, detector.map_names),
            "mask": TISSUE if tissue else opened and opened.record(),
        }
        return cls(image, detector.in_pixels(image.pixel_size, image.unit), opened, options)

    @property
    def inputs(self) -> list[str]:
        """The locations that the run reads."""
        return [*self.image.source.locations, *(self.mask.locations if self.mask else [])]

    def plan(
        self,
        tile: int | None,
        workers: int | None,
        memory: int | str | None,
        client: Any,
        stored_tile: int | None = None,
        patience: float | None = None,
    ) -> Plan:
        return make_plan(
            self.image,
            self.detector,
            engine=self.options["engine"],
            stored_maps=len(self.options["maps"]),
            tile=tile,
            stored_tile=stored_tile,
            workers=workers,
            memory=memory,
            client=client,
            patience=patience,
        )


def _open(source: Any, detector: Detector, opening: dict[str, Any]) -> Image:
    if isinstance(source, Image) and opening:
        raise InputError(f"The image is already open; pass {', '.join(opening)} to open_image instead.")
    image = source if isinstance(source, Image) else open_image(source, **opening)
    return image.preferring(detector.channel)


def _map_names(maps: str | Sequence[str] | None, available: tuple[str, ...]) -> list[str]:
    """The measure is always stored: the pyramid and the objects are built on it."""
    if maps is None:
        return list(available)
    wanted = maps.replace(",", " ").split() if isinstance(maps, str) else maps
    chosen = {check.choice("Each of maps", name, available) for name in wanted}
    return [name for name in available if name in chosen or name == "measure"]


def check_writing(part: str | tuple[int, int] | None, overwrite: bool, zarr_format: int) -> tuple[int, int] | None:
    """Returns (I, N), with I from 0. Part N is part 0, so that job arrays may count from 0 or 1."""
    check.integer("zarr_format", zarr_format, 2, 3)
    if part is None:
        return None
    if overwrite:
        raise InputError(
            "--overwrite cannot go with --part, as each part would erase the others. Delete the output first."
        )
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not int(match[2]) or int(match[1]) > int(match[2]):
        raise InputError(f"part must be I/N, with I from 1 to N (or from 0 to N - 1), not {part!r}.")
    return int(match[1]) % int(match[2]), int(match[2])
