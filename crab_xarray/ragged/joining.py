"""Concatenating and stacking."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from crab_xarray.ragged.array import RaggedArray, build, handles, of_kinds
from crab_xarray.ragged.boxes import ENTRY, FULL, Boxes, Window, common_kinds, hull, transfer
from crab_xarray.ragged.dense import alike, compact


def _joined_fill(arrays: Sequence[RaggedArray], axis: int) -> np.ndarray:
    fills = [array._fill for array in arrays if array._boxes.padded] or [arrays[0]._fill]
    if all(fill.shape[axis] == 1 and alike(fill, fills[0]) for fill in fills):
        return fills[0]
    shape = list(np.max([fill.shape for fill in fills], axis=0))
    pieces = []
    for array in arrays:
        shape[axis] = array.shape[axis]
        fill = array._fill if array._boxes.padded else fills[0][(slice(1),) * array.ndim]
        pieces.append(np.broadcast_to(fill, shape))
    return compact(np.concatenate(pieces, axis))


def _side_by_side(arrays: Sequence[RaggedArray], axis: int, shape: tuple[int, ...]) -> Any:
    """Join along an entry axis."""
    lower = np.concatenate([array._boxes.lower for array in arrays], axis)
    counts = np.concatenate([array._boxes.counts for array in arrays], axis)
    boxes = Boxes(shape, arrays[0]._boxes.kinds, lower, counts)
    if all(size == 1 for size in counts.shape[:axis]):
        return [part for array in arrays for part in array._parts], boxes
    out, at = np.empty(boxes.total, arrays[0].dtype), 0
    for array in arrays:
        goal = boxes.window.entries(axis, slice(at, at := at + array.shape[axis]))
        transfer(array._samples, array._boxes.window, out, goal)
    return out, boxes


def _end_to_end(arrays: Sequence[RaggedArray], axis: int, shape: tuple[int, ...]) -> Any:
    """Join within the entries, if the pieces of each make up one box."""
    placed, shift = [], np.zeros(len(shape), np.int64)
    for array in arrays:
        placed.append(Boxes.of(shape, array._boxes.kinds, array._boxes.lower + shift, array._boxes.counts))
        shift[axis] += array.shape[axis]
    boxes = hull(placed)
    if boxes.total != sum(piece.total for piece in placed):
        return None
    if boxes.kinds[axis] == FULL and (boxes.counts[..., axis] != shape[axis])[boxes.sizes > 0].any():
        return None
    out = np.empty(boxes.total, arrays[0].dtype)
    for array, piece in zip(arrays, placed, strict=True):
        goal: Window = boxes.window.cropped(piece)
        transfer(array._samples, array._boxes.window, out, goal)
    return out, boxes


@handles(np.concatenate)
def concatenate(arrays: Any, axis: int | None = 0, out: Any = None, *, dtype: Any = None, **_: Any) -> Any:
    arrays = [array if isinstance(array, RaggedArray) else np.asarray(array) for array in arrays]
    if axis is None or out is not None:
        return NotImplemented
    axis = normalize_axis_index(axis, arrays[0].ndim)
    if len({(a.ndim, *a.shape[:axis], *a.shape[axis + 1 :]) for a in arrays}) > 1:
        raise ValueError("the arrays must have the same shape, but for the axis along which they are joined")
    shape = (*arrays[0].shape[:axis], sum(a.shape[axis] for a in arrays), *arrays[0].shape[axis + 1 :])
    dtype = np.result_type(*{array.dtype for array in arrays}) if dtype is None else dtype
    kinds = common_kinds([a._boxes.kinds for a in arrays if isinstance(a, RaggedArray)])
    arrays = [of_kinds(a if a.dtype == dtype else a.astype(dtype), kinds) for a in arrays]
    if len(arrays) == 1:  # Dask joins its blocks along every axis in turn
        return build(list(arrays[0]._parts), arrays[0]._boxes, arrays[0]._fill)
    joined = (_side_by_side if kinds[axis] == ENTRY else _end_to_end)(arrays, axis, shape)
    if joined is None and kinds[axis] == FULL:  # such as single entries, stacked again
        arrays = [of_kinds(array, kinds[:axis] + ENTRY + kinds[axis + 1 :]) for array in arrays]
        joined = _side_by_side(arrays, axis, shape)
    return NotImplemented if joined is None else build(joined[0], joined[1], _joined_fill(arrays, axis))


@handles(np.stack)
def _stack(arrays: Any, axis: int = 0, out: Any = None, **options: Any) -> Any:
    return concatenate([np.expand_dims(array, axis) for array in arrays], axis, out, **options)
