"""Recipes for reading byte ranges of one version of a file. They pickle, and hold nothing open."""

from __future__ import annotations

import os
import tempfile
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

from crab_xarray.errors import StorageError

Buffer = bytes | bytearray | memoryview
Range = tuple[int, int]


class File(ABC):
    """A file as it was when first seen. Reads fail once it has been replaced."""

    remote = False

    def __init__(self, label: str, size: int, version: object) -> None:
        self.label = label
        self.size = size
        # Caches and Dask's tasks go by this. Without a version, nothing says that two openings see one file.
        self.key = f"{label}|{size}|{version or uuid.uuid4()}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.label}>"

    @abstractmethod
    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]: ...

    def check(self) -> None:  # noqa: B027
        """Fail if the file has changed, where that costs no request."""

    def changed(self) -> StorageError:
        return StorageError(f"{self.label} was replaced or changed after it was opened; open it again")

    def read(self, start: int, stop: int) -> Buffer:
        """Read a range, cut at the end of the file."""
        stop = min(stop, self.size)
        if start < 0:
            raise StorageError("an offset in the file points before its start")
        if stop <= start:
            return b""
        (data,) = self._fetch([(start, stop)])
        if len(data) != stop - start:
            raise self.changed()
        return data

    def read_ranges(self, ranges: Sequence[Range], gap: int | None = None) -> list[memoryview]:
        """Read ascending ranges together, merging those that lie within ``gap`` bytes."""
        gap = (128 * 1024 if self.remote else 4096) if gap is None else gap
        spans: list[list[int]] = []
        owners = []
        for start, stop in ranges:
            if not 0 <= start <= stop <= self.size:
                raise StorageError("an offset in the file points outside it")
            if spans and spans[-1][0] <= start <= spans[-1][1] + gap and stop - spans[-1][0] <= 2**24:
                spans[-1][1] = max(spans[-1][1], stop)
            else:
                spans.append([start, stop])
            owners.append(len(spans) - 1)
        fetched = iter(self._fetch([(start, stop) for start, stop in spans if stop > start]))
        views = [memoryview(next(fetched) if stop > start else b"") for start, stop in spans]
        if any(len(view) != stop - start for view, (start, stop) in zip(views, spans, strict=True)):
            raise self.changed()
        return [
            views[owner][start - spans[owner][0] : stop - spans[owner][0]]
            for owner, (start, stop) in zip(owners, ranges, strict=True)
        ]


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ino


class LocalFile(File):
    """A path on disk. No handle outlives a read."""

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(path)
        self._stamp = _stamp(os.stat(path))
        super().__init__(self.path, self._stamp[0], self._stamp[1:])

    def check(self) -> None:
        if _stamp(os.stat(self.path)) != self._stamp:
            raise self.changed()

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        with open(self.path, "rb", buffering=0) as handle:
            found = [_read_at(handle, start, stop) for start, stop in ranges]
            if _stamp(os.fstat(handle.fileno())) != self._stamp:
                raise self.changed()
        return found


def _read_at(handle: IO[bytes], start: int, stop: int) -> Buffer:
    handle.seek(start)
    data = handle.read(stop - start)
    while len(data) < stop - start and (more := handle.read(stop - start - len(data))):
        data += more
    return data


class MemoryFile(File):
    """Bytes that are in memory already."""

    def __init__(self, data: Buffer, label: str = "<bytes>") -> None:
        self._data = memoryview(data).cast("B")
        super().__init__(label, len(self._data), id(self))

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        return [self._data[start:stop] for start, stop in ranges]


_HANDLE_LOCK = threading.Lock()


class ObjectFile(File):
    """A caller's file object that cannot be opened again by name."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle
        with _HANDLE_LOCK:
            position = handle.tell()
            handle.seek(0, os.SEEK_END)
            size = handle.tell()
            handle.seek(position)
        name = getattr(handle, "name", None)
        super().__init__(name if isinstance(name, str) else "<file object>", size, None)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        with _HANDLE_LOCK:
            position = self._handle.tell()
            found = [_read_at(self._handle, start, stop) for start, stop in ranges]
            self._handle.seek(position)
        return found


def _discard(handle: IO[bytes], path: str | None, owner: int) -> None:
    handle.close()
    if path and os.getpid() == owner:
        with suppress(OSError):
            os.unlink(path)


class Spool(File):
    """A temporary local copy, which goes when its last user does.

    Where the system allows, it has no name on disk, so that not even a kill leaves it behind.
    """

    def __init__(self, label: str) -> None:
        super().__init__(label, 0, None)
        descriptor, self.path = tempfile.mkstemp(prefix="crab-xarray-")
        self._handle = os.fdopen(descriptor, "w+b")
        self._lock = threading.Lock()
        nameless = os.path.exists(link := f"/proc/{os.getpid()}/fd/{descriptor}")
        if nameless:
            os.unlink(self.path)
            self.path = link
        weakref.finalize(self, _discard, self._handle, None if nameless else self.path, os.getpid())

    def append(self, data: Buffer) -> None:
        self.size += self._handle.write(data)
        self._handle.flush()

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        with self._lock:
            return [_read_at(self._handle, start, stop) for start, stop in ranges]
