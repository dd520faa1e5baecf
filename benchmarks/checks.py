"""What checksums add to a run, and what it takes to verify a result."""

import time
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any
from unittest import mock

import imagecodecs

import symfd_dask as sfd
from benchmarks.report import table
from symfd_dask.storage.files import Folder


class _Stopwatch:
    """Adds up the time that some functions take."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timing(self, owner: Any, name: str, counts: Callable[..., bool] = lambda *_: True) -> Any:
        """A context in which those calls are timed whose arguments count."""
        function = getattr(owner, name)

        @wraps(function)
        def timed(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                self.seconds += (time.perf_counter() - started) * counts(*arguments)

        return mock.patch.object(owner, name, timed)


def _is_checksums(_: Folder, name: str, *__: Any) -> bool:
    return ".checksums/" in name


def cost_of_checks(source: Path, output: Path) -> None:
    """Timed inside the run, since two runs differ by more than the checks take."""
    rows = []
    for detector in (sfd.Ridges(), sfd.Edges(), sfd.Blobs(outlines=True)):
        sfd.run(source, output, detector, region="0:512,0:512", overwrite=True)  # loads the kernels
        checks = _Stopwatch()
        with (
            checks.timing(imagecodecs, "deflate_crc32"),
            checks.timing(Folder, "write", _is_checksums),
            checks.timing(Folder, "read", _is_checksums),
        ):
            seconds = sfd.run(source, output, detector, workers=1, overwrite=True).summary["seconds"]
        started = time.perf_counter()
        if damaged := sfd.verify(output, workers=1):
            raise RuntimeError(f"A new result is damaged: {damaged}")
        shares = (f"{part / seconds:.1%}" for part in (checks.seconds, time.perf_counter() - started))
        rows.append([detector.feature, f"{seconds:.1f}", *shares])
    table("Checksums, on one worker", ["Feature", "Run, s", "Of which checksums", "verify over the run"], rows)
