"""The one executor: it runs steps over any workspace, on any scheduler.

Steps that can share their tasks form a stage, and each task takes a block of a stage's indices.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache, partial
from itertools import chain, islice
from typing import Any

from dask.utils import funcname
from tqdm import tqdm

from symfd_dask.objects.steps import Step, Workspace
from symfd_dask.pipeline.executors.schedulers import Scheduler
from symfd_dask.tiling import Tiling

Progress = bool | Callable[[str, int, int], Any]  # bars on stderr; or called with a stage, its work done, and all
_Calls = list[tuple[int, int]]  # each is the number of a step in its stage, and an index

_MOST_INDICES, _MOST_PIXELS = 16, 2**24  # in a block, which is lost with its worker
_TASKS_PER_THREAD, _ENOUGH_TASKS = 4, 128  # on a cluster, more would only occupy its scheduler


class Executor:
    """`tiling` is that of the maps. A caller who makes its tiles large wants few tasks in the other stages too."""

    def __init__(self, scheduler: Scheduler, progress: Progress = False, tiling: Tiling | None = None) -> None:
        self.scheduler, self._progress, self._tiling = scheduler, progress, tiling

    def run(
        self,
        workspace: Workspace,
        steps: list[Step],
        todo: Callable[[Step], Sequence[int]] | None = None,
        tiles: int = 0,
    ) -> Counter[str]:
        """Returns a count of the calls' outcomes.

        `todo` gives a step's indices, by default the unfinished ones. For the maps, whose bar stays, `tiles` is
        how many this process is to have in the end.
        """
        shared, outcomes = cache(partial(self.scheduler.share, workspace)), Counter[str]()
        for stage in stages_of(steps):
            indices = [(todo or workspace.unfinished)(step) for step in stage]
            if any(indices):
                indices[0] = workspace.ordered(stage[0], list(indices[0])) if indices[0] else indices[0]
                outcomes.update(self._run_stage(shared(), stage, indices, tiles))
        return outcomes

    def _run_stage(
        self, workspace: Any, stage: list[Step], indices: list[Sequence[int]], tiles: int
    ) -> Iterator[str]:
        first, totals = stage[0], [tiles or step.count for step in stage]
        done = [total - len(todo) for total, todo in zip(totals, indices, strict=True)]
        bar = tqdm(
            desc=first.name,
            total=totals[0],
            initial=done[0],
            unit="tile",
            disable=not self._progress or callable(self._progress) or (first.count < 16 and not tiles),
            leave=bool(tiles),
            mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file needs few lines
        )
        stream = self.scheduler.map(
            partial(perform, stage),
            self._blocks(stage, indices, bool(tiles)),
            lambda calls: stage[calls[0][0]].describe(calls[0][1]),
            workspace,
            name=funcname(first.function),
            retry=False,  # each call does
        )
        with bar, closing(stream):  # at once, if `progress` cancels
            for calls, outcomes in stream:
                yield from outcomes or ()
                for number, _ in calls:
                    done[number] += 1
                    bar.update(number == 0)
                    if callable(self._progress):
                        self._progress(stage[number].name, done[number], totals[number])

    def _blocks(self, stage: list[Step], indices: list[Sequence[int]], of_maps: bool) -> Iterator[_Calls]:
        if _is_serial(stage):
            yield [(number, index) for number, todo in enumerate(indices) for index in todo]
            return
        waiting, wanted = list(dict.fromkeys(chain(*indices))), [set(todo) for todo in indices]
        remaining = iter(waiting)
        while block := list(islice(remaining, self._block_size(stage[0], len(waiting), of_maps))):
            yield [(number, index) for index in block for number, todo in enumerate(wanted) if index in todo]

    def _block_size(self, step: Step, waiting: int, of_maps: bool) -> int:
        """Asked for each block, since a cluster may grow."""
        if not self._tiling:
            return 1
        threads, tasks = self.scheduler.threads(), len(self._tiling)
        if self.scheduler.client:
            tasks = min(tasks, _TASKS_PER_THREAD * threads)
        size = waiting // max(tasks, threads)
        if self.scheduler.client and not of_maps:  # short calls: on a large cluster, one block for each thread
            size = max(size, math.ceil(waiting / max(threads, _ENOUGH_TASKS)))
        most = _MOST_PIXELS * step.count // math.prod((step.tiling or self._tiling).shape)
        return max(min(size, most, _MOST_INDICES), 1)


def stages_of(steps: list[Step]) -> list[list[Step]]:
    """Quick steps in a row make one task, and a step that `follows` shares the tasks of the one before."""
    stages: list[list[Step]] = []
    for step in steps:
        if stages and (_is_serial([step]) if _is_serial(stages[-1]) else step.follows):
            stages[-1].append(step)
        else:
            stages.append([step])
    return stages


def _is_serial(stage: list[Step]) -> bool:
    return all(step.quick or step.count == 1 for step in stage)


def perform(stage: list[Step], workspace: Workspace, calls: _Calls) -> list[str] | None:
    """A task. Without any outcomes it returns None, which a cluster need not send back."""
    outcomes = [workspace.perform(stage[number], index) for number, index in calls]
    return [outcome for outcome in outcomes if outcome] or None
