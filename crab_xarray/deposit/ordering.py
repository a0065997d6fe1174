"""Where a partition's rows stand in the whole deposit, so that results can be put in the whole's order."""

from __future__ import annotations

import numpy as np

from crab_xarray.deposit.contents import Contents, Source, View
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_TYPE

_ROW_BITS = 40
_LAST = 2**63 - 1


class Ordering:
    """Gives sort keys that can be compared between the partitions of one source."""

    def __init__(self, source: Source) -> None:
        self._by_key = {file.footer.file.key: place for place, file in enumerate(source.files)}
        self._by_label = {file.label: place for place, file in enumerate(source.files)}

    def row(self, label: str, number: int = 0) -> int:
        return self._by_label[label] << _ROW_BITS | number

    def data_rows(self, contents: Contents, rows: np.ndarray) -> np.ndarray:
        data_rows = contents.catalogue.data_rows
        starts = [self._by_key[g.file.key] << _ROW_BITS | g.first_row for g in data_rows.row_groups]
        return np.array(starts, np.int64)[data_rows.row_group[rows]] + data_rows.row[rows]

    def log_rows(self, contents: Contents, rows: np.ndarray) -> np.ndarray:
        logs = contents.source.of_kind(ANNOTATION_TYPE)
        starts = np.array([self._by_key[file.footer.file.key] << _ROW_BITS for file in logs], np.int64)
        return starts[contents.log.file[rows]] + contents.log.row[rows]

    def regions(self, view: View, places: np.ndarray) -> list[tuple[int, str, int]]:
        """Give the keys of some of ``view.regions``: by their entry's first sound row, else by its name."""
        contents = view.contents
        entry_ids = contents.replay.region_entry_id[view.regions[places]]
        sound = np.delete(np.arange(len(contents.catalogue)), list(contents.catalogue.faults))
        rows = columnar.first_of(contents.entry_id, contents.count, sound)[entry_ids]
        keys, names = np.full(len(rows), _LAST), np.full(len(rows), "", object)
        keys[rows >= 0] = self.data_rows(contents, rows[rows >= 0])
        names[rows < 0] = columnar.objects(contents.names(entry_ids[rows < 0]).to_pylist())
        return list(zip(keys.tolist(), names.tolist(), places.tolist(), strict=True))
