"""Text files as editors save them, and text that must stay text in a spreadsheet or terminal."""

import codecs
import unicodedata

from symfd_dask.errors import InputError
from symfd_dask.storage.files import resolve
from symfd_dask.storage.locations import redact
from symfd_dask.units import format_bytes

_CONTROLS = ("Cc", "Cf", "Cs", "Zl", "Zp")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_small_file(location: str, limit: int) -> bytes:
    filesystem, path = resolve(location)
    try:
        if (size := filesystem.size(path)) > limit:
            raise InputError(f"{redact(location)} has {format_bytes(size)}; the limit is {format_bytes(limit)}.")
        return filesystem.cat_file(path)
    except FileNotFoundError:
        raise InputError(f"{redact(location)} does not exist.") from None
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {redact(location)}: {error.strerror or error}.") from None


def decode_text(content: bytes) -> str:
    """UTF-8, 16 or 32, marked or not, or else Windows-1252; every line end becomes \\n."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Of the values that matter, only the micro sign is not ASCII, and Windows code pages agree on it.
        return line.decode("cp1252", "replace")


def terminal_safe(text: str) -> str:
    """One line in which control characters are spelled out, so that no name can steer a terminal."""
    return "".join(ascii(char)[1:-1] if unicodedata.category(char) in _CONTROLS else char for char in text)
