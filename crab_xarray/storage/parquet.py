"""Parquet footers, and reading chosen columns without touching the others."""

from __future__ import annotations

import io
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from crab_xarray.errors import CrabError, InvalidError, quoted
from crab_xarray.storage.files import File, LocalFile, Range
from crab_xarray.storage.sources import MANY_ROWS, concurrently
from crab_xarray.storage.thrift import read_struct

MAGIC = b"PAR1"


class NotParquet(InvalidError):
    """The file shows no sign of being Parquet."""


class _Prefetched(io.RawIOBase):
    """A file object over ranges that were fetched together."""

    def __init__(self, file: File, ranges: Sequence[Range]) -> None:
        self._file, self._at = file, 0
        self._starts = [start for start, _ in ranges]
        self._pieces = file.read_ranges(ranges, gap=0)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        start = self._at
        self._at = stop = self._file.size if size is None or size < 0 else start + size
        which = bisect_right(self._starts, start) - 1
        if which >= 0 and stop - self._starts[which] <= len(self._pieces[which]):
            return bytes(self._pieces[which][start - self._starts[which] : stop - self._starts[which]])
        return bytes(self._file.read(start, stop))


class Footer:
    """The footer of one Parquet file."""

    def __init__(self, file: File, raw: bytes) -> None:
        self.file, self.raw = file, raw
        try:
            parquet = pq.ParquetFile(pa.BufferReader(MAGIC + raw + len(raw).to_bytes(4, "little") + MAGIC))
            self.metadata, self.schema = parquet.metadata, parquet.schema_arrow
        except (OSError, pa.ArrowException) as error:
            raise InvalidError(f"the Parquet footer is damaged ({error})") from None
        self.keys: dict[bytes, bytes] = dict(self.metadata.metadata or {})
        self.leaves: dict[str, list[int]] = {}
        for leaf, path in enumerate(parquet.reader.column_paths):
            self.leaves.setdefault(path[0], []).append(leaf)

    def __reduce__(self) -> tuple[Any, ...]:
        return Footer, (self.file, self.raw)

    @cached_property
    def _encrypted(self) -> list[str]:
        # A signature follows such a footer. Without one, parsing it here would only cost time.
        if self.metadata.serialized_size == len(self.raw) or 8 not in self._fields:
            return []
        hidden = {leaf for group in self._fields[4] for leaf, chunk in enumerate(group[1]) if 8 in chunk}
        return [name for name, leaves in self.leaves.items() if hidden.intersection(leaves)]

    def refuse_encrypted(self) -> None:
        """Fail if any column is encrypted: pyarrow aborts the process when asked about one."""
        if self._encrypted:
            raise InvalidError(
                f"column {quoted(self._encrypted[0])} is encrypted; write a decrypted copy with its key"
            )

    def span(self, row_group: int, leaf: int) -> Range:
        column = self.metadata.row_group(row_group).column(leaf)
        offsets = [
            column.data_page_offset,
            column.dictionary_page_offset if column.has_dictionary_page else 0,
        ]
        start = min(filter(None, offsets), default=0)
        return start, start + column.total_compressed_size

    def statistics(self, row_group: int, name: str) -> Any:
        """Give a flat column's statistics, or None."""
        if name not in self.leaves:
            return None
        column = self.metadata.row_group(row_group).column(self.leaves[name][0])
        return column.statistics if column.is_stats_set else None

    @cached_property
    def _fields(self) -> dict[int, Any]:
        return read_struct(self.raw)[0]

    def offset_index(self, row_group: int, leaf: int) -> Range | None:
        """Give the place of a column chunk's list of pages, which pyarrow does not expose."""
        try:
            chunk = self._fields[4][row_group][1][leaf]
            return chunk[4], chunk[4] + chunk[5]
        except (InvalidError, LookupError, TypeError):
            return None

    def read(
        self, columns: Sequence[str], row_groups: Sequence[int], dictionaries: Sequence[str] = ()
    ) -> pa.Table:
        """Read those of the columns that the file has; text in ``dictionaries`` stays dictionary-encoded."""
        self.refuse_encrypted()
        columns = [name for name in columns if name in self.leaves]
        if not row_groups:
            return self.schema.empty_table().select(columns)
        coded = [
            name
            for name in dictionaries
            if name in columns and pa.types.is_string(self.schema.field(name).type)
        ]
        local = isinstance(self.file, LocalFile)
        if isinstance(self.file, LocalFile):
            self.file.check()
            source: Any = pa.OSFile(self.file.path)
        else:
            leaves = [leaf for name in columns for leaf in self.leaves[name]]
            source = _Prefetched(self.file, sorted(self.span(g, leaf) for g in row_groups for leaf in leaves))
        try:
            with source:
                parquet = pq.ParquetFile(
                    source,
                    metadata=self.metadata,
                    pre_buffer=False,
                    page_checksum_verification=True,
                    read_dictionary=coded or None,
                )
                table = parquet.read_row_groups(row_groups, columns, use_threads=local)
            table.validate()
            concurrently(
                lambda column: column.validate(full=True), table.columns, len(table) > 10 * MANY_ROWS
            )
        except CrabError:  # a fault of the store, not of the file
            raise
        except (OSError, pa.ArrowException) as error:
            raise InvalidError(f"the Parquet data is damaged ({error})") from None
        finally:
            self.file.check()
        if columns and len(table) != sum(self.metadata.row_group(group).num_rows for group in row_groups):
            raise InvalidError(
                "the Parquet data is damaged: its pages do not hold the rows that its footer counts"
            )
        return table


def _advice(label: str, head: bytes) -> str:
    if head == b"PK\3\4":
        return "; a deposit in a zip opens as zip://folder::archive.zip"
    if label.endswith((".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")):
        return "; a deposit in a tar opens as tar://folder::archive.tar"
    if label.startswith(("http://", "https://")) and head.lstrip().startswith(b"<"):
        return ", but a web page; the URL of a folder must end in /"
    return ""


def read_footer(file: File) -> Footer:
    """Read a footer, and no byte before it."""
    if not file.size:
        raise NotParquet("the file is empty")
    tail = bytes(file.read(max(file.size - 8, 0), file.size))
    if tail[4:] == b"PARE":
        raise InvalidError("the Parquet footer is encrypted")
    if tail[4:] != MAGIC:
        if (head := bytes(file.read(0, min(file.size, 4)))) == MAGIC:
            raise InvalidError("the Parquet file is truncated: it has no footer")
        raise NotParquet(f"it is not a Parquet file{_advice(file.label, head)}")
    length = int.from_bytes(tail[:4], "little")
    if length > file.size - 12:
        raise InvalidError("the Parquet file is truncated or damaged: its footer is longer than the file")
    return Footer(file, bytes(file.read(file.size - 8 - length, file.size - 8)))
