"""Edges, ridges and blobs in images of any size, by symmetric alpha-molecules.

The method is from R. Reisenhofer and E. J. King, "Edge, Ridge, and Blob Detection with
Symmetric Molecules". The names in `__all__` and the modules `evaluation` and `plotting` are
the public API; every other module is private.
"""

import lazy_loader

# __init__.pyi lists the names. Each loads on first use, so `symfd --help` waits for neither Dask nor numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
