"""A result's tables: folders of Parquet files, each named after the number of its first row."""

import io
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.io.locations import Folder
from symfd_dask.objects.curves import KINDS

TABLES = ("points", "curves")


def write_part(folder: Folder, table: str, frame: pd.DataFrame, first_row: int) -> None:
    content = pa.BufferOutputStream()
    kinds = [name for name in frame if name.endswith("kind")]
    columns = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    pq.write_table(columns, content, compression="snappy", use_dictionary=kinds)
    folder.write(f"objects/{table}/part-{first_row:013d}.parquet", content.getvalue())


def part_names(folder: Folder, table: str) -> list[str]:
    return [f"objects/{table}/{name}" for name in folder.names(f"objects/{table}") if name.endswith(".parquet")]


def read_part(name: str, folder: Folder, only: list[str] | None = None) -> pd.DataFrame:
    content = io.BytesIO(folder.filesystem.cat_file(folder.path(name)))
    frame = pq.ParquetFile(content).read(only, use_threads=False).to_pandas(use_threads=False)
    first_row = int(name.removesuffix(".parquet").rpartition("-")[2])
    frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    for column in frame:
        if column.endswith("kind"):
            frame[column] = frame[column].cat.set_categories(KINDS)
    return frame


def read_parts(folder: Folder, table: str, only: list[str] | None = None) -> Iterator[pd.DataFrame]:
    return (read_part(name, folder, only) for name in part_names(folder, table))


def lazy_table(folder: Folder, table: str) -> Any:
    import dask
    import dask.dataframe as dd

    names = part_names(folder, table)
    parts = [dask.delayed(read_part)(name, folder) for name in names]
    return dd.from_delayed(parts, meta=read_part(names[0], folder).iloc[:0], verify_meta=False)
