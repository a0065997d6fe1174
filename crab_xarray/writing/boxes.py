"""The entries that new regions go on, and checking boxes against them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from crab_xarray.deposit import tables
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.search import unknown_udt
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar, columns
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES


def stored_order(axis: Axis, coordinate: xr.Variable) -> np.ndarray | None:
    """Give the order that undoes a flip or a shuffle of a whole axis, if its coordinate shows one."""
    size = coordinate.size
    if size > MAX_INDEXED_SAMPLES and coordinate[0] == axis.coordinates(1)[0]:
        return None
    index = pd.Index(coordinate.values)
    # In a stack of differing scales, the axis counts samples.
    for own in (axis.coordinates(size), np.arange(size)) if index.is_unique else ():
        if ((order := index.get_indexer(own)) >= 0).all():
            return order if (np.diff(order) < 0).any() and len(np.unique(order)) == size else None
    return None


@dataclass(frozen=True)
class Targets:
    """Entries, with data or without, as an annotation row must describe them."""

    entry_ids: np.ndarray
    udt: pa.Array
    udt_bin: pa.Array
    sha256: pa.Array
    extents: np.ndarray
    dims: list[tuple[str, ...]]

    @classmethod
    def named(cls, view: View, udts: Sequence[Any]) -> Targets:
        found = [view.contents.find(udt) if isinstance(udt, str | bytes) else None for udt in udts]
        if None in found:
            raise unknown_udt(view.contents.source, udts[found.index(None)])
        return cls.of(view, np.array(found, np.int64))

    @classmethod
    def of(cls, view: View, entry_ids: np.ndarray) -> Targets:
        contents, replay = view.contents, view.contents.replay
        data_rows, rows = contents.catalogue.data_rows, view.default_row[entry_ids]
        held = rows >= 0
        extents = np.ones(
            (len(rows), max(data_rows.extents.shape[1], contents.log.boxes.origin.shape[1])), np.int64
        )
        extents[held, : data_rows.extents.shape[1]] = data_rows.extents[rows[held]]
        dims = np.empty(len(rows), object)
        dims[held] = columnar.objects(layout.dims for layout in data_rows.layouts)[
            data_rows.layout[rows[held]]
        ]
        digests = columnar.take(data_rows.sha256, rows)
        if not held.all():
            regions = columnar.first_of(replay.region_entry_id, contents.count, view.regions)[entry_ids]
            if len(absent := entry_ids[~held & (regions < 0)]):
                raise unknown_udt(contents.source, contents.names(absent[:1])[0].as_py())
            origins, ndim = tables.origin_extents(view, entry_ids[~held])
            extents[~held, : origins.shape[1]] = origins
            dims[~held] = columnar.objects(tuple(f"dim_{axis}" for axis in range(count)) for count in ndim)
            drawn_on = columnar.take(
                contents.log.columns["sha256"], np.where(held, -1, replay.drawn[regions])
            )
            digests = pc.coalesce(digests, drawn_on)
        return cls(
            entry_ids,
            contents.names(entry_ids),
            contents.binary_names(entry_ids),
            digests,
            extents,
            dims.tolist(),
        )

    @property
    def ndim(self) -> np.ndarray:
        return np.array([len(dims) for dims in self.dims], np.int64)

    def refusal(self, which: int, axis: int, start: Any, stop: Any) -> InvalidError:
        return InvalidError(
            f"entry {self.udt[which]}: the box {self.dims[which][axis]}=({start}, {stop}) is empty or outside the "
            f"entry, whose extent there is {self.extents[which, axis]}"
        )

    def box(self, box: Mapping[str, Any] | None) -> tuple[int, ...]:
        """Check one box on the first entry, and give its bounds as the log has them."""
        dims, box = self.dims[0], box or {}
        if unknown := set(box) - set(dims):
            raise InvalidError(
                f"entry {self.udt[0]}: it has no axis {quoted(min(unknown))}; its axes are {dims}"
            )
        bounds: list[int] = []
        for axis, (dim, extent) in enumerate(zip(dims, self.extents[0].tolist(), strict=False)):
            span = box.get(dim, (0, extent))
            if isinstance(span, slice) and span.step in (None, 1):
                span = (span.start or 0, extent if span.stop is None else span.stop)
            whole = np.ndim(span) == 1 and len(span) == 2
            if not whole or not all(
                isinstance(end, numbers.Real) and float(end).is_integer() for end in span
            ):
                raise InvalidError(
                    f"entry {self.udt[0]}: {dim}={quoted(span)} is not a pair of sample positions"
                )
            if not 0 <= span[0] < span[1] <= extent:
                raise self.refusal(0, axis, *span)
            bounds += map(int, span)
        return tuple(bounds)

    def boxes(self, table: pd.DataFrame, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, set[str]]:
        """Check the boxes of a table; give their bounds, and the columns that held them."""
        extents, ndim = self.extents[which], self.ndim[which]
        bounds, used = {"start": np.zeros_like(extents), "stop": extents.copy()}, set()
        kinds, distinct = pd.factorize(columnar.objects(self.dims))
        for end, values in bounds.items():
            if end in table:
                used.add(end)
                listed = columns.tidy_extents(pa.array(table[end]))
                rows, lengths, sound = columns.matrix(listed, 0)
                if not sound.all() or (lengths > ndim).any():
                    raise InvalidError(
                        f"column {end!r} must hold, for each row, a sample position on each axis"
                    )
                given = np.arange(rows.shape[1]) < lengths[:, None]
                values[:, : rows.shape[1]][given] = rows[given]
            for kind, dims in enumerate(distinct):
                for axis, name in enumerate(f"{dim}_{end}" for dim in dims):
                    if name in table:
                        used.add(name)
                        chosen = (kinds[which] == kind) & table[name].notna().to_numpy()
                        positions = table[name][chosen].to_numpy()
                        if positions.dtype.kind not in "iu" and (positions.astype(float) % 1 != 0).any():
                            raise InvalidError(f"column {name!r} must hold whole sample positions")
                        values[chosen, axis] = positions
        lower, upper = bounds.values()
        # A misspelt axis would otherwise become two fields, and the box would silently cover it whole.
        for name in set(table) - used:
            paired = isinstance(name, str) and name.endswith("_start") and f"{name[:-6]}_stop" in table
            if paired and not name.startswith(columns.FIELD):
                raise InvalidError(
                    f"no entry has an axis {name[:-6]!r}; to store a field, name it field_{name}"
                )
        if len(faults := np.argwhere((lower < 0) | (lower >= upper) | (upper > extents))):
            row, axis = faults[0]
            raise self.refusal(which[row], axis, lower[row, axis], upper[row, axis])
        return lower, upper, used
