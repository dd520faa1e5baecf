"""A result's tables: folders of Parquet files, each named after the number of its first row.

A partition's footer has two CRC-32s under the key `symfd_crc32`: of the bytes before the footer, and of the rest.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.objects.tables import CATEGORIES, Columns
from symfd_dask.storage.checksums import CHANGED, LOST, checksum, damage, read_whole
from symfd_dask.storage.files import Folder, beside
from symfd_dask.storage.locations import is_web

_PART = re.compile(r"part-(\d{13})\.parquet")
_SEAL = re.compile(rb"body ([0-9a-f]{8}), footer ([0-9a-f]{8})")
_UNSEALED = "body 00000000, footer 00000000"
_MAGIC = b"PAR1"


@dataclass(frozen=True)
class Table:
    """Its partitions are known by their first rows."""

    folder: Folder  # the result's
    name: str
    sealed: bool = True  # whether its partitions have checksums
    partition_count: int | None = None  # format 1 does not record it
    least_rows: int = 0

    def file_of(self, partition: int) -> str:
        return f"objects/{self.name}/part-{partition:013d}.parquet"

    def write(self, partition: int, columns: Columns, revising: bool = False) -> None:
        stream, kinds = pa.BufferOutputStream(), [name for name in columns if name in CATEGORIES]
        arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}  # NaN becomes null
        arrays |= {name: pa.DictionaryArray.from_arrays(arrays[name], CATEGORIES[name]) for name in kinds}
        table = pa.table(arrays)
        with pq.ParquetWriter(stream, table.schema, compression="snappy", use_dictionary=kinds) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata({"symfd_crc32": _UNSEALED})
        write = self.folder.revise if revising else self.folder.write
        write(self.file_of(partition), _sealed(bytearray(stream.getvalue())))

    def listed(self) -> list[int]:
        """The partitions that are there, be they all or not."""
        matches = map(_PART.fullmatch, self.folder.names(f"objects/{self.name}"))
        return [int(match[1]) for match in matches if match]

    def partitions(self) -> list[int]:
        listed = [] if is_web(self.folder.location) else self.listed()  # a server need not list them
        if listed[:1] == [0] and len(listed) == self.partition_count:
            return listed

        def has_more(partitions: int, rows: int) -> bool:
            if self.partition_count is not None:
                return partitions < self.partition_count
            is_due = rows < self.least_rows or rows <= max(listed, default=0)
            return is_due or bool(beside(self.folder.location, [f"/{self.file_of(rows)}"]))

        chained = self._chained(has_more)
        if strays := set(listed) - set(chained):
            raise damage(self.folder, self.file_of(min(strays)), "does not belong to its table")
        return chained

    def remove_strays(self, row_count: int) -> None:
        """The partitions that an earlier extraction has left."""
        for partition in set(self.listed()) - set(self._chained(lambda _, rows: rows < row_count)):
            self.folder.remove(self.file_of(partition))

    def _chained(self, has_more: Callable[[int, int], bool]) -> list[int]:
        """A partition's length names the next. `has_more` is given the partitions and rows so far."""
        partitions, rows = list[int](), 0
        while not partitions or (rows > partitions[-1] and has_more(len(partitions), rows)):
            partitions.append(rows)
            rows += self._metadata(rows).num_rows
        return partitions

    @contextlib.contextmanager
    def _parsing(self, partition: int) -> Iterator[None]:
        """For bytes that are in memory, whose every fault is damage."""
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, IndexError, AttributeError):
            raise damage(self.folder, self.file_of(partition), CHANGED) from None

    def _metadata(self, partition: int) -> Any:
        name = self.file_of(partition)
        if (tail := self.folder.read(name, -8)) is None:
            raise damage(self.folder, name, f"{LOST}, so the {self.name} table lacks some files")
        footer = self.folder.read(name, _footer_start(tail)) if tail.endswith(_MAGIC) else b""
        with self._parsing(partition):
            if self.sealed:
                _check_seal(footer or b"")
            return pq.read_metadata(pa.BufferReader(footer))

    def _read(self, partition: int, only: list[str] | None = None) -> pa.Table:
        content = read_whole(self.folder, self.file_of(partition))
        with self._parsing(partition):
            if self.sealed:
                start = _footer_start(content)
                _check_seal(content[start:], memoryview(content)[:start])
            table = pq.ParquetFile(pa.BufferReader(content)).read(only, use_threads=False)
            table.validate(full=not self.sealed)
        return table

    def row_count(self, partition: int) -> int:
        return self._metadata(partition).num_rows

    def check(self, partition: int) -> None:
        self._read(partition, [] if self.sealed else None)

    def columns(self, partition: int) -> Columns:
        """As `write` takes them. For a small partition, that is several times as fast as a data frame."""
        table, columns = self._read(partition), {}
        for column, values in zip(table.column_names, table.columns, strict=True):
            if column in CATEGORIES:
                values = values.combine_chunks()
                with self._parsing(partition):
                    codes = np.array(
                        [CATEGORIES[column].index(kind) for kind in values.dictionary.to_pylist()], np.int8
                    )
                columns[column] = codes[values.indices.to_numpy()]
            else:
                columns[column] = values.to_numpy()
        return columns

    def frame(self, partition: int, only: list[str] | None = None) -> pd.DataFrame:
        frame = self._read(partition, only).to_pandas(use_threads=False)
        frame.index = pd.RangeIndex(partition, partition + len(frame))
        for column in frame:
            if column in CATEGORIES and frame[column].cat.categories.tolist() != list(CATEGORIES[column]):
                frame[column] = frame[column].cat.set_categories(CATEGORIES[column])
        return frame

    def frames(self, only: list[str] | None = None) -> Iterator[pd.DataFrame]:
        rows = 0
        for _ in self.partitions():
            yield (frame := self.frame(rows, only))
            rows += len(frame)

    def bounds(self, partition: int, columns: list[str]) -> np.ndarray:
        """The least and the greatest value of each column."""
        metadata, bounds = self._metadata(partition), np.full((2, len(columns)), np.nan)
        with self._parsing(partition):
            indices = [metadata.schema.names.index(name) for name in columns]
            for group in map(metadata.row_group, range(metadata.num_row_groups if metadata.num_rows else 0)):
                statistics = [group.column(index).statistics for index in indices]
                bounds[0] = np.fmin(bounds[0], [column.min for column in statistics])
                bounds[1] = np.fmax(bounds[1], [column.max for column in statistics])
        return bounds

    def lazy(self) -> Any:
        import dask
        import dask.dataframe as dd

        partitions = [dask.delayed(self.frame)(partition) for partition in self.partitions()]
        return dd.from_delayed(partitions, meta=self.frame(0).iloc[:0], verify_meta=False)


def _footer_start(content: bytes | bytearray) -> int:
    """Counted from the end, where Parquet has the footer's length and then its magic number."""
    return -8 - int.from_bytes(content[-8:-4], "little")


def _sealed(content: bytearray) -> bytearray:
    start, at = _footer_start(content), content.rindex(_UNSEALED.encode())
    body, footer = checksum(memoryview(content)[:start]), checksum(content[start:])
    content[at : at + len(_UNSEALED)] = f"body {body:08x}, footer {footer:08x}".encode()
    return content


def _check_seal(footer: bytes, body: memoryview | None = None) -> None:
    """Raises ValueError."""
    *_, seal = _SEAL.finditer(footer)
    unsealed = footer[: seal.start()] + _UNSEALED.encode() + footer[seal.end() :]
    if checksum(unsealed) != int(seal[2], 16) or (body is not None and checksum(body) != int(seal[1], 16)):
        raise ValueError
