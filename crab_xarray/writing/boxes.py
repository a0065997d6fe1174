"""Checking new boxes against the entries that they go on."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.deposit.access import Targets
from crab_xarray.errors import InvalidError, UnitsWarning, naming, quoted, warn
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES
from crab_xarray.writing import positions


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


def refusal(targets: Targets, which: int, axis: int, start: Any, stop: Any) -> InvalidError:
    return InvalidError(
        f"entry {targets.udt[which]}: the box {targets.dims[which][axis]}=({start}, {stop}) is empty or outside the "
        f"entry, whose extent there is {targets.extents[which, axis]} samples"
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
                f"entry {targets.udt[0]}: {dim}={quoted(span)} is not a pair of sample positions; "
                f"for coordinates, give sel={{{dim!r}: slice(start, stop)}}"
            )
        if not 0 <= span[0] < span[1] <= extent:
            raise refusal(targets, 0, axis, *span)
        bounds += map(int, span)
    return tuple(bounds)


def is_selection(sel: Any) -> bool:
    return isinstance(sel, Mapping) and all(isinstance(value, slice) for value in sel.values())


def check_sel_field(targets: Targets, sel: Any) -> None:
    """Check a ``sel`` that is no selection, and so becomes a field, for signs that a box was meant."""
    if not isinstance(sel, Mapping):
        return
    if any(isinstance(value, slice) for value in sel.values()):
        raise InvalidError(f"sel must map every axis to a slice, not {quoted(sel)}")
    if axes := [dim for dim in targets.dims[0] if dim in sel]:
        warn(
            UnitsWarning,
            f"entry {targets.udt[0]}: sel={quoted(sel)} has no slices, so it is stored as a field and bounds "
            f"nothing. For a box, write sel={{{axes[0]!r}: slice(start, stop)}}; for a field, field_sel=",
        )


def check_band(low: Any, high: Any) -> None:
    if np.any(np.greater_equal(low, high)):
        raise InvalidError("a band's frequency must start below where it stops")


def _band(wanted: slice) -> dict[str, float]:
    ends = [np.asarray(np.nan if end is None else end) for end in (wanted.start, wanted.stop)]
    if wanted.step is not None or any(end.ndim or end.dtype.kind not in "iuf" for end in ends):
        raise InvalidError(f"frequency={quoted(wanted)} must be two numbers of hertz")
    check_band(*ends)
    return {
        name: float(end) for name, end in zip(positions.BAND_FIELDS, ends, strict=True) if np.isfinite(end)
    }


def selected_box(
    targets: Targets, box: Mapping[str, Any] | None, sel: Mapping[str, slice], clock: positions.Beginnings
) -> tuple[dict[str, Any], dict[str, float]]:
    """Join a selection in coordinates to a box on the first entry; give too the fields that it sets."""
    dims, joined, fields = targets.dims[0], dict(box or {}), {}
    with naming(f"entry {targets.udt[0]}"):
        for dim, wanted in sel.items():
            if dim in joined:
                raise InvalidError(f"{dim!r} is in both box and sel")
            if dim == "frequency" and positions.takes_band(dims):
                fields = _band(wanted)
            elif dim in dims:
                number = dims.index(dim)
                joined[dim] = positions.span(
                    targets.axes[0][number], int(targets.extents[0, number]), wanted, clock
                )
            else:
                raise InvalidError(f"it has no axis {quoted(dim)}; its axes are {dims}")
    return joined, fields
