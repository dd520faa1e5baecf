"""Synthetic photographs for the applications: a fundus with vessels, and a plate with colonies."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from symfd_dask import validation as check
from symfd_dask.evaluation import geometry
from symfd_dask.evaluation.metrics import Features
from symfd_dask.evaluation.scenes import Scene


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
    widths : (float, float)
        The range of the vessels' widths, in pixels.
    light_reflex : bool
        Add a bright stripe along the middle of each vessel.

    Returns
    -------
    image : (size, size, 3) uint8 array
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
    """Draw a colour photograph of a dish with dark colonies 10 to 18 pixels wide, some touching."""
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
