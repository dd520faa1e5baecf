"""A user's sheet of images and their conditions, as a spreadsheet saves it."""

import csv
import io
import os
import re
import unicodedata
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.sources.listing import short_names
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.storage.text import decode_text, read_small_file
from symfd_dask.units import listed

MOST_BYTES = 32 * 10**6
_SEPARATORS = ",;\t|"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OF_IMAGES = re.compile(r"image|file|name|input|sample|slide|picture|photo|result|\bid\b", re.IGNORECASE)
_OF_GROUPS = re.compile(r"group|condition|treat|genotype", re.IGNORECASE)
_NUMBER = re.compile(r"0*(\d+)([.,]0+)?")  # a spreadsheet takes 007 for 7
Row = list[str]


class Groups(NamedTuple):
    columns: list[str]
    by_image: dict[str, dict[str, str | None]]

    def joined(self, frame: pd.DataFrame, image: str) -> pd.DataFrame:
        """With the sheet's columns last. One whose name is taken gets `group_` before it."""
        added = {self.named(column, frame): text for column, text in self.by_image[image].items()}
        return pd.concat([frame, pd.DataFrame(added, frame.index, dtype="string")], axis=1)

    @staticmethod
    def named(column: str, frame: pd.DataFrame) -> str:
        taken = {"image", *map(str.lower, frame)}
        while column.lower() in taken:
            column = f"group_{column}"
        return column

    @property
    def main(self) -> int:
        """The column to compare by: one that is so called, or else the first whose values repeat."""
        counts = [len({values[column] for values in self.by_image.values()}) for column in self.columns]
        ranks = [
            (not _OF_GROUPS.search(column), not 1 < count < len(self.by_image))
            for column, count in zip(self.columns, counts, strict=True)
        ]
        return ranks.index(min(ranks))


def read_groups(sheet: Any, images: dict[str, str | None]) -> Groups:
    """`sheet` is a file or a data frame. `images` has each result's name, and its source's path if it has one."""
    name = "groups" if isinstance(sheet, pd.DataFrame) else redact(normalise(sheet))
    text = sheet.to_csv(index=False) if isinstance(sheet, pd.DataFrame) else _text_of(normalise(sheet))
    finder = _Finder(images)
    readings = [_rows(text, separator, name) for separator in _SEPARATORS]
    rows, key = _best(readings, finder)
    found = [finder.image_of(row[key]) if key < len(row) else None for row in rows]
    if not any(found):
        raise InputError(f"{name} has no column with the images' names, such as {listed(list(images), 3)}.")
    named = [(image, row) for image, row in zip(found, rows, strict=True) if image]
    above, own = rows[: next(at for at, image in enumerate(found) if image)], [row for _, row in named]
    columns = _columns(_header(above, key, own), key, own)
    if not columns:
        raise InputError(f"{name} has only the images' names. Add a column with each one's group.")

    by_image: dict[str, dict[str, str | None]] = {}
    for image, row in named:
        values = {column: row[at] or None if at < len(row) else None for at, column in columns.items()}
        if by_image.setdefault(image, values) != values:
            raise InputError(f"{name} has rows for {image} that disagree.")
    if lacking := [image for image in images if image not in by_image]:
        warnings.warn(f"{name} lacks {listed(lacking, 50)}, which then have no group.", stacklevel=2)
    groups = Groups(list(columns.values()), by_image)
    _warn_of_slips(name, groups)
    return groups._replace(
        by_image={image: by_image.get(image, dict.fromkeys(groups.columns)) for image in images}
    )


def _text_of(location: str) -> str:
    content = read_small_file(location, MOST_BYTES)
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{redact(location)} is a workbook. Save its sheet as CSV.")
    return re.sub(r'^"?sep=."?[,;\t]*\n', "", decode_text(content).replace("\0", ""))


def _rows(text: str, separator: str, name: str) -> list[Row]:
    try:
        rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
        return [[_tidied(cell) for cell in row] for row in rows]
    except csv.Error as error:
        raise InputError(f"{name} is no table: {error}.") from None


def _tidied(cell: str) -> str:
    """Without spaces around it, or what makes a spreadsheet keep it as text."""
    cell = unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")
    return match[1] if (match := re.fullmatch(r'="(.*)"', cell) or re.fullmatch(r"'([-=+@\d].*)", cell)) else cell


def _best(readings: list[list[Row]], finder: "_Finder") -> tuple[list[Row], int]:
    """The reading and the column that name the most images; of equals, the reading with more columns."""
    ranks = {}
    for at, rows in enumerate(readings):
        named = defaultdict[int, dict[str, int]](dict)
        for row in rows:
            for column, image in enumerate(map(finder.image_of, row)):
                if image:
                    named[column][image] = len(row)
        for column, widths in named.items():
            is_titled = any(_OF_IMAGES.search(row[column]) for row in rows[:10] if column < len(row))
            ranks[at, column] = len(widths), min(widths.values()) > 1, is_titled
    at, column = max(ranks, key=lambda choice: ranks[choice], default=(0, 0))
    return readings[at], column


class _Finder:
    """A cell may have a result's name or its source's, with or without folders and suffixes, in any case."""

    def __init__(self, images: dict[str, str | None]) -> None:
        self._by_key, self._known = defaultdict[str, set[str]](set), dict[str, str | None]()
        self._names = {name: name for name in images}
        for name, path in images.items():
            for key in {*_keys(name), *_keys(path or "")}:
                self._by_key[key].add(name)

    def image_of(self, cell: str) -> str | None:
        if cell not in self._known:
            fitting = (self._by_key[key] for key in _keys(cell) if key in self._by_key)
            found = next(fitting, set())
            self._known[cell] = self._names.get(cell) or (min(found) if len(found) == 1 else None)
        return self._known[cell]


def _keys(text: str) -> list[str]:
    """From the most telling to the least."""
    folders = unicodedata.normalize("NFC", text).casefold().replace("\\", "/").rstrip("/").split("/")
    stem = short_names([folders[-1]])[0]
    keys = ["/".join([*folders[-depth:-1], end]) for depth in (3, 2, 1) for end in (folders[-1], stem)]
    if number := _NUMBER.fullmatch(stem):
        keys.append(number[1])
    return [key for key in keys if key]


def _header(above: list[Row], key: int, named: list[Row]) -> Row:
    """Among the rows above the first that names an image, which may be titles, or images without a result."""
    values = {cell for row in named for cell in row if cell}
    fewest = max(min(sum(map(bool, row)) for row in named) - 2, 1)
    rows = [row for row in above[::-1] if key < len(row) and sum(map(bool, row[:key] + row[key + 1 :])) >= fewest]
    rows = [row for row in rows if short_names([row[key]])[0] == os.path.basename(row[key])]
    titled = (row for row in rows if _OF_IMAGES.search(row[key]) and not re.search(r"\d", row[key]))
    return next(titled, None) or next((row for row in rows if values.isdisjoint(row)), [])


def _columns(header: Row, key: int, rows: list[Row]) -> dict[int, str]:
    """Each one's place and name, but for the images' own and the empty ones."""
    columns: dict[int, str] = {}
    for at in range(max(map(len, [header, *rows]))):
        title = " ".join(header[at].split()) if at < len(header) else ""
        is_filled = any(row[at] for row in rows if at < len(row))
        is_index = header and not title and all(row[at].isdecimal() for row in rows if at < len(row))
        if at != key and is_filled and not is_index:
            name, taken = title or "group", {column.lower() for column in columns.values()}
            numbered = (f"{name}_{number}" for number in range(2, at + 3))
            columns[at] = (
                name if name.lower() not in taken else next(own for own in numbered if own.lower() not in taken)
            )
    return columns


def _gist(text: str) -> str:
    """Equal for spellings that are likely meant alike."""
    text = "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".").replace(",", ".")
    return str(float(text)) if re.fullmatch(r"[0-9]+(\.[0-9]*)?(e[-+]?[0-9]+)?", text) else text


def _warn_of_slips(name: str, groups: Groups) -> None:
    column = groups.columns[groups.main]
    if blank := [image for image, values in groups.by_image.items() if values[column] is None]:
        warnings.warn(f"{name} has no {column} for {listed(blank, 50)}. Fill in merged cells too.", stacklevel=3)
    spellings = defaultdict(set)
    for values in groups.by_image.values():
        spellings[_gist(values[column] or "")].add(values[column] or "")
    if alike := [" and ".join(map(repr, sorted(own))) for own in spellings.values() if len(own) > 1]:
        warnings.warn(
            f"In {name}, {listed(alike)} are spelled differently, and so are different groups.", stacklevel=3
        )
