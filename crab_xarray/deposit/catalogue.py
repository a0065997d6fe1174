"""The small columns of the data files, checked row by row without a loop over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.deposit.data_rows import DataRows, RowGroup
from crab_xarray.errors import CrabError, naming
from crab_xarray.model import columnar, columns, extras
from crab_xarray.model.columns import DATA_SCHEMA, plain, valid
from crab_xarray.model.layout import RAW, Layout, parse_layout
from crab_xarray.model.limits import MAX_ENTRY_BYTES, MAX_EXPANSION
from crab_xarray.storage.cells import chunk_of
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.uris import UriRule

SMALL_COLUMNS = [name for name in DATA_SCHEMA.names if name != "data"]
_DESCRIPTION = ("mime_type", "numerical_format", "domain_types", "value_domain")
_PLACEHOLDER = Layout(RAW, np.dtype(np.uint8), ())


def read_rows(file: CrabFile, groups: Sequence[int], names: Sequence[str] = SMALL_COLUMNS) -> pa.Table:
    """Read columns other than ``data``, in the standard types."""
    with naming(file.label):
        table = file.footer.read(names, groups)
        # Early writers kept these in the footer.
        for name in ("numerical_format", "domain_types", "bit_depth"):
            if name not in table.column_names and (raw := file.footer.keys.get(name.encode())):
                value: Any = raw.decode(errors="replace")
                if name == "bit_depth":
                    value = int(raw) if raw.isdigit() else int.from_bytes(raw[:4], "little")
                table = table.append_column(name, pa.repeat(value, len(table)))
        return columns.tidy(table, DATA_SCHEMA, skip=["data"])


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Every row that was read, in order of path and row; ``faults`` says which are unusable and why."""

    data_rows: DataRows
    udt_bin: pa.Array
    collected: np.ndarray
    extra: np.ndarray  # into `extras`
    extras: list[dict[str, Any]]
    faults: dict[int, str]

    def __len__(self) -> int:
        return len(self.data_rows)


def _describe(table: pa.Table, ndim: np.ndarray) -> tuple[Any, ...]:
    """Parse each distinct combination of the text columns once."""
    names = (*_DESCRIPTION, "x_xarray")
    kind = columnar.group([ndim, *(columnar.encode(table[name])[0] for name in names)])
    first = columnar.first_of(kind)
    layouts: dict[Layout, int] = {}
    numbers, parsed, causes = [], [], {}
    texts = [plain(table[name]).take(first).to_pylist() for name in names]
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
        parsed.append(extra)
    faults = {row: causes[kind[row]] for row in np.flatnonzero(np.isin(kind, list(causes))).tolist()}
    return list(layouts), np.array(numbers, np.int64)[kind], parsed, kind, faults


def build_catalogue(
    parts: Sequence[tuple[CrabFile, pa.Table, np.ndarray]], prefixes: tuple[str, ...] | None, verify: bool
) -> Catalogue:
    """Join some rows of some files, each given with its ascending number in its file."""
    table = pa.concat_tables([part[1] for part in parts] or [DATA_SCHEMA.empty_table().select(SMALL_COLUMNS)])
    extents, ndim, sound = columns.matrix(table["extents"], 1)
    layouts, layout, parsed, extra, faults = _describe(table, ndim)
    udt, uri = plain(table["udt"]), plain(table["data_uri"])

    def refuse(rows: np.ndarray, cause: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            faults.setdefault(row, cause.format(tuple(extents[row, : ndim[row]].tolist())))

    refuse(~valid(udt), "the row has no UDT")
    refuse(~sound, "its extents are null, negative or absurd")
    itemsize = np.array([item.dtype.itemsize for item in layouts], np.int64)[layout]
    bulk = np.maximum(extents, 1).astype(float).prod(axis=1) * itemsize
    refuse(bulk > MAX_ENTRY_BYTES, f"its extents {{}} are absurd: over {MAX_ENTRY_BYTES:,} bytes")
    for number, item in enumerate(layouts):
        for axis, described in enumerate(item.axes):
            if described.values_json is not None:
                short = (layout == number) & (extents[:, axis] > len(described.coordinates(None)))
                refuse(short, "x_xarray has too few coordinate values for extents {}")

    nbytes = extents.prod(axis=1) * itemsize
    in_file = ~valid(uri)
    raw = np.array([item.mime_type == RAW for item in layouts], bool)[layout]
    raw[list(faults)] = False
    size = np.where(raw & in_file, nbytes, -1)
    stored = np.where(size >= 0, size + 4, 0)
    before = np.cumsum(stored) - stored
    row_group, row, room = np.zeros((3, len(table)), np.int64)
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

    udt_bin, collected = plain(table["udt_bin"]), columns.micros(table["last_modified"])
    if (unknown := collected == columns.NO_TIME).any():
        collected = np.where(unknown, columnar.udt_times(udt_bin), collected)
    depth = np.minimum(plain(table["bit_depth"]).fill_null(0).to_numpy(), 1024).astype(np.int64)
    described_rows = (row_group, row, before, size, layout, extents, depth, udt, plain(table["sha256"]), uri)
    return Catalogue(
        DataRows(row_groups, layouts, *described_rows, verify), udt_bin, collected, extra, parsed, faults
    )
