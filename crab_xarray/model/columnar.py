"""Grouping, ordering and formatting of whole columns."""

from __future__ import annotations

import binascii
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.model.columns import NO_TIME, cast, gather, joined, offsets, plain, valid
from crab_xarray.model.udt import COMPACT_BYTES

_BLOCK = 2**15  # rows whose temporaries stay in the processor's cache
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class OnDemand(Mapping[str, pa.Array]):
    """Named columns, each made when it is first asked for and then kept."""

    def __init__(self, names: Iterable[str], make: Callable[[str], pa.Array]) -> None:
        self._made: dict[str, pa.Array | None] = dict.fromkeys(names)
        self._make = make

    def __getitem__(self, name: str) -> pa.Array:
        if (column := self._made[name]) is None:
            column = self._made[name] = self._make(name)
        return column

    def __contains__(self, name: object) -> bool:
        return name in self._made

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


def encode(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Number the distinct values of a column, null among them, and list them."""
    array = plain(column)
    constant = len(array) and not array.null_count and array[0] == array[-1] == array[len(array) // 2]
    if array.null_count == len(array) or (constant and pc.all(pc.equal(array, array[0])).as_py()):
        return np.zeros(len(array), np.int64), array[:1]
    encoded = array.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary


def coded(chunks: Iterable[pa.Array]) -> tuple[np.ndarray, pa.Array]:
    """Give some chunks of text, with or without dictionaries, as places in a short list that may repeat."""
    codes, values, count = [np.zeros(0, np.int64)], [pa.nulls(1, pa.string())], 1
    for chunk in chunks:
        if isinstance(chunk, pa.DictionaryArray):
            own, distinct = chunk.indices.fill_null(-count).to_numpy().astype(np.int64), chunk.dictionary
        else:
            own, distinct = encode(chunk)
        codes.append(own + count)
        values.append(distinct)
        count += len(distinct)
    return np.concatenate(codes), joined(values)


def group(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of integer columns, in order of first appearance."""
    first, *rest = columns
    packed, span = np.zeros(len(first), np.int64), 1
    for column in (first, *rest) if len(first) else ():
        low = int(column.min())
        size = int(column.max()) - low + 1
        if size == 1:
            continue
        if size > 2**31:
            column, low, size = pd.factorize(column)[0], 0, len(column)
        if span * size >= 2**63:
            packed, span = pd.factorize(packed)[0], len(packed)
        packed, span = packed * size + (column.astype(np.int64, copy=False) - low), span * size
    if span == 1:
        return packed
    if (packed[1:] > packed[:-1]).all():
        return np.arange(len(packed))
    if span <= 8 * len(packed):  # a table of all values is faster than hashing
        firsts = first_of(packed, span)[packed]
        return (np.cumsum(firsts == np.arange(len(packed))) - 1)[firsts]
    return pa.array(packed).dictionary_encode().indices.to_numpy().astype(np.int64)


def products(rows: np.ndarray) -> np.ndarray:
    """Multiply along short rows, several times faster than ``prod`` does."""
    return reduce(np.multiply, rows.T, np.ones(len(rows), rows.dtype))


def first_of(groups: np.ndarray, count: int | None = None, rows: np.ndarray | None = None) -> np.ndarray:
    """Give the first of ``rows`` (default: all) in each group, or -1."""
    found = np.full(int(groups.max(initial=-1)) + 1 if count is None else count, len(groups), np.int64)
    if rows is None:
        np.minimum.at(found, groups, np.arange(len(groups)))
    else:
        np.minimum.at(found, groups[rows], rows)
    found[found == len(groups)] = -1
    return found


def last_of(groups: np.ndarray, count: int | None = None, rows: np.ndarray | None = None) -> np.ndarray:
    """Give the last of ``rows`` (default: all) in each group, or -1."""
    found = np.full(int(groups.max(initial=-1)) + 1 if count is None else count, -1, np.int64)
    if rows is None:
        np.maximum.at(found, groups, np.arange(len(groups)))
    else:
        np.maximum.at(found, groups[rows], rows)
    return found


def stable_order(values: np.ndarray) -> np.ndarray:
    """Give a stable argsort of row numbers; sorting them with their places packed in is much faster."""
    if (values[1:] >= values[:-1]).all():
        return np.arange(len(values))
    bits = len(values).bit_length()
    return np.sort(values << bits | np.arange(len(values))) & (1 << bits) - 1


def bisect(count: int, shape: tuple[int, ...], is_before: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Search ``count`` ordered places for many targets at once, and give how many lie before each."""
    found = np.zeros(shape, np.int64)
    for bit in reversed(range(count.bit_length())):
        tried = np.minimum(found + 2**bit, count)
        found = np.where(is_before(tried - 1), tried, found)
    return found


def runs(values: np.ndarray) -> list[slice]:
    """Split at each change of value."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(map(slice, edges, edges[1:])) if len(values) else []


def hash_ends(array: pa.Array, width: int) -> np.ndarray | None:
    """Mix the last ``width`` bytes of each value into a number, if all have so many; it is very fast."""
    if array.null_count or not len(array) or np.diff(edges := offsets(array)).min() < width:
        return None
    words = np.ndarray(int(edges[-1]) - 7, np.uint64, array.buffers()[2], strides=1)
    out = np.zeros(len(array), np.uint64)
    for start in range(0, len(array), _BLOCK):
        mixed, ends = out[start : start + _BLOCK], edges[start + 1 : start + 1 + _BLOCK].astype(np.int64)
        for back in (*range(8, width, 8), width):
            mixed ^= mixed >> np.uint64(32) ^ words[ends - back]
            mixed *= _MIXER
    return out


def identities(text: pa.Array | pa.ChunkedArray, binary: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Number the entries: rows belong together when their UDT text or their binary UDT agrees."""
    text, binary = plain(text), plain(binary)
    if not len(text):
        return np.zeros(0, np.int64)
    by_binary = encode(binary)[0]
    by_text = encode(text)[0]
    by_binary = np.where(valid(plain(binary)), by_binary, by_binary.max(initial=0) + 1 + by_text)
    label = by_text
    while True:
        before = label
        for codes in (by_binary, by_text):
            least = np.full(codes.max() + 1, len(codes))
            np.minimum.at(least, codes, label)
            label = least[codes]
        if np.array_equal(label, before):
            return group([label])


def take(array: pa.Array, rows: np.ndarray) -> pa.Array:
    """Take rows, with null for -1. Rows that follow each other are not copied."""
    if (
        len(rows) > 1000
        and rows[0] >= 0
        and rows[-1] - rows[0] == len(rows) - 1
        and (np.diff(rows) == 1).all()
    ):
        return array.slice(int(rows[0]), len(rows))
    return gather(array, pa.array(rows, mask=rows < 0) if rows.min(initial=0) < 0 else rows)


def byte_matrix(column: pa.Array | pa.ChunkedArray, width: int) -> np.ndarray:
    """Give binary values as rows of bytes; null, or a value of another length, gives zeros."""
    array = plain(column)
    if not len(array):
        return np.zeros((0, width), np.uint8)
    array = cast(array, pa.binary())
    fits = (np.diff(offsets(array)) == width) & valid(array)
    if not fits.all():
        array = pc.if_else(fits, array, pa.scalar(bytes(width), array.type))
    start = int(offsets(array)[0])
    return np.frombuffer(array.buffers()[2], np.uint8, len(array) * width, start).reshape(-1, width)


def binary_array(rows: np.ndarray, text: bool = False) -> pa.Array:
    """Undo `byte_matrix`; ``text`` says that the bytes are ASCII."""
    buffers = [None, pa.py_buffer(np.arange(len(rows) + 1, dtype=np.int64) * rows.shape[1])]
    buffers.append(pa.py_buffer(np.ascontiguousarray(rows).reshape(-1)))
    wide, kind = (pa.large_string(), pa.string()) if text else (pa.large_binary(), pa.binary())
    return cast(pa.Array.from_buffers(wide, len(rows), buffers), kind)


def hex_text(column: pa.Array | pa.ChunkedArray, width: int, dashes: tuple[int, ...] = ()) -> pa.Array:
    """Give binary values as hex text, with a dash before each digit position in ``dashes``."""
    digits = np.frombuffer(binascii.hexlify(byte_matrix(column, width).ravel().data), np.uint8).reshape(
        -1, 2 * width
    )
    if dashes:
        dash = np.full((len(digits), 1), ord("-"), np.uint8)
        digits = np.hstack([piece for part in np.hsplit(digits, dashes) for piece in (dash, part)][1:])
    text = binary_array(digits, text=True)
    return pc.if_else(plain(column).is_valid(), text, None) if column.null_count else text


def uuid_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Give binary UUIDs in their usual spelling."""
    return hex_text(column, 16, (8, 12, 16, 20))


def box(lower: Iterable[int], upper: Iterable[int]) -> tuple[Any, ...]:
    """Give the index of a box, which yields an array even when there are no axes."""
    return (*map(slice, lower, upper), ...)


def corner(shape: Iterable[int]) -> tuple[Any, ...]:
    return (*map(slice, shape), ...)


def objects(items: Iterable[object]) -> np.ndarray:
    """Make a 1-D object array, even of tuples."""
    return np.fromiter(items, object)


def tuples(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Give the rows of a padded matrix as tuples."""
    # Equal rows share one tuple, since making tuples is the slow part.
    same = group([lengths, *rows.T])
    first = first_of(same)
    rows, lengths, found = rows[first], lengths[first], np.empty(len(first), object)
    for length in np.flatnonzero(np.bincount(lengths)):
        which = lengths == length
        columns = rows[which, :length].T.tolist()
        found[which] = objects(zip(*columns, strict=True) if length else [()] * which.sum())
    return found[same]


def sample_bytes(udt_bin: pa.Array) -> np.ndarray:
    """Give the compact form of binary UDTs as rows of bytes."""
    rows = byte_matrix(pc.binary_slice(udt_bin, 0, COMPACT_BYTES), COMPACT_BYTES).copy()
    rows[:, 0] = 2
    return rows


def encode_samples(udt_bin: pa.Array) -> tuple[np.ndarray, list[bytes]]:
    """Number the samples of binary UDTs, with -1 for null, and list their compact forms."""
    parts = pc.binary_slice(udt_bin, 1, COMPACT_BYTES)
    # A sample's entries mostly follow each other, so only the first of each run is hashed.
    starts = np.r_[True, pc.not_equal(parts[1:], parts[:-1]).fill_null(True)][: len(parts)].astype(bool)
    heads = parts.filter(starts).dictionary_encode()
    codes = heads.indices.fill_null(-1).to_numpy().astype(np.int64)[np.cumsum(starts) - 1]
    return codes, [b"\x02" + part for part in heads.dictionary.to_pylist()]


def udt_times(udt_bin: pa.Array) -> np.ndarray:
    """Give the times within binary UDTs, in microseconds."""
    seconds = sample_bytes(udt_bin)[:, 15:] @ 256 ** np.arange(5, -1, -1)
    return np.where(valid(udt_bin) & (seconds < 2**43), seconds * 10**6, NO_TIME)
