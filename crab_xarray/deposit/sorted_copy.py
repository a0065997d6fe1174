"""A temporary copy of the row groups that many partitions share, so that a process reads each only once."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from crab_xarray.deposit.spans import Seconds, binary_seconds
from crab_xarray.errors import naming
from crab_xarray.model.limits import option
from crab_xarray.storage.cache import Cache

ROW = "\0row"  # the column of each row's number in its file
_BATCH_ROWS = 2048
_OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
# Apart from the copies of media, which would push these out between two partitions.
_COPIES = Cache(lambda: option("spool_bytes"))


@dataclass(frozen=True)
class _Batches:
    """One row group in the copy: where each batch lies, and its first and last second."""

    schema: pa.Schema
    edges: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray


class SortedCopy:
    """Row groups in one nameless file, each sorted by second and cut into batches that can be read alone."""

    def __init__(self, key: tuple[Hashable, ...]) -> None:
        self._key, self._lock = key, threading.Lock()
        self._handle = tempfile.TemporaryFile(prefix="crab-xarray-", buffering=0)  # noqa: SIM115
        self._groups: dict[Hashable, _Batches] = {}
        self._making: dict[Hashable, threading.Lock] = {}
        weakref.finalize(self, self._handle.close)

    @classmethod
    def of(cls, *key: Hashable) -> SortedCopy:
        """Give this process's copy. `cache.forget` of the key's first part removes it."""
        return _COPIES.get(key, lambda: cls(key))

    def _add(self, table: pa.Table) -> _Batches:
        seconds = binary_seconds(table["udt_bin"])
        order = np.argsort(seconds)
        table, seconds, sink, edges = table.take(order), seconds[order], pa.BufferOutputStream(), [0]
        starts = np.arange(0, len(table), _BATCH_ROWS)
        for start in starts.tolist():
            with pa.ipc.new_stream(sink, table.schema, options=_OPTIONS) as writer:
                writer.write_table(table.slice(start, _BATCH_ROWS))
            edges.append(sink.tell())
        content = memoryview(sink.getvalue())
        with self._lock, naming(f"the temporary copy in {tempfile.gettempdir()}"):
            offset = self._handle.seek(0, os.SEEK_END)
            while len(content):
                content = content[self._handle.write(content) :]
        _COPIES.put(self._key, self, offset + edges[-1])
        lasts = seconds[np.minimum(starts + _BATCH_ROWS, len(table)) - 1]
        return _Batches(table.schema, np.add(edges, offset), seconds[starts], lasts)

    def rows(self, name: Hashable, read: Callable[[], pa.Table], seconds: Seconds) -> pa.Table:
        """Give a row group's rows of these seconds, and some beside them, in no order."""
        with self._making.setdefault(name, threading.Lock()):
            if name not in self._groups:
                self._groups[name] = self._add(read())
        batches = self._groups[name]
        tables = [batches.schema.empty_table()]
        for number in np.flatnonzero(seconds.meet(batches.firsts, batches.lasts)):
            start, stop = batches.edges[number : number + 2].tolist()
            with self._lock:
                self._handle.seek(start)
                content = self._handle.read(stop - start)
            tables.append(pa.ipc.open_stream(content).read_all())
        return pa.concat_tables(tables)
