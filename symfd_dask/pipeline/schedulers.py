"""Running tasks on local threads or on a Dask cluster, a bounded number at a time.

Every task is `function(job, *arguments)`. The job travels to each worker once, and only small
values come back.
"""

import contextlib
import itertools
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle

from symfd_dask.errors import InputError, RunError
from symfd_dask.pipeline.cluster import taking_turns
from symfd_dask.storage.locations import redact
from symfd_dask.storage.retries import retrying

_TASKS_PER_THREAD = 3
_CONNECT_TIMEOUT = 15  # seconds
_POLL = 0.5  # seconds; also keeps the wait open to signals on every platform


def attempt(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, retrying passing faults. One that lasts becomes a RunError about `what`."""
    final = RunError | InputError | MemoryError
    try:
        return retrying(lambda: function(*arguments), lambda error: not isinstance(error, final))
    except RunError:
        raise
    except Exception as error:
        raise RunError(redact(f"The run failed at {what}: {str(error) or type(error).__name__}")) from error


class Scheduler:
    job: Any = None

    def begin(self, job: Any) -> None:
        """Set the job that later tasks get."""
        self.job = job

    def call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run one task, and wait for it."""
        raise NotImplementedError

    def map(
        self, name: Callable[[int], str], function: Callable[..., Any], indices: Iterable[int], *arguments: Any
    ) -> Iterator[Any]:
        """The results of `function(job, index, *arguments)`, as they finish."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, int] = {}
        waiting = iter(indices)
        try:
            while True:
                room = max(_TASKS_PER_THREAD * self._threads() - len(running), 0)
                for index in itertools.islice(waiting, room):
                    future = self._submit(name(index), function, index, *arguments)
                    running[future] = index
                    future.add_done_callback(finished.put)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_POLL)
                except queue.Empty:
                    continue
                yield self._result(name(running.pop(future)), future)
        finally:
            for future in running:
                future.cancel()

    def close(self) -> None:
        """Wait for the tasks that have started."""

    def _threads(self) -> int:
        raise NotImplementedError

    def _submit(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        raise NotImplementedError

    def _result(self, what: str, future: Any) -> Any:
        return future.result()


class LocalScheduler(Scheduler):
    """Threads of this process: the kernels release the GIL, and all share one bank."""

    def __init__(self, workers: int) -> None:
        self._workers, self._pool = workers, ThreadPoolExecutor(workers, "symfd")

    def call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return attempt(what, function, self.job, *arguments)  # in this thread, where Ctrl-C reaches it

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _threads(self) -> int:
        return self._workers

    def _submit(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(attempt, what, function, self.job, *arguments)


class ClusterScheduler(Scheduler):
    def __init__(self, client: Any, tasks_per_worker: int) -> None:
        self._client, self._tasks_per_worker, self._counted = client, tasks_per_worker, (0.0, 1)

    def begin(self, job: Any) -> None:
        # A task rather than scattered data, so that the job outlives the workers that hold it.
        self.job = self._client.submit(_unpack, cloudpickle.dumps(job), self._tasks_per_worker, pure=False)

    def call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        future = self._submit(what, function, *arguments)
        try:
            return self._result(what, future)
        finally:
            future.cancel()

    def _threads(self) -> int:
        """Asked again every second, since a cluster may grow. One with no workers yet still gets work."""
        if time.monotonic() - self._counted[0] > 1:
            self._counted = time.monotonic(), max(sum(self._client.nthreads().values()), 4)
        return self._counted[1]

    def _submit(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(_run_remotely, what, function, self.job, *arguments, pure=False)

    def _result(self, what: str, future: Any) -> Any:
        try:
            return future.result()
        except RunError:
            raise
        except Exception as error:  # the task killed its workers, or the scheduler has gone
            raise RunError(redact(f"The run failed at {what}: {type(error).__name__}: {error}")) from error


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The client itself, or one for a scheduler's address that is closed afterwards."""
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client must be a distributed.Client or a scheduler's address, not {client!r}.")
        yield client
        return
    from distributed import Client

    try:
        own = Client(client, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(redact(f"Cannot reach a Dask scheduler at {client}: {error}")) from None
    with own:
        yield own


class _Parcel:
    """Hides the job's contents from Dask, which would otherwise look for collections in it."""

    def __init__(self, job: Any, tasks_per_worker: int) -> None:
        self.job, self.tasks_per_worker = job, tasks_per_worker


def _unpack(content: bytes, tasks_per_worker: int) -> _Parcel:
    return _Parcel(cloudpickle.loads(content), tasks_per_worker)


def _run_remotely(what: str, function: Callable[..., Any], parcel: _Parcel, *arguments: Any) -> Any:
    with taking_turns(parcel.tasks_per_worker):
        return attempt(what, function, parcel.job, *arguments)
