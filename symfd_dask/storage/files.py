"""Files and folders, local or remote, handled alike."""

import glob
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from symfd_dask.errors import InputError, install_hint
from symfd_dask.storage.locations import S3_LOGIN, is_single_link, is_url, is_web, redact
from symfd_dask.storage.remote import RemoteFileSystem, patiently
from symfd_dask.storage.retries import Value, is_disk_hiccup, is_in_use, replace_file, retrying

_LOCAL = fsspec.filesystem("file")
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}
_CLUTTER = re.compile(r"\._.*|\.DS_Store|Thumbs\.db|desktop\.ini|__MACOSX|@eaDir", re.IGNORECASE | re.DOTALL)


def resolve(location: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a normalised location, and the path in it."""
    if not is_url(location):
        return _LOCAL, location
    scheme = location.partition("://")[0]
    options: dict[str, Any] = {}
    if scheme in ("s3", "s3a"):
        options = {"use_listings_cache": False}  # other processes write to the same result
        if login := S3_LOGIN.match(location):
            options |= {"key": unquote(login[2]), "secret": unquote(login[3])}
            location = login[1] + location[login.end() :]
    try:
        if is_web(location):
            from symfd_dask.storage.web import WebFileSystem

            filesystem, path = WebFileSystem(), location
        else:
            filesystem, path = fsspec.url_to_fs(location, **options)
    except (ImportError, ValueError) as error:
        remedy = install_hint(_EXTRAS[scheme]) if scheme in _EXTRAS else redact(str(error))
        raise InputError(f"Cannot open {redact(location)}. {remedy}") from None
    return RemoteFileSystem(filesystem, location), path


def open_file(location: str) -> IO[bytes]:
    filesystem, path = resolve(location)
    return filesystem.open(path, "rb") if is_url(location) else open(path, "rb")


def zarr_store(location: str) -> Any:
    """For reading."""
    import zarr.storage

    if not is_url(location):
        return zarr.storage.LocalStore(location, read_only=True)
    filesystem, path = resolve(location)
    return zarr.storage.FsspecStore.from_mapper(filesystem.wrapped.get_mapper(path), read_only=True)


def accessing(location: str, function: Callable[..., Value], *arguments: Any, **options: Any) -> Value:
    """Call a library that reaches a location by itself, with the retries and errors of our own calls."""
    return (
        patiently(location, function, *arguments, **options)
        if is_url(location)
        else function(*arguments, **options)
    )


def beside(stem: str, suffixes: Iterable[str], any_case: bool = True) -> str | None:
    """The first location that exists, of a stem with some suffixes. Nothing is listed."""
    if is_single_link(stem):
        return None
    for suffix in suffixes:
        for spelled in dict.fromkeys(
            [suffix, suffix.lower(), suffix.upper()] if any_case and not is_url(stem) else [suffix]
        ):
            filesystem, path = resolve(stem + spelled)
            try:
                # Some servers answer any request with a page, and others refuse what they do not have.
                if filesystem.info(path).get("mimetype") != "text/html":
                    return stem + spelled
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                if getattr(error, "passing", False) or is_disk_hiccup(error):
                    raise
    return None


def is_clutter(name: str) -> bool:
    """Whether a file is one that a desktop drops into any folder that it shows."""
    return bool(_CLUTTER.fullmatch(name))


class Folder:
    """Small files below one location. A file is either written whole or not at all."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.filesystem, self._root = resolve(location)

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.location,)

    def path(self, name: str = "") -> str:
        return f"{self._root}/{name}" if name else self._root

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """None if it does not exist. A negative `start` counts from the end."""
        try:
            if is_url(self.location):
                span = {} if start is None else {"start": start, "end": stop}
                return self.filesystem.cat_file(self.path(name), **span)
            with open(self.path(name), "rb", buffering=0) as file:
                if start is None:
                    return file.readall()
                file.seek(start if start >= 0 else max(file.seek(0, os.SEEK_END) + start, 0))
                return file.readall() if stop is None else file.read(stop - start)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def revise(self, name: str, content: Any) -> None:
        """Write a file, unless it has this content already."""
        if self.read(name) != bytes(content):
            self.write(name, content)

    def write(self, name: str, content: Any = b"") -> None:
        if is_url(self.location):
            self.filesystem.pipe_file(self.path(name), bytes(content))
            return
        target = self.path(name)
        unfinished = f"{os.path.dirname(target)}/.{secrets.token_hex(8)}.partial"
        if not os.path.isdir(os.path.dirname(target)):
            os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            with open(unfinished, "wb") as file:
                file.write(content)
            replace_file(unfinished, target)
        except BaseException:
            Path(unfinished).unlink(missing_ok=True)
            raise

    def exists(self, name: str = "") -> bool:
        return (self.filesystem if is_url(self.location) else os.path).exists(self.path(name))

    def names(self, name: str = "") -> list[str]:
        try:
            if is_url(self.location):
                entries = self.filesystem.ls(self.path(name), detail=False)
                found = [entry.rstrip("/").rpartition("/")[2] for entry in entries]
            else:
                found = os.listdir(self.path(name))
        except FileNotFoundError:
            return []
        return sorted(entry for entry in found if not is_clutter(entry))

    def remove(self, name: str) -> None:
        if not self.exists(name):
            return
        path = self.path(name)
        if not is_url(self.location):
            is_folder = os.path.isdir(path) and not os.path.islink(path)
            retrying(partial(shutil.rmtree if is_folder else os.remove, path), is_in_use)
        elif not self.filesystem.isdir(path):
            self.filesystem.rm_file(path)
        elif glob.has_magic(path):  # which fsspec's rm would expand
            for file in self.filesystem.find(path):
                self.filesystem.rm_file(file)
        else:
            self.filesystem.rm(self.filesystem.find(path))
