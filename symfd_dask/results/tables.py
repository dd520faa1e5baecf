"""A result's tables: folders of Parquet files, each named after the number of its first row."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.errors import InputError
from symfd_dask.objects.curves import Columns
from symfd_dask.objects.pixels import KIND_COLUMNS, KINDS
from symfd_dask.results.store import Store
from symfd_dask.storage.files import Folder, beside
from symfd_dask.storage.locations import is_web, redact

_PART = re.compile(r"part-\d+\.parquet")


def write_part(folder: Folder, table: str, columns: Columns, first_row: int) -> None:
    content, kinds = pa.BufferOutputStream(), [name for name in columns if name in KIND_COLUMNS]
    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}  # NaN becomes null
    arrays |= {name: pa.DictionaryArray.from_arrays(arrays[name], KINDS) for name in kinds}
    pq.write_table(pa.table(arrays), content, compression="snappy", use_dictionary=kinds)
    folder.write(part_name(table, first_row), content.getvalue())


def part_names(store: Store, table: str) -> list[str]:
    folder = store.folder
    if is_web(folder.location):  # a server need not list them, but each part's length gives the next one's name
        names, rows = [], 0
        while (name := part_name(table, rows)) not in names and beside(folder.location, [f"/{name}"]):
            names.append(name)
            rows = _end_of(name, folder)
    else:
        names = [f"objects/{table}/{name}" for name in folder.names(f"objects/{table}") if _PART.fullmatch(name)]
    recorded = store.manifest.objects and store.manifest.objects.parts  # version 1 has no count
    if names[:1] != [part_name(table, 0)] or (recorded and len(names) != recorded[table]):
        raise _incomplete(folder, table)
    return names


def first_row_of(name: str) -> int:
    return int(name.removesuffix(".parquet").rpartition("-")[2])


def _metadata(name: str, folder: Folder) -> Any:
    with folder.filesystem.open(folder.path(name), "rb") as file:
        return pq.read_metadata(file)


def _end_of(name: str, folder: Folder) -> int:
    return first_row_of(name) + _metadata(name, folder).num_rows


def part_name(table: str, first_row: int) -> str:
    return f"objects/{table}/part-{first_row:013d}.parquet"


def _incomplete(folder: Folder, table: str) -> InputError:
    return InputError(f"{redact(folder.location)} lacks some files of its {table} table. Copy it again, whole.")


def _read(name: str, folder: Folder, only: list[str] | None = None) -> pa.Table:
    content = pa.BufferReader(folder.filesystem.cat_file(folder.path(name)))
    return pq.ParquetFile(content).read(only, use_threads=False)


def read_columns(name: str, folder: Folder) -> Columns:
    """As `write_part` takes them. For a small part, that is several times as fast as a data frame."""
    table, columns = _read(name, folder), {}
    for column, values in zip(table.column_names, table.columns, strict=True):
        if column in KIND_COLUMNS:
            values = values.combine_chunks()
            codes = np.array([KINDS.index(kind) for kind in values.dictionary.to_pylist()], np.int8)
            columns[column] = codes[values.indices.to_numpy()]
        else:
            columns[column] = values.to_numpy()
    return columns


def read_part(name: str, folder: Folder, only: list[str] | None = None) -> pd.DataFrame:
    frame = _read(name, folder, only).to_pandas(use_threads=False)
    first_row = first_row_of(name)
    frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    for column in frame:
        if column in KIND_COLUMNS and frame[column].cat.categories.tolist() != list(KINDS):
            frame[column] = frame[column].cat.set_categories(KINDS)
    return frame


def read_parts(store: Store, table: str, only: list[str] | None = None) -> Iterator[pd.DataFrame]:
    folder, rows = store.folder, 0
    for name in part_names(store, table):
        if name != part_name(table, rows):
            raise _incomplete(folder, table)
        frame = read_part(name, folder, only)
        rows += len(frame)
        yield frame


def part_bounds(name: str, folder: Folder, columns: list[str]) -> np.ndarray:
    """The least and the greatest value of each column."""
    metadata = _metadata(name, folder)
    indices, bounds = [metadata.schema.names.index(own) for own in columns], np.full((2, len(columns)), np.nan)
    for group in map(metadata.row_group, range(metadata.num_row_groups if metadata.num_rows else 0)):
        statistics = [group.column(index).statistics for index in indices]
        bounds[0] = np.fmin(bounds[0], [own.min for own in statistics])
        bounds[1] = np.fmax(bounds[1], [own.max for own in statistics])
    return bounds


def lazy_table(store: Store, table: str) -> Any:
    import dask
    import dask.dataframe as dd

    folder, names = store.folder, part_names(store, table)
    parts = [dask.delayed(read_part)(name, folder) for name in names]
    return dd.from_delayed(parts, meta=read_part(names[0], folder).iloc[:0], verify_meta=False)
