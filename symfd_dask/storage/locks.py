"""The operating system's locks on a folder, for a whole job or one part. A killed job leaves none behind."""

import contextlib
import errno
import os

import filelock

from symfd_dask.errors import InputError

_WHOLE = "run"
_NO_LOCKS = {
    errno.ENOSYS,
    errno.ENOLCK,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,
    errno.EINVAL,
    524,
}  # the last is Linux' ENOTSUPP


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
