"""Ragged arrays as the blocks of a Dask array.

Dask has registries for most of what it needs. A few of its functions never show a block to its type, and
would count padding or forget that a result is ragged. Those are wrapped, for ragged blocks alone.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import dask.array as da
import numpy as np
from dask.array import dispatch, reductions
from dask.array.utils import meta_from_array
from dask.sizeof import sizeof
from numpy.lib.array_utils import normalize_axis_tuple

from crab_xarray.ragged.array import RaggedArray, on_padded
from crab_xarray.ragged.indexing import only_found
from crab_xarray.ragged.reductions import count


def holds_ragged(array: Any) -> bool:
    """Tell whether an array is ragged, or is a Dask array whose blocks may be."""
    return isinstance(meta_from_array(array) if isinstance(array, da.Array) else array, RaggedArray)


def made_dense(array: Any, operation: str) -> Any:
    """Give the padded form as lazily as the array is, with the warning that names an operation."""
    dense = partial(_dense_block, operation=operation)
    if isinstance(array, da.Array):
        return array.map_blocks(dense, meta=np.empty((0,) * array.ndim, array.dtype))
    return dense(array)


def _dense_block(block: Any, operation: str) -> Any:
    return on_padded(operation, np.asarray, (block,), {})


def without_made_up(array: Any, axis: int, found: np.ndarray) -> Any:
    """Turn the positions on an axis that reindexing has not ``found`` into padding."""
    between = np.maximum.accumulate(found) & np.maximum.accumulate(found[::-1])[::-1]
    if not isinstance(array, da.Array):
        return only_found(array, found, between, axis)
    marks = [
        part for mark in (found, between) for part in (da.from_array(mark, (array.chunks[axis],)), (axis,))
    ]
    axes, meta = tuple(range(array.ndim)), only_found(meta_from_array(array), found[:0], found[:0], axis)
    return da.blockwise(only_found, axes, array, axes, *marks, axis=axis, meta=meta)


def _full_like(original: Any, a: da.Array, fill_value: Any, *args: Any, **options: Any) -> Any:
    """xarray counts integers and booleans by adding up an array like theirs."""
    if args or options.keys() - {"dtype"}:
        return original(a, fill_value, *args, **options)
    like = partial(np.full_like, fill_value=fill_value, **options)
    return a.map_blocks(like, meta=like(meta_from_array(a)))


def _nanquantile(original: Any, a: da.Array, q: Any, axis: Any = None, **options: Any) -> Any:
    """Along a single axis Dask would sort the padded block itself, so give it two."""
    if axis is None or options.get("keepdims") or options.get("weights") is not None:
        return original(a, q, axis, **options)
    return original(a[..., None], q, (*normalize_axis_tuple(axis, a.ndim), a.ndim), **options)


def _median(original: Any, a: da.Array, axis: Any = None, keepdims: bool = False, **options: Any) -> Any:
    """Dask refuses a median of everything, for its size. The true samples are few, as for a quantile."""
    return original(a, tuple(range(a.ndim)) if axis is None else axis, keepdims, **options)


def _var(
    original: Any,
    a: da.Array,
    axis: Any = None,
    dtype: Any = None,
    keepdims: bool = False,
    ddof: float = 0,
    split_every: Any = None,
    out: Any = None,
) -> Any:
    """Dask would merge in the NaN mean of a block with no true sample. A real NaN stays, in its own moment."""
    return da.reduction(
        a,
        partial(reductions.moment_chunk, implicit_complex_dtype=dtype is None and a.dtype.kind == "c"),
        partial(reductions.moment_agg, ddof=ddof),
        axis=axis,
        keepdims=keepdims,
        dtype=np.var(np.ones(1, a.dtype)).dtype if dtype is None else dtype,
        split_every=split_every,
        combine=partial(reductions.moment_combine, sum=np.nansum),
        name="var",
        out=out,
        concatenate=False,
    )


def _extreme(original: Any, a: da.Array, axis: Any = None, keepdims: bool = False, **options: Any) -> Any:
    """Dask does not try these on its empty example, and takes the result to be dense."""
    result = original(a, axis, keepdims, **options)
    meta = np.any(meta_from_array(a), axis, keepdims=keepdims)
    return result.map_blocks(np.copy, meta=meta.astype(a.dtype)) if holds_ragged(meta) else result


def _isin(original: Any, a: da.Array, test_elements: Any, *args: Any, **options: Any) -> Any:
    """Dask would flatten each block."""
    if args or isinstance(test_elements, da.Array):
        return original(a, test_elements, *args, **options)
    meta = meta_from_array(a).astype(bool)
    return a.map_blocks(np.isin, test_elements=np.asarray(test_elements), meta=meta, **options)


def _wrap(name: str, replacement: Callable[..., Any]) -> None:
    original = getattr(da, name)

    @wraps(original)
    def either(*args: Any, **options: Any) -> Any:
        ragged = args and isinstance(args[0], da.Array) and holds_ragged(args[0])
        return replacement(original, *args, **options) if ragged else original(*args, **options)

    either.__module__ = da.__name__  # where pickle finds it
    setattr(da, name, either)


da.register_chunk_type(RaggedArray)
dispatch.concatenate_lookup.register(RaggedArray, np.concatenate)
dispatch.take_lookup.register(RaggedArray, np.take)
dispatch.numel_lookup.register(RaggedArray, count)
dispatch.nannumel_lookup.register(RaggedArray, partial(count, skip=True))
sizeof.register(RaggedArray, lambda a: a.nbytes + a._fill.nbytes + 2 * a._boxes.counts.nbytes)
_wrap("isin", _isin)
_wrap("full_like", _full_like)
_wrap("nanquantile", _nanquantile)
_wrap("median", _median)
_wrap("nanmedian", _median)
_wrap("var", _var)
reductions.var = da.var  # where `std` and the methods of an array find it
for _name in ("min", "max", "nanmin", "nanmax"):
    _wrap(_name, _extreme)
