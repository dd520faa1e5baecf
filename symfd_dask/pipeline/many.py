"""Many runs on one scheduler: small images side by side, as a task each, and large ones one after another."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from symfd_dask.errors import RunError
from symfd_dask.pipeline.cluster import SchedulerLostError, thread_count
from symfd_dask.pipeline.execution import Run
from symfd_dask.pipeline.planning import Plan
from symfd_dask.pipeline.resources import available_cores
from symfd_dask.pipeline.schedulers import InlineScheduler, Scheduler, scheduler_for
from symfd_dask.storage.locations import redact

if TYPE_CHECKING:
    from distributed import Client

Outcome = dict[str, Any]  # a run's summary, with its status
_SMALL = 2048 * 2048  # pixels; such an image has too few tiles to keep many workers busy
_LEAST_TILE = 512 * 512
_opening = threading.Lock()  # readers change the warning filters, which all threads share


class _Planned(NamedTuple):
    """It holds no open image, since many wait for their turn, and each would keep its file and its pixels."""

    name: str
    prepare: Callable[[], Run]
    plan: Plan
    small: bool


def run_all(
    runs: Mapping[str, Callable[[], Run]], client: "Client | None", progress: bool
) -> Iterator[tuple[str, Outcome]]:
    """Each run's outcome, as they finish."""
    refused: dict[str, Outcome] = {}
    threads = thread_count(client) if client else available_cores()

    def planned() -> Iterator[_Planned]:
        for name, prepare in runs.items():
            try:
                run = _opened(prepare)
                pixels = math.prod(run.request.image.shape)
                small = pixels <= _SMALL and len(runs) >= min(threads, pixels / _LEAST_TILE)
                yield _Planned(name, prepare, run.plan(client, side_by_side=small), small)
            except SchedulerLostError:
                raise
            except Exception as error:  # whatever is wrong with one image must not cost the others
                refused[name] = _failure(error)

    for workers, group in itertools.groupby(planned(), lambda item: item.small and item.plan.workers):
        items = iter(group)
        if workers:
            yield from _side_by_side(items, client, workers)
        for item in items:
            yield item.name, _outcome(item, scheduler_for(client, item.plan.workers), progress)
    yield from refused.items()


def _side_by_side(
    group: Iterator[_Planned], client: "Client | None", workers: int
) -> Iterator[tuple[str, Outcome]]:
    """If one kills its workers, those that were under way are run again, each alone."""
    under_way: dict[str, _Planned] = {}
    noted = (under_way.setdefault(item.name, item) for item in group)
    try:
        with scheduler_for(client, workers) as scheduler:
            for item, outcome in scheduler.map(_run_image, noted, lambda item: item.name):
                yield under_way.pop(item.name).name, outcome
    except SchedulerLostError:
        raise
    except RunError:
        for item in under_way.values():
            yield item.name, _outcome(item, scheduler_for(client, workers), False)


def _opened(prepare: Callable[[], Run]) -> Run:
    with _opening:
        return prepare()


def _run_image(item: _Planned) -> Outcome:
    return _outcome(item, InlineScheduler(), False)


def _outcome(item: _Planned, scheduler: Scheduler, progress: bool) -> Outcome:
    try:
        result = _opened(item.prepare).execute(item.plan, scheduler, progress, time.perf_counter())
    except SchedulerLostError:
        raise
    except Exception as error:
        return _failure(error)
    return result.summary | {"output": item.name, "status": "ok" if result.complete else "partial"}


def _failure(error: Exception) -> Outcome:
    return {"status": "failed", "error": redact(str(error) or type(error).__name__)}
