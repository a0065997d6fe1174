"""A deposit's rows as they are stored, for copying."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.deposit.catalogue import read_rows
from crab_xarray.deposit.contents import Contents
from crab_xarray.errors import naming
from crab_xarray.model import columnar
from crab_xarray.model.columns import DATA_TYPE, TIME, plain
from crab_xarray.model.layout import RAW
from crab_xarray.storage.files import Buffer

_BATCH_BYTES = 32 * 2**20


class StoredRows:
    """Every data row, repeated ones too, and every distinct row of the log in replay order."""

    def __init__(self, contents: Contents) -> None:
        self._contents, self.files_of = contents, contents.source.of_kind
        self.data_rows, self.faults = contents.catalogue.data_rows, contents.faults

    def log_columns(self) -> dict[str, pa.Array]:
        return {
            name: column.take(self._contents.replay.rows)
            for name, column in self._contents.log.columns.items()
        }

    def data_columns(self) -> dict[str, pa.Array]:
        """Give every column but ``data``, in the catalogue's order of rows."""
        contents, tables = self._contents, []
        for file in contents.source.of_kind(DATA_TYPE):
            names = [
                name
                for name in file.footer.leaves
                if name != "data" and not name.startswith("__index_level_")
            ]
            tables.append(read_rows(file, file.row_groups, names))
        columns = {
            name: fields.unify(
                [plain(t[name]) if name in t.column_names else pa.nulls(len(t)) for t in tables]
            )
            for name in dict.fromkeys(name for table in tables for name in table.column_names)
        }
        defaults = {"mime_type": RAW, "value_domain": "magnitude", "domain_types": "[]"}
        columns |= {name: columns[name].fill_null(value) for name, value in defaults.items()}
        return columns | {
            "last_modified": pa.array(contents.catalogue.collected.astype("datetime64[us]")).cast(TIME)
        }

    def cells(self, rows: np.ndarray) -> Iterator[Buffer | None]:
        data_rows = self.data_rows
        for run in columnar.runs(data_rows.row_group[rows]):
            some, chunk = rows[run], data_rows.row_groups[data_rows.row_group[rows[run.start]]].chunk
            step = len(some) if chunk is None else max(1, _BATCH_BYTES * chunk.rows // max(chunk.expanded, 1))
            for batch in (some[start : start + step] for start in range(0, len(some), step)):
                places = (
                    column[batch].tolist() for column in (data_rows.row, data_rows.before, data_rows.size)
                )
                with naming(data_rows.where(batch[0])):
                    cells = [None] * len(batch) if chunk is None else chunk.read(*places)
                yield from cells
