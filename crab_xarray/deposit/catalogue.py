"""The small columns of the data files, checked row by row without a loop over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.deposit.data_rows import DataRows, RowGroup
from crab_xarray.errors import CrabError, naming
from crab_xarray.model import columnar, columns, extras
from crab_xarray.model.columns import CODED_TEXT, DATA_SCHEMA, flags, joined, plain, valid
from crab_xarray.model.layout import RAW, Layout, parse_layout
from crab_xarray.model.limits import MAX_ENTRY_BYTES, MAX_EXPANSION
from crab_xarray.storage.cells import chunk_of
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.uris import UriRule

SMALL_COLUMNS = [name for name in DATA_SCHEMA.names if name != "data"]
_DESCRIPTION = ("mime_type", "numerical_format", "domain_types", "value_domain", "x_xarray")
_CODED_SCHEMA = pa.schema(c.with_type(CODED_TEXT) if c.name in _DESCRIPTION else c for c in DATA_SCHEMA)
_PLACEHOLDER = Layout(RAW, np.dtype(np.uint8), ())
_DERIVED = "derived_from"
_ENDS_DERIVED = rf',"{_DERIVED}":"[0-9a-f]{{64}}"\}}$'


def read_rows(
    file: CrabFile, groups: Sequence[int], names: Sequence[str] = SMALL_COLUMNS, coded: bool = False
) -> pa.Table:
    """Read columns other than ``data``, in the standard types; if ``coded``, some may keep a dictionary."""
    with naming(file.label):
        table = file.footer.read(names, groups, _DESCRIPTION if coded else ())
        # Early writers kept these in the footer.
        for name in ("numerical_format", "domain_types", "bit_depth"):
            if name not in table.column_names and (raw := file.footer.keys.get(name.encode())):
                value: Any = raw.decode(errors="replace")
                if name == "bit_depth":
                    value = int(raw) if raw.isdigit() else int.from_bytes(raw[:4], "little")
                table = table.append_column(name, pa.repeat(value, len(table)))
        return columns.tidy(table, _CODED_SCHEMA if coded else DATA_SCHEMA, skip=["data"])


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Every row that was read, in order of path and row; ``faults`` says which are unusable and why."""

    data_rows: DataRows
    udt_bin: pa.Array
    collected: np.ndarray
    extra: np.ndarray  # into `extras`
    extras: list[dict[str, Any]]
    derived_from: pa.Array  # the hex SHA-256 of the rendition that a row was made from, or null
    faults: dict[int, str]

    def __len__(self) -> int:
        return len(self.data_rows)


def _cut_parents(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Blank the hash that ends a derived row's ``x_xarray``, so that such cells are alike; give the hashes too."""
    if not (marked := flags(pc.match_substring_regex(cells, _ENDS_DERIVED))).any():
        return cells, pa.nulls(len(cells), cells.type)
    own = pc.if_else(marked, cells, None)
    blanked = pc.binary_replace_slice(own, -66, -2, "0" * 64)
    return pc.coalesce(blanked, cells), pc.utf8_slice_codeunits(own, -66, -2)


def _describe(tables: Sequence[pa.Table], ndim: np.ndarray) -> tuple[Any, ...]:
    """Parse each distinct combination of the text columns once."""
    found = [columnar.coded(chunk for t in tables for chunk in t[name].chunks) for name in _DESCRIPTION]
    cell, (cells, parents) = found[-1][0], _cut_parents(found[-1][1])
    found[-1] = cell, cells
    kind = columnar.group([ndim, *(columnar.encode(values)[0][codes] for codes, values in found)])
    first = columnar.first_of(kind)
    layouts: dict[Layout, int] = {}
    numbers, parsed, stated, causes = [], [], [], {}
    texts = [values.take(codes[first]).to_pylist() for codes, values in found]
    for number, (mime_type, dtype, domains, values, text, count) in enumerate(
        zip(*texts, ndim[first].tolist(), strict=True)
    ):
        try:
            extra = extras.loads(text)
            layout = parse_layout(mime_type, dtype, domains, values, extra, count)
            extras.check(extra, layout.dims)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            causes[number] = (
                str(error) if isinstance(error, CrabError) else f"x_xarray is malformed ({error!r})"
            )
            extra, layout = {}, _PLACEHOLDER
        numbers.append(layouts.setdefault(layout, len(layouts)))
        parent = extra.pop(_DERIVED, None)
        stated.append(parent.lower() if isinstance(parent, str) and parent.isascii() else None)
        parsed.append(extra)
    faults = {row: causes[kind[row]] for row in np.flatnonzero(np.isin(kind, list(causes))).tolist()}
    derived_from = pa.nulls(len(kind), pa.string())
    if any(parent is not None for parent in stated):
        derived_from = pc.coalesce(columnar.take(parents, cell), columnar.take(pa.array(stated), kind))
    return list(layouts), np.array(numbers, np.int64)[kind], parsed, kind, derived_from, faults


def build_catalogue(
    parts: Sequence[tuple[CrabFile, pa.Table, np.ndarray]],
    udt: pa.Array,
    udt_bin: pa.Array,
    prefixes: tuple[str, ...] | None,
    verify: bool,
) -> Catalogue:
    """Join some rows of some files, each given with its number in its file. Their UDTs are joined already."""
    tables = [part[1] for part in parts] or [DATA_SCHEMA.empty_table()]

    def column(name: str) -> pa.Array:
        return joined([plain(table[name]) for table in tables])

    extents, ndim, sound = columns.matrix(column("extents"), 1)
    layouts, layout, parsed, extra, derived_from, faults = _describe(tables, ndim)
    uri = column("data_uri")

    def refuse(rows: np.ndarray, cause: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            faults.setdefault(row, cause.format(tuple(extents[row, : ndim[row]].tolist())))

    refuse(~valid(udt), "the row has no UDT")
    refuse(~sound, "its extents are null, negative or absurd")
    itemsize = np.array([item.dtype.itemsize for item in layouts], np.int64)[layout]
    bulk = columnar.products(np.maximum(extents, 1).astype(float)) * itemsize
    refuse(bulk > MAX_ENTRY_BYTES, f"its extents {{}} are absurd: over {MAX_ENTRY_BYTES:,} bytes")
    for number, item in enumerate(layouts):
        for axis, described in enumerate(item.axes):
            if described.values_json is not None:
                short = (layout == number) & (extents[:, axis] > len(described.coordinates(None)))
                refuse(short, "x_xarray has too few coordinate values for extents {}")

    nbytes = columnar.products(extents) * itemsize
    in_file = ~valid(uri)
    raw = np.array([item.mime_type == RAW for item in layouts], bool)[layout]
    raw[list(faults)] = False
    size = np.where(raw & in_file, nbytes, -1)
    stored = np.where(size >= 0, size + 4, 0)
    before = np.cumsum(stored) - stored
    row_group, row, room = (np.zeros(len(udt), np.int64) for _ in range(3))
    row_groups: list[RowGroup] = []
    at = 0
    for file, _, numbers in parts:
        rule, metadata = UriRule(file.place, file.root, prefixes), file.footer.metadata
        firsts = np.cumsum([0, *(metadata.row_group(g).num_rows for g in range(metadata.num_row_groups))])
        edges = np.searchsorted(numbers, firsts)
        for group in np.flatnonzero(np.diff(edges)).tolist():
            own = numbers[edges[group] : edges[group + 1]] - firsts[group]
            rows, whole = slice(at, at := at + len(own)), len(own) == firsts[group + 1] - firsts[group]
            predictable = whole and ((size[rows] >= 0) | ~in_file[rows]).all()
            chunk = chunk_of(file.footer, group, int(stored[rows].sum()) if predictable else -1)
            row_group[rows], row[rows] = len(row_groups), own
            before[rows] -= before[rows.start]
            room[rows] = -1 if chunk is None else chunk.expanded
            row_groups.append(RowGroup(file.footer.file, int(firsts[group]), chunk, rule))

    # Caught now, these cannot inflate the padded size of the sound entries beside them.
    refuse(in_file & (room < 0), "the row has neither data nor a data_uri")
    refuse(size > room, "the cell is shorter than its extents {}")
    refuse(
        in_file & (bulk > room * float(MAX_EXPANSION) + 2**30),
        "its extents {} are absurd for so small a cell",
    )
    unusable = list(faults)
    extents = extents.copy()
    extents[unusable], size[unusable] = 1, -1

    collected = columns.micros(column("last_modified"))
    if (unknown := collected == columns.NO_TIME).any():
        collected = np.where(unknown, columnar.udt_times(udt_bin), collected)
    depth = np.minimum(column("bit_depth").fill_null(0).to_numpy(), 1024).astype(np.int64)
    described_rows = (row_group, row, before, size, layout, extents, depth, udt, column("sha256"), uri)
    data_rows = DataRows(row_groups, layouts, *described_rows, verify)
    return Catalogue(data_rows, udt_bin, collected, extra, parsed, derived_from, faults)
