"""Where a level or region lies in its source, and how large its pixels are."""

from dataclasses import dataclass, field
from typing import Any

from symfd_dask.io.georeference import Georeference


@dataclass(frozen=True)
class Placement:
    """Pairs are (y, x). "Full" means the source's first level."""

    full_shape: tuple[int, int]
    downsample: tuple[float, float] = (1.0, 1.0)
    offset: tuple[int, int] = (0, 0)  # the region's corner, in the level's pixels
    full_pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    origin: tuple[float, float] = (0.0, 0.0)  # the centre of the first full pixel, in `unit` or pixels
    plane_axes: tuple[str, ...] = ()
    plane_steps: dict[str, tuple[float, str | None]] = field(default_factory=dict)
    georeference: Georeference | None = None  # of the full pixels

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Placement":
        plain: dict[str, Any] = {
            key: tuple(item) if isinstance(item, list) else item for key, item in values.items()
        }
        plain["plane_steps"] = {axis: tuple(step) for axis, step in values["plane_steps"].items()}
        plain["georeference"] = values["georeference"] and Georeference.from_json(values["georeference"])
        return cls(**plain)

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        size = self.full_pixel_size
        return size and (size[0] * self.downsample[0], size[1] * self.downsample[1])

    def to_full(self, index: Any, axis: int) -> Any:
        """A pixel index as a full-resolution coordinate in which the source's corner is 0."""
        return (index + 0.5 + self.offset[axis]) * self.downsample[axis]

    def scale_and_translation(self, factor: int) -> tuple[list[float], list[float]]:
        """OME-Zarr's transform, between pixel centres, for pixels `factor` times as large."""
        size = self.full_pixel_size or (1.0, 1.0)
        centres = [self.to_full((factor - 1) / 2, axis) - 0.5 for axis in (0, 1)]
        return (
            [size[axis] * self.downsample[axis] * factor for axis in (0, 1)],
            [self.origin[axis] + centres[axis] * size[axis] for axis in (0, 1)],
        )

    @property
    def own_georeference(self) -> Georeference | None:
        """The georeference of this level and region."""
        corner = (self.to_full(-0.5, 0), self.to_full(-0.5, 1))
        return self.georeference and self.georeference.moved(corner, self.downsample)
