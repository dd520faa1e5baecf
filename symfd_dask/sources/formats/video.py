"""Video through PyAV, as a time axis. Decoding goes on from the last frame read, or from a key frame."""

import bisect
import itertools
import math
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.memory_cache import MIN_CACHE_BYTES, DecodedCache
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, damaged, parsing
from symfd_dask.sources.formats.resolution import UNEVEN, UNEVEN_TIMES, plane_steps
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Window

# Cameras write titles that are not UTF-8. Newer PyAV forgives them unasked, and has dropped the argument.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if "metadata_errors" in str(av.open.__doc__) else {}


def _declared_size(header: bytes) -> int:
    """Of an AVI's first part, or of a Matroska segment (RFC 8794); 0 where it is not known."""
    if header.startswith(b"RIFF"):
        return int.from_bytes(header[4:8], "little")
    _, segment, rest = header.partition(b"\x18\x53\x80\x67")
    if not (header.startswith(b"\x1a\x45\xdf\xa3") and segment and rest):
        return 0
    length = 9 - rest[0].bit_length()
    unknown = 2 ** (7 * length) - 1
    size = int.from_bytes(rest[:length]) & unknown
    return 0 if size == unknown else size


class _Packet(NamedTuple):
    time: float  # -inf for one that a cut has left before the start
    position: int
    is_key: bool
    is_discarded: bool
    is_corrupt: bool

    @classmethod
    def of(cls, packet: av.Packet) -> "_Packet":
        time = next(time for time in (packet.pts, packet.dts, -math.inf) if time is not None)
        return cls(time, packet.pos, packet.is_keyframe, packet.is_discard, packet.is_corrupt)


class VideoContainer(Container):
    _video: av.container.InputContainer
    _stream: av.VideoStream
    held_bytes = 90 * 10**6  # FFmpeg, and the recent frames

    def __init__(self, location: str) -> None:
        self.location, self._cache, self._file = location, DecodedCache(), open_file(location)
        weakref.finalize(self, self._file.close)
        self._recent = OrderedDict[int, av.VideoFrame]()  # threads ask for frames a little out of order
        self._decoding: Iterator[av.VideoFrame] = iter(())
        self._next = -1  # the frame that `_decoding` yields next
        with parsing(location):
            if _declared_size(self._file.read(128)) > self._file.seek(0, 2):
                raise damaged(location, "it is shorter than its header says")
            self._open()
            self._index()
            self.series = [self._describe(self._decoded(0))]

    def _open(self) -> None:
        self._file.seek(0)
        self._video = av.open(self._file, "r", **_LENIENT)
        if not self._video.streams.video:
            raise InputError(f"{redact(self.location)} holds no video.")
        self._stream = self._video.streams.best("video")
        if self._stream.codec_context is None:
            raise InputError(f"{redact(self.location)} needs a video codec that is not installed.")
        self._stream.codec_context.thread_count = 1

    def _index(self) -> None:
        """One pass over the packets, without decoding, since a header's count of frames may be wrong."""
        # AVI has no times of its own, and those that FFmpeg guesses are in the order of decoding.
        self._timed = self._video.format.name != "avi"
        packets = [_Packet.of(packet) for packet in self._video.demux(self._stream) if packet.size]
        too_few = not packets or (self._timed and len(packets) < self._stream.frames)
        if too_few or any(packet.is_corrupt for packet in packets):
            raise damaged(self.location, f"only {len(packets)} of its {self._stream.frames} frames are there")
        self._keys = (
            sorted(packet for packet in packets if packet.is_key and packet.time > -math.inf) or packets[:1]
        )
        shown = sorted(packet for packet in packets if not packet.is_discarded and packet >= self._keys[0])
        self._times = [packet.time for packet in shown]
        self._key_frames = [bisect.bisect_left(shown, key) for key in self._keys]

    def _step(self) -> tuple[float, bool]:
        """The seconds between frames, and whether they are all the same."""
        tick = float(self._stream.time_base)
        steps = np.diff(self._times) * tick
        if not steps.size:
            return 0.0, True
        rounding = tick if tick <= 0.001 else 0  # a coarser clock counts whole frames
        if np.abs(steps - steps.mean()).max() > max(UNEVEN * steps.mean(), rounding):
            return float(np.median(steps)), False
        stated = float(1 / rate) if (rate := self._stream.average_rate) else math.inf
        return stated if abs(stated * len(steps) - steps.sum()) <= rounding else float(steps.mean()), True

    def _describe(self, first: av.VideoFrame) -> Series:
        grey = len(first.format.components) == 1 and not first.format.has_palette
        deep = max(component.bits for component in first.format.components) > 8
        # Some programs store a fourth byte that is all zeros, and mean nothing by it.
        clear = any(component.is_alpha for component in first.format.components)
        clear = clear and bool(first.to_ndarray(format="rgba")[..., 3].any())
        self._format = [["rgb24", "rgb48le"], ["gray", "gray16le"], ["rgba", "rgba64le"]][grey + 2 * clear][deep]
        if grey and first.format.name.startswith("gray") and deep:  # keep the stored scale
            self._format = first.format.name
        size, samples, (step, even) = (first.height, first.width), 1 if grey else 3 + clear, self._step()
        aspect = self._stream.sample_aspect_ratio or 1
        doubts = {
            UNEVEN_TIMES: not even,
            f"The video's rotation ({first.rotation}°) is not applied.": first.rotation,
            f"The video's pixels are {float(aspect):.3g} times as wide as high, and are treated as square.": aspect
            != 1,
            "The video is interlaced, so each frame holds two moments in alternate rows.": first.interlaced_frame,
            f"Its header counts {self._stream.frames} frames, but {len(self._times)} are there.": not self._timed
            and even
            and self._stream.frames > len(self._times) * round(step / self._stream.time_base or 1),
            f"Only one of its {len(self._video.streams.video)} video streams is read.": len(
                self._video.streams.video
            )
            > 1,
        }
        return Series(
            "",
            ("t", "y", "x", "c"),
            (Level((len(self._times), *size, samples), size, cached=True, depth=samples),),
            np.dtype(np.uint16 if deep else np.uint8),
            ("",) if grey else RGB,
            not grey,
            alpha=3 if clear else None,
            coordinates=plane_steps(None, None, step),
            warnings=tuple(doubt for doubt, holds in doubts.items() if holds),
        )

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        return np.moveaxis(self._cache.get(plane, self._pixels, plane[0])[window][..., channels], -1, 0)

    def _pixels(self, number: int) -> np.ndarray:
        with parsing(self.location):
            try:
                frame = self._decoded(number)
            except BaseException:
                self._next = -1
                raise
            if (frame.height, frame.width) != self.series[0].shape(0)[1:]:
                raise InputError(
                    f"{redact(self.location)} has another size at frame {number} than at its start. Cut it in two."
                )
            if frame.format.name != self._format:
                frame = frame.reformat(format=self._format, interpolation="POINT")
            return np.atleast_3d(frame.to_ndarray()).copy()

    def _decoded(self, number: int) -> av.VideoFrame:
        if number in self._recent:
            return self._recent[number]
        key = bisect.bisect_right(self._key_frames, number) - 1
        if not self._key_frames[key] <= self._next <= number:
            self._decoding, self._next = self._frames_from(key), self._key_frames[key]
        while self._next <= number:
            frame = next(self._decoding, None)
            if frame is None or frame.is_corrupt or (self._timed and frame.pts != self._times[self._next]):
                if (
                    key and self._next == self._key_frames[key]
                ):  # a refresh in stripes is marked as a key frame too
                    del self._keys[key], self._key_frames[key]
                    key -= 1
                    self._decoding, self._next = self._frames_from(key), self._key_frames[key]
                    continue
                raise damaged(self.location, f"frame {self._next} cannot be decoded")
            self._recent[self._next], self._next = frame, self._next + 1
            if len(self._recent) > max(
                MIN_CACHE_BYTES // 2 // sum(plane.buffer_size for plane in frame.planes), 2
            ):
                self._recent.popitem(last=False)
        return frame

    def _frames_from(self, key: int) -> Iterator[av.VideoFrame]:
        """Frames in the order of showing, from a key frame on."""
        time, position, *_ = self._keys[key]
        # A container may land after the place that is asked for; then an earlier one is tried.
        for earlier in (key, key - 1, -1):
            if earlier > 0:
                self._video.seek(self._keys[earlier].time, stream=self._stream)
            else:
                self._open()
            packets = self._video.demux(self._stream)
            first = next((packet for packet in packets if packet.size and packet.pos >= position), None)
            if first is not None and first.pos == position:
                break
        else:
            return
        started = False
        for packet in itertools.chain([first], packets):
            for frame in packet.decode():
                # What is shown before the key frame may depend on what was not decoded.
                started = started or (
                    frame.pts is not None and frame.pts >= time if self._timed else frame.key_frame or not key
                )
                if started:
                    yield frame
