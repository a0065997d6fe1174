"""Going through a selection in this process, with one partition in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from crab_xarray.deposit import search
from crab_xarray.deposit.contents import Source, View
from crab_xarray.deposit.partition import Partition
from crab_xarray.deposit.planning import Selected
from crab_xarray.deposit.search import Query

T = TypeVar("T")
Progress = Callable[[int, int], None]


def silent(done: int, total: int) -> None:
    """Show no progress."""


def _needed(view: View, skipped: set[str]) -> set[str]:
    """Name the skipped columns that matter after all."""
    contents, rows = view.contents, view.contents.replay.rows
    tied = np.flatnonzero(np.diff(contents.log.time[rows]) == 0)
    same = contents.log.uuid[rows[tied]] == contents.log.uuid[rows[tied + 1]]
    if (same[:, 0] & same[:, 1]).any():
        return skipped  # every column has a say in the order of rows that share a uuid and a time
    return {"sha256"} if np.bincount(contents.entry_id).max(initial=0) > 1 else set()  # it ranks renditions


def lean_view(partition: Partition, queries: Sequence[Query], fields: Collection[str]) -> View:
    """Load a partition with only these fields and those that the queries test, and without hashes."""
    skipped = partition.all_but({*fields, *(name for query in queries for name, _ in query.where)})
    view = partition.open(skipped).view()
    while needed := _needed(view, skipped) & skipped:
        del view
        view = partition.open(skipped := skipped - needed).view()
    return search.applied(view, queries)


@dataclass(frozen=True)
class Sweep:
    """A selection from ``source``: either ``loaded`` whole, or as at least one partition."""

    source: Source
    loaded: View | None
    partitions: Sequence[Selected]
    progress: Progress = silent

    def each(self, work: Callable[[View], T], lean: bool = False) -> Iterator[T]:
        """Give the result of each partition. A ``lean`` view has no fields and no hashes."""
        return self.each_with_progress(lambda view, progress: work(view), lean)

    def each_with_progress(self, work: Callable[[View, Progress], T], lean: bool = False) -> Iterator[T]:
        if self.loaded is not None:
            yield work(self.loaded, self.progress)
            return
        before, rows, total = 0, 0, sum(partition.rows for partition, _ in self.partitions)

        def within(done: int, steps: int) -> None:
            self.progress(before + rows * done // max(steps, 1), total)

        for partition, queries in self.partitions:
            before, rows = before + rows, partition.rows
            within(0, 1)
            yield work(
                lean_view(partition, queries, ()) if lean else search.load(partition.open(), queries), within
            )
        within(1, 1)
