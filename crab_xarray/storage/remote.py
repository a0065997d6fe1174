"""Files behind fsspec. Each read asks for exact ranges, and checks that the file is still the same."""

from __future__ import annotations

import datetime
import hashlib
import os
import posixpath
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any, TypeVar
from urllib.parse import urlsplit

import fsspec

from crab_xarray.errors import ForbiddenError, MissingFileError, StorageError
from crab_xarray.storage.disk_cache import DiskCache
from crab_xarray.storage.files import Buffer, File, Range
from crab_xarray.storage.retries import patiently, public_url, store_faults, together

T = TypeVar("T")
Info = Mapping[str, Any]
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "updated", "created")
_OBJECT_STORES = {"s3", "gs", "abfs"}
# Each handle of these has a connection or a position of its own.
_INDEPENDENT = {"file", "hdfs", "webhdfs", "dbfs"}

_LOCKS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_locks_guard = threading.Lock()


def _after_fork() -> None:
    global _locks_guard
    _LOCKS.clear()
    _locks_guard = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def origin(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme.lower(), parts.netloc.rpartition("@")[2].lower()


def protocols_of(fs: Any) -> tuple[str, ...]:
    return (fs.protocol,) if isinstance(fs.protocol, str) else tuple(fs.protocol)


def _layers(fs: Any) -> Iterator[Any]:
    """Give a file system and those that it wraps."""
    while isinstance(fs, fsspec.AbstractFileSystem):
        yield fs
        fs = vars(fs).get("fs")


def _afresh(value: Any) -> Any:
    """Make a file system again, with connections and handles of its own."""
    if isinstance(value, fsspec.core.OpenFile):
        return fsspec.core.OpenFile(_afresh(value.fs), value.path, value.mode, value.compression)
    if not isinstance(value, fsspec.AbstractFileSystem):
        return value
    options = {name: _afresh(option) for name, option in value.storage_options.items()}
    return type(value)(*map(_afresh, value.storage_args), **options)


def _spelled(value: Any) -> Any:
    if isinstance(value, fsspec.AbstractFileSystem):
        return protocols_of(value), _spelled(value.storage_args), _spelled(value.storage_options)
    if isinstance(value, Mapping):
        return sorted((str(name), repr(_spelled(item))) for name, item in value.items())
    return [_spelled(item) for item in value] if isinstance(value, list | tuple) else value


def _reconnected(kind: type[Store], label: str, recipe: tuple[Any, ...], cache: DiskCache | None) -> Store:
    make, arguments = recipe
    return kind(patiently(label, lambda: make(*arguments)), cache)


class Store:
    """An fsspec file system that is safe under threads and after a fork, and keeps its options out of reprs.

    Every failure of its methods is a `CrabError`; none is taken for an absent file or an empty folder.
    """

    def __init__(self, fs: Any, cache: DiskCache | None = None) -> None:
        self._fs, self._pid, self.cache = fs, os.getpid(), cache
        self.protocols = protocols_of(fs)
        self.holds_objects = bool(_OBJECT_STORES.intersection(self.protocols))
        self.is_async = all(layer.async_impl for layer in _layers(fs))
        *_, base = _layers(fs)
        # Unless it reads ranges itself, a file system's handles may share one position.
        self.takes_turns = not (
            base.async_impl
            or _INDEPENDENT.intersection(protocols_of(base))
            or (type(base).cat_file is not fsspec.AbstractFileSystem.cat_file and "ftp" not in base.protocol)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # The identity travels, since an option's repr may differ between processes.
        state = {"identity": self.identity}
        if self.is_async or type(self._fs).__reduce__ is not fsspec.AbstractFileSystem.__reduce__:
            return type(self), (self.fs, self.cache), state
        # Clients such as FTP's connect as they are made, which can fail like any request.
        return _reconnected, (type(self), self.label(""), self._fs.__reduce__(), self.cache), state

    @cached_property
    def identity(self) -> str:
        """What tells this store from another with the same paths: its host, endpoint, account or archive."""
        return hashlib.sha256(repr(_spelled(self._fs)).encode()).hexdigest()[:32]

    def _turn(self) -> AbstractContextManager[Any]:
        if not self.takes_turns:
            return nullcontext()
        with _locks_guard:
            return _LOCKS.setdefault(self.identity, threading.RLock())

    @property
    def fs(self) -> Any:
        if self._pid != os.getpid():
            with self._turn():
                if self._pid != os.getpid() and (self.is_async or self.takes_turns):
                    # The parent's is kept, or it might say goodbye on the parent's connection.
                    self._inherited, self._fs = self._fs, _afresh(self._fs)
                self._pid = os.getpid()
        return self._fs

    def label(self, path: str) -> str:
        return public_url(self._fs.unstrip_protocol(path))

    def _attempt(self, work: Callable[[Any], T]) -> T:
        with self._turn():
            return work(self.fs)

    def ask(self, path: str, work: Callable[[Any], T], listing: bool = False) -> T:
        """Apply a function to the file system, again if it meets a passing failure."""
        return patiently(self.label(path), partial(self._attempt, work), listing)

    def change(self, path: str, work: Callable[[Any], T]) -> T:
        """Apply a function that is not safe to repeat."""
        with store_faults(self.label(path)):
            return self._attempt(work)

    def _info(self, fs: Any, path: str) -> Info:
        fs.invalidate_cache(path)
        fs.invalidate_cache(posixpath.dirname(path))
        return fs.info(path)

    def _list(self, fs: Any, path: str) -> list[Info]:
        fs.invalidate_cache(path)
        return fs.ls(path, detail=True)

    def info(self, path: str) -> Info:
        return self.ask(path, lambda fs: self._info(fs, path))

    def children(self, path: str, top: bool = True) -> dict[str, Info]:
        """List a folder, which is the ``top`` unless a listing led to it."""
        listing = self.ask(path, lambda fs: self._list(fs, path), listing=True)
        return {name: info for info in listing if (name := info["name"].rstrip("/")) != path.rstrip("/")}

    def followed(self, path: str, info: Info) -> tuple[str, Info]:
        """Find out what an item in a listing is, where that leaves it open, as for a link."""
        with suppress(MissingFileError):
            return path, info if info.get("type") in ("file", "directory") else self.info(path)
        return path, info

    def objects(self, path: str) -> dict[str, Info]:
        """List every object under a prefix at once."""

        def find(fs: Any) -> dict[str, Info]:
            fs.invalidate_cache()
            return fs.find(path, detail=True)

        return self.ask(path, find, listing=True)

    def kind(self, path: str) -> str | None:
        """Give "file", "directory", or None if nothing is there. An object needs no right to list."""
        try:
            info = self.info(path)
        except MissingFileError:
            return None
        except ForbiddenError:
            # The right to list may be for this prefix alone.
            if self._has_children(path):
                return "directory"
            raise
        if info["type"] == "directory" or (info["size"] == 0 and self._has_children(path)):
            return "directory"
        return "file"

    def _has_children(self, path: str) -> bool:
        try:
            return self.holds_objects and bool(self.children(path))
        except (ForbiddenError, MissingFileError):
            return False

    def _file(self, path: str, info: Info | None) -> File:
        # A listing gives the size of a link, not of what it leads to.
        info = self.info(path) if info is None or info.get("type") != "file" else info
        if info.get("type") == "directory":
            raise MissingFileError(f"{self.label(path)}: is a folder, not a file")
        if info.get("size") is None:
            raise StorageError(f"{self.label(path)}: the store does not give its size")
        return (S3File if "s3" in self.protocols and info.get("ETag") else StoreFile)(self, path, info)

    def file(self, path: str, info: Info | None = None) -> File:
        """Give the file at a path; ``info`` from a listing saves a request."""
        file = self._file(path, info)
        return self.cache.around(file) if self.cache else file

    def read(self, fs: Any, path: str, start: int, stop: int) -> Buffer:
        if type(fs).cat_file is not fsspec.AbstractFileSystem.cat_file:
            return fs.cat_file(path, start=start, end=stop)
        with fs.open(path, "rb", cache_type="none") as handle:  # the default would read ahead
            handle.seek(start)
            return handle.read(stop - start)


def _version(info: Info) -> str:
    version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
    # Some stores give a time as a datetime in one call and as seconds in another.
    return str(version.timestamp() if isinstance(version, datetime.datetime) else version)


class StoreFile(File):
    """A file in any fsspec store."""

    remote = True

    def __init__(self, store: Store, path: str, info: Info) -> None:
        self.store, self.path, self._version = store, path, _version(info)
        version = self._version and f"{self._version}|{store.identity}"
        super().__init__(store.label(path), int(info["size"]), version)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        store, path = self.store, self.path
        if store.is_async:
            fs = store.fs
            found = together(
                self.label, fs.loop, [partial(fs._cat_file, path, start=a, end=b) for a, b in ranges]
            )
        else:
            found = [store.ask(path, partial(store.read, path=path, start=a, stop=b)) for a, b in ranges]
        now = store.info(path)
        if (now["size"], _version(now)) != (self.size, self._version):
            raise self.changed()
        return found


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

        return together(self.label, fs.loop, [partial(get, *span) for span in ranges])
