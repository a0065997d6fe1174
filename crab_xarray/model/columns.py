"""The columns of CRAB files, and one type for each whatever wrote it."""

from __future__ import annotations

import datetime
import json
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import udt as udts
from crab_xarray.model.limits import MAX_AXES

DATA_TYPE = "CRAB_DATA_V1"
ANNOTATION_TYPE = "CRAB_ANNOTATION_V1"
LIST_KEYS = {DATA_TYPE: "contains_udts", ANNOTATION_TYPE: "references_udts"}
FIELD = "field_"
DISCARD = "discard_field_"
NULL_UUID = bytes(16)
NO_TIME = np.iinfo(np.int64).min
_MAX_SECONDS = 253_402_300_799  # the end of the year 9999
# Arrow's usual text, binary and list types end at 2 GiB. From this size on a column gets 64-bit offsets.
WIDE_BYTES = 2**30

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())  # for text that many rows repeat
TIME = pa.timestamp("us", "UTC")
EXTENTS = pa.list_(pa.uint64())
DATA_SCHEMA = pa.schema(
    {
        "udt": pa.string(),
        "udt_bin": pa.binary(),
        "data": pa.binary(),
        "data_uri": pa.string(),
        "sha256": pa.binary(),
        "mime_type": pa.string(),
        "numerical_format": pa.string(),
        "domain_types": pa.string(),
        "value_domain": pa.string(),
        "bit_depth": pa.uint64(),
        "last_modified": TIME,
        "extents": EXTENTS,
        "x_xarray": pa.string(),
    }
)
ANNOTATION_SCHEMA = pa.schema(
    {
        "udt": pa.string(),
        "udt_bin": pa.binary(),
        "uuid": pa.binary(),
        "sha256": pa.binary(),
        "last_modified": TIME,
        "extents": EXTENTS,
        "origin_extents": EXTENTS,
        "annotator": pa.string(),
        "annotation_software": pa.string(),
        "discard_in_favour": pa.binary(),
    }
)


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_bytes(kind: pa.DataType) -> bool:
    return str(kind).startswith(("binary", "large_binary", "fixed_size_binary"))


def is_list(kind: pa.DataType) -> bool:
    return str(kind).startswith(("list", "large_list", "fixed_size_list"))


def _wide(kind: pa.DataType) -> pa.DataType:
    """Give the form of a type that has 64-bit offsets."""
    if pa.types.is_list(kind):
        return pa.large_list(_wide(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([child.with_type(_wide(child.type)) for child in kind])
    return pa.large_string() if kind == pa.string() else pa.large_binary() if kind == pa.binary() else kind


def cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast to a type, or to its wide form if the array is large."""
    return array if array.type == kind else array.cast(_wide(kind) if array.nbytes >= WIDE_BYTES else kind)


def joined(arrays: Sequence[pa.Array]) -> pa.Array:
    """Concatenate arrays of one type, of which some may be wide."""
    if len(arrays) == 1:
        return arrays[0]
    large = sum(array.get_total_buffer_size() for array in arrays) >= WIDE_BYTES
    if (large and sum(a.nbytes for a in arrays) >= WIDE_BYTES) or any(
        a.type != arrays[0].type for a in arrays
    ):
        arrays = [array.cast(_wide(array.type)) for array in arrays]
    return pa.concat_arrays(arrays)


def offsets(array: pa.Array) -> np.ndarray:
    """Give where each value of a text, binary or list array starts, and where the last one ends."""
    dtype = np.dtype(np.int64 if str(array.type).startswith("large_") else np.int32)
    return np.frombuffer(array.buffers()[1], dtype, len(array) + 1, array.offset * dtype.itemsize)


def gather(array: pa.Array, rows: Any) -> pa.Array:
    """Take rows, into a wide array if repeating them might need one."""
    if len(array) and _wide(array.type) != array.type:
        longest = array.get_total_buffer_size()
        if longest * len(rows) >= WIDE_BYTES and array.type in (pa.string(), pa.binary()):
            longest = int(np.diff(offsets(array)).max())
        elif longest * len(rows) >= WIDE_BYTES:
            longest = array.nbytes // len(array)
        if longest * len(rows) >= WIDE_BYTES:
            array = array.cast(_wide(array.type))
    return array.take(rows)


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Give one array with no dictionary or extension type."""
    if isinstance(column, pa.ChunkedArray):
        return joined([plain(chunk) for chunk in column.chunks or [pa.nulls(0, column.type)]])
    if isinstance(column, pa.DictionaryArray):
        column = gather(column.dictionary, column.indices)
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def valid(array: pa.Array) -> np.ndarray:
    """Give a NumPy mask of the values that are not null."""
    if not array.null_count:
        return np.ones(len(array), bool)
    return array.is_valid().to_numpy(zero_copy_only=False)


def flags(array: pa.Array) -> np.ndarray:
    """Give Arrow booleans to NumPy, with null as false."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def _blank_to_null(array: pa.Array) -> pa.Array:
    if array.null_count == len(array):
        return array
    blank = np.diff(offsets(array)) == 0
    return pc.if_else(blank, None, array) if (blank & valid(array)).any() else array


def _text(array: pa.Array) -> pa.Array:
    if is_list(array.type):
        array = pa.array([None if row is None else json.dumps(row, default=str) for row in array.to_pylist()])
    array = cast(array, pa.string())
    return _blank_to_null(pc.ascii_trim_whitespace(array) if _has_loose_ends(array) else array)


def _has_loose_ends(text: pa.Array) -> bool:
    """Tell whether any value starts or ends with white space, much faster than trimming would."""
    if text.null_count == len(text) or not (content := text.buffers()[2]):
        return False
    edges = offsets(text)
    ends = np.frombuffer(content, np.uint8).take(np.r_[edges[:-1], edges[1:] - 1], mode="clip")
    return bool((ends <= ord(" ")).any())


def _from_hex(text: str | None) -> bytes | None:
    if text is None:
        return None
    digits = re.sub(r"^(0x|urn:uuid:|sha256:)|[-{}\s]", "", text.strip().lower())
    try:
        return udts.try_binary(text.strip()) or bytes.fromhex(digits)
    except ValueError:
        return b"?"  # no identifier is one byte long, so the row's own check reports it


def _binary(array: pa.Array) -> pa.Array:
    if is_bytes(array.type) and pc.min(pc.binary_length(array)).as_py() in (36, 64):
        array = cast(cast(array, pa.binary()), pa.string())  # text in a column that is not marked as text
    if is_text(array.type):
        distinct = array.dictionary_encode()
        parsed = pa.array(map(_from_hex, distinct.dictionary.to_pylist()), pa.large_binary())
        array = parsed.take(distinct.indices)
    return _blank_to_null(cast(array, pa.binary()))


def _time(array: pa.Array) -> pa.Array:
    if is_text(array.type):
        text = array.to_pandas()
        number = pd.to_numeric(text, errors="coerce")
        stamps = pd.to_datetime(text.where(number.isna()), utc=True, format="ISO8601", errors="coerce")
        return pc.coalesce(_time(pa.array(number)), _time(pa.array(stamps)))
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    per_second = 1
    if pa.types.is_timestamp(array.type):
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[array.type.unit]
        array = array.cast(pa.int64())
    elif pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    counts = array.fill_null(0).to_numpy(zero_copy_only=False)
    good = valid(array) & (np.abs(counts / per_second) <= _MAX_SECONDS)
    counts = np.where(good, counts, 0)
    if counts.dtype.kind == "f":
        micros = np.round(counts.astype(np.float64) * 1e6).astype(np.int64)
    else:
        micros = counts.astype(np.int64) * max(10**6 // per_second, 1) // max(per_second // 10**6, 1)
    return pa.array(micros, mask=~good).cast(TIME)


def _counts(array: pa.Array) -> pa.Array:
    """Cast to uint64; what is no whole number from 0 up becomes null."""
    if array.type == pa.uint64():
        return array
    if not pa.types.is_integer(array.type):
        array = array.cast(pa.float64())
        array = pc.if_else(pc.and_(pc.equal(pc.floor(array), array), pc.less(array, 2.0**63)), array, None)
    return pc.if_else(pc.less(array, 0), None, array).cast(pa.uint64())


def tidy_extents(array: pa.Array) -> pa.Array:
    if pa.types.is_null(array.type) or (is_list(array.type) and array.type.value_type == pa.uint64()):
        return cast(array, EXTENTS)
    if not is_list(array.type):
        raise InvalidError("it is not a list of whole numbers")
    edges = np.r_[0, np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy(), dtype=np.int64)]
    return cast(pa.LargeListArray.from_arrays(edges, _counts(array.flatten()), mask=array.is_null()), EXTENTS)


def _coded_text(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Tidy text that was read with a dictionary, without spelling it out for each row."""
    if column.type != CODED_TEXT or not column.num_chunks:
        return _text(plain(column))
    chunks = [
        pa.DictionaryArray.from_arrays(c.indices, _text(c.dictionary), safe=False) for c in column.chunks
    ]
    return pa.chunked_array(chunks)


_TIDY = {pa.string(): _text, pa.binary(): _binary, TIME: _time, pa.uint64(): _counts, EXTENTS: tidy_extents}


def tidy(table: pa.Table, schema: pa.Schema, skip: Iterable[str] = ()) -> pa.Table:
    """Give the schema's columns in the schema's types, null where absent, and then all other columns."""
    arrays = {}
    for column in schema:
        if column.name in skip:
            continue
        if column.name not in table.column_names:
            arrays[column.name] = pa.nulls(
                len(table), pa.string() if column.type == CODED_TEXT else column.type
            )
            continue
        coded = column.type == CODED_TEXT
        array = table[column.name] if coded else plain(table[column.name])
        try:
            arrays[column.name] = _coded_text(array) if coded else _TIDY[column.type](array)
        except (pa.ArrowException, ValueError, TypeError) as error:
            raise InvalidError(f"column {column.name} of type {array.type} is unusable: {error}") from None
    arrays["udt"], arrays["udt_bin"] = _both_forms(arrays["udt"], arrays["udt_bin"])
    others = {name: plain(table[name]) for name in table.column_names if name not in schema.names}
    return pa.table(arrays | others)


def _both_forms(text: pa.Array, binary: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Derive whichever form of each UDT is missing or malformed."""
    lengths = np.diff(offsets(binary)) if len(binary) else np.zeros(0, np.int64)
    sound = ((lengths == udts.COMPACT_BYTES) | (lengths == 29)) & valid(binary)
    if not sound.all():
        distinct = pc.if_else(sound, None, text).dictionary_encode()
        derived = pa.array(map(udts.try_binary, distinct.dictionary.to_pylist()), pa.large_binary())
        binary = cast(pc.if_else(sound, binary, derived.take(distinct.indices)), pa.binary())
    if text.null_count:
        distinct = pc.if_else(text.is_null(), binary, None).dictionary_encode()
        shorts = [udts.try_binary(raw) and udts.short_udt(raw) for raw in distinct.dictionary.to_pylist()]
        text = cast(
            pc.coalesce(text, pa.array(shorts, pa.large_string()).take(distinct.indices)), pa.string()
        )
    return text, binary


def micros(times: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Give a tidy time column as microseconds, with `NO_TIME` for null."""
    return plain(times).cast(pa.int64()).fill_null(NO_TIME).to_numpy()


def matrix(lists: pa.Array | pa.ChunkedArray, fill: int, most: int = MAX_AXES) -> tuple[np.ndarray, ...]:
    """Give a tidy list column as a padded matrix, each row's length, and which rows are whole numbers."""
    lists = plain(lists)
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    flat = lists.flatten()
    values = (flat.fill_null(2**64 - 1) if flat.null_count else flat).to_numpy().view(np.int64)
    width = int(lengths[lengths <= most].max(initial=0))
    if (lengths == width).all():
        rows = values.reshape(len(lists), width)
    else:
        rows = np.full((len(lists), width), fill, np.int64)
        kept = np.where(lengths <= most, lengths, 0)
        rows[np.arange(width) < kept[:, None]] = values[np.repeat(lengths <= most, lengths)]
    sound = valid(lists)
    if values.size and values.min() < 0:
        sound = sound & (rows >= 0).all(axis=1)
    return rows, lengths, sound


def list_array(rows: np.ndarray, lengths: np.ndarray) -> pa.Array:
    """Undo `matrix`."""
    values = rows[np.arange(rows.shape[1]) < lengths[:, None]].astype(np.uint64)
    return cast(pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths, dtype=np.int64)], values), EXTENTS)


def parse_time(value: Any) -> int:
    """Give Unix seconds, a datetime or ISO text as microseconds; UTC when no zone is given."""
    try:
        if isinstance(value, str) and re.fullmatch(r"\s*\d{9,}(\.\d*)?\s*", value):
            value = float(value)
        if isinstance(value, numbers.Integral):
            return int(value) * 10**6
        if isinstance(value, numbers.Real):
            return round(float(value) * 1e6)
        if isinstance(value, str):
            # Other spellings, such as 01/02/2024, are ambiguous.
            value = pd.to_datetime(value.strip(), format="ISO8601")
        elif not isinstance(value, datetime.date):
            value = np.asarray(value, "datetime64[us]")[()]
        stamp = pd.Timestamp(value)
        if stamp is not pd.NaT:
            return int(stamp.as_unit("us").asm8.astype(np.int64))
    except (ValueError, TypeError, OverflowError):
        pass
    raise InvalidError(f"{quoted(value)} is not a time; give Unix seconds, a datetime or ISO 8601 text")


def annotator_fault(annotator: str) -> str | None:
    """Say why text is neither an email address nor an ORCID with dashes."""
    if orcid := re.fullmatch(r"(?:https?://orcid\.org/)?((?:[0-9]{4}-){3}[0-9]{3})([0-9X])", annotator):
        total = 0
        for digit in orcid[1].replace("-", ""):
            total = (total + int(digit)) * 2
        sound = "0123456789X"[(12 - total % 11) % 11] == orcid[2]
        return None if sound else f"annotator {quoted(annotator)} is an ORCID with a wrong check digit"
    if len(annotator) < 255 and annotator.isprintable() and re.fullmatch(r"[^@\s]+@[^@\s]+\.\w+", annotator):
        return None
    return f"annotator {quoted(annotator)} is neither an email address nor an ORCID with dashes"
