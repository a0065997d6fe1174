"""Masks from coordinates, so that they are right after any selection."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.regions import bounded_axes, field_of, has_regions, is_long, region_table
from crab_xarray.annotations.box_index import BoxIndex
from crab_xarray.annotations.fields import choices, in_slice
from crab_xarray.deposit.compute import Call
from crab_xarray.errors import InvalidError

Test = tuple[xr.Variable, np.ndarray, np.ndarray]  # a coordinate, and each region's start and stop in it


def main_array(dataset: xr.Dataset) -> xr.DataArray:
    names = [*(name for name in ("data", "mask", "labels") if name in dataset.data_vars), *dataset.data_vars]
    if not names:
        raise InvalidError("the dataset has no data variable")
    return dataset[names[0]]


def _paint(sizes: Mapping[Hashable, int], tests: Sequence[Test], count: int) -> np.ndarray:
    out = np.zeros(tuple(sizes.values()), bool)
    used = [dim for coordinate, _, _ in tests for dim in coordinate.dims]
    if len(used) > len(set(used)) or any(
        coordinate.ndim > 1 for coordinate, _, _ in tests
    ):  # selected by points
        grids = [coordinate.set_dims(dict(sizes)).values for coordinate, _, _ in tests]
        for region in range(count):
            inside = [
                (g >= start[region]) & (g < stop[region])
                for g, (_, start, stop) in zip(grids, tests, strict=True)
            ]
            out |= np.logical_and.reduce(inside)
        return out
    # In the order of its coordinates, a region is a plain slice.
    spans: dict[Hashable, Any] = dict.fromkeys(sizes, [slice(None)] * count)
    seen, orders = np.ones(count, bool), {}
    for coordinate, start, stop in tests:
        values = np.atleast_1d(coordinate.values)
        order = np.argsort(values, kind="stable")
        lower, upper = np.searchsorted(values[order], start), np.searchsorted(values[order], stop)
        seen &= upper > lower
        for dim in coordinate.dims:
            spans[dim], orders[dim] = list(map(slice, lower.tolist(), upper.tolist())), order
    for region in np.flatnonzero(seen).tolist():
        out[tuple(span[region] for span in spans.values())] = True
    for axis, dim in enumerate(sizes):
        if dim in orders and (np.diff(orders[dim]) < 0).any():
            out = out.take(np.argsort(orders[dim]), axis)
    return out


class _Regions:
    """The tests of some regions, of which the last is on the entry."""

    def __init__(self, tests: Sequence[Test], ordered: Sequence[bool]) -> None:
        self._ends = [[0, -1] if flag else ... for flag in ordered]
        order = np.argsort(tests[-1][1], kind="stable")
        self._tests = [(coordinate, start[order], stop[order]) for coordinate, start, stop in tests]
        self._index = BoxIndex(self._tests[-1][1], [test[1:] for test in self._tests[:-1]])

    def arguments(self, key: Mapping[Hashable, slice]) -> tuple[Any, ...]:
        """Give `_paint`'s arguments for a block, with only the regions that may touch it."""
        *axes, entry = parts = [test[0].isel(key, missing_dims="ignore") for test in self._tests]
        sizes, own = {dim: part.stop - part.start for dim, part in key.items()}, np.zeros(0, np.int64)
        if all(sizes.values()):
            values = [axis[ends].values.ravel() for axis, ends in zip(axes, self._ends, strict=True)]
            spans = [(np.fmin.reduce(some), np.fmax.reduce(some)) for some in values]
            own = self._index.find(np.unique(entry.values), spans)[1]
        tests = [
            (part, start[own], stop[own]) for part, (_, start, stop) in zip(parts, self._tests, strict=True)
        ]
        return sizes, tests, len(own)


class _Block:
    """A task that finds its own regions only when it is run or pickled."""

    def __init__(self, regions: _Regions, key: Mapping[Hashable, slice]) -> None:
        self._regions, self._key = regions, key

    def __call__(self) -> np.ndarray:
        return _paint(*self._regions.arguments(self._key))

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (_paint, *self._regions.arguments(self._key))


def _mask_data(dataset: xr.Dataset, template: xr.DataArray, table: pd.DataFrame) -> Any:
    axes = bounded_axes(dataset)
    tests: list[Test] = [
        (dataset.variables[axis.along], table[axis.start].to_numpy(), table[axis.stop].to_numpy())
        for axis in axes
    ]
    tests = [(c.compute() if c.chunks else c, start, stop) for c, start, stop in tests]
    codes, entry = np.zeros(len(table), np.int64), xr.Variable((), 0)
    if "entry" in dataset.variables:
        numbers, names = pd.factorize(dataset["entry"].values.ravel())
        codes = pd.Index(names).get_indexer(table["entry"])
        entry = xr.Variable(dataset["entry"].dims, numbers.reshape(dataset["entry"].shape))
    tests.append((entry, codes, codes + 1))
    if stray := {dim for coordinate, _, _ in tests for dim in coordinate.dims} - set(template.dims):
        raise InvalidError(f"{template.name!r} lacks the dimensions {stray}, along which regions lie")

    preferred = template.encoding.get("preferred_chunks", {})
    wanted = template.chunks or tuple(preferred.get(dim, "auto") for dim in template.dims)
    chunks = da.core.normalize_chunks(wanted, template.shape, dtype=template.dtype, limit=2**25)
    blocks = [
        [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(sizes).tolist()])] for sizes in chunks
    ]
    name = f"crab-mask-{uuid.uuid4().hex}"
    regions = _Regions(tests, [is_long(dataset, axis.along) for axis in axes])
    places = itertools.product(*(range(len(sizes)) for sizes in chunks))
    graph = {
        (name, *place): (_Block(regions, dict(zip(template.dims, block, strict=True))),)
        for place, block in zip(places, itertools.product(*blocks), strict=True)
    }
    return da.Array(graph, name, chunks, meta=np.empty((0,) * template.ndim, bool))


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
    for name, wanted in fields.items():
        values = field_of(table, name)
        if isinstance(wanted, slice):
            table = table[in_slice(pd.to_numeric(values, errors="coerce").to_numpy(), wanted)]
        else:
            options = choices(wanted)
            # A dataset holds very large integers, and fields of mixed types, as text.
            options += [str(option) for option in options if isinstance(option, int | float)]
            table = table[values.isin(options) | (values.isna() & (None in options))]
    return _like(template, _mask_data(dataset, template, table))


def masks(dataset: xr.Dataset, by: str) -> xr.DataArray:
    table, template = _table(dataset), main_array(dataset)
    codes, names = pd.factorize(field_of(table, by), sort=True)
    layers = [_mask_data(dataset, template, table[codes == code]) for code in range(len(names))]
    data = da.stack(layers) if layers else da.empty((0, *template.shape), dtype=bool, chunks=-1)
    # The field's coordinate along the entries would clash with the new dimension.
    stacked = template.drop_vars(by, errors="ignore").coords.assign({by: np.asarray(names)})
    return xr.DataArray(data, stacked, (by, *template.dims), "mask")
