"""What extraction needs to know, besides the maps."""

from dataclasses import dataclass, replace

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, MAX_HALO, Blobs, Detector
from symfd_dask.measures.maps import Maps

# Objects have a grid of their own, so that their ids and order depend on no chunking.
TILE = 1024
_MAX_SPUR = 16  # pixels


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

    @property
    def curves(self) -> bool:
        return self.feature != "blobs"

    @property
    def painted(self) -> bool:
        return "width" in self.map_names

    @classmethod
    def for_detector(
        cls,
        detector: Detector,
        map_names: tuple[str, ...],
        plane_axes: tuple[str, ...],
        pixel_size: tuple[float, float] | None,
        unit: str | None,
    ) -> "Settings":
        first = detector.parts[0]
        return cls(
            feature=first.feature,
            map_names=map_names,
            threshold=first.threshold,
            min_length=float(getattr(first, "min_length", 0)),
            longest_spur=min(int(float(first.max_width) / 2) + 1, _MAX_SPUR),
            separate=isinstance(first, Blobs) and first.separates,
            max_radius=int(max(float(part.max_width) for part in detector.parts) / 2) + 2,
            plane_axes=plane_axes,
            pixel_size=pixel_size,
            unit=unit,
        )

    @classmethod
    def for_maps(cls, maps: Maps, threshold: float | None, min_length: float | str | None) -> "Settings":
        if not isinstance(maps, Maps):
            raise InputError(f"extract takes the Maps that detect returns, not {type(maps).__name__}.")
        # Maps that the caller made tell their feature by which of them there are.
        feature = "edges" if maps.width is None else "blobs" if maps.orientation is None else "ridges"
        detector = maps.detector or FEATURES[feature]()
        if threshold is not None:
            detector = detector.replace(threshold=threshold)
        if detector.feature == "blobs":
            check.number("min_length", min_length or 0, 0, 0, also=", since blobs have no length")
        elif min_length is not None:
            detector = detector.replace(min_length=min_length).in_pixels(maps.pixel_size, maps.unit)
        axes = maps.plane_axes or tuple(f"axis_{index}" for index in range(len(maps.measure.shape) - 2))
        settings = cls.for_detector(detector, tuple(maps.as_dict()), axes, maps.pixel_size, maps.unit)
        return settings if maps.detector else replace(settings, max_radius=MAX_HALO // 2)
