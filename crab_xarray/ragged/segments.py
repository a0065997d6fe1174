"""Reducing each run of a flat buffer. Runs follow each other, and none is empty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# In samples. Temporaries should stay in the processor's cache, but each call of NumPy may wait for the GIL.
_BATCH, WIDE_BATCH = 2**20, 2**17
Kernel = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of samples, starts and lengths


def in_batches(
    kernel: Kernel, samples: np.ndarray, lengths: np.ndarray, dtype: Any, batch: int = _BATCH
) -> np.ndarray:
    out, ends = np.empty(len(lengths), dtype), np.cumsum(lengths)
    starts = ends - lengths
    edges = [*np.flatnonzero(np.diff(starts // batch, prepend=-1)).tolist(), len(lengths)]
    for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        low = starts[first]
        out[first:last] = kernel(samples[low : ends[last - 1]], starts[first:last] - low, lengths[first:last])
    return out


def _narrow_sums(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, most: int) -> np.ndarray:
    """Add unsigned values up to ``most`` in the narrowest type that is exact, which is the fastest."""
    return np.add.reduceat(values, starts, dtype=np.min_scalar_type(max(int(lengths.max()) * most, 2**8)))


def total(
    values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, skip: bool, dtype: np.dtype
) -> np.ndarray:
    """Add up, for a result of type ``dtype``."""
    kind = values.dtype.kind
    if kind == "b":
        return _narrow_sums(values.view(np.uint8), starts, lengths, 1)
    if kind == "u" and values.itemsize <= 2:
        return _narrow_sums(values, starts, lengths, 256**values.itemsize - 1)
    wide = np.result_type(dtype, np.float32) if dtype.kind in "fc" else dtype
    sums = np.add.reduceat(values, starts, dtype=wide)
    if skip and np.isnan(sums).any():
        sums = np.add.reduceat(np.where(np.isnan(values), 0, values), starts, dtype=wide)
    return sums


def present(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Count what is not NaN."""
    if not np.isnan(values.min()):
        return lengths
    return lengths - _narrow_sums(np.isnan(values).view(np.uint8), starts, lengths, 1).astype(np.int64)


def spread(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, skip: bool) -> np.ndarray:
    """Add up the squared deviations from each run's mean."""
    if values.dtype in (np.uint8, np.bool_):  # these sums are exact, so one pass is enough
        wide = values.astype(np.uint16)
        sums = _narrow_sums(wide, starts, lengths, 255).astype(np.float64)
        squares = _narrow_sums(np.square(wide, out=wide), starts, lengths, 255**2)
        return np.maximum(squares - sums * (sums / lengths), 0)
    values = values.astype(np.result_type(values.dtype, np.float64))
    sums, counts, missing = np.add.reduceat(values, starts), lengths, None
    if skip and np.isnan(sums).any():
        counts, missing = present(values, starts, lengths), np.isnan(values)
        values[missing] = 0
        sums = np.add.reduceat(values, starts)
    values -= (sums / counts).repeat(lengths)
    if missing is not None:
        values[missing] = 0
    values = np.abs(values) if values.dtype.kind == "c" else values
    return np.add.reduceat(np.square(values, out=values), starts)


def by_length(
    function: Callable[..., np.ndarray], samples: np.ndarray, lengths: np.ndarray, out: np.ndarray, skip: bool
) -> None:
    """Apply a function such as `numpy.median` to all runs of one length at once, along the last axis of ``out``."""
    if skip and (missing := np.isnan(samples)).any():
        samples, lengths = samples[~missing], in_batches(present, samples, lengths, np.int64)
    starts, order = np.cumsum(lengths) - lengths, np.argsort(lengths, kind="stable")
    for runs in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if len(runs) and (length := lengths[runs[0]]):
            out[..., runs] = function(sliding_window_view(samples, length)[starts[runs]], axis=1)
