"""The maps that a detector gives."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from symfd_dask.measures.detectors import Detector

MAP_NAMES = ("measure", "orientation", "width", "height")


@dataclass(frozen=True, eq=False)
class Maps:
    """Per-pixel results: float32 NumPy or Dask arrays of the input's shape.

    Where `measure` is 0 the other maps are NaN. A map that the feature lacks, or that a run did
    not store, is None.

    Attributes
    ----------
    measure
        From 0 to 1; an ideal feature of height h scores 1 - min_contrast / h.
    orientation
        The tangent's atan2(Δrow, Δcolumn) in [-π/2, π/2): 0 is horizontal, and positive turns
        clockwise on screen.
    width
        In pixels.
    height
        The signed contrast, in the image's units. An edge's is positive where intensity rises
        along (Δcolumn, Δrow) = (-sin θ, cos θ).
    detector
        The detector, with lengths in pixels. `min_contrast` is a number, except in the lazy maps
        of `detect`, where "auto" is resolved only when they are computed.
    pixel_size, unit
        The (y, x) size of a pixel and its unit, if known.
    plane_axes
        The names of the leading axes, if known.
    """

    measure: Any
    orientation: Any = None
    width: Any = None
    height: Any = None
    detector: "Detector | None" = field(default=None, kw_only=True)
    pixel_size: tuple[float, float] | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    plane_axes: tuple[str, ...] | None = field(default=None, kw_only=True)

    def as_dict(self) -> dict[str, Any]:
        """The maps that are present, by name."""
        return {name: getattr(self, name) for name in MAP_NAMES if getattr(self, name) is not None}

    def compute(self, **options: Any) -> "Maps":
        """These maps as NumPy arrays, computed in one pass; `options` go to `dask.compute`."""
        from dataclasses import replace

        import dask

        return replace(self, **dask.compute(self.as_dict(), **options)[0])


def blank_maps(names: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Stacked maps, the measure first, in which nothing is found."""
    stack = np.empty((len(names), *shape), np.float32)
    stack[0], stack[1:] = 0, np.nan
    return stack
