"""The layers of the U-Net, described once for training and for applying it.

Arrays are (..., y, x, plane). A level is reached by folding each 2 × 2 pixels into planes, and left by unfolding.
The first level already has half the pixels each way, since wide layers make much better use of a CPU.
"""

from collections.abc import Callable
from typing import Any

STRIDE = 8  # pixels in one of the coarsest level's
REACH = 32  # pixels around such a block that decide its outputs
# The outputs. Curves have only the first, and the first two are logits.
INSIDE, DEPTH, DOWN, RIGHT = range(4)
HEAD = "head"  # the one layer that is not rectified
_FINE, _MIDDLE, _COARSE = 16, 32, 48  # planes

# Of each layer: a row for each of its 1 or 3 × 3 pixels and each plane that it reads, and a last one of biases.
Weights = dict[str, Any]
Layer = Callable[[str, Any, Any], Any]  # by its name: convolves an array, adds another or None, and rectifies


def weight_shapes(inputs: int, feature: str) -> dict[str, tuple[int, int]]:
    sizes = {
        "stem": (9 * 4 * inputs, _FINE),
        "fine": (9 * _FINE, _FINE),
        "to middle": (4 * _FINE, _MIDDLE),
        "middle": (9 * _MIDDLE, _MIDDLE),
        "to coarse": (4 * _MIDDLE, _COARSE),
        "coarse": (9 * _COARSE, _COARSE),
        "coarse again": (9 * _COARSE, _COARSE),
        "from coarse": (_COARSE, 4 * _MIDDLE),
        "middle again": (9 * _MIDDLE, _MIDDLE),
        "from middle": (_MIDDLE, 4 * _FINE),
        "fine again": (9 * _FINE, _FINE),
        HEAD: (9 * _FINE, 4 * (RIGHT + 1 if feature == "blobs" else 1)),
    }
    return {name: (rows + 1, columns) for name, (rows, columns) in sizes.items()}


def forward(layer: Layer, shades: Any) -> Any:
    """The outputs for each pixel. The sides must be multiples of the `STRIDE`."""

    def refined(name: str, planes: Any) -> Any:
        return layer(name, planes, planes)

    fine = _folded(refined("fine", layer("stem", _folded(shades), None)))
    middle = _folded(refined("middle", layer("to middle", fine, None)))
    coarse = refined("coarse again", refined("coarse", layer("to coarse", middle, None)))
    middle = refined("middle again", _unfolded(layer("from coarse", coarse, middle)))
    fine = refined("fine again", _unfolded(layer("from middle", middle, fine)))
    return _unfolded(layer(HEAD, fine, None))


def _folded(planes: Any) -> Any:
    *batch, height, width, count = planes.shape
    blocks = planes.reshape(*batch, height // 2, 2, width // 2, 2 * count).swapaxes(-3, -2)
    return blocks.reshape(*batch, height // 2, width // 2, 4 * count)


def _unfolded(planes: Any) -> Any:
    *batch, height, width, count = planes.shape
    blocks = planes.reshape(*batch, height, width, 2, count // 2).swapaxes(-3, -2)
    return blocks.reshape(*batch, 2 * height, 2 * width, count // 4)
