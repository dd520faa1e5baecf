"""MetaImage: .mha, and .mhd with its .raw."""

import re
from typing import Any

import numpy as np

from symfd_dask.sources.formats.container import damaged, parsing
from symfd_dask.sources.formats.medical.base import VoxelFile, axes_for, header_lines, start_from_end
from symfd_dask.sources.formats.raw import PackedArray, RawArray, RawFile

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}


class MetaImageContainer(VoxelFile):
    """The header is read here. The small library for it takes MET_LONG for 8 bytes, and HeaderSize -1 for 0."""

    def __init__(self, location: str) -> None:
        self.location, raw = location, RawFile(location)
        with parsing(location):
            lines, offset = header_lines(raw, r"\s*ElementDataFile\s*=.*")
            header = {name.strip(): value.strip() for name, _, value in (line.partition("=") for line in lines)}
            if lacking := {"DimSize", "ElementType", "ElementDataFile"} - header.keys():
                raise damaged(location, f"it has no {min(lacking)}")
            sizes, name = [int(size) for size in header["DimSize"].split()], header["ElementDataFile"]
            if len(sizes) != int(header.get("NDims", len(sizes))):
                raise damaged(location, "its DimSize and NDims disagree")
            axes, spacing = (
                axes_for(len(sizes), location),
                header.get("ElementSpacing") or header.get("ElementSize"),
            )
            steps = dict(zip(axes[:3], map(float, (spacing or "").replace(",", ".").split()), strict=False))
            if (channels := int(header.get("ElementNumberOfChannels", 1))) > 1:
                sizes, axes = [channels, *sizes], ["c", *axes]
            if re.match(r"LIST\b|.*%\d*d", name):
                raise self._refuse("lists a file for each slice")
            if header.get("BinaryData", "T")[0] not in "Tt1":
                raise self._refuse("holds its voxels as text")
            if name.upper() != "LOCAL":
                raw, offset = self._open_data(name), 0
            array = self._array(raw, offset, header, tuple(sizes[::-1]))
        self._hold(array, tuple(axes[::-1]), steps, header.get("DistanceUnits"), "MetaImage")

    def _array(self, raw: RawFile, offset: int, header: dict[str, str], shape: tuple[int, ...]) -> Any:
        def is_true(*names: str) -> bool:
            return any(header.get(name, "F")[:1] in ("T", "t", "1") for name in names)

        kind = header["ElementType"].upper().removeprefix("MET_").removesuffix("_ARRAY")
        if not (code := _TYPES.get(kind.removeprefix("U"))):
            raise damaged(self.location, f"its type is {header['ElementType']}")
        order = ">" if is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
        dtype, skip = (
            np.dtype(order + (code.replace("i", "u") if kind[0] == "U" else code)),
            int(header.get("HeaderSize", 0)),
        )
        if is_true("CompressedData"):
            return PackedArray(raw, "deflate", skip if skip > 0 else offset, 0, shape, dtype)
        return RawArray(raw, start_from_end(raw, shape, dtype) if skip < 0 else skip or offset, shape, dtype)
