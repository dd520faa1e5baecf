"""Calls to remote file systems, whose faults are retried and then named."""

import contextlib
import errno
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from http import HTTPStatus
from typing import Any

from fsspec.spec import AbstractBufferedFile

from symfd_dask.errors import InputError
from symfd_dask.storage.locations import redact
from symfd_dask.storage.retries import Value, retrying

_BLOCK_BYTES = 2**18
_NETWORK_LIBRARIES = ("aiohttp", "aiobotocore", "botocore", "gcsfs", "azure")
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_NO_CREDENTIALS = (
    "no AWS credentials were found. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; for a "
    "public bucket set FSSPEC_S3='{\"anon\": true}'"
)
_failed_reads: ContextVar[list["RemoteError"]] = ContextVar("failed_reads")


class RemoteError(InputError, OSError):
    """A server refused, or could not be reached."""

    def __init__(self, location: str, reason: str, passing: bool = False, retry_after: float = 0) -> None:
        super().__init__(redact(f"Cannot access {location}: {reason}."))
        self.location, self.strerror = redact(location), redact(reason)
        self.passing, self.retry_after = passing, retry_after

    def __str__(self) -> str:
        return self.args[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteError, (self.location, self.strerror, self.passing)


def patiently(location: str, function: Callable[..., Value], *arguments: Any, **options: Any) -> Value:
    """Call a function that uses the network. Of its faults only FileNotFoundError and RemoteError come out."""

    def once() -> Value:
        try:
            return function(*arguments, **options)
        except (InputError, FileNotFoundError, NotADirectoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) or type(error).__module__.startswith(_NETWORK_LIBRARIES):
                raise explained(location, error) from None
            raise

    return retrying(once, lambda error: getattr(error, "passing", False))


def explained(location: str, error: Exception) -> RemoteError:
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    if "CredentialsError" in kinds:
        return RemoteError(location, _NO_CREDENTIALS)
    # s3fs turns a response into an OSError, and keeps it as the cause.
    response = getattr(error.__cause__ or error, "response", None)
    status: Any = (
        response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
    )
    if (status := getattr(error, "status", status)) in [*HTTPStatus]:
        reason = f"the server answered {status} {HTTPStatus(status).phrase}"
        reason += f" ({code})" if response and not (code := response["Error"].get("Code", "0")).isdigit() else ""
        if status in (401, 403):
            reason += ". Check the credentials, or whether the link has expired"
        if status in _PASSING_STATUSES:
            reason += ", again and again. Try later"
        wait = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
        return RemoteError(location, reason, status in _PASSING_STATUSES, int(wait) if wait.isdecimal() else 0)
    text = str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
    if any(sign in kinds for sign in ("Connect", "Timeout", "Payload", "Incomplete", "Streaming")):
        return RemoteError(location, f"the connection failed ({text})", "SSL" not in kinds)
    lasting = getattr(error, "errno", None) in (errno.EINVAL, errno.ENOSPC) or isinstance(error, PermissionError)
    return RemoteError(location, text, isinstance(error, OSError) and not lasting)


class RemoteFileSystem:
    """An fsspec file system whose every call is made `patiently`."""

    def __init__(self, filesystem: Any, location: str) -> None:
        self.wrapped, self._location = filesystem, location

    def __getattr__(self, name: str) -> Any:
        return functools.partial(patiently, self._location, getattr(self.wrapped, name))

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def exists(self, path: str) -> bool:
        return self._kind(path) is not None

    def _kind(self, path: str) -> str | None:
        """fsspec's own three tests answer False to any error."""
        try:
            return self.info(path)["type"]
        except FileNotFoundError:
            return None

    def open(self, path: str, mode: str = "rb") -> "_RemoteFile":
        return _RemoteFile(self, path, mode, _BLOCK_BYTES, size=self.size(path))


class _RemoteFile(AbstractBufferedFile):
    def _fetch_range(self, start: int, end: int) -> bytes:
        try:
            return self.fs.cat_file(self.path, start=start, end=end)
        except RemoteError as error:
            _failed_reads.get([]).append(error)
            raise


@contextlib.contextmanager
def raising_failed_reads() -> Iterator[None]:
    """Raise a remote file's failure even if a parser swallowed it, or took it for damage."""
    failures: list[RemoteError] = []
    token = _failed_reads.set(failures)
    try:
        yield
    finally:
        _failed_reads.reset(token)
        if failures:
            raise failures[0] from None
