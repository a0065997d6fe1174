"""The pages of a Parquet column of byte strings."""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from crab_xarray.errors import InvalidError
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.files import Buffer
from crab_xarray.storage.thrift import read_struct, varint

DATA_V1, DICTIONARY, DATA_V2 = 0, 2, 3
PLAIN, RLE = 0, 3
DICTIONARY_ENCODINGS = (2, 8)
CODECS = {"SNAPPY": "snappy", "GZIP": "gzip", "BROTLI": "brotli", "ZSTD": "zstd", "LZ4_RAW": "lz4_raw"}
LENGTH = struct.Struct("<I")


class Unsupported(InvalidError):
    """The page is beyond this reader; pyarrow decides whether it is sound."""


@dataclass(frozen=True)
class Header:
    """What a page header says of the page that follows it."""

    kind: int
    length: int  # of the header itself
    stored: int
    expanded: int
    count: int
    encoding: int
    levels: int  # bytes of levels before the values, in version 2 pages
    compressed: bool


def parse_header(data: Buffer) -> Header:
    """Parse the page header at the start of ``data``."""
    fields, length = read_struct(data)
    try:
        kind = fields[1]
        inner = fields[{DATA_V1: 5, DICTIONARY: 7, DATA_V2: 8}[kind]]
        second = kind == DATA_V2
        numbers = (fields[3], fields[2], inner[1], inner[4 if second else 2], inner[5] if second else 0)
        sound = all(type(number) is int and 0 <= number < 2**31 for number in numbers)
        # Repetition levels, or definition levels in the old bit-packed form, are left to pyarrow.
        sound = sound and not (inner[6] if second else kind == DATA_V1 and inner[3] != RLE)
    except (KeyError, TypeError, IndexError):
        sound = False
    if not sound:
        raise Unsupported("unknown kind of page")
    stored, expanded, count, encoding, levels = numbers
    return Header(kind, length, stored, expanded, count, encoding, levels, not second or inner.get(7, True))


def unpack_hybrid(data: Buffer, width: int, count: int) -> np.ndarray:
    """Decode Parquet's mix of run lengths and bit packing."""
    if width > 32:
        raise Unsupported("bit width over 32")
    out = np.zeros(count, np.int64)
    at = done = 0
    while done < count:
        try:
            head, at = varint(data, at)
        except IndexError:
            raise Unsupported("levels are cut short") from None
        packed, run = head & 1, head >> 1
        size, run = (run * width, run * 8) if packed else ((width + 7) // 8, run)
        run = min(run, count - done)
        piece = data[at : at + size]
        if not run or len(piece) * 8 < (run if packed else 1) * width:
            raise Unsupported("levels are cut short")
        if packed:
            bits = np.unpackbits(np.frombuffer(piece, np.uint8), count=run * width, bitorder="little")
            out[done : done + run] = bits.reshape(run, width) @ (1 << np.arange(width))
        else:
            out[done : done + run] = int.from_bytes(piece, "little") & ((1 << width) - 1)
        at, done = at + size, done + run
    return out


def level_span(header: Header, body: Buffer, optional: bool) -> tuple[int, int]:
    """Give the range of the definition levels in an uncompressed page body; the values follow."""
    if header.kind == DATA_V2 or not optional or header.kind == DICTIONARY:
        return 0, header.levels
    if len(body) < 4:
        raise Unsupported("levels are cut short")
    return 4, 4 + LENGTH.unpack_from(body)[0]


def present_rows(header: Header, levels: Buffer) -> np.ndarray:
    """Give the rows of a page that are not null."""
    return np.flatnonzero(unpack_hybrid(levels, 1, header.count)) if len(levels) else np.arange(header.count)


def expand(header: Header, body: Buffer, codec: str, optional: bool) -> tuple[np.ndarray, memoryview]:
    """Decompress a page; give its rows that are not null, and its encoded values."""
    body = memoryview(body)
    levels, rest = body[: header.levels], body[header.levels :]
    if codec != "UNCOMPRESSED" and header.compressed and len(rest):
        check_allocation(header.expanded)
        size = header.expanded - header.levels
        try:
            if codec == "SNAPPY" and varint(rest, 0)[0] != size:
                raise Unsupported("wrong size")
            # Arrow calls both of its LZ4 forms "LZ4"; the framed one fails here and goes to pyarrow.
            name = CODECS["LZ4_RAW" if codec == "LZ4" else codec]
            rest = memoryview(pa.Codec(name).decompress(rest, size)).cast("B")
        except (KeyError, IndexError, OSError, pa.ArrowException):
            raise Unsupported("cannot decompress") from None
    if header.kind != DATA_V2:
        start, stop = level_span(header, rest, optional)
        levels, rest = rest[start:stop], rest[stop:]
    return present_rows(header, levels), rest


def walk_plain(values: Buffer, count: int) -> np.ndarray:
    """Give the start and length of each of ``count`` length-prefixed values."""
    lengths, at, unpack = [], 0, LENGTH.unpack_from
    try:
        for _ in range(count):
            (length,) = unpack(values, at)
            lengths.append(length)
            at += 4 + length
    except struct.error:
        raise Unsupported("values are cut short") from None
    if at > len(values):
        raise Unsupported("values are cut short")
    return spans(lengths)


def spans(lengths: list[int]) -> np.ndarray:
    sizes = np.array(lengths, np.int64)
    return np.stack([np.cumsum(sizes + 4) - sizes, sizes], axis=1)
