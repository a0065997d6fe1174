"""Painting regions onto a selection of samples, and finding the boxes in a label image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from crab_xarray.annotations.box_index import BoxIndex, boxes_of
from crab_xarray.codecs.base import Positions, as_array, count_below


@dataclass(frozen=True)
class Raster:
    """Regions in sample positions, sorted by entry and then from the bottom up."""

    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    number: np.ndarray

    @classmethod
    def of(cls, entry: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Raster:
        """Number regions from 1; the smaller lies on top, then the higher number."""
        if (entry[1:] > entry[:-1]).all():
            return cls(entry, lower, upper, np.arange(1, len(entry) + 1, dtype=np.int32))
        sides = upper - lower
        volume = np.prod(sides.astype(float), axis=1)
        exact = np.prod(sides, axis=1) if volume.max(initial=0) < 2**62 else volume
        order = np.lexsort([-exact, entry])
        return cls(entry[order], lower[order], upper[order], (order + 1).astype(np.int32))

    @cached_property
    def _index(self) -> BoxIndex:
        return BoxIndex(self.entry, list(zip(self.lower.T, self.upper.T, strict=True)))

    def within(self, key: Sequence[Positions]) -> Raster:
        """Keep the regions that a selection may touch; entries are renumbered by their place in it."""
        spans = [(positions[0], positions[-1]) if len(positions) else (0, -1) for positions in key[1:]]
        place, rows = self._index.find(as_array(key[0]), spans)
        return Raster(place, self.lower[rows], self.upper[rows], self.number[rows])

    def paint(self, key: Sequence[Positions], dtype: np.dtype) -> np.ndarray:
        """Give the labels, or the mask, of an ascending outer selection."""
        out = np.zeros([len(positions) for positions in key], dtype)
        place, rows = boxes_of(self.entry, as_array(key[0]))
        for axis, positions in enumerate(key[1:]):
            lower, upper = (count_below(positions, bound[rows, axis]) for bound in (self.lower, self.upper))
            place, rows = place[upper > lower], rows[upper > lower]
        slices = [
            map(slice, count_below(positions, lower).tolist(), count_below(positions, upper).tolist())
            for positions, lower, upper in zip(key[1:], self.lower[rows].T, self.upper[rows].T, strict=True)
        ]
        for number, *where in zip(self.number[rows].tolist(), place.tolist(), *slices, strict=True):
            out[tuple(where)] = number
        return out

    def covers(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Tell which of some scattered samples lie in a region; their outer product may be vast."""
        out = np.zeros(points[0].shape, bool)
        for entry, *box in zip(self.entry, self.lower, self.upper, strict=True):
            inside = [(p >= a) & (p < b) for p, a, b in zip(points[1:], *box, strict=True)]
            out |= np.logical_and.reduce([points[0] == entry, *inside])
        return out


def label_boxes(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the non-zero labels of an array, in order, with the bounds of each."""
    where = np.nonzero(labels)
    codes, found = pd.factorize(labels[where], sort=True)
    lower = np.full((labels.ndim, len(found)), np.iinfo(np.int64).max)
    upper = np.zeros_like(lower)
    for axis, positions in enumerate(where):
        np.minimum.at(lower[axis], codes, positions)
        np.maximum.at(upper[axis], codes, positions + 1)
    return found, lower.T, upper.T
