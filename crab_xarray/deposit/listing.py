"""The history and disputes of a selection, and listing regions or history one partition at a time."""

from __future__ import annotations

import heapq
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.annotations import audit, fields
from crab_xarray.deposit import tables
from crab_xarray.deposit.contents import Fault, View
from crab_xarray.deposit.ordering import Ordering
from crab_xarray.deposit.search import Terms, field_name, terms_of
from crab_xarray.deposit.sweep import Sweep
from crab_xarray.errors import BadRowWarning, warn
from crab_xarray.model import columnar
from crab_xarray.model.columns import DATA_TYPE, FIELD
from crab_xarray.storage.files import Spool

Records = Callable[[pd.DataFrame], Iterable[Any]]
Listing = tuple[int, Iterator[Any]]  # how many rows there are, and the records of the first
_BATCH = 128


def history_frame(view: View, terms: Terms) -> pd.DataFrame:
    replay = view.contents.replay
    steps = np.flatnonzero(view.places(view.entry_ids)[replay.entry_id] >= 0)
    for name, wanted in terms:
        values = replay.log.columns[FIELD + name]
        steps = steps[fields.matches(values.take(replay.rows[steps]), wanted)]
    return audit.history(replay, steps)


def disputes_frame(view: View, field: str) -> pd.DataFrame:
    replay = view.contents.replay
    regions, sources, values = audit.disputes(replay, field_name(view.contents.source, field))
    place = np.full(len(replay), -1)
    place[view.regions] = np.arange(len(view.regions))
    kept = np.flatnonzero(place[regions] >= 0)
    kept = kept[np.argsort(place[regions[kept]], kind="stable")]
    columns = {
        "udt": view.contents.names(replay.region_entry_id[regions[kept]]),
        "uuid": columnar.uuid_text(replay.log.columns["uuid"].take(replay.naming_row[regions[kept]])),
        "source": sources.take(kept),
        "value": values.take(kept),
    }
    return audit.with_fields(columns, {})


def _replay_keys(history: pd.DataFrame) -> Iterable[tuple[Any, ...]]:
    """Give what `Log.ordered` sorts by, as far as it takes to tell two entries' rows apart."""
    ends = (history["action"] == "delete") | history["moved_to"].notna()
    rank = 2 * ends + history["annotator"].notna()
    box = [history["start"].map(len), history["start"], history["stop"], history["origin_extents"]]
    time = history["last_modified"].astype("int64")
    return zip(time, rank, history["uuid"], *box, history["udt"], strict=True)


def _listed(
    sweep: Sweep,
    frame_of: Callable[[View], pd.DataFrame],
    keys_of: Callable[[View, pd.DataFrame], Iterable[Any]],
    records: Records,
    limit: int | None,
) -> Listing:
    """List the frames of all partitions as one. Their records wait in a temporary file to be merged."""
    if sweep.loaded is not None:
        frame = frame_of(sweep.loaded)
        return len(frame), iter(records(frame[:limit]))
    spool, ordering = Spool("the rows to print"), Ordering(sweep.source)

    def store(view: View) -> tuple[int, list[int], int, list[Fault]]:
        frame, edges, faults = frame_of(view), [spool.size], view.faults()
        pairs = zip(keys_of(view, frame[:limit]), records(frame[:limit]), strict=True)
        while batch := list(itertools.islice(pairs, _BATCH)):
            spool.append(pickle.dumps(batch))
            edges.append(spool.size)
        return len(frame), edges, len(faults), faults[:1]

    def stored(edges: list[int]) -> Iterator[Any]:
        for start, stop in itertools.pairwise(edges):
            yield from pickle.loads(spool.read(start, stop))

    totals, runs, bad, firsts = zip(*sweep.each(store), strict=True)
    if count := sum(bad):
        first = min(
            itertools.chain(*firsts), key=lambda f: (f.kind != DATA_TYPE, ordering.row(f.file, f.row))
        )
        rows = "1 bad row is" if count == 1 else f"{count:,} bad rows are"
        warn(BadRowWarning, f"{rows} left out; Deposit.verify() lists them. The first: {first}")
    merged = heapq.merge(*map(stored, runs), key=itemgetter(0))
    return sum(totals), itertools.islice(map(itemgetter(1), merged), limit)


def list_regions(sweep: Sweep, records: Records, limit: int | None) -> Listing:
    ordering = Ordering(sweep.source)
    return _listed(
        sweep,
        tables.region_frame,
        lambda view, some: ordering.regions(view, np.arange(len(some))),
        records,
        limit,
    )


def list_history(
    sweep: Sweep, records: Records, limit: int | None, where: Mapping[str, Any], by_entry: bool
) -> Listing:
    terms = terms_of(sweep.source, where)

    def frame_of(view: View) -> pd.DataFrame:
        frame = history_frame(view, terms)
        return frame.sort_values("udt", kind="stable") if by_entry else frame

    def keys_of(view: View, some: pd.DataFrame) -> Iterable[Any]:
        return some["udt"] if by_entry else _replay_keys(some)

    return _listed(sweep, frame_of, keys_of, records, limit)
