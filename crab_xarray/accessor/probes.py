"""Noticing, from a few samples of ``labels``, that values were moved under their coordinates."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import Bounded, between
from crab_xarray.backend.shims import is_as_read
from crab_xarray.errors import AxisChangedWarning, warn

_REGIONS = 4  # that are probed
_TRIES = 40  # that are looked at, to find those in view
_REACH = 4096  # samples on each side of an edge


def _positions(
    dataset: xr.Dataset, box: Any, axes: Sequence[Bounded], names: Any
) -> dict[Hashable, Any] | None:
    """Give a region's positions along each dimension, or None if it is out of view."""
    found = [
        (dataset.variables[a.along].dims, between(dataset, a.along, box[a.start], box[a.stop])) for a in axes
    ]
    if names is not None:
        found.append((names.dims, np.flatnonzero(names.values == box["entry"])[:1]))
    return {dims[0]: run for dims, run in found if dims} if all(len(run) for _, run in found) else None


def _lines(
    variable: xr.Variable, inside: Mapping[Hashable, Any], entry: Any
) -> Iterator[dict[Hashable, Any]]:
    """Give selections that cross a region's edges. Each lies in one chunk, since it may have to be computed."""
    middle = {dim: int(inside.get(dim, [0])[len(inside.get(dim, [0])) // 2]) for dim in variable.dims}
    for dim in set(inside) - {entry}:
        edges, windows = np.cumsum([0, *variable.chunksizes.get(dim, [variable.sizes[dim]])]), set()
        for end in (int(inside[dim][0]), int(inside[dim][-1])):
            chunk = np.searchsorted(edges, end, "right")
            windows.add((max(edges[chunk - 1], end - _REACH), min(edges[chunk], end + _REACH)))
        yield from (middle | {dim: slice(*window)} for window in windows)


def _disagree(
    dataset: xr.Dataset, table: pd.DataFrame, number: Any, axes: Sequence[Bounded], key: Any, seen: np.ndarray
) -> bool:
    """Tell whether the labels on a line through a region contradict the bounds."""
    box, inside = table.loc[[number]], np.ones((len(table), len(seen)), bool)
    around, within = np.ones((2, len(table)), bool)
    for axis in axes:
        values = np.atleast_1d(dataset.variables[axis.along].isel(key, missing_dims="ignore").values)
        start, stop = (table[name].to_numpy()[:, None] for name in (axis.start, axis.stop))
        inside &= (start <= values) & (values < stop)
        around &= ((start <= box[axis.start].to_numpy()) & (stop >= box[axis.stop].to_numpy()))[:, 0]
        within &= ((start >= box[axis.start].to_numpy()) & (stop <= box[axis.stop].to_numpy()))[:, 0]
    own, rows = inside[table.index.get_loc(number)], table.index.get_indexer(seen)
    astray = (rows >= 0) & ~inside[rows, np.arange(len(seen))]
    # A region is never under a larger one that holds it.
    buried = (rows >= 0) & (around & ~within)[rows]
    return bool(astray.any() or (own & ((seen == 0) | buried)).any())


def check_labels(dataset: xr.Dataset, table: pd.DataFrame, axes: Sequence[Bounded], names: Any) -> None:
    """Warn if ``labels`` shows that the values no longer lie where the bounds say."""
    labels, mask = dataset.variables.get("labels"), dataset.variables.get("mask")
    if labels is None or not labels.size or not table.index.is_unique or any(a.edited for a in axes):
        return
    if is_as_read(labels) and "dtype" not in labels.encoding and all(axis.sure for axis in axes):
        return
    dims = [
        dim for v in (names, *(dataset.variables[a.along] for a in axes)) if v is not None for dim in v.dims
    ]
    if len(dims) > len(set(dims)) or not set(dims) <= set(labels.dims):
        return
    # Arithmetic changes the type of the mask, and leaves no labels to compare.
    numbered = mask is None or mask.dtype.kind in "bO"
    probed = labels if numbered or mask is None else mask
    entry, verdicts = names.dims[0] if names is not None and names.ndim else None, list[bool | None]()
    sides = np.prod(
        [(table[a.stop] - table[a.start]).to_numpy().astype(float) for a in axes] or [np.ones(len(table))],
        axis=0,
    )
    order = np.argsort(sides, kind="stable")
    for row in order[np.unique(np.linspace(0, len(order) - 1, min(len(order), _TRIES)).astype(int))]:
        if len(verdicts) == _REGIONS:
            break
        if (inside := _positions(dataset, table.iloc[row], axes, names)) is None:
            continue
        near = table[table["entry"] == table["entry"].iloc[row]] if names is not None else table
        verdict = None
        for key in list(_lines(probed, inside, entry)) or [
            {dim: int(inside.get(dim, [0])[0]) for dim in probed.dims}
        ]:
            seen = np.atleast_1d(probed[key].compute().values).real.astype(float)
            window = next(((d, k) for d, k in key.items() if isinstance(k, slice)), None)
            own = seen if window is None else seen[_within(inside[window[0]], window[1])]
            own, whole = own[own == own], (seen[seen == seen] % 1 == 0).all()
            if len(own) and not whole:  # averaged, as by coarsen
                verdict = bool(verdict)
            elif len(own) and numbered:
                elsewhere = np.isin(seen, dataset.variables["region"].values) & ~np.isin(seen, near.index)
                verdict = (
                    verdict
                    or bool(elsewhere.any())
                    or _disagree(dataset, near, table.index[row], axes, key, seen)
                )
            elif len(own):
                verdict = verdict or bool(np.ptp(own) and len(np.unique(seen[seen == seen])) == 2)
        verdicts.append(verdict)
    if any(verdicts) or set(verdicts) == {None}:
        warn(
            AxisChangedWarning,
            "'labels' no longer shows the regions where their bounds are, as after a shift or a roll, so regions "
            "will be misplaced. Take masks and crops first, and move them with the data",
        )


def _within(positions: Any, window: slice) -> np.ndarray:
    if isinstance(positions, range):
        return np.arange(max(positions.start, window.start), min(positions.stop, window.stop)) - window.start
    return positions[(positions >= window.start) & (positions < window.stop)] - window.start
