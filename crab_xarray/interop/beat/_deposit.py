"""A deposit as BEAT records, one for each entry."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError
from crab_xarray.interop._common import Losses, field_arrays
from crab_xarray.interop.beat._declaration import NUMBER_TYPES, Declaration, Nonconforming, check
from crab_xarray.interop.beat._load import FIELD_NAME, MAX_RANK
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import is_list, is_text
from crab_xarray.model.domain import unique_names
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging

NAME = "crab/deposit/1"


def _type(kind: pa.DataType) -> Any:
    """Give the BEAT type for an Arrow type, or None."""
    if is_list(kind):
        inner = _type(kind.value_type)
        array = inner and [0, *(inner if isinstance(inner, list) else [inner])]
        return array if array and len(array) <= MAX_RANK + 1 else None
    if pa.types.is_struct(kind):
        members = {child.name: _type(child.type) for child in kind}
        return (
            members if all(inner and FIELD_NAME.fullmatch(name) for name, inner in members.items()) else None
        )
    name = (
        "string"
        if is_text(kind)
        else {"halffloat": "float32", "float": "float32", "double": "float64"}.get(str(kind), str(kind))
    )
    return name if name in ("string", *NUMBER_TYPES) else None


def _blank(kind: Any) -> Any:
    if isinstance(kind, dict):
        return {name: _blank(inner) for name, inner in kind.items()}
    return [] if isinstance(kind, list) else "" if kind == "string" else np.dtype(kind).type(0)


def _fields(regions: pd.DataFrame, losses: Losses) -> dict[str, tuple[Any, list[Any]]]:
    """Give each field's type and values. What BEAT cannot type becomes JSON text."""
    arrays, found = field_arrays(regions, losses), {}
    names = unique_names(re.sub(r"[^a-zA-Z0-9_-]|^(?=[0-9-])", "_", name) for name in arrays)
    for (name, array), label in zip(arrays.items(), names, strict=True):
        kind, values = _type(array.type), array.to_pylist()
        try:
            for value in values if kind and pa.types.is_nested(array.type) else ():
                if value is not None:
                    check(value, kind, name)
        except Nonconforming:
            kind = None
        if kind is None:
            losses.add(f"field {name} became JSON text")
            kind, values = (
                "string",
                [None if value is None else json.dumps(value, default=str) for value in values],
            )
        if label != name:
            losses.add(f"field {name} is named {label}")
        found[label] = (kind, values)
    return found


def _data_type(entries: pd.DataFrame) -> list[Any] | None:
    if entries.empty:
        return None
    types = [np.dtype(name) for name in entries["numerical_format"].unique()]
    common = np.result_type(*(np.float32 if dtype == np.float16 else dtype for dtype in types))
    rounds = common.kind in "fc" and any(dtype.kind in "iu" and dtype.itemsize == 8 for dtype in types)
    if rounds or common.name not in NUMBER_TYPES:
        raise InvalidError(
            f"no one BEAT type holds {', '.join(map(str, types))} exactly; select entries of one type"
        )
    ranks = set(entries["extents"].map(len))
    return [0] * (min(ranks) if len(ranks) == 1 and 1 <= min(ranks) <= MAX_RANK else 1) + [common.name]


def _describe(dep: Deposit, losses: Losses) -> tuple[Declaration, pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    entries, regions = dep.entries.query("rendition == 0"), dep.regions
    fields = _fields(regions, losses)
    region = {
        "uuid": "string",
        "start": [0, "uint64"],
        "stop": [0, "uint64"],
        "fields": {name: kind for name, (kind, _) in fields.items()},
        "present": dict.fromkeys(fields, "bool"),
    }
    record: dict[str, Any] = {
        "udt": "string",
        "collected": "int64",
        "domain_types": [0, "string"],
        "extents": [0, "uint64"],
    }
    record |= {"data": data} if (data := _data_type(entries)) else {}
    return (
        Declaration(NAME, record | {"regions": [0, region]}, "An entry of a CRAB deposit with its regions"),
        entries,
        regions,
        fields,
    )


def declare(dep: Deposit) -> Declaration:
    """Describe a deposit's entries and fields.

    A record has ``udt``, ``collected`` (Unix seconds), ``domain_types``, ``extents``, ``data`` (stored
    values, flat if the entries differ in rank) and ``regions``. BEAT has no nulls, so each region has every
    field in ``fields``, with a zero or an empty value where ``present`` is false.

    Parameters
    ----------
    dep : Deposit

    Returns
    -------
    Declaration
    """
    with Losses("CRAB to BEAT") as losses:
        return _describe(dep, losses)[0]


def write_declaration(dep: Deposit, prefix: str, storage_options: Mapping[str, Any] | None = None) -> None:
    declaration = declare(dep)
    place = Location.of(prefix, storage_options) / f"dataformats/{declaration.name}.json"
    with Staging() as staging, staging.open(place) as handle:
        content = {"#description": declaration.description, **declaration.fields}
        handle.write(json.dumps(content, indent=2).encode())


def records(dep: Deposit) -> Iterator[dict[str, Any]]:
    """Give a record for each entry, in the form that `declare` describes, reading one at a time.

    Parameters
    ----------
    dep : Deposit
        An entry that is known only by its annotations has empty ``data`` and ``extents``.

    Yields
    ------
    dict
    """
    with Losses("CRAB to BEAT") as losses:
        declaration, entries, regions, fields = _describe(dep, losses)
    rows, data = regions.groupby("udt", sort=False).indices, declaration.fields.get("data")
    known = entries.set_index("udt")[["collected", "domain_types", "extents"]].to_dict("index")
    boxes = regions[["uuid", "start", "stop"]].to_numpy()

    def region(row: int) -> dict[str, Any]:
        present = {name: values[row] is not None for name, (_, values) in fields.items()}
        values = {
            name: values[row] if present[name] else _blank(kind) for name, (kind, values) in fields.items()
        }
        values |= {
            name: np.dtype(kind).type(values[name])
            for name, (kind, _) in fields.items()
            if kind in NUMBER_TYPES
        }
        start, stop = (np.array(end, np.uint64) for end in boxes[row, 1:])
        return {"uuid": boxes[row, 0], "start": start, "stop": stop, "fields": values, "present": present}

    for udt in dict.fromkeys([*known, *rows]):
        entry = known.get(udt) or {"collected": pd.NaT, "domain_types": (), "extents": ()}
        seconds = (
            entry["collected"].timestamp()
            if entry["collected"] is not pd.NaT
            else udts.seconds(udt)
            if udts.try_binary(udt)
            else 0
        )
        record = {"udt": udt, "collected": np.int64(seconds), "domain_types": list(entry["domain_types"])}
        record |= {
            "extents": np.array(entry["extents"], np.uint64),
            "regions": [region(row) for row in rows.get(udt, ())],
        }
        if data:
            array = dep.read(udt) if udt in known else np.zeros([0] * (len(data) - 1))
            record["data"] = (array.ravel() if len(data) == 2 else array).astype(data[-1], copy=False)
        yield record
