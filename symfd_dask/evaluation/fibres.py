"""Synthetic fibres: a tangle with known paths, a stained slide with three regions, and the share found whole."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from symfd_dask import validation as check
from symfd_dask.evaluation.geometry import covered, distances

_STEP = 0.25  # pixels between a path's vertices
# Each one's columns, as shares of the width; fibres a megapixel; their mean direction, and its spread.
_REGIONS = {
    "Capsule": (0.03, 0.31, 420, -1.2, 0.1),
    "Stroma": (0.36, 0.64, 330, 0.4, 0.4),
    "Tumour": (0.69, 0.97, 170, 0.0, 3.0),
}
_GLASS, _EOSIN, _HEMATOXYLIN = (
    np.array([244, 238, 243]),
    np.array([0.07, 0.99, 0.11]),
    np.array([0.65, 0.70, 0.29]),
)


def _path(rng: np.random.Generator, middle: np.ndarray, direction: float, length: float, wavy: bool) -> np.ndarray:
    along = np.arange(-length / 2, length / 2, _STEP)
    angles = direction + rng.uniform(-1, 1) / 400 * along
    angles += wavy * rng.uniform(0, 0.4) * np.sin(along / rng.uniform(10, 30) + rng.uniform(0, 2 * np.pi))
    path = np.cumsum(np.column_stack([np.sin(angles), np.cos(angles)]), 0) * _STEP
    return path - path[len(path) // 2] + middle


def _draw(image: np.ndarray, path: np.ndarray, width: float, height: float) -> None:
    pixels, distance, _ = distances(path, width / 2 + 0.5, image.shape)
    image[pixels] = np.maximum(image[pixels], height * covered(distance, width))


def make_fibres(
    *, seed: int = 0, size: int = 512, count: int = 25, wavy: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A noisy image of bright fibres, 3 to 6 pixels wide, that cross each other; and each one's (y, x) path."""
    rng, size = np.random.default_rng(check.integer("seed", seed, 0)), check.integer("size", size, 256, 4096)
    image, paths = np.zeros((size, size)), list[np.ndarray]()
    while len(paths) < check.integer("count", count, 1, 5000):
        path = _path(rng, rng.uniform(0, size, 2), rng.uniform(0, np.pi), rng.uniform(150, 400), wavy)
        if 10 < path.min() < path.max() < size - 10:
            paths.append(path)
            _draw(image, path, rng.uniform(3, 6), rng.uniform(60, 140))
    return rng.normal(30 + image, 15).astype(np.float32), paths


def whole_share(paths: list[np.ndarray], points: pd.DataFrame, column: str) -> float:
    """The share of paths that one group of points comes within 8 pixels of for 85 %, with 90 % of it within 3."""
    groups = [KDTree(group[["y", "x"]]) for _, group in points.groupby(column)]

    def is_whole(path: np.ndarray) -> bool:
        covering = (group for group in groups if np.mean(group.query(path[::8])[0] <= 8) >= 0.85)
        return any(np.mean(KDTree(path).query(group.data)[0] <= 3) >= 0.9 for group in covering)

    return float(np.mean(list(map(is_whole, paths))))


def make_slide(*, seed: int = 0) -> tuple[np.ndarray, dict[str, Any]]:
    """An H&E-like RGB image of collagen and nuclei, and three regions of it as QuPath's GeoJSON."""
    rng, (height, width) = np.random.default_rng(check.integer("seed", seed, 0)), (640, 960)
    collagen, nuclei, features = np.zeros((height, width)), np.zeros((height, width)), []
    for name, (left, right, density, direction, spread) in _REGIONS.items():
        corners = np.array(
            [(left, 0.06), (right, 0.04), (right + 0.01, 0.5), (right, 0.94), (left, 0.96), (left, 0.06)]
        )
        geometry = {"type": "Polygon", "coordinates": [(corners * (width, height)).round().tolist()]}
        features.append(
            {"type": "Feature", "geometry": geometry, "properties": {"objectType": "annotation", "name": name}}
        )
        box = np.array([(0, (left - 0.02) * width), (height, (right + 0.02) * width)])
        for _ in range(int(density * np.ptp(box, axis=0).prod() / 1e6)):
            path = _path(rng, rng.uniform(*box), rng.normal(direction, spread), rng.uniform(70, 170), True)
            _draw(collagen, path, rng.uniform(3, 5) + density / 250, rng.uniform(0.3, 0.5))
        for _ in range(40_000 // density):
            _draw(nuclei, _path(rng, rng.uniform(*box), rng.uniform(0, np.pi), rng.uniform(1, 6), False), 10, 0.6)
    stains = ndimage.gaussian_filter(
        (0.06 + collagen)[..., None] * _EOSIN + nuclei[..., None] * _HEMATOXYLIN, (0.7, 0.7, 0)
    )
    image = rng.normal(_GLASS * 10**-stains, 2).clip(0, 255).round().astype(np.uint8)
    return image, {"type": "FeatureCollection", "features": features}
