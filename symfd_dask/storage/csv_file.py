"""Every CSV file that we write, so that text stays text and stays in its cell. Arrow spells the numbers."""

import codecs
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SPLITS = re.compile(r'[",;\t\r\n]')  # where some spreadsheet would split a cell
_ROWS_AT_ONCE = 2**15


def write_csv(partitions: Iterable[pd.DataFrame], path: str) -> None:
    """Excel needs a byte order mark for UTF-8. It is left out if all is ASCII."""
    frames = iter(partitions)
    first = next(frames)
    with open(path, "wb") as file:
        header = (",".join(map(_cell, first)) + os.linesep).encode()
        is_ascii = header.isascii()
        file.write(header)
        for frame in itertools.chain([first], frames):
            for start in range(0, len(frame), _ROWS_AT_ONCE):
                lines = _lines(frame.iloc[start : start + _ROWS_AT_ONCE])
                is_ascii &= lines.isascii()
                file.write(lines)
    if not is_ascii:
        _prepend(codecs.BOM_UTF8, path)


def _lines(frame: pd.DataFrame) -> bytes:
    cells = (_cells(values) for _, values in frame.items())
    lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    return (
        pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), os.linesep)[0].as_buffer().to_pybytes()
        + os.linesep.encode()
    )


def _cells(values: pd.Series) -> pa.Array:
    if pd.api.types.is_bool_dtype(values):
        return pc.if_else(pa.array(values), "True", "False")
    if not pd.api.types.is_numeric_dtype(values):
        codes, texts = pd.factorize(values)
        return pa.array(list(map(_cell, texts)), pa.string()).take(pa.array(codes, mask=codes < 0))
    spelled = pa.array(values, from_pandas=True).cast(pa.string())
    if pd.api.types.is_float_dtype(values):  # so that a reader does not take them for integers
        numbers = values.to_numpy(float, na_value=np.nan)
        if (is_whole := (numbers == np.floor(numbers)) & (np.abs(numbers) < 1e9)).any():
            return pc.binary_join_element_wise(spelled, pc.if_else(is_whole, ".0", ""), "")
    return spelled


def _cell(value: Any) -> str:
    """An apostrophe keeps a spreadsheet from running it as a formula."""
    text = str(value).encode("utf-8", "backslashreplace").decode()
    if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r"):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _SPLITS.search(text) else text


def _prepend(start: bytes, path: str) -> None:
    with open(path, "r+b") as file, tempfile.TemporaryFile(dir=os.path.dirname(path)) as held:
        shutil.copyfileobj(file, held)
        file.seek(0)
        held.seek(0)
        file.write(start)
        shutil.copyfileobj(held, file)
