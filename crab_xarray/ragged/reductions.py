"""Reductions of the true samples: first within each entry, then across entries.

The result is ragged while the entries and a ragged axis are left, and else a NumPy array. Where no true
sample went in, it holds the reduction of nothing: 0 for a sum, NaN for a mean or an extreme, or the fill
if the type has no NaN.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged import segments
from crab_xarray.ragged.array import HANDLERS, RaggedArray, build, handles, on_padded
from crab_xarray.ragged.boxes import ENTRY, RAGGED, Boxes, positions, transfer
from crab_xarray.ragged.dense import alike, compact
from crab_xarray.ragged.indexing import rearranged


class _Reduction:
    """One array and the axes to reduce. Its steps keep those axes, with length 1, until `finish`."""

    def __init__(self, array: RaggedArray, axis: Any, skip: bool = False) -> None:
        self.array, kinds = array, array._boxes.kinds
        self.axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
        self.skip = skip and array.dtype.kind in "fc"
        self.within = sorted(axis for axis in self.axes if kinds[axis] != ENTRY)
        self.across = len(self.within) < len(self.axes)
        self.kept = [axis for axis in range(array.ndim) if axis not in self.axes]
        self.shape = tuple(1 if axis in self.axes else size for axis, size in enumerate(array.shape))
        self.stays_ragged = not self.across and any(kinds[axis] == RAGGED for axis in self.kept)

    @cached_property
    def boxes(self) -> Boxes:
        """What is left of the boxes after reducing within them."""
        old = self.array._boxes
        lower, counts = old.lower.copy(), old.counts.copy()
        lower[..., self.within], counts[..., self.within] = 0, (old.sizes > 0)[..., None]
        shape = tuple(1 if axis in self.within else size for axis, size in enumerate(old.shape))
        return Boxes(shape, old.kinds, lower, counts)

    @cached_property
    def one_each(self) -> bool:
        """Whether the result is a value for each entry, none of which is empty, as is usual."""
        old = self.array._boxes
        whole = len(self.within) == len(self.axes) == len(old.kinds) - old.kinds.count(ENTRY)
        return whole and bool(old.sizes.all())

    @cached_property
    def lengths(self) -> np.ndarray:
        """How many samples go into each sample of `boxes`."""
        if self.one_each:
            return self.array._boxes.sizes.ravel()
        return self.array._boxes.counts[..., self.within].prod(axis=-1).repeat(self.boxes.sizes.ravel())

    @cached_property
    def samples(self) -> np.ndarray:
        """The samples, with those that are reduced together next to each other."""
        order = [*(axis for axis in range(self.array.ndim) if axis not in self.within), *self.within]
        if order == sorted(order):
            return self.array._samples
        return self.array._boxes.window.rearranged(order).gather(self.array._samples)

    def each(self, kernel: segments.Kernel, dtype: Any, **options: int) -> np.ndarray:
        if not self.within and len(self.samples) > 2**22:  # spare the lengths, which are all 1
            parts = np.array_split(self.samples, len(self.samples) // 2**20)
            return np.concatenate(
                [segments.in_batches(kernel, p, np.ones(len(p), int), dtype) for p in parts]
            )
        return segments.in_batches(kernel, self.samples, self.lengths, dtype, **options)

    def gathered(self, values: np.ndarray, combine: np.ufunc, start: Any) -> Any:
        """Put the results within entries in their places, combining them across entries."""
        if self.stays_ragged:
            return build(values, self.boxes, np.full((1,) * len(self.shape), start, values.dtype))
        if self.one_each:
            return values.reshape(self.shape).copy()  # counts are the boxes' own
        check_allocation(np.prod(self.shape, dtype=float) * values.itemsize)
        out = np.full(self.shape, start, values.dtype)
        goal = self.boxes.in_dense(self.shape)
        transfer(values, self.boxes.window, out.reshape(-1), goal, combine if self.across else None)
        return out

    def count(self) -> Any:
        counts = self.each(segments.present, np.int64) if self.skip else self.lengths
        return self.gathered(counts, np.add, 0)

    def total(self, dtype: np.dtype) -> Any:
        wide = np.result_type(dtype, np.float64) if dtype.kind in "fc" else dtype
        return self.gathered(self.each(partial(segments.total, skip=self.skip, dtype=dtype), wide), np.add, 0)

    def fold(self, ufunc: np.ufunc, dtype: Any, start: Any) -> Any:
        values = self.each(lambda values, starts, _: ufunc.reduceat(values, starts, dtype=dtype), dtype)
        return self.gathered(values, ufunc, start)

    def finish(self, result: Any, dtype: Any, keepdims: bool) -> Any:
        result = result.astype(dtype, copy=False)
        if keepdims:
            return result
        if isinstance(result, RaggedArray):
            return rearranged(result, self.kept)
        return result.reshape([self.shape[axis] for axis in self.kept])[()]


def _type_of(function: Callable[..., Any], array: RaggedArray, **options: Any) -> np.dtype:
    return np.asarray(function(np.ones(1, array.dtype), **options)).dtype


def _cast(array: RaggedArray, dtype: Any, skip: bool, neutral: int) -> RaggedArray:
    """Convert first where NumPy would lose something by doing so, as in a sum of floats as integers."""
    if dtype is None or np.can_cast(array.dtype, dtype, "same_kind"):
        return array
    return (np.where(np.isnan(array), neutral, array) if skip else array).astype(dtype)  # type: ignore[return-value]


def _sum(skip: bool, a: RaggedArray, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    work, dtype = _Reduction(_cast(a, dtype, skip, 0), axis, skip), _type_of(np.sum, a, dtype=dtype)
    return work.finish(work.total(dtype), dtype, keepdims)


def _prod(skip: bool, a: RaggedArray, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    dtype = _type_of(np.prod, a, dtype=dtype)
    ones: Any = np.where(np.isnan(a), 1, a) if skip and a.dtype.kind in "fc" else a
    work = _Reduction(ones, axis)
    return work.finish(work.fold(np.multiply, dtype, 1), dtype, keepdims)


def _mean(skip: bool, a: RaggedArray, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    work, dtype = _Reduction(a, axis, skip), _type_of(np.mean, a, dtype=dtype)
    return work.finish(work.total(dtype) / work.count(), dtype, keepdims)


def _var(
    skip: bool, a: RaggedArray, axis: Any = None, dtype: Any = None, ddof: float = 0, keepdims: bool = False
) -> Any:
    work = _Reduction(a, axis, skip)
    count = work.count()
    if work.across:
        deviations = np.abs(a - work.total(np.result_type(a.dtype, np.float64)) / count) ** 2
        squares = np.sum(
            np.where(np.isnan(a), 0, deviations) if work.skip else deviations, work.axes, keepdims=True
        )
    else:
        spreads = work.each(partial(segments.spread, skip=work.skip), np.float64, batch=segments.WIDE_BATCH)
        squares = work.gathered(spreads, np.add, 0)
    result = np.where(count > ddof, squares / (count - ddof), np.nan)
    return work.finish(result, _type_of(np.var, a, dtype=dtype), keepdims)


def _std(skip: bool, a: RaggedArray, axis: Any = None, dtype: Any = None, **options: Any) -> Any:
    dtype = _type_of(np.std, a, dtype=dtype)
    return np.sqrt(_var(skip, a, axis, np.result_type(dtype, np.float64), **options)).astype(dtype)


def _worst(dtype: np.dtype, greatest: bool) -> Any:
    """Give the value that never wins a search for the greatest, or for the least."""
    if dtype.kind in "fc":
        infinity = -np.inf if greatest else np.inf
        return infinity if dtype.kind == "f" else complex(infinity, infinity)
    return not greatest if dtype.kind == "b" else np.iinfo(dtype).min if greatest else np.iinfo(dtype).max


def _extreme(greatest: bool, skip: bool, a: RaggedArray, axis: Any = None, keepdims: bool = False) -> Any:
    work = _Reduction(a, axis, skip)
    if work.skip:
        return work.finish(work.fold(np.fmax if greatest else np.fmin, a.dtype, np.nan), a.dtype, keepdims)
    ufunc, worst = np.maximum if greatest else np.minimum, _worst(a.dtype, greatest)
    result = work.fold(ufunc, a.dtype, worst)
    nothing = compact(ufunc.reduce(a._fill, work.axes, keepdims=True))
    nothing = np.full((1,) * a.ndim, np.nan, a.dtype) if a.dtype.kind in "fc" else nothing
    if work.stays_ragged:
        result = build(result._samples, result._boxes, nothing)
    elif not alike(nothing, np.array(worst)) and not (seen := work.count() > 0).all():
        if keepdims:  # Dask goes on to compare this with other blocks, so what is absent must stay so
            counts = np.repeat(seen[..., None], a.ndim, axis=-1).astype(np.int64)
            return build(result[seen], Boxes(work.shape, ENTRY * a.ndim, counts * 0, counts), nothing)
        result = np.where(seen, result, nothing)
    return work.finish(result, a.dtype, keepdims)


def _truth(ufunc: np.ufunc, skip: bool, a: RaggedArray, axis: Any = None, keepdims: bool = False) -> Any:
    work = _Reduction(a.astype(bool), axis)
    return work.finish(work.fold(ufunc, bool, ufunc.identity), bool, keepdims)


def _ranked(function: Callable[..., Any], skip: bool, a: RaggedArray, axis: Any, keepdims: bool) -> Any:
    """Apply a median or quantiles, which need all the samples of a result at once."""
    work = _Reduction(a, axis, skip)
    samples, lengths = work.samples, work.lengths
    if work.across and any(size > 1 for size in work.shape):
        goal, present = work.boxes.in_dense(work.shape), work.boxes.sizes > 0
        places = positions(goal.base[present], goal.strides[present], work.boxes.counts[present]).repeat(
            lengths
        )
        samples, lengths = samples[np.argsort(places, kind="stable")], np.bincount(places)
        places, lengths = np.flatnonzero(lengths), lengths[lengths > 0]
    elif work.across:
        lengths = np.array([len(samples)] if len(samples) else [], np.int64)
        places = np.zeros_like(lengths)
    example = np.asarray(function(np.ones((1, 1), a.dtype), axis=1))
    nothing = np.nan if example.dtype.kind in "fc" else a._fill.flat[0]
    values = np.full((*example.shape[:-1], len(lengths)), nothing, example.dtype)
    segments.by_length(function, samples, lengths, values, work.skip)

    def placed(row: np.ndarray) -> Any:
        if not work.across:
            return work.finish(work.gathered(row, np.add, nothing), row.dtype, keepdims)
        out = np.full(work.shape, nothing, row.dtype)
        out.flat[places] = row
        return work.finish(out, row.dtype, keepdims)

    return placed(values) if values.ndim == 1 else np.stack([placed(row) for row in values])


def _median(skip: bool, a: RaggedArray, axis: Any = None, keepdims: bool = False) -> Any:
    return _ranked(np.median, skip, a, axis, keepdims)


def _quantile(
    function: Any,
    skip: bool,
    a: RaggedArray,
    q: Any,
    axis: Any = None,
    method: str = "linear",
    keepdims: bool = False,
) -> Any:
    if np.ndim(q) > 1 or not np.size(q):
        return NotImplemented
    return _ranked(partial(function, q=q, method=method), skip, a, axis, keepdims)


def _register(function: Callable[..., Any], handler: Callable[..., Any], skip: bool) -> None:
    signature, known = (
        inspect.signature(function),
        inspect.signature(handler).parameters.keys() | {"ddof", "keepdims"},
    )

    def checked(*args: Any, **options: Any) -> Any:
        given = signature.bind(*args, **options).arguments
        given = {k: v for k, v in given.items() if v is not signature.parameters[k].default}
        given.pop("overwrite_input", None)
        if "correction" in given:
            given["ddof"] = given.pop("correction")
        if given.get("where") is True:
            del given["where"]
        if (
            not isinstance(given["a"], RaggedArray)
            or given["a"].dtype.kind not in "biufc"
            or given.keys() - known
        ):
            return NotImplemented
        with np.errstate(invalid="ignore", divide="ignore"):
            return handler(skip, **given)

    HANDLERS[function] = checked


_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "prod": _prod,
    "mean": _mean,
    "var": _var,
    "std": _std,
    "min": partial(_extreme, False),
    "max": partial(_extreme, True),
    "median": _median,
    "quantile": partial(_quantile, np.quantile),
    "percentile": partial(_quantile, np.percentile),
}
for _name, _handler in _REDUCTIONS.items():
    _register(getattr(np, _name), _handler, False)
    _register(getattr(np, f"nan{_name}"), _handler, True)
_register(np.amin, _REDUCTIONS["min"], False)
_register(np.amax, _REDUCTIONS["max"], False)
_register(np.any, partial(_truth, np.logical_or), False)
_register(np.all, partial(_truth, np.logical_and), False)

_FOLDS: dict[np.ufunc, Any] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.minimum: np.min,
    np.maximum: np.max,
    np.fmin: np.nanmin,
    np.fmax: np.nanmax,
    np.logical_or: np.any,
    np.logical_and: np.all,
}


@handles((np.ufunc, "reduce"))
def _reduce(ufunc: np.ufunc, array: Any, axis: Any = 0, **options: Any) -> Any:
    options = {name: value for name, value in options.items() if value is not None}
    return HANDLERS[_FOLDS[ufunc]](array, axis, **options) if ufunc in _FOLDS else NotImplemented


@handles(np.count_nonzero)
def _count_nonzero(a: RaggedArray, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(a.astype(bool), axis, keepdims=keepdims)


@handles(np.ptp)
def _ptp(a: RaggedArray, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    if out is not None:
        return NotImplemented
    return np.max(a, axis, keepdims=keepdims) - np.min(a, axis, keepdims=keepdims)


@handles(np.histogram)
def _histogram(a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None) -> Any:
    if not isinstance(a, RaggedArray) or isinstance(bins, RaggedArray):
        return NotImplemented
    if isinstance(weights, RaggedArray) and weights._boxes.same(a._boxes):
        weights = weights._samples
    elif weights is not None:
        return NotImplemented
    return np.histogram(a._samples, bins, range, density, weights)


@handles(np.einsum)
def _einsum(subscripts: Any, *operands: Any, dtype: Any = None, optimize: Any = False, **others: Any) -> Any:
    """Add up products, as ``dot`` and ``weighted`` do, if one ragged operand has every axis."""
    if others or not isinstance(subscripts, str) or "->" not in subscripts:
        return NotImplemented
    *terms, result = re.split(",|->", subscripts.replace(" ", "").replace("...", "."))
    if len(terms) != len(operands):
        return NotImplemented

    def spelt(term: str, ndim: int) -> list[Any]:
        """Name the axes of an ellipsis by their distance from its end."""
        before, dots, after = term.partition(".")
        return [*before, *range(ndim - len(before + after) if dots else 0, 0, -1), *after]

    axes = [spelt(term, np.ndim(operand)) for term, operand in zip(terms, operands, strict=True)]
    every = {name for names in axes for name in names}
    ragged = [
        names for names, operand in zip(axes, operands, strict=True) if isinstance(operand, RaggedArray)
    ]
    order = next((names for names in ragged if set(names) == every), None)
    kept = spelt(result, len(result.replace(".", "")) + sum(isinstance(name, int) for name in every))
    if order is None or set(kept) - every or any(len(set(names)) < len(names) for names in (*axes, kept)):
        return NotImplemented
    dtype = np.result_type(*operands) if dtype is None else dtype
    factors = []
    for names, operand in zip(axes, operands, strict=True):
        turned = np.transpose(operand, [names.index(name) for name in order if name in names])
        factors.append(turned[tuple(slice(None) if name in names else None for name in order)])
    product = reduce(np.multiply, (factor.astype(dtype, copy=False) for factor in factors))
    summed = tuple(axis for axis, name in enumerate(order) if name not in kept)
    total = np.sum(product, summed).astype(dtype, copy=False) if summed else product
    left = [name for name in order if name in kept]
    return np.transpose(total, [left.index(name) for name in kept])


def count(
    array: RaggedArray, axis: Any = None, keepdims: bool = False, dtype: Any = None, skip: bool = False
) -> Any:
    """Count the true samples, or with ``skip`` those that are not NaN."""
    work = _Reduction(array, axis, skip)
    return work.finish(work.count(), dtype or np.int64, keepdims)


def _position_of(function: Callable[..., Any], a: RaggedArray, *args: Any, **options: Any) -> Any:
    """Search the padded form, in which the padding is made to lose."""
    name = function.__name__
    if a.dtype.kind in "biuf" and not (name.startswith("nan") and np.isnan(a._fill).all()):
        a = build(
            a._samples, a._boxes, np.full((1,) * a.ndim, _worst(a.dtype, name.endswith("max")), a.dtype)
        )
    return on_padded(name, function, (a, *args), options)


for _search in (np.argmin, np.argmax, np.nanargmin, np.nanargmax):
    HANDLERS[_search] = partial(_position_of, _search)
