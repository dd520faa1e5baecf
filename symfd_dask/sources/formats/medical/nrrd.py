"""NRRD, whose header pynrrd reads."""

import math
import re
from typing import Any

import nrrd
import numpy as np

from symfd_dask.sources.formats.container import parsing
from symfd_dask.sources.formats.medical.base import MOST_HEADER, VoxelFile, axes_for, header_lines, start_from_end
from symfd_dask.sources.formats.raw import PackedArray, RawArray, RawFile

_MOST_TEXT_VALUES = 2**24
_SIZES = {"char": 1, "short": 2, "int": 4, "longlong": 8}


class NrrdContainer(VoxelFile):
    def __init__(self, location: str) -> None:
        self.location, raw = location, RawFile(location)
        with parsing(location):
            lines, offset = header_lines(raw, r"\s*")
            if any(re.match(r"data ?file: *(LIST|.*%\d*d)", line) for line in lines):
                raise self._refuse("lists a file for each slice")
            header = nrrd.read_header(iter(line.encode("ascii", "replace") for line in lines))
            header = {name.replace(" ", ""): value for name, value in header.items()}
            axes, steps, unit = self._geometry(header)
            shape, encoding = tuple(map(int, header["sizes"][::-1])), header["encoding"].lower()
            dtype = _nrrd_type(header["type"]).newbyteorder(">" if header.get("endian") == "big" else "<")
            if name := next(
                (line.partition(":")[2].strip() for line in lines if re.match("data ?file:", line)), ""
            ):
                raw, offset = self._open_data(name), 0
            raw.file.seek(offset)
            for _ in range(min(header.get("lineskip", 0), MOST_HEADER)):
                raw.file.readline(MOST_HEADER)
            array = self._array(raw, encoding, header.get("byteskip", 0), shape, dtype)
        self._hold(array, tuple(axes[::-1]), steps, unit, "NRRD")

    def _array(self, raw: RawFile, encoding: str, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        offset = raw.file.tell()
        if encoding == "raw":
            return RawArray(raw, offset + skip if skip >= 0 else start_from_end(raw, shape, dtype), shape, dtype)
        if encoding in ("gzip", "gz", "bzip2", "bz2") and skip >= 0:
            return PackedArray(raw, "deflate" if encoding[0] == "g" else "bzip2", offset, skip, shape, dtype)
        if encoding in ("ascii", "text", "txt") and math.prod(shape) <= _MOST_TEXT_VALUES:
            return np.array(raw.file.read().replace(b",", b" ").split(), float).astype(dtype).reshape(shape)
        raise self._refuse(f"is encoded as {encoding}")

    def _geometry(self, header: dict[str, Any]) -> tuple[list[str], dict[str, float], str | None]:
        """An axis without a direction in space, or of a kind such as a list, holds channels."""
        count = len(header["sizes"])
        if "spacedirections" in header:
            lengths = [
                math.nan if way is None else float(np.linalg.norm(way)) for way in header["spacedirections"]
            ]
        else:
            lengths = np.abs(header.get("spacings", [math.nan] * count)).tolist()
        kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
        in_space = [
            kind in ("domain", "space", "???", "none") and not ("spacedirections" in header and math.isnan(length))
            for kind, length in zip(kinds, lengths, strict=True)
        ]
        names, axes = iter(axes_for(sum(in_space), self.location)), list[str]()
        for index, (kind, is_spatial) in enumerate(zip(kinds, in_space, strict=True)):
            other = "t" if kind == "time" and sum(in_space) < 4 else "c"
            axes.append(next(names) if is_spatial else other if other not in axes else f"axis_{index + 3}")
        units = header.get("spaceunits") or [header.get("units", [None] * count)[axes.index("x")]]
        steps = {axis: length for axis, length in zip(axes, lengths, strict=True) if axis in ("z", "y", "x")}
        return axes, steps, units[0]


def _nrrd_type(name: str) -> np.dtype:
    """From C's names, such as "unsigned short int" or "int16_t"."""
    name = name.lower().replace(" ", "")
    if name in ("float", "double"):
        return np.dtype("f4" if name == "float" else "f8")
    bits = re.search(r"\d+", name)
    size = (
        int(bits[0]) // 8 if bits else next((_SIZES[word] for word in _SIZES.keys() - {"int"} if word in name), 4)
    )
    if not (bits or any(word in name for word in _SIZES)):
        raise ValueError(f"its type is {name}")
    return np.dtype(f"{'u' if name[0] == 'u' else 'i'}{size}")
