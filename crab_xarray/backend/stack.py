"""Entries and their regions as one padded array, read by outer selection."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from crab_xarray.annotations.raster import Raster
from crab_xarray.backend.fit import Fit, resample
from crab_xarray.codecs.base import OuterKey, as_array, count_below, outer, within
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import InvalidError, warn
from crab_xarray.model.columnar import corner
from crab_xarray.model.domain import Scale
from crab_xarray.storage.cache import INDEXES

_WASTE_BYTES = 10**9


def padded_dtype(dtype: np.dtype) -> np.dtype:
    """Give the type in which padding can be NaN."""
    return dtype if dtype.kind in "fc" else np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


@dataclass
class _Tally:
    samples: int = 0
    real: int = 0
    warned: bool = False


@dataclass(frozen=True, eq=False)
class DataStack:
    """The ``data`` variable. Its first axis is the entry."""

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

    def read(self, key: OuterKey) -> np.ndarray:
        data_rows, which, inner = self.data_rows, as_array(key[0]), key[1:]
        lengths = tuple(map(len, key))
        extents = data_rows.extents[which, : len(inner)]
        offsets, sizes = self.fit.placement(extents)
        seen = np.ones(len(which), np.int64)
        for positions, offset, size in zip(inner, offsets.T, sizes.T, strict=True):
            seen *= count_below(positions, offset + size) - count_below(positions, offset)
        self._note_padding(math.prod(lengths), int(seen.sum()))

        small = data_rows.is_small(which)
        if len(which) == 1 and not small[0] and seen[0] == math.prod(lengths[1:]) and seen[0]:
            return self._place(which[0], None, inner, offsets[0], sizes[0])[1].astype(self.dtype, copy=False)[
                None
            ]
        out = np.full(lengths, self.fill, self.dtype) if self.fill else np.zeros(lengths, self.dtype)
        as_stored = not self.fit.sizes and all(
            isinstance(k, range) and k == range(n) for k, n in zip(inner, self.shape[1:], strict=True)
        )
        batch = np.flatnonzero(small & (seen > 0))
        for place, whole in data_rows.views(which[batch]):
            j = int(batch[place])
            if as_stored:
                out[j, ...][corner(whole.shape)] = self._present(which[j], whole)
            else:
                where, values = self._place(which[j], whole, inner, offsets[j], sizes[j])
                out[j, ...][where] = values
        for j in np.flatnonzero(~small & (seen > 0)).tolist():
            where, values = self._place(which[j], None, inner, offsets[j], sizes[j])
            out[j, ...][where] = values
        return out

    def _place(
        self, i: int, whole: np.ndarray | None, key: OuterKey, offsets: np.ndarray, sizes: np.ndarray
    ) -> tuple[tuple[slice, ...], np.ndarray]:
        """Give where an entry lies in a selection, and its values there."""
        spans = [within(k, a, a + n) for k, a, n in zip(key, offsets.tolist(), sizes.tolist(), strict=True)]
        own = tuple(positions for _, positions in spans)

        def fetch(part: OuterKey) -> np.ndarray:
            return self.data_rows.part(i, part) if whole is None else outer(whole, part)

        values = (
            resample(fetch, own, self.data_rows.shape(i), sizes.tolist()) if self.fit.resizes else fetch(own)
        )
        return tuple(where for where, _ in spans), self._present(i, values)

    def _present(self, i: int, values: np.ndarray) -> np.ndarray:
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
                f"over 1 GB was read, and {1 - tally.real / tally.samples:.0%} of it is padding. Deposit.map, "
                "Deposit.measure and shape= work on entries at their true size, at a fraction of the cost"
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

    def read(self, key: OuterKey) -> np.ndarray:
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

    def read(self, key: OuterKey) -> np.ndarray:
        return self.at(as_array(key[0]))


Stack = DataStack | RegionStack | AxisValues
