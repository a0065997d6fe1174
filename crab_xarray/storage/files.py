"""Recipes for reading byte ranges of one version of a file. They pickle, and hold nothing open."""

from __future__ import annotations

import io
import os
import tempfile
import threading
import uuid
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

from crab_xarray.errors import StorageError
from crab_xarray.storage.retries import store_faults

Buffer = bytes | bytearray | memoryview
Range = tuple[int, int]
_SAMPLE = 4096


class File(ABC):
    """A file as it was when first seen. Reads fail once it has been replaced."""

    remote = False
    versioned = True

    def __init__(self, label: str, size: int, version: object) -> None:
        self.label = label
        self.size, self.versioned = size, bool(version)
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


def _sample(handle: IO[bytes], size: int) -> int:
    """Sum up the two ends of a file, where headers and footers are."""
    head, tail = (_read_at(handle, start, start + _SAMPLE) for start in (0, max(size - _SAMPLE, 0)))
    return zlib.crc32(tail, zlib.crc32(head))


class LocalFile(File):
    """A path on disk. No handle outlives a read.

    Its version is its size, its time and a sample of its bytes. The inode differs between a cluster's
    mounts, so it only tells when to take the sample again.
    """

    _inode: int | None = None

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(path)
        with open(path, "rb", buffering=0) as handle:
            status = os.fstat(handle.fileno())
            self._sample = _sample(handle, status.st_size)
        self._time, self._inode = status.st_mtime_ns, status.st_ino
        super().__init__(self.path, status.st_size, (self._time, self._sample))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inode"}

    def check(self) -> None:
        status = os.stat(self.path)
        if (status.st_size, status.st_mtime_ns, status.st_ino) != (self.size, self._time, self._inode):
            self._fetch([])

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        with open(self.path, "rb", buffering=0) as handle:
            found = [_read_at(handle, start, stop) for start, stop in ranges]
            status = os.fstat(handle.fileno())
            if (status.st_size, status.st_mtime_ns) != (self.size, self._time):
                raise self.changed()
            if status.st_ino != self._inode:
                if _sample(handle, self.size) != self._sample:
                    raise self.changed()
                self._inode = status.st_ino
        return found


def _read_apart(descriptor: int, start: int, stop: int) -> Buffer:
    """Read without the descriptor's position, which a forked process shares with its parent."""
    data = os.pread(descriptor, stop - start, start)
    while len(data) < stop - start and (
        more := os.pread(descriptor, stop - start - len(data), start + len(data))
    ):
        data += more
    return data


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


_handle_lock = threading.RLock()


def _after_fork() -> None:
    global _handle_lock
    _handle_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _shares_position(handle: Any) -> bool:
    """Tell whether a file object rests on a descriptor, as gzip streams and the members of archives do."""
    if type(handle).__module__ in ("tarfile", "zipfile"):
        return True
    try:
        return handle.fileno() >= 0
    except (OSError, ValueError, AttributeError):
        return False


class ObjectFile(File):
    """A caller's file object that cannot be opened again by name. Its ``owner`` would close it if let go."""

    def __init__(self, handle: Any, owner: object = None) -> None:
        self._handle, self._owner, self._pid = handle, owner, os.getpid()
        name = getattr(handle, "name", None)
        label = name if isinstance(name, str) else "<file object>"
        with _handle_lock, store_faults(label):
            position = handle.tell()
            handle.seek(0, os.SEEK_END)
            size = handle.tell()
            handle.seek(position)
        super().__init__(label, size, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pid=os.getpid())  # an unpickled handle is this process's own

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        handle = self._handle
        with _handle_lock, store_faults(self.label):
            if getattr(handle, "closed", False):
                raise StorageError("the file object has been closed")
            if hasattr(os, "pread") and isinstance(getattr(handle, "raw", handle), io.FileIO):
                return [_read_apart(handle.fileno(), start, stop) for start, stop in ranges]
            if self._pid != os.getpid() and _shares_position(handle):
                raise StorageError("a forked process cannot share this file object; open it by path or URL")
            position = handle.tell()
            found = [_read_at(handle, start, stop) for start, stop in ranges]
            handle.seek(position)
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
        if hasattr(os, "pread"):
            return [_read_apart(self._handle.fileno(), start, stop) for start, stop in ranges]
        with self._lock:
            return [_read_at(self._handle, start, stop) for start, stop in ranges]
