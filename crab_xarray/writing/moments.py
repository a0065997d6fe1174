"""Finding the recordings under spans of wall-clock time, for boxes that were drawn on a timeline."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.backend.recordings import Recordings
from crab_xarray.errors import InvalidError
from crab_xarray.writing.positions import ROUNDING, as_bounds

_NO_ENTRY = "a region needs a 'udt' that names its entry, or else datetimes for its start and stop in time"


def _columns(recordings: Sequence[Recordings]) -> pd.DataFrame:
    """Give each timed entry once, in order, with the times of its first and last samples."""
    parts = []
    for some in (group[np.isfinite(group.step)] for group in recordings):
        last = some.start + np.rint((some.length - some.step) * some.factor).astype(np.int64)
        parts.append(
            pd.DataFrame({"udt": some.udt, "instrument": some.instrument, "first": some.start, "last": last})
        )
    if not parts:
        raise InvalidError(f"the deposit has no recordings, so {_NO_ENTRY}")
    return pd.concat(parts).drop_duplicates("udt").sort_values("first", kind="stable")


def _ticks(table: pd.DataFrame, name: str) -> np.ndarray:
    if (
        name not in table
        or table[name].isna().any()
        or (times := as_bounds(table[name], name)).dtype.kind != "M"
    ):
        raise InvalidError(_NO_ENTRY)
    inside = np.abs(times.astype("datetime64[s]").view(np.int64)) < 9 * 10**9  # what nanoseconds can hold
    if not inside.all():
        raise InvalidError(f"no recording holds the time {times[~inside][0]}")
    return times.astype("datetime64[ns]").view(np.int64) - round(ROUNDING * 1e9)


def recordings_under(recordings: Sequence[Recordings], table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Pair each row, by its number, with the UDT of every recording that has samples in its span."""
    start, stop = _ticks(table, "time_start"), _ticks(table, "time_stop")
    known = _columns(recordings)
    first, last, instruments = (known[name].to_numpy() for name in ("first", "last", "instrument"))
    low = np.searchsorted(np.maximum.accumulate(last), start)
    counts = np.maximum(np.searchsorted(first, stop) - low, 0)
    rows = np.repeat(np.arange(len(table)), counts)
    found = low[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    kept = last[found] >= start[rows]
    if "instrument" in table:
        wanted = table["instrument"].to_numpy(object, na_value=None)[rows]
        kept &= pd.isna(wanted) | (wanted == instruments[found])
    rows, found = rows[kept], found[kept]

    def span(row: Any) -> str:
        return f"{table['time_start'].iloc[row]} to {table['time_stop'].iloc[row]}"

    if len(missed := np.setdiff1d(np.arange(len(table)), rows)):
        raise InvalidError(f"no recording has samples from {span(missed[0])}")
    if len(
        clash := np.flatnonzero((rows[1:] == rows[:-1]) & (instruments[found[1:]] != instruments[found[:-1]]))
    ):
        one, other = instruments[found[clash[0] : clash[0] + 2]]
        raise InvalidError(
            f"{one} and {other} both recorded from {span(rows[clash[0]])}; give add_table a column 'instrument', "
            "or annotate a selection of one"
        )
    return rows, known["udt"].to_numpy()[found]


def with_entries(table: pd.DataFrame, find: Callable[[], Sequence[Recordings]]) -> pd.DataFrame:
    """Give a row that names no entry once for each recording under it. ``find`` gives the recordings."""
    if not table.columns.is_unique:
        raise InvalidError(
            f"the table has two columns named {table.columns[table.columns.duplicated()][0]!r}"
        )
    key = "entry" if "udt" not in table and "entry" in table else "udt"
    names = table[key] if key in table else pd.Series(None, table.index, object)
    if not (lacking := names.isna().to_numpy()).any():
        return table
    _ticks(table[lacking], "time_start")  # refuse before the recordings are looked for
    rows, udts = recordings_under(find(), table[lacking])
    rows = np.r_[np.flatnonzero(~lacking), np.flatnonzero(lacking)[rows]]
    order = np.argsort(rows, kind="stable")
    table = table.drop(columns="instrument", errors="ignore") if key not in table else table
    return table.iloc[rows[order]].assign(**{key: np.r_[names.to_numpy(object)[~lacking], udts][order]})
