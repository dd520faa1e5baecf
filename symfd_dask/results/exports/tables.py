"""Tables as CSV or Parquet, a partition at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.objects.directions import is_oblong
from symfd_dask.objects.pixels import KIND_COLUMNS
from symfd_dask.results.exports.frames import frames, system_name
from symfd_dask.results.store import Store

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
    return (
        with_twins(frame, types, store).reindex(columns=list(types)).astype(types)
        for name, store in stores.items()
        for frame in named(name)
    )


def with_twins(frame: pd.DataFrame, columns: Iterable[str], store: Store) -> pd.DataFrame:
    """Beside oblong pixels, the physical shapes and directions of square ones are their plain ones."""
    if is_oblong(store.placement.pixel_size):
        return frame
    plain = {name: name.removesuffix("_physical") for name in columns if name not in frame}
    return frame.assign(**{name: frame[column] for name, column in plain.items() if column in frame})


def write_parquet(frames: Iterable[pd.DataFrame], path: str) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
