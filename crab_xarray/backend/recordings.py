"""When each recording of a group starts and ends, by the wall clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit import access
from crab_xarray.deposit.access import Group
from crab_xarray.deposit.core import Deposit
from crab_xarray.model.clock import SECOND, Clock, squeeze
from crab_xarray.model.domain import base_unit, whole_rate
from crab_xarray.model.layout import Axis

_LIMIT = 2**63 // 1000 - 10**15  # the microseconds that nanoseconds can hold, with room for a recording


def time_axis(group: Group) -> int | None:
    """Give the number of a group's first temporal axis."""
    kinds = group.data_rows.layouts[0].kinds if group.data_rows else ()
    return kinds.index("temporal") if "temporal" in kinds else None


def _timing(axis: Axis) -> tuple[int, bool, float, np.ndarray | None]:
    """Give an axis's first time, whether that is a date, its step and any uneven times, in nanoseconds."""
    unit, power = base_unit(axis.unit)
    factor, scale = 10.0**power * SECOND if unit == "s" else np.nan, axis.scale
    if axis.values_json is None:
        if not scale.step or scale.base is not None or scale.stride < 0 or unit != "s":
            return 0, False, np.nan, None
        rate = whole_rate(scale.step)
        return (
            round(float(scale.at(0)) * factor),
            False,
            scale.stride * (factor / rate if rate else factor * scale.step),
            None,
        )
    values = axis.coordinates(None)
    if values.dtype.kind in "mM":
        ticks = values.astype(f"{values.dtype.char}8[ns]").view(np.int64)
    elif values.dtype.kind in "iuf" and np.isfinite(values * factor).all():
        ticks = np.rint(values * factor).astype(np.int64)
    else:
        return 0, False, np.nan, None
    gaps = np.diff(ticks)
    nominal = (axis.domain.step or np.nan) * SECOND if axis.domain.unit == "s" else np.nan
    if not len(ticks) or (gaps <= 0).any():
        return 0, False, np.nan, None
    step = float(np.median(gaps)) if nominal != nominal and len(gaps) else nominal
    return int(ticks[0]), values.dtype.kind == "M", step, ticks - ticks[0]


@dataclass(frozen=True)
class Recordings:
    """Entries of one group as columns, with times in nanoseconds. ``step`` is NaN for one that has no times."""

    place: np.ndarray  # in the group
    udt: np.ndarray
    instrument: np.ndarray
    start: np.ndarray
    count: np.ndarray
    step: np.ndarray
    length: np.ndarray  # by its own clock
    factor: np.ndarray  # by which that is squeezed
    uneven: np.ndarray  # each sample's time from the start, or None

    @classmethod
    def of(cls, group: Group) -> Recordings:
        """Give the recordings that hold samples, by instrument and start, each squeezed to meet the next."""
        rows, axis, known = group.data_rows, time_axis(group), group.identity()
        assert rows is not None
        assert axis is not None
        timings = [_timing(layout.axes[axis]) for layout in rows.layouts]
        first, dated, step = (
            np.array(column)[rows.layout] for column in list(zip(*timings, strict=True))[:3]
        )
        uneven = pd.Series([timing[3] for timing in timings], dtype=object).to_numpy()[rows.layout]
        collected, count = known["collected"].astype("datetime64[us]").view(np.int64), group.extents[:, axis]
        timed = dated | ((collected > -_LIMIT) & (collected < _LIMIT))
        start, length = np.where(dated | ~timed, 0, collected) * 1000 + first, count * step
        for i in np.flatnonzero(pd.notna(uneven) & (count > 0)).tolist():
            uneven[i] = uneven[i][: count[i]]
            length[i] = uneven[i][-1] + step[i]
        columns = known["entry"], known["instrument"], start, count, np.where(timed, step, np.nan), length
        found = cls(np.arange(len(count)), *columns, np.ones(len(count)), uneven)
        instrument = pd.factorize(known["instrument"])[0]
        order = np.lexsort([start, instrument])
        found = found[order[count[order] > 0]]
        factor = squeeze(found.start, found.length)[0]
        factor[:-1][found.instrument[1:] != found.instrument[:-1]] = 1
        return replace(found, factor=factor)

    def __getitem__(self, key: Any) -> Recordings:
        return Recordings(**{name: column[key] for name, column in vars(self).items()})

    def __len__(self) -> int:
        return len(self.place)

    def clock(self) -> Clock:
        uneven = {k: self.uneven[k] * self.factor[k] for k in np.flatnonzero(pd.notna(self.uneven)).tolist()}
        return Clock(self.start, np.r_[0, np.cumsum(self.count)], self.step * self.factor, uneven)


def all_recordings(dep: Deposit) -> list[Recordings]:
    groups = access.stack_groups(dep, False, None, None, True).values()
    return [Recordings.of(group) for group in groups if time_axis(group) is not None]


def factors(recordings: Sequence[Recordings], udts: Sequence[Any]) -> np.ndarray:
    """Give the factor ``f`` by which each entry's ``t`` seconds lie at ``collected + f * t`` on a timeline."""
    found = np.ones(len(udts))
    for some in reversed(recordings):  # the first group holds the default renditions
        places = pd.Index(some.udt, dtype=object).get_indexer(pd.Index(udts, dtype=object))
        found[places >= 0] = some.factor[places[places >= 0]]
    return found
