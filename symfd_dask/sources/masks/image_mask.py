"""A mask that is an image: where it lies on the source, and which of its pixels are not zero."""

import math
import warnings
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources import projections
from symfd_dask.sources.image import open_mask_image
from symfd_dask.sources.masks.planes import MaskPlanes
from symfd_dask.sources.placement import Placement
from symfd_dask.sources.windows import sample
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Tiling, Window, shifted
from symfd_dask.units import length_factor, micrometres_per

_SHAPE_TOLERANCE = 0.02
_SEARCH_TILE = 2048
_OUTLINE_POINTS = 33


class ImageMask:
    """It is placed by its coordinates where both it and the source have some, and else spans the source."""

    _noun = "The mask"

    def __init__(self, source: Any, placement: Placement, shape: tuple[int, ...]) -> None:
        self._image, self.placement = open_mask_image(source), placement
        self.locations = self._image.source.locations
        self._name = " ".join([self._noun, *map(redact, self.locations[:1])])
        own = self._image.lies_at or self._image.placement
        self._planes = MaskPlanes(self._name, own, self._image.shape, placement, shape)
        if lies_at := self._image.lies_at:
            self._by_coordinates = True
            if not (lies_at.georeference and placement.georeference):
                self._check_shape(lies_at.full_shape)
        else:
            self._by_coordinates = self._has_coordinates() and not self._spans_source()
            if not self._by_coordinates:
                self._check_shape(self._image.shape[-2:])
        if self.locations and self.locations[0].lower().endswith((".jpg", ".jpeg")):
            warnings.warn(
                f"{self._name} is a JPEG, whose specks around an outline are inside too. Use PNG.", stacklevel=2
            )

    def _has_coordinates(self) -> bool:
        mask, source = self._image.placement, self.placement
        if mask.georeference and not source.georeference and self._image.shape[-2:] != source.full_shape:
            raise InputError(f"{self._name} is georeferenced, but the image is not, and their sizes differ.")
        if mask.georeference and source.georeference:
            return True
        if "y" not in mask.coordinates or source.georeference:
            return False
        # Without units, a scale of 1 at the origin is what writers put when they do not know.
        units = [micrometres_per(place.axis("y").unit) for place in (mask, source)]
        placed = any(axis[:2] != (1, 0) for axis in (mask.coordinates["y"], mask.coordinates["x"]))
        return all(units) or (placed and "y" in source.coordinates and not any(units))

    def _spans_source(self) -> bool:
        """To within the rounding of a pyramid's level or, if georeferenced, exactly."""
        (height, width), size = self.placement.full_shape, self._image.shape[-2:]
        rows, columns = np.broadcast_arrays(*self._placed(np.array([[0], [height]]), np.array([[0, width]])))
        slack = 1e-3 if self.placement.georeference else 0.999
        return np.allclose(rows, [[0], [size[0]]], 0, slack) and np.allclose(columns, [[0, size[1]]], 0, slack)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        (height, width), (full_height, full_width) = shape, self.placement.full_shape
        if abs(math.log(height * full_width / (width * full_height))) > _SHAPE_TOLERANCE + 1 / min(height, width):
            raise InputError(
                f"{self._name} is {height} × {width}, which is not the shape of the whole image, "
                f"{full_height} × {full_width}, at any resolution."
            )

    def _placed(self, ys: np.ndarray, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The source's full-resolution coordinates as the mask's, both with the corner at 0."""
        mask, source = self._image.lies_at or self._image.placement, self.placement
        if (target := mask.own_georeference) and source.georeference:
            east, north = np.broadcast_arrays(*source.georeference.to_map(ys, xs))
            if projections.differ(source.georeference, target):
                systems = (projections.require_system(place) for place in (source.georeference, target))
                east, north = projections.reproject(east, north, *systems)
            with np.errstate(invalid="ignore"):
                return target.to_pixels(east, north)
        if self._image.lies_at:
            rows, columns = (
                (at * mask.full_shape[axis] / source.full_shape[axis] - mask.shift) / mask.downsample[axis]
                - mask.offset[axis]
                for axis, at in enumerate((ys, xs))
            )
            return rows, columns

        def along(name: str, at: np.ndarray) -> np.ndarray:
            theirs, ours = source.full_axis(name), mask.axis(name)
            ratio = length_factor(theirs.unit, ours.unit)
            return ((theirs.start + (at - 0.5) * theirs.step) * ratio - ours.start) / ours.step + 0.5

        return along("y", ys), along("x", xs)

    def check_coverage(self) -> None:
        """Refuse a mask that masks everything, and warn of one that masks nothing.

        This reads until it has met a pixel inside and one outside.
        """
        corner, size = np.zeros(2, int), np.array(self._image.shape[-2:])
        has_inside = has_outside = False
        if self._by_coordinates:
            ys, xs = (np.linspace(0, side, _OUTLINE_POINTS) for side in self.placement.full_shape)
            grid = np.reshape(np.broadcast_arrays(*self._placed(ys[:, None], xs[None])), (2, -1))
            has_outside = not ((grid > -0.5) & (grid < size[:, None] + 0.5)).all()
            grid = grid[:, np.isfinite(grid).all(0)].round(3)
            corner = np.floor(grid.min(1, initial=np.inf).clip(0, size)).astype(int)
            size = np.ceil(grid.max(1, initial=0).clip(0, size)).astype(int) - corner
            if size.min() <= 0:
                raise InputError(f"{self._name} lies beside the image, by the coordinates of the two.")
        for tile in Tiling.regular((*self._image.shape[:-2], *size.tolist()), _SEARCH_TILE):
            inside = self._read(tile.plane, shifted(tile.window, corner.tolist()))
            has_inside, has_outside = has_inside or bool(inside.any()), has_outside or not inside.all()
            if has_inside and has_outside:
                return
        if not has_inside:
            raise InputError(f"{self._name} is zero all over the image, so it would mask everything.")
        warnings.warn(
            f"{self._name} is nowhere zero, so it masks nothing. Save it with 0, or black, for what is to be left "
            "out: not as classes from 1, nor through a colour map.",
            stacklevel=2,
        )

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = asdict(self._image.record()) | {"kind": "image"}
        del record["path"], record["series_identity"]
        record = {
            key: value for key, value in record.items() if value or key not in ("planes", "project", "slices")
        }
        if self._image.as_opened.display != "plain":
            record["reading"] += ["stored values"]
        if self._by_coordinates:
            corners = np.broadcast_arrays(*self._placed(np.array([[0], [1000]]), np.array([[0, 1000]])))
            record["reading"] += [f"placed at {np.round(corners, 2).ravel().tolist()}"]
        return record

    def _read(self, plane: Plane, window: Window) -> np.ndarray:
        values = self._image.read(plane, window)
        return (values != 0) & (values == values)

    def inside(self, plane: Plane, window: Window) -> np.ndarray:
        return inside_window(self, plane, window)

    def inside_at(self, plane: Plane, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """What `_read` gives at a grid of full-resolution coordinates, and 0 beyond the mask."""
        height, width = self._image.shape[-2:]
        if (own := self._planes.on(plane)) is None:
            return np.zeros((len(ys), len(xs)), bool)
        read = partial(self._read, own)
        if not self._by_coordinates:
            full_height, full_width = self.placement.full_shape
            rows, columns = ys[:, None] * (height / full_height), xs[None] * (width / full_width)
            return sample(
                read, np.minimum(rows, height - 1).astype(int), np.minimum(columns, width - 1).astype(int)
            )
        rows, columns = self._placed(ys[:, None], xs[None])
        covered = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        if not covered.any():
            return covered
        indices = (
            np.nan_to_num(at).clip(0, size - 1).astype(int) for at, size in ((rows, height), (columns, width))
        )
        return sample(read, *indices) if covered.all() else covered * sample(read, *indices)


def inside_window(mask: Any, plane: Plane, window: Window) -> np.ndarray:
    """Of any mask. A window of three slices spans the last plane axis too."""
    centres = mask.placement.centres(window[-2:])
    if len(window) == 2:
        return mask.inside_at(plane, *centres)
    return np.stack([mask.inside_at((*plane, z), *centres) for z in range(window[0].start, window[0].stop)])
