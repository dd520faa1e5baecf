"""NIfTI 1 and 2, whose header nibabel reads."""

import os
import re
from typing import Any

import nibabel
import numpy as np

from symfd_dask.sources.formats.container import parsing
from symfd_dask.sources.formats.medical.base import VoxelFile, axes_for
from symfd_dask.sources.formats.raw import RawFile, array_in, header_stream


class _Scaled:
    def __init__(self, array: Any, slope: float, intercept: float) -> None:
        self._array, self._slope, self._intercept = array, slope, intercept
        self.shape, self.dtype = array.shape, np.result_type(array.dtype, np.float32)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index].astype(self.dtype) * self._slope + self._intercept


class NiftiContainer(VoxelFile):
    def __init__(self, location: str) -> None:
        self.location, raw = location, RawFile(location)
        with parsing(location):
            stream, is_packed = header_stream(raw)
            block = stream.read(540)
            kind = nibabel.Nifti2Header if block[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Header
            header = kind(block[: kind.sizeof_hdr], check=False)
            sizes, dtype, start = header.get_data_shape(), header.get_data_dtype(), header.get_data_offset()
            (slope, intercept), (unit, time_unit) = header.get_slope_inter(), header.get_xyzt_units()
        if header["magic"].item().startswith(b"ni"):  # of a pair
            stem = re.sub(r"\.hdr(\.gz)?$", "", os.path.basename(location), flags=re.IGNORECASE)
            is_packed = location.lower().endswith(".gz")
            raw = self._open_data(stem + (".img.gz" if is_packed else ".img"))
        elif start < kind.single_vox_offset:
            start = kind.single_vox_offset
        axes = axes_for(len(sizes), location)
        steps = dict(zip(axes, np.abs(header["pixdim"][1:]).astype(str).astype(float).tolist(), strict=False))
        steps["t"] = steps.get("t", 0) * {"sec": 1, "msec": 1e-3, "usec": 1e-6}.get(time_unit, 0)
        if dtype.names:  # colour
            sizes, axes, dtype, slope = (len(dtype.names), *sizes), ["c", *axes], dtype[0], None
        elif len(axes) > 4:
            axes[4] = "c"
        array = array_in(raw, start, tuple(map(int, sizes[::-1])), dtype, is_packed)
        if slope is not None and (slope, intercept) != (1, 0):
            array = _Scaled(array, slope, intercept)
        self._hold(array, tuple(axes[::-1]), steps, unit, "NIfTI")
