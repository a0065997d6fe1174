"""One type for each of the columns that the format leaves open, however few of the files are read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.deposit import spans
from crab_xarray.errors import naming
from crab_xarray.model.columns import DISCARD, plain
from crab_xarray.storage.crabfile import CrabFile


def _telling_values(name: str, file: CrabFile, group: int) -> pa.Array:
    """Give the values that decide which other types can hold this part of a column."""
    with naming(file.label):
        values = plain(file.footer.read([name], [group])[name]).drop_null()
    if len(values) and (pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type)):
        return pa.array(list(pc.min_max(values).values()), values.type)
    return values.take(pa.array([0][: len(values)], pa.int64()))


def common_types(files: Sequence[CrabFile], standard: pa.Schema) -> pa.Schema:
    """Give the columns beyond the standard ones, typed as if all files were read together.

    A column is read only if the files give it different types.
    """
    stated: dict[str, dict[pa.DataType, None]] = {}
    known = set(standard.names)
    for file in files:
        for column in file.footer.schema:
            if column.name not in known and not column.name.startswith("__index_level_"):
                stated.setdefault(column.name, {})[column.type] = None
    types = {}
    for name, kinds in stated.items():
        examples = [plain(pa.nulls(0, kind)) for kind in kinds]
        if name.startswith(DISCARD) and "discard_in_favour" in known:
            examples = [pa.nulls(0, pa.bool_())]
        if len({fields.canonical(example.type) for example in examples} - {pa.null()}) > 1:
            groups = [(file, g) for file in files if name in file.footer.leaves for g in file.row_groups]
            examples += spans.each_group(partial(_telling_values, name), groups)
        types[name] = fields.unify(examples).type
    return pa.schema(types)


def _as_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if array.null_count == len(array):
        return pa.nulls(len(array), kind)
    if not fields.is_mixed(kind):
        return array.cast(kind)
    own = fields.canonical(array.type)
    children = [
        array.cast(child.type) if fields.canonical(child.type) == own else pa.nulls(len(array), child.type)
        for child in kind
    ]
    return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())


def conformed(table: pa.Table, types: pa.Schema) -> pa.Table:
    """Give a table all of these columns, in these types."""
    found = dict(zip(table.column_names, table.columns, strict=True))
    for column in types:
        array = plain(found[column.name]) if column.name in found else pa.nulls(len(table))
        found[column.name] = _as_type(array, column.type)
    return pa.table(found)
