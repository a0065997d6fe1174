"""Writing many small raw entries as columns, with little work for each."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.codecs.declare import check_types
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import DATA_SCHEMA, EXTENTS, NO_TIME, TIME, list_array, parse_time, plain
from crab_xarray.model.layout import RAW, parse_axes, parse_dtype
from crab_xarray.storage.blob import Blob
from crab_xarray.writing import parquet
from crab_xarray.writing.entry import Entry


def check_depth(bit_depth: int | None) -> None:
    if bit_depth is not None and not 0 < bit_depth <= 1024:
        raise InvalidError(f"bit_depth {quoted(bit_depth)} is not a number of bits")


@lru_cache(maxsize=64)
def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biufc":
        raise InvalidError(f"only numbers can be stored, not {dtype}")
    return parse_dtype(dtype.name).newbyteorder("<")


def storable(values: np.ndarray) -> np.ndarray:
    """Give an array in the byte order and the array order of a raw cell."""
    return values.astype(_stored_type(values.dtype), order="C", copy=False)


@lru_cache(maxsize=256)
def raw_columns(
    dtype: np.dtype, ndim: int, domain_types: tuple[str, ...], bit_depth: int | None
) -> Mapping[str, Any]:
    """Give the columns that raw entries of one kind share."""
    parse_axes(text := json.dumps(domain_types), ndim)
    return {
        "mime_type": RAW,
        "numerical_format": _stored_type(dtype).name,
        "domain_types": text,
        "value_domain": "magnitude",
        "bit_depth": bit_depth or dtype.itemsize * 8,
    }


def _checked_columns(
    dtype: np.dtype,
    ndim: int,
    domain_types: Sequence[str] | None,
    bit_depth: int | None,
    value_domain: str = "magnitude",
) -> Mapping[str, Any]:
    check_types(domain_types, ndim)
    check_depth(bit_depth)
    shared = raw_columns(dtype, ndim, tuple(domain_types or [""] * ndim), bit_depth)
    return {**shared, "value_domain": value_domain}


class _Namer:
    """Makes binary UDTs, and parses the sample that a run of full UDTs shares only once."""

    def __init__(self) -> None:
        self._prefix, self._head = "", b""

    def __call__(self, udt: str) -> bytes:
        prefix, _, element = udt.rpartition("__")
        # Underscores or a great length could change how the whole is parsed.
        if prefix == self._prefix and self._head and element.isalnum() and len(udt) < 256:
            return self._head + hashlib.sha256(element.encode()).digest()[:8]
        binary = udts.binary_udt(udt)
        if prefix != self._prefix and element.isalnum() and udts.sample_text(udt) == prefix:
            self._prefix, self._head = prefix, binary[: udts.COMPACT_BYTES]
        return binary


def _table(
    columns: dict[str, pa.Array], micros: np.ndarray, kinds: Sequence[Mapping[str, Any]], kind: np.ndarray
) -> pa.Table:
    """Complete some rows: each has one of a few ``kinds``, and the time in its UDT unless it has its own."""
    micros = np.where(micros == NO_TIME, columnar.udt_times(columns["udt_bin"]), micros)
    columns["last_modified"] = pa.array(micros, mask=micros == NO_TIME).cast(TIME)
    for name in kinds[0]:
        columns[name] = pa.array([shared[name] for shared in kinds], DATA_SCHEMA.field(name).type).take(kind)
    arrays = [columns.get(field.name, pa.nulls(len(kind), field.type)) for field in DATA_SCHEMA]
    return pa.Table.from_arrays(arrays, schema=DATA_SCHEMA)


@dataclass(frozen=True, eq=False)
class RawBatch:
    """Raw entries of one kind, back to back in one flat array, which must not change until the file is written.

    ``extents`` has a row for each entry. ``collected`` is one time, or a ``datetime64`` for each entry; by
    default it is the time in the UDT.
    """

    udts: Sequence[str] | pa.Array
    samples: np.ndarray
    extents: np.ndarray
    domain_types: Sequence[str] | None = None
    collected: Any = None
    bit_depth: int | None = None

    def _micros(self) -> np.ndarray:
        if np.ndim(self.collected):
            return np.asarray(self.collected, "datetime64[us]").view(np.int64)
        return np.full(len(self.udts), NO_TIME if self.collected is None else parse_time(self.collected))

    def add_to(self, writer: parquet.DataWriter) -> None:
        if not (count := len(self.udts)):
            return
        samples, extents = storable(self.samples).reshape(-1), np.asarray(self.extents, np.int64)
        edges = np.r_[0, np.cumsum(extents.prod(axis=1))] * samples.itemsize
        if len(extents) != count or extents.min(initial=0) < 0 or edges[-1] != samples.nbytes:
            raise InvalidError(f"the extents do not divide {samples.size:,} samples among {count:,} entries")
        shared = _checked_columns(samples.dtype, extents.shape[1], self.domain_types, self.bit_depth)
        names = pa.array(self.udts) if not isinstance(self.udts, pa.Array | pa.ChunkedArray) else self.udts
        names, micros, namer = plain(names).cast(pa.string()), self._micros(), _Namer()
        buffer, start = samples.view(np.uint8).data, 0
        while start < count:
            room = min(parquet.GROUP_BYTES, parquet.MAX_CELL_BYTES)
            stop = max(int(np.searchsorted(edges, edges[start] + room, "right")) - 1, start + 1)
            part, ends = buffer[edges[start] : edges[stop]], (edges[start : stop + 1] - edges[start]).tolist()
            columns = {
                "udt": names[start:stop],
                "udt_bin": pa.array(
                    [namer(name or "") for name in names[start:stop].to_pylist()], pa.binary()
                ),
                "sha256": pa.array([hashlib.sha256(part[a:b]).digest() for a, b in pairwise(ends)]),
                "extents": list_array(extents[start:stop], np.full(stop - start, extents.shape[1])),
            }
            if small := len(part) <= room:
                columns["data"] = parquet.binary_cells(part, ends)
            table = _table(columns, micros[start:stop], [shared], np.zeros(stop - start, int))
            if small:
                writer.add_table(table)
            else:
                writer.add(table.to_pylist()[0], Blob(part))
            start = stop


class PlainEntries:
    """Gathers entries that are small NumPy arrays to be stored raw. It holds at most one row group."""

    def __init__(self, writer: parquet.DataWriter) -> None:
        self._writer, self._namer = writer, _Namer()
        self._room = min(parquet.GROUP_BYTES, parquet.MAX_CELL_BYTES)
        self._collected, self._micros = None, NO_TIME
        self._start()

    def _start(self) -> None:
        self._rows: list[tuple[Any, ...]] = []
        self._kinds: list[Mapping[str, Any]] = []
        self._numbers: dict[Any, int] = {}
        self._edges = [0]
        self._noted = 0  # bytes of x_xarray
        self._buffer = memoryview(b"")

    def take(
        self, entry: Entry, value_domain: str = "magnitude", note: Callable[[bytes], str | None] | None = None
    ) -> bool:
        """Take an entry if it is of this sort and sound; any other is left to the path that explains faults.

        ``note`` gives its ``x_xarray`` from its hash.
        """
        values, types = entry.data, entry.domain_types
        if not (
            type(values) is np.ndarray
            and type(entry.udt) is str
            and entry.mime_type is None
            and entry.data_uri is None
            and (types is None or type(types) in (list, tuple))
            and values.dtype.isnative
            and (size := values.nbytes) < self._room
        ):
            return False
        if self._edges[-1] + self._noted + size > self._room or len(self._rows) >= parquet.GROUP_ROWS:
            self.flush()
        try:
            types = types if types is None else tuple(types)
            key = (values.dtype, values.ndim, types, entry.bit_depth, value_domain)
            if (kind := self._numbers.get(key)) is None:
                self._kinds.append(_checked_columns(*key))
                kind = self._numbers[key] = len(self._kinds) - 1
            binary = self._namer(entry.udt)
            if entry.collected is not self._collected:  # a sample's entries share theirs
                self._micros = NO_TIME if entry.collected is None else parse_time(entry.collected)
                self._collected = entry.collected
        except InvalidError:
            return False
        if not self._rows:  # Arrow's pool reuses its pages, where fresh ones would each cost a fault
            self._buffer = memoryview(pa.allocate_buffer(self._room)).cast("B")
        start = self._edges[-1]
        self._buffer[start : start + size] = cell = values.tobytes()
        self._edges.append(start + size)
        digest = hashlib.sha256(cell).digest()
        if text := note and note(digest):
            self._noted += len(text)
        self._rows.append((entry.udt, binary, digest, values.shape, self._micros, kind, text))
        return True

    def flush(self) -> None:
        if self._rows:
            names, binaries, digests, shapes, micros, kind, texts = zip(*self._rows, strict=True)
            used = self._buffer[: self._edges[-1]]
            columns = {
                "udt": pa.array(names, pa.string()),
                "udt_bin": pa.array(binaries, pa.binary()),
                # A short run must not keep the whole buffer alive.
                "data": parquet.binary_cells(
                    used if 2 * len(used) > self._room else bytes(used), self._edges
                ),
                "sha256": pa.array(digests, pa.binary()),
                "extents": pa.array(shapes, EXTENTS),
                "x_xarray": pa.array(texts, pa.string()),
            }
            self._writer.add_table(_table(columns, np.array(micros), self._kinds, np.array(kind)))
            self._start()
