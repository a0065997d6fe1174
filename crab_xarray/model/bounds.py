"""Sample positions as bounds in an axis's coordinates, such that ``start <= coordinate < stop``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from crab_xarray.model.layout import Axis


def edges_of(axis: Axis, length: int) -> Any:
    """Give a function from positions -1 to ``length`` to coordinates, if those are strictly ordered."""
    if axis.bare:
        return None
    if axis.values_json is None:
        ends = axis.scale.at([-1, 0, 1, length - 1, length])
        steps = np.diff(ends)[[0, 1, 3]]
        ordered = np.isfinite(ends).all() and ((steps > 0).all() or (steps < 0).all())
        return axis.scale.at if ordered else None
    values = axis.coordinates(length)
    if values.dtype.kind not in "ifmM" or length < 2:
        return None
    values = values.astype(np.int64) if values.dtype.kind == "i" else values
    values = np.r_[values, [values[-1] + (values[-1] - values[-2]), values[0] - (values[1] - values[0])]]
    rolled = np.roll(values, 1)
    return (
        values.__getitem__ if (rolled[1:] > rolled[:-1]).all() or (rolled[1:] < rolled[:-1]).all() else None
    )


def coordinate_bounds(
    axis: Axis, length: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Convert half-open positions. They stay positions on an axis whose coordinates have no order."""
    if (edges := edges_of(axis, length)) is None:
        return lower, upper
    first, second = edges(np.array([0, 1]))
    return (edges(lower), edges(upper)) if first < second else (edges(upper - 1), edges(lower - 1))


def bound_types(axes: Iterable[Axis]) -> dict[str, np.dtype]:
    """Give each axis name the type that holds its bounds: float64, a type of time, or else object."""
    found: dict[str, set[np.dtype]] = {}
    for axis in axes:
        values = np.zeros(0) if axis.values_json is None else axis.coordinates(None)
        dtype = values.dtype if values.dtype.kind in "mM" else np.dtype(float)
        rounded = dtype.kind == "f" and values.dtype.kind == "i" and (np.abs(values) >= 2**53).any()
        unordered = dtype.kind != "f" and edges_of(axis, len(values)) is None
        found.setdefault(axis.name, set()).add(np.dtype(float if unordered else object if rounded else dtype))
    return {
        name: np.result_type(*types) if len({dtype.kind for dtype in types}) == 1 else np.dtype(object)
        for name, types in found.items()
    }
