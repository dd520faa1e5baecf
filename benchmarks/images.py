"""The images that speed and memory are measured on."""

from pathlib import Path

import numpy as np
import tifffile

import symfd_dask as sfd

SLIDE = "files/CMU-1-Small-Region.svs"
_DENSE_TISSUE = "900:2948,700:1724"  # of that slide, with little glass
_SCENE = "paper/ridgeEvalSimple_gauss_50_poiss_1.png"


def samples(data: Path | None) -> dict[str, np.ndarray]:
    """A noisy scene and real tissue. Without the data folder, a generated scene and scikit-image's tissue."""
    if data:
        tissue = sfd.open_image(data / SLIDE, channel="green", region=_DENSE_TISSUE)
        return {"noisy scene": sfd.open_image(data / _SCENE).data.compute(), "tissue": tissue.data.compute()}
    from skimage.data import immunohistochemistry

    scene = sfd.evaluation.make_scene("simple-ridges", noise="medium").image
    return {"noisy scene": scene, "tissue": immunohistochemistry()[..., 1]}


def tiled(sample: np.ndarray, side: int) -> np.ndarray:
    return sample.take(range(side), 0, mode="wrap").take(range(side), 1, mode="wrap")


def write_tiled_tiff(path: Path, sample: np.ndarray, side: int) -> None:
    """The sample repeated to side², as a slide scanner would store it: JPEG tiles of 256."""
    spans = [np.arange(start, start + 256) for start in range(0, side, 256)]
    tiles = (
        sample.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap") for rows in spans for columns in spans
    )
    tifffile.imwrite(
        path, tiles, shape=(side, side), dtype=sample.dtype, tile=(256, 256), compression="jpeg", bigtiff=True
    )
