"""Building the multi-level spatial index."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crab_xarray.model import columnar


@dataclass(frozen=True)
class Level:
    """Which annotation is emitted in which cell, in random order within each cell."""

    grid: list[int]
    limit: int
    cells: np.ndarray
    annotations: np.ndarray


def _split(
    cells: np.ndarray, owners: np.ndarray, lower: np.ndarray, upper: np.ndarray, axis: int, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the cells along one axis, to ``size``; a box goes to each half that it intersects."""
    middle = (2 * cells[:, axis] + 1) * size
    below = lower[owners, axis] < middle
    halves = [np.flatnonzero(below), np.flatnonzero((upper[owners, axis] > middle) | ~below)]
    cells, owners = cells[np.concatenate(halves)], owners[np.concatenate(halves)]
    cells[:, axis] *= 2
    cells[len(halves[0]) :, axis] += 1
    return cells, owners


def build_levels(
    lower: np.ndarray, upper: np.ndarray, extent: np.ndarray, scales: np.ndarray, limit: int
) -> Iterator[Level]:
    """Subsample boxes from coarse to fine. Positions count from the grid's origin."""
    random = np.random.Generator(np.random.PCG64(0))
    count, rank = lower.shape
    grid, cells, owners = np.ones(rank, np.int64), np.zeros((count, rank), np.int64), np.arange(count)
    while True:
        fullest = int(np.bincount(columnar.group(cells.T), minlength=1).max())
        sides = np.where(extent / grid >= 2, extent / grid * scales, 0)
        # Boxes that are larger than the cells multiply at each level and never thin out.
        last = fullest <= limit or not sides.any() or len(owners) > 8 * count + 10**5 or grid.prod() > 2**36
        # One draw for each annotation, so that one in several cells is emitted in all of them at once.
        draw = np.take(random.random(count), owners)
        emitted = draw < (1 if last else limit / fullest)
        order = np.flatnonzero(emitted)[np.argsort(draw[emitted], kind="stable")]
        yield Level(grid.tolist(), max(limit, fullest) if last else limit, cells[order], owners[order])
        cells, owners = cells[~emitted], owners[~emitted]
        if not len(owners):
            return
        for axis in np.flatnonzero(sides > sides.max() / np.sqrt(2)).tolist():
            grid[axis] *= 2
            cells, owners = _split(cells, owners, lower, upper, axis, extent[axis] / grid[axis])
