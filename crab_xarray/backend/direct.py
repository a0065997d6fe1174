"""Reductions of ``data`` as it was read, from its true samples in their stored type.

Skipping NaN padding gives what leaving it out gives, so a padded stack takes this route too, unseen.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.lib.array_utils import normalize_axis_tuple

from crab_xarray.backend import shims
from crab_xarray.backend.ragged_stack import RaggedStack, entries_per_chunk
from crab_xarray.backend.selection import Selection
from crab_xarray.backend.stack import CHUNK_BYTES, DataStack
from crab_xarray.errors import naming
from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged.array import RaggedArray
from crab_xarray.ragged.reductions import count

_NAMES = {
    shims.reduction(name): name for name in ("count", "sum", "mean", "std", "var", "min", "max", "median")
}
_BATCH = 12 * 2**20  # bytes; much more and the allocator takes fresh pages for every block
_THREADS = 8


def _true_form(variable: xr.Variable) -> Selection | None:
    """Give a selection from a ragged stack that reduces as this variable does, skipping NaN."""
    selection = shims.selection_of(variable) if variable.size and variable.ndim else None
    if selection is None or any(isinstance(part, np.ndarray) for part in selection.key[1:]):
        return None  # picked samples need not lie together
    stack = selection.stack
    if isinstance(stack, RaggedStack):
        return selection if isinstance(stack.padded, DataStack) else None
    if isinstance(stack, DataStack) and math.isnan(stack.fill):
        extents = stack.data_rows.extents[:, : len(stack.shape) - 1]
        return replace(selection, stack=RaggedStack.of(stack, extents, stack.fit))
    return None


def _as_stored(selection: Selection) -> Selection:
    """Read integers that are floats only for the sake of NaN padding as they are."""
    stack = selection.stack
    assert isinstance(stack, RaggedStack) and isinstance(stack.padded, DataStack)
    padded, stored = stack.padded, stack.padded.data_rows.layouts[0].dtype
    if padded.unpack or stored.kind not in "biu" or stored.itemsize > 4:
        return selection
    return replace(selection, stack=replace(stack, padded=replace(padded, dtype=stored, fill=0)))


@dataclass(frozen=True)
class _Reducer:
    """One of `_NAMES` over axes that a block holds whole. It gives ``dtype``, and pads if ``dense``."""

    name: str
    axes: tuple[int, ...]
    dtype: np.dtype
    dense: bool
    ddof: float = 0
    min_count: int = 0

    @staticmethod
    def accepts(options: Mapping[str, Any]) -> bool:
        skips = options.get("skipna") is None or options["skipna"]
        return bool(skips) and options.keys() <= {"skipna", "ddof", "min_count"}

    def __call__(self, block: RaggedArray) -> Any:
        if self.name == "count":
            result = count(block, self.axes, skip=True)
        else:
            options = {"ddof": self.ddof} if self.ddof else {}
            result = getattr(np, f"nan{self.name}")(block, self.axes, **options)
        result = result.astype(self.dtype)
        # Stored integers have no NaN with which to say that there was nothing to compare.
        least = 1 if self.name in ("min", "max") and block.dtype != self.dtype else self.min_count
        if least:
            result = np.where(count(block, self.axes, skip=True) < least, np.nan, result)
        return np.asarray(result) if self.dense or not np.ndim(result) else result

    def result_bytes(self, shape: Sequence[int]) -> int:
        return (
            math.prod(size for axis, size in enumerate(shape) if axis not in self.axes) * self.dtype.itemsize
        )


def _batch_size(selection: Selection, reducer: _Reducer) -> int:
    """Give how many entries to read at once, for a selection that has the entry axis."""
    each = 0 if 0 in reducer.axes or not reducer.dense else reducer.result_bytes((1, *selection.shape[1:]))
    room = _BATCH // selection.stack.dtype.itemsize
    return entries_per_chunk(selection.entry_sizes(), room, CHUNK_BYTES // max(each, 1))


def _reduce_now(selection: Selection, reducer: _Reducer) -> Any:
    """Reduce a selection without Dask, some entries at a time if they stay apart."""
    selection, shape = _as_stored(selection), selection.shape
    if reducer.dense:
        with naming(selection.label):
            check_allocation(reducer.result_bytes(shape))
    apart = 0 in selection.axes and 0 not in reducer.axes
    if not apart or (step := _batch_size(selection, reducer)) >= shape[0]:
        return reducer(selection.read())

    def work(first: int) -> Any:
        return reducer(selection.read(slice(first, first + step)))

    pool = ThreadPoolExecutor(min(CPU_COUNT, _THREADS))
    try:
        return np.concatenate(list(pool.map(work, range(0, shape[0], step))))
    finally:
        pool.shutdown(cancel_futures=True)


def _merged(chunks: Sequence[int], most: int) -> tuple[int, ...]:
    """Join neighbouring chunks, up to a size."""
    step = max(most // max(*chunks, 1), 1)
    return tuple(sum(chunks[first : first + step]) for first in range(0, len(chunks), step))


def _padded(array: Any) -> Any:
    """Give the padded form of a result, as lazily as it is."""
    if isinstance(array, da.Array):
        return array.map_blocks(np.asarray, meta=np.empty((0,) * array.ndim, array.dtype))
    return np.asarray(array)


def _reduce(
    variable: xr.Variable, selection: Selection, func: Any, _: Any, axis: Any = None, **options: Any
) -> Any:
    """Stand in for ``func``, which is one of xarray's reductions, without looking at the padded values."""
    ndim, chunks = variable.ndim, variable.chunks
    shape, dtype = (2,) * ndim, variable.dtype
    # A spare axis, since Dask takes no median of a whole dense array.
    example = np.ones(shape, dtype) if chunks is None else da.ones((*shape, 2), dtype=dtype)
    axes = tuple(range(ndim)) if axis is None else normalize_axis_tuple(axis, ndim)
    reducer = _Reducer(
        _NAMES[func],
        axes,
        func(example, axis=axis if chunks is None else axes, **options).dtype,  # bottleneck changes it
        not shims.is_ragged(variable),
        options.get("ddof", 0),
        options.get("min_count") or 0,
    )
    if chunks is None:
        return _reduce_now(selection, reducer)
    # Chunks that may be padded hold so few samples that Dask's own work would outweigh them.
    read, split = chunks, any(len(chunks[axis]) > 1 for axis in axes)
    selection = selection if split else _as_stored(selection)
    if 0 in selection.axes:
        read = (_merged(chunks[0], _batch_size(selection, reducer)), *chunks[1:])
    blocks = selection.chunked(read)
    if split:
        result = func(blocks, axis=axis, **options)
        result = _padded(result) if reducer.dense else result
    else:
        meta = reducer(da.utils.meta_from_array(blocks))
        result = blocks.map_blocks(reducer, drop_axis=axes, meta=meta, token=reducer.name)
    return result if read == chunks or 0 in axes else result.rechunk({0: chunks[0]})


class DirectVariable(shims.LazyVariable):
    """A variable of a stack, which is reduced without its padding for as long as it is as it was read."""

    __slots__ = ()

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.chunks is None and shims.is_ragged(self):
            self.load()  # xarray would pad its copy
        super().__setitem__(key, value)

    def reduce(  # type: ignore[override]
        self,
        func: Any,
        dim: Any = None,
        axis: Any = None,
        keep_attrs: Any = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Any:
        known = isinstance(func, Hashable) and func in _NAMES and _Reducer.accepts(options)
        if known and _NAMES[func] == "count" and self.chunks is not None:
            known = shims.is_ragged(self)  # counting padded chunks is known to give the padding warning
        some_axes = all(asked is None or np.size(asked) for asked in (dim, axis))
        if not (known and some_axes) or (selection := _true_form(self)) is None:
            return super().reduce(func, dim, axis, keep_attrs, keepdims, **options)
        hollow = xr.Variable(self.dims, np.broadcast_to(False, self.shape), self.attrs)
        directly = partial(_reduce, self, selection, func)
        return hollow.reduce(directly, dim, axis, keep_attrs, keepdims, **options)

    def quantile(self, *args: Any, **options: Any) -> Any:
        skipna = args[4] if len(args) > 4 else options.get("skipna")
        skips = skipna is None or skipna
        if shims.is_ragged(self) or not skips or (selection := _true_form(self)) is None:
            return super().quantile(*args, **options)
        data = selection.read() if self.chunks is None else selection.chunked(self.chunks)
        result = xr.Variable(self.dims, data, self.attrs).quantile(*args, **options)
        return result.copy(data=_padded(result.data))
