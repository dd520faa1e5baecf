"""Windows of the images with their marks, where those count, and which are held out."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage

from symfd_dask.errors import InputError
from symfd_dask.fitting.inputs import Channel, Marked
from symfd_dask.fitting.truth import Truth, centroids, interpret, settle_doubts
from symfd_dask.fitting.windows import Site, evenly, nothing_marked
from symfd_dask.measures.contrast import contrast_in_memory
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.maps import Maps
from symfd_dask.pipeline.channels import other_channels
from symfd_dask.pipeline.detect import detect_in_memory
from symfd_dask.pipeline.executors.resources import available_cores
from symfd_dask.sources.image import Image
from symfd_dask.sources.marks.painted import PaintedMarks
from symfd_dask.sources.marks.sheet import Sheet
from symfd_dask.storage.retries import Value
from symfd_dask.tiling import Tiling, Window, corner_of, within

MARGIN = 64  # pixels around a site, unless the features are wider
_HELD_OUT = 4  # one in this many
_POINT_RADIUS = 0.55  # in widths: how close a blob must be to its point


def in_parallel(function: Callable[..., Value], *items: Iterable[Any]) -> list[Value]:
    with ThreadPoolExecutor(min(available_cores(), 8)) as pool:
        return list(pool.map(function, *items))


def distance_to(mask: np.ndarray) -> np.ndarray:
    return (
        ndimage.distance_transform_edt(~mask).astype(np.float32)
        if mask.any()
        else np.full(mask.shape, np.inf, np.float32)
    )


def with_more(labels: np.ndarray, more: np.ndarray) -> np.ndarray:
    """More labels where there are none, numbered after them."""
    return np.where(labels | (more == 0), labels, more + labels.max())


@dataclass(frozen=True, eq=False)
class Example:
    """Its arrays cover `window`: a site and a margin."""

    site: Site
    image: Image
    window: Window
    truth: Truth
    rejected: np.ndarray
    counted: np.ndarray  # where what is not marked is not wanted
    open: np.ndarray  # where it may be wanted all the same; the rest is left out
    width: float = 0.0  # of a typical feature, once it is known
    _pixels: dict[Channel, np.ndarray] = field(default_factory=dict)

    @property
    def core(self) -> Window:
        return within(self.site.tile.window, self.window)

    @property
    def corner(self) -> np.ndarray:
        return np.array(corner_of(self.window))

    def read(self, channel: Channel) -> np.ndarray:
        return self.image.preferring(channel).read(self.site.tile.plane, self.window)

    def pixels(self, channel: Channel) -> np.ndarray:
        """The same, kept for the next time."""
        if channel not in self._pixels:
            self._pixels[channel] = self.read(channel)
        return self._pixels[channel]

    def others(self, detector: SingleDetector) -> dict[str | int, np.ndarray]:
        """What a detector's model sees besides its channel."""
        images = other_channels(self.image.preferring(detector.channel), detector)
        return {name: image.read(self.site.tile.plane, self.window) for name, image in images.items()}

    def resolved(self, detector: SingleDetector) -> SingleDetector:
        """With a number for its contrast."""
        return contrast_in_memory(self.pixels(detector.channel), detector).members[0]

    def maps(self, detector: SingleDetector) -> Maps:
        pixels, detector = self.pixels(detector.channel), self.resolved(detector)
        stack = detect_in_memory(pixels, self.others(detector), detector)
        missing = ~np.isfinite(pixels)
        return Maps(
            **dict(zip(detector.map_names, stack, strict=True)),
            detector=detector,
            intensities={"intensity": pixels},
            excluded=missing if missing.any() else None,
        )

    @property
    def tolerance(self) -> float:
        """How far a curve may lie from its mark."""
        return max(3.0, self.width / 2)

    @cached_property
    def distance(self) -> np.ndarray:
        """To the nearest centreline."""
        return distance_to(self.truth.curves)

    @cached_property
    def blobs(self) -> np.ndarray:
        """The outlines, and then a disc for each point."""
        labels = self.truth.outlines
        if not len(self.truth.points):
            return labels
        return with_more(labels, self.discs(max(_POINT_RADIUS * self.width, 2)))

    def discs(self, radius: float) -> np.ndarray:
        """Around the points, numbered from 1. A pixel goes to the nearest."""
        dots, points = np.zeros_like(self.truth.outlines), self.truth.points
        dots[*np.rint(points).astype(int).T] = 1 + np.arange(len(points))
        distance, nearest = ndimage.distance_transform_edt(dots == 0, return_indices=True)
        return dots[*nearest] * (distance <= radius)

    @cached_property
    def places(self) -> np.ndarray:
        """Rows of (y, x): each pixel of a centreline, or each blob's centre, in the order of `blobs`."""
        if self.truth.curves.size:
            return np.argwhere(self.truth.curves)
        return np.rint(np.vstack([centroids(self.truth.outlines), self.truth.points])).astype(int)

    @property
    def marks(self) -> np.ndarray:
        """Those of `places` that count, or will."""
        return self.places[(self.counted | self.open)[*self.places.T]]

    def settled(self, width: float) -> "Example":
        """Where marks are partial, they count with the band beside them, and with the gaps between close ones."""
        scaled = replace(self, width=width)
        if not (self.open.any() or self.rejected.any()):
            return scaled
        if self.truth.curves.size:
            beside = _beside_strokes(self.truth.curves, 2 * scaled.tolerance + width / 2)
            marked = scaled.distance <= scaled.tolerance
        else:
            apart = distance_to(scaled.blobs > 0)
            beside, marked = distance_to(apart > width) > 0.85 * width, scaled.blobs > 0
        inside = np.zeros_like(self.open)
        inside[self.core] = True
        rejected = inside & (distance_to(self.rejected) <= max(width / 2, 3)) & ~marked
        counted = self.counted | rejected | (self.open & beside)
        return replace(scaled, counted=counted, open=self.open & ~counted)


def _beside_strokes(strokes: np.ndarray, reach: float) -> np.ndarray:
    """But not beyond their ends, where the feature may go on."""
    if not strokes.any():
        return strokes
    ends = ndimage.convolve(strokes.astype(np.uint8), np.ones((3, 3), np.uint8), mode="constant") <= 2
    distance, nearest = ndimage.distance_transform_edt(~strokes, return_indices=True)
    return strokes | ((distance <= reach) & ~ends[*nearest])


def read_examples(
    marked: list[Marked], sites: list[Site], feature: str, strokes: bool, margin: int = MARGIN
) -> list[Example]:
    """Only their marks are read yet. `strokes` says that those are partial, unless they have regions."""
    readings, examples = [], list[Example]()
    for index, source in enumerate(marked):
        if group := [site for site in sites if site.source == index]:
            windows = [Tiling.regular(source.image.shape, 1).grown(site.tile, margin) for site in group]
            sheets = [source.marks.read(site.tile.plane, at) for site, at in zip(group, windows, strict=True)]
            reading = interpret(sheets, feature, source.marks.name, isinstance(source.marks, PaintedMarks))
            if any(site.marked for site in group):
                readings.append(reading)
            examples += map(partial(_example, source, strokes), group, windows, sheets, reading.truths)
    settle_doubts(readings)
    if not any(len(example.marks) for example in examples):
        raise InputError(nothing_marked(marked))
    return [
        example for example in examples if example.counted.any() or example.rejected.any() or len(example.marks)
    ]


def _example(source: Marked, strokes: bool, site: Site, window: Window, sheet: Sheet, truth: Truth) -> Example:
    inside, nowhere = np.zeros_like(sheet.lines), np.zeros_like(sheet.lines)
    inside[within(site.tile.window, window)] = True
    if source.regions:
        drawn = source.regions.read(site.tile.plane, window)
        inside &= ((drawn.areas > 0) | (drawn.loops > 0) | drawn.regions) & ~drawn.rejected
    elif source.marks.has_regions:
        inside &= sheet.regions
    is_partial = (strokes or site.sparse) and not (source.regions or source.marks.has_regions)
    counted, open_ = (nowhere, inside) if is_partial else (inside, nowhere)
    return Example(site, source.image, window, truth, sheet.rejected, counted, open_)


def some_of(examples: list[Example], pixels: float) -> list[Example]:
    """Evenly spread ones with about that many pixels, most of them with marks."""
    count = max(round(pixels / np.mean([example.counted.size for example in examples])), 2)
    with_marks = evenly([example for example in examples if len(example.marks)], count)
    without = [example for example in examples if not len(example.marks)]
    return with_marks + evenly(without, min(count // 2, count * len(without) // len(examples)))


def hold_out(examples: list[Example]) -> tuple[list[Example], list[Example], str]:
    """Those to fit to and those to score on, with what the latter are. There may be none of them."""
    images = sorted({example.site.source for example in examples if len(example.marks)})
    if len(images) >= 3:
        held = set(evenly(images, max(round(len(images) / _HELD_OUT), 1)))
        rest, kept = (
            [example for example in examples if (example.site.source in held) == kind] for kind in (False, True)
        )
        return rest, kept, f"{len(held)} of the {len(images)} images"
    rest, kept = [], []
    for source in sorted({example.site.source for example in examples}):
        group = [example for example in examples if example.site.source == source]
        places = np.vstack([example.marks + example.corner for example in group])
        axis = int(np.ptp(places, 0).argmax()) if len(places) else 0
        start, stop = np.quantile(places[:, axis], [0.5, 0.75]) if len(places) else (0, 0)
        for example in group:
            at = np.indices(example.counted.shape, sparse=True)[axis] + example.corner[axis]
            strip = (at > start) & (at <= stop)
            for area, chosen in ((~strip, rest), (strip, kept)):
                if (example.counted & area).any():
                    chosen.append(replace(example, counted=example.counted & area, open=example.open & area))
    if not all(any(len(example.marks) for example in group) for group in (rest, kept)):
        return examples, [], ""
    return rest, kept, "a strip with a quarter of the marks"
