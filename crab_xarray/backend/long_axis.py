"""An index for axes too long to hold in memory. A selection of ordinary size gets an ordinary index."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray import IndexSelResult
from xarray.indexes import PandasIndex

from crab_xarray.backend.shims import AxisVariable, lazy
from crab_xarray.backend.stack import AxisValues
from crab_xarray.errors import LimitError
from crab_xarray.model.columnar import bisect
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES, option

_REACH = np.array(["1679", "2261"], "datetime64[s]")  # leaves room for the year that a label may name


class LongAxisIndex(xr.Index):
    """Finds labels by bisecting the rule that gives the coordinates, so it agrees with them exactly."""

    def __init__(self, values: AxisValues, name: Hashable, dim: Hashable) -> None:
        self.values, self.name, self.dim = values, name, dim

    def __len__(self) -> int:
        return len(self.values.positions)

    @property
    def _dated(self) -> bool:
        return self.values.dtype.kind == "M"

    def _repr_inline_(self, max_width: int) -> str:
        first, last = self.values.at(np.array([0, len(self) - 1]))
        return (
            f"LongAxisIndex ({first} to {last})" if self._dated else f"LongAxisIndex ({first:g} to {last:g})"
        )

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> dict[Any, xr.Variable]:
        old = (variables or {}).get(self.name)
        described = {} if old is None else {"attrs": old.attrs, "encoding": old.encoding}
        return {self.name: AxisVariable((self.dim,), lazy(self.values, str(self.name)), **described)}

    def _ordinary(self, places: np.ndarray | None = None) -> PandasIndex:
        if places is None and len(self) * 8 > option("max_read_bytes"):
            raise LimitError(
                f"{self.name!r} has {len(self):,} samples, too many to hold in memory as this operation needs. Select "
                "a part first, or use ds.crab.resample"
            )
        values = self.values.at(np.arange(len(self)) if places is None else places)
        return PandasIndex(pd.Index(values, name=self.name), self.dim)

    def to_pandas_index(self) -> pd.Index:
        return self._ordinary().index

    def isel(self, indexers: Mapping[Any, Any]) -> Any:
        key = indexers[self.dim]
        if isinstance(key, slice):
            kept = LongAxisIndex(
                replace(self.values, positions=self.values.positions[key]), self.name, self.dim
            )
            return kept if len(kept) > MAX_INDEXED_SAMPLES else kept._ordinary()
        if getattr(key, "dims", (self.dim,)) != (self.dim,) or np.ndim(key) != 1:
            return None
        places = np.asarray(key)
        places = np.flatnonzero(places) if places.dtype == bool else places.astype(np.int64)
        return self._ordinary(np.where(places < 0, places + len(self), places))

    def _count_before(self, labels: np.ndarray, inclusive: bool = False) -> np.ndarray:
        rising = self.values.scale.increasing == (self.values.positions.step > 0)
        before = ((np.greater, np.greater_equal), (np.less, np.less_equal))[rising][inclusive]
        return bisect(len(self), labels.shape, lambda at: before(self.values.at(at), labels))

    def _ends(self, label: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give the least and the most that a label stands for: as in pandas, text names a whole period."""
        first = _dates(label) if self._dated else np.asarray(label, float)
        if self._dated and np.isnat(first).any():
            raise KeyError(f"{label!r} is no time on {self.name!r}; None leaves an end of a slice open")
        if not (self._dated and isinstance(label, str)):
            return first, first
        period = pd.Period(re.sub(r"(?<=\d\d:\d\d)(:[\d.]+)?\s*(Z|[-+][\d:]+)$", r"\1", label))
        return first, np.asarray(
            first + ((period + 1).start_time - period.start_time).to_timedelta64() - np.timedelta64(1, "ns")
        )

    def sel(self, labels: dict[Any, Any], method: str | None = None, tolerance: Any = None) -> IndexSelResult:
        label = labels[self.name]
        if isinstance(label, slice):
            if method is not None or tolerance is not None:
                raise ValueError("a slice cannot be selected with a method or a tolerance")
            step = 1 if label.step is None else int(label.step)
            first, last = (label.start, label.stop)[:: 1 if step > 0 else -1]
            start = 0 if first is None else int(self._count_before(self._ends(first)[0]))
            stop = len(self) if last is None else int(self._count_before(self._ends(last)[1], True))
            if step < 0 and stop > start:
                return IndexSelResult({self.dim: slice(stop - 1, start - 1 if start else None, step)})
            return IndexSelResult({self.dim: slice(start, max(start, stop), abs(step))})
        if np.asarray(label).dtype == bool:
            return IndexSelResult({self.dim: label})
        if self._dated and isinstance(label, str) and method is None:
            first, last = self._ends(label)
            start, stop = int(self._count_before(first)), int(self._count_before(last, True))
            if start == stop:
                raise KeyError(
                    f"no sample of {self.name!r} lies in {label!r}; method='nearest' finds the nearest"
                )
            exact = stop - start == 1 and self.values.at(np.asarray(start)) == first
            return IndexSelResult({self.dim: start if exact else slice(start, stop)})
        wanted = _dates(label) if self._dated else np.asarray(label, float)
        if self._dated:
            labels = {
                self.name: label.copy(data=wanted)
                if isinstance(label, xr.Variable | xr.DataArray)
                else wanted
            }
        # An ordinary index of the neighbours decides, so every method behaves as it does elsewhere.
        after = self._count_before(wanted.ravel())
        near = np.unique(np.clip(np.r_[after - 1, after], 0, len(self) - 1))
        found = self._ordinary(near).sel(labels, method=method, tolerance=tolerance).dim_indexers[self.dim]
        labelled = isinstance(found, xr.Variable | xr.DataArray)
        return IndexSelResult({self.dim: found.copy(data=near[found.values]) if labelled else near[found]})

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return isinstance(other, LongAxisIndex) and (self.values, self.dim) == (other.values, other.dim)

    def join(self, other: Any, how: str = "inner") -> Any:
        ours, theirs = self.values.positions, other.values.positions
        if how == "inner" and self.values.scale == other.values.scale and ours.step == theirs.step == 1:
            shared = range(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
            if len(shared) > MAX_INDEXED_SAMPLES:
                return LongAxisIndex(replace(self.values, positions=shared), self.name, self.dim)
        return self._ordinary().join(_ordinary(other), how)

    def reindex_like(self, other: Any, method: Any = None, tolerance: Any = None) -> dict[Hashable, Any]:
        return self._ordinary().reindex_like(_ordinary(other), method, tolerance)

    @classmethod
    def concat(
        cls, indexes: Sequence[Any], dim: Hashable, positions: Iterable[Iterable[int]] | None = None
    ) -> Any:
        return PandasIndex.concat(list(map(_ordinary, indexes)), dim, positions)

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> LongAxisIndex:
        return LongAxisIndex(
            self.values, name_dict.get(self.name, self.name), dims_dict.get(self.dim, self.dim)
        )


def _dates(labels: Any) -> np.ndarray:
    """Give text and datetimes in UTC, which is also the zone of those that state none."""
    given = np.asarray(labels)
    if given.dtype.kind in "iufm":
        raise TypeError(
            f"a timeline is selected by dates and times, such as '2009-03-06T15:10:04', not {labels!r}"
        )
    found = (
        given
        if given.dtype.kind == "M"
        else pd.to_datetime(given.ravel(), utc=True, format="mixed").tz_localize(None)
    )
    found = np.asarray(found)
    # NumPy wraps a date that nanoseconds cannot hold round to another century.
    whole = found.astype("datetime64[s]")
    held = np.clip(whole, *_REACH)
    dates = np.where(whole == held, found.astype("datetime64[ns]"), held.astype("datetime64[ns]"))
    return dates.reshape(given.shape)


def _ordinary(index: Any) -> PandasIndex:
    return index._ordinary() if isinstance(index, LongAxisIndex) else index
