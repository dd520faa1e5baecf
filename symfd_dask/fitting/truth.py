"""What marks mean for each feature, and whether they are of a kind that can mean it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.errors import InputError
from symfd_dask.objects.curves import skeleton
from symfd_dask.sources.marks.sheet import Sheet

_TOUCHING = np.ones((3, 3), bool)
# An area's elongation is its size, in discs of the largest that fits into it.
_ROUND, _LONG, _NETWORK = 2.0, 5.0, 15.0
_STROKE_RADIUS = 3.5  # pixels; edges that are painted no thicker are lines, rather than areas with a border
_DOT_AREA = 10
_MOST_COVERED = 0.6


class Truth(NamedTuple):
    curves: np.ndarray  # centrelines
    outlines: np.ndarray  # of blobs, numbered from 1
    points: np.ndarray  # rows of (y, x), of blobs that have no outline
    painted: np.ndarray  # the areas whose centrelines are among the curves


def centrelines(mask: np.ndarray, min_length: float = 0) -> np.ndarray:
    states, pixels = skeleton.thin(np.ascontiguousarray(mask), (False,) * 4)
    skeleton.drop_short(states, pixels, min_length)
    return states[1:-1, 1:-1] == skeleton.ON


def centroids(labels: np.ndarray) -> np.ndarray:
    """Rows of (y, x) for the labels from 1."""
    rows, columns = np.nonzero(labels)
    found = labels[rows, columns]
    return np.column_stack([np.bincount(found, at)[1:] for at in (rows, columns)]) / np.bincount(found)[1:, None]


class Reading(NamedTuple):
    truths: list[Truth]
    doubt: str = ""  # why the marks seem to be of the wrong kind


def interpret(sheets: list[Sheet], feature: str, name: str, painted: bool) -> Reading:
    """The sheets are those of one image, and `name` is that of its marks."""
    pieces = [
        pieces_of(np.where(sheet.areas, sheet.areas, sheet.loops * (feature == "blobs"))) for sheet in sheets
    ]
    areas, radii = np.hstack([_forms(piece) for piece in pieces] or [np.empty((2, 0))])
    elongation, radius = (_by_area(values, areas) for values in (areas / (np.pi * radii**2), radii))
    dotted, doubts = bool(len(areas) and np.median(areas) <= _DOT_AREA), []

    def mixed(is_alone: bool, problem: str, remedy: str, otherwise: str = "those are left out") -> None:
        if is_alone:
            doubts.append(f"{name} {problem}. {remedy}.")
        else:
            warnings.warn(f"{name} {problem}; {otherwise}.", stacklevel=5)

    covered = areas.sum() / sum(sheet.areas.size for sheet in sheets)
    if (
        painted
        and feature != "edges"
        and covered > _MOST_COVERED
        and max(sheet.areas.max() for sheet in sheets) <= 2
    ):
        doubts.append(
            f"{name} is not zero on {covered:.0%} of its pixels, so it seems to mark the background. "
            f"Give the {feature} any value but 0, and the rest 0."
        )
    if feature == "blobs":
        if elongation > _NETWORK or (elongation > _LONG and radius < 2):
            doubts.append(f"{name} marks lines, not blobs. Fit ridges or edges, or fill the outlines.")
        truths = [_blobs(sheet, piece, dotted) for sheet, piece in zip(sheets, pieces, strict=True)]
        stray = [sheet.lines & ~ndimage.binary_dilation(sheet.loops, _TOUCHING, 3) for sheet in sheets]
        if sum(pixels.sum() for pixels in stray) > 0.2 * sum(sheet.lines.sum() for sheet in sheets):
            alone = not len(areas) and not any(len(truth.points) for truth in truths)
            mixed(alone, "has lines, but blobs are marked by points or outlines", "Fit ridges or edges")
        return Reading(truths, *doubts[:1])
    has_lines = any(sheet.lines.any() for sheet in sheets)
    if elongation < _ROUND and (feature == "ridges" or dotted):
        problem = f"marks dots or round areas, but {feature} are marked by lines"
        mixed(not has_lines, problem, "Fit blobs", "each counts by its centreline")
    if any(sheet.points.any() for sheet in sheets):
        mixed(not (has_lines or len(areas)), f"has points, but {feature} are marked by lines", "Fit blobs")
    filled = feature == "ridges" or (painted and radius <= _STROKE_RADIUS and elongation > _LONG)
    masks = (sheet.lines | (sheet.areas > 0 if filled else _borders(sheet.areas)) for sheet in sheets)
    truths = [
        Truth(centrelines(mask), np.zeros((0, 0), np.int32), np.empty((0, 2)), (sheet.areas > 0) & filled)
        for mask, sheet in zip(masks, sheets, strict=True)
    ]
    return Reading(truths, *doubts[:1])


def settle_doubts(readings: list[Reading]) -> None:
    """One image among many may just happen to hold a stub of a line, or a clump of blobs."""
    doubts = [reading.doubt for reading in readings if reading.doubt]
    if doubts and len(doubts) >= len(readings) / 2:
        raise InputError(doubts[0])
    for doubt in doubts:
        warnings.warn(f"Unlike the others: {doubt}", stacklevel=5)


def pieces_of(areas: np.ndarray) -> np.ndarray:
    """Numbered from 1: what has one value and lies in one connected area."""
    inside, pieces = areas > 0, np.zeros(areas.shape, np.int32)
    keys = ndimage.label(inside, _TOUCHING)[0][inside].astype(np.int64) * (int(areas.max()) + 1) + areas[inside]
    pieces[inside] = np.unique(keys, return_inverse=True)[1] + 1
    return pieces


def _forms(pieces: np.ndarray) -> np.ndarray:
    """Each one's area, and the radius of the largest disc in it."""
    if not pieces.any():
        return np.empty((2, 0))
    radii = np.zeros(pieces.max() + 1)
    np.maximum.at(radii, pieces.ravel(), ndimage.distance_transform_edt(np.pad(pieces, 1))[1:-1, 1:-1].ravel())
    return np.array([np.bincount(pieces.ravel()), radii])[:, 1:]


def _by_area(values: np.ndarray, areas: np.ndarray) -> float:
    """The median, or NaN."""
    return float(np.quantile(values, 0.5, weights=areas, method="inverted_cdf")) if len(values) else np.nan


def _borders(areas: np.ndarray) -> np.ndarray:
    return (np.diff(areas, axis=0, append=areas[-1:]) != 0) | (np.diff(areas, axis=1, append=areas[:, -1:]) != 0)


def _blobs(sheet: Sheet, pieces: np.ndarray, dotted: bool) -> Truth:
    points = np.argwhere(sheet.points & (pieces == 0)).astype(float)
    truth = Truth(np.zeros((0, 0), bool), pieces, points, np.zeros((0, 0), bool))
    return as_points(truth) if dotted else truth


def as_points(truth: Truth) -> Truth:
    points = np.vstack([truth.points, centroids(truth.outlines)])
    return truth._replace(outlines=np.zeros_like(truth.outlines), points=points)
