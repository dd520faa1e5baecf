"""The sets of real images with their authors' labels, and how a result is scored against them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

import symfd_dask as sfd
from benchmarks.scores import centre_f1, outline_f1

_TOLERANCE, _SHORTEST = 3, 10  # pixels


class LabelledSet(NamedTuple):
    name: str
    given: sfd.Ridges | sfd.Blobs  # the defaults, with only what anyone sees at a glance
    preset: str
    pixel_size: float | None = None  # in micrometres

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
        if detector.feature != "blobs":
            return self.score_curves(objects.mask)
        return centre_f1(objects.points["y"], objects.points["x"], self.truth), outline_f1(
            objects.outlines, self.truth
        )

    def score_curves(self, mask: np.ndarray) -> tuple[float]:
        lines = skeletonize(mask > 0)
        pieces = ndimage.label(lines, np.ones((3, 3)))[0]
        found = np.argwhere(lines & (np.bincount(pieces.ravel()) >= _SHORTEST)[pieces])
        marked = np.argwhere(skeletonize(self.truth > 0))
        if not len(found):
            return (0.0,)
        right, hit = (
            np.mean(KDTree(one).query(other)[0] <= _TOLERANCE) for one, other in ((marked, found), (found, marked))
        )
        return (2 * right * hit / max(right + hit, 1e-9),)

    def score_labels(self, labels: np.ndarray) -> tuple[float, float]:
        centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, np.unique(labels)[1:]), (-1, 2))
        return centre_f1(*centres.T, self.truth), outline_f1(labels, self.truth)
