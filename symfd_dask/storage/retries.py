"""Trying again after a fault that may pass."""

import errno
import os
import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

RETRY_DELAYS = (0.1, 0.5, 2.0)  # seconds
_LONGEST_WAIT = 20.0  # whatever a server asks for
_PASSING = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT}


def retrying(function: Callable[[], Value], may_pass: Callable[[Exception], bool]) -> Value:
    for delay in RETRY_DELAYS:
        try:
            return function()
        except Exception as error:
            if not may_pass(error):
                raise
            time.sleep(wait_after(error, delay))
    return function()


def wait_after(error: Exception, delay: float) -> float:
    return max(delay, min(getattr(error, "retry_after", 0), _LONGEST_WAIT))


def is_disk_hiccup(error: Exception) -> bool:
    """What a network file system raises while its server is away."""
    return isinstance(error, OSError) and error.errno in _PASSING


def is_in_use(error: Exception) -> bool:
    """Windows forbids replacing or removing a file while a viewer, a backup or a virus scanner has it open."""
    return isinstance(error, PermissionError)


def replace_file(new: str, target: str) -> None:
    try:
        retrying(lambda: os.replace(new, target), is_in_use)
    except PermissionError as error:
        reason = f"{error.strerror}; if another program has {os.path.basename(target)} open, close it"
        raise PermissionError(error.errno, reason, target) from None
