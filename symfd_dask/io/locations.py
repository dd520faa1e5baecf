"""Local paths and fsspec URLs, handled alike."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import fsspec

from symfd_dask.errors import InputError

PathLike = str | os.PathLike[str]
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}


def is_url(location: str) -> bool:
    return "://" in location


def normalise(location: PathLike) -> str:
    """A URL, or an absolute path, which means the same on a worker with another working folder."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"Expected a path or URL, not {type(location).__name__}.")
    text = os.fspath(location)
    if not text:
        raise InputError("The path is empty.")
    if text.startswith("file://"):
        text = url2pathname(text.removeprefix("file://"))
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redact(text: str) -> str:
    """The text without the user names, passwords and queries of any URLs in it."""
    text = re.sub(r"://[^\s?#]*@", "://", text)
    return re.sub(r"(://[^\s?#]*)[?#][^\s'\"]*", r"\1", text)


def resolve(location: str) -> tuple[Any, str]:
    """The file system of a normalised location, and the path in it."""
    if not is_url(location):
        return fsspec.filesystem("file"), location
    parts = urlsplit(location)
    options: dict[str, Any] = {}
    if parts.scheme in ("s3", "s3a"):
        options = {"use_listings_cache": False}  # other processes write to the same result
        if login := re.fullmatch(r"(s3a?://)([^:/@]+):([^@]+)@(.*)", location):
            options |= {"key": unquote(login[2]), "secret": unquote(login[3])}
            location = login[1] + login[4]
    try:
        return fsspec.url_to_fs(location, **options)
    except (ImportError, ValueError) as error:
        extra = _EXTRAS.get(parts.scheme)
        remedy = f"Install symfd-dask with its [{extra}] extra." if extra else redact(str(error))
        raise InputError(f"Cannot open {redact(location)}. {remedy}") from None


def zarr_store(location: str, *, read_only: bool) -> Any:
    import zarr.storage

    if not is_url(location):
        return zarr.storage.LocalStore(location, read_only=read_only)
    filesystem, path = resolve(location)
    return zarr.storage.FsspecStore.from_mapper(filesystem.get_mapper(path), read_only=read_only)


def overlaps(first: str, second: str) -> bool:
    """Whether two locations are the same, or one lies in the other."""
    one, other = (redact(item) if is_url(item) else os.path.realpath(item) for item in (first, second))
    return Path(one).is_relative_to(other) or Path(other).is_relative_to(one)


class Folder:
    """Small files below one location. A file is either written whole or not at all."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.filesystem, self._root = resolve(location)

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.location,)

    def path(self, name: str = "") -> str:
        return f"{self._root}/{name}" if name else self._root

    def read(self, name: str) -> bytes | None:
        try:
            if is_url(self.location):
                return self.filesystem.cat_file(self.path(name))
            with open(self.path(name), "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, content: Any = b"") -> None:
        if is_url(self.location):
            self.filesystem.pipe_file(self.path(name), bytes(content))
            return
        target = self.path(name)
        partial = f"{os.path.dirname(target)}/.{secrets.token_hex(8)}.partial"
        if not os.path.isdir(os.path.dirname(target)):
            os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            with open(partial, "wb") as file:
                file.write(content)
            os.replace(partial, target)
        except BaseException:
            Path(partial).unlink(missing_ok=True)
            raise

    def exists(self, name: str = "") -> bool:
        return self.filesystem.exists(self.path(name))

    def names(self, name: str = "") -> list[str]:
        try:
            if not is_url(self.location):
                return sorted(os.listdir(self.path(name)))
            entries = self.filesystem.ls(self.path(name), detail=False)
        except FileNotFoundError:
            return []
        return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)

    def remove(self, name: str) -> None:
        if self.exists(name):
            path = self.path(name)
            # Called on the whole path, fsspec's rm would expand wildcards in the folder's name.
            if not is_url(self.location) and os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            elif is_url(self.location) and self.filesystem.isdir(path):
                self.filesystem.rm(self.filesystem.find(path))
            else:
                self.filesystem.rm_file(path)
