"""Raw cells: little-endian values in C order."""

from __future__ import annotations

import math

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, as_array, outer, within
from crab_xarray.errors import ExtentsError, InvalidError
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.files import Buffer

_UNIT = 4096  # a smaller block is read whole rather than picked apart
_BATCH = 32 * 2**20


def check_length(length: int, extents: tuple[int, ...], dtype: np.dtype) -> None:
    if length != (needed := math.prod(extents) * dtype.itemsize):
        raise ExtentsError(
            f"the cell is {'shorter' if length < needed else 'longer'} than its extents: it has "
            f"{length:,} bytes, and {extents} of {dtype} need {needed:,}"
        )


def view_raw(cell: Buffer, extents: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """View a whole cell as an array."""
    if dtype.kind == "b":  # any byte but 0 is true; NumPy would count a 2 twice
        return np.asarray(np.ndarray(extents, np.uint8, cell) != 0)
    return np.ndarray(extents, dtype.newbyteorder("<"), cell)


class RawDecoder(Decoder):
    """Samples in C order, read by byte range. The blob has exactly their length."""

    def __init__(self, blob: Blob, shape: tuple[int, ...], dtype: np.dtype) -> None:
        check_length(blob.size, shape, dtype)
        self._blob, self.shape, self.dtype = blob, shape, dtype

    def read(self, key: OuterKey) -> np.ndarray:
        if not self.shape:
            return view_raw(self._blob.read(), (), self.dtype).copy()
        # Split the axes: those up to `last` choose which units to fetch, and a unit is fetched whole.
        last = len(self.shape) - 1
        while last and (len(key[last]) == self.shape[last] or self._bytes(last) <= _UNIT):
            last -= 1
        unit, along = self._bytes(last + 1), key[last]
        out = np.empty([len(positions) for positions in key], self.dtype)
        rows = out.reshape(-1, *out.shape[last:])
        bases = np.zeros(1, np.int64)
        for axis in range(last):
            bases = np.add.outer(bases, as_array(key[axis]) * self._bytes(axis + 1)).ravel()
        windows = [(start, stop, *within(along, start, stop)) for start, stop in self._windows(along, unit)]
        parts = [(row, base, window) for row, base in enumerate(bases.tolist()) for window in windows]
        batch = max(1, _BATCH // max((stop - start) * unit for start, stop, _, _ in windows))
        for first in range(0, len(parts), batch):
            some = parts[first : first + batch]
            found = self._blob._read_ranges([(base + w[0] * unit, base + w[1] * unit) for _, base, w in some])
            for (row, _, (start, stop, which, inner)), data in zip(some, found, strict=True):
                block = view_raw(data, (stop - start, *self.shape[last + 1 :]), self.dtype)
                rows[row, which] = outer(block, (inner, *key[last + 1 :]))
        return out

    def _bytes(self, axis: int) -> int:
        return math.prod(self.shape[axis:]) * self.dtype.itemsize

    @staticmethod
    def _windows(positions: range | np.ndarray, unit: int) -> list[tuple[int, int]]:
        """Cover the positions with windows that skip large gaps and are of bounded size."""
        if isinstance(positions, range) and (positions.step - 1) * unit <= _UNIT:
            runs = [(positions[0], positions[-1] + 1)]
        else:
            at = as_array(positions)
            cuts = np.flatnonzero((np.diff(at) - 1) * unit > _UNIT)
            runs = list(zip(at[np.r_[0, cuts + 1]].tolist(), (at[np.r_[cuts, -1]] + 1).tolist(), strict=True))
        most = max(1, _BATCH // unit)
        return [(start, min(start + most, stop)) for low, stop in runs for start in range(low, stop, most)]


def open_raw(blob: Blob, declared: Declared | None) -> Decoder:
    if declared is None:
        raise InvalidError("raw bytes do not say what they hold; pass an array")
    return RawDecoder(blob, declared.extents, declared.dtype)
