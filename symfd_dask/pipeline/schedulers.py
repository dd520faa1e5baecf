"""Handing Dask a long list of work as a stream of small graphs, on its threads or on a cluster.

A graph of a whole stage would grow with the image. The next one is handed over before the last has
ended, so that no worker waits between them.
"""

import contextlib
import itertools
import queue
import threading
import time
import uuid
from bisect import bisect
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import cloudpickle
import dask.local
import dask.threaded
import dask.utils
from dask.task_spec import DataNode, Task, TaskRef

from symfd_dask.errors import DamagedResultError, InputError, RunError
from symfd_dask.pipeline.cluster import reaching, taking_turns, thread_count
from symfd_dask.pipeline.diagnostics import as_one_computation
from symfd_dask.storage.locations import redact
from symfd_dask.storage.retries import Value, retrying

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Graph = dict[Hashable, Task | DataNode]

_LOCAL_BATCH = 16  # items for each thread
_CLUSTER_WINDOW = 3  # items for each thread that a cluster's scheduler holds, besides the backlog
_BACKLOG_DELAY, _MOST_BACKLOG = 1.0, 10_000  # the seconds that a stage lasts before it has one, and its items
_POLL = 0.5  # seconds; also keeps a wait open to signals on every platform


class Work(NamedTuple):
    """The tasks of one item, such as a tile. The last one gives its result."""

    what: str  # for messages
    tasks: list[Task]


def task_name(purpose: str) -> str:
    """A new name, which Dask's dashboard and reports show as `purpose`."""
    return f"{purpose.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"


class _Attempt:
    """A task that retries passing faults. One that lasts becomes a RunError about `what`."""

    def __init__(self, what: str, task: Task, turns: int | None) -> None:
        self.what, self.task, self.needs, self.turns = what, task, list(task.dependencies), turns

    def __call__(self, *values: Any) -> Any:
        inputs, final = dict(zip(self.needs, values, strict=True)), RunError | InputError | MemoryError
        try:
            with taking_turns(self.turns) if self.turns else contextlib.nullcontext():
                return retrying(lambda: self.task(inputs), lambda error: not isinstance(error, final))
        except (RunError, DamagedResultError):
            raise
        except Exception as error:
            raise RunError(
                redact(f"The run failed at {self.what}: {str(error) or type(error).__name__}")
            ) from error


class Scheduler:
    within_a_task = False
    client: "Client | None" = None
    _turns: int | None = None

    def __init__(self) -> None:
        self._shared: Graph = {}

    def __enter__(self) -> "Scheduler":
        return self

    def __exit__(self, *_: object) -> None:
        """Wait for the tasks that have started."""

    def settle(self) -> None:
        """The same after a stream has failed, if more work is to follow."""

    def share(self, value: object) -> TaskRef:
        """Stands for a value that many tasks need, and that travels to each worker only once."""
        key = task_name("job")
        self._shared[key] = DataNode(key, value)
        return TaskRef(key)

    def stream(
        self, items: Iterable[Item], work_for: Callable[[list[Item]], list[Work]]
    ) -> Generator[tuple[Item, Any], None, None]:
        """Each item with its result, as they finish. `work_for` gets a batch of items at a time."""
        raise NotImplementedError

    def map(
        self, function: Callable[..., Value], items: Iterable[Item], describe: Callable[[Item], str], *first: Any
    ) -> Iterator[tuple[Item, Value]]:
        """A stream of `function(*first, item)`."""
        name, numbers = task_name(function.__name__), itertools.count()

        def work_for(batch: list[Item]) -> list[Work]:
            return [Work(describe(item), [Task((name, next(numbers)), function, *first, item)]) for item in batch]

        return self.stream(items, work_for)

    def call(self, what: str, function: Callable[..., Value], *arguments: Any) -> Value:
        """Run one task, and wait for it."""
        work = Work(what, [Task(task_name(function.__name__), function, *arguments)])
        [(_, result)] = self.stream([None], lambda _: [work])
        return result

    def _graph(self, batch: list[Work]) -> tuple[Graph, list[Hashable]]:
        graph: Graph = {}
        for what, tasks in batch:
            for task in tasks:
                attempt = _Attempt(what, task, self._turns)
                graph[task.key] = Task(task.key, attempt, *map(TaskRef, attempt.needs))
                graph |= {key: self._shared[key] for key in attempt.needs if key in self._shared}
        return graph, [work.tasks[-1].key for work in batch]


class InlineScheduler(Scheduler):
    """Dask's synchronous scheduler, for a run that is itself a task."""

    within_a_task = True

    def stream(
        self, items: Iterable[Item], work_for: Callable[[list[Item]], list[Work]]
    ) -> Generator[tuple[Item, Any], None, None]:
        waiting = iter(items)
        while batch := list(itertools.islice(waiting, _LOCAL_BATCH)):
            graph, keys = self._graph(work_for(batch))
            yield from zip(batch, dask.local.get_sync(graph, keys, callbacks=[]), strict=True)


class _Abandoned(Exception):
    """Ends the graphs of a stream that has failed or been interrupted."""


class LocalScheduler(Scheduler):
    """Dask's threaded scheduler: the kernels release the GIL, and all threads share one bank."""

    def __init__(self, workers: int) -> None:
        super().__init__()
        # Graphs that overlap must share their threads, or there would be more than the budget allows.
        self._workers, self._pool = workers, ThreadPoolExecutor(workers, "dask-worker")

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def settle(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._pool = ThreadPoolExecutor(self._workers, "dask-worker")

    def stream(
        self, items: Iterable[Item], work_for: Callable[[list[Item]], list[Work]]
    ) -> Generator[tuple[Item, Any], None, None]:
        events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        waiting, abandoned, running = iter(items), threading.Event(), 0
        events.put(("handed out", None))
        with as_one_computation() as diagnostics, contextlib.ExitStack() as threads:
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
                    elif batch := list(itertools.islice(waiting, _LOCAL_BATCH * self._workers)):
                        arguments = (batch, work_for(batch), events, abandoned, diagnostics)
                        (thread := threading.Thread(target=self._compute, args=arguments)).start()
                        threads.callback(thread.join)
                        running += 1
            finally:
                abandoned.set()

    def _compute(
        self,
        items: list[Item],
        batch: list[Work],
        events: queue.SimpleQueue[tuple[str, Any]],
        abandoned: threading.Event,
        diagnostics: list[tuple[Any, ...]],
    ) -> None:
        graph, keys = self._graph(batch)
        item_of, unstarted = dict(zip(keys, items, strict=True)), set(keys)
        place = {key: number for number, key in enumerate(graph)}

        def in_reading_order(_: Graph, state: dict[str, Any]) -> None:
            state["ready"].sort(key=place.__getitem__, reverse=True)  # strips and frames are decoded in order

        def before(key: Hashable, *_: object) -> None:
            if abandoned.is_set():
                raise _Abandoned
            unstarted.discard(key)
            if not unstarted:
                events.put(("handed out", None))

        def after(key: Hashable, result: object, *_: object) -> None:
            if key in item_of:
                events.put(("result", (item_of[key], result)))

        failure = None
        try:
            callbacks = [(None, in_reading_order, before, after, None), *diagnostics]
            dask.threaded.get(graph, keys, pool=self._pool, callbacks=callbacks, chunksize=1)
        except BaseException as error:
            failure = error
        events.put(("ended", failure))


class ClusterScheduler(Scheduler):
    client: "Client"

    def __init__(self, client: "Client", tasks_per_worker: int) -> None:
        super().__init__()
        self.client, self._turns, self._counted = client, tasks_per_worker, (0.0, 1)
        self._held: list[Future] = []

    def __exit__(self, *_: object) -> None:
        self._held.clear()

    def share(self, value: object) -> TaskRef:
        # A task rather than scattered data, so that it outlives the workers that hold it.
        content = cloudpickle.dumps(value)
        with reaching(self.client):
            self._held.append(self.client.submit(cloudpickle.loads, content, key=task_name("job")))
        return TaskRef(self._held[-1].key)

    def stream(
        self, items: Iterable[Item], work_for: Callable[[list[Item]], list[Work]]
    ) -> Generator[tuple[Item, Any], None, None]:
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        running: dict[Future, tuple[Item, str]] = {}
        waiting, backlog = iter(items), _Backlog()
        try:
            while True:
                threads = self._threads()
                room = _CLUSTER_WINDOW * threads + backlog.size() - len(running)
                if room >= threads and (batch := list(itertools.islice(waiting, room))):
                    graph, keys = self._graph(works := work_for(batch))
                    with reaching(self.client):
                        futures = self.client.get(graph, keys, sync=False)
                    for future, item, work in zip(futures, batch, works, strict=True):
                        running[future] = item, work.what
                        future.add_done_callback(finished.put)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_POLL)
                except queue.Empty:
                    continue
                item, what = running.pop(future)
                backlog.note_finished()
                yield item, self._result(what, future)
        except DamagedResultError:  # which is repaired next; a cancelled task could not be waited for
            for future in running:
                with contextlib.suppress(Exception):
                    future.exception()
            raise
        finally:
            if running and self.client.status == "running":
                with contextlib.suppress(OSError):  # what has ended the stream matters more
                    self.client.cancel(list(running))

    def _threads(self) -> int:
        """Asked again every second, since a cluster may grow. One with no workers yet still gets work."""
        if time.monotonic() - self._counted[0] > 1:
            self._counted = time.monotonic(), max(thread_count(self.client), 4)
        return self._counted[1]

    def _result(self, what: str, future: "Future") -> Any:
        try:
            with reaching(self.client):
                return future.result()
        except (RunError, DamagedResultError):
            raise
        except Exception as error:  # the task killed its workers
            raise RunError(redact(f"The run failed at {what}: {type(error).__name__}: {error}")) from error
        finally:
            future.release()


class _Backlog:
    """How many further items the scheduler must see for an adaptive cluster to grow.

    Dask asks for the workers that would do all that it holds within its target duration. So it is given three
    times the items that were finished in the last such duration. A stage that ends at once asks for none.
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
