"""Reductions of ``data`` as it was read, from its true samples in their stored type.

Skipping NaN padding gives what leaving it out gives, so a padded stack takes this route too, unseen.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from crab_xarray.backend.ragged_stack import RaggedStack, entries_per_chunk
from crab_xarray.backend.stack import CHUNK_BYTES, DataStack, Stack, ascending, own_share, read_outer
from crab_xarray.errors import naming
from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged.array import RaggedArray
from crab_xarray.ragged.reductions import count

NAMES = ("count", "sum", "mean", "std", "var", "min", "max", "median")
_BATCH = 12 * 2**20  # bytes; much more and the allocator takes fresh pages for every block
_THREADS = 8


def true_form(stack: Stack, key: Sequence[Any]) -> RaggedStack | None:
    """Give a ragged stack from which a selection reduces as it does from this one, skipping NaN."""
    if any(isinstance(part, np.ndarray) for part in key[1:]):
        return None  # picked samples need not lie together
    if isinstance(stack, RaggedStack):
        return stack if isinstance(stack.padded, DataStack) else None
    if isinstance(stack, DataStack) and math.isnan(stack.fill):
        return RaggedStack.of(stack, stack.data_rows.extents[:, : len(stack.shape) - 1], stack.fit)
    return None


def as_stored(stack: RaggedStack) -> RaggedStack:
    """Read integers that are floats only for the sake of NaN padding as they are."""
    padded = stack.padded
    if not isinstance(padded, DataStack) or padded.unpack or not len(padded.data_rows):
        return stack
    stored = padded.data_rows.layouts[0].dtype
    narrow = stored.kind in "biu" and stored.itemsize <= 4
    return replace(stack, padded=replace(padded, dtype=stored, fill=0)) if narrow else stack


def entry_sizes(stack: RaggedStack, key: Sequence[Any]) -> np.ndarray:
    """Count the true samples of each entry of an outer selection, in the selection's order."""
    parts = list(map(ascending, key, stack.shape))
    return np.atleast_1d(stack.sizes(tuple(positions for positions, _ in parts))[parts[0][1]])


@dataclass(frozen=True)
class Reducer:
    """One of `NAMES` over axes that a block holds whole. It gives ``dtype``, and pads if ``dense``."""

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


def batch_size(stack: RaggedStack, key: Sequence[Any], shape: Sequence[int], reducer: Reducer) -> int:
    """Give how many entries to read at once, for a selection that has the entry axis."""
    each = 0 if 0 in reducer.axes or not reducer.dense else reducer.result_bytes((1, *shape[1:]))
    return entries_per_chunk(entry_sizes(stack, key), _BATCH // stack.dtype.itemsize, CHUNK_BYTES // max(each, 1))


def reduce_now(
    stack: RaggedStack, key: Sequence[Any], shape: Sequence[int], label: str, reducer: Reducer
) -> Any:
    """Reduce a selection without Dask, some entries at a time if they stay apart."""
    stack, batches = as_stored(stack), [key[0]]
    if reducer.dense:
        with naming(label):
            check_allocation(reducer.result_bytes(shape))
    if not isinstance(key[0], int | np.integer) and 0 not in reducer.axes:
        step = batch_size(stack, key, shape, reducer)
        batches = [key[0][first : first + step] for first in range(0, shape[0], step)]

    def work(entries: Any) -> Any:
        return reducer(read_outer(*own_share(stack, [entries, *key[1:]]), label))

    if len(batches) == 1:
        return work(batches[0])
    pool = ThreadPoolExecutor(min(CPU_COUNT, _THREADS))
    try:
        return np.concatenate(list(pool.map(work, batches)))
    finally:
        pool.shutdown(cancel_futures=True)


def merged(chunks: Sequence[int], most: int) -> tuple[int, ...]:
    """Join neighbouring chunks, up to a size."""
    step = max(most // max(*chunks, 1), 1)
    return tuple(sum(chunks[first : first + step]) for first in range(0, len(chunks), step))
