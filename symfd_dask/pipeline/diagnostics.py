"""Showing graphs that overlap in time to `dask.diagnostics`, whose callbacks expect one at a time."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from dask.callbacks import local_callbacks

_START, _START_STATE, _PRETASK, _POSTTASK, _FINISH = range(5)


@contextlib.contextmanager
def as_one_computation() -> Iterator[list[tuple[Any, ...]]]:
    """Callbacks for each graph. Through them the user's see one start, every task, and one finish."""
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
