"""A deposit's rows as they are stored, for copying: one partition at a time, in order of time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from crab_xarray.deposit import planning
from crab_xarray.deposit.column_types import common_types, conformed
from crab_xarray.deposit.contents import Contents, Source
from crab_xarray.deposit.partition import Partition
from crab_xarray.deposit.spans import binary_seconds
from crab_xarray.errors import naming
from crab_xarray.model import columnar
from crab_xarray.model.columns import DATA_SCHEMA, DATA_TYPE, TIME, plain
from crab_xarray.model.layout import RAW
from crab_xarray.storage.files import Buffer

_BATCH_BYTES = 32 * 2**20


class StoredRows:
    """A partition's data rows, repeated ones too, and the distinct rows of its log.

    ``rows`` lists its own among ``data_rows``, by time, and then as they are stored.
    """

    def __init__(self, partition: Partition, data_types: pa.Schema) -> None:
        self._source, self._data_types = partition.open(), data_types
        self._contents = contents = Contents(self._source, self._source.everything)
        catalogue = contents.catalogue
        seconds = binary_seconds(contents.binaries[: len(catalogue)])
        own, order = partition.seconds.hold(seconds), np.lexsort([catalogue.collected, seconds])
        self.data_rows, self.rows = catalogue.data_rows, order[own[order]]
        kept = [*own[sorted(catalogue.faults)], *[True] * len(contents.log.faults)]
        self.faults = [fault for fault, keep in zip(contents.faults, kept, strict=True) if keep]

    def log_columns(self) -> dict[str, pa.Array]:
        """Give the log sample by sample, and each sample's rows in replay order."""
        log = self._contents.log
        rows = log.ordered()
        binaries = log.columns["udt_bin"].take(rows)
        samples = columnar.encode(columnar.binary_array(columnar.sample_bytes(binaries)))[0]
        rows = rows[np.lexsort([samples, binary_seconds(binaries)])]
        return {name: column.take(rows) for name, column in log.columns.items()}

    def data_columns(self) -> dict[str, pa.Array]:
        """Give every column but ``data``, for ``rows``."""
        source, plan = self._source, self._source.everything
        tables = [
            conformed(source.rows(file, plan[file], set(file.footer.leaves) - {"data"})[0], self._data_types)
            for file in source.of_kind(DATA_TYPE)
            if plan[file]
        ]
        names = [name for name in DATA_SCHEMA.names + self._data_types.names if name != "data"]
        joined = pa.concat_tables(table.select(names) for table in tables).take(self.rows)
        columns = {name: plain(joined[name]) for name in names}
        defaults = {"mime_type": RAW, "value_domain": "magnitude", "domain_types": "[]"}
        columns |= {name: columns[name].fill_null(value) for name, value in defaults.items()}
        collected = self._contents.catalogue.collected[self.rows]
        return columns | {"last_modified": pa.array(collected.astype("datetime64[us]")).cast(TIME)}

    def cells(self, rows: np.ndarray) -> Iterator[Buffer | None]:
        """Give the cells of rows in any order. Each batch is read in the order in which it is stored."""
        data_rows = self.data_rows
        chunks = [row_group.chunk for row_group in data_rows.row_groups]
        usual = np.array([0 if chunk is None else chunk.expanded // chunk.rows for chunk in chunks], np.int64)
        for batch in columnar.runs(np.cumsum(usual[data_rows.row_group[rows]]) // _BATCH_BYTES):
            stored = np.sort(rows[batch])
            cells: dict[int, Buffer | None] = {}
            for run in columnar.runs(data_rows.row_group[stored]):
                some = stored[run]
                if (chunk := chunks[data_rows.row_group[some[0]]]) is None:
                    continue
                places = (
                    column[some].tolist() for column in (data_rows.row, data_rows.before, data_rows.size)
                )
                with naming(data_rows.where(some[0])):
                    found = chunk.read(*places)
                if some[-1] - some[0] >= len(some):  # a few views would keep whole pages in memory
                    found = [None if cell is None else bytes(cell) for cell in found]
                cells.update(zip(some.tolist(), found, strict=True))
            yield from map(cells.get, rows[batch].tolist())


class StoredDeposit:
    """All the rows of a source. Each is in one partition, and a repeated row is with its twins."""

    def __init__(self, source: Source) -> None:
        self.files_of = source.of_kind
        self._data_types = common_types(source.of_kind(DATA_TYPE), DATA_SCHEMA)
        self._partitions = [partition for partition, _ in planning.plan(source, (), None, linked=False)]

    def __len__(self) -> int:
        return len(self._partitions)

    def load(self, number: int) -> StoredRows:
        return StoredRows(self._partitions[number], self._data_types)
