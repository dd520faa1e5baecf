"""The paper's six kinds of synthetic scene, with truth that comes from their geometry."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from symfd_dask import validation as check
from symfd_dask.evaluation import geometry
from symfd_dask.evaluation.metrics import Features

NOISE_LEVELS = ("none", "medium", "severe")
# (σ of the Gaussian noise, photons for each grey level); edges have milder noise than the rest.
_EDGE_NOISE = {"medium": (30, 5.0), "severe": (100, 0.1)}
_OTHER_NOISE = {"medium": (50, 1.0), "severe": (130, 0.1)}
SCENES = ("simple-edges", "complex-edges", "simple-ridges", "complex-ridges", "large-blobs", "small-blobs")
_PAPER_SIZE = 768
_MIN_STEP = 40  # between a shape and what it covers, on average


def add_noise(clean: np.ndarray, feature: str, level: str, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise, clipping, shot noise, and scaling of the brightest pixel to 255, in that order."""
    if level != "none":
        sigma, photons = (_EDGE_NOISE if feature == "edges" else _OTHER_NOISE)[level]
        counts = rng.poisson(np.clip(clean + rng.normal(0, sigma, clean.shape), 0, 255) * photons)
        clean = counts * (255 / max(counts.max(), 1))
    return np.clip(clean, 0, 255).round().astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Scene:
    """A synthetic image and its truth.

    Attributes
    ----------
    image : uint8 array
        Grey, or colour from `make_plate`.
    truth : Features
        Every pixel that a curve crosses, or each blob's centre.
    feature : {"edges", "ridges", "blobs"}
        What the truth is of.
    """

    image: np.ndarray
    truth: Features
    feature: str


def make_scene(kind: str, *, noise: str = "none", seed: int = 0, size: int = _PAPER_SIZE) -> Scene:
    """Draw a random scene. A seed gives the same geometry at every noise level.

    Parameters
    ----------
    kind : str
        One of `SCENES`. Edges are those of filled splines and polygons, which overlap in the
        complex scene. Ridges are bright, 3 to 10 pixels wide, and lie among filled shapes; they
        cross in the complex scene. Blobs are bright discs 30 to 50, or 7 to 13, pixels wide.
    noise : {"none", "medium", "severe"}
        The paper's levels, as in `NOISE_LEVELS`.
    seed : int
        Of the random numbers.
    size : int
        The image's side, from 256 to 4096.

    Returns
    -------
    Scene
        The image and its truth.

    Examples
    --------
    >>> len(make_scene("small-blobs", noise="severe").truth.points)
    200
    """
    check.choice("kind", kind, SCENES)
    check.choice("noise", noise, NOISE_LEVELS)
    size = check.integer("size", size, 256, 4096)
    rng = np.random.default_rng([check.integer("seed", seed, 0), SCENES.index(kind)])
    style, feature = kind.split("-")
    draw = {"edges": _edges, "ridges": _ridges, "blobs": _blobs}[feature]
    clean, truth = draw(rng, size, style in ("complex", "small"))
    return Scene(add_noise(clean, feature, noise, rng), truth, feature)


def _count(in_paper: int, size: int) -> int:
    return max(round(in_paper * (size / _PAPER_SIZE) ** 2), 1)


def _shading(rng: np.random.Generator, size: int) -> np.ndarray:
    """From -1 to 1: flat, a ramp, or waves."""
    y, x = np.ogrid[:size, :size]
    angle, phase = rng.uniform(0, 2 * np.pi, 2)
    along = y * np.sin(angle) + x * np.cos(angle)
    return rng.choice([0, 1, 1]) * np.sin(along * 2 * np.pi / rng.choice([size, size, 120]) + phase)


def _fill(rng: np.random.Generator, image: np.ndarray, shape: np.ndarray, brightest: float) -> np.ndarray:
    """Paint a shape in a value that stands out from what it covers. Returns its coverage."""
    cover = geometry.coverage(shape, len(image))
    beneath = image[*shape.round().astype(int).clip(0, len(image) - 1).T]
    values = rng.uniform(0, brightest, 30)
    faint = (np.abs(values[:, None] - beneath) < _MIN_STEP).mean(1)
    image += cover * (values[faint.argmin()] + 15 * _shading(rng, len(image)) - image)
    return cover


def _crossed(
    lines: list[np.ndarray], angles: list[np.ndarray], widths: list[np.ndarray] | None, size: int
) -> Features:
    """The pixels that polylines cross, each with the values of its most central point."""
    points = np.concatenate(lines)
    pixels = points.round()
    order = np.argsort(np.hypot(*(points - pixels).T), kind="stable")
    order = order[((pixels[order] >= 0) & (pixels[order] < size)).all(1)]
    chosen = order[np.unique(pixels[order], axis=0, return_index=True)[1]]
    return Features(
        pixels[chosen], np.concatenate(angles)[chosen], np.concatenate(widths)[chosen] if widths else None
    )


def _edges(rng: np.random.Generator, size: int, crowded: bool) -> tuple[np.ndarray, Features]:
    if crowded:
        radii = np.sort(rng.uniform(0.16, 0.4, _count(18, size)) ** 2 * min(size, _PAPER_SIZE) * 1.3)[::-1]
        layout = [
            (rng.uniform(radius + 20, size - radius - 20, 2), radius, rng.integers(6, 18)) for radius in radii
        ]
    else:  # large shapes side by side, each with a small one inside
        across = max(round(size / 384), 1)
        cells = (np.argwhere(np.ones((across, across))) + 0.5) * size / across
        layout = [
            (centre + rng.uniform(-8, 8, 2), share * size / across, rng.integers(5, 9))
            for centre in cells
            for share in (0.44, 0.15)
        ]
    image = np.zeros((size, size))
    lines: list[np.ndarray] = []
    angles: list[np.ndarray] = []
    for centre, radius, corners in layout:
        shape = geometry.outline(rng, centre, radius, int(corners), smooth=rng.random() < 0.55)
        cover = _fill(rng, image, shape, 195)
        visible = [cover[*line.round().astype(int).clip(0, size - 1).T] < 0.5 for line in lines]
        lines = [line[keep] for line, keep in zip(lines, visible, strict=True)] + [shape]
        angles = [angle[keep] for angle, keep in zip(angles, visible, strict=True)] + [geometry.tangents(shape)]
    return np.maximum(image, 0) + 70 * geometry.surface(rng, size), _crossed(lines, angles, None, size)


def _ridges(rng: np.random.Generator, size: int, crowded: bool) -> tuple[np.ndarray, Features]:
    image, taken = np.zeros((size, size)), np.empty((0, 2))
    radius = min(110, size / 5) if crowded else 42
    for centre in geometry.scatter(rng, size, _count(5, size), 2 * radius + 30, radius + 15):
        shape = geometry.outline(rng, centre, radius, int(rng.integers(5, 9)), smooth=rng.random() < 0.6)
        cover = _fill(rng, image, shape, 80 if crowded else 190)
        taken = taken if crowded else np.vstack([taken, np.argwhere(cover > 0)[::7]])
    background = 80 * geometry.surface(rng, size)
    image = np.maximum(image, 0) + background

    lines: list[np.ndarray] = []
    widths, avoided = [], KDTree(taken)
    for _ in range(_count(400, size)):
        knots = geometry.wander(rng, size, avoided, 24, 0.7 if crowded else 0.9)
        if knots is None or sum(len(drawn) for drawn in lines) * geometry.STEP > _count(6500, size):
            continue
        line, width = geometry.spline(knots), rng.uniform(3, 10)
        value = 255 if crowded else background + rng.uniform(85, 165) + 25 * _shading(rng, size)
        image += geometry.stroke(line, width, size) * (value - image)
        lines.append(line)
        widths.append(np.full(len(line), width))
        avoided = avoided if crowded else KDTree(np.vstack([avoided.data, line[::10]]))
    return image, _crossed(lines, [geometry.tangents(line) for line in lines], widths, size)


def _blobs(rng: np.random.Generator, size: int, small: bool) -> tuple[np.ndarray, Features]:
    count, spacing, narrowest, widest = (200, 20, 7, 13) if small else (31, 100, 30, 50)
    centres = geometry.scatter(rng, size, _count(count, size), spacing, widest)
    widths, heights = rng.uniform(narrowest, widest, len(centres)), rng.uniform(52, 220, len(centres))
    image = geometry.discs(centres, widths, heights, size) + 50 * geometry.surface(rng, size)
    return image, Features(centres, width=widths)
