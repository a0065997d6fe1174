"""A stack that is read as a `RaggedArray`, and the chunks that suit it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crab_xarray.backend.fit import Fit
from crab_xarray.backend.stack import CHUNK_BYTES, DataStack, RegionStack, true_boxes
from crab_xarray.codecs.base import OuterKey, as_array
from crab_xarray.ragged.array import RaggedArray

# A block is made dense to be saved, and for an operation that has no ragged form.
_PADDED_BYTES = 16 * CHUNK_BYTES


@dataclass(frozen=True, eq=False)
class RaggedStack:
    """The true samples of ``padded``. ``ragged_axes`` are those of the whole stack, also in a subset."""

    padded: DataStack | RegionStack
    extents: np.ndarray
    fit: Fit
    ragged_axes: tuple[int, ...]

    @classmethod
    def of(cls, padded: DataStack | RegionStack, extents: np.ndarray, fit: Fit) -> RaggedStack:
        _, counts = true_boxes(extents, fit, tuple(map(range, padded.shape)))
        axes = np.flatnonzero((counts != padded.shape[1:]).any(axis=0)) + 1
        return cls(padded, extents, fit, tuple(axes.tolist()))

    @property
    def token(self) -> str:
        return f"{self.padded.token}-ragged-{self.dtype}"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.padded.shape

    @property
    def dtype(self) -> np.dtype:
        return self.padded.dtype

    def subset(self, key: OuterKey) -> tuple[RaggedStack, OuterKey]:
        padded, own = self.padded.subset(key)
        return replace(self, padded=padded, extents=self.extents[as_array(key[0])]), own

    def sizes(self, key: OuterKey) -> np.ndarray:
        """Count each entry's true samples in an ascending selection."""
        return np.asarray(true_boxes(self.extents, self.fit, key)[1].prod(axis=1, dtype=float))

    def true_bytes(self, key: OuterKey) -> int:
        return int(self.sizes(key).sum()) * self.dtype.itemsize

    def read(self, key: OuterKey, chunked: bool = False) -> RaggedArray:
        starts, counts = true_boxes(self.extents, self.fit, key)
        return RaggedArray(
            self.padded.read_true(key, starts, counts, chunked),
            counts,
            self.padded.fill if isinstance(self.padded, DataStack) else 0,
            shape=tuple(map(len, key)),
            starts=starts,
            ragged_axes=self.ragged_axes,
        )

    def example(self, axes: Sequence[int]) -> Any:
        """Give an empty array like a selection that keeps these axes."""
        shape = [int(axis not in axes) for axis in range(len(self.shape))]
        extents = np.zeros((shape[0], len(shape) - 1), np.int64)
        empty = RaggedArray(np.empty(0, self.dtype), extents, shape=shape, ragged_axes=self.ragged_axes)
        return empty[tuple(0 if size else slice(None) for size in shape)]


def entries_per_chunk(sizes: np.ndarray, room: int, most: int) -> int:
    """Give a number of entries, at most ``most``, such that no chunk has more true samples than ``room``.

    All chunks hold the same number, since Zarr can store no others.
    """
    count = max(min(most, len(sizes)), 1)
    while count > 1:
        fullest = np.add.reduceat(sizes, np.arange(0, len(sizes), count)).max()
        if fullest <= room:
            break
        count = max(min(count - 1, int(count * max(room / fullest, 0.5))), 1)
    return count


def ragged_chunks(stack: RaggedStack) -> list[int] | None:
    """Give chunks of whole entries, or None if an entry is too large to be one."""
    sizes, itemsize = stack.sizes(tuple(map(range, stack.shape))), stack.dtype.itemsize
    padded = max(math.prod(stack.shape[1:]) * itemsize, 1)
    if sizes.max(initial=0) * itemsize > CHUNK_BYTES or padded > _PADDED_BYTES:
        return None
    return [
        entries_per_chunk(sizes, CHUNK_BYTES // itemsize, _PADDED_BYTES // padded),
        *(max(n, 1) for n in stack.shape[1:]),
    ]
