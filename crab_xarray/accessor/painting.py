"""Lazy masks and labels from boxes that are stated in a dataset's coordinates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from crab_xarray import graphs
from crab_xarray.accessor.axes import is_long, spans
from crab_xarray.accessor.regions import true_spans
from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.combining import ADVICE
from crab_xarray.backend.shims import is_ragged
from crab_xarray.backend.stack import RegionStack, own_share, read_outer
from crab_xarray.codecs.base import OuterKey, as_array, count_below
from crab_xarray.errors import InvalidError
from crab_xarray.ragged.array import RaggedArray

Bounds = Mapping[str, tuple[np.ndarray, np.ndarray]]  # by coordinate, each box's start and stop


@dataclass(frozen=True, eq=False)
class _OwnSamples:
    """A stack of regions that is read as a `RaggedArray`: entry ``i`` has ``lower[i]`` to ``upper[i]``."""

    padded: RegionStack
    lower: np.ndarray
    upper: np.ndarray
    ragged_axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.padded.shape

    def subset(self, key: OuterKey) -> tuple[_OwnSamples, OuterKey]:
        (padded, own), which = self.padded.subset(key), as_array(key[0])
        return replace(self, padded=padded, lower=self.lower[which], upper=self.upper[which]), own

    def _boxes(self, key: OuterKey) -> tuple[np.ndarray, np.ndarray]:
        starts, stops = (
            np.stack(
                [count_below(k, end) for k, end in zip(key[1:], ends[as_array(key[0])].T, strict=True)], 1
            )
            for ends in (self.lower, self.upper)
        )
        return starts, np.maximum(stops - starts, 0)

    def true_bytes(self, key: OuterKey) -> float:
        return self._boxes(key)[1].prod(axis=1, dtype=float).sum() * self.padded.dtype.itemsize

    def read(self, key: OuterKey, chunked: bool = False) -> RaggedArray:
        starts, counts = self._boxes(key)
        samples = self.padded.read_true(key, starts, counts, chunked)
        return RaggedArray(
            samples, counts, shape=tuple(map(len, key)), starts=starts, ragged_axes=self.ragged_axes
        )


def _paint(sizes: Mapping[Hashable, int], dims: Sequence[Hashable], *share: Any) -> Any:
    values = xr.Variable(dims, read_outer(*share)).set_dims(dict(sizes)).data
    return np.require(values, requirements=["C", "W"]) if isinstance(values, np.ndarray) else values


def _ranked(dataset: xr.Dataset, along: str, start: Any, stop: Any) -> tuple[Any, ...]:
    """Give each sample's place in the order of its coordinate, where every box is a run, and those runs."""
    coordinate = dataset.variables[along]
    if is_long(dataset, along):
        return range(coordinate.size), *spans(coordinate, start, stop)
    distinct, ranks = np.unique(coordinate.values, return_inverse=True)
    return ranks.reshape(coordinate.shape), np.searchsorted(distinct, start), np.searchsorted(distinct, stop)


def _own_samples(
    dataset: xr.Dataset, stack: RegionStack, entries: xr.Variable, axes: Sequence[str], sized: Any
) -> _OwnSamples:
    lower = np.zeros((stack.shape[0], len(axes)), np.int64)
    upper = lower + stack.shape[1:]
    for along, *ends in sized:
        own = entries.values.ravel(), axes.index(along)
        lower[own], upper[own] = _ranked(
            dataset, along, *(end.set_dims(entries.sizes).values.ravel() for end in ends)
        )[1:]
    return _OwnSamples(stack, lower, upper, tuple(sorted(axes.index(along) + 1 for along, _, _ in sized)))


def paint(
    dataset: xr.Dataset,
    template: xr.DataArray,
    entries: xr.Variable,
    owner: np.ndarray,
    bounds: Bounds,
    numbers: np.ndarray | None = None,
) -> Any:
    """Give the mask of boxes, each on the entries whose number is its ``owner``, or with ``numbers`` their labels.

    It is a Dask array with the template's chunks, and is ragged if the template is.
    """
    sized = true_spans(dataset) if is_ragged(template.variable) else []
    sized = sized if all(set(start.dims) <= set(entries.dims) for _, start, _ in sized) else []
    axes = list(dict.fromkeys([*bounds, *(along for along, _, _ in sized)]))
    ranks, dims = [entries.values], [entries.dims]
    lower, upper = np.zeros((2, len(owner), len(axes)), np.int64)
    for i, along in enumerate(axes):
        nothing = np.zeros(0, dataset.variables[along].dtype)
        rank, *ends = _ranked(dataset, along, *bounds.get(along, (nothing, nothing)))
        lower[:, i], upper[:, i] = ends if along in bounds else (0, dataset.variables[along].size)
        ranks, dims = [*ranks, rank], [*dims, dataset.variables[along].dims]
    used = [dim for own in dims for dim in own]
    if stray := set(used) - set(template.dims):
        raise InvalidError(
            f"{template.name!r} lacks the dimensions {stray}, along which regions lie. If datasets were combined, {ADVICE}"
        )
    raster, dtype = Raster.of(owner, lower, upper), np.dtype(bool if numbers is None else np.int32)
    raster = raster if numbers is None else replace(raster, number=numbers[raster.number - 1])
    by_points = len(used) > len(set(used)) or max(map(len, dims)) > 1
    stack: Any = RegionStack(
        "", tuple(len(r) if isinstance(r, range) else r.size for r in ranks), dtype, raster
    )
    stack = _own_samples(dataset, stack, entries, axes, sized) if sized and not by_points else stack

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
    content, meta = (
        [owner, lower, upper, ranks, dims, template.dims, numbers],
        np.empty((0,) * template.ndim, dtype),
    )
    if isinstance(stack, _OwnSamples):
        content, meta = [*content, stack.lower, stack.upper], _paint(*prepare(*[slice(0, 0)] * template.ndim))
    return graphs.blocks("mask", content, chunks, meta, Raster.covers if by_points else _paint, prepare)
