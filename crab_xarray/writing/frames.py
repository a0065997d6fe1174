"""What the columns of a table of regions mean: entries, boxes and fields."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.access import Targets
from crab_xarray.errors import InvalidError, UnitsWarning, naming, quoted, warn
from crab_xarray.model import columnar, columns
from crab_xarray.model.columns import FIELD
from crab_xarray.model.layout import Axis
from crab_xarray.writing import positions
from crab_xarray.writing.boxes import check_band, refusal

_OF_REGIONS = ("udt", "uuid", "has_data", "same_source", "pending_move")  # as in Deposit.regions
_OF_ENTRIES = ("instrument", "sample", "collected")  # as in Deposit.table
_ENDS = ("start", "stop")
_UNUSABLE = {
    "changed": "this table's bounds are on an axis that was changed after opening",
    "fitted": "this table's bounds are on entries that shape= moved or resized",
}


class RegionFrame:
    """A table given to ``add_table``, whose every row names its entry."""

    def __init__(self, table: pd.DataFrame, units: str | None) -> None:
        if units not in (None, "samples", "coordinates"):
            raise InvalidError(f"units must be 'samples' or 'coordinates', not {quoted(units)}")
        self._table, self._stated = table, table.attrs.get("crab_units")
        if units is None and self._stated in _UNUSABLE:
            raise InvalidError(
                f"{_UNUSABLE[self._stated]}. Take the regions from Deposit.table(), or convert the bounds to "
                "the entries' own and give units="
            )
        self._units = units or self._stated  # None when neither the caller nor the table says
        self._key = "entry" if "udt" not in table and "entry" in table else "udt"
        self.which, names = pd.factorize(table[self._key])
        self.udts = names.tolist()
        # Merging and saving lose attrs, but a table from Deposit.table still shows in its columns.
        tidy = {"udt", "uuid", *_OF_ENTRIES} <= set(table) and "start" not in table
        self._from_dataset = self._key == "entry" or self._stated in ("coordinates", *_UNUSABLE)
        self._tidy = self._key == "udt" and (tidy or self._from_dataset)
        self._used: set[Any] = {self._key}
        self._band: dict[str, np.ndarray] = {}
        self._doubted = False

    def _runs(self, targets: Targets) -> Iterator[tuple[tuple[Axis, ...], np.ndarray]]:
        """Give the rows whose entries have the same axes."""
        kind = pd.factorize(np.fromiter(map(id, targets.axes), np.int64))[0][self.which]
        order = columnar.stable_order(kind)
        return (
            (targets.axes[self.which[order[run.start]]], order[run]) for run in columnar.runs(kind[order])
        )

    def _listed(self, end: str, values: np.ndarray, ndim: np.ndarray) -> None:
        """Read ``start`` or ``stop``, whose tuples always count samples."""
        self._used.add(end)
        rows, lengths, sound = columns.matrix(columns.tidy_extents(pa.array(self._table[end])), 0)
        if not sound.all() or (lengths > ndim).any():
            raise InvalidError(f"column {end!r} must hold, for each row, a sample position on each axis")
        given = np.arange(rows.shape[1]) < lengths[:, None]
        values[:, : rows.shape[1]][given] = rows[given]

    def _counts_samples(self, axis: Axis, bounds: np.ndarray, name: str, length: int) -> bool:
        if self._units == "coordinates":
            counted = axis.name in self._table.attrs.get("crab_counted", ())
            return bounds.dtype.kind not in "mM" and (counted or not positions.is_ordered(axis, length))
        if self._units is None and bounds.dtype.kind in "mM":
            return False
        doubtful = bounds.dtype.kind == "f" or self._tidy or self._from_dataset
        if self._units is None and doubtful and positions.has_scale(axis) and not self._doubted:
            self._doubted = True
            if (bounds % 1 == 0).all():  # fractions are refused instead
                warn(
                    UnitsWarning,
                    f"column {name!r} is taken to count samples, but may be in {axis.unit or 'coordinates'}. Say "
                    "which, with units='samples' or units='coordinates'",
                )
        return True

    def _placed(
        self, axis: Axis, side: int, rows: np.ndarray, lengths: np.ndarray, clock: positions.Beginnings
    ) -> tuple[int, np.ndarray]:
        """Give the positions that one column sets in these rows, and which end of the box they are."""
        name = f"{axis.name}_{_ENDS[side]}"
        bounds = positions.as_bounds(self._table[name].iloc[rows], name)
        if self._counts_samples(axis, bounds, name, int(lengths.max())):
            with np.errstate(invalid="ignore"):
                if bounds.dtype.kind in "mM" or (bounds % 1 != 0).any():
                    raise InvalidError(
                        f"column {name!r} must hold whole sample positions, or else give units='coordinates'"
                    )
            return side, bounds
        if not positions.is_ordered(axis, int(lengths.max())):
            raise InvalidError(f"its axis {axis.name!r} has no order; give sample positions in {name!r}")
        axis = axis.with_log_scale(self._table.attrs.get("crab_log_scale", "first_gap"))
        found, ascends = positions.cuts(axis, lengths, positions.in_coordinates(axis, bounds, clock), True)
        # Only those that reach the box's own end of the axis: at the other, it is empty and refused.
        positions.check_reach(axis, int(lengths.max()), bounds[found == (lengths if side == ascends else 0)])
        return side if ascends else 1 - side, found

    def _read_band(self, rows: np.ndarray) -> None:
        for field, name in zip(positions.BAND_FIELDS, (f"frequency_{end}" for end in _ENDS), strict=True):
            if name in self._table:
                self._used.add(name)
                with naming(f"column {name!r}"):
                    hertz = self._table[name].iloc[rows].to_numpy(float, na_value=np.nan)
                band = self._band.setdefault(field, np.full(len(self.which), np.nan))
                band[rows] = np.where(np.isfinite(hertz), hertz, np.nan)

    def boxes(
        self, targets: Targets, clock: Callable[[np.ndarray], positions.Beginnings]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's box in sample positions. ``clock`` takes places among the targets."""
        table, which = self._table, self.which
        extents = targets.extents[which]
        lower, upper = box = np.zeros_like(extents), extents.copy()
        for end, values in zip(_ENDS, box, strict=True):
            if end in table and self._key == "udt" and not self._tidy:
                self._listed(end, values, targets.ndim[which])
        given = {name: table[name].notna().to_numpy() for name in table if str(name).endswith(_ENDS)}
        for axes, rows in self._runs(targets):
            if positions.takes_band(tuple(axis.name for axis in axes)):
                self._read_band(rows)
            for (number, axis), side in itertools.product(enumerate(axes), (0, 1)):
                if (name := f"{axis.name}_{_ENDS[side]}") in table:
                    self._used.add(name)
                    if len(some := rows[given[name][rows]]):
                        with naming(f"entry {targets.udt[which[some[0]]]}"):
                            which_end, found = self._placed(
                                axis, side, some, extents[some, number], clock(which[some])
                            )
                        box[which_end][some, number] = found
        self._check_other_pairs(given)
        check_band(*(self._band.get(field, np.nan) for field in positions.BAND_FIELDS))
        if len(faults := np.argwhere((lower < 0) | (lower >= upper) | (upper > extents))):
            row, number = faults[0]
            names = [f"{targets.dims[which[row]][number]}_{end}" for end in _ENDS]
            shown = [
                table[n].iloc[row] if n in table else b[row, number] for n, b in zip(names, box, strict=True)
            ]
            raise refusal(targets, which[row], number, *shown)
        return lower, upper

    def _check_other_pairs(self, given: Mapping[str, np.ndarray]) -> None:
        """Refuse a misspelt axis, which would become two fields while the box silently covered it whole."""
        for name in set(given) - self._used:
            stop = f"{name.removesuffix('_start')}_stop"
            if name.endswith("_start") and stop in given and not name.startswith(FIELD):
                if given[name].any() or given[stop].any():
                    raise InvalidError(
                        f"no entry has an axis {name[:-6]!r}; to store a field, name it field_{name}"
                    )
                self._used |= {name, stop}  # the axis of rows that were filtered out

    def _describes_entry(self, name: Any, known: Collection[str]) -> bool:
        """Tell whether a column of a tidy table speaks of the row's entry, and not of its region."""
        if name in _OF_ENTRIES:
            return name not in known or FIELD + name in self._table
        if not isinstance(name, str) or not name.startswith("entry_") or name in known:
            return False
        field = name.removeprefix("entry_")
        return any(n in known or n in self._table for n in (field, field.removeprefix(FIELD), FIELD + field))

    def fields(self, known: Mapping[str, pa.DataType]) -> dict[Any, pd.Series]:
        """Give the columns that `boxes` left, but for derived ones. ``known`` has the deposit's fields."""
        table, skipped = self._table, self._used | set(_OF_REGIONS if self._key == "udt" else ())
        if self._from_dataset and "entry" in table and table["entry"].equals(table[self._key]):
            skipped.add("entry")
        found = {
            name: table[name]
            for name in table
            if name not in skipped and not (self._tidy and self._describes_entry(name, known))
        }
        if self._from_dataset:
            found = {name: _as_known(values, known.get(name)) for name, values in found.items()}
        for field, hertz in self._band.items():
            if not np.isnan(hertz).all():
                older = found[field].to_numpy(float, na_value=np.nan) if field in found else np.nan
                found[field] = pd.Series(np.where(np.isnan(hertz), older, hertz), table.index)
        return found


def _as_known(values: pd.Series, kind: pa.DataType | None) -> pd.Series:
    """Undo the floats that gaps make of a dataset's whole numbers and booleans."""
    if kind is not None and values.dtype.kind == "f":
        present = values.dropna()
        if pa.types.is_boolean(kind) and present.isin([0, 1]).all():
            return values.astype("boolean")
        if pa.types.is_integer(kind) and ((present.abs() <= 2**53) & (present == present.round())).all():
            return values.astype("Int64")
    return values
