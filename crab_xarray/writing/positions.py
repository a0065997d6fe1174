"""From bounds in an axis's coordinates to sample positions, by ``start <= coordinate < stop``."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, UnitsWarning, quoted, warn
from crab_xarray.model import columnar
from crab_xarray.model.bounds import edges_of
from crab_xarray.model.columns import NO_TIME
from crab_xarray.model.domain import Scale, base_unit
from crab_xarray.model.layout import Axis

BAND_FIELDS = ("low_freq_hz", "high_freq_hz")
ROUNDING = 2e-9  # seconds by which a sample's datetime may lie after the sample
_FAR = 1000  # times an axis's reach: the least step between prefixes


def takes_band(dims: tuple[str, ...]) -> bool:
    """Tell whether bounds on ``frequency`` are fields on an entry with these axes."""
    return "time" in dims and "frequency" not in dims


def has_scale(axis: Axis) -> bool:
    """Tell whether an axis's coordinates are other than its sample positions."""
    return not axis.bare and (axis.values_json is not None or axis.scale != Scale())


def bare_value(end: Any) -> Any:
    """Take the end of a slice out of an array or a DataArray of no dimensions."""
    return np.asarray(end)[()] if hasattr(end, "shape") else end


def as_bounds(values: Any, name: str) -> np.ndarray:
    """Give bounds, of which none is missing, as numbers, durations, or datetimes in UTC."""
    series = pd.Series(values)
    series = (series.astype(object) if series.dtype == "category" else series).infer_objects()
    try:
        if series.dtype.kind in "iufm":
            return series.to_numpy()
        dated = series.dtype.kind == "M" or all(
            # A number as text would be read as a year.
            isinstance(item, datetime.date | np.datetime64) or (isinstance(item, str) and item[4:5] == "-")
            for item in series
        )
        if dated:
            return pd.to_datetime(series, utc=True, format="ISO8601").dt.tz_localize(None).to_numpy()
        return pd.to_numeric(series).to_numpy() + 0
    except (ValueError, TypeError):
        raise InvalidError(
            f"bounds on {name!r} must be all numbers, durations, or datetimes or ISO 8601 text; "
            f"the first is {quoted(series.iloc[0])}"
        ) from None


@dataclass(frozen=True)
class Beginnings:
    """Finds, only when asked, when some entries began in microseconds, and how a timeline stretches each."""

    find: Callable[[], tuple[np.ndarray, Any]]

    def seconds(self, moments: np.ndarray, first: float) -> np.ndarray:
        """Give moments on an axis whose first sample is at ``first`` seconds."""
        collected, stretch = self.find()
        if (collected == NO_TIME).any():
            raise InvalidError("it has no collection time, so give its bounds in seconds")
        # In two parts, since nanoseconds overflow after three centuries.
        micros = moments.astype("datetime64[us]")
        rest = (moments - micros) / np.timedelta64(1, "s")
        return first + ((micros.view(np.int64) - collected) / 1e6 + rest - first) / stretch


def in_coordinates(axis: Axis, bounds: np.ndarray, clock: Beginnings) -> np.ndarray:
    """Give bounds in the type of an axis's coordinates. On an axis in seconds, times count from collection."""
    own = axis.coordinates(1).dtype.kind
    if own == bounds.dtype.kind or not {own, bounds.dtype.kind} & set("mM"):
        return bounds
    if own == "M":
        raise InvalidError(
            f"its axis {axis.name!r} holds datetimes; give bounds as datetimes or ISO 8601 text"
        )
    unit, power = base_unit(axis.unit)
    if bounds.dtype.kind not in "mM" or (own != "m" and (unit != "s" or not has_scale(axis))):
        raise InvalidError(f"its axis {axis.name!r} cannot be bounded by values of type {bounds.dtype}")
    first = axis.coordinates(1)[0]
    first = first / np.timedelta64(1, "s") if own == "m" else first * 10.0**power
    seconds = clock.seconds(bounds, first) if bounds.dtype.kind == "M" else bounds / np.timedelta64(1, "s")
    if own == "m":
        return np.round((seconds - ROUNDING) * 1e9).astype("timedelta64[ns]")
    return (seconds - ROUNDING) / 10.0**power


def is_ordered(axis: Axis, length: int) -> bool:
    return edges_of(axis, length) is not None


def cuts(
    axis: Axis, lengths: np.ndarray, bounds: np.ndarray, lenient: bool = False
) -> tuple[np.ndarray, bool]:
    """Give the positions at which bounds cut an ordered axis, and whether it ascends.

    With ``lenient``, a bound that is a hair above a coordinate, as after a trip through CSV, counts as on it.
    """
    longest = int(lengths.max(initial=0))
    at = edges_of(axis, longest)
    first, second = at(np.array([0, 1]))
    if lenient and bounds.dtype.kind == "f":
        gap = np.abs(np.diff(at(np.array([0, 1, longest - 1, longest]))))[[0, 2]].min()
        hair = np.minimum(np.abs(bounds, dtype=float) * 1e-12, gap * 1e-6)
        if bounds.dtype.itemsize < 8:  # a table narrowed to float32 is rounded far more
            hair = np.maximum(hair, np.fmin(np.abs(np.spacing(bounds), dtype=float), gap) / 2)
        bounds = bounds - hair
    ascends = bool(first < second)
    found = columnar.bisect(longest, bounds.shape, lambda place: (at(place) < bounds) == ascends)
    return np.minimum(found, lengths), ascends


def check_reach(axis: Axis, length: int, bounds: np.ndarray) -> None:
    """Warn of a bound so far beyond an axis that it must be in another unit, as micrometres for metres."""
    if bounds.dtype.kind not in "iuf" or not axis.unit or not has_scale(axis) or length < 2:
        return
    ends = edges_of(axis, length)(np.array([0, length]))
    if ends.dtype.kind not in "iuf":
        return
    far = bounds[np.isfinite(bounds) & (np.abs(bounds) > _FAR * float(np.abs(ends).max()))]
    if len(far):
        warn(
            UnitsWarning,
            f"the bound {far[0]:g} lies far beyond {axis.name!r}, which runs from {ends[0]:g} to {ends[1]:g} "
            f"{axis.unit}, so the box goes to its end. Give bounds in {axis.unit}, or None for an open end",
        )


def span(axis: Axis, length: int, wanted: slice, clock: Beginnings) -> tuple[int, int]:
    """Give the run of samples that a slice of coordinates selects."""
    if wanted.step is not None:
        raise InvalidError(f"a box has no step, but {axis.name}={wanted} has")
    axis = Axis(axis.name) if axis.bare else axis
    ends = {side: bare_value(end) for side, end in enumerate((wanted.start, wanted.stop)) if end is not None}
    if ends and axis.coordinates(1).dtype.kind in "Oc":
        raise InvalidError(f"its axis {axis.name!r} holds labels; give sample positions in box=")
    if any(np.ndim(end) or pd.isna(end) for end in ends.values()):
        raise InvalidError(f"{axis.name}={quoted(wanted)} must have a value or None at each end")
    bounds = {side: in_coordinates(axis, as_bounds([end], axis.name), clock) for side, end in ends.items()}
    run = [0, length]
    if is_ordered(axis, length):
        for side, bound in bounds.items():
            found, ascends = cuts(axis, np.array([length]), bound)
            run[side if ascends else 1 - side] = int(found[0])
    elif bounds:
        values = axis.coordinates(length)
        inside = np.flatnonzero(
            np.all([(values < b) if side else (values >= b) for side, b in bounds.items()], 0)
        )
        run = [int(inside[0]), int(inside[-1]) + 1] if len(inside) else [0, 0]
        if run[1] - run[0] != len(inside):
            raise InvalidError(f"the samples in {axis.name}={wanted} are not adjacent, so they make no box")
    if run[0] >= run[1]:
        reach = axis.scale.at([0, length - 1]) if axis.values_json is None else axis.coordinates(length)
        within = f", which runs from {reach[0]} to {reach[-1]} {axis.unit}".rstrip() if length else ""
        raise InvalidError(f"no sample has {wanted.start} <= {axis.name} < {wanted.stop} on its axis{within}")
    if is_ordered(axis, length):
        for bound in bounds.values():
            check_reach(axis, length, bound)
    return run[0], run[1]
