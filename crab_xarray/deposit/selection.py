"""What a `Deposit` keeps: its files and queries, and what it has loaded or planned for them so far."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from crab_xarray.deposit import planning, search, summary, tables
from crab_xarray.deposit.capacity import fits
from crab_xarray.deposit.contents import Source, View
from crab_xarray.deposit.data_rows import release
from crab_xarray.deposit.groups import pick_renditions
from crab_xarray.deposit.partition import Partition, PartitionSource, fingerprint, source_token
from crab_xarray.deposit.search import Query, Udt, unknown_udt
from crab_xarray.deposit.sweep import Progress, Sweep, silent
from crab_xarray.errors import naming
from crab_xarray.model.limits import check_allocation

_SEARCHES = 3  # reads that search before the whole catalogue is loaded instead


class Selection:
    """Some queries on a source or on a partition. Nothing is read until it is needed."""

    def __init__(self, source: Source | Partition, queries: tuple[Query, ...] = ()) -> None:
        self._origin = source.partition if isinstance(source, PartitionSource) else source
        self._queries = queries
        if isinstance(source, Source):
            self._source = source
        self._loaded: View | None = None
        self._warned = False
        self._searches = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._origin, self._queries)

    def __dask_tokenize__(self) -> str:
        origin = self._origin
        token = origin.token if isinstance(origin, Partition) else source_token(origin)
        return fingerprint(token, self._queries)

    @cached_property
    def _source(self) -> Source:
        return self._origin.open() if isinstance(self._origin, Partition) else self._origin

    @property
    def _view(self) -> View:
        if self._loaded is None:
            self._loaded = search.load(self._source, self._queries)
        return self._loaded

    def _checked(self) -> View:
        """Give the view, after one warning if it leaves out bad rows."""
        if not self._warned:
            self._warned = True
            self._view.warn_of_faults()
        return self._view

    @property
    def _names_entries(self) -> bool:
        return any(query.udts is not None for query in self._queries)

    def _plan(self, max_rows: int | None = None) -> list[planning.Selected]:
        return planning.plan(
            self._source, self._queries, self._view if self._names_entries else None, max_rows
        )

    @cached_property
    def _planned(self) -> list[planning.Selected]:
        """The default partitions; one without rows stands for none."""
        return self._plan() or [(planning.as_one(self._source).emptied(), ())]

    def _sweep(self, progress: Progress = silent, warn: bool = False) -> Sweep:
        """Give the selection whole if it is small or loaded, and else in partitions."""
        if (
            self._loaded is None
            and isinstance(self._origin, Source)
            and not self._names_entries
            and search.rows_to_read(self._source, self._queries) > planning.MAX_ROWS
        ):
            return Sweep(self._source, None, self._planned, progress)
        return Sweep(self._source, self._checked() if warn else self._view, (), progress)

    @cached_property
    def _length(self) -> int:
        return sum(self._sweep().each(lambda view: len(view.default_rows), lean=True))

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return summary.summarise(self._sweep())

    def _tasks(self, max_rows: int | None) -> list[planning.Selected]:
        return self._planned if max_rows is None else self._plan(max_rows) or self._planned

    @property
    def _closer(self) -> Callable[[], None]:
        keys = {file.footer.file.key for file in self._source.files}
        if isinstance(self._origin, Source):  # a partition leaves footers and the sorted copy for the next
            keys.add(source_token(self._origin))
        return partial(release, frozenset(keys))

    @cached_property
    def _entries(self) -> pd.DataFrame:
        return tables.entry_frame(self._checked())

    @cached_property
    def _regions(self) -> pd.DataFrame:
        return tables.region_frame(self._checked())

    def _narrowed(self, query: Query) -> Self:
        if query == Query():
            return self
        chosen = type(self)(self._source, (*self._queries, query))
        if self._loaded is not None or (query.udts is not None and isinstance(self._origin, Partition)):
            chosen._loaded, chosen._warned = query.apply(self._view), self._warned
        elif query.udts is not None:
            chosen._loaded = chosen._view  # an unknown UDT is reported here, not at some later use
        return chosen

    def _row(self, udt: Udt, sha256: Any = None) -> int:
        """Give the data row that a UDT names."""
        view = self._view
        if (entry_id := view.contents.find(udt)) is None:
            raise unknown_udt(self._source, udt)
        if sha256 is not None:
            rows = pick_renditions(view, view.rows[view.contents.entry_id[view.rows] == entry_id], sha256)
            return int(rows[0])
        if (row := view.default_row[entry_id]) >= 0:
            view.warn_if_arbitrary(row)
            return row
        if entry_id not in view.entry_ids:
            raise unknown_udt(self._source, udt)
        raise view.explain_absence(entry_id)

    def _searches_for(self, names: list[Udt]) -> bool:
        """Tell whether to look for entries by their UDTs, rather than load the whole catalogue."""
        if self._queries or isinstance(self._origin, Partition) or not 0 < len(names) <= search.FEW:
            return False
        plan = self._source.everything
        if self._searches < _SEARCHES:
            return sum(map(len, plan.values())) > 1
        return not fits(self._source.count_rows(plan))

    def _read(self, names: list[Udt], single: bool, sha256: Any) -> Any:
        if self._loaded is None and self._searches_for(names):
            self._searches += 1
            return self._narrowed(Query(tuple(names)))._read(names, single, sha256)
        data_rows = self._view.contents.catalogue.data_rows
        if single:
            return data_rows.whole(self._row(names[0], sha256))
        rows = np.array([self._row(name, sha256) for name in names], np.int64)
        with naming(self._source.label):
            check_allocation(data_rows.nbytes[rows].sum())
        arrays: list[Any] = [None] * len(rows)
        for place, values in data_rows.views(rows):
            arrays[place] = values if values.flags.owndata else values.copy()
        return arrays
