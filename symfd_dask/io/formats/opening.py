"""Which reader opens a location, decided by content and not by name."""

import threading
from functools import lru_cache

from symfd_dask.errors import InputError
from symfd_dask.io.formats.container import Container
from symfd_dask.io.locations import Folder, is_url, redact, resolve

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FORMATS = "TIFF (with OME-TIFF, SVS, NDPI, QPTIFF and GeoTIFF), Zarr, OME-Zarr, PNG, JPEG, BMP and .npy"

_lock = threading.Lock()


def is_zarr(location: str) -> bool:
    return any(Folder(location).exists(marker) for marker in ZARR_MARKERS)


def open_container(location: str) -> Container:
    try:
        return _open(location)
    except FileNotFoundError:
        raise InputError(f"{redact(location)} does not exist.") from None
    except OSError as error:
        raise InputError(redact(f"Cannot read {location}: {error.strerror or error}.")) from None
    except Exception as error:  # remote file systems raise errors of their own
        if isinstance(error, InputError) or not is_url(location):
            raise
        raise InputError(redact(f"Cannot read {location}: {error}.")) from None


def shared_container(location: str, opening: str) -> Container:
    """The container that all tasks in this process share for one `open_image` call."""
    with _lock:
        return _shared(location, opening)


@lru_cache(maxsize=2)
def _shared(location: str, opening: str) -> Container:
    return _open(location)


def _open(location: str) -> Container:
    filesystem, path = resolve(location)
    if "?" not in (location if is_url(location) else "") and is_zarr(location):
        from symfd_dask.io.formats.ome_zarr import ZarrContainer

        return ZarrContainer(location)
    if filesystem.info(path)["type"] == "directory":
        raise InputError(f"{redact(location)} is a folder, but not a zarr store.")
    magic = filesystem.cat_file(path, start=0, end=8)
    if magic.startswith(_TIFF_MAGIC):
        from symfd_dask.io.formats.tiff import TiffContainer

        return TiffContainer(location)
    if magic.startswith(b"\x93NUMPY"):
        from symfd_dask.io.formats.arrays import NpyContainer

        return NpyContainer(location)
    from symfd_dask.io.formats.pictures import OPENERS, PictureContainer

    for start, opener in OPENERS.items():
        if magic.startswith(start):
            return PictureContainer(location, opener)
    problem = "is not in a known image format" if magic else "is empty"
    raise InputError(f"{redact(location)} {problem}. Known formats are {_FORMATS}.")
