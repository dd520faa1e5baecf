"""Zeiss' CZI, through the czifile library. A scene is a series, put together from its blocks."""

import itertools
import math
import weakref
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import DecodedCache
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, damaged, parsing
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps, usual_step
from symfd_dask.sources.formats.zeiss_scenes import Block, Scene
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Window, shape_of, within

_AXES = {"T": "t", "Z": "z", "H": "phase", "I": "illumination", "R": "rotation", "V": "view", "B": "block"}
_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6
_PICTURE_CODECS: dict[int, Any] = {1: imagecodecs.jpeg8_decode, 4: imagecodecs.jpegxr_decode}
_DATES = 30_000, 80_000  # some writers' time stamps are days since 1899, and not seconds


class CziContainer(Container):
    def __init__(self, location: str) -> None:
        self.location, self._cache = location, DecodedCache()
        file = open_file(location)
        weakref.finalize(self, file.close)
        with parsing(location):
            self._file = czifile.CziFile(file)
            if self._file.header.file_part or any(entry.file_part for entry in self._file.subblock_directory):
                raise InputError(f"{redact(location)} is a CZI in several files. Save it as one file in ZEN.")
            if not 0 < self._file.header.directory_position < file.seek(0, 2):
                raise damaged(location, "its directory is missing")
            scenes = defaultdict(list)
            for block in map(Block.of, self._file.subblock_directory):
                scenes[block.scene].append(block)
            if not scenes:
                raise InputError(f"{redact(location)} holds no image.")
            self._metadata = ElementTree.fromstring(self._file.metadata() or "<none/>")
            self._scenes = [Scene(scenes[index]) for index in sorted(scenes)]
            self.series = [self._describe(*pair) for pair in zip(sorted(scenes), self._scenes, strict=True)]

    def _describe(self, index: int, scene: Scene) -> Series:
        blocks, image = scene.finest, "Metadata/Information/Image"
        count, colour = scene.sizes.get("C", 1), blocks[0].samples > 1
        names = tuple(
            item.get("Name", "") for item in self._metadata.iterfind(f"{image}/Dimensions/Channels/Channel")
        )
        names = names[scene.first.get("C", 0) :][:count]
        names = names if len(names) == count else ("",) * count
        if colour:
            names = (
                RGB
                if count == 1
                else tuple(f"{name or at} {colour}" for at, name in enumerate(names) for colour in RGB)
            )
        planes = [scene.sizes[axis] for axis in scene.plane_axes]
        largest = max((block.stored["Y"], block.stored["X"]) for block in blocks)
        levels = (
            Level(
                (*planes, len(names), *scene.shape(level)),
                largest,
                (factor / scene.factors[0],) * 2,
                True,
                blocks[0].samples,
            )
            for level, factor in enumerate(scene.factors)
        )
        scaling = {
            axis: self._metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "ZYX"
        }
        size = in_micrometres([float(scaling[axis] or 0) * scene.factors[0] for axis in "YX"], ["m"] * 2)
        interval, uneven = self._interval(scene)
        named = self._metadata.find(f"{image}/Dimensions/S/Scenes/Scene[@Index='{index}']")
        mixed = len({block.samples for block in blocks}) > 1
        return Series(
            "" if named is None else named.get("Name", ""),
            (*(_AXES.get(axis, axis.lower()) for axis in scene.plane_axes), "c", "y", "x"),
            tuple(levels),
            np.result_type(*{block.dtype for block in blocks}),
            names,
            colour and count == 1,
            bits=int(self._metadata.findtext(f"{image}/ComponentBitCount") or 0) or None,
            masked=not scene.is_whole,
            pixel_size=size,
            size_source=size and "the CZI metadata",
            coordinates=plane_steps(scaling["Z"], "m", interval),
            warnings=uneven,
            problem="mixes grey and colour channels. Save them apart in ZEN." if mixed else None,
        )

    def _interval(self, scene: Scene) -> tuple[float | None, tuple[str, ...]]:
        """In seconds, with any warning: from the list of times, the set interval, or else the time stamps."""
        if scene.sizes.get("T", 1) < 2:
            return None, ()
        positions = "Metadata/Information/Image/Dimensions/T/Positions"
        offsets = [float(word) for word in self._metadata.findtext(f"{positions}/List/Offsets", "").split()]
        increment = float(self._metadata.findtext(f"{positions}/Interval/Increment") or 0)
        if increment > 0 and len(offsets) < 2:
            return increment, ()
        times = offsets if len(offsets) > 1 else self._time_stamps()
        return usual_step(times[scene.first["T"] :][: scene.sizes["T"]])

    def _time_stamps(self) -> list[float]:
        if not self._file.header.attachment_directory_position:
            return []
        stamps = (item for item in self._file.attachments() if item.attachment_entry.name == "TimeStamps")
        times: list[float] = next((item.data().tolist() for item in stamps), [])
        return [] if times and _DATES[0] < times[0] < _DATES[1] and times[-1] - times[0] < 1 else times

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        scene, layout = self._scenes[series], self.series[series]
        pixels = np.zeros((len(channels), *shape_of(window)), layout.dtype)
        for target, channel in zip(pixels, channels, strict=True):
            stored, sample = _stored_channel(scene, channel)
            for block, span, shared in scene.touching(level, (*plane, stored), window, level):
                decoded = self._cache.get(block.entry.file_position, self._decode, block, room=2 * pixels.nbytes)
                target[within(shared, window)] = decoded[
                    *scene.index(block, (*plane, stored), within(shared, span)), sample
                ]
        return pixels

    def read_valid(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        """By the finest blocks too, since those of the pyramid are painted in where nothing was scanned."""
        scene, shape = self._scenes[series], shape_of(window)
        valid = np.ones(shape, bool)
        for stored, stored_level in itertools.product(
            {_stored_channel(scene, at)[0] for at in channels}, {0, level}
        ):
            covered = np.zeros(shape, bool)
            for _, _, shared in scene.touching(level, (*plane, stored), window, stored_level):
                covered[within(shared, window)] = True
            valid &= covered
        return valid

    def _decode(self, block: Block) -> np.ndarray:
        """Along the block's own axes, and then red, green and blue if it has them."""
        entry = block.entry
        with parsing(self.location):
            if hasattr(entry, "read_segment_data"):
                pixels = entry.read_segment_data(self._file).data()
            else:
                pixels = _decode_for_old_library(entry.data_segment().data(raw=True), block)
            return _in_declared_shape(pixels, block)


def _stored_channel(scene: Scene, channel: int) -> tuple[int, int]:
    """Which of the file's channels, and which of its colours."""
    return divmod(channel, min(scene.finest[0].samples, 3))


def _in_declared_shape(pixels: np.ndarray, block: Block) -> np.ndarray:
    """Some writers round a reduced tile's size up in the directory, and down in its pixels."""
    shortfalls = [(0, 0), (1, 0), (0, 1), (1, 1)] if block.stored != block.size else [(0, 0)]
    plane = [size for size in pixels.shape if size > 1]
    for rows, columns in shortfalls:
        short = [{"Y": rows, "X": columns}.get(axis, 0) for axis in block.stored]
        shape = [*np.subtract(list(block.stored.values()), short).tolist(), -1]
        count = math.prod(shape[:-1])
        fits = pixels.size in (count * block.samples, count * min(block.samples, 3))
        # Of a square tile, only a decoded picture tells whether a row is lacking or a column.
        if fits and (len(plane) < 2 or not (rows or columns) or plane[0] == block.stored["Y"] - rows):
            shaped = pixels.reshape(shape)
            return np.pad(shaped, [(0, lacking) for lacking in (*short, 0)], "edge") if any(short) else shaped
    raise ValueError(f"a block has {pixels.size} values, and declares {block.stored}")


def _decode_for_old_library(content: bytes, block: Block) -> np.ndarray:
    """czifile 2019 predates zstd, which ZEN now writes by default, and swaps a JPEG's red and blue."""
    size = math.prod(block.stored.values()) * block.samples * block.dtype.itemsize
    compression = block.entry.compression
    if not compression or len(content) == size:  # some writers mark raw pixels as compressed
        octets = np.frombuffer(content[:size], np.uint8)
    elif compression in _PICTURE_CODECS:
        return _PICTURE_CODECS[compression](content)
    elif compression == _LZW:
        octets = np.frombuffer(imagecodecs.lzw_decode(content), np.uint8)
    elif compression in (_ZSTD, _ZSTD_WITH_HEADER):
        header = content[: content[0]] if compression == _ZSTD_WITH_HEADER else b""
        octets = np.frombuffer(imagecodecs.zstd_decode(content[len(header) :]), np.uint8)
        if header[1:] == b"\1\1" and block.dtype.itemsize == 2:  # all low bytes come first
            octets = octets.reshape(2, -1).T.ravel()
    else:
        raise InputError(f"The CZI has the compression {compression}, which cannot be read. Save it again in ZEN.")
    values = octets.view(block.dtype)
    return values.reshape(-1, block.samples)[:, 2::-1].ravel() if block.samples > 1 else values
