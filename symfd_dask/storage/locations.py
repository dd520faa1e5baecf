"""Paths and URLs as text."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from urllib.request import url2pathname

from symfd_dask.errors import InputError

PathLike = str | os.PathLike[str]
# A login ends at the last @ before the path. A bucket has no port, so its secret may hold any character.
S3_LOGIN = re.compile(r"(s3a?://)([^:/@\s]+):([^@\s]+)@")
_LOGIN = re.compile(r"://(?:[^/?#\s]*@|[^/?#\s:@\[]+:(?!\d*[/?#])[^\s@]+@)")
_QUERY = re.compile(r"(?<!s3)(?<!s3a)(://[^\s?#]*)[?#][^\s'\"]*?(?=[:.,)]?(?:[\s'\"]|$))")


def is_url(location: str) -> bool:
    return "://" in location


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def is_single_link(location: str) -> bool:
    """Whether a URL has a query, as a signed link has, so that nothing beside or below it can be named."""
    return is_web(location) and "?" in location


def normalise(location: PathLike) -> str:
    """A URL, or an absolute path, which means the same on a worker with another working folder."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"Expected a path or URL, not {type(location).__name__}.")
    text = re.sub(r"^\w+://", lambda scheme: scheme[0].lower(), os.fspath(location))
    if not text:
        raise InputError("The path is empty.")
    if text.startswith("file://"):
        text = url2pathname(text.removeprefix("file://"))
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redact(text: str) -> str:
    """The text without the user names, passwords and queries of any URLs in it."""
    return _QUERY.sub(r"\1", _LOGIN.sub("://", S3_LOGIN.sub(r"\1", text)))


def overlaps(first: str, second: str) -> bool:
    """Whether two locations are the same, or one lies in the other."""
    return Locations([second]).overlap(first)


class Locations:
    """Many locations, which another is checked against at a cost that does not depend on their number."""

    def __init__(self, locations: Iterable[str | None]) -> None:
        self._paths = {_comparable(location) for location in set(locations) if location}
        self._parents = {parent for path in self._paths for parent in path.parents}

    def overlap(self, location: str) -> bool:
        """Whether it is one of them, holds one, or lies in one."""
        path = _comparable(location)
        return path in self._parents or not self._paths.isdisjoint([path, *path.parents])


def _comparable(location: str) -> Path:
    """macOS and Windows ignore a path's case, and macOS how its accents are composed. So may any mounted disk."""
    if is_url(location):
        return Path(redact(location))
    return Path(unicodedata.normalize("NFC", os.path.realpath(location)).casefold())
