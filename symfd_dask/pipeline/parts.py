"""`--part`: processes that know nothing of each other share a run, through its checkpoints alone."""

import contextlib
import json
import re
import zlib
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import DamagedResultError, InputError
from symfd_dask.objects.steps import Step
from symfd_dask.pipeline.executors.executor import Executor
from symfd_dask.pipeline.job import Job
from symfd_dask.storage.files import Folder
from symfd_dask.tiling import Tiling

_RECORD = ".symfd-parts"  # of a batch
_MOST_SPANS, _SPAN_ROWS = 4, 3  # a part's tiles lie in several places, for an even load, but rows thick
_MOST_SHARES = 4  # that a part takes of a later step, if the others have not


class Part(NamedTuple):
    number: int  # from 0
    total: int

    def distance(self, index: int, count: int, tiling: Tiling) -> int:
        """How many parts after this one comes the owner of an index. Parts own spans of them in turn."""
        spans = min(max(len(tiling) // tiling.across // (_SPAN_ROWS * self.total), 1), _MOST_SPANS) * self.total
        return (index * spans // count - self.number) % self.total

    def tiles(self, tiling: Tiling) -> list[int]:
        return [index for index in range(len(tiling)) if not self.distance(index, len(tiling), tiling)]


def checked_part(part: str | tuple[int, int] | None, overwrite: bool) -> Part | None:
    """Part N is part 0, so that job arrays may count from 0 or 1."""
    if part is None:
        return None
    if overwrite:
        raise InputError(
            "--overwrite cannot go with --part, as each part would erase the others. Delete the output first."
        )
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not int(match[2]) or int(match[1]) > int(match[2]):
        raise InputError(f"part must be I/N, with I from 1 to N (or from 0 to N - 1), not {part!r}.")
    return Part(int(match[1]) % int(match[2]), int(match[2]))


def take_shares(executor: Executor, job: Job, steps: list[Step], part: Part, measured: Container[int]) -> None:
    """Do what can be done of some steps, now that these tiles of the maps are there. It never waits.

    A part begins each step with its own share. It then helps the others, from the end of theirs, so that parts
    which run together all reach the next step. It stops where a step is still unfinished.
    """
    job, maps = replace(job, is_shared=True), job.store.maps.tiling(0)
    is_measured = all(index in measured for index in range(len(maps)))

    def todo(step: Step) -> list[int]:
        def is_ready(index: int) -> bool:
            if is_measured or not (step.tiling and step.reads):
                return is_measured
            return all(
                at in measured
                for at in maps.near(step.tiling[index], max(int(np.max(margin)) for margin in step.reads.values()))
            )

        def order(index: int) -> tuple[int, int]:
            distance = part.distance(index, step.count, maps)
            return distance, -index if distance else index

        return sorted(filter(is_ready, job.unfinished(step)), key=order)[
            : _MOST_SHARES * -(-step.count // part.total)
        ]

    with contextlib.suppress(DamagedResultError):  # which the last call repairs
        for step in steps:
            executor.run(job, [step], todo)
            if job.unfinished(step):
                return
    executor.scheduler.settle()


def images_of_part(folder: Folder, names: list[str], part: Part) -> set[str] | None:
    """The results of a batch that a part makes whole; None if they are so few that it takes tiles of each.

    The first part records its list, so that all keep to one rule if files come or go meanwhile.
    """
    record = f"{_RECORD}/{part.total}.json"
    if folder.read(record) is None:
        folder.write(record, json.dumps(names).encode())
    places = {name: place for place, name in enumerate(json.loads(folder.read(record) or b"[]"), 1)}
    if len(places) <= part.total:
        return None
    return {
        name for name in names if places.get(name, zlib.crc32(ascii(name).encode())) % part.total == part.number
    }


def forget_parts(folder: Folder) -> None:
    folder.remove(_RECORD)
