"""Taking an output for one run: what may be written over, and by whom at a time.

Object stores and some network file systems have no locks. There every task checks, before it writes,
that the result is still its own run's.
"""

import contextlib
import errno
import os
from collections.abc import Iterator

import filelock

from symfd_dask.errors import InputError
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import CLAIMED, WORK
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url, overlaps, redact

_WHOLE = "run"
# The last is Linux' ENOTSUPP.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}


def check_output(location: str, inputs: list[str]) -> None:
    """Refuse an output that is not new, empty or one of our results, or that an input overlaps."""
    name = redact(location)
    for source in inputs:
        if overlaps(location, source):
            raise InputError(
                f"The output {name} overlaps the input {redact(source)}, in upper or lower case. Choose another "
                "output."
            )
    folder = Folder(location)
    try:
        if folder.filesystem.isfile(folder.path()):
            raise InputError(f"The output {name} is an existing file, which is never overwritten.")
        entries = folder.names()
    except OSError as error:
        raise InputError(f"Cannot write to {name}: {error.strerror or error}.") from None
    if entries and WORK not in entries and not is_result(location):
        raise InputError(
            f"{name} exists and is not a symfd result, so it is never overwritten. Choose another output."
        )


@contextlib.contextmanager
def claim(location: str, part: tuple[int, int] | None) -> Iterator[tuple[contextlib.ExitStack, bool]]:
    """Hold the output for a whole run, or for one part of it.

    Yields a stack, and whether anything is locked. Close the stack once the store exists: until then,
    other parts wait.
    """
    with contextlib.ExitStack() as running, contextlib.ExitStack() as setting_up:
        try:
            Folder(location).write(CLAIMED)
            if locked := not is_url(location) and has_locks(os.path.join(location, CLAIMED)):
                lock_folder(os.path.join(location, WORK), part, running, setting_up)
        except OSError as error:
            raise InputError(f"Cannot write to {redact(location)}: {error.strerror or error}.") from None
        yield setting_up, locked


def has_locks(path: str) -> bool:
    """Where there are none, filelock would fail, or use marker files that a killed job leaves behind."""
    if os.name != "posix":
        return True
    import fcntl

    with open(path, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


def lock_folder(
    folder: str, part: tuple[int, int] | None, running: contextlib.ExitStack, setting_up: contextlib.ExitStack
) -> None:
    def lock(name: str, timeout: float = 0) -> filelock.BaseFileLock:
        return filelock.FileLock(os.path.join(folder, f"{name}.lock"), timeout=timeout)

    setting_up.enter_context(lock("setup", timeout=-1))
    # A whole run excludes every other; a part excludes only a whole run and its own twin.
    parts = [name.removesuffix(".lock") for name in os.listdir(folder) if name.startswith("part-")]
    try:
        for rival in [_WHOLE] if part else parts:
            with lock(rival):
                pass
        running.enter_context(lock(f"part-{part[0]}-of-{part[1]}" if part else _WHOLE))
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {os.path.dirname(folder)}. Wait for it to end, or choose another output."
        ) from None
