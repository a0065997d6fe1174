"""Finding one ``data`` cell without reading its whole column chunk, as pyarrow would.

There are three routes, tried in turn:

1. The chunk is uncompressed and plain, and its size is just what the extents predict. Then each cell's
   place follows from the page headers.
2. The page that holds the row is walked, after decompressing it if need be.
3. pyarrow reads the chunk.
"""

from __future__ import annotations

import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from crab_xarray.errors import InvalidError
from crab_xarray.model.columns import is_bytes, plain
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage import pages
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.cache import CONTENT, INDEXES
from crab_xarray.storage.checksums import damaged_values
from crab_xarray.storage.files import Buffer, File
from crab_xarray.storage.pages import LENGTH, Header, Unsupported
from crab_xarray.storage.parquet import Footer, read_footer
from crab_xarray.storage.thrift import Truncated, read_struct

_HEAD = 4096
_WINDOW = 96 * 1024  # covers the small cells of a page that we wrote


@dataclass(frozen=True)
class _PageCells:
    """Where a page's cells are: in ``values``, or in the file if that is None. Null has length -1."""

    values: Buffer | None
    spans: np.ndarray


@dataclass
class _Directory:
    """The data pages found so far, and where the search goes on."""

    next_offset: int
    next_row: int = 0
    first_rows: list[int] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False)
class Chunk:
    """The ``data`` column of one row group."""

    file: File
    row_group: int
    rows: int
    start: int
    stop: int
    expanded: int
    codec: str
    optional: bool
    offset_index: tuple[int, int] | None
    predicted: int  # the bytes of all cells with their length prefixes, or -1 if unknown

    def blob(self, row: int, before: int, size: int) -> Blob | None:
        """Give a cell, or None if null. ``before`` and ``size`` are its predicted place and length."""
        if size >= 0 and (ends := self._placement()):
            at = self._position(ends, before)
            if self.file.read(at, at + 4) == LENGTH.pack(size):
                return Blob(self.file, at + 4, size)
        source, start, length = self._find(row)
        return None if length < 0 else Blob(self.file if source is None else source, start, length)

    def read(
        self, rows: Sequence[int], befores: Sequence[int], sizes: Sequence[int]
    ) -> Sequence[Buffer | None]:
        """Read whole cells, given in ascending order."""
        if ends := self._placement():
            starts = [self._position(ends, before) for before in befores]
            found = self.file.read_ranges([(a, a + 4 + n) for a, n in zip(starts, sizes, strict=True)])
            unpack = LENGTH.unpack_from
            if all(n >= 0 and unpack(cell)[0] == n for cell, n in zip(found, sizes, strict=True)):
                return [cell[4:] for cell in found]
        places = list(self._find_all(rows))
        fetched = iter(self.file.read_ranges([(a, a + n) for s, a, n in places if s is None and n >= 0]))
        return [None if n < 0 else next(fetched) if s is None else s[a : a + n] for s, a, n in places]

    def read_packed(
        self, befores: np.ndarray, sizes: np.ndarray, *, copy: bool = True
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Read cells that lie close together into one buffer, if route 1 holds; give their offsets too."""
        if not (placement := self._placement()):
            return None
        page = np.searchsorted(placement[0], befores, "right") - 1
        starts = np.take(placement[1], page) + befores - np.take(placement[0], page)
        low, high = int(starts[0]), int(starts[-1] + 4 + sizes[-1])
        if high - low > 1.25 * (sizes + 4).sum() or (np.diff(starts) <= 0).any():
            return None
        content = np.frombuffer(self.file.read(low, high), np.uint8)
        content = content.copy() if copy else content
        prefixes = content[(starts - low)[:, None] + np.arange(4)].view("<u4")[:, 0]
        return (content, starts - low + 4) if np.array_equal(prefixes, sizes) else None

    def check_page(self, row: int) -> None:
        """Fail if a cell's page has a checksum and does not match it. The chunk is read once a process."""
        self.file.check()
        damaged = INDEXES.get(
            (self.file.key, self.row_group, "checksums"),
            lambda: list(damaged_values(self.file, self.start, self.stop)),
            lambda found: 500 + 80 * len(found),
        )
        if any(rows is None or row in rows for rows in damaged):
            raise InvalidError("the Parquet page that holds it fails its checksum")

    @staticmethod
    def _position(placement: tuple[list[int], list[int]], before: int) -> int:
        page = bisect_right(placement[0], before) - 1
        return placement[1][page] + before - placement[0][page]

    def _placement(self) -> tuple[list[int], list[int]] | tuple[()]:
        """Give the cell bytes before each page and the offset of its values, if route 1 holds."""
        if self.codec != "UNCOMPRESSED" or self.predicted <= 0:
            return ()
        key = (self.file.key, self.row_group, "placement")
        return INDEXES.get(key, self._place, lambda found: 500 + 80 * len(found[0] if found else ()))

    def _place(self) -> tuple[list[int], list[int]] | tuple[()]:
        befores, offsets, total, at = [], [], 0, self.start
        try:
            while at < self.stop:
                header, body = self._header(at)
                if header.kind == pages.DICTIONARY or header.encoding != pages.PLAIN:
                    return ()
                levels = pages.level_span(header, body, self.optional)[1]
                befores.append(total)
                offsets.append(at + header.length + levels)
                total += header.stored - levels
                at += header.length + header.stored
        except InvalidError:
            return ()
        return (befores, offsets) if total == self.predicted else ()

    def _header(self, at: int, window: int = _HEAD) -> tuple[Header, memoryview]:
        """Give a page's header and at least the first bytes of its body."""
        while True:
            data = memoryview(self.file.read(at, min(at + window, self.stop)))
            ended = len(data) < window
            try:
                header = pages.parse_header(data)
                if ended or len(data) >= header.length + 4:
                    break
            except Truncated:
                if ended:
                    raise
            window *= 16
        if at + header.length + header.stored > self.stop or header.count > self.rows:
            raise Unsupported("a page overruns its column")
        return header, data[header.length : header.length + header.stored]

    def _find(self, row: int) -> tuple[Buffer | None, int, int]:
        return next(self._find_all([row]))

    def _find_all(self, rows: Sequence[int]) -> Iterator[tuple[Buffer | None, int, int]]:
        self.file.check()
        first, page = 0, _PageCells(None, np.empty((0, 2), np.int64))
        for row in rows:
            if not first <= row < first + len(page.spans):
                first, page = self._page_of(row)
            start, length = page.spans[row - first].tolist()
            yield page.values, start, length

    def _page_of(self, row: int) -> tuple[int, _PageCells]:
        key = (self.file.key, self.row_group)
        if (whole := CONTENT.peek(key)) is not None:
            return 0, whole
        try:
            first, offset = self._seek(row)
            page = self._page(offset)
            if row - first < len(page.spans):
                return first, page
        except InvalidError:
            pass
        return 0, CONTENT.get(key, self._with_pyarrow, _weight)

    def _seek(self, row: int) -> tuple[int, int]:
        key = (self.file.key, self.row_group, "directory")
        known = INDEXES.get(key, self._directory, lambda _: 500 + 80 * ((self.stop - self.start) >> 16))
        with known.lock:
            while known.next_row <= row:
                header, _ = self._header(known.next_offset)
                if header.kind != pages.DICTIONARY:
                    known.first_rows.append(known.next_row)
                    known.offsets.append(known.next_offset)
                    known.next_row += header.count
                known.next_offset += header.length + header.stored
            page = bisect_right(known.first_rows, row) - 1
            return known.first_rows[page], known.offsets[page]

    def _directory(self) -> _Directory:
        if self.offset_index is not None:
            try:
                listed = read_struct(self.file.read(*self.offset_index))[0][1]
                first_rows, offsets = [int(page[3]) for page in listed], [int(page[1]) for page in listed]
                if first_rows[0] == 0 and first_rows == sorted(first_rows) and offsets[0] >= self.start:
                    return _Directory(self.stop, self.rows, first_rows, offsets)
            except (InvalidError, LookupError, TypeError):
                pass
        return _Directory(self.start)

    def _page(self, offset: int) -> _PageCells:
        return CONTENT.get((self.file.key, "page", offset), lambda: self._load(offset), _weight)

    def _load(self, offset: int) -> _PageCells:
        in_place = self.codec == "UNCOMPRESSED"
        header, body = self._header(offset, _WINDOW if in_place else _HEAD)
        start = offset + header.length
        values: Buffer | None
        if in_place and (header.encoding == pages.PLAIN or header.kind == pages.DICTIONARY):
            values, (present, found) = None, self._walk_file(header, start, body)
        else:
            whole = body if len(body) == header.stored else self.file.read(start, start + header.stored)
            present, values = pages.expand(header, whole, self.codec, self.optional)
            if header.encoding == pages.PLAIN or header.kind == pages.DICTIONARY:
                found = pages.walk_plain(values, len(present))
            else:
                values, found = self._look_up(header, values, len(present))
        spans = np.full((header.count, 2), -1, np.int64)
        spans[present] = found
        return _PageCells(None if values is None else memoryview(values).toreadonly(), spans)

    def _look_up(self, header: Header, indices: Buffer, count: int) -> tuple[Buffer | None, np.ndarray]:
        if not count:
            return b"", np.empty((0, 2), np.int64)
        if header.encoding not in pages.DICTIONARY_ENCODINGS or not len(indices):
            raise Unsupported("other encoding")
        if self._header(self.start)[0].kind != pages.DICTIONARY:
            raise Unsupported("no dictionary")
        dictionary = self._page(self.start)
        chosen = pages.unpack_hybrid(indices[1:], indices[0], count)
        if chosen.max() >= len(dictionary.spans):
            raise Unsupported("an index is outside the dictionary")
        return dictionary.values, dictionary.spans[chosen]

    def _walk_file(self, header: Header, start: int, body: Buffer) -> tuple[np.ndarray, np.ndarray]:
        """Follow the length prefixes in the file, skipping over large cells."""
        low, at = pages.level_span(header, body, self.optional)
        if at > header.stored:
            raise Unsupported("levels overrun the page")
        levels = body[low:at] if at <= len(body) else self.file.read(start + low, start + at)
        present = pages.present_rows(header, levels)
        lengths: list[int] = []
        first, base = at, 0
        for _ in present:
            if at + 4 > header.stored:
                raise Unsupported("values are cut short")
            if at + 4 > base + len(body):
                window = 4 if lengths and lengths[-1] > 2**18 else 2**20
                base, body = at, self.file.read(start + at, start + min(at + window, header.stored))
            lengths.append(LENGTH.unpack_from(body, at - base)[0])
            at += 4 + lengths[-1]
        if at > header.stored:
            raise Unsupported("values are cut short")
        return present, pages.spans(lengths) + np.array([start + first, 0])

    def _with_pyarrow(self) -> _PageCells:
        check_allocation(self.expanded)
        footer = INDEXES.get((self.file.key, "footer"), lambda: read_footer(self.file), _footer_weight)
        column = footer.read(["data"], [self.row_group])["data"]
        if pa.types.is_null(column.type):
            return _PageCells(b"", np.full((len(column), 2), -1))
        if not is_bytes(column.type.value_type if pa.types.is_dictionary(column.type) else column.type):
            raise InvalidError(f"column data has type {column.type}, not binary")
        cells = plain(column.cast(pa.large_binary()))
        edges = np.frombuffer(cells.buffers()[1], np.int64, len(cells) + 1, cells.offset * 8)
        lengths = np.where(cells.is_null().to_numpy(zero_copy_only=False), -1, np.diff(edges))
        return _PageCells(
            memoryview(cells.buffers()[2] or b"").cast("B").toreadonly(),
            np.stack([edges[:-1], lengths], axis=1),
        )


def _weight(page: _PageCells) -> int:
    return 500 + page.spans.nbytes + (0 if page.values is None else len(page.values))


def _footer_weight(footer: Footer) -> int:
    return 10 * len(footer.raw)


def chunk_of(footer: Footer, row_group: int, predicted: int) -> Chunk | None:
    """Describe a row group's ``data`` column, or give None if it holds no cell."""
    if "data" not in footer.leaves:
        return None
    group = footer.metadata.row_group(row_group)
    leaf = footer.leaves["data"][0]
    column, schema = group.column(leaf), footer.metadata.schema.column(leaf)
    if column.is_stats_set and column.statistics.null_count == group.num_rows:
        return None
    start, stop = footer.span(row_group, leaf)
    simple = column.physical_type == "BYTE_ARRAY" and schema.path == "data"
    indexed = simple and column.has_offset_index and (predicted < 0 or column.compression != "UNCOMPRESSED")
    return Chunk(
        footer.file,
        row_group,
        group.num_rows,
        start,
        stop if simple else start,  # with no pages to find, pyarrow takes over
        column.total_uncompressed_size,
        column.compression,
        schema.max_definition_level > 0,
        footer.offset_index(row_group, leaf) if indexed else None,
        predicted,
    )
