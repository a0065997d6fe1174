"""Which seconds the rows of a row group belong to.

Rows are one entry's when their UDT text or their binary UDT agrees, and writers disagree on the hashes. The
seconds in a UDT are not hashed, so they alone can separate rows. A row's *second* is that of its binary UDT.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import naming
from crab_xarray.model import columnar, columns
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import ANNOTATION_SCHEMA, DATA_SCHEMA, DATA_TYPE, NULL_UUID, plain, valid
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import concurrently

NO_SECOND = 2**48  # of what is no UDT; later than any other
Span = tuple[int, int]  # the first and the last second
RowGroup = tuple[CrabFile, int]
_ROWS_AT_ONCE = 2**18
_SECONDS_AT = 15  # in a binary UDT, after its version and the instrument's hashes


def binary_seconds(binaries: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Give the second of each tidy binary UDT."""
    binaries = plain(binaries)
    words = columnar.byte_matrix(pc.binary_slice(binaries, udts.COMPACT_BYTES - 8, udts.COMPACT_BYTES), 8)
    seconds = words.view(">i8")[:, 0] & (NO_SECOND - 1)
    return np.where(valid(binaries), seconds, NO_SECOND) if binaries.null_count else seconds


def second_of(udt: str | bytes | None) -> int:
    return udts.seconds(binary) if (binary := udts.try_binary(udt)) else NO_SECOND


def text_seconds(texts: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Give the second that each UDT text names."""
    texts = plain(texts)
    seconds, rest = np.full(len(texts), NO_SECOND), np.flatnonzero(valid(texts))
    # The part before the element has one length for each instrument, and few distinct values.
    while len(rest) and (sample := udts.sample_text(texts[rest[-1]].as_py())):
        some = texts if len(rest) == len(texts) else texts.take(rest)
        codes, heads = columnar.encode(pc.binary_slice(some.cast(pa.binary()), 0, len(sample.encode()) + 2))
        found = np.array([_second_of_head(head) for head in heads.to_pylist()])[codes]
        seconds[rest], before, rest = found, len(rest), rest[found == NO_SECOND]
        if len(rest) > 0.95 * before:
            break
    codes, distinct = columnar.encode(texts.take(rest))
    seconds[rest] = np.array([second_of(text) for text in distinct.to_pylist()], np.int64)[codes]
    return seconds


def _second_of_head(head: bytes) -> int:
    text = head.decode(errors="replace")
    return second_of(text[:-2]) if udts.sample_text(text + "0") == text[:-2] else NO_SECOND


def bounds(file: CrabFile, group: int, name: str, kind: Any) -> tuple[Any, Any] | None:
    """Give a column's least and greatest value, if it has no nulls."""
    statistics = file.footer.statistics(group, name)
    try:
        if statistics is not None and statistics.has_min_max and statistics.null_count == 0:
            ends = (statistics.min, statistics.max)
            return ends if all(isinstance(end, kind) for end in ends) else None
    except (ValueError, OverflowError):
        pass
    return None


def rows_in(file: CrabFile, group: int) -> int:
    return file.footer.metadata.row_group(group).num_rows


def is_all_null(file: CrabFile, group: int, name: str) -> bool:
    """Tell whether the footer shows that a flat column has no value here."""
    if name not in file.footer.leaves or pa.types.is_null(file.footer.schema.field(name).type):
        return True
    statistics = file.footer.statistics(group, name)
    return statistics is not None and statistics.null_count == rows_in(file, group)


def may_move(file: CrabFile, group: int) -> bool:
    if is_all_null(file, group, "discard_in_favour"):
        return False
    statistics = file.footer.statistics(group, "discard_in_favour")
    return statistics is None or not statistics.has_min_max or statistics.max_raw not in (b"", NULL_UUID)


def stated_span(file: CrabFile, group: int) -> Span | None:
    """Give the seconds between which statistics put both forms of every UDT, if they do.

    A footer's list of samples is not used: it may be wrong, and it says nothing of the text.
    """
    texts, binaries = bounds(file, group, "udt", str), bounds(file, group, "udt_bin", bytes)
    if texts is None or binaries is None or binaries[0][:_SECONDS_AT] != binaries[1][:_SECONDS_AT]:
        return None
    low, high = map(second_of, binaries)
    if high == NO_SECOND or low > high or (low, high) != tuple(map(second_of, texts)):
        return None
    # Text sorts by its seconds only within one instrument, and one number of digits.
    starts = {(udts.instrument(text) or text[:35], len(udts.sample_text(text) or "")) for text in texts}
    return (low, high) if len(starts) == 1 else None


def read_standard(file: CrabFile, group: int, names: Sequence[str] = (), with_udts: bool = True) -> pa.Table:
    """Read standard columns in the standard types. Both forms of the UDT come first, null if not wanted."""
    known = DATA_SCHEMA if file.kind == DATA_TYPE else ANNOTATION_SCHEMA
    schema = pa.schema([known.field(name) for name in ("udt", "udt_bin", *names)])
    with naming(file.label):
        return columns.tidy(file.footer.read(schema.names if with_udts else names, [group]), schema)


def each_group(work: Any, groups: Sequence[RowGroup]) -> Iterator[Any]:
    """Give ``work(file, group)`` for each, on threads, with a bounded number of rows in memory."""
    batches = np.cumsum([rows_in(*group) for group in groups]) // _ROWS_AT_ONCE
    for run in columnar.runs(batches):
        yield from concurrently(lambda group: work(*group), list(groups[run]))


@dataclass(frozen=True)
class Census:
    """A row group's distinct seconds, ascending, with the number of rows in each.

    ``links`` pairs the two seconds of rows whose text and binary UDT disagree on them.
    """

    seconds: np.ndarray
    counts: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, file: CrabFile, group: int) -> Census:
        table = read_standard(file, group)
        own, named = binary_seconds(table["udt_bin"]), text_seconds(table["udt"])
        links = np.unique(np.stack([own[own != named], named[own != named]], 1), axis=0)
        return cls(*np.unique(own, return_counts=True), links)


@dataclass(frozen=True)
class Seconds:
    """A set of seconds, as spans that ascend and do not overlap."""

    spans: tuple[Span, ...]

    @classmethod
    def covering(cls, lows: Any, highs: Any) -> Seconds:
        lows, highs = merged(np.asarray(lows, np.int64), np.asarray(highs, np.int64))
        return cls(tuple(zip(lows.tolist(), highs.tolist(), strict=True)))

    def meet(self, lows: Any, highs: Any) -> np.ndarray:
        """Tell which of other spans hold any of these seconds."""
        firsts, lasts = np.array([*self.spans, (2**62, 2**62)], np.int64).T
        return firsts[np.searchsorted(lasts, lows)] <= highs

    def hold(self, seconds: np.ndarray) -> np.ndarray:
        return self.meet(seconds, seconds)

    def __and__(self, other: Seconds) -> Seconds:
        pairs = ((max(a, c), min(b, d)) for a, b in self.spans for c, d in other.spans)
        return Seconds(tuple((low, high) for low, high in pairs if low <= high))


ALL_SECONDS = Seconds(((0, NO_SECOND),))


def merged(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the spans that overlap, and sort them."""
    order = np.argsort(lows, kind="stable")
    lows, reach = lows[order], np.maximum.accumulate(highs[order])
    starts = np.r_[True, lows[1:] > reach[:-1]][: len(lows)]
    return lows[starts], reach[np.roll(starts, -1)]
