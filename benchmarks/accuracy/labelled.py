"""The sets of real images with their authors' labels, and how a result is scored against them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.cluster.hierarchy import fclusterdata
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from skimage.morphology import skeletonize

import symfd_dask as sfd
from benchmarks.scores import centre_f1, outline_f1

_SHORTEST, _LEAST_AREA, _BEYOND = 10, 30, 9  # pixels


class LabelledSet(NamedTuple):
    name: str
    given: sfd.Ridges | sfd.Blobs  # the defaults, with only what anyone sees at a glance
    preset: str = ""
    pixel_size: float | None = None  # in micrometres
    tolerance: int = 3  # pixels between centrelines that match; junctions get three times as many

    @property
    def feature(self) -> str:
        return self.given.feature

    def cases(self, data: Path) -> list["Case"]:
        paths = sorted((data / "labelled" / self.name / "images").iterdir())
        return [
            Case(self, np.asarray(Image.open(path)), np.asarray(Image.open(path.parents[1] / "truth" / path.name)))
            for path in paths
        ]


SETS = [
    LabelledSet("cracks", sfd.Ridges(min_width=2, max_width=8, polarity="dark"), "cracks"),
    LabelledSet("membranes", sfd.Ridges(min_width=4, max_width=12, polarity="dark"), "membranes"),
    LabelledSet(
        "nuclei-he",
        sfd.Blobs(min_width=14, max_width=36, polarity="bright", outlines=True, channel="hematoxylin"),
        "nuclei",
        0.25,
    ),
    LabelledSet(
        "nuclei-fluorescence",
        sfd.Blobs(min_width=8, max_width=40, polarity="bright", outlines=True),
        "nuclei-fluorescence",
    ),
]
FUNDUS = LabelledSet("fundus", sfd.Ridges(min_width=2, max_width=8, polarity="dark", channel="green"), tolerance=2)


@dataclass(frozen=True, eq=False)
class Case:
    set: LabelledSet
    image: np.ndarray
    truth: np.ndarray

    @cached_property
    def plane(self) -> np.ndarray:
        """The channel that the peers get."""
        return sfd.open_image(self.image, channel=self.set.given.channel).data.compute().astype(np.float32)

    def score(self, detector: Any) -> tuple[float, ...]:
        """F1 of centrelines, or of centres and of outlines."""
        channel = detector.channel if self.image.ndim == 3 else None
        pixels = sfd.open_image(self.image, channel=channel).data.compute()
        objects = sfd.extract(sfd.detect(pixels, detector.replace(graph="raw").in_pixels(self.set.pixel_size)))
        return self.score_blobs(objects) if detector.feature == "blobs" else self.score_curves(objects.mask)

    def score_blobs(self, objects: sfd.Objects) -> tuple[float, float]:
        centres = centre_f1(objects.points["y"], objects.points["x"], self.truth)
        return centres, outline_f1(objects.outlines, self.truth)

    def score_curves(self, mask: np.ndarray) -> tuple[float]:
        lines = skeletonize(mask > 0)
        pieces = ndimage.label(lines, np.ones((3, 3)))[0]
        found = np.argwhere(lines & (np.bincount(pieces.ravel()) >= _SHORTEST)[pieces])
        marked = np.argwhere(skeletonize(self.truth > 0))
        if not len(found):
            return (0.0,)
        right, hit = (
            np.mean(KDTree(one).query(other)[0] <= self.set.tolerance)
            for one, other in ((marked, found), (found, marked))
        )
        return (2 * right * hit / max(right + hit, 1e-9),)

    def score_labels(self, labels: np.ndarray) -> tuple[float, float]:
        centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, np.unique(labels)[1:]), (-1, 2))
        return centre_f1(*centres.T, self.truth), outline_f1(labels, self.truth)

    @cached_property
    def junctions(self) -> np.ndarray:
        """The forks of the thinned labels, without those of spurs. Close ones count once."""
        forks = _junctions(sfd.extract(sfd.Maps(skeletonize(self.truth > 0).astype(np.float32)), min_length=0))
        if len(forks) < 2:
            return forks
        groups = fclusterdata(forks, 2 * self.set.tolerance, "distance")
        return np.array([forks[groups == group].mean(0) for group in np.unique(groups)])

    def score_junctions(self, objects: sfd.Objects) -> float:
        near = csr_array(cdist(_junctions(objects), self.junctions) <= 3 * self.set.tolerance)
        return 2 * np.count_nonzero(maximum_bipartite_matching(near) >= 0) / max(sum(near.shape), 1)

    def score_meshes(self, objects: sfd.Objects) -> float:
        walls = skeletonize(np.pad(self.truth > 0, _BEYOND, "edge"))[_BEYOND:-_BEYOND, _BEYOND:-_BEYOND]
        both = objects.outlines.astype(int), ndimage.label(~walls)[0]
        return outline_f1(*(labels * (np.bincount(labels.ravel()) >= _LEAST_AREA)[labels] for labels in both))


def _junctions(objects: sfd.Objects) -> np.ndarray:
    return objects.nodes.query("degree > 2")[["y", "x"]].to_numpy(float)


Scorer = Callable[[Case], tuple[float, ...]]


def cross_validated(cases: list[Case], tuned: Callable[[list[Case]], Scorer]) -> str:
    """Tuned on the even images and scored on the odd ones, and the other way round."""
    scores = []
    for half in (0, 1):
        scores += map(tuned(cases[half::2]), cases[1 - half :: 2])
    return shown(scores)


def shown(scores: list[tuple[float, ...]]) -> str:
    return " / ".join(f"{score:.3f}" for score in np.mean(scores, 0))
