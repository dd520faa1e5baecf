"""What the model should give for some marks: planes in the order of its outputs."""

import numpy as np
from scipy import ndimage

from symfd_dask.compiled import kernel
from symfd_dask.fitting.examples import Example, distance_to, with_more
from symfd_dask.fitting.truth import pieces_of
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.learned.layers import INSIDE, REACH
from symfd_dask.measures.learned.shades import binned
from symfd_dask.objects.blobs.stars.growing import Canvas
from symfd_dask.objects.blobs.stars.polygons import paint_stars
from symfd_dask.objects.settings import SIGNS

_THINNEST_PAINT = 1.6  # pixels; thinner paint is a stroke
_BAND = {"edges": 0.15, "ridges": 0.35}  # a stroke is widened by this many typical widths to each side
_WIDEST = 0.5  # paint counts up to this many of its typical widths from its centreline
_CORE = 0.2  # typical widths around a point, which belong to its blob whatever the image shows
_STILL = 2.0  # pixels from a blob's centre, within which its flow slows down


def painted_width(examples: list[Example]) -> float:
    """The mean width of the painted curves, or 0 if they are strokes."""
    area = sum(example.truth.painted.sum() for example in examples)
    length = sum((example.truth.painted & example.truth.curves).sum() for example in examples)
    return float(area / length) if area > _THINNEST_PAINT * length > 0 else 0.0


def curve_targets(example: Example, feature: str, painted: float, step: int) -> np.ndarray:
    """A band along each centreline. `painted` is the `painted_width`."""
    curves, paint = example.truth.curves, example.truth.painted & bool(painted)
    band = paint & (example.distance <= max(_WIDEST * painted, 2))
    band |= distance_to(curves & ~paint) <= max(_BAND[feature] * example.width, step)
    return coarser(band, step)[..., None]


def blob_targets(example: Example, detector: SingleDetector, step: int) -> np.ndarray:
    """The inside, each blob's depth from 0 at its rim to 1, and a flow of unit length towards its centre."""
    outlines = _with_points_outlined(example, detector)
    # The model sees a blob on the border with its mirror image.
    labels = np.pad(_filled_up(outlines, step)[step // 2 :: step, step // 2 :: step], REACH, "symmetric")
    labels, targets = pieces_of(labels), np.zeros((*labels.shape, 4), np.float32)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        targets[box][labels[box] == label, 1:] = _depth_and_flow(np.pad(labels[box] == label, 1))
    targets = targets[REACH:-REACH, REACH:-REACH]
    targets[..., INSIDE] = coarser(outlines > 0, step)
    return targets


def coarser(values: np.ndarray, step: int) -> np.ndarray:
    """In the model's pixels."""
    return binned(_filled_up(values, step).astype(np.float32), step)


def _filled_up(values: np.ndarray, step: int) -> np.ndarray:
    return np.pad(values, [(0, -size % step) for size in values.shape], "symmetric")


def _depth_and_flow(blob: np.ndarray) -> np.ndarray:
    """A row for each pixel. The flow climbs the heat that spreads from the centre, and so goes round bends."""
    places, depths = np.argwhere(blob), ndimage.distance_transform_edt(blob)[blob]
    depths /= depths.max()
    centre = places[np.where(depths > 0.5, np.hypot(*(places - places.mean(0)).T), np.inf).argmin()]
    flow = np.stack(np.gradient(_heat(blob, *centre)), -1)[blob]
    speeds = np.minimum(np.hypot(*(places - centre).T) / _STILL, 1)
    return np.column_stack([depths, flow * (speeds / np.hypot(*flow.T).clip(1e-300))[:, None]])


@kernel
def _heat(blob: np.ndarray, y: int, x: int) -> np.ndarray:
    """With a source at (y, x), and a cold rim."""
    (height, width), heat = blob.shape, np.zeros(blob.shape)
    for sweep in range(2 * (height + width)):
        for down in range(1, height - 1):
            for right in range(1, width - 1):
                row, column = (down, right) if sweep % 2 else (height - 1 - down, width - 1 - right)
                if blob[row, column]:
                    near = (
                        heat[row - 1, column]
                        + heat[row + 1, column]
                        + heat[row, column - 1]
                        + heat[row, column + 1]
                    )
                    heat[row, column] = near / 4 + (row == y and column == x)
    return heat


def _with_points_outlined(example: Example, detector: SingleDetector) -> np.ndarray:
    """Each point gets the method's best outline near it, and at least its own core."""
    outlines, points = example.truth.outlines, example.truth.points
    if not len(points):
        return outlines
    canvas = Canvas.of(example.pixels(detector.channel), (float(detector.min_width), float(detector.max_width)))
    signs = SIGNS[getattr(detector, "polarity", "both")]
    kinds = [(example.width * share, sign) for share in (0.6, 1, 1.5) for sign in signs]
    seeds = np.array([(*(point + canvas.pad), *kind) for point in points for kind in kinds])
    stars = canvas.grow(seeds).stars
    stars = stars._replace(centres=stars.centres - canvas.pad)
    offsets = np.hypot(*(stars.centroids - points[stars.seeds // len(kinds)]).T) / np.sqrt(stars.areas / np.pi)
    worth = (stars.quality - 2 * offsets).reshape(len(points), -1)
    stars = stars.take(worth.argmax(1) + np.arange(len(points)) * worth.shape[1])
    painted = paint_stars(stars.centres, stars.radii, outlines.shape, canvas.polar.reach)
    cores = example.discs(max(_CORE * example.width, 1))
    return with_more(outlines, np.where(cores, cores, painted))
