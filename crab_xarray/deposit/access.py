"""The operations by which other layers use a deposit. Nothing outside this folder sees its insides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from crab_xarray.deposit import groups, summary
from crab_xarray.deposit.capacity import release_memory
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.core import Deposit
from crab_xarray.deposit.groups import Group, listing
from crab_xarray.deposit.listing import Listing, Records, list_history, list_regions
from crab_xarray.deposit.search import as_udts
from crab_xarray.deposit.shares import Share, shares_of
from crab_xarray.deposit.statistics import slabs
from crab_xarray.deposit.stored import StoredDeposit, StoredRows
from crab_xarray.deposit.sweep import Progress, silent
from crab_xarray.deposit.targets import TargetFinder, Targets
from crab_xarray.storage.blob import Blob

__all__ = ["Group", "StoredDeposit", "StoredRows", "TargetFinder", "Targets", "as_udts", "listing", "slabs"]


def stack_groups(dep: Deposit, named: bool, sha256: Any, group: str | None, tree: bool) -> dict[str, Group]:
    """Give the groups to open: all for a ``tree``, else just one. ``named`` says that UDTs were listed."""
    found = groups.choose(dep._view, named, sha256, group, tree)
    dep._checked()
    return found


def unload(dep: Deposit, found: Mapping[str, Group]) -> None:
    """Free a deposit's catalogue and log before its groups' coordinates are made, which take as much again."""
    for group in found.values():
        group.detach()
    rows, dep._loaded = len(dep._view.contents.entry_ids), None
    release_memory(rows)


def closer(dep: Deposit) -> Any:
    """Give a function that closes a deposit, and that is small to pickle."""
    return dep._closer


def label(dep: Deposit) -> str:
    return dep._source.label


def is_selection(dep: Deposit) -> bool:
    return bool(dep._queries)


def footer_items(dep: Deposit) -> list[tuple[bytes, bytes]]:
    """Give the distinct keys and values of all footers, in order."""
    return sorted({item for file in dep._source.files for item in file.footer.keys.items()})


def target_finder(dep: Deposit) -> TargetFinder:
    return TargetFinder(dep._view)


def shares(dep: Deposit, size: int) -> list[Share]:
    """Cut the entries that have data into runs of about ``size`` bytes."""
    sweep = dep._sweep(warn=True)

    def cut(view: View) -> list[Share]:
        if sweep.loaded is None:
            view.warn_of_faults()
        return shares_of(view, size)

    return [share for found in sweep.each(cut) for share in found]


def blob(dep: Deposit, udt: str) -> Blob:
    """Give the stored bytes of an entry's default rendition."""
    return dep._view.contents.catalogue.data_rows.blob(dep._row(udt))


def stored_rows(dep: Deposit) -> StoredDeposit:
    return StoredDeposit(dep._source)


def describe(dep: Deposit, as_text: bool = False, progress: Progress = silent) -> Any:
    facts = summary.summarise(dep._sweep(progress))
    return summary.as_text(facts) if as_text else facts


def regions(dep: Deposit, records: Records, limit: int | None, progress: Progress) -> Listing:
    """Count the rows of ``dep.regions``, and give the ``records`` of the first."""
    return list_regions(dep._sweep(progress, warn=True), records, limit)


def history(
    dep: Deposit,
    records: Records,
    limit: int | None,
    progress: Progress,
    where: Mapping[str, Any],
    by_entry: bool,
) -> Listing:
    """Count the rows of ``dep.history(where=where)``, and give the ``records`` of the first."""
    return list_history(dep._sweep(progress, warn=True), records, limit, where, by_entry)


def verify(dep: Deposit, progress: Progress) -> pd.DataFrame:
    return dep._verify(progress)
