"""JPEG 2000 through GDAL, which decodes it by windows and by levels, and knows its georeference."""

import threading
import warnings
import weakref

import numpy as np
import rasterio
from rasterio.enums import ColorInterp

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, parsing
from symfd_dask.sources.formats.resolution import DPI_TAG, from_dots_per_inch
from symfd_dask.sources.georeference import Georeference
from symfd_dask.storage.files import resolve
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.tiling import Plane, Window
from symfd_dask.units import format_bytes

# Sidecars are read as for every other format. A cache of its default size would take 5 % of the machine.
_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_NUM_THREADS": "1",
    "GDAL_CACHEMAX": 64 * 2**20,
}
_MAX_REMOTE_BYTES = 256 * 10**6
_DOTS_PER_INCH = {"2": 1.0, "3": 2.54}  # by TIFF's unit, in which GDAL reports the resolution box


def _downloaded(location: str) -> rasterio.MemoryFile:
    """GDAL can read through Python's files, but crashes on them in threads and at exit."""
    filesystem, path = resolve(location)
    if filesystem.info(path)["size"] > _MAX_REMOTE_BYTES:
        raise InputError(
            f"{redact(location)} is a JPEG 2000 file of over {format_bytes(_MAX_REMOTE_BYTES)}, which is read "
            "only from a disk. Download it first."
        )
    return rasterio.MemoryFile(filesystem.cat_file(path), ext="jp2")


class Jpeg2000Container(Container):
    def __init__(self, location: str) -> None:
        self.location, self._lock = location, threading.Lock()
        self._copy = _downloaded(location) if is_url(location) else None
        with parsing(location):
            first = self._open()
            self._levels = [first, *(self._open(overview_level=at) for at in range(len(first.overviews(1))))]
            self.series = [self._describe(first)]

    def _open(self, **options: int) -> rasterio.DatasetReader:
        path = self.location if self._copy is None else self._copy.name
        with rasterio.Env(**_SETTINGS), warnings.catch_warnings(action="ignore"):  # that it has no georeference
            file = rasterio.open(path, driver="JP2OpenJPEG", **options)
        weakref.finalize(self, file.close)
        return file

    def _describe(self, file: rasterio.DatasetReader) -> Series:
        kinds, tags = file.colorinterp, file.tags()
        indexed, transparent = kinds[0] == ColorInterp.palette, kinds[-1] == ColorInterp.alpha
        count = file.count - transparent + 2 * indexed
        colour = indexed or kinds[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
        place = None
        if not file.transform.is_identity:
            place = Georeference(
                tuple(file.transform)[:6], wkt=file.crs.to_wkt(version="WKT2_2019") if file.crs else ""
            )
        per_inch = _DOTS_PER_INCH.get(tags.get("TIFFTAG_RESOLUTIONUNIT", "")[:1], 0)
        size = from_dots_per_inch([float(tags.get(f"TIFFTAG_{axis}RESOLUTION", 0)) * per_inch for axis in "YX"])
        levels = (
            Level(
                (count + transparent, *level.shape),
                level.block_shapes[0],
                (2.0**number,) * 2,
                depth=file.count,
                shift=(1 - 2**number) / 2,  # a wavelet's sample lies on the first pixel that it stands for
            )
            for number, level in enumerate(self._levels)
        )
        return Series(
            "",
            ("c", "y", "x"),
            tuple(levels),
            np.dtype(file.dtypes[0]),
            (*RGB, *[""] * (count - 3)) if colour else ("",) * count,
            colour,
            alpha=count if transparent else None,
            bits=int(file.tags(1, "IMAGE_STRUCTURE").get("NBITS", 0)) or None,
            display="palette" if indexed else "plain",
            nodata=file.nodata,
            pixel_size=size,
            size_source=size and DPI_TAG,
            georeference=place,
        )

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        bounds = tuple((span.start, span.stop) for span in window)
        with self._lock, parsing(self.location), rasterio.Env(**_SETTINGS):
            return self._levels[level].read([channel + 1 for channel in channels], window=bounds)

    def palette(self, series: int, plane: Plane) -> np.ndarray:
        with self._lock:
            return np.array(list(self._levels[0].colormap(1).values()), np.uint8).T[:3]
