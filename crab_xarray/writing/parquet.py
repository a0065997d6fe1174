"""The layout of the Parquet files that we write."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from crab_xarray.model import columnar
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, LIST_KEYS, plain
from crab_xarray.model.layout import RAW, SUFFIXES
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging

GROUP_BYTES = 32 * 2**20
GROUP_ROWS = 8192
MAX_CELL_BYTES = 2**30  # Parquet's own limit is just under twice this, and many readers fail sooner
_PAGE_BYTES = 64 * 1024
_LOG_GROUP_ROWS = 131072
_UNIQUE = ("data", "uuid", "sha256", "udt", "udt_bin", "data_uri")


def _leaves(schema: pa.Schema) -> list[str]:
    """Name columns as the writer's options must: a nested one by each of its leaves."""
    sink = pa.BufferOutputStream()
    pq.write_table(schema.empty_table(), sink)
    parquet = pq.read_metadata(pa.BufferReader(sink.getvalue())).schema
    return [parquet.column(leaf).path for leaf in range(len(parquet))]


def _footer(kind: str, samples: set[bytes], more: Mapping[bytes, bytes] | None) -> dict[bytes, bytes]:
    return {
        **(more or {}),
        b"data_type": kind.encode(),
        b"last_modified": int(time.time()).to_bytes(8, "little"),
        LIST_KEYS[kind].encode(): b"".join(sorted(samples)),
    }


def _samples(table: pa.Table) -> set[bytes]:
    return set(columnar.binary_array(sample_bytes(plain(table["udt_bin"]).drop_null())).unique().to_pylist())


@contextmanager
def log_file(
    staging: Staging, target: Location, schema: pa.Schema, more: Mapping[bytes, bytes] | None = None
) -> Iterator[Callable[[pa.Table], None]]:
    """Give a function that adds rows to an annotation file. Each call starts a row group."""
    repeated = [leaf for leaf in _leaves(schema) if leaf != "uuid"]
    options = {"compression": "zstd", "use_dictionary": repeated, "dictionary_pagesize_limit": 2**21}
    samples: set[bytes] = set()
    with staging.open(target) as handle, pq.ParquetWriter(handle, schema, **options) as writer:

        def add(table: pa.Table) -> None:
            writer.write_table(table, row_group_size=_LOG_GROUP_ROWS)
            samples.update(_samples(table))

        yield add
        writer.add_key_value_metadata(_footer(ANNOTATION_TYPE, samples, more))


def write_log(
    staging: Staging, target: Location, table: pa.Table, more: Mapping[bytes, bytes] | None = None
) -> None:
    """Write an annotation file."""
    with log_file(staging, target, table.schema, more) as add:
        add(table)


def binary_cells(buffer: Any, edges: Any) -> pa.Array:
    """View a buffer as the cells between these offsets."""
    buffers = [None, pa.py_buffer(np.asarray(edges, np.int32)), pa.py_buffer(buffer)]
    return pa.Array.from_buffers(pa.binary(), len(edges) - 1, buffers)


def _paged(table: pa.Table) -> pa.Table:
    """Chunk ``data`` as it is to be paged: the writer can end a page only where a chunk ends."""
    cells = plain(table["data"])
    elsewhere = pc.not_equal(table["data_uri"], "").fill_null(False)
    predictable = pc.if_else(elsewhere, cells.is_null(), pc.equal(table["mime_type"], RAW).fill_null(False))
    chunks = [cells] if pc.all(predictable).as_py() else [cells.slice(i, 1) for i in range(len(cells))]
    return table.set_column(table.schema.get_field_index("data"), "data", pa.chunked_array(chunks))


class DataWriter:
    """Writes rows so that any byte range of a cell can be read alone.

    ``data`` is plain and uncompressed. Where the extents give every cell's length, a row group's cells share
    one page. Elsewhere pages are small, and the offset index lists them. At most one row group is being
    written while the next is gathered.
    """

    def __init__(
        self, staging: Staging, target: Location, schema: pa.Schema, write: Callable[[pa.Table], Future[None]]
    ) -> None:
        self._staging, self._target, self._schema, self._write = staging, target, schema, write
        # The next row group is these tables, and then these rows.
        self._tables: list[pa.Table] = []
        self._rows: list[dict[str, Any]] = []
        self._cells: list[Any] = []
        self._count = self._bytes = 0
        self._writing: Future[None] | None = None
        self._beside: set[str] = set()
        self.samples: set[bytes] = set()

    def put_beside(self, blob: Blob, digest: bytes, mime_type: str) -> str:
        """Write a blob to a file of its own. Its name follows its content, so it harms no older file."""
        suffix = next((suffix for suffix, mime in SUFFIXES.items() if mime == mime_type), ".bin")
        name = f"{digest.hex()[:32]}{suffix}"
        if name not in self._beside:
            self._beside.add(name)
            with self._staging.open(self._target.parent / name, by_content=True) as handle:
                for piece in blob._pieces():
                    handle.write(piece)
        return name

    def add(self, row: dict[str, Any], cell: Blob | None) -> None:
        if cell is not None and cell.size > MAX_CELL_BYTES:
            row["sha256"] = row.get("sha256") or cell._sha256()
            row["data_uri"], cell = self.put_beside(cell, row["sha256"], row["mime_type"]), None
        size = 0 if cell is None else cell.size
        if self._bytes + size > GROUP_BYTES or self._count >= GROUP_ROWS:
            self.flush()
        data = None if cell is None else cell._buffer()
        if data is not None:
            # A small view is copied: its array may change, or be part of a large block.
            data = bytes(data) if size < GROUP_BYTES else data
            row["sha256"] = row.get("sha256") or hashlib.sha256(data).digest()
        self._rows.append(row)
        self._cells.append(data)
        self._count += 1
        self._bytes += size + len(row.get("x_xarray") or "")
        if self._bytes >= GROUP_BYTES:
            self.flush()
        if size >= GROUP_BYTES:
            self.wait()

    def add_table(self, table: pa.Table) -> None:
        """Add whole rows, whose cells are within `MAX_CELL_BYTES` and do not change afterwards."""
        sizes = sum(pc.binary_length(table[name]).fill_null(0).to_numpy() for name in ("data", "x_xarray"))
        edges, start = np.r_[0, np.cumsum(sizes, dtype=np.int64)], 0
        self._close_rows()
        while start < len(table):
            stop = int(np.searchsorted(edges, edges[start] + GROUP_BYTES - self._bytes, "right")) - 1
            stop = max(min(stop, start + GROUP_ROWS - self._count), start + (not self._count))
            self._tables.append(table.slice(start, stop - start))
            self._count += stop - start
            self._bytes += int(edges[stop] - edges[start])
            if (start := stop) < len(table):
                self.flush()

    def _close_rows(self) -> None:
        if self._rows:
            first = self._cells[0]
            alone = len(self._cells) == 1 and first is not None
            cells = binary_cells(first, [0, len(first)]) if alone else pa.array(self._cells, pa.binary())
            table = pa.Table.from_pylist(self._rows, self._schema)
            place = self._schema.get_field_index("data")
            self._tables.append(table.set_column(place, self._schema.field(place), cells))
            self._rows, self._cells = [], []

    def flush(self) -> None:
        """End the row group."""
        self._close_rows()
        if tables := [table for table in self._tables if len(table)]:
            table = _paged(pa.concat_tables(tables))
            self._tables, self._count, self._bytes = [], 0, 0
            self.samples |= _samples(table)
            self.wait()
            self._writing = self._write(table)

    def wait(self) -> None:
        """Finish the row group that is being written, and raise what that raised."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()


@contextmanager
def data_file(
    staging: Staging, target: Location, schema: pa.Schema, more: Mapping[bytes, bytes] | None = None
) -> Iterator[DataWriter]:
    leaves = _leaves(schema)
    options = {
        "compression": {leaf: "none" if leaf == "data" else "zstd" for leaf in leaves},
        "use_dictionary": [leaf for leaf in leaves if leaf not in _UNIQUE],
        "write_statistics": [leaf for leaf in leaves if leaf not in ("data", "x_xarray")],
        "data_page_size": _PAGE_BYTES,
        "write_batch_size": 2**20,
        "write_page_index": True,
    }
    with (
        staging.open(target) as handle,
        pq.ParquetWriter(handle, schema, **options) as parquet,
        ThreadPoolExecutor(1) as thread,
    ):
        writer = DataWriter(staging, target, schema, partial(thread.submit, parquet.write_table))
        yield writer
        writer.flush()
        writer.wait()
        parquet.add_key_value_metadata(_footer(DATA_TYPE, writer.samples, more))
