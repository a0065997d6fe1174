"""Masks from coordinates, so that they are right after any selection."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray import graphs
from crab_xarray.accessor.axes import PREFIX, Bounded, is_long, spans
from crab_xarray.accessor.regions import (
    bounded_axes,
    entry_names,
    field_of,
    has_regions,
    region_table,
    true_spans,
)
from crab_xarray.annotations.fields import SPELT_OUT, from_coordinate, matches
from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.region_index import ADVICE
from crab_xarray.backend.stack import RegionStack, own_share, read_outer
from crab_xarray.errors import InvalidError


def main_array(dataset: xr.Dataset) -> xr.DataArray:
    names = [*(name for name in ("data", "mask", "labels") if name in dataset.data_vars), *dataset.data_vars]
    if not names:
        raise InvalidError("the dataset has no data variable")
    return dataset[names[0]]


def _paint(sizes: Mapping[Hashable, int], dims: Sequence[Hashable], *share: Any) -> np.ndarray:
    values = xr.Variable(dims, read_outer(*share)).set_dims(dict(sizes)).values
    return np.require(values, requirements=["C", "W"])


def _ranked(dataset: xr.Dataset, along: str, start: Any, stop: Any) -> tuple[Any, ...]:
    """Give each sample's place in the order of its coordinate, where every region is a run, and those runs."""
    coordinate = dataset.variables[along]
    if is_long(dataset, along):
        return range(coordinate.size), *spans(coordinate, start, stop)
    distinct, ranks = np.unique(coordinate.values, return_inverse=True)
    return ranks.reshape(coordinate.shape), np.searchsorted(distinct, start), np.searchsorted(distinct, stop)


def _mask_data(
    dataset: xr.Dataset, template: xr.DataArray, table: pd.DataFrame, axes: Sequence[Bounded]
) -> Any:
    owner, numbers = np.zeros(len(table), np.int64), xr.Variable((), 0)
    if (entries := entry_names(dataset)) is not None:
        codes, names = pd.factorize(entries.values.ravel(), use_na_sentinel=False)
        owner, numbers = (
            pd.Index(names).get_indexer(table["entry"]),
            xr.Variable(entries.dims, codes.reshape(entries.shape)),
        )
    bounds = [(axis.along, table[axis.start].to_numpy(), table[axis.stop].to_numpy()) for axis in axes]
    return _boxes_data(dataset, template, numbers, owner, bounds)


def _boxes_data(
    dataset: xr.Dataset,
    template: xr.DataArray,
    entries: xr.Variable,
    owner: np.ndarray,
    bounds: Sequence[tuple[Any, ...]],
) -> Any:
    """Give the lazy mask of boxes, each on the entries whose number is its ``owner``."""
    ranks, dims = [entries.values], [entries.dims]
    lower, upper = np.zeros((2, len(owner), len(bounds)), np.int64)
    for i, (along, start, stop) in enumerate(bounds):
        rank, lower[:, i], upper[:, i] = _ranked(dataset, along, start, stop)
        ranks, dims = [*ranks, rank], [*dims, dataset.variables[along].dims]
    used = [dim for own in dims for dim in own]
    if stray := set(used) - set(template.dims):
        raise InvalidError(
            f"{template.name!r} lacks the dimensions {stray}, along which regions lie. If datasets were combined, {ADVICE}"
        )
    raster, by_points = Raster.of(owner, lower, upper), len(used) > len(set(used)) or max(map(len, dims)) > 1
    shape = tuple(len(rank) if isinstance(rank, range) else rank.size for rank in ranks)
    stack = RegionStack("", shape, np.dtype(bool), raster)

    def prepare(*slices: slice) -> tuple[Any, ...]:
        block = dict(zip(template.dims, slices, strict=True))
        sizes = {dim: part.stop - part.start for dim, part in block.items()}
        key = [
            rank[block[own[0]] if len(own) == 1 else tuple(map(block.get, own))]
            for rank, own in zip(ranks, dims, strict=True)
        ]
        if by_points:
            return raster, [xr.Variable(*axis).set_dims(sizes).values for axis in zip(dims, key, strict=True)]
        return sizes, used, *own_share(stack, key), "the mask"

    preferred = template.encoding.get("preferred_chunks", {})
    wanted = template.chunks or tuple(preferred.get(dim, "auto") for dim in template.dims)
    chunks = da.core.normalize_chunks(wanted, template.shape, dtype=template.dtype, limit=2**25)
    content, meta = (owner, lower, upper, ranks, dims, template.dims), np.empty((0,) * template.ndim, bool)
    return graphs.blocks("mask", content, chunks, meta, Raster.covers if by_points else _paint, prepare)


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
    for name, wanted in fields.items():
        values = field_of(table, name)
        # Without the attr, nothing says which text stands for numbers.
        spelt_out = dataset.variables["region_entry"].attrs.get(SPELT_OUT, column := f"{PREFIX}{values.name}")
        table = table[matches(from_coordinate(values.to_numpy(), column in spelt_out.split("/")), wanted)]
    return _like(template, _mask_data(dataset, template, table, axes))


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
    bounds = [
        (along, *(end.set_dims(numbers.sizes).values.ravel() for end in ends)) for along, *ends in found
    ]
    return _like(template, _boxes_data(dataset, template, numbers, np.arange(count), bounds)).rename("valid")
