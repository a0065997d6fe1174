"""`Part`, which writes entries and annotations, and the `Report` of what was written."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit, open_deposit
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._past import Past
from crab_xarray.interop.base._placing import place
from crab_xarray.interop.base._reconcile import reconcile
from crab_xarray.storage.sources import Location
from crab_xarray.writing.stated import write_statements
from crab_xarray.writing.write import write_entries

Progress = Callable[[int, int], None]
Path = str | os.PathLike[str]
Source = tuple[pd.DataFrame, str | None]  # a table, and the software that made it


def steps(items: Sequence[Any], progress: Progress | None) -> Iterator[Any]:
    for done, item in enumerate(items):
        if progress:
            progress(done, len(items))
        yield item
    if progress:
        progress(len(items), len(items))


@dataclass
class Report:
    """What a conversion did.

    Attributes
    ----------
    entries : int
        The entries that were stored or exported.
    annotations : int
        Those that found their place, or were exported.
    rows : int
        The rows that were added to the log.
    losses : Losses
    """

    entries: int = 0
    annotations: int = 0
    rows: int = 0
    losses: Losses = field(default_factory=Losses, repr=False, compare=False)


@dataclass(frozen=True)
class Part:
    """Writes a share of a new deposit, in any process. Get one from `Import.part`; it pickles."""

    _data: Location
    _log: Location
    _options: Mapping[str, Any] | None
    _annotator: str | None
    _software: str
    _label_field: str

    def write(self, entries: Iterable[Any], tables: Sequence[pd.DataFrame | Source] = ()) -> Report:
        """Write entries, and annotations on them.

        Parameters
        ----------
        entries : iterable
            As for `crab_xarray.write`; at least one.
        tables : sequence
            Each a table with ``udt``, as for `Import.add`, or a pair of one and its software.

        Returns
        -------
        Report
            For `Import.include`.
        """
        write_entries(self._data, entries)
        dep = open_places([self._data], self._options)
        report = self.annotate(dep, tables)
        report.entries = len(dep)
        dep.close()
        return report

    def annotate(self, dep: Deposit, tables: Sequence[pd.DataFrame | Source]) -> Report:
        """Write annotations on entries that exist, in place of `write`.

        Parameters
        ----------
        dep : Deposit
            A selection of `Import.existing`.
        tables : sequence
            As for `write`.

        Returns
        -------
        Report
        """
        return self._annotate(dep, [item if isinstance(item, tuple) else (item, None) for item in tables])

    def _annotate(self, dep: Deposit, sources: Sequence[Source]) -> Report:
        report, finder = Report(), access.target_finder(dep)
        if not (sources := [source for source in sources if len(source[0])]):
            return report
        codes, names = pd.factorize(pd.concat([table["udt"].astype(object) for table, _ in sources]))
        found = [finder.find(name) for name in names.tolist()]
        ids = np.array([-1 if number is None else number for number in found] + [-1], np.int64)[codes]
        if (ids < 0).any():
            example = [*names.tolist(), None][codes[(ids < 0).argmax()]]
            report.losses.count("annotations match no entry", (ids < 0).sum(), example)
        targets, layers = finder.numbered(np.unique(ids[ids >= 0])), []
        for (table, software), own in zip(
            sources, np.split(ids, np.cumsum([len(t) for t, _ in sources])), strict=False
        ):
            if (own >= 0).any():
                which = np.searchsorted(targets.entry_ids, own[own >= 0])
                about = self._annotator, software or self._software, self._label_field
                layers.append(place(table[own >= 0], targets, which, *about, report.losses))
        report.annotations = sum(map(len, layers))
        if report.annotations:
            batches = reconcile(Past(dep, targets), list(filter(len, layers)), targets, report.losses)
            report.rows = sum(len(batch.which) for batch in batches)
            if batches:
                write_statements(self._log, targets, batches)
        return report


def open_places(places: Sequence[Location], options: Mapping[str, Any] | None) -> Deposit:
    urls = [place.fs.unstrip_protocol(place.path) if place.store else place.path for place in places]
    return open_deposit(urls, storage_options=options)
