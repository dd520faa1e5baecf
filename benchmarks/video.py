"""A video's way to a table and a film: time and memory at several numbers of frames."""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av

from benchmarks.measuring import PeakMemory
from benchmarks.report import machine, table

_DETECTOR = "--min-width 4 --max-width 10 --polarity dark --quiet"


def _repeated(video: Path, path: Path, count: int) -> Path:
    """Its first frames, again and again."""
    with av.open(video) as source, av.open(path, "w") as copy:
        frames = [frame.to_ndarray(format="rgb24") for frame in itertools.islice(source.decode(video=0), 48)]
        stream = copy.add_stream("libx264", 24, {"crf": "15", "preset": "veryfast"})
        stream.height, stream.width = frames[0].shape[:2]
        for frame in itertools.islice(itertools.cycle(frames), count):
            copy.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        copy.mux(stream.encode())
    return path


def _measured(*words: object) -> str:
    started, command = time.perf_counter(), [sys.executable, "-m", "symfd_dask", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process, PeakMemory(process.pid) as memory:
        assert process.wait() == 0
    return f"{time.perf_counter() - started:.0f} s, {memory.peak / 1e6:.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path, help="of dark particles, such as pims' bulk-water.mov")
    parser.add_argument("--frames", type=int, nargs="+", default=[48, 480, 960])
    options, rows = parser.parse_args(), []
    video = options.video
    machine("av")
    for count in options.frames:
        with tempfile.TemporaryDirectory() as name:
            result = Path(name, "result.zarr")
            found = _measured("blobs", _repeated(video, Path(name, "a.mp4"), count), result, *_DETECTOR.split())
            rows.append(
                [count, found, *(_measured("export", result, f"{name}/b.{end}") for end in ("csv", "mp4"))]
            )
    table("A video", ["Frames", "`blobs`", "`export` to CSV", "`export` to MP4"], rows)
