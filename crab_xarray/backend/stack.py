"""Entries and their regions as one padded array, read by outer selection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.fit import Fit, resample
from crab_xarray.codecs.base import OuterKey, Positions, as_array, count_below, outer, within
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import InvalidError, PaddingWarning, naming, warn
from crab_xarray.model.columnar import box, corner
from crab_xarray.model.domain import Scale
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.cache import INDEXES

_WASTE_BYTES = 10**9


def padded_dtype(dtype: np.dtype) -> np.dtype:
    """Give the type in which padding can be NaN."""
    return dtype if dtype.kind in "fc" else np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


@dataclass
class _Tally:
    """What this process has read of one stack."""

    samples: int = 0
    real: int = 0
    warned: bool = False


@dataclass(frozen=True, eq=False)
class DataStack:
    """The ``data`` variable: ``data_rows`` along the first axis. Equal tokens mean equal values."""

    token: str
    shape: tuple[int, ...]
    dtype: np.dtype
    data_rows: DataRows
    fit: Fit = field(default_factory=Fit)
    fill: float = 0
    unpack: bool = False

    def subset(self, key: OuterKey) -> tuple[DataStack, OuterKey]:
        """Give a stack of just the entries that a selection needs, and the same selection from it."""
        shape = (len(key[0]), *self.shape[1:])
        return replace(self, shape=shape, data_rows=self.data_rows.take(as_array(key[0]))), (
            range(shape[0]),
            *key[1:],
        )

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        """Give a selection, with the fill wherever an entry has no sample."""
        lengths, starts, counts = tuple(map(len, key)), *self.layout(key)
        self._note_padding(math.prod(lengths), int(counts.prod(axis=1).sum()))
        pieces = self.pieces(key, counts, chunked)
        if lengths[0] == 1 and tuple(counts[0]) == lengths[1:] and counts.all():
            values = self._cast(key[0][0], next(pieces)[1])
            return np.require(values, self.dtype, "W")[None]
        out = np.full(lengths, self.fill, self.dtype) if self.fill else np.zeros(lengths, self.dtype)
        for j, values in pieces:
            where = box(starts[j], starts[j] + counts[j]) if self.fit.sizes else corner(values.shape)
            out[j, ...][where] = self._cast(key[0][j], values)
        return out

    def layout(self, key: OuterKey) -> tuple[np.ndarray, np.ndarray]:
        """Give where each entry's samples start in a selection, and how many it has there, by axis."""
        starts, stops = self.fit.placement(self.data_rows.extents[as_array(key[0]), : len(key) - 1])
        for axis, positions in enumerate(key[1:]):
            stops[:, axis] = count_below(positions, starts[:, axis] + stops[:, axis])
            starts[:, axis] = count_below(positions, starts[:, axis])
        return starts, stops - starts

    def pieces(self, key: OuterKey, counts: np.ndarray, chunked: bool) -> Iterator[tuple[int, np.ndarray]]:
        """Give the place of each entry that has samples in a selection, and their stored values."""
        which, inner = as_array(key[0]), key[1:]
        small, seen = self.data_rows.is_small(which), counts.all(axis=1)
        uncut = not self.fit.sizes and tuple(map(len, inner)) == self.shape[1:]
        batch = np.flatnonzero(small & seen).tolist()
        for place, whole in self.data_rows.views(which[batch]):
            j = batch[place]
            yield j, whole if uncut else self._fitted(which[j], inner, partial(outer, whole))
        for j in np.flatnonzero(~small & seen).tolist():
            yield j, self._fitted(which[j], inner, partial(self.data_rows.part, which[j], chunked=chunked))

    def _fitted(self, i: int, key: OuterKey, fetch: Callable[[OuterKey], np.ndarray]) -> np.ndarray:
        shape = self.data_rows.shape(i)
        (offsets,), (sizes,) = (part.tolist() for part in self.fit.placement(np.array([shape], np.int64)))
        own = tuple(within(k, a, a + n)[1] for k, a, n in zip(key, offsets, sizes, strict=True))
        return resample(fetch, own, shape, sizes) if self.fit.resizes else fetch(own)

    def _cast(self, i: int, values: np.ndarray) -> np.ndarray:
        """Unpack stored values, and check that the stack's type holds them."""
        wide = values.dtype.kind in "iu" and values.itemsize == 8 and self.dtype.kind == "f"
        if wide and not self.unpack and values.size and max(int(values.max()), -int(values.min())) > 2**53:
            raise InvalidError(
                f"{self.data_rows.where(i)}: NaN padding would round its integers; open with mask_and_scale=False"
            )
        return self.data_rows.layout_of(i).unpack(values) if self.unpack else values

    def _note_padding(self, samples: int, real: int) -> None:
        """Add up this process's reads, since under Dask no single one is large."""
        tally = INDEXES.get((self.token, "padding"), _Tally, lambda _: 500)
        tally.samples, tally.real = tally.samples + samples, tally.real + real
        large = tally.samples * self.dtype.itemsize > _WASTE_BYTES
        if large and tally.real * 10 < tally.samples and not tally.warned and not self.fit.sizes:
            tally.warned = True
            warn(
                PaddingWarning,
                f"over 1 GB was read, and {1 - tally.real / tally.samples:.0%} of it is padding. Deposit.map, "
                "Deposit.measure and shape= work on entries at their true size, at a fraction of the cost",
            )


@dataclass(frozen=True, eq=False)
class RegionStack:
    """The ``mask`` or ``labels`` variable."""

    token: str
    shape: tuple[int, ...]
    dtype: np.dtype
    raster: Raster

    def subset(self, key: OuterKey) -> tuple[RegionStack, OuterKey]:
        shape = (len(key[0]), *self.shape[1:])
        return replace(self, shape=shape, raster=self.raster.within(key)), (range(shape[0]), *key[1:])

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        return self.raster.paint(key, self.dtype)


@dataclass(frozen=True)
class AxisValues:
    """The coordinate of an axis too long to hold in memory."""

    scale: Scale
    positions: range

    @property
    def token(self) -> str:
        return repr(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.positions),)

    @property
    def dtype(self) -> np.dtype:
        return self.scale.at([0]).dtype

    def subset(self, key: OuterKey) -> tuple[AxisValues, OuterKey]:
        return self, key

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.scale.at(self.positions.start + self.positions.step * places)

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        return self.at(as_array(key[0]))


Stack = DataStack | RegionStack | AxisValues
Parts = tuple[tuple[Positions, Any], ...]


def ascending(key: Any, size: int) -> tuple[Positions, Any]:
    """Split an indexer into ascending, distinct positions, and what restores its own order."""
    if isinstance(key, slice | range):
        positions = range(size)[key] if isinstance(key, slice) else key
        return (positions, slice(None)) if positions.step > 0 else (positions[::-1], slice(None, None, -1))
    if np.ndim(key) == 0:
        return range(position := range(size)[key], position + 1), 0
    if len(key) and not -size <= key.min() <= key.max() < size:
        raise IndexError(f"an index is out of bounds for an axis of size {size}")
    distinct, order = np.unique(np.where(key < 0, key + size, key), return_inverse=True)
    return distinct, slice(None) if np.array_equal(distinct, key) else order


def own_share(stack: Stack, key: Sequence[Any]) -> tuple[Stack, Parts]:
    """Give only as much of a stack as an outer selection needs, and that selection from it."""
    positions, orders = zip(*map(ascending, key, stack.shape), strict=True)
    stack, positions = stack.subset(positions)
    return stack, tuple(zip(positions, orders, strict=True))


def read_outer(stack: Stack, parts: Parts, label: str, chunked: bool = False) -> np.ndarray:
    """Read an outer selection, whose axes are as `ascending` gives them."""
    orders = [order for _, order in parts]
    lengths = (len(order if isinstance(order, np.ndarray) else positions) for positions, order in parts)
    with naming(label):
        check_allocation(math.prod(lengths) * stack.dtype.itemsize)
    values = stack.read(tuple(positions for positions, _ in parts), chunked)
    for axis, order in enumerate(orders):
        if isinstance(order, np.ndarray):
            values = values.take(order, axis)
    return values[(*(slice(None) if isinstance(order, np.ndarray) else order for order in orders), ...)]
