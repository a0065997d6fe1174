"""Selecting, transposing and broadcasting."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from crab_xarray.ragged.array import RaggedArray, build, handles, of_kinds, seen_through
from crab_xarray.ragged.boxes import ENTRY, FULL, RAGGED, Boxes, along
from crab_xarray.ragged.dense import compact

Order = list[int | None]


def rearranged(array: RaggedArray, order: Sequence[int | None]) -> Any:
    """Put axes in an order. None is a new axis, and those left out must have length 1."""
    if list(order) == list(range(array.ndim)):
        return array.copy()
    if not order:
        return np.asarray(array).reshape(())
    kept = [axis for axis in order if axis is not None]
    fill = array._fill.transpose(*kept, *(axis for axis in range(array.ndim) if axis not in kept))
    fill = fill.reshape([1 if axis is None else array._fill.shape[axis] for axis in order])
    return seen_through(array, array._boxes.window.rearranged(order), fill)


def _positions(key: np.ndarray, size: int) -> slice | np.ndarray:
    """Check an index array, and give it as a slice if it is one."""
    key = key.astype(np.int64).ravel()
    if not len(key):
        return slice(0)
    if not -size <= key.min() <= key.max() < size:
        raise IndexError(f"an index is out of bounds for an axis of size {size}")
    key = np.where(key < 0, key + size, key)
    step = int(key[1] - key[0]) if len(key) > 1 else 1
    if not step or (np.diff(key) != step).any():
        return key
    stop = int(key[-1]) + step
    return slice(int(key[0]), stop if stop >= 0 else None, step)


def _as_outer(key: Any, shape: tuple[int, ...]) -> tuple[list[slice | np.ndarray], Order] | None:
    """Split a NumPy index into a selection on each axis and the result's axes, if it is an outer one."""
    items = list(key) if isinstance(key, tuple) else [key]
    if any(isinstance(item, RaggedArray) for item in items):
        return None
    items = [i if i is None or i is Ellipsis or isinstance(i, slice) else np.asarray(i) for i in items]
    arrays = [item for item in items if isinstance(item, np.ndarray)]
    if any(a.ndim != 1 if a.dtype == bool else a.size and a.dtype.kind not in "iu" for a in arrays):
        return None
    spare = len(shape) - sum(item is not None and item is not Ellipsis for item in items)
    if spare < 0 or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"too many indices for an array with {len(shape)} axes")
    places = [number for number, item in enumerate(items) if isinstance(item, np.ndarray)]
    adjacent = not places or places[-1] - places[0] == len(places) - 1
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    keys: list[slice | np.ndarray] = []
    order: Order = []
    indexed: dict[int, tuple[int, ...]] = {}
    at = 0  # where the axes of the index arrays go
    for item in items:
        if item is None:
            order.append(None)
        elif isinstance(item, np.ndarray):
            if item.dtype == bool and len(item) != shape[len(keys)]:
                raise IndexError(f"a mask of {len(item)} does not fit an axis of size {shape[len(keys)]}")
            item = np.flatnonzero(item) if item.dtype == bool else item
            at, indexed[len(keys)] = len(order) if adjacent else 0, item.shape
            keys.append(_positions(item, shape[len(keys)]))
        else:
            for part in [slice(None)] * spare if item is Ellipsis else [item]:
                order.append(len(keys))
                keys.append(part)
    owners = _owners(indexed)
    return None if owners is None else (keys, [*order[:at], *owners, *order[at:]])


def _owners(indexed: dict[int, tuple[int, ...]]) -> Order | None:
    """Give the axis that each dimension of the index arrays runs along, if each runs along its own."""
    ndim = max(map(len, indexed.values()), default=0)
    owners: Order = [None] * ndim
    for axis, shape in indexed.items():
        long = [place for place, size in enumerate(shape, ndim - len(shape)) if size != 1]
        if len(long) > 1 or (long and owners[long[0]] is not None):
            return None
        if long:
            owners[long[0]] = axis
    free = [axis for axis, shape in indexed.items() if shape and axis not in owners]
    return [free.pop(0) if owner is None and free else owner for owner in owners]


def _taken(array: RaggedArray, axis: int, key: np.ndarray) -> RaggedArray | None:
    """Pick positions within the entries, if those of each entry still lie together."""
    boxes, samples, pieces = array._boxes, array._samples, []
    lower, counts = (column.reshape(-1, array.ndim).copy() for column in (boxes.lower, boxes.counts))
    for box, (start, size) in enumerate(zip(boxes.window.base.flat, boxes.sizes.flat, strict=True)):
        own = key - lower[box, axis]
        inside = np.flatnonzero((own >= 0) & (own < counts[box, axis]))
        if len(inside) and inside[-1] - inside[0] >= len(inside):
            return None
        pieces.append(samples[start : start + size].reshape(counts[box]).take(own[inside], axis).ravel())
        lower[box, axis], counts[box, axis] = inside[0] if len(inside) else 0, len(inside)
    shape = (*array.shape[:axis], len(key), *array.shape[axis + 1 :])
    columns = (column.reshape(boxes.counts.shape) for column in (lower, counts))
    return build(np.concatenate([samples[:0], *pieces]), Boxes.of(shape, boxes.kinds, *columns), array._fill)


@handles(operator.getitem)
def _getitem(array: RaggedArray, key: Any) -> Any:
    if (outer := _as_outer(key, array.shape)) is None:
        return NotImplemented
    keys, order = outer
    window, fill, within = array._boxes.window, array._fill, []
    for axis, part in enumerate(keys):
        fill = fill[along(axis, part)] if fill.shape[axis] > 1 else fill
        if isinstance(part, slice):
            window = window.sliced(axis, part)
        elif window.boxes.kinds[axis] == ENTRY:
            window = window.entries(axis, part)
        else:
            within.append((axis, part))
    fill = fill if fill.size else np.zeros((1,) * array.ndim, array.dtype)
    samples = array._samples if window is array._boxes.window else window.gather(array._samples)
    if samples.base is not None and 2 * samples.size <= array._samples.size:
        samples = samples.copy()  # a small part must not keep the whole alive
    result: RaggedArray | None = build(samples, window.boxes, fill)
    for axis, part in within:
        result = None if result is None else _taken(result, axis, part)
    return NotImplemented if result is None else rearranged(result, order)


def only_found(array: Any, found: np.ndarray, between: np.ndarray, axis: int) -> Any:
    """Make padding of the positions on an axis that are not ``found``, which all hold one value.

    An entry has no holes, so within entries those ``between`` found ones stay.
    """
    if not isinstance(array, RaggedArray):
        return array
    kinds = array._boxes.kinds
    array = of_kinds(array, kinds[:axis] + kinds[axis].replace(FULL, RAGGED) + kinds[axis + 1 :])
    if found.all() or not array.size:
        return array
    boxes, onto_axis = array._boxes, (-1, *[1] * (array.ndim - axis - 1))
    lower, counts = boxes.lower.copy(), boxes.counts.copy()
    if kinds[axis] == ENTRY:
        counts[..., axis] *= found.reshape(onto_axis)
    else:
        first = int(between.argmax())
        upper = np.minimum(lower[..., axis] + counts[..., axis], first + between.sum())
        lower[..., axis] = np.maximum(lower[..., axis], first)
        counts[..., axis] = upper - lower[..., axis]
    value = array[tuple(found.argmin() if other == axis else 0 for other in range(array.ndim))]
    fill = compact(np.where(found.reshape(onto_axis), array._fill, value))
    return seen_through(array, boxes.window.cropped(Boxes.of(boxes.shape, boxes.kinds, lower, counts)), fill)


@handles(np.take)
def take(a: Any, indices: Any, axis: int | None = None, out: Any = None, mode: str = "raise") -> Any:
    if axis is None or out is not None or mode != "raise" or isinstance(indices, RaggedArray):
        return NotImplemented
    return _getitem(a, along(normalize_axis_index(axis, a.ndim), np.asarray(indices, np.int64)))


@handles(np.transpose)
def _transpose(a: RaggedArray, axes: Any = None) -> Any:
    order = range(a.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, a.ndim)
    if len(order) != a.ndim:
        raise ValueError("axes don't match array")
    return rearranged(a, order)


@handles(np.moveaxis)
def _moveaxis(a: RaggedArray, source: Any, destination: Any) -> Any:
    source, destination = (normalize_axis_tuple(axes, a.ndim) for axes in (source, destination))
    order = [axis for axis in range(a.ndim) if axis not in source]
    for place, axis in sorted(zip(destination, source, strict=True)):
        order.insert(place, axis)
    return rearranged(a, order)


@handles(np.swapaxes)
def _swapaxes(a: RaggedArray, axis1: int, axis2: int) -> Any:
    order = list(range(a.ndim))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return rearranged(a, order)


@handles(np.expand_dims)
def _expand_dims(a: RaggedArray, axis: Any) -> Any:
    ndim, old = a.ndim + np.size(axis), iter(range(a.ndim))
    new = normalize_axis_tuple(axis, ndim)
    return rearranged(a, [None if place in new else next(old) for place in range(ndim)])


@handles(np.squeeze)
def _squeeze(a: RaggedArray, axis: Any = None) -> Any:
    short = {place for place, size in enumerate(a.shape) if size == 1}
    gone = short if axis is None else set(normalize_axis_tuple(axis, a.ndim))
    if gone - short:
        raise ValueError("cannot select an axis to squeeze out which has size not equal to one")
    return rearranged(a, [place for place in range(a.ndim) if place not in gone])


@handles(np.flip)
def _flip(m: RaggedArray, axis: Any = None) -> Any:
    axes = range(m.ndim) if axis is None else normalize_axis_tuple(axis, m.ndim)
    return m[tuple(slice(None, None, -1 if place in axes else 1) for place in range(m.ndim))]


@handles(np.broadcast_to)
def _broadcast_to(array: RaggedArray, shape: Any, subok: bool = False) -> Any:
    shape = np.broadcast_to(np.broadcast_to(False, array.shape), shape).shape
    array = array[(None,) * (len(shape) - array.ndim)]
    return seen_through(array, array._boxes.window.broadcast(shape), array._fill)


@handles(np.reshape)
def _reshape(a: RaggedArray, shape: Any, *args: Any, **options: Any) -> Any:
    shape = np.broadcast_to(False, a.shape).reshape(shape).shape
    if not a.size:
        # Dask drops an axis of its empty example so, without saying which. Any may then be ragged.
        kinds = a._boxes.kinds if len(shape) == a.ndim else RAGGED * len(shape)
        return build(a._samples, Boxes.whole(shape, kinds), np.zeros((1,) * len(shape), a.dtype))
    long = [axis for axis, size in enumerate(a.shape) if size != 1]
    if [a.shape[axis] for axis in long] != [size for size in shape if size != 1]:
        return NotImplemented
    return (
        a.copy()
        if shape == a.shape
        else rearranged(a, [None if size == 1 else long.pop(0) for size in shape])
    )
