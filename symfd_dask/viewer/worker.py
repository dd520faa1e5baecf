"""Work off the interface's thread. Only the latest piece counts."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal

from symfd_dask.errors import InputError, RunError

NOTE, WARNING, ERROR = "note", "warning", "error"
Say = Callable[[str, str], Any]  # a text, and one of those three
_listening = threading.local()


class Stale(Exception):
    """The work is no longer wanted."""


@contextlib.contextmanager
def plainly(say: Say) -> Iterator[None]:
    """This thread's errors and warnings become messages."""
    if not isinstance(warnings.showwarning, _Relay):
        warnings.showwarning = _Relay(warnings.showwarning)
    warnings.filterwarnings("always", category=UserWarning, module="symfd_dask")
    earlier, _listening.say = getattr(_listening, "say", None), say
    try:
        yield
    except Stale:
        pass
    except (InputError, RunError, OSError, MemoryError) as error:
        say(str(error) or "Out of memory.", ERROR)
    except Exception as error:
        logging.getLogger(__name__).exception("Unexpected error")
        say(f"Unexpected {type(error).__name__}: {error}", ERROR)
    finally:
        _listening.say = earlier


class _Relay:
    """`catch_warnings` would also catch those of other threads."""

    def __init__(self, others: Callable[..., None]) -> None:
        self._others = others

    def __call__(self, message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is UserWarning and (say := getattr(_listening, "say", None)):
            say(str(message), WARNING)
        else:
            self._others(message, category, *where, **more)


class Job:
    def __init__(self, worker: "Worker", work: Callable[["Job"], Any]) -> None:
        self._worker, self.work, self.wanted = worker, work, True

    def check(self) -> None:
        if not self.wanted:
            raise Stale

    def deliver(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Call this on the interface's thread, if the job is still wanted by then."""
        self._worker.post(lambda: self.wanted and function(*arguments))

    def say(self, text: str, level: str = NOTE) -> None:
        self.deliver(self._worker.say, text, level)


class Worker(QObject):
    """One thread. A new job waits for the running one to notice that it is stale."""

    idle = Signal()
    _posted = Signal(object)

    def __init__(self, say: Say, parent: QObject) -> None:
        super().__init__(parent)
        self.say = say
        self._running: Job | None = None
        self._waiting: Job | None = None
        self._posted.connect(self._call, Qt.ConnectionType.QueuedConnection)

    @property
    def busy(self) -> bool:
        return self._running is not None

    def start(self, work: Callable[[Job], Any]) -> None:
        self.drop()
        self._waiting = Job(self, work)
        if not self.busy:
            self._next()

    def drop(self) -> None:
        self._waiting = None
        if self._running:
            self._running.wanted = False

    def post(self, call: Callable[[], Any]) -> None:
        try:
            self._posted.emit(call)
        except RuntimeError:  # the panel is gone
            self.drop()

    def _call(self, call: Callable[[], Any]) -> None:
        with plainly(self.say):
            call()

    def _next(self) -> None:
        self._running, self._waiting = self._waiting, None
        if self._running:
            threading.Thread(target=self._do, args=[self._running], daemon=True).start()
        else:
            self.idle.emit()

    def _do(self, job: Job) -> None:
        with plainly(job.say):
            job.work(job)
        self.post(self._next)
