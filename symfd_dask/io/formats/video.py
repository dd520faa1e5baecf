"""Video through PyAV, as a time axis. Decoding goes on from the last frame read, or from a key frame."""

import bisect
import itertools
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import av
import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.io.files import open_file
from symfd_dask.io.formats.cache import MIN_CACHE_BYTES, DecodedCache
from symfd_dask.io.formats.container import RGB, Container, Level, Series, damaged, parsing
from symfd_dask.io.formats.resolution import plane_steps
from symfd_dask.io.locations import redact
from symfd_dask.tiling import Window

_UNEVEN = 0.25  # of the usual step between frames
# Cameras write titles that are not UTF-8. Newer PyAV forgives them unasked, and has dropped the argument.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if "metadata_errors" in str(av.open.__doc__) else {}


class VideoContainer(Container):
    _video: Any
    _stream: Any

    def __init__(self, location: str) -> None:
        self.location, self._cache, self._file = location, DecodedCache(), open_file(location)
        weakref.finalize(self, self._file.close)
        self._recent: OrderedDict[int, Any] = OrderedDict()  # threads ask for frames a little out of order
        self._decoding: Iterator[Any] = iter(())
        self._next = -1  # the frame that `_decoding` yields next
        with parsing(location):
            header = self._file.read(8)
            if header.startswith(b"RIFF") and int.from_bytes(header[4:], "little") > self._file.seek(0, 2):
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
        packets = [
            (
                packet.pts if packet.pts is not None else packet.dts,
                packet.is_keyframe,
                packet.is_discard,
                packet.pos,
                packet.is_corrupt,
            )
            for packet in self._video.demux(self._stream)
            if packet.size
        ]
        if (
            not packets
            or any(packet[4] for packet in packets)
            or (self._timed and len(packets) < self._stream.frames)
        ):
            raise damaged(self.location, f"only {len(packets)} of its {self._stream.frames} frames are there")
        keys = [(time, position) for time, is_key, _, position, _ in packets if is_key] or [
            (packets[0][0], packets[0][3])
        ]
        self._times = sorted(time for time, _, discarded, *_ in packets if not discarded and time >= keys[0][0])
        self._keys = sorted(keys)
        self._key_frames = [bisect.bisect_left(self._times, time) for time, _ in self._keys]

    def _describe(self, first: Any) -> Series:
        grey = len(first.format.components) == 1 and not first.format.has_palette
        deep = max(component.bits for component in first.format.components) > 8
        self._format = [["rgb24", "rgb48le"], ["gray", "gray16le"]][grey][deep]
        if grey and first.format.name.startswith("gray") and deep:  # keep the stored scale
            self._format = first.format.name
        size, steps = (first.height, first.width), np.diff(self._times) * float(self._stream.time_base)
        usual = float(np.median(steps)) if steps.size else 0.0
        even = not steps.size or np.abs(steps - usual).max() <= _UNEVEN * usual
        aspect = self._stream.sample_aspect_ratio or 1
        doubts = {
            "The frames are not evenly spaced in time, so the time step is only the usual one.": not even,
            f"The video's rotation ({first.rotation}°) is not applied.": first.rotation,
            f"The video's pixels are {float(aspect):.3g} times as wide as high, and are treated as square.": aspect
            != 1,
            "The video is interlaced, so each frame holds two moments in alternate rows.": first.interlaced_frame,
            f"Its header counts {self._stream.frames} frames, but {len(self._times)} are there.": not self._timed
            and even
            and self._stream.frames > len(self._times) * round(usual / self._stream.time_base or 1),
        }
        return Series(
            "",
            ("t", "y", "x", "c"),
            (Level((len(self._times), *size, 1 if grey else 3), size, cached=True, depth=1 if grey else 3),),
            np.dtype(np.uint16 if deep else np.uint8),
            ("",) if grey else RGB,
            not grey,
            coordinates=plane_steps(None, None, steps.mean() if even and steps.size else usual),
            warnings=tuple(doubt for doubt, holds in doubts.items() if holds),
        )

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], window: Window
    ) -> np.ndarray:
        return np.moveaxis(self._cache.get(plane, self._pixels, plane[0])[window][..., channels], -1, 0)

    def _pixels(self, number: int) -> np.ndarray:
        with parsing(self.location):
            try:
                frame = self._decoded(number)
            except BaseException:
                self._next = -1
                raise
            if (frame.height, frame.width) != self.series[0].shape(0)[1:]:
                raise InputError(f"{redact(self.location)} changes its size at frame {number}. Cut it there.")
            if frame.format.name != self._format:
                frame = frame.reformat(format=self._format, interpolation="POINT")
            return np.atleast_3d(frame.to_ndarray()).copy()

    def _decoded(self, number: int) -> Any:
        if number in self._recent:
            return self._recent[number]
        key = bisect.bisect_right(self._key_frames, number) - 1
        if not self._key_frames[key] <= self._next <= number:
            self._decoding, self._next = self._frames_from(key), self._key_frames[key]
        while self._next <= number:
            frame = next(self._decoding, None)
            if frame is None or frame.is_corrupt or (self._timed and frame.pts != self._times[self._next]):
                raise damaged(self.location, f"frame {self._next} cannot be decoded")
            self._recent[self._next], self._next = frame, self._next + 1
            if len(self._recent) > max(MIN_CACHE_BYTES // 2 // sum(part.buffer_size for part in frame.planes), 2):
                self._recent.popitem(last=False)
        return frame

    def _frames_from(self, key: int) -> Iterator[Any]:
        """Frames in the order of showing, from a key frame on."""
        time, position = self._keys[key]
        # A container may land after the place that is asked for; then an earlier one is tried.
        for earlier in (key, key - 1, -1):
            if earlier > 0:
                self._video.seek(self._keys[earlier][0], stream=self._stream)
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
                started = started or (frame.pts >= time if self._timed else frame.key_frame or not key)
                if started:
                    yield frame
