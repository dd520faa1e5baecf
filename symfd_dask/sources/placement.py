"""Where a level or region lies in its source, and how large its pixels are."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.arrays import Coordinates
from symfd_dask.sources.georeference import Georeference
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import micrometres_per


class Axis(NamedTuple):
    """Index i lies at `start + i * step`. The step is negative where the source is flipped."""

    step: float = 1.0
    start: float = 0.0
    unit: str | None = None


@dataclass(frozen=True)
class Placement:
    """Pairs are (y, x). "Full" means the source's first level."""

    full_shape: tuple[int, int]
    downsample: tuple[float, float] = (1.0, 1.0)
    shift: float = 0.0  # of the level's pixels from the blocks that they stand for, in full pixels
    offset: tuple[int, int] = (0, 0)  # the region's corner, in the level's pixels
    full_pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    size_source: str | None = None  # where the pixel size came from
    plane_axes: tuple[str, ...] = ()
    # Where the source says that it lies: this level's planes, and the centres of the full pixels.
    coordinates: dict[str, Axis] = field(default_factory=dict)
    georeference: Georeference | None = None  # of the full pixels
    flipped_elsewhere: bool = False  # whether QuPath and Fiji show the source's rows in the reverse order
    # Of each plane axis that is cut to a range: the first plane, and how many the level has.
    cut_planes: dict[str, list[int]] = field(default_factory=dict)
    z_step_is_given: bool = False
    z_downsample: int = 1  # of a volume's level

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Placement":
        plain: dict[str, Any] = {
            key: tuple(item) if isinstance(item, list) else item for key, item in values.items()
        }
        plain["coordinates"] = {name: Axis(*axis) for name, axis in values["coordinates"].items()}
        plain["georeference"] = values["georeference"] and Georeference.from_json(values["georeference"])
        return cls(**plain)

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        size = self.full_pixel_size
        return size and (size[0] * self.downsample[0], size[1] * self.downsample[1])

    @property
    def voxel_shape(self) -> tuple[float, float] | None:
        """Of a volume: its z and y steps in x pixels, if the z step is known."""
        if "z" not in self.coordinates:
            return None
        depth, height, width = self.axis("z"), abs(self.axis("y").step), abs(self.axis("x").step)
        given, wanted = micrometres_per(depth.unit), micrometres_per(self.unit)
        if self.pixel_size and given and wanted:
            return abs(depth.step) * given / wanted / self.pixel_size[1], self.pixel_size[0] / self.pixel_size[1]
        # Without units, steps of 1 are what writers put when they do not know.
        is_stated = self.z_step_is_given or (
            "x" in self.coordinates and {depth.step, self.full_axis("x").step} != {1}
        )
        return (abs(depth.step) / width, height / width) if is_stated and not (self.pixel_size or given) else None

    def source_plane(self, plane: Plane) -> Plane:
        """Its indices before any axis was cut."""
        return tuple(at + self.first_plane(axis) for axis, at in zip(self.plane_axes, plane, strict=True))

    def first_plane(self, axis: str) -> int:
        return self.cut_planes.get(axis, [0])[0]

    def uncut(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """An image's shape with all of the source's planes."""
        sizes = zip(self.plane_axes, shape, strict=False)
        return *(self.cut_planes.get(axis, [0, size])[1] for axis, size in sizes), *shape[-2:]

    def to_full(self, index: Any, axis: int) -> Any:
        """A pixel index as a full-resolution coordinate in which the source's corner is 0."""
        return (index + 0.5 + self.offset[axis]) * self.downsample[axis] + self.shift

    def to_full_z(self, index: Any) -> Any:
        """A volume's plane, as an index among those of the source's first level."""
        return (index + 0.5 + self.first_plane("z")) * self.z_downsample - 0.5

    def centres(self, window: Window) -> list[np.ndarray]:
        """The same for the rows and the columns of a window."""
        return [self.to_full(np.arange(span.start, span.stop), axis) for axis, span in enumerate(window)]

    def coarser(self, sides: tuple[float, float]) -> "Placement":
        """Of pixels that are some of these wide, from the same corner."""
        downsample, offset = np.multiply(self.downsample, sides).tolist(), np.divide(self.offset, sides).tolist()
        return replace(self, downsample=tuple(downsample), offset=tuple(offset))

    def full_axis(self, name: str) -> Axis:
        """The coordinates of the full pixels along y or x."""
        side = (self.full_pixel_size or (1.0, 1.0))["yx".index(name)]
        return self.coordinates.get(name, Axis(side, 0.0, self.unit))

    def axis(self, name: str, factor: int = 1) -> Axis:
        """The coordinates of this level and region, for pixels `factor` times as large."""
        if name not in ("y", "x"):
            step, start, unit = self.coordinates.get(name, Axis())
            return Axis(step * factor, start + step * (self.first_plane(name) + (factor - 1) / 2), unit)
        index = "yx".index(name)
        full = self.full_axis(name)
        centre = self.to_full((factor - 1) / 2, index) - 0.5
        return Axis(full.step * self.downsample[index] * factor, full.start + centre * full.step, full.unit)

    def labels(self, shape: tuple[int, ...], factor: int = 1, z_factor: int = 1) -> Coordinates:
        """The coordinates of every plane, row and column; and a georeference's too, unless it turns."""
        dims, labels = (*self.plane_axes, "y", "x"), Coordinates((), {})
        for name, size in zip(dims, shape, strict=True):
            step, start, unit = self.axis(name, {"y": factor, "x": factor, "z": z_factor}.get(name, 1))
            labels.values[name] = name, start + step * np.arange(size), {"units": unit} if unit else {}
        if (place := self.own_georeference) and not (place.transform[1] or place.transform[3]):
            rows, columns = ((np.arange(size) + 0.5) * factor for size in shape[-2:])
            labels.values["map_y"] = "y", place.to_map(rows, 0)[1], {}
            labels.values["map_x"] = "x", place.to_map(0, columns)[0], {}
        return labels._replace(dims=dims)

    @property
    def folded_axes(self) -> dict[str, tuple[int, ...]]:
        """The plane axes that make up t and z; OME and QuPath have room for no others."""
        names = self.plane_axes
        if names in ((), ("t",)):
            return {"t": (0,)} if names else {}
        depth = names.index("z") if "z" in names else 0 if names[-1] == "t" else len(names) - 1
        rest = tuple(axis for axis in range(len(names)) if axis != depth)
        return ({"t": rest} if rest else {}) | {"z": (depth,)}

    def folded_plane(self, plane: Plane, shape: tuple[int, ...]) -> dict[str, int]:
        return {
            name: int(np.ravel_multi_index([plane[axis] for axis in axes], [shape[axis] for axis in axes]))
            for name, axes in self.folded_axes.items()
        }

    def unfolded_plane(self, folded: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
        """The way back, from the values of `folded_plane`."""
        plane: dict[int, Any] = {}
        for at, axes in zip(folded, self.folded_axes.values(), strict=True):
            plane |= dict(zip(axes, np.unravel_index(at, [shape[axis] for axis in axes]), strict=True))
        return tuple(int(plane[axis]) for axis in sorted(plane))

    @property
    def compass(self) -> tuple[float, ...] | None:
        """If georeferenced: how far east a step along x and one along y go, and then how far north."""
        if not (place := self.own_georeference):
            return None
        a, b, _, d, e, _ = place.transform
        # In degrees, only the pixel's size on the ground tells how the two compare.
        along_y, along_x = np.divide(self.pixel_size or place.steps, place.steps).tolist()
        return a * along_x, b * along_y, d * along_x, e * along_y

    @property
    def own_georeference(self) -> Georeference | None:
        """The georeference of this level and region."""
        corner = (self.to_full(-0.5, 0), self.to_full(-0.5, 1))
        return self.georeference and self.georeference.moved(corner, self.downsample)
