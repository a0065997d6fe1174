"""The coordinates that describe a dataset's regions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from crab_xarray.annotations.fields import SPELT_OUT
from crab_xarray.annotations.log import Boxes
from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.coordinates import Coordinates
from crab_xarray.backend.fit import Fit
from crab_xarray.deposit.access import Group
from crab_xarray.model.layout import Axis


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
    coords.add_index("region", np.arange(1, len(lower) + 1))
    coords.add("region_entry", ("region",), names[placed.entry])
    for number, axis in enumerate(axes):
        coords.add_bounds(axis, shape[number], lower[:, number], upper[:, number], whole[number])
    values, spelt_out = group.region_fields(placed, {*coords.variables, *group.dims})
    coords.add_all("region", values)
    coords.variables["region_entry"].attrs[SPELT_OUT] = "/".join(spelt_out)
    coords.add_all("entry", group.entry_fields({*coords.variables, *group.dims}))
    return Raster.of(placed.entry, lower, upper)
