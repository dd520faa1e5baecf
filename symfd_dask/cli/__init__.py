"""The symfd command."""

import gc
import importlib
import sys


def load(module: str) -> None:
    """Import one of the package's modules without collecting garbage, now or later, among what that brings."""
    if (name := f"symfd_dask.{module}") in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module(name)
        gc.freeze()
    finally:
        gc.enable()
