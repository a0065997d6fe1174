"""`Deposit.table`: a row for each live region, of which only the asked columns are computed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.annotations.audit import field_labels
from crab_xarray.deposit import tables
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.placing import extents_of, place, without_misfits
from crab_xarray.errors import UnknownError, quoted
from crab_xarray.model import columnar
from crab_xarray.model.bounds import bound_types, coordinate_bounds
from crab_xarray.model.layout import Axis

_IDENTITY = ("udt", "uuid", "instrument", "sample", "collected")


def table_columns(axes: Iterable[str], field_names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Give each column's role (id, start, stop, field or entry_field) and the name that it speaks of."""
    found = {name: ("id", name) for name in _IDENTITY}
    found |= {f"{axis}_{end}": (end, axis) for axis in axes for end in ("start", "stop")}
    found |= {label: ("field", name) for name, label in field_labels(list(field_names), set(found)).items()}
    return found | {
        label: ("entry_field", name) for name, label in tables.entry_labels(field_names, found).items()
    }


class _Columns:
    """The columns of one view's table. Each step that several of them need is taken once, on demand."""

    def __init__(self, view: View) -> None:
        self.view, self.contents, self.replay = view, view.contents, view.contents.replay
        self.ids, self.data_rows = view.entry_ids, view.contents.catalogue.data_rows
        self.rows = view.default_row[self.ids]
        self.extents, self.ndim = extents_of(view, self.ids)
        entry = view.places(self.ids)[self.replay.region_entry_id[view.regions]]
        self.regions, self.entry = without_misfits(view, self.ids, view.regions, entry, self.ndim)

    @cached_property
    def _kinds(self) -> tuple[list[tuple[Axis, ...]], np.ndarray]:
        """The distinct tuples of axes, and which one each entry has. Those without data have bare axes."""
        kinds = [layout.axes for layout in self.data_rows.layouts]
        kind, held = len(kinds) + self.ndim, self.rows >= 0
        kind[held] = self.data_rows.layout[self.rows[held]]
        for count in range(self.extents.shape[1] + 1):
            kinds.append(tuple(Axis(f"dim_{number}", bare=True) for number in range(count)))
        return kinds, kind

    def axis_types(self) -> dict[str, np.dtype]:
        kinds, kind = self._kinds
        shown = self.rows >= 0
        shown[self.entry] = True
        used = kind[shown] if shown.any() else self.data_rows.layout[self.contents.usable]
        return bound_types(axis for number in pd.unique(used) for axis in kinds[number])

    @cached_property
    def _bounds(self) -> dict[str, list[tuple[np.ndarray, ...]]]:
        """For each axis name: some rows of the table, their starts and their stops."""
        placed = place(self.view.with_regions(self.regions), self.ids, self.extents, self.ndim)
        kinds, kind = self._kinds
        found: dict[str, list[tuple[np.ndarray, ...]]] = {}
        kind = kind[self.entry]
        order = columnar.stable_order(kind)
        for run in columnar.runs(kind[order]):
            for number, axis in enumerate(kinds[kind[order[run.start]]]):
                rows, lengths = order[run], self.extents[self.entry[order[run]], number]
                # Only listed values, and a scale that may overflow, depend on the length of the axis.
                alike = axis.values_json is None and axis.scale.base is None
                for length in [max(lengths.max(), 1)] if alike else np.unique(lengths):
                    some = rows if alike else rows[lengths == length]
                    ends = placed.lower[some, number], placed.upper[some, number]
                    found.setdefault(axis.name, []).append(
                        (some, *coordinate_bounds(axis, int(length), *ends))
                    )
        return found

    def bound(self, axis: str, end: str, dtype: np.dtype) -> np.ndarray:
        out = np.full(len(self.regions), "NaT" if dtype.kind in "mM" else np.nan, dtype)
        for rows, start, stop in self._bounds.get(axis, ()):
            values = start if end == "start" else stop
            if (values.dtype.kind in "mM" or out.dtype.kind in "mM") and values.dtype.kind != out.dtype.kind:
                out, values = (pd.Series(part).astype(object).to_numpy(copy=True) for part in (out, values))
            out[rows] = values
        return out

    @cached_property
    def _samples(self) -> tuple[np.ndarray, dict[str, list[str]]]:
        codes, described = tables.samples_of(self.contents, self.ids)
        return codes[self.entry], described

    def identity(self, name: str) -> Any:
        if name == "udt":
            return self.contents.names(self.ids[self.entry])
        if name == "uuid":
            return columnar.uuid_text(
                self.replay.log.columns["uuid"].take(self.replay.naming_row[self.regions])
            )
        if name == "collected":
            times, lost = np.empty(len(self.ids), np.int64), self.rows < 0
            times[~lost] = self.contents.catalogue.collected[self.rows[~lost]]
            times[lost] = self.contents.udt_times(self.ids[lost])
            return times[self.entry].view("datetime64[us]")
        codes, described = self._samples
        return columnar.take(pa.array(described["readable" if name == "sample" else name]), codes)

    def get(self, role: str, name: str, types: Mapping[str, np.dtype]) -> Any:
        if role == "id":
            return self.identity(name)
        if role in ("start", "stop"):
            return self.bound(name, role, types[name])
        if name not in self.replay.fields:
            return pa.nulls(len(self.regions))
        chosen = self.regions if role == "field" else self.replay.describing(name, self.ids)[self.entry]
        return columnar.take(self.replay.fields[name], chosen)


def table(
    view: View, columns: Sequence[str] | None = None, axes: Iterable[str] | None = None
) -> pd.DataFrame:
    """Make the table. ``axes`` fixes which axes have bounds, and as a mapping their types too."""
    source, made = view.contents.source, _Columns(view)
    if isinstance(axes, Mapping):
        types = {name: np.dtype(dtype) for name, dtype in axes.items()}
    else:
        own = made.axis_types()
        types = own if axes is None else {name: own.get(name, np.dtype(float)) for name in axes}
    known = table_columns(types, source.field_names)
    frame = {}
    for label in known if columns is None else [columns] if isinstance(columns, str) else columns:
        if label not in known:
            raise UnknownError(f"{source.label}: no column is named {quoted(label)}; they are {list(known)}")
        values = made.get(*known[label], types)
        frame[label] = fields.to_series(values) if isinstance(values, pa.Array) else values
    result = pd.DataFrame(frame, pd.RangeIndex(len(made.regions)), copy=False)
    result.attrs[tables.UNITS] = "coordinates"
    return result
