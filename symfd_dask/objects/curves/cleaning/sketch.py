"""A window's skeleton while it is cleaned, with what the maps and the image say of each of its pixels."""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.curves import linking, skeleton
from symfd_dask.objects.curves.cleaning.stand_ins import image_from, maps_from
from symfd_dask.objects.curves.tracing import walk
from symfd_dask.objects.pixels import LINE_KIND, NO_ANCHOR, ROW, flat_steps, neighbours
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import smoothed, without_holes

FREE = -1  # stands for the junction of an end that has none
_SMOOTHING, _LEAST_SIGMA = 0.22, 0.7  # in typical widths, and in pixels
_SURE, _LEAST_WEIGHT = 0.55, 0.2  # the measure at which a pixel counts fully, and what the faintest counts
_UNSEEN = 1e6  # the weight of a pixel from which its line may go on, beyond the window
_SIDE = 1.5  # σ beyond a line's flank, where its background is read


class Branches(NamedTuple):
    """The skeleton's stretches between junctions and free ends. Pixels are flat indices."""

    pixels: np.ndarray  # in order along each branch
    bounds: np.ndarray  # where each branch starts among them, and the last one stops
    loops: np.ndarray
    junctions: np.ndarray  # (n, 2): a pixel of the junction at each end, or FREE
    lengths: np.ndarray  # from end to end, with the steps to the junctions

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.bounds)

    @property
    def free(self) -> np.ndarray:
        """(n, 2): whether each end is a tip."""
        return (self.junctions == FREE) & ~self.loops[:, None]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Over each branch, of a value for each of `pixels`."""
        return np.add.reduceat(values, self.bounds[:-1], dtype=np.float64) / self.counts

    def from_end(self, which: np.ndarray, sides: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The pixels some steps along branches, from their first (0) or last (1) end; or as far as they go."""
        steps = np.minimum(steps, self.counts[which] - 1).astype(int)
        return self.pixels[self.bounds[which + sides] - sides + (1 - 2 * sides) * steps]

    def pixels_of(self, chosen: np.ndarray) -> np.ndarray:
        return self.pixels[np.repeat(chosen, self.counts)]


class Sketch:
    """Its arrays have a border of one pixel around the window.

    Attributes
    ----------
    states : uint8 array
        The skeleton.
    origins : flat int32 array
        For each pixel of the skeleton, the one whose maps stand for it. They differ where it crosses a gap.
    relief : float32 array
        The smoothed image or, for edges, its slope. Times a line's sign, it is highest along the line.
    outside : bool array
        Beyond the image or the mask, or missing.
    """

    def __init__(
        self,
        mask: np.ndarray,
        maps: dict[str, np.ndarray],
        image: np.ndarray | None,
        outside: np.ndarray,
        settings: Settings,
    ) -> None:
        self.settings, self.outside, self.stride = settings, outside, outside.shape[1]
        self.sigma = max(_SMOOTHING * settings.typical_width, _LEAST_SIGMA)
        self.is_of_edges = settings.feature == "edges"
        self._steepness = np.float32(1 / np.sqrt(2 * np.pi * (self.sigma**2 + 1)))  # of a step of height 1
        self.states = np.pad(mask.view(np.uint8), 1)
        if image is None:
            self.relief = smoothed(image_from(maps, mask, settings.typical_width), self.sigma, 1)
            if self.is_of_edges:
                self.relief = np.abs(self.relief) * self._steepness
        else:
            self.relief = smoothed(without_holes(image), self.sigma, 1)
            if self.is_of_edges:
                self.relief = slope(self.relief)
        maps = {name: np.pad(values, 1) for name, values in maps.items()}
        if not {"orientation", "height"} <= set(maps):
            maps = maps_from(self.relief, self.sigma, settings.typical_width, self.is_of_edges) | maps
        self._maps = {name: values.reshape(-1) for name, values in maps.items()}
        self.origins = np.arange(outside.size, dtype=np.int32)
        self._goes_on = [not side.all() for side in (outside[0], outside[-1], outside[:, 0], outside[:, -1])]

    @property
    def flat(self) -> np.ndarray:
        return self.states.reshape(-1)

    def places(self, pixels: np.ndarray) -> np.ndarray:
        """Rows of (y, x)."""
        return np.stack(np.divmod(pixels, self.stride), -1)

    def map(self, name: str) -> np.ndarray:
        return self._maps[name]

    def values(self, name: str, pixels: np.ndarray) -> np.ndarray:
        return self._maps[name].take(self.origins.take(pixels))

    def widths(self, pixels: np.ndarray) -> np.ndarray:
        """Those of edges are their slopes'."""
        if "width" not in self._maps:
            return np.full(
                pixels.shape, self.settings.typical_width * (0.6 if self.is_of_edges else 1), np.float32
            )
        return self.values("width", pixels)

    def signs(self, pixels: np.ndarray) -> np.ndarray:
        return np.ones(pixels.shape, np.float32) if self.is_of_edges else np.sign(self.values("height", pixels))

    def levels(self, pixels: np.ndarray) -> np.ndarray:
        return self.signs(pixels) * self.relief.take(pixels)

    def contrasts(self, pixels: np.ndarray) -> np.ndarray:
        """How far the relief should rise there, by the maps."""
        heights = np.abs(self.values("height", pixels))
        if self.is_of_edges:
            return heights * self._steepness
        return heights * erf(self.widths(pixels) / np.float32(np.sqrt(8) * self.sigma))

    def rises(self, pixels: np.ndarray) -> np.ndarray:
        """How far it does rise above its two sides. A long molecule also responds off a line."""
        angles, reach = self.values("orientation", pixels), self.widths(pixels) / 2 + _SIDE * self.sigma
        across = np.column_stack([np.cos(angles), -np.sin(angles)]) * reach[:, None]
        return _rise(self.relief, self.places(pixels), across) * self.signs(pixels)

    def weights(self, pixels: np.ndarray) -> np.ndarray:
        """What each counts towards `min_length`: noise makes faint scraps, so a faint line must be longer."""
        measure = self._maps["measure"].take(pixels)
        weights = np.where(measure > 0, ((measure / _SURE) ** 2).clip(_LEAST_WEIGHT, 1), 0)
        (rows, columns), (height, width) = np.divmod(pixels, self.stride), self.outside.shape
        reach = self.settings.max_radius + 2
        for clearance, is_cut in zip(
            (rows, height - 1 - rows, columns, width - 1 - columns), self._goes_on, strict=True
        ):
            if is_cut:
                weights[clearance < reach] = _UNSEEN
        return weights

    def is_at_border(self, pixels: np.ndarray) -> np.ndarray:
        return self.outside.take(pixels[:, None] + flat_steps(self.states)).any(1)

    def thin(self) -> None:
        skeleton.thin_in_place(self.states)

    def erase(self, pixels: np.ndarray) -> None:
        if len(pixels):
            self.flat[pixels] = 0
            self.thin()

    def branches(self) -> Branches:
        pixels = np.flatnonzero(self.flat.view(bool))
        links, kinds, anchors = linking.link_curves(self.states, pixels, 0)
        rows, columns = np.divmod(pixels, self.stride)
        order, bounds, loops = walk(neighbours(rows * ROW + columns, links), kinds != LINE_KIND)
        order = order[: bounds[-1]]
        first, last = order[bounds[:-1]], order[bounds[1:] - 1]
        keys = np.column_stack([anchors[first, 0], anchors[last, (first == last).astype(int)]])
        junctions = np.where(keys == NO_ANCHOR, FREE, keys // ROW * self.stride + keys % ROW)
        along = np.append(0, np.cumsum(np.hypot(np.diff(rows[order]), np.diff(columns[order]))))
        lengths = along[bounds[1:] - 1] - along[bounds[:-1]] + (junctions != FREE).sum(1) + loops
        return Branches(pixels[order], bounds, loops, junctions, lengths)


@helper
def sampled(image: np.ndarray, y: float, x: float) -> float:
    """Between pixels, and at the nearest one beyond the border."""
    y, x = min(max(y, 0.0), image.shape[0] - 1.001), min(max(x, 0.0), image.shape[1] - 1.001)
    row, column = int(y), int(x)
    upper = image[row, column] + (x - column) * (image[row, column + 1] - image[row, column])
    lower = image[row + 1, column] + (x - column) * (image[row + 1, column + 1] - image[row + 1, column])
    return upper + (y - row) * (lower - upper)


@kernel
def _rise(relief: np.ndarray, places: np.ndarray, across: np.ndarray) -> np.ndarray:
    rises = np.empty(len(places), np.float32)
    for index in range(len(places)):
        y, x, down, right = places[index, 0], places[index, 1], across[index, 0], across[index, 1]
        rises[index] = (
            relief[y, x] - (sampled(relief, y + down, x + right) + sampled(relief, y - down, x - right)) / 2
        )
    return rises


@kernel
def slope(image: np.ndarray) -> np.ndarray:
    slope = np.zeros_like(image)
    for row in range(1, image.shape[0] - 1):
        above, here, below, target = image[row - 1, 1:], image[row], image[row + 1, 1:], slope[row, 1:]
        for at in range(image.shape[1] - 2):
            target[at] = np.float32(0.5) * np.sqrt((below[at] - above[at]) ** 2 + (here[at + 2] - here[at]) ** 2)
    return slope
