"""The layout of the Parquet files that we write."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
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


def write_log(
    staging: Staging, target: Location, table: pa.Table, more: Mapping[bytes, bytes] | None = None
) -> None:
    """Write an annotation file."""
    repeated = [leaf for leaf in _leaves(table.schema) if leaf != "uuid"]
    options = {"compression": "zstd", "use_dictionary": repeated, "dictionary_pagesize_limit": 2**21}
    with staging.open(target) as handle, pq.ParquetWriter(handle, table.schema, **options) as writer:
        writer.write_table(table, row_group_size=_LOG_GROUP_ROWS)
        writer.add_key_value_metadata(_footer(ANNOTATION_TYPE, _samples(table), more))


class DataWriter:
    """Writes rows so that any byte range of a cell can be read alone.

    ``data`` is plain and uncompressed. Where the extents give every cell's length, a row group's cells share
    one page. Elsewhere pages are small, and the offset index lists them.
    """

    def __init__(
        self, staging: Staging, target: Location, schema: pa.Schema, writer: pq.ParquetWriter
    ) -> None:
        self._staging, self._target, self._schema, self._writer = staging, target, schema, writer
        self._rows: list[dict[str, Any]] = []
        self._cells: list[Any] = []
        self._bytes = 0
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
        if self._bytes + size > GROUP_BYTES or len(self._rows) >= GROUP_ROWS:
            self.flush()
        data = None if cell is None else cell._buffer()
        if data is not None:
            # A small view is copied: its array may change, or be part of a large block.
            data = bytes(data) if size < GROUP_BYTES else data
            row["sha256"] = row.get("sha256") or hashlib.sha256(data).digest()
        self._rows.append(row)
        self._cells.append(data)
        self._bytes += size + len(row.get("x_xarray") or "")
        if self._bytes >= GROUP_BYTES:
            self.flush()

    def _data_column(self) -> pa.ChunkedArray:
        first = self._cells[0]
        if len(self._cells) == 1 and first is not None:
            buffers = [None, pa.py_buffer(np.array([0, len(first)], np.int32)), pa.py_buffer(first)]
            return pa.chunked_array([pa.Array.from_buffers(pa.binary(), 1, buffers)])
        cells = pa.array(self._cells, pa.binary())
        predictable = all(
            (cell is None) if row.get("data_uri") else row["mime_type"] == RAW
            for row, cell in zip(self._rows, self._cells, strict=True)
        )
        # The writer can end a page only where a chunk ends.
        return pa.chunked_array([cells] if predictable else [cells.slice(i, 1) for i in range(len(cells))])

    def flush(self) -> None:
        if self._rows:
            table = pa.Table.from_pylist(self._rows, self._schema)
            table = table.set_column(self._schema.get_field_index("data"), "data", self._data_column())
            self._rows, self._cells, self._bytes = [], [], 0
            self._writer.write_table(table)
            self.samples |= _samples(table)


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
    with staging.open(target) as handle, pq.ParquetWriter(handle, schema, **options) as parquet:
        writer = DataWriter(staging, target, schema, parquet)
        yield writer
        writer.flush()
        parquet.add_key_value_metadata(_footer(DATA_TYPE, writer.samples, more))
