"""An outer selection from a stack that is yet to be read: what a lazy variable stands for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crab_xarray import graphs
from crab_xarray.backend.ragged_stack import RaggedStack
from crab_xarray.backend.stack import DataStack, Stack, ascending, own_share, read_outer


@dataclass(frozen=True, eq=False)
class Selection:
    """``indexers`` has an integer, a slice or an array for each axis. ``label`` names the stack in errors."""

    stack: Stack
    indexers: tuple[Any, ...]
    label: str

    @cached_property
    def key(self) -> list[Any]:
        """The indexers, with ranges for slices."""
        pairs = zip(self.indexers, self.stack.shape, strict=True)
        return [range(size)[part] if isinstance(part, slice) else part for part, size in pairs]

    @cached_property
    def axes(self) -> list[int]:
        """The axes of the stack that are kept."""
        return [axis for axis, part in enumerate(self.key) if not isinstance(part, int | np.integer)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.key[axis]) for axis in self.axes)

    def _share(self, slices: tuple[slice, ...]) -> tuple[Any, ...]:
        key = list(self.key)
        for axis, part in zip(self.axes, slices, strict=False):
            key[axis] = key[axis][part]
        return *own_share(self.stack, key), self.label

    def read(self, *slices: slice) -> Any:
        """Give the values, or those within slices of the first kept axes."""
        return read_outer(*self._share(slices))

    def chunked(self, chunks: Any) -> Any:
        """Give a Dask array, named by the files' fingerprint."""
        import dask.array as da

        stack, token = self.stack, self.stack.token
        chunks = da.core.normalize_chunks(chunks, self.shape, dtype=stack.dtype)
        several = any(len(sizes) > 1 for sizes in chunks)
        meta = np.empty((0,) * len(self.axes), stack.dtype)
        if isinstance(stack, RaggedStack) and self.axes:
            meta = stack.example(self.axes)

        def prepare(*slices: slice) -> tuple[Any, ...]:
            return *self._share(slices), several

        return graphs.blocks(
            token.partition("-")[0], (token, self.indexers), chunks, meta, read_outer, prepare
        )

    def entry_sizes(self) -> np.ndarray:
        """Count the true samples of each entry of a ragged stack, in the selection's order."""
        assert isinstance(self.stack, RaggedStack)
        parts = list(map(ascending, self.key, self.stack.shape))
        return np.atleast_1d(self.stack.sizes(tuple(positions for positions, _ in parts))[parts[0][1]])

    def same_ranges(self, other: Selection) -> bool:
        """Tell whether both take the same ranges of equal stacks."""
        ranges = all(isinstance(part, range) for part in (*self.key, *other.key))
        return ranges and self.key == other.key and self.stack == other.stack

    def is_whole(self) -> bool:
        """Tell whether these are entries just as they are stored: whole, and not fitted."""
        stack = self.stack.padded if isinstance(self.stack, RaggedStack) else self.stack
        if not isinstance(stack, DataStack) or stack.fit.sizes:
            return False
        needed = np.atleast_2d(stack.data_rows.extents[self.indexers[0]]).max(axis=0, initial=0).tolist()
        pairs = zip(self.key[1:], needed, strict=False)
        return all(isinstance(part, range) and part[:extent] == range(extent) for part, extent in pairs)
