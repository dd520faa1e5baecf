"""MRC and CCP4 maps, through the mrcfile library."""

import mrcfile.mrcinterpreter
import mrcfile.utils
import numpy as np

from symfd_dask.sources.formats.arrays import ArrayContainer
from symfd_dask.sources.formats.container import Level, Series, check_size, parsing
from symfd_dask.sources.formats.raw import RawFile, array_in, header_stream
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.storage.locations import redact

_IMOD_STAMP, _IMOD_SIGNED = 1146047817, 1


class MrcContainer(ArrayContainer):
    """Rows are in the order of the file, although IMOD and Bio-Formats draw the first at the bottom."""

    def __init__(self, location: str) -> None:
        self.location, raw = location, RawFile(location)
        with parsing(location):
            stream, is_packed = header_stream(raw)
            header = mrcfile.mrcinterpreter.MrcInterpreter(stream, permissive=True, header_only=True).header
            shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
            dtype = _dtype(header)
            check_size(redact(location), shape)
            series = _describe(header, shape, dtype)
        super().__init__([series], [[array_in(raw, header.nbytes + int(header.nsymbt), shape, dtype, is_packed)]])


def _dtype(header: np.recarray) -> np.dtype:
    """IMOD writes unsigned bytes under the mode for signed ones, and says so in a field of its own."""
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return np.dtype(np.uint8) if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED else dtype


def _describe(header: np.recarray, shape: tuple[int, ...], dtype: np.dtype) -> Series:
    lengths, counts = header.cella.item(), (int(header.mx), int(header.my), int(header.mz))
    order = [int(header.maps), int(header.mapr), int(header.mapc)]  # which axis of the cell each of ours is
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    depth, *steps = (lengths[axis - 1] / counts[axis - 1] if counts[axis - 1] else 0 for axis in order)
    size = in_micrometres(steps, ["angstrom"] * 2)
    planes = ("axis_0", "z")[-len(shape) + 2 :] if header.ispg else ("axis_0",)  # else a stack of images
    return Series(
        "",
        (*planes[: len(shape) - 2], "y", "x"),
        (Level(shape, (1, 1)),),
        dtype,
        pixel_size=size,
        size_source=size and "the MRC header",
        coordinates=plane_steps(depth, "angstrom"),
        flipped_elsewhere=True,
    )
