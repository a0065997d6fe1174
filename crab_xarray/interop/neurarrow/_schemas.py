"""The neurarrow schemas, and the strict check that is made before writing."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, quoted, require
from crab_xarray.model.columns import plain, valid

VERSION = "0.2.1"
_POWERS = {
    "yocto": -24, "zepto": -21, "atto": -18, "femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3,
    "centi": -2, "deci": -1, "": 0, "deka": 1, "hecto": 2, "kilo": 3, "mega": 6, "giga": 9, "tera": 12,
    "peta": 15, "exa": 18, "zetta": 21, "yotta": 24,
}  # fmt: skip
METRES = {f"{prefix}meter": 10.0**power for prefix, power in _POWERS.items()}
METRES |= {
    "angstrom": 1e-10,
    "inch": 0.0254,
    "foot": 0.3048,
    "yard": 0.9144,
    "mile": 1609.344,
    "parsec": 3.0856775814913673e16,
}

_ID, _REAL, _IDS = pa.uint64(), pa.float64(), pa.list_(pa.uint64())
_XYZ = dict.fromkeys("xyz", _REAL)
_POINTS = {"sample_id": _ID, "fragment_id": _ID, **_XYZ}
# The required and the optional fields. The first names the rows.
SCHEMAS = {
    "skeletons": (
        _POINTS | {"parent_id": _ID},
        {"radius": _REAL, "child_ids": _IDS, "n_children": pa.uint32(), "strahler": pa.uint32()},
    ),
    "dotprops": (_POINTS | {f"tangent_{axis}": _REAL for axis in "xyz"}, {"colinearity": _REAL}),
    "connections": (
        {
            "connection_id": _ID,
            "src_sample_id": _ID,
            "tgt_sample_id": _ID,
            "type": pa.dictionary(pa.uint16(), pa.string()),
        },
        {"src_fragment_id": _ID, "tgt_fragment_id": _ID},
    ),
    "connectors": (
        {"connector_id": _ID, **_XYZ},
        {f"{end}_{of}_ids": _IDS for end in ("src", "tgt") for of in ("sample", "fragment")},
    ),
    "pointclouds": (_POINTS, {}),
}
_TELLTALES = {
    "parent_id": "skeletons",
    "tangent_x": "dotprops",
    "connection_id": "connections",
    "connector_id": "connectors",
    "sample_id": "pointclouds",
}
_NULLABLE = {"parent_id", "radius", "child_ids", "n_children", "strahler", *SCHEMAS["connectors"][1]}


def schema_of(names: Collection[str]) -> str:
    """Tell the schema by the columns, since no metadata names it."""
    for name, schema in _TELLTALES.items():
        if name in names:
            return schema
    raise InvalidError(f"it is no neurarrow table: it has none of the columns {', '.join(_TELLTALES)}")


def _check_metadata(metadata: Mapping[str, str], schema: str) -> set[str]:
    """Give the prefixes that further fields may have."""
    versions = require("packaging.version", "neurarrow")
    extensions = {
        key.removesuffix(":version") for key in metadata if re.fullmatch(r"(?!attr:)[^:]+:version", key)
    }
    for key in ("version", *(f"{name}:version" for name in extensions)):
        try:
            versions.Version(metadata[key])
        except versions.InvalidVersion:
            raise InvalidError(
                f"attrs[{key!r}] is {quoted(metadata[key])}, which is no PEP 440 version"
            ) from None
    required = [
        "context",
        *["unit"] * (schema != "connections"),
        *["neighborhood_size"] * (schema == "dotprops"),
    ]
    if missing := [key for key in required if key not in metadata or (key != "unit" and not metadata[key])]:
        raise InvalidError(f"{schema} need attrs[{missing[0]!r}]")
    if metadata.get("unit", "") not in ("", *METRES):
        raise InvalidError(
            f"unit {quoted(metadata['unit'])} is not allowed; use a word such as 'micrometer', or ''"
        )
    if not re.fullmatch("[0-9]+", metadata.get("neighborhood_size", "0")):
        raise InvalidError("neighborhood_size must be a whole number")
    for key in metadata:
        known = key in ("version", "space", *required) or re.match(r"frag:[0-9]+:.", key)
        if not known and (":" not in key or key.partition(":")[0] not in {"attr", *extensions}):
            raise InvalidError(
                f"attrs[{quoted(key)}] needs the prefix 'attr:', or that of an extension with a ':version' key"
            )
    return extensions


def _check_trees(table: pa.Table) -> None:
    ids, parents, fragments = (plain(table[name]) for name in ("sample_id", "parent_id", "fragment_id"))
    roots, parent = ~valid(parents), pc.index_in(parents, ids).fill_null(-1).to_numpy()
    fragment = fragments.to_numpy()
    if not np.array_equal(np.sort(fragment[roots]), np.unique(fragment)):
        raise InvalidError("each skeleton fragment must have exactly one null parent_id")
    parent = np.where(roots, np.arange(len(ids)), parent)
    if (parent < 0).any() or (fragment[parent] != fragment).any():
        raise InvalidError("each parent_id must be a sample_id of the same fragment")
    for _ in range(len(ids).bit_length()):
        parent = parent[parent]
    if not roots[parent].all():
        raise InvalidError("parent_id runs in a cycle")


def _check_values(table: pa.Table, schema: str, extensions: set[str]) -> None:
    if pc.count_distinct(table.column(0)).as_py() != len(table):
        raise InvalidError(f"{table.column_names[0]} must be unique")
    if schema == "skeletons":
        _check_trees(table)
    if schema == "dotprops":
        if not np.allclose(
            np.linalg.norm([table[f"tangent_{axis}"].to_numpy() for axis in "xyz"], axis=0), 1, 0, 1e-4
        ):
            raise InvalidError("tangents must have length 1")
        if (
            "colinearity" in table.column_names
            and (np.abs(table["colinearity"].to_numpy() - 0.5) > 0.5).any()
        ):
            raise InvalidError("colinearity must be from 0 to 1")
    for kind in plain(table["type"]).unique().to_pylist() if schema == "connections" else ():
        if kind not in ("synapse", "gap_junction") and (
            ":" not in kind or kind.partition(":")[0] not in extensions
        ):
            raise InvalidError(
                f"connection type {quoted(kind)} must be synapse, gap_junction or <extension>:<type>"
            )


def conform(columns: Mapping[str, pa.Array], metadata: Mapping[str, str]) -> pa.Table:
    """Give a table with exactly the types and nullability of its schema, or say which rule it breaks."""
    schema, metadata = schema_of(columns), {"version": VERSION, **metadata}
    required, optional = SCHEMAS[schema]
    extensions = _check_metadata(metadata, schema)
    if missing := [name for name in required if name not in columns]:
        raise InvalidError(f"{schema} need the field {missing[0]}")
    fields, arrays = [], []
    for name in dict.fromkeys([*required, *columns]):
        array, kind = (
            columns[name],
            (required | optional | {"attr": pa.map_(pa.string(), pa.string())}).get(name),
        )
        if kind is None and (":" not in name or name.partition(":")[0] not in {"attr", *extensions}):
            raise InvalidError(
                f"field {quoted(name)} needs the prefix 'attr:', or that of an extension with a ':version' key"
            )
        if (
            name in ("sample_id", "parent_id")
            and pa.types.is_floating(array.type)
            and (pc.max(array).as_py() or 0) > 2**53
        ):
            raise InvalidError(f"field {name} holds floats too large to be exact ids")
        try:
            array = (
                array
                if kind is None
                else plain(array).dictionary_encode().cast(kind)
                if name == "type"
                else array.cast(kind)
            )
        except pa.ArrowException as error:
            if name != "attr" or not pa.types.is_map(array.type):  # its values may be any bytes
                raise InvalidError(f"field {name} must be {kind}: {error}") from None
        nullable = (
            kind is None
            or name in (*_NULLABLE, "attr")
            or (name.endswith("_fragment_id") and array.null_count > 0)
        )
        if array.null_count and not nullable:
            raise InvalidError(f"field {name} must not be null or NaN")
        fields.append(pa.field(name, array.type, nullable))
        arrays.append(array)
    table = pa.table(arrays, schema=pa.schema(fields, metadata))
    _check_values(table, schema, extensions)
    return table
