"""Synthetic specimens: a fundus, a plate of colonies, a tangle of fibres, grains and a stained slide."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from symfd_dask import validation as check
from symfd_dask.evaluation import geometry
from symfd_dask.evaluation.geometry import covered, distances
from symfd_dask.evaluation.metrics import Features
from symfd_dask.evaluation.scenes import Scene

_STEP = 0.25  # pixels between a path's vertices
# Each one's columns, as shares of the width; fibres a megapixel; their mean direction, and its spread.
_REGIONS = {
    "Capsule": (0.03, 0.31, 420, -1.2, 0.1),
    "Stroma": (0.36, 0.64, 330, 0.4, 0.4),
    "Tumour": (0.69, 0.97, 170, 0.0, 3.0),
}
GLASS = np.array([244, 238, 243])
_EOSIN = np.array([0.07, 0.99, 0.11])
HEMATOXYLIN = np.array([0.65, 0.70, 0.29])


def _photograph(
    rng: np.random.Generator, light: np.ndarray, shade: np.ndarray, colours: list[list[int]]
) -> np.ndarray:
    """Background and object colours, mixed by `shade`, lit, blurred and with a camera's noise."""
    background, foreground = np.array(colours)
    shade = ndimage.gaussian_filter(shade, 0.6)[..., None]
    image = (background + shade * (foreground - background)) * light[..., None]
    return np.clip(image + rng.normal(0, 1.5, image.shape), 0, 255).round().astype(np.uint8)


def make_vessels(
    *, seed: int = 0, size: int = 512, widths: tuple[float, float] = (4, 16), light_reflex: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Draw dark vessels on a fundus-like background.

    Parameters
    ----------
    seed, size : int
        The random numbers' seed, and the image's side from 256 to 4096.
    widths : (float, float)
        The range of the vessels' widths, in pixels.
    light_reflex : bool
        Add a bright stripe along the middle of each vessel.

    Returns
    -------
    image : (size, size, 3) uint8 array
        In colour.
    profiles : (N, 2, 2) array
        Pairs of opposite edge points (y, x), for `score_profiles`.
    """
    size = check.integer("size", size, 256, 4096)
    rng = np.random.default_rng(check.integer("seed", seed, 0))
    shade, taken, profiles = np.zeros((size, size)), KDTree(np.empty((0, 2))), []
    for _ in range(size // 4):
        knots = geometry.wander(rng, size, taken, 20 + 2 * widths[1], 0.4)
        if knots is None:
            continue
        line, width = geometry.spline(knots), rng.uniform(*widths)
        vessel = geometry.stroke(line, width, size)
        if light_reflex:
            pixels, distance, _ = geometry.distances(line, width, vessel.shape)
            vessel[pixels] *= 1 - 0.45 * np.exp(-0.5 * (distance / (width / 8)) ** 2)
        shade, taken = np.maximum(shade, vessel), KDTree(np.vstack([taken.data, line[::10]]))
        marked = slice(150, -150, 25)  # every 5 pixels, away from the ends
        angle = geometry.tangents(line)[marked]
        across = width / 2 * np.stack([np.cos(angle), -np.sin(angle)], 1)
        profiles.append(np.stack([line[marked] - across, line[marked] + across], 1))
    light = 0.8 + 0.3 * geometry.surface(rng, size, 50)
    return _photograph(rng, light, shade, [[200, 110, 45], [180, 75, 40]]), np.concatenate(profiles)


def make_plate(*, seed: int = 0, size: int = 1024, colonies: int = 200) -> Scene:
    """Draw a colour photograph of a dish with dark colonies 10 to 18 pixels wide, some touching.

    Parameters
    ----------
    seed, size : int
        The random numbers' seed, and the image's side from 256 to 4096.
    colonies : int
        How many, at most.

    Returns
    -------
    Scene
        The image, and the colonies' centres and widths.
    """
    size = check.integer("size", size, 256, 4096)
    rng = np.random.default_rng(check.integer("seed", seed, 0))
    centres = geometry.scatter(rng, size, 2 * check.integer("colonies", colonies, 1, 5000), 14, 0)
    centres = centres[np.hypot(*(centres - size / 2).T) < 0.46 * size - 14][:colonies]
    widths = rng.uniform(10, 18, len(centres))
    from_centre = np.hypot(*(np.indices((size, size)) - size / 2))
    rim = 0.4 * np.exp(-0.5 * ((from_centre - 0.47 * size) / 2) ** 2)
    shade = geometry.discs(centres, widths, rng.uniform(0.7, 1, len(centres)), size) + rim
    light = (0.95 + 0.05 * geometry.surface(rng, size, 60)) * np.where(from_centre < 0.47 * size, 0.96, 1)
    return Scene(
        _photograph(rng, light, shade, [[250, 250, 215], [215, 140, 70]]), Features(centres, width=widths), "blobs"
    )


def fibre_path(
    rng: np.random.Generator, middle: np.ndarray, direction: float, length: float, wavy: bool
) -> np.ndarray:
    along = np.arange(-length / 2, length / 2, _STEP)
    angles = direction + rng.uniform(-1, 1) / 400 * along
    angles += wavy * rng.uniform(0, 0.4) * np.sin(along / rng.uniform(10, 30) + rng.uniform(0, 2 * np.pi))
    path = np.cumsum(np.column_stack([np.sin(angles), np.cos(angles)]), 0) * _STEP
    return path - path[len(path) // 2] + middle


def draw_line(image: np.ndarray, path: np.ndarray, width: float, height: float) -> None:
    pixels, distance, _ = distances(path, width / 2 + 0.5, image.shape)
    image[pixels] = np.maximum(image[pixels], height * covered(distance, width))


def make_fibres(
    *, seed: int = 0, size: int = 512, count: int = 25, wavy: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Draw bright fibres, 3 to 6 pixels wide, that cross each other.

    Parameters
    ----------
    seed, size : int
        The random numbers' seed, and the image's side from 256 to 4096.
    count : int
        How many fibres.
    wavy : bool
        Whether they wind, or else are arcs.

    Returns
    -------
    image : float32 array
        With noise.
    paths : list of (N, 2) arrays
        Each fibre's (y, x) points.
    """
    rng, size = np.random.default_rng(check.integer("seed", seed, 0)), check.integer("size", size, 256, 4096)
    image, paths = np.zeros((size, size)), list[np.ndarray]()
    while len(paths) < check.integer("count", count, 1, 5000):
        path = fibre_path(rng, rng.uniform(0, size, 2), rng.uniform(0, np.pi), rng.uniform(150, 400), wavy)
        if 10 < path.min() < path.max() < size - 10:
            paths.append(path)
            draw_line(image, path, rng.uniform(3, 6), rng.uniform(60, 140))
    return rng.normal(30 + image, 15).astype(np.float32), paths


def make_network(*, seed: int = 0, size: int = 512, count: int = 60) -> tuple[np.ndarray, np.ndarray]:
    """Draw grains or cells with dark walls, about 3 pixels wide, that fade in places. Dark pits lie between them.

    Parameters
    ----------
    seed, size : int
        The random numbers' seed, and the image's side from 256 to 4096.
    count : int
        How many grains.

    Returns
    -------
    image : uint8 array
        With noise.
    labels : int array
        Each pixel's grain, from 1.
    """
    rng, size = np.random.default_rng(check.integer("seed", seed, 0)), check.integer("size", size, 256, 4096)
    centres = rng.uniform(0, size, (check.integer("count", count, 2, size**2 // 100), 2))
    apart, nearest = KDTree(centres).query(np.moveaxis(np.indices((size, size)), 0, -1), 2)
    between = np.linalg.norm(centres[nearest[..., 0]] - centres[nearest[..., 1]], axis=-1)
    walls = np.clip(2 - (apart[..., 1] ** 2 - apart[..., 0] ** 2) / (2 * between), 0, 1)
    fading, pits = ndimage.gaussian_filter(rng.normal(size=walls.shape), 6), np.zeros(walls.shape)
    pits[*rng.integers(0, size, (2, count))] = 900
    image = rng.normal(180, 10, count)[nearest[..., 0]] - ndimage.gaussian_filter(pits, 1.3)
    image -= 80 * walls * np.clip(1.8 + 0.8 * fading / fading.std(), 0.3, 1)
    image = ndimage.gaussian_filter(image, 0.7) + rng.normal(0, 6, image.shape)
    return image.clip(0, 255).astype(np.uint8), nearest[..., 0] + 1


def make_slide(*, seed: int = 0) -> tuple[np.ndarray, dict[str, Any]]:
    """Draw the demo's slide of collagen and nuclei.

    Parameters
    ----------
    seed : int
        Of the random numbers.

    Returns
    -------
    image : (640, 960, 3) uint8 array
        Stained as with H&E.
    regions : dict
        Three of them, as QuPath's GeoJSON.
    """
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
            path = fibre_path(rng, rng.uniform(*box), rng.normal(direction, spread), rng.uniform(70, 170), True)
            draw_line(collagen, path, rng.uniform(3, 5) + density / 250, rng.uniform(0.3, 0.5))
        for _ in range(40_000 // density):
            draw_line(
                nuclei,
                fibre_path(rng, rng.uniform(*box), rng.uniform(0, np.pi), rng.uniform(1, 6), False),
                10,
                0.6,
            )
    stains = ndimage.gaussian_filter(
        (0.06 + collagen)[..., None] * _EOSIN + nuclei[..., None] * HEMATOXYLIN, (0.7, 0.7, 0)
    )
    image = rng.normal(GLASS * 10**-stains, 2).clip(0, 255).round().astype(np.uint8)
    return image, {"type": "FeatureCollection", "features": features}
