"""Masks from coordinates, so that they are right after any selection."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import PREFIX, Bounded, find_axes
from crab_xarray.accessor.painting import paint
from crab_xarray.accessor.regions import (
    bounded_axes,
    entry_names,
    field_of,
    has_regions,
    region_table,
    true_spans,
)
from crab_xarray.annotations.fields import SPELT_OUT, from_coordinate
from crab_xarray.annotations.queries import checked_matches
from crab_xarray.errors import InvalidError


def main_array(dataset: xr.Dataset) -> xr.DataArray:
    names = [*(name for name in ("data", "mask", "labels") if name in dataset.data_vars), *dataset.data_vars]
    if not names:
        raise InvalidError("the dataset has no data variable")
    return dataset[names[0]]


def _mask_data(
    dataset: xr.Dataset,
    template: xr.DataArray,
    table: pd.DataFrame,
    axes: Sequence[Bounded],
    labels: bool = False,
) -> Any:
    owner, numbers = np.zeros(len(table), np.int64), xr.Variable((), 0)
    if (entries := entry_names(dataset)) is not None:
        codes, names = pd.factorize(entries.values.ravel(), use_na_sentinel=False)
        owner, numbers = (
            pd.Index(names).get_indexer(table["entry"]),
            xr.Variable(entries.dims, codes.reshape(entries.shape)),
        )
    bounds = {axis.along: (table[axis.start].to_numpy(), table[axis.stop].to_numpy()) for axis in axes}
    return paint(dataset, template, numbers, owner, bounds, table.index.to_numpy() if labels else None)


def painted(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Give ``mask`` and ``labels`` for a dataset that has only bounds."""
    table, template, axes = region_table(dataset), main_array(dataset), find_axes(dataset)
    # Of two regions that hold the same samples, the one with the narrower bounds goes on top.
    sides = [(table[axis.stop] - table[axis.start]).to_numpy().astype(float) for axis in axes]
    table = table.iloc[np.lexsort([table.index, *(-side for side in sides)])]
    return {
        name: xr.Variable(template.dims, _mask_data(dataset, template, table, axes, name == "labels"))
        for name in ("mask", "labels")
    }


def _table(dataset: xr.Dataset) -> pd.DataFrame:
    if not has_regions(dataset):
        raise InvalidError(
            "the dataset has no regions: it was opened without annotations, or they were dropped"
        )
    return region_table(dataset)


def _like(template: xr.DataArray, data: Any) -> xr.DataArray:
    result = template.copy(deep=False, data=data).rename("mask")
    result.attrs, result.encoding = {}, {}
    return result


def mask(dataset: xr.Dataset, fields: Mapping[str, Any]) -> xr.DataArray:
    table, template = _table(dataset), main_array(dataset)
    axes = bounded_axes(dataset, table)
    kept = np.ones(len(table), bool)
    for name, wanted in fields.items():
        values = field_of(table, name)
        # Without the attr, nothing says which text stands for numbers.
        spelt_out = dataset.variables["region_entry"].attrs.get(SPELT_OUT, column := f"{PREFIX}{values.name}")
        kept &= checked_matches(
            name, from_coordinate(values.to_numpy(), column in spelt_out.split("/")), wanted
        )
    return _like(template, _mask_data(dataset, template, table[kept], axes))


def masks(dataset: xr.Dataset, by: str) -> xr.DataArray:
    table, template = _table(dataset), main_array(dataset)
    codes, names = pd.factorize(field_of(table, by), sort=True)
    axes = bounded_axes(dataset, table)
    layers = [_mask_data(dataset, template, table[codes == code], axes) for code in range(len(names))]
    data = da.stack(layers) if layers else da.empty((0, *template.shape), dtype=bool, chunks=-1)
    # The field's coordinate along the entries would clash with the new dimension.
    stacked = template.drop_vars(by, errors="ignore").coords.assign({by: np.asarray(names)})
    return xr.DataArray(data, stacked, (by, *template.dims), "mask")


def valid(dataset: xr.Dataset) -> xr.DataArray:
    """Mask each entry's own samples, as if they were one region."""
    template, found = main_array(dataset), true_spans(dataset)
    if has_regions(dataset):
        bounded_axes(dataset)
    dims = next((start.dims for _, start, _ in found), ())
    count = math.prod(dataset.sizes[dim] for dim in dims)
    numbers = xr.Variable(dims, np.arange(count).reshape([dataset.sizes[dim] for dim in dims]))
    bounds = {along: (start.values.ravel(), stop.values.ravel()) for along, start, stop in found}
    return _like(template, paint(dataset, template, numbers, np.arange(count), bounds)).rename("valid")
