"""Showing how far a fit is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from symfd_dask.pipeline.executors.executor import Progress

Tell = Callable[..., Any]  # a stage and, if it knows them, its work done and all. It cancels by raising
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextmanager
def telling(progress: Progress) -> Iterator[Tell]:
    if callable(progress):
        yield lambda stage, done=0, total=0: progress(stage, done, total)
        return
    interval = 0.1 if sys.stderr.isatty() else 30  # a log file needs few lines
    with tqdm(disable=not progress, leave=False, bar_format="{desc}", mininterval=interval, miniters=1) as bar:

        def tell(stage: str, done: int = 0, total: int = 0) -> None:
            if progress and stage != bar.desc:
                bar.desc, bar.bar_format = stage, _COUNTED if total else "{desc}"
                bar.reset(total)
            bar.update(done - bar.n)

        yield tell
