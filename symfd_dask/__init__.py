"""Edges, ridges and blobs in images of any size, by symmetric alpha-molecules.

The method is from R. Reisenhofer and E. J. King, "Edge, Ridge, and Blob Detection with
Symmetric Molecules". The names in `__all__` and the modules `evaluation` and `plotting` are
the public API; every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from symfd_dask._version import __version__
from symfd_dask.errors import DamagedResultError, IncompleteResultError, InputError, RunError

if TYPE_CHECKING:
    from symfd_dask import evaluation, plotting
    from symfd_dask.exporting import export
    from symfd_dask.fitting.fit import fit
    from symfd_dask.fitting.report import FitReport
    from symfd_dask.measures.coefficients import Coefficients
    from symfd_dask.measures.config import load_config, save_config
    from symfd_dask.measures.detectors import Blobs, Edges, Ridges, Strongest
    from symfd_dask.measures.maps import Maps
    from symfd_dask.measures.presets import preset, presets
    from symfd_dask.measures.signal import edge_measure_1d
    from symfd_dask.objects.extract import Objects
    from symfd_dask.pipeline.batch import run_batch
    from symfd_dask.pipeline.coefficients import coefficients
    from symfd_dask.pipeline.detect import detect
    from symfd_dask.pipeline.objects import extract
    from symfd_dask.pipeline.plan import Plan
    from symfd_dask.pipeline.run import plan, run
    from symfd_dask.pipeline.summarize import summarize
    from symfd_dask.pipeline.trial import Look, Trial
    from symfd_dask.pipeline.verify import verify
    from symfd_dask.results.describe import describe
    from symfd_dask.results.result import Result, open_result
    from symfd_dask.sources.image import Image, open_image

# Names load on first use, so that `symfd --help` does not wait for Dask or numba.
_HOMES = {
    "exporting": ["export"],
    "fitting.fit": ["fit"],
    "fitting.report": ["FitReport"],
    "measures.coefficients": ["Coefficients"],
    "measures.config": ["load_config", "save_config"],
    "measures.detectors": ["Blobs", "Edges", "Ridges", "Strongest"],
    "measures.maps": ["Maps"],
    "measures.presets": ["preset", "presets"],
    "measures.signal": ["edge_measure_1d"],
    "objects.extract": ["Objects"],
    "pipeline.batch": ["run_batch"],
    "pipeline.coefficients": ["coefficients"],
    "pipeline.detect": ["detect"],
    "pipeline.objects": ["extract"],
    "pipeline.plan": ["Plan"],
    "pipeline.run": ["plan", "run"],
    "pipeline.summarize": ["summarize"],
    "pipeline.trial": ["Look", "Trial"],
    "pipeline.verify": ["verify"],
    "results.describe": ["describe"],
    "results.result": ["Result", "open_result"],
    "sources.image": ["Image", "open_image"],
}

__all__ = [
    "Blobs",
    "Coefficients",
    "DamagedResultError",
    "Edges",
    "FitReport",
    "Image",
    "IncompleteResultError",
    "InputError",
    "Look",
    "Maps",
    "Objects",
    "Plan",
    "Result",
    "Ridges",
    "RunError",
    "Strongest",
    "Trial",
    "__version__",
    "coefficients",
    "describe",
    "detect",
    "edge_measure_1d",
    "evaluation",
    "export",
    "extract",
    "fit",
    "load_config",
    "open_image",
    "open_result",
    "plan",
    "plotting",
    "preset",
    "presets",
    "run",
    "run_batch",
    "save_config",
    "summarize",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in ("evaluation", "plotting"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
