"""Bringing entries to one size: ``shape=`` and ``fit=``."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import iadd

import numpy as np

from crab_xarray.codecs.base import OuterKey, Positions, as_array
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.axis_link import centre_offset
from crab_xarray.model.limits import check_allocation


@dataclass(frozen=True)
class Fit:
    """The size asked for on each axis, by number."""

    sizes: tuple[tuple[int, int], ...] = ()
    resizes: bool = False

    @classmethod
    def of(cls, shape: Mapping[str, int] | None, fit: str, dims: Sequence[str]) -> Fit:
        for name, size in (shape or {}).items():
            if not isinstance(size, numbers.Integral) or size < 1:
                raise InvalidError(f"shape[{name!r}] must be a positive whole number, not {quoted(size)}")
        sizes = tuple((axis, int(shape[name])) for axis, name in enumerate(dims) if shape and name in shape)
        return cls(sizes, bool(sizes) and fit == "resize")

    def placement(self, extents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give where each entry starts in the stack, and its size there before any cropping."""
        offsets, sizes = np.zeros_like(extents), extents.copy()
        for axis, length in self.sizes:
            if self.resizes:
                sizes[:, axis] = np.where(extents[:, axis] > 0, length, 0)
            else:
                offsets[:, axis] = centre_offset(length, extents[:, axis])
        return offsets, sizes


def _taps(positions: Positions, extent: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the samples that a triangle filter needs, and each tap's places among those and its weights.

    The filter is widened when shrinking, to avoid aliasing.
    """
    ratio = extent / size
    reach, centres = max(ratio, 1.0), (as_array(positions) + 0.5) * ratio
    count = 2 * math.ceil(reach) + 1
    check_allocation(len(positions) * count * 32)
    sources = np.floor(centres - reach).astype(np.int64)[:, None] + np.arange(count)
    weights = (
        np.maximum(1 - np.abs(sources + 0.5 - centres[:, None]) / reach, 0)
        * (sources >= 0)
        * (sources < extent)
    )
    # A tap of no weight must not bring in a NaN from next door.
    sources = np.where(weights > 0, sources, np.minimum(centres.astype(np.int64), extent - 1)[:, None])
    needed = np.unique(sources)
    return needed, np.searchsorted(needed, sources).T, (weights / weights.sum(axis=1, keepdims=True)).T


_small_taps = lru_cache(maxsize=512)(_taps)  # many small images have few distinct sides


def resample(
    fetch: Callable[[OuterKey], np.ndarray], key: OuterKey, extents: Sequence[int], sizes: Sequence[int]
) -> np.ndarray:
    """Give a selection from an entry as resized, in the entry's own type."""
    taps = {}
    for axis, (positions, extent, size) in enumerate(zip(key, extents, sizes, strict=True)):
        if size != extent:
            small = isinstance(positions, range) and max(extent, size) <= 512
            taps[axis] = (_small_taps if small else _taps)(positions, extent, size)  # type: ignore[arg-type]
    stored = values = fetch(tuple(taps[axis][0] if axis in taps else k for axis, k in enumerate(key)))
    for axis, (_, sources, weights) in taps.items():
        along = (-1, *[1] * (values.ndim - axis - 1))
        terms = (values.take(s, axis) * w.reshape(along) for s, w in zip(sources, weights, strict=True))
        values = reduce(iadd, terms)
    if taps and stored.dtype.kind in "biu":
        top = 1 if stored.dtype.kind == "b" else np.iinfo(stored.dtype).max
        values = np.minimum(np.rint(values), top if top < 2**53 else np.nextafter(float(top), 0))
    return values.astype(stored.dtype, copy=False)
