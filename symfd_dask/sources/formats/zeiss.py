"""Zeiss' CZI, through the czifile library. A scene is a series, put together from its blocks."""

import itertools
import weakref
from collections import defaultdict
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.cache import DecodedCache
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, damaged, parsing
from symfd_dask.sources.formats.resolution import in_micrometres, plane_steps
from symfd_dask.sources.formats.zeiss_scenes import Block, Scene
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Window, within

_AXES = {"T": "t", "Z": "z", "H": "phase", "I": "illumination", "R": "rotation", "V": "view", "B": "block"}
_JPEG, _ZSTD, _ZSTD_WITH_HEADER = 1, 5, 6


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
                else tuple(f"{name or at} {part}" for at, name in enumerate(names) for part in RGB)
            )
        planes, largest = (
            [scene.sizes[axis] for axis in scene.plane_axes],
            max((block.stored["Y"], block.stored["X"]) for block in blocks),
        )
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
        interval = self._metadata.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment")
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
            problem="mixes grey and colour channels. Save them apart in ZEN." if mixed else None,
        )

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], window: Window
    ) -> np.ndarray:
        scene, layout = self._scenes[series], self.series[series]
        pixels = np.zeros((len(channels), *(part.stop - part.start for part in window)), layout.dtype)
        for target, channel in zip(pixels, channels, strict=True):
            stored, sample = _stored_channel(scene, channel)
            for block, own, shared in scene.touching(level, (*plane, stored), window, level):
                decoded = self._cache.get(block.entry.file_position, self._decode, block, room=2 * pixels.nbytes)
                target[within(shared, window)] = decoded[
                    *scene.index(block, (*plane, stored), within(shared, own)), sample
                ]
        return pixels

    def read_valid(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], window: Window
    ) -> np.ndarray:
        """By the finest blocks too, since those of the pyramid are painted in where nothing was scanned."""
        scene, shape = self._scenes[series], [part.stop - part.start for part in window]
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
            elif entry.compression in (_JPEG, _ZSTD, _ZSTD_WITH_HEADER):
                pixels = _decode_for_old_library(entry.data_segment().data(raw=True), block)
            else:
                pixels = entry.data_segment().data(resize=False)
            return pixels.reshape(*block.stored.values(), -1)


def _stored_channel(scene: Scene, channel: int) -> tuple[int, int]:
    """Which of the file's channels, and which of its colours."""
    return divmod(channel, min(scene.finest[0].samples, 3))


def _decode_for_old_library(content: bytes, block: Block) -> np.ndarray:
    """czifile 2019 predates zstd, which ZEN now writes by default, and swaps a JPEG's red and blue."""
    if block.entry.compression == _JPEG:
        return imagecodecs.jpeg8_decode(content)
    header = content[: content[0]] if block.entry.compression == _ZSTD_WITH_HEADER else b""
    octets = np.frombuffer(imagecodecs.zstd_decode(content[len(header) :]), np.uint8)
    if header[1:] == b"\1\1" and block.dtype.itemsize == 2:  # all low bytes come first
        octets = octets.reshape(2, -1).T.ravel()
    values = octets.view(block.dtype).reshape(-1, block.samples)
    return values[:, 2::-1] if block.samples > 1 else values
