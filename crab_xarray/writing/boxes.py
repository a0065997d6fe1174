"""Checking new boxes against the entries that they go on."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from crab_xarray.deposit.access import Targets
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


def _refusal(targets: Targets, which: int, axis: int, start: Any, stop: Any) -> InvalidError:
    return InvalidError(
        f"entry {targets.udt[which]}: the box {targets.dims[which][axis]}=({start}, {stop}) is empty or outside the "
        f"entry, whose extent there is {targets.extents[which, axis]}"
    )


def check_box(targets: Targets, box: Mapping[str, Any] | None) -> tuple[int, ...]:
    """Check one box on the first entry, and give its bounds as the log has them."""
    dims, box = targets.dims[0], box or {}
    if unknown := set(box) - set(dims):
        raise InvalidError(
            f"entry {targets.udt[0]}: it has no axis {quoted(min(unknown))}; its axes are {dims}"
        )
    bounds: list[int] = []
    for axis, (dim, extent) in enumerate(zip(dims, targets.extents[0].tolist(), strict=False)):
        span = box.get(dim, (0, extent))
        if isinstance(span, slice) and span.step in (None, 1):
            span = (span.start or 0, extent if span.stop is None else span.stop)
        whole = np.ndim(span) == 1 and len(span) == 2
        if not whole or not all(isinstance(end, numbers.Real) and float(end).is_integer() for end in span):
            raise InvalidError(
                f"entry {targets.udt[0]}: {dim}={quoted(span)} is not a pair of sample positions"
            )
        if not 0 <= span[0] < span[1] <= extent:
            raise _refusal(targets, 0, axis, *span)
        bounds += map(int, span)
    return tuple(bounds)


def check_boxes(
    targets: Targets, table: pd.DataFrame, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray, set[str]]:
    """Check the boxes of a table; give their bounds, and the columns that held them."""
    extents, ndim = targets.extents[which], targets.ndim[which]
    bounds, used = {"start": np.zeros_like(extents), "stop": extents.copy()}, set()
    kinds, distinct = pd.factorize(columnar.objects(targets.dims))
    for end, values in bounds.items():
        if end in table:
            used.add(end)
            listed = columns.tidy_extents(pa.array(table[end]))
            rows, lengths, sound = columns.matrix(listed, 0)
            if not sound.all() or (lengths > ndim).any():
                raise InvalidError(f"column {end!r} must hold, for each row, a sample position on each axis")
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
            raise InvalidError(f"no entry has an axis {name[:-6]!r}; to store a field, name it field_{name}")
    if len(faults := np.argwhere((lower < 0) | (lower >= upper) | (upper > extents))):
        row, axis = faults[0]
        raise _refusal(targets, which[row], axis, lower[row, axis], upper[row, axis])
    return lower, upper, used
