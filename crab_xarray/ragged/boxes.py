"""Where the true samples of a padded shape are, and copying many boxes between flat buffers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# The kinds of axis. Each position on an ENTRY axis has a box of its own. Boxes differ along a RAGGED axis,
# and span a FULL one, such as a channel.
ENTRY, RAGGED, FULL = "e", "r", "f"
_LOOP = 64  # from this mean size, a Python loop over boxes beats computing every sample's position
_BATCH = 2**14  # boxes whose positions are computed together


def along(axis: int, key: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, key)


def c_strides(counts: np.ndarray) -> np.ndarray:
    strides = np.ones_like(counts)
    for axis in range(counts.shape[-1] - 1, 0, -1):
        strides[..., axis - 1] = strides[..., axis] * counts[..., axis]
    return strides


def common_kinds(kinds: Sequence[str]) -> str:
    return "".join(min(some, key=(ENTRY, RAGGED, FULL).index) for some in zip(*kinds, strict=True))


def grid_of(shape: Sequence[int], kinds: str) -> tuple[int, ...]:
    return tuple(size if kind == ENTRY else 1 for size, kind in zip(shape, kinds, strict=True))


@dataclass(frozen=True, eq=False)
class Boxes:
    """One box for each position on the entry axes, whose samples follow each other in C order.

    ``lower`` and ``counts`` have the shape ``(*grid, ndim)``, where the grid has length 1 on all but the
    entry axes. On an entry axis a box has lower 0 and count 1. An empty box is 0 throughout.
    """

    shape: tuple[int, ...]
    kinds: str
    lower: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, shape: Sequence[int], kinds: str, lower: np.ndarray, counts: np.ndarray) -> Boxes:
        full = (*grid_of(shape, kinds), len(shape))
        present = np.broadcast_to(counts > 0, full).all(axis=-1, keepdims=True)
        return cls(tuple(map(int, shape)), kinds, lower * present, counts * present)

    @classmethod
    def whole(cls, shape: Sequence[int], kinds: str) -> Boxes:
        counts = np.array([1 if kind == ENTRY else size for size, kind in zip(shape, kinds, strict=True)])
        return cls.of(shape, kinds, np.zeros_like(counts), counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Boxes, (self.shape, self.kinds, self.lower, self.counts)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.counts.prod(axis=-1))

    @cached_property
    def total(self) -> int:
        return int(self.sizes.sum())

    @property
    def padded(self) -> bool:
        return self.total < math.prod(self.shape)

    @cached_property
    def window(self) -> Window:
        """The boxes in their own buffer."""
        offsets = np.cumsum(self.sizes).reshape(self.sizes.shape) - self.sizes
        return Window(self, offsets, c_strides(self.counts))

    def same(self, other: Boxes) -> bool:
        return self is other or (
            (self.shape, self.kinds) == (other.shape, other.kinds)
            and np.array_equal(self.counts, other.counts)
            and np.array_equal(self.lower, other.lower)
        )

    def in_dense(self, shape: Sequence[int]) -> Window:
        """Find the boxes in a C-ordered array whose shape broadcasts to theirs."""
        strides = c_strides(np.array(shape, np.int64)) * (np.array(shape) > 1)
        base = self.lower @ strides
        indices: Any = np.indices(self.sizes.shape, sparse=True)
        for axis, index in enumerate(indices):
            base += index * strides[axis]
        return Window(self, base, np.broadcast_to(strides, self.counts.shape))


def overlap(some: Sequence[Boxes]) -> Boxes:
    """Give what boxes of one shape and the same kinds have in common."""
    lower = np.max([boxes.lower for boxes in some], axis=0)
    upper = np.min([boxes.lower + boxes.counts for boxes in some], axis=0)
    return Boxes.of(some[0].shape, some[0].kinds, lower, upper - lower)


def hull(some: Sequence[Boxes]) -> Boxes:
    """Give the least boxes that hold boxes of one shape and the same kinds."""
    lower = np.min([np.where(boxes.counts > 0, boxes.lower, 2**62) for boxes in some], axis=0)
    upper = np.max([boxes.lower + boxes.counts for boxes in some], axis=0)
    return Boxes.of(some[0].shape, some[0].kinds, lower, upper - lower)


@dataclass(frozen=True, eq=False)
class Window:
    """Boxes as strided views of a flat buffer: each one's first sample, and its steps, counted in samples.

    Selecting, transposing and broadcasting only change the window. `gather` then moves the samples once.
    """

    boxes: Boxes
    base: np.ndarray
    strides: np.ndarray

    def _with(self, axis: int, size: int, kind: str, *columns: np.ndarray) -> Window:
        """Give an axis another length and kind; ``columns`` are the lower bounds, counts, base and strides."""
        shape, kinds = list(self.boxes.shape), list(self.boxes.kinds)
        shape[axis], kinds[axis] = size, kind
        lower, counts, base, strides = columns
        boxes = Boxes.of(shape, "".join(kinds), lower, counts)
        return Window(
            boxes, np.broadcast_to(base, boxes.sizes.shape), np.broadcast_to(strides, boxes.counts.shape)
        )

    def entries(self, axis: int, key: slice | np.ndarray) -> Window:
        """Select along an entry axis."""
        columns = [
            c[along(axis, key)] for c in (self.boxes.lower, self.boxes.counts, self.base, self.strides)
        ]
        return self._with(axis, columns[0].shape[axis], ENTRY, *columns)

    def sliced(self, axis: int, key: slice) -> Window:
        boxes = self.boxes
        if (wanted := range(boxes.shape[axis])[key]) == range(boxes.shape[axis]):
            return self
        if boxes.kinds[axis] == ENTRY:
            return self.entries(axis, key)
        lower, counts, strides = boxes.lower.copy(), boxes.counts.copy(), self.strides.copy()
        start, step = wanted.start, wanted.step
        low, high = boxes.lower[..., axis], boxes.lower[..., axis] + counts[..., axis]
        ends = (low, high) if step > 0 else (high - 1, low - 1)
        first, last = (np.clip(-((start - end) // step), 0, len(wanted)) for end in ends)
        base = self.base + (start + first * step - low) * strides[..., axis]
        lower[..., axis], counts[..., axis] = first, last - first
        strides[..., axis] *= step
        return self._with(axis, len(wanted), boxes.kinds[axis], lower, counts, base, strides)

    def rearranged(self, order: Sequence[int | None]) -> Window:
        """Put axes in an order. None is a new axis, and those left out must have length 1."""
        boxes, ndim = self.boxes, len(self.boxes.shape)
        columns = [ndim if axis is None else axis for axis in order]
        shape, kinds = (*boxes.shape, 1), boxes.kinds + FULL
        shape, kinds = tuple(shape[c] for c in columns), "".join(kinds[c] for c in columns)
        moved = [axis for axis in order if axis is not None]
        moved += [axis for axis in range(ndim) if axis not in moved]
        grid = grid_of(shape, kinds)

        def arranged(values: np.ndarray, new: Any) -> np.ndarray:
            values = np.concatenate([values, np.broadcast_to(new, self.base.shape)[..., None]], axis=-1)
            return values[..., columns].transpose(*moved, ndim).reshape(*grid, len(order))

        boxes = Boxes(shape, kinds, arranged(boxes.lower, 0), arranged(boxes.counts, boxes.sizes > 0))
        return Window(boxes, self.base.transpose(moved).reshape(grid), arranged(self.strides, 0))

    def broadcast(self, shape: Sequence[int]) -> Window:
        """Stretch axes of length 1."""
        window = self
        for axis, (size, kind) in enumerate(zip(shape, self.boxes.kinds, strict=True)):
            if size != self.boxes.shape[axis]:
                counts, strides = window.boxes.counts.copy(), window.strides.copy()
                counts[..., axis] *= 1 if kind == ENTRY else size
                strides[..., axis] = 0
                window = window._with(axis, size, kind, window.boxes.lower, counts, window.base, strides)
        return window

    def of_kinds(self, kinds: str) -> Window:
        """Describe the same samples by more general kinds; a new entry axis cuts each box into slices."""
        window = self
        for axis, (size, kind) in enumerate(zip(self.boxes.shape, kinds, strict=True)):
            if kind == self.boxes.kinds[axis]:
                continue
            lower, counts, base = window.boxes.lower, window.boxes.counts, window.base
            if kind == ENTRY:
                steps = np.arange(size).reshape(size, *[1] * (len(kinds) - axis - 1)) - lower[..., axis]
                base = base + steps * window.strides[..., axis]
                inside = (steps >= 0) & (steps < counts[..., axis])
                lower, counts = lower.repeat(size, axis), counts.repeat(size, axis)
                lower[..., axis], counts[..., axis] = 0, inside
            window = window._with(axis, size, kind, lower, counts, base, window.strides)
        return window

    def cropped(self, boxes: Boxes) -> Window:
        """Look at smaller boxes, each within the one at its place."""
        shift = ((boxes.lower - self.boxes.lower) * self.strides).sum(axis=-1)
        return Window(boxes, self.base + shift, self.strides)

    def gather(self, source: np.ndarray) -> np.ndarray:
        """Give the boxes' samples one after another, without a copy if they already are."""
        own, present = self.boxes.window, self.boxes.sizes > 0
        steps = self.boxes.counts > 1
        if not self.boxes.total:
            return np.empty(0, source.dtype)
        if not (self.strides != own.strides)[steps].any():
            shifts = (self.base - own.base)[present]
            if (shifts == shifts[0]).all():
                return source[shifts[0] : shifts[0] + self.boxes.total]
        if not self.strides[steps].any():
            return source[self.base[present]].repeat(self.boxes.sizes[present])
        out = np.empty(self.boxes.total, source.dtype)
        transfer(source, self, out, own)
        return out


def positions(base: np.ndarray, strides: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give the place in a buffer of every sample of some boxes, which are the rows of the arguments."""
    box = np.arange(len(base))
    for axis in range(counts.shape[1]):
        lengths = counts[box, axis]
        steps = np.arange(lengths.sum()) - (np.cumsum(lengths) - lengths).repeat(lengths)
        box = box.repeat(lengths)
        base = base.repeat(lengths) + steps * strides[box, axis]
    return base


def transfer(
    source: np.ndarray, origin: Window, target: np.ndarray, goal: Window, combine: np.ufunc | None = None
) -> None:
    """Copy boxes between flat buffers, in order, or ``combine`` them with what the target holds."""
    present = origin.boxes.sizes > 0
    counts = origin.boxes.counts[present]
    long = (counts > 1).any(axis=0)
    counts = counts[:, long]
    (starts, steps), (places, paces) = (
        (w.base[present], w.strides[present][:, long]) for w in (origin, goal)
    )
    if origin.boxes.total <= _LOOP * len(counts) or target.dtype.kind not in "biufc":
        for first in range(0, len(counts), _BATCH):
            some = slice(first, first + _BATCH)
            values = source[positions(starts[some], steps[some], counts[some])]
            where = positions(places[some], paces[some], counts[some])
            if combine is None:
                target[where] = values
            else:
                combine.at(target, where, values.astype(target.dtype, copy=False))
        return
    columns = (
        counts,
        *(c * source.itemsize for c in (starts, steps)),
        *(c * target.itemsize for c in (places, paces)),
    )
    for shape, start, step, place, pace in zip(*(column.tolist() for column in columns), strict=True):
        values = np.ndarray(shape, source.dtype, source, start, step)
        out: np.ndarray = np.ndarray(shape, target.dtype, target, place, pace)
        if combine is None:
            out[...] = values
        else:
            combine(out, values, out=out, casting="unsafe")


def paint(
    target: np.ndarray, base: np.ndarray, strides: np.ndarray, counts: np.ndarray, values: np.ndarray
) -> None:
    """Set boxes of a flat buffer, which are the rows of the arguments, to a value each, later over earlier."""
    boxes = Boxes((), "", np.zeros_like(counts), counts)
    transfer(
        values,
        Window(boxes, np.arange(len(base)), np.zeros_like(strides)),
        target,
        Window(boxes, base, strides),
    )
