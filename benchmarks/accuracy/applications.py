"""The paper's section 5, and how the automatic contrast fares on pure noise."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import symfd_dask as sfd
from benchmarks.report import table
from symfd_dask.evaluation import make_vessels, score_profiles

# Our presets' values were chosen on these plates alone.
TUNED_ON = {"webcam": "ACEGIKMOQS", "hd": "AFH"}
_PAPER = {"webcam": ("5.95 %", "2.23 %"), "hd": ("3.57 % (19 plates)", "1.95 % (19 plates)")}
_PRESETS = {"webcam": ("colonies-webcam-paper", "colonies-webcam"), "hd": ("colonies-paper", "colonies")}
_WALL = 0.96  # of the dish's outer radius


def dish_mask(path: Path) -> np.ndarray:
    """The inside of the largest circle in a plate photograph."""
    from skimage.feature import canny
    from skimage.transform import hough_circle

    image = sfd.open_image(path, channel="green").data.compute().astype(float)
    step = 4
    edges = canny(ndimage.uniform_filter(image, step)[::step, ::step], 1, 0.85, 0.9, use_quantiles=True)
    radii = np.arange(int(0.42 * min(edges.shape)), int(0.51 * min(edges.shape)))
    votes = hough_circle(edges, radii)
    strengths = votes.max((1, 2))
    outermost = np.flatnonzero(strengths > 0.75 * strengths.max())[-1]
    y, x = np.unravel_index(votes[outermost].argmax(), edges.shape)
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    return np.hypot(rows - step * y, columns - step * x) < _WALL * step * radii[outermost]


def plates(data: Path) -> None:
    human = pd.read_csv(data / "plates" / "counts.csv", index_col="plate")["human_median"]
    rows = []
    for camera, presets in _PRESETS.items():
        paths = sorted((data / "plates" / camera).iterdir())
        masks = [dish_mask(path) for path in paths]
        unseen = [path.stem not in TUNED_ON[camera] for path in paths]
        for name in presets:
            errors = []
            for path, mask in zip(paths, masks, strict=True):
                maps = sfd.detect(sfd.open_image(path), sfd.preset(name)).compute()
                masked = sfd.Maps(maps.measure * mask, width=maps.width, detector=maps.detector)
                errors.append(
                    [abs(len(sfd.extract(each).points) / human[path.stem] - 1) for each in (maps, masked)]
                )
            medians = [*np.median(errors, 0), np.median(np.array(errors)[unseen, 0])]
            rows.append([f"`{name}`", len(paths), *(f"{100 * median:.2f} %" for median in medians)])
        rows.append([f"The paper, {camera}", "", *_PAPER[camera], ""])
    table("Colony counts", ["Preset", "Plates", "No mask", "Dish mask", "No mask, plates not tuned on"], rows)


def vessels() -> None:
    rows = []
    for name, widths in (("retina-paper", (4, 16)), ("retina", (2.5, 5.5))):
        for reflex in (False, True):
            scores = []
            for seed in range(3):
                image, profiles = make_vessels(seed=seed, widths=widths, light_reflex=reflex)
                result = score_profiles(sfd.detect(sfd.open_image(image), sfd.preset(name)), profiles)
                scores.append([result.success_rate, result.orientation_error, result.width_deviation])
            success, angle, deviation = np.mean(scores, 0)
            figures = [f"{success:.1%}", f"{angle:.2f}°", f"{deviation:.2f} px"]
            rows.append([f"`{name}`", f"{widths[0]} to {widths[1]} px", "yes" if reflex else "no", *figures])
    header = ["Preset", "Widths", "Light reflex", "Success rate", "Orientation error", "Width deviation"]
    table("Synthetic vessel profiles", header, rows)


def pure_noise() -> None:
    rng = np.random.default_rng(0)
    white = rng.normal(size=(1024, 1024))
    images = {
        "Gaussian, float": white,
        "Poisson, 16-bit": rng.poisson(400, white.shape).astype(np.uint16),
        "Gaussian blurred by 0.7 px, 8-bit": (128 + 30 * ndimage.gaussian_filter(white, 0.7))
        .round()
        .astype(np.uint8),
    }

    def count(image: np.ndarray, kind: type) -> int:
        objects = sfd.extract(sfd.detect(image, kind()))
        return len(objects.points if kind is sfd.Blobs else objects.curves)

    rows = [
        [name, *(count(image, kind) for kind in (sfd.Edges, sfd.Ridges, sfd.Blobs))]
        for name, image in images.items()
    ]
    table("Objects in a megapixel of pure noise, with every default", ["Noise", "Edges", "Ridges", "Blobs"], rows)
