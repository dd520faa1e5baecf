"""Taking an output for one run: what may be written over, and by whom at a time.

Object stores and some network file systems have no locks. There every task checks, before it writes,
that the result is still its own run's.
"""

import contextlib
import os
from collections.abc import Iterator

from symfd_dask.errors import InputError
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import CLAIMED, WORK
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import is_url, overlaps, redact
from symfd_dask.storage.locks import has_locks, lock_folder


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
