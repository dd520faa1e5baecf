"""What extraction needs to know, besides the maps."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from typing import Any

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, MAX_GAP, MAX_HALO, Blobs, Detector
from symfd_dask.measures.maps import Maps
from symfd_dask.measures.volume.matches import BEYOND
from symfd_dask.old_models.model import OldModel

_MAX_SPUR = 16  # pixels
GAP_WIDTHS = 12
_AUTO_GAPS = {2: GAP_WIDTHS, 3: 5}  # max_gap="auto" in typical widths, by the number of axes
_TYPICAL_WIDTHS = 3.0, 64.0  # pixels; below, the grid sets how well a line is known
SIGNS = {"bright": (1,), "dark": (-1,), "both": (1, -1)}
_PROPOSING = 0.03  # the measure above which a blob is put to an old model


@dataclass(frozen=True)
class Settings:
    feature: str
    map_names: tuple[str, ...]
    threshold: float
    min_length: float
    longest_spur: int
    separate: bool
    max_radius: int  # of a painted feature
    plane_axes: tuple[str, ...]
    pixel_size: tuple[float, float] | None
    unit: str | None
    compass: tuple[float, ...] | None = None  # as `Placement.compass`
    seed_threshold: float | None = None
    # Of curves.
    typical_width: float = 0.0
    max_gap: float = 0.0
    widths: tuple[float, float] = (0.0, 0.0)
    signs: tuple[int, ...] = ()  # of the heights
    # Of blobs.
    outlines: bool = False
    min_contrast: float = 0.0
    channels: tuple[str, ...] = ()  # those whose means are taken, besides the one that was analysed
    # Of blobs with an old model.
    model: OldModel | None = None
    least_score: float = 0.0
    # Newer than result format 2. These count in the `identity` only where they differ from their default, so
    # that a stored result keeps its objects. Add new fields here.
    _: KW_ONLY
    dimensions: int = 2
    clean: bool = False  # or else the graph is raw
    meshes: bool = False
    learned: bool = False  # whether the measure is a U-Net's, which the image is not to overrule
    blob_radius: int = 0  # the greatest of its blobs, in pixels
    spacing: tuple[float, ...] = ()  # of a volume's voxels, in x pixels

    @property
    def axes(self) -> str:
        return "zyx"[-self.dimensions :]

    @property
    def steps(self) -> tuple[float, ...]:
        """The length of a step along each axis. A plane's pixels count as squares."""
        return self.spacing or (1.0,) * self.dimensions

    def margins(self, length: float) -> tuple[int, ...]:
        """The pixels along each axis that span a length."""
        return tuple(math.ceil(length / step) for step in self.steps)

    def identity(self) -> dict[str, Any]:
        """What decides the objects."""
        unused = {new.name for new in fields(self) if new.kw_only and getattr(self, new.name) == new.default}
        return {name: value for name, value in asdict(self).items() if name not in unused}

    @classmethod
    def for_detector(
        cls,
        detector: Detector,
        map_names: tuple[str, ...],
        plane_axes: tuple[str, ...] = (),
        pixel_size: tuple[float, float] | None = None,
        unit: str | None = None,
        compass: tuple[float, ...] | None = None,
        channels: tuple[str, ...] = (),
    ) -> "Settings":
        first = detector.members[0]
        narrowest = min(float(member.min_width) for member in detector.members)
        widest = max(float(member.max_width) for member in detector.members)
        settings = cls(
            feature=first.feature,
            map_names=map_names,
            threshold=first.threshold,
            min_length=float(getattr(first, "min_length", 0)),
            longest_spur=min(int(float(first.max_width) / 2) + 1, _MAX_SPUR),
            separate=isinstance(first, Blobs) and first.separates,
            max_radius=int(widest / 2) + 2,
            plane_axes=plane_axes[: len(plane_axes) + 2 - detector.dimensions],  # the z of a volume is none
            pixel_size=pixel_size,
            unit=unit,
            compass=compass,
            seed_threshold=first.seed_threshold,
            widths=(narrowest, widest),
            signs=SIGNS[getattr(first, "polarity", "both")],
            dimensions=detector.dimensions,
            clean=first.graph == "clean",
            learned=all(member.unet for member in detector.members),
        )
        if detector.dimensions == 3:
            # Without the z step, no length on the specimen is known.
            settings = replace(settings, spacing=first.gaussians.spacing, pixel_size=first.spacing and pixel_size)
            settings = replace(settings, max_radius=int(BEYOND * widest / 2) + 2)
            if lacking := set(first.map_names) - set(map_names):
                raise InputError(f"The objects of a volume need all of its maps, and {min(lacking)} is missing.")
        if not isinstance(first, Blobs):
            width = min(max(math.sqrt(narrowest * widest), _TYPICAL_WIDTHS[0]), _TYPICAL_WIDTHS[1])
            gap = getattr(first, "max_gap", "auto")
            gap = min(_AUTO_GAPS[detector.dimensions] * width, MAX_GAP) if gap == "auto" else gap
            meshes = getattr(first, "meshes", False)
            return replace(settings, typical_width=width, max_gap=float(gap), meshes=meshes)
        if first.old_model:  # it was fitted to the plain centroids
            settings = replace(settings, clean=False)
        contrast = least_contrast(detector)
        if not first.outlines:
            return replace(settings, min_contrast=contrast) if settings.clean else settings
        require_outline_maps(map_names)
        settings = replace(settings, outlines=True, min_contrast=contrast, channels=channels)
        if first.unet:
            return replace(settings, blob_radius=first.model_step * (first.unet.radius + 2))
        if not first.old_model:
            return settings
        return replace(settings, model=first.old_model, threshold=_PROPOSING, least_score=first.threshold)

    @classmethod
    def for_maps(cls, maps: Maps, threshold: float | None, min_length: float | str | None) -> "Settings":
        if not isinstance(maps, Maps):
            raise InputError(f"extract takes the Maps that detect returns, not {type(maps).__name__}.")
        # Maps that the caller made tell their feature by which of them there are, and are taken as they are.
        feature = "edges" if maps.width is None else "blobs" if maps.orientation is None else "ridges"
        if maps.detector is None and maps.elevation is not None:
            raise InputError("The maps of a volume need their detector, which has the voxel's shape.")
        detector = maps.detector or FEATURES[feature](graph="raw")
        if threshold is not None:
            detector = detector.replace(threshold=threshold)
        if detector.feature == "blobs":
            check.number("min_length", min_length or 0, 0, 0, also=", since blobs have no length")
        elif min_length is not None:
            detector = detector.replace(min_length=min_length).in_pixels(maps.pixel_size, maps.unit)
        axes = maps.plane_axes or tuple(f"axis_{index}" for index in range(len(maps.measure.shape) - 2))
        channels = tuple(maps.intensities or ())[1:]
        settings = cls.for_detector(
            detector, tuple(maps.as_dict()), axes, maps.pixel_size, maps.unit, maps.compass, channels
        )
        return settings if maps.detector else replace(settings, max_radius=MAX_HALO // 2)


def outlines_wanted(detector: Detector) -> bool:
    return getattr(detector.members[0], "outlines", False)


def has_outline_labels(detector: Detector) -> bool:
    """Of blobs, or of meshes."""
    return outlines_wanted(detector) or getattr(detector.members[0], "meshes", False)


def reads_image(detector: Detector) -> bool:
    """Whether its objects depend on the image, and not on the maps alone."""
    checked = ("edges", "ridges") if detector.dimensions == 2 else ("ridges", "blobs", "sheets")
    return has_outline_labels(detector) or (detector.feature in checked and detector.members[0].graph == "clean")


def least_contrast(detector: Detector) -> float:
    """0 while it is yet to be estimated."""
    return min(0.0 if member.min_contrast == "auto" else float(member.min_contrast) for member in detector.members)


def require_outline_maps(map_names: Sequence[str]) -> None:
    if not {"width", "height"} <= set(map_names):
        raise InputError("Outlines need the width and height maps. Add them to --maps, or use --maps none.")


def shown_reach(detector: Detector) -> int:
    """How far from an object's centre the maps are shown."""
    return math.ceil(max(float(member.max_width) for member in detector.members))
