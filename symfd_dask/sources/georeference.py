"""Where an image's pixels lie on the ground."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_PIXEL_SCALE, _TIEPOINT, _TRANSFORMATION = 33550, 33922, 34264
_KEYS, _DOUBLES, _TEXT = 34735, 34736, 34737
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _LINEAR_UNITS = 1024, 1025, 2048, 3072, 3076
_GEOGRAPHIC, _PIXEL_IS_POINT, _USER_DEFINED = 2, 2, 32767
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}


@dataclass(frozen=True)
class Georeference:
    """The transform from pixel corners to coordinates, and their system: as GeoTIFF keys, or as text."""

    transform: tuple[float, ...]  # (a, b, c, d, e, f): X = a x + b y + c, Y = d x + e y + f
    keys: tuple[int, ...] = ()
    doubles: tuple[float, ...] = ()
    text: str = ""
    wkt: str = ""  # from a file that has no keys, or a sidecar that overrides them

    @classmethod
    def from_tags(cls, tags: Any) -> "Georeference | None":
        def numbers(code: int) -> list[Any]:
            return np.ravel(tags.valueof(code, ())).tolist()

        matrix, scale, tie = numbers(_TRANSFORMATION), numbers(_PIXEL_SCALE), numbers(_TIEPOINT)
        if len(matrix) == 16:
            a, b, _, c, d, e, _, f = matrix[:8]
        elif len(scale) >= 2 and len(tie) >= 6:
            a, e = scale[0], -abs(scale[1])  # as in GDAL: programs that write a negative scale mean north up
            b, c, d, f = 0, tie[3] - tie[0] * a, 0, tie[4] - tie[1] * e
        else:
            return None
        if not a * e - b * d:
            return None
        found = cls((a, b, c, d, e, f), tuple(numbers(_KEYS)), tuple(numbers(_DOUBLES)), tags.valueof(_TEXT, ""))
        return found.moved((-0.5, -0.5), (1, 1)) if found._key(_RASTER_TYPE) == _PIXEL_IS_POINT else found

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Georeference":
        transform, keys, doubles = (tuple(values[name]) for name in ("transform", "keys", "doubles"))
        return cls(transform, keys, doubles, values["text"], values.get("wkt", ""))

    @staticmethod
    def doubts(tags: Any) -> tuple[str, ...]:
        """Warnings about tags that place an image in a way that is not followed."""
        scale = np.ravel(tags.valueof(_PIXEL_SCALE, ()))
        if len(scale) >= 2 and scale[1] < 0:
            return ("The GeoTIFF's pixel scale is negative. As in GDAL and QGIS, it is taken to mean north up.",)
        if _TIEPOINT in tags and not Georeference.from_tags(tags):
            return (
                "The GeoTIFF is placed by control points, which are not applied. Warp it with gdalwarp first.",
            )
        return ()

    def to_tags(self) -> list[tuple[Any, ...]]:
        """tifffile's `extratags`."""
        as_stored = self.moved((0.5, 0.5), (1, 1)) if self._key(_RASTER_TYPE) == _PIXEL_IS_POINT else self
        a, b, c, d, e, f = as_stored.transform
        tags: list[tuple[int, str, Any]] = [(_KEYS, "H", self.keys), (_DOUBLES, "d", self.doubles)]
        if b == d == 0 and e < 0 < a:
            tags += [(_PIXEL_SCALE, "d", (a, -e, 0)), (_TIEPOINT, "d", (0, 0, 0, c, f, 0))]
        else:
            tags += [(_TRANSFORMATION, "d", (a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1))]
        tags += [(_TEXT, "s", self.text.encode())]
        return [(code, kind, len(value), value, True) for code, kind, value in tags if len(value)]

    def moved(self, corner: tuple[float, float], step: tuple[float, float]) -> "Georeference":
        """The same map for pixels `step` times as large that start at `corner`, both as (y, x)."""
        a, b, _, d, e, _ = self.transform
        x, y = self.to_map(*corner)
        return replace(self, transform=(a * step[1], b * step[0], x, d * step[1], e * step[0], y))

    def to_map(self, y: Any, x: Any) -> tuple[Any, Any]:
        """(X, Y) of pixel coordinates in which the first pixel's corner is (0, 0)."""
        a, b, c, d, e, f = self.transform
        return a * x + b * y + c, d * x + e * y + f

    def to_pixels(self, map_x: Any, map_y: Any) -> tuple[Any, Any]:
        """The inverse of `to_map`: (y, x)."""
        a, b, c, d, e, f = self.transform
        east, north, determinant = map_x - c, map_y - f, a * e - b * d
        return (a * north - d * east) / determinant, (e * east - b * north) / determinant

    @property
    def steps(self) -> tuple[float, float]:
        """A pixel's (y, x) size in the coordinate system's unit."""
        a, b, _, d, e, _ = self.transform
        return float(np.hypot(b, e)), float(np.hypot(a, d))

    @property
    def epsg(self) -> int | None:
        """The code that the keys give."""
        code = self._key(_GEOGRAPHIC_CRS if self._key(_MODEL_TYPE) == _GEOGRAPHIC else _PROJECTED_CRS)
        return None if code == _USER_DEFINED or self.wkt else code or None

    @property
    def metres_per_unit(self) -> float | None:
        """As far as the keys say; GeoTIFF 1.1 leaves it to the code."""
        return None if self._key(_MODEL_TYPE) == _GEOGRAPHIC else _METRES.get(self._key(_LINEAR_UNITS) or 0)

    def _key(self, key: int) -> int | None:
        entries = zip(self.keys[4::4], self.keys[7::4], strict=False)
        return next((value for code, value in entries if code == key), None)
