"""Making rows of the annotation log: identifiers, boxes and field columns."""

from __future__ import annotations

import datetime
import numbers
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_SCHEMA, FIELD, TIME, list_array, plain

SOFTWARE = "urn:software:crab-xarray"


def new_uuids(micros: np.ndarray) -> np.ndarray:
    """Make version 7 UUIDs as rows of bytes. They ascend, which orders rows whose times are equal."""
    words = np.empty((len(micros), 2), ">u8")
    words[:, 0] = (micros // 1000 % 2**48).astype(np.uint64) << np.uint64(16) | (
        0x7000 + micros % 1000
    ).astype(np.uint64)
    words[:, 1] = np.uint64(2**63 + secrets.randbits(61)) + np.arange(len(micros), dtype=np.uint64)
    return words.view(np.uint8)


def box_columns(
    lower: np.ndarray, upper: np.ndarray, origin: np.ndarray, ndim: np.ndarray
) -> dict[str, pa.Array]:
    bounds = np.stack([lower, upper], axis=2).reshape(len(lower), 2 * lower.shape[1])
    return {"extents": list_array(bounds, 2 * ndim), "origin_extents": list_array(origin, ndim)}


def stamp_columns(micros: np.ndarray) -> dict[str, pa.Array]:
    return {"uuid": columnar.binary_array(new_uuids(micros)), "last_modified": pa.array(micros).cast(TIME)}


def field_column_name(name: Any) -> str:
    if not isinstance(name, str) or not name.removeprefix(FIELD):
        raise InvalidError(f"{quoted(name)} cannot name a field")
    return FIELD + name.removeprefix(FIELD)


def plain_value(value: Any) -> Any:
    """Give a field's value in Python's own types; NaN, like None, means no value."""
    if hasattr(value, "values") and hasattr(value, "dims"):
        value = value.values
    if isinstance(value, np.ndarray | np.generic):
        value = (
            pd.Timestamp(np.asarray(value)[()])
            if value.dtype.kind == "M" and not value.ndim
            else value.tolist()
        )
    return None if pd.api.types.is_scalar(value) and pd.isna(value) else value


def family(value: Any) -> str:
    """Name the kind of a value; one column holds one kind."""
    kinds = {
        bool: "true or false",
        numbers.Real: "numbers",
        str: "text",
        datetime.datetime: "times",
        list | tuple: "lists",
    }
    return next((name for kind, name in kinds.items() if isinstance(value, kind)), type(value).__name__)


def to_column(name: str, values: Any) -> pa.Array:
    """Make a field's column from a list or a Series."""
    try:
        try:
            return plain(pa.array(values, from_pandas=True))
        except OverflowError:
            return pa.array(values, pa.uint64(), from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise InvalidError(
            f"field {quoted(name.removeprefix(FIELD))} cannot be stored as one column: {error}"
        ) from None


def join_rows(parts: Sequence[Mapping[str, pa.Array]], constants: Mapping[str, str | None]) -> pa.Table:
    """Join batches of rows into a table with every standard column."""
    sizes = [len(part["uuid"]) for part in parts]
    columns = {}
    for name in [
        *ANNOTATION_SCHEMA.names,
        *sorted({n for part in parts for n in part} - set(ANNOTATION_SCHEMA.names)),
    ]:
        if name in constants:
            columns[name] = pa.repeat(pa.scalar(constants[name], pa.string()), sum(sizes))
            continue
        column = fields.unify(
            [part.get(name, pa.nulls(size)) for part, size in zip(parts, sizes, strict=True)]
        )
        if fields.is_mixed(column.type):
            raise InvalidError(
                f"field {quoted(name.removeprefix(FIELD))} was given types that no one column holds"
            )
        columns[name] = (
            column.cast(ANNOTATION_SCHEMA.field(name).type) if name in ANNOTATION_SCHEMA.names else column
        )
    return pa.table(columns)
