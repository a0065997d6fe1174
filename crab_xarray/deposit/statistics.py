"""The statistics of boxes: small ones many at a time, large ones a slab at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from crab_xarray.codecs.base import OuterKey
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.model import columnar

DTYPES = {"count": np.int64, **dict.fromkeys(("sum", "mean", "min", "max", "std"), np.float64)}
_BATCH = 2**18  # values; the temporaries then stay in the processor's cache
_SLAB = 2**22
_PIECE = 2**16  # the squares of this many bytes add up within 32 bits


def slabs(lower: list[int], upper: list[int], most: int = _SLAB) -> Iterator[OuterKey]:
    """Cut a box into parts of at most ``most`` samples, in storage order."""
    if not lower:
        yield ()
    elif (rest := math.prod(b - a for a, b in zip(lower[1:], upper[1:], strict=True))) > most:
        for at in range(lower[0], upper[0]):
            yield from ((range(at, at + 1), *inner) for inner in slabs(lower[1:], upper[1:], most))
    elif rest:
        for at in range(lower[0], upper[0], step := most // rest):
            yield range(at, min(at + step, upper[0])), *map(range, lower[1:], upper[1:])


def _moments(pieces: list[np.ndarray]) -> np.ndarray:
    """Give the count, sum, sum of squared deviations, minimum and maximum of each piece, skipping NaN."""
    sizes = np.array([piece.size for piece in pieces])
    starts = np.cumsum(sizes) - sizes
    values = np.concatenate(pieces, axis=None)
    values = np.abs(values) if values.dtype.kind == "c" else values
    if values.dtype in (np.uint8, np.bool_) and sizes.max() <= _PIECE:
        # Exact in narrow integers, which is several times faster than floats.
        wide = values.astype(np.uint16)
        total = np.add.reduceat(wide, starts, dtype=np.uint32).astype(np.int64)
        squares = np.add.reduceat(np.square(wide, out=wide), starts, dtype=np.uint32).astype(np.int64)
        spread = (squares * sizes - total * total) / sizes
        return np.stack(
            [sizes, total, spread, np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
        )
    values = values.astype(np.float64)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    missing = np.isnan(values)
    count = sizes - np.add.reduceat(missing, starts, dtype=np.int64)
    values[missing] = 0
    total = np.add.reduceat(values, starts)
    values -= np.repeat(total / np.maximum(count, 1), sizes)
    values[missing] = 0
    return np.stack([count, total, np.add.reduceat(np.square(values, out=values), starts), low, high])


def _pieces(
    data_rows: DataRows, entry: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Give the values of each box, in one piece or several."""
    runs = columnar.runs(entry)
    covers = ((lower == 0) & (upper == data_rows.extents[entry])).all(axis=1).tolist()
    lows, highs = lower.tolist(), upper.tolist()
    # Decoding an entry once beats decoding it for each of its boxes, as long as it is small.
    small = data_rows.is_small(np.arange(len(data_rows))) | (
        (data_rows.size < 0) & (data_rows.nbytes <= _SLAB)
    )
    chosen = np.flatnonzero(small).tolist()
    for place, values in data_rows.views(np.flatnonzero(small)):
        run = runs[chosen[place]]
        for box in range(run.start, run.stop):
            yield (
                box,
                values if covers[box] else values[columnar.box(lows[box][: values.ndim], highs[box])],
            )
    for box in np.flatnonzero(~small[entry]).tolist():
        ndim = data_rows.ndim[entry[box]]
        for key in slabs(lows[box][:ndim], highs[box][:ndim]):
            yield box, data_rows.part(entry[box], key)


def _cut(values: np.ndarray) -> list[np.ndarray]:
    if values.size <= _PIECE:
        return [values] if values.size else []
    return np.split(values.ravel(), range(_PIECE, values.size, _PIECE))


def measure(
    data_rows: DataRows, entry: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, np.ndarray]:
    """Measure boxes, which are sorted by entry and cover all of ``entries``."""
    owners: list[int] = []
    found, batch, held = [np.empty((5, 0))], [], 0
    with np.errstate(invalid="ignore", divide="ignore"):
        for box, values in _pieces(data_rows, entry, lower, upper):
            for piece in _cut(values):
                owners.append(box)
                batch.append(piece)
                if (held := held + piece.size) >= _BATCH:
                    found.append(_moments(batch))
                    batch, held = [], 0
        count, total, spread, low, high = np.concatenate(
            [*found, *([_moments(batch)] if batch else [])], axis=1
        )

        owner = np.array(owners, np.int64)
        counts, sums = (np.bincount(owner, weights, len(entry)).astype(float) for weights in (count, total))
        mean = sums / counts
        between = np.where(count > 0, count * (total / count - mean[owner]) ** 2, 0)
        std = np.sqrt(np.bincount(owner, spread + between, len(entry)) / counts)
    least, most = np.full((2, len(entry)), np.nan)
    np.fmin.at(least, owner, low)
    np.fmax.at(most, owner, high)
    if any(layout.packing for layout in data_rows.layouts):
        factor, offset = np.array([layout.packing or (1, 0) for layout in data_rows.layouts])[
            data_rows.layout[entry]
        ].T
        least, most = np.sort([least * factor + offset, most * factor + offset], axis=0)
        sums, mean, std = sums * factor + offset * counts, mean * factor + offset, std * np.abs(factor)
    return {
        "count": counts.astype(np.int64),
        "sum": sums,
        "mean": mean,
        "min": least,
        "max": most,
        "std": std,
    }
