"""Noticing the combinations of datasets that no index is told of."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.errors import CombineWarning, warn
from crab_xarray.model.axis_link import AxisLink

ADVICE = 'open their files as one source instead, with xr.open_dataset([a, b], engine="crab")'


def _is_ours(item: Any) -> bool:
    return isinstance(item, xr.Dataset) and "sha256" in item.variables and "entry" in item.variables


def _grown(before: xr.Dataset, after: xr.Dataset) -> set[Hashable]:
    return {dim for dim, size in before.sizes.items() if after.sizes.get(dim, 0) > size}


def check_alignment(before: Sequence[Any], after: Sequence[Any], excluded: Collection[Hashable]) -> None:
    """Warn if aligning made up samples that will pass for true ones. ``concat`` excludes its dimension."""
    # The values alone are how users say that they want neither masks nor sizes.
    pairs = [pair for pair in zip(before, after, strict=True) if _is_ours(pair[0])]
    if len(pairs) < 2:
        return
    masked = [(old, new) for old, new in pairs if "mask" in old.data_vars and "region" in old.variables]
    joined = "entry" in excluded
    if any("region" not in old.variables for old, _ in pairs) and any(
        joined or _grown(old, new) & set(old.variables["mask"].dims) for old, new in masked
    ):
        warn(
            CombineWarning,
            "a dataset with regions is being combined with one without, whose part of 'mask' becomes NaN, which "
            f"counts as true. To join them, {ADVICE}. To combine only their values, take ds.data from each",
        )
        return
    for old, new in pairs:
        grown = _grown(old, new)
        if "data" in old.data_vars and (joined or "entry" in grown):
            axes = grown & set(old.variables["data"].dims) - {"entry"}
            if unsized := sorted(str(dim) for dim in axes if f"{dim}_size" not in old.variables):
                warn(
                    CombineWarning,
                    f"entries that differ along {unsized[0]!r} are being padded with NaN that ds.crab.valid and "
                    f"cx.write take for samples. To join them, {ADVICE}. To combine only their values, take "
                    "ds.data from each",
                )
                return


def with_copies(datasets: list[Any]) -> list[Any]:
    """Give each ``<name>_stored`` to all: only some entries need them, and ``concat`` refuses a mixture."""
    if not all(isinstance(item, xr.Dataset) and "entry" in item.coords for item in datasets):
        return datasets
    holders = {
        name: item
        for item in datasets
        for name, variable in item.variables.items()
        if str(name).endswith("_stored") and name in item.coords and AxisLink.read(variable.attrs)
    }
    return [_with_copies(item, holders) for item in datasets]


def _with_copies(item: xr.Dataset, holders: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    added = {}
    for name in holders.keys() - item.variables.keys():
        copy, theirs = holders[name].variables[name], holders[name].xindexes
        along = str(name).removesuffix("_stored")
        if along == "entry":  # gaps, as an outer join leaves, since no region speaks of these entries
            entry = item.variables["entry"]
            added[name] = xr.Variable(entry.dims, np.full(entry.shape, np.nan, object), copy.attrs)
        elif along in theirs and along in item.xindexes and theirs[along].equals(item.xindexes[along]):
            added[name] = copy
    return item.assign_coords(added) if added else item
