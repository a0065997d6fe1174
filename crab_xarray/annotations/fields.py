"""Field values: one column for each field, whatever types the files gave it.

Types that no single Arrow type holds exactly are kept side by side in a "mixed" struct, with one child set
in each row.
"""

from __future__ import annotations

import json
import numbers
from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar
from crab_xarray.model.columns import cast, flags, is_bytes, is_list, is_text, joined, plain, valid

_MIXED = "\0"
_FLOAT = r"^-?\d+(\.\d+(e[-+]\d+)?|e[-+]\d+)$"
# The attr of ``region_entry`` that names, between slashes, the coordinates that hold numbers as text.
SPELT_OUT = "crab_spelt_out"
EXACT = 2**53  # floats hold every integer up to this


def canonical(kind: pa.DataType) -> pa.DataType:
    """Give one spelling to types that differ only in how writers lay them out."""
    if pa.types.is_dictionary(kind):
        return canonical(kind.value_type)
    if is_text(kind):
        return pa.string()
    if is_bytes(kind):
        return pa.binary()
    if is_list(kind):
        return pa.list_(canonical(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, canonical(child.type)) for child in kind])
    if pa.types.is_timestamp(kind) and kind.unit != "ns":
        return pa.timestamp("us", kind.tz and "UTC")
    return kind


def is_mixed(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and kind.num_fields > 0 and kind.field(0).name.startswith(_MIXED)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def _common(arrays: Sequence[pa.Array], kinds: list[pa.DataType]) -> pa.Array | None:
    choices = kinds if len(kinds) == 1 else []
    if len(kinds) > 1 and all(map(pa.types.is_integer, kinds)):
        choices = [pa.int64(), pa.uint64()]
    elif len(kinds) > 1 and all(map(_is_number, kinds)):
        choices = [pa.float64()]
    elif len(kinds) > 1 and all(map(pa.types.is_timestamp, kinds)):
        choices = [pa.timestamp("ns", "UTC")]
    for kind in choices:
        try:  # Arrow's casts refuse to lose a digit
            parts = [pa.nulls(len(a), kind) if a.null_count == len(a) else cast(a, kind) for a in arrays]
            return joined(parts)
        except pa.ArrowInvalid:
            pass
    return None


def unify(arrays: Sequence[pa.Array]) -> pa.Array:
    """Join the files' parts of one column without changing any value."""
    # A column of nulls has whatever type its writer guessed.
    typed = [a for a in arrays if a.null_count < len(a)] or [
        a for a in arrays if not pa.types.is_null(a.type)
    ]
    kinds = sorted({canonical(array.type) for array in typed}, key=str) or [pa.null()]
    if (common := _common(arrays, kinds)) is not None:
        return common
    # A mixed column is taken apart, or its values would not equal the same ones in a plain column.
    parts = [{canonical(p.type): p for p in _parts(a) if p.null_count < len(p)} for a in arrays]
    kinds = sorted(set().union(*parts), key=str) or kinds
    pairs = list(zip(arrays, parts, strict=True))
    children = [
        joined([cast(own[kind], kind) if kind in own else pa.nulls(len(a), kind) for a, own in pairs])
        for kind in kinds
    ]
    nulls = pa.array(~np.concatenate([valid(array) for array in arrays]))
    return pa.StructArray.from_arrays(children, [f"{_MIXED}{kind}" for kind in kinds], mask=nulls)


def _parts(array: pa.Array) -> list[pa.Array]:
    return array.flatten() if is_mixed(array.type) else [array]


def variants(columns: Mapping[str, pa.Array]) -> Iterator[tuple[np.ndarray, dict[str, pa.Array]]]:
    """Split rows into as few sets as give each column one type, for writing."""
    mixed = {name: array.flatten() for name, array in columns.items() if is_mixed(array.type)}
    which = {name: np.argmax([valid(part) for part in parts], axis=0) for name, parts in mixed.items()}
    sets = columnar.group([np.zeros(len(next(iter(columns.values()))), np.int64), *which.values()])
    for number, first in enumerate(columnar.first_of(sets)):
        rows = np.flatnonzero(sets == number)
        yield (
            rows,
            {n: (mixed[n][which[n][first]] if n in mixed else a).take(rows) for n, a in columns.items()},
        )


def to_objects(array: pa.Array) -> np.ndarray:
    """Give Python values, with None for null."""
    out = np.full(len(array), None, object)
    for part in _parts(array):
        out[valid(part)] = columnar.objects(part.drop_null().to_pylist())
    return out


def _spelling(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return json.dumps(int(value) if whole else value, sort_keys=True, default=str)


def ranks(array: pa.Array) -> np.ndarray:
    """Number the values in ascending order, with 0 for null; equal values share a number."""
    if array.null_count == len(array):
        return np.zeros(len(array), np.int64)
    if pa.types.is_nested(array.type) or pa.types.is_float16(array.type):
        array = pa.array([None if value is None else _spelling(value) for value in to_objects(array)])
    return np.where(valid(array), pc.rank(array, tiebreaker="dense").to_numpy().astype(np.int64), 0)


def to_series(array: pa.Array) -> pd.Series:
    """Give a DataFrame column in which integers stay integers."""
    kind = array.type
    if pa.types.is_nested(kind):
        return pd.Series(to_objects(array), dtype=object)
    if array.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        filled = array.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
        nullable = pd.arrays.BooleanArray if pa.types.is_boolean(kind) else pd.arrays.IntegerArray
        return pd.Series(nullable(filled.copy(), ~valid(array)))
    series = array.to_pandas()
    return series if is_text(kind) else series.copy()  # numbers may be a read-only view


def text_objects(array: pa.Array) -> np.ndarray:
    """Give text as an object array that shares repeated strings, with NaN for null as xarray has it."""
    codes, distinct = columnar.encode(array)
    values = distinct.to_numpy(zero_copy_only=False).astype(object)
    values[~valid(distinct)] = np.nan
    return values[codes]


def to_coordinate(array: pa.Array) -> np.ndarray:
    """Give values for a dataset: NaN for null, and text for what netCDF and Zarr cannot hold."""
    kind = array.type
    if pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    if pa.types.is_integer(kind) and 0 < array.null_count < len(array):
        low, high = pc.min_max(array).as_py().values()
        if max(-low, high) > EXACT:
            array = array.cast(pa.large_string())  # NaN needs floats, which would round these
    if pa.types.is_boolean(kind) and array.null_count:
        array = array.cast(pa.float64())
    elif pa.types.is_date(kind):
        array = array.cast(pa.timestamp("ms"))
    elif pa.types.is_float16(kind):
        array = array.cast(pa.float32())
    kind = array.type
    if (
        _is_number(kind)
        or pa.types.is_boolean(kind)
        or pa.types.is_timestamp(kind)
        or pa.types.is_duration(kind)
    ):
        return np.array(array.to_numpy(zero_copy_only=False))
    if is_text(kind):
        return text_objects(array)
    return columnar.objects(np.nan if value is None else _as_text(value) for value in to_objects(array))


def is_spelt_out(array: pa.Array) -> bool:
    """Tell whether `to_coordinate` may give text for some numbers of this field."""
    return is_mixed(array.type) or pa.types.is_integer(array.type) or pa.types.is_decimal(array.type)


def from_coordinate(values: np.ndarray, spelt_out: bool) -> pa.Array:
    """Undo `to_coordinate`, so that a dataset's fields match as a deposit's do."""
    if values.dtype.kind != "O":
        return pa.array(values, from_pandas=True)
    text = pa.array([None if pd.isna(value) else str(value) for value in values], pa.string())
    if not spelt_out and pd.api.types.infer_dtype(values) in ("string", "empty"):
        return text
    parts = [text]
    for pattern, kind in (r"^-?\d{1,19}$", pa.int64()), (r"^\d{19,20}$", pa.uint64()), (_FLOAT, pa.float64()):
        with suppress(pa.ArrowInvalid):
            parts.append(pc.if_else(pc.match_substring_regex(text, pattern), text, None).cast(kind))
    return pa.StructArray.from_arrays(parts, [f"{_MIXED}{part.type}" for part in parts], mask=text.is_null())


def _as_text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)


def choices(wanted: Any) -> list[Any]:
    """Give the values that a ``where`` term accepts, as plain Python values."""
    wanted = getattr(wanted, "values", wanted) if not isinstance(wanted, dict) else wanted
    if isinstance(wanted, np.ndarray | np.generic) and wanted.dtype.kind == "M":
        return [pd.Timestamp(item) for item in np.ravel(wanted)]
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    items = wanted if isinstance(wanted, list | tuple | range | Set | ValuesView) else [wanted]
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def check_slice(bounds: slice) -> None:
    ends = [end for end in (bounds.start, bounds.stop) if end is not None]
    if bounds.step is not None or not all(isinstance(end, numbers.Real) for end in ends):
        raise InvalidError(
            f"{quoted(bounds)} is not a slice of numbers without a step, such as slice(0.8, 1)"
        )


def _in_slice(values: np.ndarray, bounds: slice) -> np.ndarray:
    """Test numbers against a slice that includes both ends, as in xarray's ``sel``."""
    check_slice(bounds)
    inside = values == values
    if bounds.start is not None:
        inside &= values >= bounds.start
    if bounds.stop is not None:
        inside &= values <= bounds.stop
    return inside


def matches(array: pa.Array | pa.ChunkedArray, wanted: Any) -> np.ndarray:
    """Test a field against a value, a list of values, or a slice of numbers. None matches null."""
    array = plain(array)
    found = np.zeros(len(array), bool)
    options = [] if isinstance(wanted, slice) else choices(wanted)
    for part in _parts(array):
        if part.null_count == len(part):
            continue
        if not isinstance(wanted, slice):
            found |= _is_in(part, options)
        elif _is_number(part.type) or pa.types.is_decimal(part.type):
            found[valid(part)] |= _in_slice(part.drop_null().to_numpy(zero_copy_only=False), wanted)
    return found | ~valid(array) if any(option is None for option in options) else found


def _is_in(array: pa.Array, options: list[Any]) -> np.ndarray:
    if pa.types.is_nested(array.type):
        return np.array([value is not None and value in options for value in to_objects(array)], bool)
    usable = []
    for option in options:
        if is_text(array.type) != isinstance(option, str) or option is None:
            continue
        if pa.types.is_boolean(array.type):  # a cast would make 0.5 true
            usable += [bool(option)] if option in (0, 1) else []
            continue
        with suppress(pa.ArrowException, TypeError, OverflowError):
            usable.append(pa.scalar(option, array.type if isinstance(option, int) else None).cast(array.type))
    return flags(pc.is_in(array, pa.array(usable, array.type))) & valid(array)
