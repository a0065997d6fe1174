"""Files behind fsspec. Each read asks for exact ranges, and checks that the file is still the same."""

from __future__ import annotations

import asyncio
import datetime
import hashlib
import os
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar
from urllib.parse import urljoin, urlsplit

import fsspec
from fsspec.asyn import sync

from crab_xarray.errors import ForbiddenError, MissingFileError, StorageError
from crab_xarray.storage.cache import SPOOLS
from crab_xarray.storage.files import Buffer, File, Range, Spool

T = TypeVar("T")
_CONCURRENCY = 16
_ATTEMPTS = 5
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "updated", "created")


def public_url(url: str) -> str:
    """Take passwords and signed queries out of a URL, for messages and reprs."""
    url = re.sub(r"(?<=://)[^/@]*@", "", url)
    return url.split("?")[0] if url.lower().startswith("http") else url


def origin(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme.lower(), parts.netloc.rpartition("@")[2].lower()


class Store:
    """An fsspec file system that survives a fork and keeps its options out of reprs."""

    def __init__(self, fs: Any) -> None:
        self._fs, self._pid = fs, os.getpid()
        self.protocols = (fs.protocol,) if isinstance(fs.protocol, str) else tuple(fs.protocol)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.fs,)

    @property
    def fs(self) -> Any:
        if self._pid != os.getpid():
            if self._fs.async_impl:
                self._fs = type(self._fs)(*self._fs.storage_args, **self._fs.storage_options)
            self._pid = os.getpid()
        return self._fs

    def file(self, path: str, info: Mapping[str, Any] | None = None) -> File:
        """Give the file at a path; ``info`` from a listing saves a request."""
        if "http" in self.protocols:
            return HttpFile(self, path)
        if info is None:
            self.fs.invalidate_cache(path)
            info = self.fs.info(path)
        return (S3File if "s3" in self.protocols and info.get("ETag") else StoreFile)(self, path, info)


def _version(info: Mapping[str, Any]) -> str:
    version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
    # Some stores give a time as a datetime in one call and as seconds in another.
    return str(version.timestamp() if isinstance(version, datetime.datetime) else version)


class StoreFile(File):
    """A file in any fsspec store."""

    remote = True

    def __init__(self, store: Store, path: str, info: Mapping[str, Any]) -> None:
        self.store, self.path, self._version = store, path, _version(info)
        super().__init__(public_url(store.fs.unstrip_protocol(path)), int(info["size"]), self._version)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        fs = self.store.fs
        if fs.async_impl:
            found = _together(fs, lambda start, stop: fs._cat_file(self.path, start=start, end=stop), ranges)
        else:
            found = [self._read_plainly(start, stop) for start, stop in ranges]
        fs.invalidate_cache(self.path)
        now = fs.info(self.path)
        if (now["size"], _version(now)) != (self.size, self._version):
            raise self.changed()
        return found

    def _read_plainly(self, start: int, stop: int) -> Buffer:
        fs = self.store.fs
        if type(fs).cat_file is not fsspec.AbstractFileSystem.cat_file:
            return fs.cat_file(self.path, start=start, end=stop)
        with fs.open(self.path, "rb", cache_type="none") as handle:  # the default would read ahead
            handle.seek(start)
            return handle.read(stop - start)


class _Passing(Exception):
    """A failure that another attempt may not meet."""


async def _patiently(request: Callable[[], Awaitable[T]]) -> T:
    import aiohttp

    attempt = 0
    while True:
        try:
            return await request()
        except (_Passing, TimeoutError, aiohttp.ClientConnectionError, aiohttp.ClientPayloadError) as error:
            attempt += 1
            if attempt == _ATTEMPTS:
                # Other errors' text may hold the URL with its secrets.
                cause = str(error) if isinstance(error, _Passing) else type(error).__name__
                raise StorageError(f"no answer in {_ATTEMPTS} attempts ({cause})") from None
            await asyncio.sleep(0.025 * 2**attempt)
        except aiohttp.ClientError as error:
            raise StorageError(f"the request failed ({type(error).__name__})") from None


def _together(fs: Any, get: Callable[[int, int], Awaitable[T]], ranges: Sequence[Range]) -> list[T]:
    async def gather() -> list[T]:
        slots = asyncio.Semaphore(_CONCURRENCY)

        async def one(start: int, stop: int) -> T:
            async with slots:
                return await _patiently(partial(get, start, stop))

        return await asyncio.gather(*(one(*span) for span in ranges))

    return sync(fs.loop, gather)


class S3File(StoreFile):
    """An S3 object. Every request names its version."""

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        fs = self.store.fs
        bucket, key, version = fs.split_path(self.path)
        request = {"Bucket": bucket, "Key": key, "IfMatch": self._version, **fs.req_kw}
        request |= {"VersionId": version} if version else {}

        async def get(start: int, stop: int) -> Buffer:
            # s3fs's own ranged read cannot send If-Match, and a separate check would double the requests.
            try:
                reply = await fs._call_s3("get_object", Range=f"bytes={start}-{stop - 1}", **request)
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code in ("PreconditionFailed", "412", "InvalidRange"):
                    raise self.changed() from None
                raise
            try:
                if reply.get("ETag", self._version).strip('"') != self._version.strip('"'):
                    raise self.changed()
                return await reply["Body"].read()
            finally:
                reply["Body"].close()

        return _together(fs, get, ranges)


class HttpFile(File):
    """A file on a web server. If the server ignores ranges, it is fetched once a process."""

    remote = True

    def __init__(self, store: Store, url: str) -> None:
        self.store, self.path, self.label = store, url, public_url(url)
        ((body, self._identity),) = _together(store.fs, self._get, [(0, 1)])
        size, version = self._identity
        # The label hides the query, which may be all that tells two files apart.
        super().__init__(
            self.label, size, version and f"{version}|{hashlib.sha256(url.encode()).hexdigest()}"
        )
        self._ranged = not isinstance(body, Spool)
        if isinstance(body, Spool):
            self._copy(lambda: body)

    def _copy(self, make: Callable[[], Any]) -> Spool:
        return SPOOLS.get((self.key,), make, lambda spool: spool.size)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        if not self._ranged:
            return self._copy(lambda: self._checked([(0, self.size)], whole=True)[0])._fetch(ranges)
        bodies = self._checked(ranges)
        return [b.read(*span) if isinstance(b, Spool) else b for b, span in zip(bodies, ranges, strict=True)]

    def _checked(self, ranges: Sequence[Range], whole: bool = False) -> list[Any]:
        replies = _together(self.store.fs, partial(self._get, whole=whole), ranges)
        if any(identity != self._identity for _, identity in replies):
            raise self.changed()
        return [body for body, _ in replies]

    async def _get(self, start: int, stop: int, whole: bool = False) -> tuple[Any, tuple[int, str]]:
        import aiohttp

        fs, url = self.store.fs, self.path
        ours = {"Accept-Encoding": "identity"} | ({} if whole else {"Range": f"bytes={start}-{stop - 1}"})
        for _ in range(10):
            options = {"timeout": aiohttp.ClientTimeout(sock_connect=30, sock_read=120), **fs.kwargs}
            options |= {"headers": {**options.get("headers", {}), **ours}, "allow_redirects": False}
            async with (await fs.set_session()).get(fs.encode_url(url), **options) as reply:
                if reply.status not in (301, 302, 303, 307, 308):
                    return await self._body(reply, start)
                url = urljoin(url, reply.headers.get("Location", ""))
            if origin(url) != origin(self.path):
                fs = fsspec.filesystem("http")  # the caller's headers are for the first host alone
        raise StorageError("too many redirects")

    async def _body(self, reply: Any, start: int) -> tuple[Any, tuple[int, str]]:
        version = reply.headers.get("ETag") or reply.headers.get("Last-Modified", "")
        span = re.fullmatch(r"bytes (?:(\d+)-\d+|\*)/(\d+)", reply.headers.get("Content-Range", ""))
        if span and (reply.status == 416 or (reply.status == 206 and span[1] == str(start))):
            return await reply.read(), (int(span[2]), version)
        if reply.status == 200:
            spool = Spool(self.label)
            async for piece in reply.content.iter_chunked(2**20):
                spool.append(piece)
            return spool, (spool.size, version)
        if reply.status in (408, 429, 500, 502, 503, 504):
            raise _Passing(f"HTTP {reply.status}")
        kinds = {401: ForbiddenError, 403: ForbiddenError, 404: MissingFileError, 410: MissingFileError}
        raise kinds.get(reply.status, StorageError)(f"the server answered HTTP {reply.status}")
