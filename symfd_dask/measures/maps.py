"""The maps that a detector gives."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from symfd_dask.arrays import Coordinates
from symfd_dask.errors import InputError, install_hint

if TYPE_CHECKING:
    import xarray

    from symfd_dask.measures.detectors import Detector

MAP_NAMES = ("measure", "orientation", "width", "height")
VOLUME_MAP_NAMES = (*MAP_NAMES, "elevation")


@dataclass(frozen=True, eq=False)
class Maps:
    """Per-pixel results: float32 NumPy or Dask arrays of the input's shape.

    Where `measure` is 0 the other maps are NaN. A map that the feature lacks, or that a run did
    not store, is None.

    Attributes
    ----------
    measure : array
        From 0 to 1; an ideal feature of height h scores 1 - min_contrast / h.
    orientation : array or None
        The tangent's atan2(Δrow, Δcolumn) in [-π/2, π/2): 0 is horizontal, and positive turns
        clockwise on screen.
    width : array or None
        In pixels.
    height : array or None
        The signed contrast, in the image's units. An edge's is positive where intensity rises
        along (Δcolumn, Δrow) = (-sin θ, cos θ).
    elevation : array or None
        In a volume, from -π/2 to π/2. A filament's tangent, or a sheet's or surface's normal, is
        (sin e, cos e sin o, cos e cos o) in (z, y, x) on the specimen. A surface's height is the rise along it.
    detector : Edges, Ridges, Blobs, Strongest or None
        The detector, with lengths in pixels. `min_contrast` is a number, except in the lazy maps
        of `detect`, where "auto" is resolved only when they are computed.
    pixel_size : (y, x) pair or None
        In `unit`, if known.
    plane_axes : tuple of str or None
        The names of the leading axes, if known.
    """

    measure: Any
    orientation: Any = None
    width: Any = None
    height: Any = None
    elevation: Any = field(default=None, kw_only=True)
    detector: "Detector | None" = field(default=None, kw_only=True)
    pixel_size: tuple[float, float] | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    plane_axes: tuple[str, ...] | None = field(default=None, kw_only=True)
    # For `to_xarray`.
    coordinates: "Coordinates | None" = field(default=None, kw_only=True, repr=False)
    # For `extract`: north; the delayed detector whose contrast is a number; the image, and then its channels.
    compass: tuple[float, ...] | None = field(default=None, kw_only=True, repr=False)
    pending_detector: Any = field(default=None, kw_only=True, repr=False)
    intensities: dict[str, Any] | None = field(default=None, kw_only=True, repr=False)
    excluded: Any = field(default=None, kw_only=True, repr=False)  # the masked and missing pixels, if any can be

    def as_dict(self) -> dict[str, Any]:
        """The maps that are present.

        Returns
        -------
        dict
            Each array, by its name.
        """
        return {name: getattr(self, name) for name in VOLUME_MAP_NAMES if getattr(self, name) is not None}

    def to_xarray(self) -> "xarray.Dataset":
        """Label the maps with their coordinates, in physical units if those are known. Needs the xarray extra.

        The maps keep their own units: radians and pixels. An axis that is named like a map, such as
        `height`, becomes `height_coordinate`. A georeferenced image that is not turned adds `map_x` and `map_y`.

        Returns
        -------
        xarray.Dataset
            Lazy if the maps are.
        """
        try:
            import xarray
        except ImportError:
            raise InputError(f"to_xarray needs xarray. {install_hint('xarray')}") from None
        shape = self.measure.shape
        labels = self.coordinates or self._plain_coordinates(shape)
        clashing = set(self.as_dict()) & {*labels.dims, *labels.values}
        frame = xarray.DataArray(self.measure, labels.values, labels.dims)
        frame = frame.rename({name: f"{name}_coordinate" for name in clashing})
        units = {"orientation": {"units": "radian"}, "elevation": {"units": "radian"}, "width": {"units": "pixel"}}
        arrays = {name: (frame.dims, values, units.get(name, {})) for name, values in self.as_dict().items()}
        return xarray.Dataset(arrays, frame.coords)

    def _plain_coordinates(self, shape: tuple[int, ...]) -> "Coordinates":
        planes = self.plane_axes or tuple(f"axis_{index}" for index in range(len(shape) - 2))
        sides = zip("yx", shape[-2:], self.pixel_size or (1, 1), strict=True)
        unit = {"units": self.unit if self.pixel_size and self.unit else "pixel"}
        return Coordinates(
            (*planes, "y", "x"), {axis: (axis, np.arange(size) * side, unit) for axis, size, side in sides}
        )

    def compute(self, **options: Any) -> "Maps":
        """Compute all maps in one pass.

        Parameters
        ----------
        **options
            For `dask.compute`.

        Returns
        -------
        Maps
            Of NumPy arrays.
        """
        import dask

        [arrays] = dask.compute(
            self.as_dict() | {"intensities": self.intensities, "excluded": self.excluded}, **options
        )
        # On its own: Dask mixes up the order of results when arrays and delayed values are computed together.
        detector = self.detector if self.pending_detector is None else self.pending_detector.compute(**options)
        return replace(self, **arrays, detector=detector, pending_detector=None)


def blanked(stack: np.ndarray) -> np.ndarray:
    """Make it stacked maps, the measure first, in which nothing is found."""
    stack[0], stack[1:] = 0, np.nan
    return stack


def angles_of(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The orientation and elevation of rows of (z, y, x); and -1 where these point the other way, or else 1."""
    z, y, x = directions.T.astype(float)
    orientation = np.arctan2(y, x)
    turns = np.floor(orientation / np.pi + 0.5 + 1e-7)
    sign = np.where(turns == 0, 1, -1)
    return np.maximum(orientation - turns * np.pi, -np.pi / 2), np.arctan2(sign * z, np.hypot(y, x)), sign


def directions_at(orientation: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Rows of (z, y, x), of length 1."""
    level = np.cos(elevation)
    return np.column_stack([np.sin(elevation), level * np.sin(orientation), level * np.cos(orientation)]).astype(
        float
    )
