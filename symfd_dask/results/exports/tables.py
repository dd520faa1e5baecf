"""Tables as CSV or Parquet, a part at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.objects.pixels import KIND_COLUMNS
from symfd_dask.results.exports.frames import frames, system_name
from symfd_dask.results.store import Store
from symfd_dask.storage.text import spreadsheet_safe

_TEXT_COLUMNS = ("image", "region", "map_crs")


def _repeated(text: str, frame: pd.DataFrame) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [text])


def named_frames(store: Store, table: str) -> Iterator[pd.DataFrame]:
    system = system_name(store.placement, short=True)
    return (frame.assign(map_crs=_repeated(system, frame)) if system else frame for frame in frames(store, table))


def merged_frames(stores: dict[str, Store], table: str) -> Iterator[pd.DataFrame]:
    """With the image's name first, and every column that any of them has."""

    def named(name: str) -> Iterator[pd.DataFrame]:
        for frame in named_frames(stores[name], table):
            frame.insert(0, "image", name)
            yield frame.astype({column: "string" for column in _TEXT_COLUMNS if column in frame})

    heads = [next(named(name)).dtypes for name in stores]
    types = {column: dtype for head in heads for column, dtype in head.items()}
    for column in (column for column in types if column not in (*_TEXT_COLUMNS, *KIND_COLUMNS)):
        types[column] = np.result_type(*(head.get(column, np.float32) for head in heads))  # NaN where it lacks one
    return (frame.reindex(columns=list(types)).astype(types) for name in stores for frame in named(name))


def write_csv(parts: Iterable[pd.DataFrame], path: str, texts: Iterable[str] = ()) -> None:
    """Excel reads `texts` as UTF-8 only after a byte order mark, which is left out where they are ASCII."""
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as file:
        for number, frame in enumerate(parts):
            header = [spreadsheet_safe(name) for name in frame]  # an axis may have any name
            safe = {
                name: frame[name].astype("category").map(spreadsheet_safe, na_action="ignore")
                for name in _TEXT_COLUMNS
                if name in frame and not pd.api.types.is_numeric_dtype(frame[name])
            }
            frame.assign(**safe).to_csv(file, header=False if number else header, index=False)


def write_parquet(parts: Iterable[pd.DataFrame], path: str) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in parts)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
