"""Where a GeoTIFF's pixels lie on the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symfd_dask.units import micrometres_per

_PIXEL_SCALE, _TIEPOINT, _TRANSFORMATION = 33550, 33922, 34264
_KEYS, _DOUBLES, _TEXT = 34735, 34736, 34737
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _LINEAR_UNITS = 1024, 1025, 2048, 3072, 3076
_PROJECTED, _PIXEL_IS_POINT, _USER_DEFINED = 1, 2, 32767
_METRE = 9001
# GeoTIFF 1.1 leaves the unit to the EPSG code. These are UTM zones, and common world and national grids.
_METRIC_SYSTEMS = (
    range(32601, 32662), range(32701, 32762), range(25828, 25839), range(26901, 26924), range(28348, 28359),
    (2056, 2154, 2193, 3031, 3035, 3395, 3413, 3577, 3857, 5070, 6933, 27700, 28992),
)  # fmt: skip
_UNITS = {_METRE: "m", 9002: "ft", 9003: "ft", 9036: "km"}  # a survey foot is 2 ppm longer


@dataclass(frozen=True)
class Georeference:
    """The affine map from pixel corners to the map, and the GeoTIFF keys that name its system."""

    transform: tuple[float, ...]  # (a, b, c, d, e, f): X = a x + b y + c, Y = d x + e y + f
    keys: tuple[int, ...]
    doubles: tuple[float, ...]
    text: str

    @classmethod
    def from_tags(cls, tags: Any) -> "Georeference | None":
        def numbers(code: int) -> list[Any]:
            return np.ravel(tags.valueof(code, ())).tolist()

        matrix, scale, tie = numbers(_TRANSFORMATION), numbers(_PIXEL_SCALE), numbers(_TIEPOINT)
        if len(matrix) == 16:
            a, b, _, c, d, e, _, f = matrix[:8]
        elif len(scale) >= 2 and len(tie) >= 6:
            a, b, c, d, e, f = scale[0], 0, tie[3] - tie[0] * scale[0], 0, -scale[1], tie[4] + tie[1] * scale[1]
        else:
            return None
        found = cls((a, b, c, d, e, f), tuple(numbers(_KEYS)), tuple(numbers(_DOUBLES)), tags.valueof(_TEXT, ""))
        return found.moved((-0.5, -0.5), (1, 1)) if found._key(_RASTER_TYPE) == _PIXEL_IS_POINT else found

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Georeference":
        return cls(tuple(values["transform"]), tuple(values["keys"]), tuple(values["doubles"]), values["text"])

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
        transform = (a * step[1], b * step[0], x, d * step[1], e * step[0], y)
        return Georeference(transform, self.keys, self.doubles, self.text)

    def to_map(self, y: Any, x: Any) -> tuple[Any, Any]:
        """(X, Y) of pixel coordinates in which the first pixel's corner is (0, 0)."""
        a, b, c, d, e, f = self.transform
        return a * x + b * y + c, d * x + e * y + f

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """(x, y) rows from (X, Y) rows."""
        matrix = np.reshape(self.transform, (2, 3))
        return np.linalg.solve(matrix[:, :2], (points - matrix[:, 2]).T).T

    @property
    def epsg(self) -> int | None:
        code = self._key(_PROJECTED_CRS if self._key(_MODEL_TYPE) == _PROJECTED else _GEOGRAPHIC_CRS)
        return None if code == _USER_DEFINED else code

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """(y, x) in metres; degrees are not a length."""
        implied = _METRE if any(self.epsg in codes for codes in _METRIC_SYSTEMS) else 0
        micrometres = micrometres_per(_UNITS.get(self._key(_LINEAR_UNITS) or implied))
        if self._key(_MODEL_TYPE) != _PROJECTED or micrometres is None:
            return None
        a, b, _, d, e, _ = self.transform
        return float(np.hypot(b, e)) * (micrometres / 1e6), float(np.hypot(a, d)) * (micrometres / 1e6)

    def _key(self, key: int) -> int | None:
        entries = zip(self.keys[4::4], self.keys[7::4], strict=False)
        return next((value for code, value in entries if code == key), None)
