"""Placing the selections of a table over several sounds, from their order and their true lengths."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import base
from crab_xarray.interop.raven._read import BEGIN, OFFSET, ROUNDING, SAMPLE, lacks_offset


def _natural(path: str) -> list[str]:
    return [part.zfill(30) if part.isdecimal() else part.casefold() for part in re.split(r"(\d+)", path)]


class Sounds:
    """The sounds that tables can be about. Raven opens together only those of one rate and channel count."""

    def __init__(self, entries: pd.DataFrame, losses: base.Losses) -> None:
        self._losses, self._paths, self._rates = losses, entries["path"].to_dict(), entries["rate"].to_dict()
        self._seconds = (entries["length"] / entries["rate"]).to_dict()
        kinds = [entries["path"].map(posixpath.dirname), entries["rate"], entries["channels"]]
        self._by_name = {
            earlier: later
            for _, paths in entries["path"].groupby(kinds)
            for earlier, later in pairwise(sorted(paths.index, key=lambda udt: _natural(self._paths[udt])))
        }

    def _from(self, first: str, until: float, barred: Collection[str | None] = ()) -> list[str]:
        """Give a sound, and those that follow it by name until a time is reached."""
        order, end = [first], self._seconds[first]
        while end < until and (later := self._by_name.get(order[-1])) and later not in barred:
            order.append(later)
            end += self._seconds[later]
        return order

    def _locate(self, frame: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
        """Take the times as counted through some sounds in turn."""
        origins = np.r_[0, np.cumsum([self._seconds[udt] for udt in order[:-1]])]
        half = 0.5 / self._rates[order[0]]
        which = (np.searchsorted(origins, frame["start_s"] + half, "right") - 1).clip(0)
        times = {name: frame[name] - origins[which] for name in ("start_s", "stop_s")}
        return frame.assign(udt=np.array(order, object)[which], **times)

    def _named(self, frame: pd.DataFrame, order: Sequence[str], label: str) -> pd.DataFrame:
        """Place selections that name several files, but give no offsets."""
        named = list(frame.dropna(subset="udt").sort_values(BEGIN, kind="stable")["udt"].unique())
        for tried in [order] if order else [self._from(named[0], frame["stop_s"].max()), named]:
            found = self._locate(frame, tried)
            inside = found["start_s"] < found["udt"].map(self._seconds)
            if (inside & (found["udt"] == frame["udt"]))[frame["udt"].notna()].all():
                return found.assign(udt=frame["udt"])
        if not (frame["start_s"] > frame["udt"].map(self._seconds).astype(float)).any():
            return frame  # tables of one file each, joined
        raise InvalidError(
            f"{label}: has no {OFFSET}, and its times do not fit the lengths of the sounds that it names; "
            "list all that were open, in order, as sounds="
        )

    def _successors(self, frame: pd.DataFrame, order: Sequence[str]) -> dict[str, str]:
        """Tell which sound each one runs into. With no sign that several were open, none does."""
        if order:
            return dict(pairwise(order))
        origins = (frame[BEGIN] - frame["start_s"]).groupby(frame["udt"]).median()
        found = self._by_name.copy() if (origins > ROUNDING).any() else {}
        for udt, origin in origins.items():
            gap = (origins.drop(udt) - origin - self._seconds.get(udt, np.nan)).abs()
            if (gap < 2 * ROUNDING).any():
                found[udt] = gap.idxmin()
            elif found.get(udt) in origins.index:
                del found[udt]
        return found

    def _split(self, frame: pd.DataFrame, last: pd.Series, order: Sequence[str]) -> pd.DataFrame:
        """Give each sound its own part of a selection that crosses into the next."""
        seconds, rates = (frame["udt"].map(known).astype(float) for known in (self._seconds, self._rates))
        crossing = (
            (frame["stop_s"] > seconds + 0.5 / rates) & (frame["start_s"] < seconds) & (last != frame["udt"])
        )
        if not crossing.any():
            return frame
        following, parts = self._successors(frame, order), []
        for row, udt, start, stop in frame.loc[crossing, ["udt", "start_s", "stop_s"]].itertuples():
            end, seen = last[row], {udt}
            while (rest := stop - self._seconds[udt]) > 0.5 / self._rates[udt] and udt != end:
                later = following.get(udt)
                if end in self._seconds:
                    later = end if rest <= self._seconds[end] + ROUNDING else later or self._by_name.get(udt)
                if later is None or later in seen:
                    break
                parts.append((row, udt, start, self._seconds[udt]))
                udt, start, stop = later, 0.0, rest
                seen.add(udt)
            parts.append((row, udt, start, stop))
        rows, udts, starts, stops = map(list, zip(*parts, strict=True))
        pieces = frame.loc[rows].assign(udt=udts, start_s=starts, stop_s=stops)
        return pd.concat([frame[~crossing], pieces]).sort_index(kind="stable")

    def place(
        self,
        frame: pd.DataFrame,
        last: pd.Series,
        order: Sequence[str],
        taken: Collection[str | None],
        label: str,
    ) -> pd.DataFrame:
        """Put one table's selections on the sounds that they are in.

        ``frame["udt"]`` and ``last`` are the sounds in which the table says that they begin and end. ``order``
        is the user's list, if any, and ``taken`` are the sounds that tables are named after.
        """
        unplaced, first = lacks_offset(frame), frame["udt"].dropna()
        if SAMPLE in frame:  # more exact than an offset, unless the sound was resampled since
            exact = frame[SAMPLE] / frame["udt"].map(self._rates).astype(float)
            shift = exact - frame["start_s"]
            later = (frame["start_s"] != frame[BEGIN]) & (shift.abs() < ROUNDING)
            used = later | (unplaced & exact.notna() & (frame["file"].nunique() > 1))
            frame = frame.assign(**{n: frame[n] + shift.where(used, 0) for n in ("start_s", "stop_s")})
            unplaced = unplaced & ~used.to_numpy()
        known = len(first) and first.isin(self._seconds).all()
        if unplaced.all() and frame["file"].notna().any():
            if known and (order or frame["file"].nunique() > 1):
                frame = self._named(frame, order, label)
        elif unplaced.all() and order:
            frame = self._locate(frame, order)
        elif unplaced.all() and known and frame["start_s"].max() > self._seconds[first.iloc[0]]:
            order = self._from(first.iloc[0], frame["stop_s"].max(), taken)
            frame = self._locate(frame, order)
            if len(order) > 1:
                what = "tables outlast their sound, and were continued on the next by name; to choose, give sounds="
                self._losses.count(what, 1, f"{label}, up to {quoted(self._paths[order[-1]])}")
        return self._split(frame, last, order)
