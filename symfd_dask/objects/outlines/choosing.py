"""A fitted detector's blobs: those of the proposed outlines that its model scores highest."""

from typing import NamedTuple

import numpy as np

from symfd_dask.measures.learned.inference import predict
from symfd_dask.measures.learned.model import Network
from symfd_dask.objects.outlines.canvas import Canvas
from symfd_dask.objects.outlines.overlaps import without_doubles
from symfd_dask.objects.outlines.proposing import propose
from symfd_dask.objects.outlines.stars import Stars
from symfd_dask.objects.outlines.traits import neighbour_traits, own_traits, rival_traits
from symfd_dask.objects.settings import Settings

_SHORTLISTED = 0.1  # the least first score


class Proposal(NamedTuple):
    stars: Stars
    traits: np.ndarray
    reach: int
    min_contrast: float

    @classmethod
    def of(
        cls, image: np.ndarray, seeds: np.ndarray, allowed: np.ndarray, corner: np.ndarray, settings: Settings
    ) -> "Proposal":
        """`seeds` has at least one row of (y, x, width, height, measure). The window begins at `corner`."""
        canvas = Canvas.of(image, settings.widths)
        seeds = seeds + np.array([canvas.pad, canvas.pad, 0, 0, 0])
        stars = propose(canvas, seeds, allowed, corner, settings)
        traits = own_traits(canvas, stars, seeds, settings)
        return cls(
            stars._replace(centres=stars.centres - canvas.pad), traits, canvas.polar.reach, settings.min_contrast
        )

    def shortlist(self, first: Network) -> tuple[np.ndarray, np.ndarray]:
        """The indices of those that the first network does not rule out, and what the second sees of them."""
        scores, units = predict(first, self.traits)
        listed = np.flatnonzero(scores > _SHORTLISTED)
        stars = self.stars._replace(quality=scores.clip(0, 1)).take(listed)
        return listed, np.hstack(
            [
                units[listed],
                rival_traits(stars, self.reach),
                neighbour_traits(stars, self.reach, self.min_contrast),
            ]
        )

    def chosen(self, networks: tuple[Network, ...], threshold: float, scale: float) -> Stars:
        """Their quality is their score."""
        listed, traits = self.shortlist(networks[0])
        stars = self.stars.take(listed)._replace(quality=predict(networks[1], traits)[0])
        stars = without_doubles(stars.take(stars.quality > threshold), self.reach)
        radii = np.minimum(stars.radii * np.float32(scale), self.reach - 1)
        return stars._replace(radii=radii, quality=stars.quality.clip(0, 1))
