"""The package's errors."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the caller can put right: a parameter, a file or an output path."""


class RunError(RuntimeError):
    """A run that started and could not finish. Running it again resumes it."""


class IncompleteResultError(InputError):
    """A result whose run has not finished."""


class DamagedResultError(InputError):
    """A file of a result is lost, cut short or changed.

    Attributes
    ----------
    file : str
        Its path or URL.
    problem : str
        What is wrong with it.
    """

    def __init__(self, file: str, problem: str) -> None:
        super().__init__(file, problem)
        self.file, self.problem = file, problem

    def __str__(self) -> str:
        return (
            f"The result is damaged: {self.file} {self.problem}. Run its command again to repair it, or copy it "
            "again, whole."
        )


def install_hint(extra: str) -> str:
    return f'Install the {extra} extra: pip install "symfd-dask[{extra}]".'


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or else all of them."""
    options = list(known)
    nearest = difflib.get_close_matches(word.lower(), options, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(options)}."
