"""Just enough of Thrift's compact protocol for the Parquet structures that pyarrow does not expose."""

from __future__ import annotations

from typing import Any

from crab_xarray.errors import InvalidError
from crab_xarray.storage.files import Buffer


class Truncated(InvalidError):
    """The buffer ends inside the structure."""


def varint(data: Buffer, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte = data[at]
        at += 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise InvalidError("a Parquet header has an overlong number")


def _value(data: Buffer, at: int, kind: int, depth: int) -> tuple[Any, int]:
    if 4 <= kind <= 6:
        number, at = varint(data, at)
        return (number >> 1) ^ -(number & 1), at
    if kind <= 3:
        return data[at], at + 1
    if kind in (7, 8):  # nothing here needs a double or a string
        length, at = (8, at) if kind == 7 else varint(data, at)
        return None, at + length
    if depth > 12:
        raise InvalidError("a Parquet header is nested too deeply")
    if kind == 12:
        return _struct(data, at, depth + 1)
    if kind in (9, 10):
        count, inner = data[at] >> 4, data[at] & 15
        count, at = varint(data, at + 1) if count == 15 else (count, at + 1)
        items = []
        for _ in range(count):
            item, at = _value(data, at, inner, depth + 1)
            if at > len(data):
                raise IndexError
            items.append(item)
        return items, at
    raise InvalidError(f"a Parquet header has a field of unknown type {kind}")


def _struct(data: Buffer, at: int, depth: int) -> tuple[dict[int, Any], int]:
    fields: dict[int, Any] = {}
    number = 0
    while head := data[at]:
        number, at = (number + (head >> 4), at + 1) if head >> 4 else _value(data, at + 1, 4, depth)
        kind = head & 15
        fields[number], at = (kind == 1, at) if kind in (1, 2) else _value(data, at, kind, depth)
    return fields, at + 1


def read_struct(data: Buffer) -> tuple[dict[int, Any], int]:
    """Give a structure's fields by number, and its length in bytes."""
    try:
        return _struct(data, 0, 0)
    except IndexError:
        raise Truncated("a Parquet header is cut short") from None
