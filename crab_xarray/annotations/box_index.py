"""Finding the boxes near a window, without looking at every box of its entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

CROWDED = 500  # an entry with more boxes than this gets an index


def boxes_of(entry: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of a sorted ``entry`` that are wanted, each after its entry's place in ``wanted``."""
    first, last = np.searchsorted(entry, wanted), np.searchsorted(entry, wanted, "right")
    place = np.repeat(np.arange(len(wanted)), last - first)
    return place, np.arange(len(place)) + (last - np.cumsum(last - first))[place]


class _Intervals:
    """Intervals by start, in classes of like length so that a long one does not hide the short ones."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        classes = np.frexp((upper - lower).astype(float))[1] // 2
        order = np.lexsort([lower, classes])
        self._classes = [
            (rows, lower[rows], np.maximum.accumulate(upper[rows]))
            for rows in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1)
        ]

    def near(self, least: Any, most: Any) -> list[np.ndarray]:
        return [
            rows[reach.searchsorted(least, "right") : starts.searchsorted(most, "right")]
            for rows, starts, reach in self._classes
        ]


class BoxIndex:
    """Boxes that are sorted by entry, with their bounds on each axis."""

    def __init__(self, entry: np.ndarray, bounds: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self._entry, self._bounds = entry, bounds
        self._indexes: dict[int, list[_Intervals]] = {}

    def find(self, entries: np.ndarray, spans: Sequence[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
        """Give what `boxes_of` does, less the boxes that miss the least to the most value on some axis."""
        place, rows = self._candidates(entries, spans)
        for (lower, upper), (least, most) in zip(self._bounds, spans, strict=True):
            hit = (upper[rows] > least) & (lower[rows] <= most)
            place, rows = place[hit], rows[hit]
        return place, rows

    def _candidates(
        self, entries: np.ndarray, spans: Sequence[tuple[Any, Any]]
    ) -> tuple[np.ndarray, np.ndarray]:
        # A chunk that holds several entries holds much of each.
        if len(entries) == 1 and spans:
            first, last = np.searchsorted(self._entry, [entries[0], entries[0] + 1]).tolist()
            if last - first > CROWDED:
                if first not in self._indexes:
                    own = slice(first, last)
                    self._indexes[first] = [_Intervals(a[own], b[own]) for a, b in self._bounds]
                found = [index.near(*span) for index, span in zip(self._indexes[first], spans, strict=True)]
                rows = np.sort(np.concatenate(min(found, key=lambda parts: sum(map(len, parts))))) + first
                return np.zeros_like(rows), rows
        return boxes_of(self._entry, entries)
