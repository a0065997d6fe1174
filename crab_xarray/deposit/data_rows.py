"""Reading entries. `DataRows` is all that a task needs to know about the ones it reads."""

from __future__ import annotations

import hashlib
import math
import uuid
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.codecs import registry
from crab_xarray.codecs.base import Codec, Declared, OuterKey
from crab_xarray.codecs.conform import Conformed
from crab_xarray.codecs.raw import check_length, view_raw
from crab_xarray.errors import InvalidError, in_context, naming
from crab_xarray.model import columnar
from crab_xarray.model.layout import Layout
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage import cache
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.cells import Chunk
from crab_xarray.storage.files import Buffer, File
from crab_xarray.storage.sources import concurrently
from crab_xarray.storage.uris import UriRule

SMALL = 128 * 1024  # a raw cell up to this size is read whole, together with its neighbours
_BATCH = 8 * 2**20
_CONCURRENT = 8  # batches that are fetched at once from a remote store
# An open decoder may hold a process, so few are kept.
_DECODERS = cache.Cache(lambda: 8)


@dataclass(frozen=True, eq=False)
class RowGroup:
    """The row group that an entry is in."""

    file: File
    first_row: int
    chunk: Chunk | None
    uris: UriRule

    def blob(self, row: int, before: int, size: int, uri: str | None) -> Blob:
        """Give an entry's bytes: the cell if there is one, and else what its URI names."""
        if self.chunk is not None and (blob := self.chunk.blob(row, before, size)) is not None:
            return blob
        if uri is None:
            raise InvalidError("the row has neither data nor a data_uri")
        key = (self.file.key, self.uris.opening, uri)
        return Blob(cache.INDEXES.get(key, lambda: self.uris.resolve(uri).file(), lambda _: 2000))


def release(files: Collection[str]) -> None:
    """Stop the decoders and empty the caches of these files, and of what their URIs led to."""
    followed = [
        item.key for item in cache.INDEXES.drop(lambda key: key[0] in files) if isinstance(item, File)
    ]
    cache.forget({*files, *followed})


@dataclass(frozen=True, eq=False)
class DataRows:
    """Data rows as columns of one length, with the row groups and layouts that they point into.

    ``before`` and ``size`` predict a raw cell's place; ``size`` is else -1. It pickles without open files.
    """

    row_groups: list[RowGroup]
    layouts: list[Layout]
    row_group: np.ndarray
    row: np.ndarray
    before: np.ndarray
    size: np.ndarray
    layout: np.ndarray
    extents: np.ndarray  # padded with 1
    bit_depth: np.ndarray  # 0 if unknown
    udt: pa.Array
    sha256: pa.Array
    uri: pa.Array
    verify: bool = False
    codecs: dict[str, Codec] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    def __getstate__(self) -> dict[str, Any]:
        # Codecs registered in this process are unknown to workers.
        wanted = {layout.mime_type for layout in self.layouts} & set(registry.registered)
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        # A slice of an Arrow array would take the whole of its buffers along.
        state |= {name: pa.concat_arrays([state[name]]) for name in ("udt", "sha256", "uri")}
        return state | {"codecs": self.codecs | {name: registry.registered[name] for name in wanted}}

    def take(self, which: np.ndarray) -> DataRows:
        """Give these entries alone, without the others' files and layouts."""
        if len(which) == len(self) and (np.diff(which) == 1).all():
            return self
        row_groups, row_group = np.unique(self.row_group[which], return_inverse=True)
        layouts, layout = np.unique(self.layout[which], return_inverse=True)
        columns = ("row", "before", "size", "extents", "bit_depth")
        changes: dict[str, Any] = {name: getattr(self, name)[which] for name in columns}
        changes |= {name: columnar.take(getattr(self, name), which) for name in ("udt", "sha256", "uri")}
        changes |= {
            "row_groups": [self.row_groups[i] for i in row_groups],
            "layouts": [self.layouts[i] for i in layouts],
        }
        return replace(self, row_group=row_group, layout=layout, **changes)

    @cached_property
    def ndim(self) -> np.ndarray:
        return np.array([len(layout.axes) for layout in self.layouts], np.int64)[self.layout]

    @cached_property
    def nbytes(self) -> np.ndarray:
        itemsize = np.array([layout.dtype.itemsize for layout in self.layouts], np.int64)
        return columnar.products(self.extents) * itemsize[self.layout]

    def fingerprint(self) -> str:
        """Name what these rows read as."""
        if self.uri.null_count < len(self):  # what a URI leads to can change while its row does not
            return uuid.uuid4().hex
        groups = repr([self.verify, *((group.file.key, group.first_row) for group in self.row_groups)])
        return hashlib.sha256(groups.encode() + self.row_group.tobytes() + self.row.tobytes()).hexdigest()

    def layout_of(self, i: int) -> Layout:
        return self.layouts[self.layout[i]]

    def shape(self, i: int) -> tuple[int, ...]:
        return tuple(self.extents[i, : self.ndim[i]].tolist())

    def where(self, i: int) -> str:
        return f"{self.row_groups[self.row_group[i]].file.label}: entry {self.udt[i]}"

    def blob(self, i: int) -> Blob:
        place = (int(self.row[i]), int(self.before[i]), int(self.size[i]))
        return self.row_groups[self.row_group[i]].blob(*place, self.uri[i].as_py())

    def check_hash(self, i: int, found: bytes) -> None:
        chunk = self.row_groups[self.row_group[i]].chunk
        if self.verify and chunk is not None and not self.sha256[i].is_valid:
            chunk.check_page(int(self.row[i]))
        if (stated := self.sha256[i].as_py()) is not None and found != stated:
            raise InvalidError(f"its SHA-256 is {found.hex()}, but the row says {stated.hex()}")

    def _codec(self, i: int) -> Codec:
        mime_type = self.layout_of(i).mime_type
        return self.codecs.get(mime_type) or registry.find_codec(mime_type)

    def open(self, i: int, blob: Blob | None = None) -> Conformed:
        codec, layout = self._codec(i), self.layout_of(i)
        blob = self.blob(i) if blob is None else blob
        if self.verify:
            row_group = self.row_groups[self.row_group[i]]
            key = (
                row_group.file.key,
                row_group.uris.opening,
                row_group.first_row + int(self.row[i]),
                "sha256",
            )
            self.check_hash(i, cache.INDEXES.get(key, blob._sha256, lambda _: 500))
        depth = int(self.bit_depth[i]) or None
        return Conformed(
            codec, blob, Declared(layout.mime_type, self.shape(i), layout.kinds, layout.dtype, depth)
        )

    def part(self, i: int, key: OuterKey, chunked: bool = False) -> np.ndarray:
        """Read an ascending outer selection of one entry."""
        lengths = tuple(map(len, key))
        with naming(self.where(i)):
            check_allocation(math.prod(lengths) * self.layout_of(i).dtype.itemsize)
            if 0 in lengths:
                return np.empty(lengths, self.layout_of(i).dtype)
            if lengths == self.shape(i):
                decoder = self.open(i)
                try:
                    return decoder.read(key, chunked)
                finally:
                    decoder.close()
            row_group = self.row_groups[self.row_group[i]]
            name = (
                row_group.file.key,
                row_group.uris.opening,
                row_group.first_row + int(self.row[i]),
                id(self._codec(i)),
            )
            try:
                return _DECODERS.get(name, lambda: self.open(i)).read(key, chunked)
            except BaseException:
                _DECODERS.drop(lambda other: other == name)
                raise

    def whole(self, i: int) -> np.ndarray:
        """Read one entry into an array of its own."""
        size, chunk = int(self.size[i]), self.row_groups[self.row_group[i]].chunk
        if chunk is not None and 0 <= size <= SMALL:
            try:
                (cell,) = chunk.read([int(self.row[i])], [int(self.before[i])], [size])
            except (OSError, ValueError) as error:
                raise in_context(error, self.where(i)) from error
            return self._view(i, cell).copy()
        values = self.part(i, tuple(map(range, self.shape(i))))
        return values if values.flags.writeable and values.flags.c_contiguous else values.copy()

    def _view(self, i: int, cell: Buffer | None) -> np.ndarray:
        shape, dtype = self.shape(i), self.layout_of(i).dtype
        if self.verify or cell is None or len(cell) != self.size[i]:
            with naming(self.where(i)):
                if cell is None:
                    raise InvalidError("the row has neither data nor a data_uri")
                check_length(len(cell), shape, dtype)
                self.check_hash(i, hashlib.sha256(cell).digest())
        return view_raw(cell, shape, dtype)

    def is_small(self, which: np.ndarray) -> np.ndarray:
        return (self.size[which] >= 0) & (self.size[which] <= SMALL)

    def views(self, which: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Read whole entries in file order, giving each one's place in ``which``. Some are read-only."""
        small = self.is_small(which)
        places = np.flatnonzero(small)
        places = places[np.lexsort([self.row[which[places]], self.row_group[which[places]]])]
        chosen = which[places]
        batches = self.row_group[chosen] * 2**32 + np.cumsum(self.size[chosen]) // _BATCH
        runs = columnar.runs(batches)
        together = _CONCURRENT if any(row_group.file.remote for row_group in self.row_groups) else 1
        for some in (runs[start : start + together] for start in range(0, len(runs), together)):
            for run, arrays in zip(
                some, concurrently(self._batch, [chosen[run] for run in some]), strict=True
            ):
                yield from zip(places[run].tolist(), arrays, strict=True)
        for place in np.flatnonzero(~small).tolist():
            yield place, self.whole(which[place])

    def _batch(self, some: np.ndarray) -> Iterator[np.ndarray]:
        chunk, layout = self.row_groups[self.row_group[some[0]]].chunk, self.layout_of(some[0])
        assert chunk is not None
        alike = (
            not self.verify and layout.dtype.kind != "b" and (self.layout[some] == self.layout[some[0]]).all()
        )
        dtype, shapes = layout.dtype.newbyteorder("<"), self.extents[some, : len(layout.axes)].tolist()
        sizes = self.size[some].tolist()
        with naming(self.where(some[0])):
            if alike and (packed := chunk.read_packed(self.before[some], self.size[some])):
                return map(np.ndarray, shapes, repeat(dtype), repeat(packed[0]), packed[1].tolist())
            cells = chunk.read(self.row[some].tolist(), self.before[some].tolist(), sizes)
        return (
            np.ndarray(shape, dtype, cell)
            if alike and cell is not None and len(cell) == size
            else self._view(i, cell)
            for i, cell, size, shape in zip(some.tolist(), cells, sizes, shapes, strict=True)
        )
