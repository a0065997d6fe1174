"""Entries and their regions as one padded array, read by outer selection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from crab_xarray.annotations.raster import Raster
from crab_xarray.backend import flat
from crab_xarray.backend.fit import Fit, resample
from crab_xarray.codecs.base import OuterKey, Positions, as_array, count_below, outer, within
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import InvalidError, PaddingWarning, naming, warn
from crab_xarray.model.clock import Clock
from crab_xarray.model.columnar import box, corner
from crab_xarray.model.domain import Scale
from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged.boxes import c_strides, paint
from crab_xarray.storage.cache import INDEXES

CHUNK_BYTES = 32 * 2**20
_WASTE_BYTES = 10**9


def padded_dtype(dtype: np.dtype) -> np.dtype:
    """Give the type in which padding can be NaN."""
    return dtype if dtype.kind in "fc" else np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


def true_boxes(extents: np.ndarray, fit: Fit, key: OuterKey) -> tuple[np.ndarray, np.ndarray]:
    """Give where each entry's samples start in a selection, and how many it has there, by axis."""
    starts, stops = fit.placement(extents[as_array(key[0]), : len(key) - 1])
    if not fit.sizes and all(isinstance(part, range) and part == range(len(part)) for part in key[1:]):
        return starts, np.minimum(stops, np.array([len(part) for part in key[1:]], np.int64))
    for axis, positions in enumerate(key[1:]):
        stops[:, axis] = count_below(positions, starts[:, axis] + stops[:, axis])
        starts[:, axis] = count_below(positions, starts[:, axis])
    return starts, stops - starts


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
        lengths, starts, counts = tuple(map(len, key)), *true_boxes(self.data_rows.extents, self.fit, key)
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

    def read_true(self, key: OuterKey, starts: np.ndarray, counts: np.ndarray, chunked: bool) -> np.ndarray:
        """Give the true samples of a selection, entry after entry. Their boxes are as `true_boxes` gives."""
        which, stored = as_array(key[0]), [layout.dtype for layout in self.data_rows.layouts]
        plain = not self.unpack and all(dtype == self.dtype or dtype.itemsize < 8 for dtype in stored)
        whole = not self.fit.sizes and np.array_equal(counts, self.data_rows.extents[which, : len(key) - 1])
        if plain and whole and flat.can_read(self.data_rows, which):
            return flat.read(self.data_rows, which, self.dtype)
        edges = [0, *np.cumsum(counts.prod(axis=1)).tolist()]
        out = np.empty(edges[-1], self.dtype)
        for j, values in self.pieces(key, counts, chunked):
            out[edges[j] : edges[j + 1]] = (values if plain else self._cast(key[0][j], values)).ravel()
        return out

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
                f"over 1 GB was read, and {1 - tally.real / tally.samples:.0%} of it is padding. Open with "
                "ragged=True to work on entries at their true size, at a fraction of the cost, as Deposit.map "
                "and Deposit.measure do; shape= brings them to one size",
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

    def read_true(self, key: OuterKey, starts: np.ndarray, counts: np.ndarray, chunked: bool) -> np.ndarray:
        """Paint just the true samples of a selection, entry after entry."""
        regions = self.raster.within(key)
        order = np.argsort(regions.entry, kind="stable")
        entry, sizes, strides = regions.entry[order], counts.prod(axis=1), c_strides(counts)
        lower, upper = np.empty((2, len(entry), len(key) - 1), np.int64)
        for axis, positions in enumerate(key[1:]):
            for own, bound in ((lower, regions.lower), (upper, regions.upper)):
                placed = count_below(positions, bound[order, axis]) - starts[entry, axis]
                own[:, axis] = np.clip(placed, 0, counts[entry, axis])
        numbers, sides = regions.number[order].astype(self.dtype), np.maximum(upper - lower, 0)
        # The lowest region of an entry often covers it, and all those are painted in one step.
        ground = (sides == counts[entry]).all(axis=1) & (np.diff(entry, prepend=-1) > 0)
        values = np.zeros(len(counts), self.dtype)
        values[entry[ground]] = numbers[ground]
        out = values.repeat(sizes)
        entry, lower, sides, numbers = (column[~ground] for column in (entry, lower, sides, numbers))
        first = (np.cumsum(sizes) - sizes)[entry] + (lower * strides[entry]).sum(axis=1)
        paint(out, first, strides[entry], sides, numbers)
        return out


@dataclass(frozen=True)
class AxisValues:
    """The coordinate of an axis too long to hold in memory."""

    scale: Scale | Clock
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


class Stack(Protocol):
    """An array that is read by ascending outer selections. Equal tokens mean equal values."""

    @property
    def token(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def subset(self, key: OuterKey) -> tuple[Stack, OuterKey]: ...

    def read(self, key: OuterKey, chunked: bool = False) -> Any: ...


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


def read_outer(stack: Stack, parts: Parts, label: str, chunked: bool = False) -> Any:
    """Read an outer selection, whose axes are as `ascending` gives them."""
    orders = [order for _, order in parts]
    lengths = (len(order if isinstance(order, np.ndarray) else positions) for positions, order in parts)
    key = tuple(positions for positions, _ in parts)
    true_bytes = getattr(stack, "true_bytes", None)
    with naming(label):
        check_allocation(true_bytes(key) if true_bytes else math.prod(lengths) * stack.dtype.itemsize)
    values = stack.read(key, chunked)
    if all(isinstance(order, slice) and order.step is None for order in orders):
        return values
    for axis, order in enumerate(orders):
        if isinstance(order, np.ndarray):
            values = values.take(order, axis)
    return values[(*(slice(None) if isinstance(order, np.ndarray) else order for order in orders), ...)]
