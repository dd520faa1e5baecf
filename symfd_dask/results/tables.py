"""A result's tables: folders of Parquet files, each named after the number of its first row.

A part's footer holds two CRC-32s under the key `symfd_crc32`: of the bytes before the footer, and of the rest.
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

from symfd_dask.objects.pixels import KIND_COLUMNS, KINDS
from symfd_dask.objects.tables import Columns
from symfd_dask.storage.checksums import CHANGED, LOST, checksum, damage, read_whole
from symfd_dask.storage.files import Folder, beside
from symfd_dask.storage.locations import is_web

_PART = re.compile(r"part-(\d{13})\.parquet")
_SEAL = re.compile(rb"body ([0-9a-f]{8}), footer ([0-9a-f]{8})")
_UNSEALED = "body 00000000, footer 00000000"
_MAGIC = b"PAR1"


@dataclass(frozen=True)
class Table:
    """Its parts are known by their first rows."""

    folder: Folder  # the result's
    name: str
    sealed: bool = True  # whether its parts have checksums
    part_count: int | None = None  # format 1 does not record it
    least_rows: int = 0

    def file_of(self, part: int) -> str:
        return f"objects/{self.name}/part-{part:013d}.parquet"

    def write(self, part: int, columns: Columns, revising: bool = False) -> None:
        stream, kinds = pa.BufferOutputStream(), [name for name in columns if name in KIND_COLUMNS]
        arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}  # NaN becomes null
        arrays |= {name: pa.DictionaryArray.from_arrays(arrays[name], KINDS) for name in kinds}
        table = pa.table(arrays)
        with pq.ParquetWriter(stream, table.schema, compression="snappy", use_dictionary=kinds) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata({"symfd_crc32": _UNSEALED})
        write = self.folder.revise if revising else self.folder.write
        write(self.file_of(part), _sealed(bytearray(stream.getvalue())))

    def listed(self) -> list[int]:
        """The parts that are there, be they all or not."""
        matches = map(_PART.fullmatch, self.folder.names(f"objects/{self.name}"))
        return [int(match[1]) for match in matches if match]

    def parts(self) -> list[int]:
        listed = [] if is_web(self.folder.location) else self.listed()  # a server need not list them
        if listed[:1] == [0] and len(listed) == self.part_count:
            return listed

        def has_more(parts: int, rows: int) -> bool:
            if self.part_count is not None:
                return parts < self.part_count
            is_due = rows < self.least_rows or rows <= max(listed, default=0)
            return is_due or bool(beside(self.folder.location, [f"/{self.file_of(rows)}"]))

        chained = self._chained(has_more)
        if strays := set(listed) - set(chained):
            raise damage(self.folder, self.file_of(min(strays)), "does not belong to its table")
        return chained

    def remove_strays(self, row_count: int) -> None:
        """The parts that an earlier extraction has left."""
        for part in set(self.listed()) - set(self._chained(lambda _, rows: rows < row_count)):
            self.folder.remove(self.file_of(part))

    def _chained(self, has_more: Callable[[int, int], bool]) -> list[int]:
        """Each part's length gives the next one's name. `has_more` is given the parts and rows so far."""
        parts, rows = list[int](), 0
        while not parts or (rows > parts[-1] and has_more(len(parts), rows)):
            parts.append(rows)
            rows += self._metadata(rows).num_rows
        return parts

    @contextlib.contextmanager
    def _parsing(self, part: int) -> Iterator[None]:
        """For bytes that are in memory, whose every fault is damage."""
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, IndexError, AttributeError):
            raise damage(self.folder, self.file_of(part), CHANGED) from None

    def _metadata(self, part: int) -> Any:
        name = self.file_of(part)
        if (tail := self.folder.read(name, -8)) is None:
            raise damage(self.folder, name, f"{LOST}, so the {self.name} table lacks some files")
        footer = self.folder.read(name, _footer_start(tail)) if tail.endswith(_MAGIC) else b""
        with self._parsing(part):
            if self.sealed:
                _check_seal(footer or b"")
            return pq.read_metadata(pa.BufferReader(footer))

    def _read(self, part: int, only: list[str] | None = None) -> pa.Table:
        content = read_whole(self.folder, self.file_of(part))
        with self._parsing(part):
            if self.sealed:
                start = _footer_start(content)
                _check_seal(content[start:], memoryview(content)[:start])
            table = pq.ParquetFile(pa.BufferReader(content)).read(only, use_threads=False)
            table.validate(full=not self.sealed)
        return table

    def check(self, part: int) -> None:
        self._read(part, [] if self.sealed else None)

    def columns(self, part: int) -> Columns:
        """As `write` takes them. For a small part, that is several times as fast as a data frame."""
        table, columns = self._read(part), {}
        for column, values in zip(table.column_names, table.columns, strict=True):
            if column in KIND_COLUMNS:
                values = values.combine_chunks()
                with self._parsing(part):
                    codes = np.array([KINDS.index(kind) for kind in values.dictionary.to_pylist()], np.int8)
                columns[column] = codes[values.indices.to_numpy()]
            else:
                columns[column] = values.to_numpy()
        return columns

    def frame(self, part: int, only: list[str] | None = None) -> pd.DataFrame:
        frame = self._read(part, only).to_pandas(use_threads=False)
        frame.index = pd.RangeIndex(part, part + len(frame))
        for column in frame:
            if column in KIND_COLUMNS and frame[column].cat.categories.tolist() != list(KINDS):
                frame[column] = frame[column].cat.set_categories(KINDS)
        return frame

    def frames(self, only: list[str] | None = None) -> Iterator[pd.DataFrame]:
        rows = 0
        for _ in self.parts():
            yield (frame := self.frame(rows, only))
            rows += len(frame)

    def bounds(self, part: int, columns: list[str]) -> np.ndarray:
        """The least and the greatest value of each column."""
        metadata, bounds = self._metadata(part), np.full((2, len(columns)), np.nan)
        with self._parsing(part):
            indices = [metadata.schema.names.index(own) for own in columns]
            for group in map(metadata.row_group, range(metadata.num_row_groups if metadata.num_rows else 0)):
                statistics = [group.column(index).statistics for index in indices]
                bounds[0] = np.fmin(bounds[0], [own.min for own in statistics])
                bounds[1] = np.fmax(bounds[1], [own.max for own in statistics])
        return bounds

    def lazy(self) -> Any:
        import dask
        import dask.dataframe as dd

        parts = [dask.delayed(self.frame)(part) for part in self.parts()]
        return dd.from_delayed(parts, meta=self.frame(0).iloc[:0], verify_meta=False)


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
