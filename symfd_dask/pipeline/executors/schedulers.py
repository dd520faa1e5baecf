"""Handing Dask a long list of calls as a stream of small graphs, on its threads or on a cluster.

A graph of a whole stage would grow with the image. The next one is handed over before the last has
ended, so that no worker waits between them.
"""

import contextlib
import itertools
import math
import queue
import threading
import time
import uuid
from bisect import bisect
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import dask.threaded
import dask.utils
from dask.callbacks import local_callbacks
from dask.task_spec import Task, TaskRef

from symfd_dask.errors import DamagedResultError, InputError, RunError
from symfd_dask.pipeline.executors.cluster import ClientLike, connected, reaching, taking_turns, thread_count
from symfd_dask.pipeline.executors.resources import available_cores, checked_workers
from symfd_dask.storage.locations import redact
from symfd_dask.storage.retries import Value, retrying

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")

_LOCAL_BATCH = 16  # tasks for each thread
_CLUSTER_WINDOW = 4  # tasks for each thread that a cluster's scheduler holds, besides the backlog
_BACKLOG_DELAY, _MOST_BACKLOG = 1.0, 10_000  # the seconds that a stage lasts before it has one, and its tasks
_POLL = 0.5  # seconds; also keeps a wait open to signals on every platform
_START, _START_STATE, _PRETASK, _POSTTASK, _FINISH = range(5)  # Dask's callbacks


def attempt(what: str, function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function, and again after a passing fault. One that lasts becomes a RunError about `what`."""
    final = RunError | InputError | MemoryError
    try:
        return retrying(partial(function, *arguments), lambda error: not isinstance(error, final))
    except (RunError, DamagedResultError):
        raise
    except Exception as error:
        raise RunError(redact(f"The run failed at {what}: {str(error) or type(error).__name__}")) from error


@dataclass(frozen=True, eq=False)
class _Call:
    what: str  # for messages
    function: Callable[..., Any]
    item: Any
    retry: bool

    def __call__(self, *shared: Any) -> Any:
        if self.retry:
            return attempt(self.what, self.function, *shared, self.item)
        return self.function(*shared, self.item)


def _unique(name: str) -> str:
    """Dask's dashboard and reports show it as `name`."""
    return f"{name.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"


class Scheduler:
    """Makes the calls in turn, in this thread: for objects in memory, and for a run that is itself a task."""

    client: "Client | None" = None
    is_inline = True

    def __enter__(self) -> "Scheduler":
        return self

    def __exit__(self, *_: object) -> None:
        self.settle()

    def settle(self) -> None:
        """Wait for the tasks that have started, as after a failure."""

    def threads(self) -> int:
        return 1

    def share(self, value: object) -> Any:
        """Stands for a value that many tasks need, and that travels to each worker only once."""
        return value

    def map(
        self,
        function: Callable[..., Value],
        items: Iterable[Item],
        describe: Callable[[Item], str],
        *shared: Any,
        name: str | None = None,
        retry: bool = True,
    ) -> Generator[tuple[Item, Value], None, None]:
        """Each item with `function(*shared, item)`, as they finish. Items are taken only as there is room."""
        calls = (_Call(describe(item), function, item, retry) for item in items)
        return self._stream(_unique(name or function.__name__), calls, shared)

    def call(self, what: str, function: Callable[..., Value], *arguments: Any) -> Value:
        """Run one task, and wait for it."""
        [(_, result)] = self.map(_last_applied, [function], lambda _: what, *arguments, name=function.__name__)
        return result

    def _stream(self, name: str, calls: Iterator[_Call], shared: tuple[Any, ...]) -> Generator[Any, None, None]:
        return ((call.item, call(*shared)) for call in calls)


def _last_applied(*values: Any) -> Any:
    return values[-1](*values[:-1])


class _Abandoned(Exception):
    """Ends the graphs of a stream that has failed or been interrupted."""


class LocalScheduler(Scheduler):
    """Dask's threaded scheduler: the kernels release the GIL, and all threads share one bank."""

    is_inline = False

    def __init__(self, workers: int) -> None:
        # Graphs that overlap must share their threads, or there would be more than the budget allows.
        self._workers, self._pool = workers, ThreadPoolExecutor(workers, "dask-worker")

    def settle(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._pool = ThreadPoolExecutor(self._workers, "dask-worker")

    def threads(self) -> int:
        return self._workers

    def _stream(self, name: str, calls: Iterator[_Call], shared: tuple[Any, ...]) -> Generator[Any, None, None]:
        events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        keyed, abandoned, running = (((name, at), call) for at, call in enumerate(calls)), threading.Event(), 0
        events.put(("handed out", None))
        with _as_one_computation() as diagnostics, contextlib.ExitStack() as threads:
            try:
                while running or not events.empty():
                    try:
                        event, value = events.get(timeout=_POLL)
                    except queue.Empty:
                        continue
                    if event == "result":
                        yield value
                    elif event == "ended":
                        running -= 1
                        if value:
                            raise value
                    elif batch := dict(itertools.islice(keyed, _LOCAL_BATCH * self._workers)):
                        arguments = (batch, shared, events, abandoned, diagnostics)
                        (thread := threading.Thread(target=self._compute, args=arguments)).start()
                        threads.callback(thread.join)
                        running += 1
            finally:
                abandoned.set()

    def _compute(
        self,
        batch: dict[Hashable, _Call],
        shared: tuple[Any, ...],
        events: queue.SimpleQueue[tuple[str, Any]],
        abandoned: threading.Event,
        diagnostics: list[tuple[Any, ...]],
    ) -> None:
        graph, unstarted = {key: Task(key, partial(call, *shared)) for key, call in batch.items()}, set(batch)

        def in_reading_order(_: object, state: dict[str, Any]) -> None:
            state["ready"].sort(reverse=True)  # strips and frames are decoded in order

        def before(key: Hashable, *_: object) -> None:
            if abandoned.is_set():
                raise _Abandoned
            unstarted.discard(key)
            if not unstarted:
                events.put(("handed out", None))

        def after(key: Hashable, result: object, *_: object) -> None:
            events.put(("result", (batch[key].item, result)))

        failure = None
        try:
            callbacks = [(None, in_reading_order, before, after, None), *diagnostics]
            dask.threaded.get(graph, list(graph), pool=self._pool, callbacks=callbacks, chunksize=1)
        except BaseException as error:
            failure = error
        events.put(("ended", failure))


@contextlib.contextmanager
def _as_one_computation() -> Iterator[list[tuple[Any, ...]]]:
    """Callbacks for graphs that overlap in time. Through them `dask.diagnostics` see one start and one finish."""
    lock, last = threading.Lock(), dict[int, tuple[Any, ...]]()

    def tell(event: int, arguments: tuple[Any, ...]) -> None:
        for callback in active:
            if callback[event]:
                callback[event](*arguments)

    def relay(event: int) -> Callable[..., None]:
        def heard(*arguments: Any) -> None:
            with lock:
                if event in (_PRETASK, _POSTTASK) or (event != _FINISH and event not in last):
                    tell(event, arguments)
                last[event] = arguments

        return heard

    with local_callbacks() as active:
        failed = True
        try:
            yield [tuple(map(relay, range(5)))] if active else []
            failed = False
        finally:
            if _FINISH in last:
                tell(_FINISH, (*last[_FINISH][:2], failed))


class ClusterScheduler(Scheduler):
    client: "Client"
    is_inline = False

    def __init__(self, client: "Client", tasks_per_worker: int) -> None:
        self.client, self._turns, self._counted = client, tasks_per_worker, (-math.inf, 1)

    def threads(self) -> int:
        """Asked again every second, since a cluster may grow. One with no workers yet still gets work."""
        if time.monotonic() - self._counted[0] > 1:
            self._counted = time.monotonic(), thread_count(self.client) or 4
        return self._counted[1]

    def share(self, value: object) -> "Future":
        # A task rather than scattered data, so that it outlives the workers that hold it.
        content = cloudpickle.dumps(value)
        with reaching(self.client):
            return self.client.submit(cloudpickle.loads, content, key=_unique("job"))

    def _stream(self, name: str, calls: Iterator[_Call], shared: tuple[Any, ...]) -> Generator[Any, None, None]:
        from distributed import Future

        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        running: dict[Future, _Call] = {}
        keyed, backlog = (((name, at), call) for at, call in enumerate(calls)), _Backlog()
        inputs = [TaskRef(value.key) if isinstance(value, Future) else value for value in shared]
        try:
            while True:
                # Each graph and each fetch costs several tasks' worth, so both take many at once.
                window = _CLUSTER_WINDOW * max(self.threads(), 4) + backlog.size()
                if len(running) <= window // 2 and (batch := dict(itertools.islice(keyed, window - len(running)))):
                    graph = {key: Task(key, _in_turn, self._turns, call, *inputs) for key, call in batch.items()}
                    with reaching(self.client):
                        futures = self.client.get(graph, list(graph), sync=False)
                    for future in futures:
                        running[future] = batch[future.key]
                        future.add_done_callback(finished.put)
                if not running:
                    return
                with contextlib.suppress(queue.Empty):
                    done = [finished.get(timeout=_POLL), *(finished.get() for _ in range(finished.qsize()))]
                    for future, result in zip(done, self._results(done, running), strict=True):
                        backlog.note_finished()
                        yield running.pop(future).item, result
        except DamagedResultError:  # which is repaired next; a cancelled task could not be waited for
            for future in running:
                with contextlib.suppress(Exception):
                    future.exception()
            raise
        finally:
            if running and self.client.status == "running":
                with contextlib.suppress(OSError):  # what has ended the stream matters more
                    self.client.cancel(list(running))

    def _results(self, done: "list[Future]", calls: "dict[Future, _Call]") -> list[Any]:
        try:
            with reaching(self.client):
                wanted = [None if future.type is type(None) else future for future in done]
                return self.client.gather(wanted) if any(wanted) else wanted
        except (RunError, DamagedResultError):
            raise
        except Exception as error:  # a task has killed its workers
            what = calls[next((future for future in done if future.status != "finished"), done[0])].what
            raise RunError(redact(f"The run failed at {what}: {type(error).__name__}: {error}")) from error


def _in_turn(turns: int, call: _Call, *shared: Any) -> Any:
    with taking_turns(turns):
        return call(*shared)


class _Backlog:
    """How many further tasks the scheduler must see for an adaptive cluster to grow.

    Dask asks for the workers that would do all that it holds within its target duration. So it is given three
    times the tasks that were finished in the last such duration. A stage that ends at once asks for none.
    """

    def __init__(self) -> None:
        self._span = dask.utils.parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        self._finished = deque[float](maxlen=_MOST_BACKLOG)

    def note_finished(self) -> None:
        self._finished.append(time.monotonic())

    def size(self) -> int:
        until = time.monotonic() - _BACKLOG_DELAY
        return min(3 * (bisect(self._finished, until) - bisect(self._finished, until - self._span)), _MOST_BACKLOG)


def scheduler_for(client: "Client | None", workers: int) -> Scheduler:
    return ClusterScheduler(client, workers) if client else LocalScheduler(workers)


@contextlib.contextmanager
def scheduling(client: ClientLike, workers: int | None, progress: bool) -> Iterator[Scheduler]:
    """For work that needs no plan, from the arguments of a public call."""
    workers = checked_workers(workers)
    with (
        connected(client, workers, progress=progress) as cluster,
        scheduler_for(cluster, workers or available_cores()) as scheduler,
    ):
        yield scheduler
