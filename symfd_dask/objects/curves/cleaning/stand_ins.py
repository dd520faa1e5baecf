"""What cleaning makes do with where it lacks the image, or some of the maps."""

import numpy as np
from scipy import ndimage


def image_from(maps: dict[str, np.ndarray], mask: np.ndarray, width: float) -> np.ndarray:
    """The features' heights, a little widened. A gap has nothing, so only lines that nearly touch are joined."""
    heights = np.where(mask, maps.get("height", 1), 0).astype(np.float32)
    side = 2 * round(width / 4) + 1
    return ndimage.maximum_filter(heights.clip(0), side) + ndimage.minimum_filter(heights.clip(None, 0), side)


def maps_from(relief: np.ndarray, sigma: float, width: float, is_of_edges: bool) -> dict[str, np.ndarray]:
    """The orientation and height, from the relief's second derivatives."""
    down, right = np.gradient(relief)
    (yy, yx), xx = np.gradient(down), np.gradient(right, axis=1)
    signs = np.float32(1) if is_of_edges else np.where(yy + xx > 0, np.float32(-1), np.float32(1))
    rise = np.abs(yy + xx) * np.float32(sigma**2 + width**2 / 4)
    heights = relief * np.float32(np.sqrt(2 * np.pi * (sigma**2 + 1))) if is_of_edges else signs * rise
    return {"orientation": np.arctan2(2 * signs * yx, signs * (xx - yy)) / 2, "height": heights}
