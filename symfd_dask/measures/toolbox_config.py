"""Configurations saved by the MATLAB toolbox SymFD, in our names."""

import io
import math
import re
from typing import Any

import numpy as np

from symfd_dask.errors import InputError, suggestion

_RENAMED = {
    "maxFeatureWidth": "max_width",
    "minFeatureWidth": "min_width",
    "maxFeatureLength": "length",
    "scalesPerOctave": "scales_per_octave",
    "nOrientations": "orientations",
    "evenOddScaleOffset": "scale_offset",
    "minContrast": "min_contrast",
    "thinningThreshold": "threshold",
    "minComponentLength": "min_length",
    "alpha": "alpha",
    "feature": "feature",
    "generator": "wavelet",
    "orientationOperator": "steering",
    "onlyPositiveOrNegativeFeatures": "polarity",
    "scalesUsedForMostSignificantSearch": "search_scales",
    "scalesUsedForPivotSearch": "search_scales",
}
_MAX_VALUES = 1000
_POLARITIES = {0: "both", 1: "bright", -1: "dark"}
_SCALE_WORDS = {"all": "all", "highest": "finest", "lowest": "coarsest"}


def read_toolbox_config(content: bytes) -> dict[str, Any]:
    """The keys that a TOML file would have."""
    import scipy.io

    try:
        # A compressed file can be far smaller than its arrays.
        if any(
            math.prod(shape) > _MAX_VALUES or kind in ("cell", "struct")
            for _, shape, kind in scipy.io.whosmat(io.BytesIO(content))
        ):
            raise ValueError("it holds data, not the toolbox's parameters")
        stored = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise InputError("MATLAB's version 7.3 files cannot be read; save it again with -v7.") from None
    except Exception as error:  # a broken file can fail anywhere in the parser
        raise InputError(f"It is not a readable MATLAB file ({error}).") from None
    values = {}
    for key, value in stored.items():
        if not key.startswith("__"):
            if key not in _RENAMED:
                raise InputError(f"{key!r} is not a parameter of the toolbox. {suggestion(key, _RENAMED)}")
            values[_RENAMED[key]] = value
    try:
        return _translated(values)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, ZeroDivisionError, OverflowError) as error:
        raise InputError(f"A toolbox parameter is missing or has an unknown value: {error}.") from None


def _translated(values: dict[str, Any]) -> dict[str, Any]:
    feature, searched = values["feature"], values.get("search_scales", "all")
    values |= {
        "graph": "raw",
        "wavelet": _wavelet(values["wavelet"]),
        "steering": {"rot": "rotate", "shear": "shear"}[values.get("steering", "rot")],
        "polarity": _POLARITIES[values.get("polarity", 0)],
        "search_scales": _SCALE_WORDS[searched]
        if isinstance(searched, str)
        else (np.ravel(searched) - 1).tolist(),
        "min_width": _finest_width(values["min_width"], values["max_width"], values["scales_per_octave"]),
    }
    for unused in {"blobs": ("alpha", "steering", "min_length"), "edges": ("polarity",)}.get(feature, ()):
        values.pop(unused, None)
    return values | ({"generator": "tensor"} if feature == "blobs" else {})


def _wavelet(generator: str) -> str:
    """From names such as SFDDoG1VsGauss; what follows "Vs" is implied by the feature."""
    match = re.match(r"SFD(?:DoG(\d+)|(MexicanHat)|Morlet)", generator)
    if not match:
        raise KeyError(generator)
    return f"gauss{match[1] or 2}" if match[1] or match[2] else "morlet"


def _finest_width(min_width: float, max_width: float, scales_per_octave: float) -> float:
    """The width of the toolbox's last scale, whose rounding drops one that lands on `min_width` at times."""
    steps = math.floor((math.log(max_width) - math.log(min_width)) / math.log(2 ** (1 / scales_per_octave)))
    return max_width / 2 ** (steps / scales_per_octave) if steps >= 0 else min_width
