"""Which reader opens a location. Content decides, except where a vendor's file passes for another format."""

import importlib
import os
import re
import threading
import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from symfd_dask.errors import InputError, install_hint
from symfd_dask.sources.formats.channel_files import ChannelFiles, channel_files, has_channel_files
from symfd_dask.sources.formats.container import Container
from symfd_dask.sources.formats.ndtiff import stacks_folder
from symfd_dask.sources.formats.sidecars import with_sidecars
from symfd_dask.storage.files import beside, resolve
from symfd_dask.storage.locations import is_single_link, is_url, is_web, redact
from symfd_dask.storage.remote import RemoteError
from symfd_dask.storage.retries import Value, is_disk_hiccup, retrying
from symfd_dask.storage.stored_array import unseen

_ZARR_MARKERS = ("/zarr.json", "/.zgroup", "/.zarray")
_HEAD_BYTES = 4096


class Format(NamedTuple):
    name: str
    reader: str  # a module of this package, and what in it opens a location
    start: bytes = b""  # a pattern
    sidecars: bool = False


_ZARR = Format("Zarr", "ome_zarr.ZarrContainer")
_NDTIFF = Format("NDTiff", "tiff.open_ndtiff")
_MIRAX = Format("MIRAX", "slides.SlideContainer")
_MRC = Format("MRC", "mrc.MrcContainer", rb".{208}MAP[ \0]")
_NIFTI = Format("NIfTI", "medical.nifti.NiftiContainer", rb".{344}n[+i]1\0|.{4}n[+i]2\0\r\n")
_FORMATS = (
    Format("DICOM", "dicom.open_dicom", rb".{128}DICM"),  # first, since it may begin as a TIFF
    Format("TIFF", "slides.open_tiff", rb"II[*+]\0|MM\0[*+]", sidecars=True),
    Format("OME companion", "tiff.TiffContainer", rb"(?:\xef\xbb\xbf)?\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?OME[\s>]"),
    Format(".npy", "raw.NpyContainer", rb"\x93NUMPY"),
    Format("PNG", "pictures.PictureContainer", rb"\x89PNG", sidecars=True),
    Format("JPEG", "pictures.PictureContainer", rb"\xff\xd8\xff", sidecars=True),
    Format("BMP", "pictures.PictureContainer", rb"BM.{12}[\x0c-\x7c]\0\0\0", sidecars=True),
    Format("Hamamatsu VMS", "slides.SlideContainer", rb".{0,3}\[(?:Uncompressed )?Virtual Microscope Specimen\]"),
    Format("ND2", "nikon.Nd2Container", rb"\xda\xce\xbe\x0a"),
    Format("CZI", "zeiss.CziContainer", rb"ZISRAWFILE"),
    Format("LIF", "leica.LifContainer", rb"\x70\0\0\0.{4}\x2a"),
    Format("JPEG 2000", "jpeg2000.Jpeg2000Container", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", sidecars=True),
    Format(
        "video",
        "video.VideoContainer",
        rb"RIFF.{4}AVI |.{4}(?:ftyp(?!hei|mif|avif|crx)|moov|mdat|wide|free)|\x1a\x45\xdf\xa3",
    ),
    Format("NRRD", "medical.nrrd.NrrdContainer", rb"(?:\xef\xbb\xbf)?NRRD000\d"),
    Format(
        "MetaImage",
        "medical.metaimage.MetaImageContainer",
        rb"(?:\xef\xbb\xbf)?(?:[^\0]*[\r\n])?\s*(?:NDims|DimSize)\s*=\s*\d",
    ),
    Format("HDF5", "hdf5.container.Hdf5Container", rb"(?:.{512}){0,4}\x89HDF\r\n"),  # after a user's block, if any
    Format(
        "BigDataViewer", "hdf5.container.Hdf5Container", rb"(?:\xef\xbb\xbf)?\s*(?:<[?!][^>]*>\s*)*<SpimData[\s>]"
    ),
    _NIFTI,
    _MRC,
)
_KNOWN = (
    "TIFF (with OME-TIFF, GeoTIFF and most slides), Zarr, OME-Zarr, PNG, JPEG, BMP, .npy, MIRAX, VMS, DICOM, "
    "NDTiff, ND2, CZI, LIF, MRC, NIfTI, NRRD, MetaImage, HDF5, Imaris, JPEG 2000, AVI, MP4, MOV and MKV"
)
_CONVERT = "Convert it to OME-Zarr or OME-TIFF, for example with bioformats2raw."
# Their TIFF pages are only previews; the image itself is stored in the vendor's own way.
_DISGUISED = {".vsi": f"an Olympus cellSens slide. {_CONVERT}"} | dict.fromkeys(
    (".dng", ".nef", ".nrw", ".cr2", ".arw", ".pef", ".srw", ".3fr", ".iiq"),
    "a camera's raw file. Develop it to a TIFF first.",
)
_OLD_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".rec")  # before 2000 the header had no mark

_lock = threading.Lock()


def is_zarr(location: str) -> bool:
    return beside(location, _ZARR_MARKERS, any_case=False) is not None


def identify(location: str) -> Format | None:
    """The format of a file or store; None if it is no image that we know."""
    filesystem, path = resolve(location)
    try:
        info = filesystem.info(path)
    except (FileNotFoundError, RemoteError) as error:  # a web server need not answer for a folder
        if is_web(location) and not getattr(error, "passing", False) and is_zarr(location):
            return _ZARR
        raise
    if info["type"] == "directory":
        return _ZARR if is_zarr(location) else _NDTIFF if stacks_folder(location) else None
    head, name = filesystem.cat_file(path, start=0, end=min(_HEAD_BYTES, info["size"])), redact(location).lower()
    if head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(31).decompress(head, _HEAD_BYTES)
        except zlib.error:
            return None
        return next((item for item in (_NIFTI, _MRC) if re.match(item.start, head, re.DOTALL)), None)
    if name.endswith(".mrxs"):  # a JPEG preview, beside the folder that holds the slide
        return _MIRAX
    found = next((item for item in _FORMATS if re.match(item.start, head, re.DOTALL)), None)
    if found and found.name == "JPEG 2000" and name.endswith(".nd2"):  # Nikon's first format
        return next(item for item in _FORMATS if item.name == "ND2")
    if not found and is_web(location) and is_zarr(location):  # that was a listing
        return _ZARR
    return found or (_MRC if name.endswith(_OLD_MRC_SUFFIXES) else None)


def is_image(location: str) -> bool:
    return has_channel_files(location) or _reaching(location, identify) is not None


def open_container(location: str, slices: bool = False) -> Container:
    """With `slices`, the location is a folder or a pattern whose files are the planes."""
    return _reaching(location, partial(_open_channels, slices=slices))


def _reaching(location: str, function: Callable[[str], Value]) -> Value:
    try:
        return retrying(lambda: function(location), is_disk_hiccup)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{redact(location)} does not exist.") from None
    except OSError as error:
        raise InputError(redact(f"Cannot read {location}: {error.strerror or error}.")) from None


def shared_container(location: str, slices: bool, opening: str) -> Container:
    """The container that all tasks in this process share for one `open_image` call."""
    with _lock:
        return _shared(location, slices, opening)


@lru_cache(maxsize=4)
def _shared(location: str, slices: bool, opening: str) -> Container:
    try:
        return _open_channels(location, slices)
    except FileNotFoundError:
        raise FileNotFoundError(unseen(location)) from None


def _open_channels(location: str, slices: bool) -> Container:
    if not has_channel_files(location):
        return _open_slices(location) if slices else _open(location)
    return ChannelFiles(
        location, {name: open_container(path, slices) for name, path in channel_files(location).items()}
    )


def _open_slices(location: str) -> Container:
    # Both open each file from here.
    from symfd_dask.sources.formats.slices import open_slices
    from symfd_dask.sources.listing import list_images

    return open_slices(location, list_images([location], is_zarr).images)


def _open(location: str) -> Container:
    name = redact(location)
    if is_single_link(location) and ".zarr/" in f"{name.lower()}/":
        raise InputError(f"{name} is a store of many files, which a link with a query cannot name. Leave it out.")
    found = identify(location)
    if what := next((what for suffix, what in _DISGUISED.items() if name.lower().endswith(suffix)), None):
        raise InputError(f"{name} cannot be read: it is {what}")
    if found is None and holds_dicom(location):
        return _open_slices(location)
    if found is None:
        raise InputError(f"{name} {_why_unknown(location)}")
    if found.reader in ("slides.SlideContainer", "dicom.open_dicom", "nikon.Nd2Container") and is_url(location):
        raise InputError(
            f"{name} is in the format {found.name}, which is read only from a disk. Download it first."
        )
    module, opener = found.reader.rsplit(".", 1)
    try:
        container = getattr(importlib.import_module(f"{__package__}.{module}"), opener)(location)
    except ImportError as error:
        needed = error.name or "a library"
        raise InputError(
            f"{name} is in the format {found.name}, which needs {needed}. {install_hint('formats')}"
        ) from None
    return with_sidecars(container) if found.sidecars else container


def holds_dicom(location: str) -> bool:
    """Whether it is a folder with some such file among its first."""
    paths = (
        sorted(entry.path for entry in os.scandir(location) if entry.is_file()) if os.path.isdir(location) else []
    )
    return _FORMATS[0] in map(identify, paths[:8])


def _why_unknown(location: str) -> str:
    filesystem, path = resolve(location)
    info = filesystem.info(path)
    if info["type"] == "directory":
        return (
            "is a folder, but not a zarr store or an NDTiff data set. If it holds a stack's planes, add --slices."
        )
    if info.get("mimetype") == "text/html":
        return "is a web page, not an image. Use the link that downloads the file itself."
    if not info["size"]:
        return "is empty."
    return f"is not in a known image format. Known formats are {_KNOWN}. {_CONVERT}"
