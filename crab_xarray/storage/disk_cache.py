"""Local copies of remote files, for ``filecache::``, ``simplecache::`` and ``blockcache::`` sources.

fsspec's own caches go by a file's name, and serve old bytes after it is replaced. These go by its version.
"""

from __future__ import annotations

import atexit
import hashlib
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from crab_xarray.storage.cache import INDEXES
from crab_xarray.storage.files import Buffer, File, Range
from crab_xarray.storage.retries import store_faults

WHOLE_FILE, BY_BLOCK = ("filecache", "simplecache"), ("blockcache", "cached")
_BLOCK = 2**20
_PIECE = 8 * 2**20


@cache
def _temporary_folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="crab-xarray-"), os.getpid()

    @atexit.register
    def discard() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return folder


@dataclass(frozen=True)
class DiskCache:
    """Where copies are kept; without a folder, they go when the process ends."""

    folder: str | None
    whole: bool

    @classmethod
    def of(cls, protocol: str, storage: object) -> DiskCache:
        """Read fsspec's ``cache_storage``. Of several folders, the last is the one to write to."""
        folder = storage[-1] if isinstance(storage, list | tuple) else storage
        lasting = folder not in (None, "TMP")
        return cls(
            os.path.abspath(os.path.expanduser(str(folder))) if lasting else None, protocol in WHOLE_FILE
        )

    def around(self, file: File) -> File:
        return CachedFile(file, self)


class CachedFile(File):
    """A file read through copies of its blocks. A copy appears whole, so processes can share a folder."""

    remote = True

    def __init__(self, file: File, cache: DiskCache) -> None:
        self.label, self.size, self.key = file.label, file.size, file.key
        self._file, self._cache = file, cache
        self._block = max(file.size, 1) if cache.whole else _BLOCK

    def _copy(self, start: int) -> str:
        """Give the path of the block that starts here, fetching it if need be."""
        stop = min(start + self._block, self.size)
        # A file without a version is never recognised again, so its copy would only take room.
        folder = (self._file.versioned and self._cache.folder) or _temporary_folder()
        name = hashlib.sha256(self.key.encode(errors="backslashreplace")).hexdigest()
        path = os.path.join(folder, f"{name}-{start}-{stop}")
        with INDEXES.get((self.key, "copying", start), threading.Lock, lambda _: 500):
            if not os.path.exists(path) or os.path.getsize(path) != stop - start:
                os.makedirs(folder, exist_ok=True)
                hidden = os.path.join(folder, f".{uuid.uuid4().hex}.partial")
                try:
                    with open(hidden, "xb") as handle:
                        for at in range(start, stop, _PIECE):
                            handle.write(self._file.read(at, min(at + _PIECE, stop)))
                    os.replace(hidden, path)
                finally:
                    with suppress(FileNotFoundError):
                        os.unlink(hidden)
        return path

    def _read(self, start: int, stop: int) -> bytes:
        pieces = []
        for block in range(start - start % self._block, stop, self._block):
            with open(self._copy(block), "rb") as handle:
                at = handle.seek(max(start - block, 0))
                pieces.append(handle.read(min(stop - block, self._block) - at))
        return b"".join(pieces)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        with store_faults(self.label):
            return [self._read(*span) for span in ranges]
