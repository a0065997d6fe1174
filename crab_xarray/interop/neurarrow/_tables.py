"""neurarrow files as datasets, and back."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import xarray as xr

from crab_xarray.errors import InvalidError, MissingFileError, naming, quoted
from crab_xarray.interop.base import Files
from crab_xarray.interop.neurarrow._schemas import SCHEMAS, conform, schema_of
from crab_xarray.model import columnar
from crab_xarray.model.columns import plain
from crab_xarray.storage.sources import Location, concurrently
from crab_xarray.storage.staging import Staging, put, staged_folder

_IPC_SUFFIXES = (".arrow", ".feather", ".ipc")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def recognise(files: Files) -> str | None:
    for file in files.find("*.parquet", *("*" + suffix for suffix in _IPC_SUFFIXES))[:1]:
        with file.open() as handle:
            parquet = file.read(4) == b"PAR1"
            names = (pq.read_schema(handle) if parquet else pa.ipc.open_file(handle).schema).names
        if {"sample_id", "x", "y", "z"} <= set(names):
            return f"a table of points, {file.name}"
    return None


def _read_file(place: Location) -> pa.Table:
    content = pa.py_buffer(place.read())
    with naming(place.label):
        if content[:4].to_pybytes() == b"PAR1":
            parquet = pq.ParquetFile(pa.BufferReader(content))
            table = parquet.read()
            table = table.replace_schema_metadata(
                (parquet.metadata.metadata or {}) | (table.schema.metadata or {})
            )
        else:
            table = (pa.ipc.open_file if content[:6].to_pybytes() == b"ARROW1" else pa.ipc.open_stream)(
                content
            ).read_all()
        table.validate(full=True)
    return table


def _read_partitions(folder: Location) -> pa.Table:
    paths = [path for path in folder.walk() if path.endswith((".parquet", *_IPC_SUFFIXES))]
    if not paths:
        raise MissingFileError("it holds no Parquet or Arrow file")
    tables = concurrently(
        _read_file, [Location(folder.store, path) for path in paths], folder.store is not None
    )
    metadata: dict[bytes, bytes] = {}
    for number, (path, table) in enumerate(zip(paths, tables, strict=True)):
        for key, value in (table.schema.metadata or {}).items():
            if metadata.setdefault(key, value) != value and key in (b"context", b"unit", b"space"):
                raise InvalidError(f"its files differ in {key.decode()}")
        for name, text in re.findall(r"([^/\\=]+)=([^/\\]*)[/\\]", path[len(folder.path) :]):
            if (name := unquote(name)) not in table.column_names:
                # Left to guess, Arrow would take an id above 2**63 for text or a float.
                value = pa.scalar(None if text == _HIVE_NULL else unquote(text), pa.string())
                table = table.append_column(
                    name, pa.repeat(value.cast(pa.uint64()) if name.endswith("_id") else value, len(table))
                )
        tables[number] = table
    if len({schema_of(table.column_names) for table in tables}) > 1:
        raise InvalidError("its files have different schemas; read them one at a time")
    return pa.concat_tables(tables, promote_options="permissive").replace_schema_metadata(metadata)


def read_table(source: Any, options: Mapping[str, Any] | None) -> tuple[dict[str, pa.Array], dict[str, str]]:
    """Give a table's columns, with the known ones in their proper types where possible, and its metadata."""
    place = Location.of(source, options)
    with naming(place.label):
        table = _read_partitions(place) if place.is_folder() else _read_file(place)
        required, optional = SCHEMAS[schema_of(table.column_names)]
        columns = {name: plain(table[name]) for name in table.column_names}
        for name, kind in (required | optional).items():
            if name in columns and name != "type":
                # Writers without unsigned integers leave large ids negative, and some mark a root with -1.
                if name == "parent_id" and pa.types.is_signed_integer(columns[name].type):
                    columns[name] = pc.if_else(pc.equal(columns[name], -1), None, columns[name])
                if columns[name].type == pa.int64() and kind == pa.uint64():
                    columns[name] = columns[name].view(kind)
                with suppress(pa.ArrowException):
                    columns[name] = columns[name].cast(kind)
    texts = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (table.schema.metadata or {}).items()
    }
    return columns, {key: value for key, value in texts.items() if key not in ("ARROW:schema", "pandas")}


def _values(array: pa.Array) -> np.ndarray:
    kind = array.type
    if pa.types.is_map(kind):
        return columnar.objects(None if row is None else dict(row) for row in array.to_pylist())
    whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    if pa.types.is_nested(kind) or (whole and array.null_count):  # as floats, large ids would be rounded
        return columnar.objects(array.to_pylist())
    return np.array(array.to_numpy(zero_copy_only=False))


def read(source: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Read a neurarrow table of any schema, leniently.

    Parameters
    ----------
    source : str or path
        An Arrow IPC file, a Parquet file, or a folder of Hive-partitioned Parquet.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    xarray.Dataset
        Along ``sample_id`` or ``connection_id``, with a variable for each field and the metadata as attrs.
        Integers with nulls, lists and the ``attr`` map are Python objects, with None for null.
    """
    columns, metadata = read_table(source, storage_options)
    dim = next(iter(SCHEMAS[schema_of(columns)][0]))
    variables = {}
    for name, array in columns.items():
        attrs = (
            {"units": metadata["unit"]} if name in ("x", "y", "z", "radius") and metadata.get("unit") else {}
        )
        variables[name] = xr.Variable(
            (dim,), _values(array), attrs, {"arrow_type": array.type}, fastpath=True
        )
    return xr.Dataset(variables, attrs=metadata)


def _column(name: str, variable: xr.Variable, known: Mapping[str, pa.DataType]) -> pa.Array:
    values, kind = variable.values, variable.encoding.get("arrow_type")
    if values.dtype != object:
        return pa.array(values, from_pandas=True)
    rows = [None if isinstance(value, float) and value != value else value for value in values.tolist()]
    if name == "attr":
        binary = any(isinstance(value, bytes) for row in rows for value in dict(row or {}).values())
        return pa.array(rows, pa.map_(pa.string(), pa.binary() if binary else pa.string()))
    with suppress(pa.ArrowException, OverflowError, TypeError):
        array = pa.array(rows, kind or known.get(name))
        if pa.types.is_nested(array.type) or array.to_pylist() == rows:  # Arrow would cut 1.5 to 1
            return array
    try:
        return pa.array(rows)
    except OverflowError:
        return pa.array(rows, pa.uint64())


def _parquet(table: pa.Table) -> pa.Buffer:
    pq.write_table(table, sink := pa.BufferOutputStream(), compression="zstd")
    return sink.getvalue()


def write_table(
    columns: Mapping[str, pa.Array],
    metadata: Mapping[str, str],
    place: Location,
    partition_by: str | None,
    overwrite: bool,
) -> None:
    with naming(place.label):
        table = conform(columns, metadata)
        if partition_by is None and not place.name.endswith((".parquet", *_IPC_SUFFIXES)):
            partition_by = "fragment_id" if "fragment_id" in columns else "type"
        if partition_by is not None and partition_by not in columns:
            raise InvalidError(
                f"there is no field {quoted(partition_by)} to partition by; or name a .parquet or .arrow file"
            )
    if partition_by is None:
        with Staging(overwrite) as staging, staging.open(place) as handle:
            if place.name.endswith(".parquet"):
                handle.write(_parquet(table))
            else:
                with pa.ipc.new_file(handle, table.schema) as writer:
                    writer.write_table(table)
        return
    codes, values = columnar.encode(table[partition_by])
    order, name = np.argsort(codes, kind="stable"), f"part.{schema_of(columns)}.parquet"
    with staged_folder(place) as folder:
        if not len(table):
            put(folder / name, _parquet(table))
        # Text in a path could not tell other types apart, so those stay in the files as well.
        by_path = partition_by.endswith("_id") or partition_by == "type"
        rest = table.drop_columns(partition_by) if by_path else table
        for run in columnar.runs(codes[order]):
            value = values[codes[order[run.start]]].as_py()
            part = f"{quote(partition_by, safe='')}={_HIVE_NULL if value is None else quote(str(value), safe='')}"
            put(folder / part / name, _parquet(rest.take(order[run])))


def write(
    ds: xr.Dataset,
    target: str | os.PathLike[str],
    partition_by: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a dataset as a neurarrow table, refusing whatever breaks the conventions.

    Parameters
    ----------
    ds : xarray.Dataset
        As `read` gives. Its variables decide the schema, and its attrs are the metadata.
    target : str or path
        A ``.parquet``, ``.arrow`` or ``.feather`` file. Any other name is a new folder of Hive-partitioned
        Parquet.
    partition_by : str, optional
        The field to partition by. The default for a folder is ``fragment_id``, or ``type`` for connections.
    overwrite : bool, default False
        Replace a file that exists.
    storage_options : dict, optional
        For fsspec.
    """
    place = Location.of(target, storage_options)
    with naming(place.label):
        required, optional = SCHEMAS[schema_of(list(map(str, ds.variables)))]
        if len(ds.dims) != 1 or any(variable.ndim != 1 for variable in ds.variables.values()):
            raise InvalidError("every variable must lie along the dataset's one dimension")
        columns = {
            str(name): _column(str(name), variable, required | optional)
            for name, variable in ds.variables.items()
        }
    write_table(
        columns, {str(key): str(value) for key, value in ds.attrs.items()}, place, partition_by, overwrite
    )
