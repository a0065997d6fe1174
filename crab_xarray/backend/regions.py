"""The coordinates that describe a dataset's regions."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crab_xarray.annotations.fields import SPELT_OUT
from crab_xarray.annotations.log import Boxes
from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.coordinates import Coordinates
from crab_xarray.backend.fit import Fit
from crab_xarray.backend.region_index import RegionIndex
from crab_xarray.deposit.access import Group
from crab_xarray.model.layout import Axis

# The attr of ``region_entry`` that counts the dataset's entries as opened; 0 where they are joined in time.
ENTRY_COUNT = "crab_entries"
# Beside it, as JSON: the attrs that tell a writer how a table's bounds lie on the stored entries.
PLACING = "crab_placing"


def _fingerprint(coords: Coordinates) -> str:
    """Tell region tables apart by their content; of text, a thousand rows stand for all."""
    digest = hashlib.sha256()
    for variable in coords.variables.values():
        if variable.dims == ("region",):
            values = variable.values
            text = values.dtype == object and repr(values[:: len(values) // 1000 + 1].tolist())
            digest.update(text.encode(errors="replace") if text else values.tobytes())
    return digest.hexdigest()


def add_region_table(
    coords: Coordinates,
    group: Group,
    boxes: Any,
    owners: np.ndarray,
    entry_count: int,
    add_bounds: Callable[[], None],
) -> None:
    """Add the regions' numbers and entries, then their bounds, then their fields under names that are free."""
    coords.add_index("region", np.arange(1, len(owners) + 1), kind=RegionIndex)
    coords.add("region_entry", ("region",), owners)
    add_bounds()
    values, spelt_out = group.region_fields(boxes, {*coords.variables, *group.dims})
    coords.add_all("region", values)
    coords.variables["region_entry"].attrs = {SPELT_OUT: "/".join(spelt_out), ENTRY_COUNT: entry_count}
    coords.indexes["region"].source = _fingerprint(coords)


def add_regions(
    coords: Coordinates, group: Group, fit: Fit, axes: Sequence[Axis], shape: Sequence[int], names: np.ndarray
) -> Raster:
    """Add the regions' numbers, bounds and fields, and give their boxes in the stack."""
    lengths = np.array(shape, np.int64)
    placed = group.boxes()
    lower, upper, extents = placed.lower, placed.upper, group.extents[placed.entry]
    whole = ((lower == 0) & (upper == extents)).all(axis=0)
    if fit.sizes:
        offsets, sizes = fit.placement(extents)
        scaled = Boxes(lower, upper, np.maximum(extents, 1), placed.entry).on(sizes)
        lower, upper = (np.clip(bound + offsets, 0, lengths) for bound in scaled)

    def add_bounds() -> None:
        coords.add_copy("entry")
        for number, axis in enumerate(axes):
            coords.add_bounds(axis, shape[number], lower[:, number], upper[:, number], whole[number])

    add_region_table(coords, group, placed, names[placed.entry], len(names), add_bounds)
    placing: dict[str, Any] = {"crab_units": "fitted"} if fit.sizes else {}
    if counted := [axis.name for axis in axes if f"{axis.name}_step" in coords.variables]:
        placing["crab_counted"] = counted
    if any(axis.scale.first_bin and not axis.recorded for axis in axes):
        placing["crab_log_scale"] = "first_bin"
    coords.variables["region_entry"].attrs |= {PLACING: json.dumps(placing)} if placing else {}
    coords.add_all("entry", group.entry_fields({*coords.variables, *group.dims}))
    return Raster.of(placed.entry, lower, upper)
