"""A window's skeleton while it is cleaned, with what the maps and the image say of each of its pixels."""

from dataclasses import replace

import numpy as np
from scipy.special import erf

from symfd_dask.compiled import kernel, lean_helper, lean_kernel
from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.measures.simd import element, prefetch
from symfd_dask.objects.curves import skeleton
from symfd_dask.objects.curves.cleaning.branches import Branches
from symfd_dask.objects.curves.cleaning.stand_ins import image_from, maps_from
from symfd_dask.objects.pixels import divided
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import smoothed, without_holes

# The traits of a pixel of the skeleton, which fill one vector:
WIDTH = 0  # that of an edge is its slope's
MEASURE = 1  # its own, which is low across a gap
RISE = 2  # how far the relief rises above its two sides; a long molecule also responds off a line
WEIGHT = 3  # what it counts towards `min_length`: noise makes faint scraps, so a faint line must be longer
CONTRAST = 4  # how far the relief should rise, by the maps
SIGN = 5
LEVEL = 6  # the relief, times the sign
STEP = 7  # the length of line that it stands for

# An image's slope is noisier than the image, and an edge's automatic contrast lies farther above the noise.
_SMOOTHING = {"ridges": 0.22, "edges": 0.35}  # in typical widths
_SURE = {"ridges": 0.55, "edges": 0.3}  # the measure at which a pixel counts fully
_LEAST_SIGMA, _LEAST_WEIGHT = 0.7, 0.2
_EDGE_WIDTH = 0.6  # in typical widths
_UNSEEN = 1e6  # the weight of a pixel from which its line may go on, beyond the window
_MEAN_STEP = 1.12  # the length of line for each pixel, over all directions
_AHEAD = 8  # rows, which are brought into the cache meanwhile
_SIDE = 1.5  # σ beyond a line's flank, where its background is read


class Sketch:
    """Its arrays have a border of one pixel around the window, and pixels are flat indices into them.

    Attributes
    ----------
    states : uint8 array
        The skeleton.
    pixels : int array
        Its pixels, in reading order.
    origins : flat int32 array
        For each pixel of the skeleton, the step to the one whose maps stand for it. It is 0 except across a gap.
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
        self.sigma = max(_SMOOTHING[settings.feature] * settings.typical_width, _LEAST_SIGMA)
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
        if not {"orientation", "height"} <= set(maps):
            relief = self.relief[1:-1, 1:-1]
            maps = maps_from(relief, self.sigma, settings.typical_width, self.is_of_edges) | maps
        if "width" not in maps:
            width = settings.typical_width * (_EDGE_WIDTH if self.is_of_edges else 1)
            maps = maps | {"width": np.full(mask.shape, width, np.float32)}
        self.maps = {name: np.ascontiguousarray(values, np.float32) for name, values in maps.items()}
        self.origins, self._rows = np.zeros((2, outside.size), np.int32)
        self._values = np.zeros((1, len(MAP_NAMES)), np.float32)
        self._traits = np.zeros((1, STEP + 1), np.float32)  # the first row is no pixel's
        self.pixels = np.empty(0, np.int64)
        self._branches: Branches | None = None

    @property
    def flat(self) -> np.ndarray:
        return self.states.reshape(-1)

    def rows_and_columns(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return divided(pixels, self.stride)

    def places(self, pixels: np.ndarray) -> np.ndarray:
        """Rows of (y, x)."""
        return np.stack(self.rows_and_columns(pixels), -1)

    def values(self, pixels: np.ndarray) -> np.ndarray:
        """Of the skeleton's pixels, a column for each map. Only the measure is never another pixel's."""
        return self._values.take(self._rows.take(pixels), 0)

    def read(self, pixels: np.ndarray) -> np.ndarray:
        """The same from the maps, for any pixels."""
        values, origins = np.empty((len(pixels), len(MAP_NAMES)), np.float32), pixels + self.origins.take(pixels)
        own, inherited = (at - self.stride + 1 - at // self.stride * 2 for at in (pixels, origins))
        for column, name in enumerate(MAP_NAMES):
            values[:, column] = self.maps[name].take(own if name == "measure" else inherited)
        return values

    def traits(self, pixels: np.ndarray, trait: int) -> np.ndarray:
        return self._traits.take(self._rows.take(pixels) * np.intp(STEP + 1) + trait)

    def add(self, pixels: np.ndarray) -> None:
        """Take in some pixels that were turned on."""
        skeleton.thin_in_place(self.states, pixels, are_all=not len(self.pixels))
        new, old = (some[self.flat.view(bool).take(some)] for some in (pixels, self.pixels))
        self._rows[new] = len(self._traits) + np.arange(len(new))
        self._values = np.vstack([self._values, values := self.read(new)])
        self._traits = np.vstack([self._traits, self._traits_of(new, values)])
        self.pixels, self._branches = np.sort(np.append(old, new), kind="stable"), None

    def erase(self, pixels: np.ndarray) -> None:
        if len(pixels):
            self.flat[pixels] = 0
            skeleton.thin_in_place(self.states, pixels)
            self.pixels, self._branches = self.pixels[self.flat.view(bool).take(self.pixels)], None

    def branches(self) -> Branches:
        self._branches = self._branches or Branches.of(self.states, self.pixels, self._rows, self._traits)
        return self._branches

    def _traits_of(self, pixels: np.ndarray, values: np.ndarray) -> np.ndarray:
        traits, measure = self._seen_at(pixels, values), values[:, 0]
        weights = ((measure / _SURE[self.settings.feature]) ** 2).clip(_LEAST_WEIGHT, 1)
        traits[:, MEASURE], traits[:, WEIGHT] = measure, np.where(measure > 0, weights, 0)
        outside, (height, width), (rows, columns) = self.outside, self.outside.shape, self.rows_and_columns(pixels)
        sides = outside[0], outside[-1], outside[:, 0], outside[:, -1]
        for side, clearances in zip(sides, (rows, height - 1 - rows, columns, width - 1 - columns), strict=True):
            if not side.all():
                traits[clearances < self.settings.max_radius + 2, WEIGHT] = _UNSEEN
        return traits

    def _seen_at(self, pixels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The traits but for the measure and the weight."""
        _, angles, widths, heights = np.ascontiguousarray(values.T)
        (rows, columns), cosines, sines = self.rows_and_columns(pixels), np.cos(angles), np.sin(angles)
        traits = np.empty((len(pixels), STEP + 1), np.float32)
        traits[:, WIDTH] = widths
        traits[:, SIGN] = signs = np.float32(1) if self.is_of_edges else np.sign(heights)
        share = self._steepness if self.is_of_edges else erf(widths / np.float32(np.sqrt(8) * self.sigma))
        traits[:, CONTRAST] = np.abs(heights) * share
        reach = widths / 2 + np.float32(_SIDE * self.sigma)
        _rise(self.relief, rows, columns, cosines * reach, -sines * reach, rises := np.empty_like(reach))
        traits[:, RISE] = signs * rises
        traits[:, LEVEL] = signs * self.relief.take(pixels)
        traits[:, STEP] = 1 / np.maximum(np.abs(cosines), np.abs(sines))
        return traits


class LearnedSketch(Sketch):
    """A model finds lines that the image and the molecules barely show, so its measure stands in for both."""

    def __init__(
        self, mask: np.ndarray, maps: dict[str, np.ndarray], outside: np.ndarray, settings: Settings
    ) -> None:
        super().__init__(mask, maps, np.sqrt(maps["measure"]), outside, as_bright_ridges(settings))
        self._mask = np.pad(mask, 1, "edge")

    def _seen_at(self, pixels: np.ndarray, values: np.ndarray) -> np.ndarray:
        traits = np.empty((len(pixels), STEP + 1), np.float32)
        traits[:, WIDTH] = _thickness(self._mask, self.places(pixels), self.settings.max_radius)
        traits[:, RISE] = traits[:, CONTRAST] = traits[:, LEVEL] = self.relief.take(pixels)
        traits[:, SIGN], traits[:, STEP] = 1, _MEAN_STEP
        return traits


def as_bright_ridges(settings: Settings) -> Settings:
    """For a model's measure in the image's place."""
    return replace(settings, feature="ridges", signs=(1,))


@kernel
def _thickness(mask: np.ndarray, places: np.ndarray, farthest: int) -> np.ndarray:
    """The diameter of the largest disc in the mask around each (y, x)."""
    diameters = np.empty(len(places), np.float32)
    for index in range(len(places)):
        y, x, nearest = places[index, 0], places[index, 1], farthest**2
        for row in range(max(y - farthest, 0), min(y + farthest + 1, mask.shape[0])):
            for column in range(max(x - farthest, 0), min(x + farthest + 1, mask.shape[1])):
                if not mask[row, column]:
                    nearest = min(nearest, (row - y) ** 2 + (column - x) ** 2)
        diameters[index] = max(2 * np.sqrt(nearest), 1)
    return diameters


@lean_helper
def sampled(image: np.ndarray, y: float, x: float) -> float:
    """Between pixels, and at the nearest one beyond the border."""
    y, x = min(max(y, 0.0), image.shape[0] - 1.001), min(max(x, 0.0), image.shape[1] - 1.001)
    row, column = int(y), int(x)
    above, below = row * image.shape[1] + column, (row + 1) * image.shape[1] + column
    upper = element(image, above) + (x - column) * (element(image, above + 1) - element(image, above))
    lower = element(image, below) + (x - column) * (element(image, below + 1) - element(image, below))
    return upper + (y - row) * (lower - upper)


@lean_kernel
def _rise(
    relief: np.ndarray, ys: np.ndarray, xs: np.ndarray, downs: np.ndarray, rights: np.ndarray, rises: np.ndarray
) -> None:
    for index in range(len(ys)):
        y, x, down, right = ys[index], xs[index], downs[index], rights[index]
        prefetch(relief, (y + _AHEAD) * relief.shape[1] + x)
        sides = sampled(relief, y + down, x + right) + sampled(relief, y - down, x - right)
        rises[index] = relief[y, x] - sides / 2


@kernel
def slope(image: np.ndarray) -> np.ndarray:
    slope = np.zeros_like(image)
    for row in range(1, image.shape[0] - 1):
        above, here, below, target = image[row - 1, 1:], image[row], image[row + 1, 1:], slope[row, 1:]
        for at in range(image.shape[1] - 2):
            target[at] = np.float32(0.5) * np.sqrt((below[at] - above[at]) ** 2 + (here[at + 2] - here[at]) ** 2)
    return slope
