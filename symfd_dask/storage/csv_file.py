"""Every CSV file that we write, so that text stays text and stays in its cell."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pandas as pd

# Python's writer quotes a cell only for the delimiter and for the characters of its line end. With these, it also
# quotes a lone carriage return, and what other spreadsheets split at.
_LINE_END = "\r\n;\t\uffff"


def write_csv(partitions: Iterable[pd.DataFrame], path: str, later_texts: Iterable[str] = ()) -> None:
    """Excel needs a byte order mark for UTF-8. It is left out if the first part and `later_texts` are ASCII."""
    frames = iter(partitions)
    first = next(frames)
    is_ascii = all(map(str.isascii, chain(first, _texts(first), later_texts)))
    with open(
        path, "w", encoding="utf-8" if is_ascii else "utf-8-sig", errors="backslashreplace", newline=""
    ) as file:
        for frame in chain([first], frames):
            safe = {
                name: frame[name].astype("category").map(_guarded, na_action="ignore")
                for name in _text_columns(frame)
            }
            header = list(map(_guarded, frame)) if frame is first else False
            text = frame.assign(**safe).to_csv(header=header, index=False, lineterminator=_LINE_END)
            file.write(text.replace(_LINE_END, os.linesep))


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]


def _texts(frame: pd.DataFrame) -> Iterator[str]:
    return (str(value) for name in _text_columns(frame) for value in frame[name].unique())


def _guarded(value: Any) -> str:
    """Keep a spreadsheet from running it as a formula."""
    text = str(value).replace(_LINE_END[-1], "\ufffd")
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r") else text
