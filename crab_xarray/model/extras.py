"""The ``x_xarray`` column: JSON for what CRAB has no place for. docs/format.md describes it."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.domain import RESERVED
from crab_xarray.model.limits import load_json

VERSION = 1
_ARRAY = "$array"
_SCALARS = {str, int, float, bool, type(None)}


def pack_array(values: np.ndarray) -> dict[str, Any]:
    """Describe an array exactly, in strict JSON."""
    flat = values.ravel()
    kind = flat.dtype.kind
    data: list[Any]
    if kind in "OUT":
        data = [None if item is None or item != item else item for item in flat.tolist()]
        data = [item.item() if isinstance(item, np.generic) else item for item in data]
        if not all(isinstance(item, str | int | float | None) for item in data):
            raise InvalidError("an object array can hold only text and numbers")
        return {"dtype": "object", "shape": list(values.shape), "data": data}
    if kind not in "biufcmM":
        raise InvalidError(f"values of type {flat.dtype} cannot be stored as coordinates or attrs")
    if kind in "mM":
        data = flat.astype(np.int64).tolist()
    elif kind in "fc":
        parts = flat.astype(np.complex128).view(np.float64) if kind == "c" else flat.astype(np.float64)
        data = [item if math.isfinite(item) else str(item) for item in parts.tolist()]
    else:
        data = flat.tolist()
    return {"dtype": flat.dtype.name, "shape": list(values.shape), "data": data}


def unpack_array(packed: Mapping[str, Any]) -> np.ndarray:
    """Undo `pack_array`."""
    dtype, data = np.dtype(str(packed["dtype"])), packed["data"]
    if dtype.kind not in "ObiufcmM" or not set(map(type, data)) <= _SCALARS:
        raise InvalidError(f"x_xarray holds an array of unusable type {quoted(packed['dtype'])}")
    if dtype.kind == "O":
        values = np.array([np.nan if item is None else item for item in data], dtype=object)
    elif dtype.kind in "mM":
        values = np.array(data, dtype=np.int64).astype(dtype)
    elif dtype.kind in "fc":
        values = np.fromiter(map(float, data), np.float64)
        values = (values.view(np.complex128) if dtype.kind == "c" else values).astype(dtype)
    else:
        values = np.array(data, dtype=dtype)
    return values.reshape(packed["shape"])


def pack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Turn attrs into JSON values."""

    def pack(value: Any) -> Any:
        if isinstance(value, Mapping):
            return pack_attrs(value)
        if isinstance(value, list | tuple):
            return [pack(item) for item in value]
        if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
            return value
        return {_ARRAY: pack_array(np.asarray(value))}

    return {str(name): pack(value) for name, value in attrs.items()}


def unpack_attrs(packed: Mapping[str, Any]) -> dict[str, Any]:
    """Give attrs that netCDF and Zarr can store; any other value becomes its JSON text."""

    def unpack(value: Any) -> Any:
        if isinstance(value, dict) and set(value) == {_ARRAY}:
            array = unpack_array(value[_ARRAY])
            if array.dtype.kind in "iuf" and array.ndim == 1:
                return array
            value = (array if array.dtype.kind in "biufO" else array.astype(str)).tolist()
        if isinstance(value, bool):
            return int(value)
        kinds = {type(item) for item in value} if isinstance(value, list) else {type(value)}
        return value if kinds <= {int, float} or kinds == {str} else json.dumps(value)

    return {name: unpack(value) for name, value in packed.items()}


def dumps(extras: Mapping[str, Any]) -> str | None:
    """Give the text of a cell, or None when there is nothing to say."""
    members = {name: value for name, value in extras.items() if value not in (None, {}, [])}
    return json.dumps({"version": VERSION, **members}, separators=(",", ":")) if members else None


def marked(text: str | None, parent: str | None) -> str | None:
    """Add ``derived_from`` to a cell. It goes last, where a reader can cut it off without parsing each cell."""
    if parent is None:
        return text
    return f'{text[:-1]},"derived_from":{json.dumps(parent)}}}' if text else dumps({"derived_from": parent})


def loads(text: str | None) -> dict[str, Any]:
    """Parse a cell."""
    if not text:
        return {}
    extras = load_json(text, "x_xarray")
    if not isinstance(extras, dict):
        raise InvalidError("x_xarray is not a JSON object")
    if extras.get("version") != VERSION:
        raise InvalidError(
            f"x_xarray has version {quoted(extras.get('version'))}; this crab_xarray reads version {VERSION}"
        )
    return extras


def check_name(name: object) -> str:
    """Refuse a name that a dataset cannot give to an axis or a coordinate."""
    if (
        not isinstance(name, str)
        or not name
        or not name.isprintable()
        or "/" in name
        or name in RESERVED - {"band"}
    ):
        raise InvalidError(f"{quoted(name)} cannot name an axis or a coordinate")
    return name


def check(extras: Mapping[str, Any], dims: tuple[str, ...]) -> None:
    """Try the attrs and coordinates of a cell, so that a fault is found where the row is known."""
    unpack_attrs(extras.get("attrs", {}))
    unpack_attrs(extras.get("dataset_attrs", {}))
    if not isinstance(copies := extras.get("copies", []), list) or not all(
        isinstance(n, str) for n in copies
    ):
        raise InvalidError("x_xarray's copies is not a list of names")
    for name, coordinate in extras.get("coords", {}).items():
        unpack_attrs(coordinate.get("attrs", {}))
        own = coordinate["dims"]
        fits = unpack_array(coordinate).ndim == len(own) == len(set(own) & set(dims))
        if not fits or check_name(name) in dims:
            raise InvalidError(f"x_xarray coordinate {quoted(name)} does not fit the axes {dims}")
