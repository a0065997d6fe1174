"""Checking values against a resolved declaration, and storing them in Arrow's types."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.errors import InvalidError, quoted

NUMBER_TYPES = (
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    "float32",
    "float64",
    "complex64",
    "complex128",
    "bool",
)
SIMPLE_TYPES = (*NUMBER_TYPES, "string")


class Nonconforming(InvalidError, TypeError):
    """A value does not have its declared type."""

    def __init__(self, message: str, rule: str | None = None) -> None:
        super().__init__(message if rule is None else f"field {message or '(the record)'}: {rule}")


def _exact(values: np.ndarray, kind: str) -> bool:
    """Tell whether NumPy's safe casting allows this, and no digit is lost: it allows int64 to float64."""
    if not np.can_cast(values.dtype, kind, "safe"):
        return False
    risky = values.dtype.kind in "iu" and values.itemsize == 8 and np.dtype(kind).kind in "fc"
    return not risky or all(
        float(value) == value for value in values[np.abs(values.astype(float)) >= 2**53].tolist()
    )


def _number(value: Any, kind: str, path: str) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        if np.ndim(value) or not _exact(np.atleast_1d(value), kind):
            raise Nonconforming(path, f"{value.dtype} of shape {value.shape} cannot be cast safely to {kind}")
        return np.asarray(value).astype(kind).item()
    if isinstance(value, numbers.Complex):
        try:
            with np.errstate(all="ignore"):
                cast = np.array(value if kind.startswith("complex") else value.real, kind).item()
            if cast == value or (cast != cast and value != value):
                return cast
        except (OverflowError, ValueError):
            pass
    raise Nonconforming(path, f"{quoted(value)} does not fit {kind} without loss")


def _array(value: Any, extents: list[int], element: Any, path: str) -> list[Any]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        if value.ndim != len(extents) or any(
            n and n != size for n, size in zip(extents, value.shape, strict=True)
        ):
            raise Nonconforming(path, f"shape {value.shape} does not match the declared extents {extents}")
        if element in NUMBER_TYPES and not _exact(value, element):
            raise Nonconforming(path, f"elements of {value.dtype} cannot be cast safely to {element}")
        if element in NUMBER_TYPES:
            return value  # type: ignore[return-value]
    rows, shape = [value], []
    for extent in extents:
        if not all(isinstance(row, list | tuple) or np.ndim(row) for row in rows):
            raise Nonconforming(path, f"it must be an array of rank {len(extents)}")
        sizes = {len(row) for row in rows}
        if len(sizes) > 1 or (extent and sizes - {extent}):
            raise Nonconforming(
                path, f"its extents must be {extents}, where 0 is any one size, but one is {sorted(sizes)}"
            )
        shape.append(sizes.pop() if sizes else 0)
        rows = [item for row in rows for item in row]
    checked = np.fromiter(
        (check(item, element, f"{path}[{i}]") for i, item in enumerate(rows)), object, len(rows)
    )
    return checked.reshape(shape).tolist()


def check(value: Any, kind: Any, path: str, complete: bool = True) -> Any:
    """Give a value in its declared type, or say which field breaks which rule."""
    if isinstance(kind, list):
        return _array(value, kind[:-1], kind[-1], path)
    if isinstance(kind, dict):
        if not isinstance(value, Mapping):
            raise Nonconforming(path, f"it must be a mapping with the fields {list(kind)}")
        prefix = f"{path}." if path else ""
        for name in [*(kind if complete else ()), *value]:
            if (name in kind) != (name in value) and name != "__type__":
                raise Nonconforming(
                    f"{prefix}{name}", "it is missing" if name in kind else "it is not declared"
                )
        return {
            name: check(value[name], inner, prefix + name) for name, inner in kind.items() if name in value
        }
    if kind != "string":
        return _number(value, kind, path)
    if not isinstance(value, str):
        raise Nonconforming(path, f"{quoted(value)} is not a string")
    return str(value)


def _arrow_type(kind: Any) -> pa.DataType:
    if isinstance(kind, list):
        return pa.list_(_arrow_type(kind[1:] if len(kind) > 2 else kind[1]))
    if isinstance(kind, dict):
        return pa.struct({name: _arrow_type(inner) for name, inner in kind.items()})
    if kind.startswith("complex"):
        return pa.struct(
            dict.fromkeys(("real", "imag"), pa.float32() if kind == "complex64" else pa.float64())
        )
    return pa.type_for_alias(kind)


def _stored(value: Any, kind: Any) -> Any:
    if isinstance(kind, list):
        if isinstance(value, np.ndarray):
            value = value.astype(kind[-1]).tolist()
        return [_stored(item, kind[1:] if len(kind) > 2 else kind[1]) for item in value]
    if isinstance(kind, dict):
        return {name: _stored(item, kind[name]) for name, item in value.items()}
    return {"real": value.real, "imag": value.imag} if kind.startswith("complex") else value


@dataclass(frozen=True)
class Declaration:
    """A BEAT data format with its references and ``#extends`` resolved.

    Attributes
    ----------
    name : str
        Such as ``user/rectangle/1``.
    fields : dict
        Each field's type: the name of a simple type, a dict of fields, or a list of extents that ends with
        the type of the elements. As JSON, this is a declaration that needs no other.
    description : str
    """

    name: str
    fields: dict[str, Any]
    description: str = ""

    def validate(self, record: Mapping[str, Any]) -> None:
        """Check a record.

        It must have exactly the declared fields, and its arrays the declared ranks and fixed extents. NumPy
        values must cast safely, and plain Python numbers must fit without loss.

        Parameters
        ----------
        record : dict

        Raises
        ------
        ValueError
            Naming the field and the rule.
        """
        check(record, self.fields, "")

    def _arrow_types(self) -> dict[str, pa.DataType]:
        return {name: _arrow_type(kind) for name, kind in self.fields.items()}

    def _to_stored(self, values: Mapping[str, Any], complete: bool) -> dict[str, Any]:
        return _stored(check(values, self.fields, "", complete), self.fields)

    def _to_columns(self, given: Mapping[str, pd.Series]) -> dict[str, pa.Array]:
        if stray := sorted(set(given) ^ set(self.fields)):
            raise Nonconforming(
                stray[0], "it is missing" if stray[0] in self.fields else "it is not declared"
            )
        columns = {}
        for name, kind in self.fields.items():
            series, arrow = given[name], _arrow_type(kind)
            if (
                kind == "string"
                and pd.api.types.infer_dtype(series, skipna=False) == "string"
                and series.notna().all()
            ):
                columns[name] = pa.array(series.to_numpy(), arrow)
            elif (
                kind in NUMBER_TYPES
                and "complex" not in kind
                and isinstance(series.dtype, np.dtype)
                and series.dtype.kind in "biuf"
            ):
                # A table widens plain numbers to 64 bits, so its columns are judged by value.
                with np.errstate(all="ignore"):
                    cast = (values := series.to_numpy()).astype(kind)
                    kept = ((cast.astype(values.dtype) == values) & ((cast < 0) == (values < 0))) | (
                        (cast != cast) & (values != values)
                    )
                if not kept.all():
                    raise Nonconforming(name, f"{values[~kept][0]} does not fit {kind} without loss")
                columns[name] = pa.array(cast, arrow)
            else:
                columns[name] = pa.array(
                    [_stored(check(value, kind, name), kind) for value in series.tolist()], arrow
                )
        return columns
