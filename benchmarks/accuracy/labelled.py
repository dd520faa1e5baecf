"""The sets of real images with their authors' labels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image


def cases(data: Path, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each image with its labels."""
    for path in sorted((data / "labelled" / name / "images").iterdir()):
        yield np.asarray(Image.open(path)), np.asarray(Image.open(path.parents[1] / "truth" / path.name))
