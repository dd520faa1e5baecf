"""The noise of the paper's test images."""

import numpy as np

NOISE_LEVELS = ("none", "medium", "severe")
# (σ of the Gaussian noise, photons for each grey level); edges have milder noise than the rest.
_EDGE_NOISE = {"medium": (30, 5.0), "severe": (100, 0.1)}
_OTHER_NOISE = {"medium": (50, 1.0), "severe": (130, 0.1)}


def add_noise(clean: np.ndarray, feature: str, level: str, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise, clipping, shot noise, and scaling of the brightest pixel to 255, in that order."""
    if level != "none":
        sigma, photons = (_EDGE_NOISE if feature == "edges" else _OTHER_NOISE)[level]
        counts = rng.poisson(np.clip(clean + rng.normal(0, sigma, clean.shape), 0, 255) * photons)
        clean = counts * (255 / max(counts.max(), 1))
    return np.clip(clean, 0, 255).round().astype(np.uint8)
