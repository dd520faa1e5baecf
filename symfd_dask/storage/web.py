"""Web servers as they are: some ignore ranges, some give no lengths, and few list folders."""

import asyncio
import re
from typing import Any

import aiohttp
from fsspec.implementations.http import HTTPFileSystem

from symfd_dask.storage import retries
from symfd_dask.storage.remote import RemoteError, explained
from symfd_dask.units import format_bytes

MAX_WHOLE_BYTES = 256 * 10**6  # of a file that its server sends only whole
_PARTIAL, _FORBIDDEN, _GONE, _PAST_THE_END = 206, 403, (404, 410), 416
_ZARR_METADATA = ("/zarr.json", "/.zarray", "/.zgroup", "/.zattrs", "/.zmetadata")


class WebFileSystem(HTTPFileSystem):
    """fsspec's own takes every refusal for a missing file, and a whole file for the range that it asked for."""

    _whole: tuple[str, bytes] = ("", b"")  # the last file that came whole

    async def _request(self, url: str, span: str) -> Any:
        options = dict(self.kwargs)
        options["headers"] = options.get("headers", {}) | {"Range": span, "Accept-Encoding": "identity"}
        response = await (await self.set_session()).get(self.encode_url(url), **options)
        if response.status in _GONE:
            response.release()
            raise FileNotFoundError(url)
        if response.status != _PAST_THE_END:
            response.raise_for_status()
        return response

    async def _download(self, url: str, response: Any) -> bytes:
        content = bytearray()
        async for piece in response.content.iter_any():
            content += piece
            if max(len(content), response.content_length or 0) > MAX_WHOLE_BYTES:
                raise RemoteError(
                    url,
                    "the server does not send parts of files (Range requests), and this one is larger than "
                    f"{format_bytes(MAX_WHOLE_BYTES)}. Download it first",
                )
        self._whole = url, bytes(content)
        return self._whole[1]

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        async with await self._request(url, "bytes=0-0") as response:
            headers = response.headers
            if response.status == _PAST_THE_END:
                size = 0
            elif response.status != _PARTIAL:
                size = len(await self._download(url, response))
            elif match := re.search(r"/(\d+)", headers.get("Content-Range", "")):
                size = int(match[1])
            else:
                raise RemoteError(url, "the server does not tell the file's size. Download it first")
        version = {"ETag": tag} if (tag := headers.get("ETag") or headers.get("Last-Modified")) else {}
        return {"name": url, "size": size, "type": "file", "mimetype": response.content_type, **version}

    async def _exists(self, path: str, **_: Any) -> bool:
        try:
            (await self._request(path, "bytes=0-0")).release()
        except FileNotFoundError:
            return False
        return True

    async def _cat_whole(self, url: str, **options: Any) -> bytes:
        """Zarr asks for many files at once, so each is retried alone."""
        for delay in (*retries.RETRY_DELAYS, None):
            try:
                return await super()._cat_file(url, **options)
            except (aiohttp.ClientError, TimeoutError) as error:
                # It also asks for every kind of metadata, and a bucket that is not listed forbids what it lacks.
                if getattr(error, "status", None) == _FORBIDDEN and url.endswith(_ZARR_METADATA):
                    break
                failure = explained(url, error)
                if delay is None or not failure.passing:
                    raise failure from None
                await asyncio.sleep(retries.wait_after(failure, delay))
        raise FileNotFoundError(url)

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **options: Any) -> bytes:
        if start is None and end is None:
            return await self._cat_whole(url, **options)
        if start == end:
            return b""
        if (held := self._whole)[0] == url:
            return held[1][start:end]
        span = f"bytes={start}" if start and start < 0 else f"bytes={start or 0}-{'' if end is None else end - 1}"
        async with await self._request(url, span) as response:
            if response.status == _PAST_THE_END:
                return b""
            if response.status == _PARTIAL:
                return await response.read()
            return (await self._download(url, response))[start:end]
