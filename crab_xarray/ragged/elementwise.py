"""Operations sample by sample. A sample of the result is true where it is true in every ragged operand."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged.array import HANDLERS, RaggedArray, build, handles, of_kinds, true_samples, with_boxes
from crab_xarray.ragged.boxes import Boxes, common_kinds, hull, overlap, transfer
from crab_xarray.ragged.dense import alike, compact, note_dense, unstretched


def _on(operand: Any, boxes: Boxes) -> Any:
    """Give an operand's values within boxes, as a flat buffer or as one value for all."""
    if not isinstance(operand, RaggedArray):
        if not np.ndim(operand):
            return operand
        return operand.reshape(()) if operand.size == 1 else true_samples(operand, boxes)
    if operand._boxes.same(boxes):
        return operand._samples
    shared = overlap([operand._boxes, boxes])
    out = np.array(true_samples(operand._fill, boxes))
    transfer(operand._samples, operand._boxes.window.cropped(shared), out, boxes.window.cropped(shared))
    return out


def _padding(operand: Any, padded: bool) -> Any:
    values = operand._fill if isinstance(operand, RaggedArray) else operand
    if not np.ndim(values) or (padded and values.size):
        return values
    return values[(slice(1),) * values.ndim] if values.size else np.ones((1,) * values.ndim, values.dtype)


def _aligned(operands: Sequence[Any]) -> tuple[list[Any], Boxes, Boxes]:
    """Give the operands with equal numbers of axes, the boxes that all share, and boxes around any's."""
    operands = [np.asarray(item) if isinstance(item, list | tuple) else item for item in operands]
    shape = np.broadcast_shapes(*map(np.shape, operands))
    stretched = {}
    for number, item in enumerate(operands):
        if isinstance(item, RaggedArray):
            if item.shape == shape:
                stretched[number] = item._boxes
                continue
            order = [*[None] * (len(shape) - item.ndim), *range(item.ndim)]
            stretched[number] = item._boxes.window.rearranged(order).broadcast(shape).boxes
        if np.ndim(item):
            operands[number] = unstretched(np.asarray(item), len(shape))
    kinds = common_kinds([boxes.kinds for boxes in stretched.values()])
    every = [b if b.kinds == kinds else b.window.of_kinds(kinds).boxes for b in stretched.values()]
    operands = [of_kinds(item, kinds) if isinstance(item, RaggedArray) else item for item in operands]
    if all(boxes.same(every[0]) for boxes in every):
        return operands, every[0], every[0]
    shared = overlap(every)
    return operands, shared, hull([shared, *(o._boxes for o in operands if isinstance(o, RaggedArray))])


def apply(name: str, function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function to the true samples, and apart from them to the padding."""
    aligned, shared, around = _aligned(operands)
    fills = [_padding(operand, shared.padded) for operand in aligned]
    check_allocation(math.prod(np.broadcast_shapes(*map(np.shape, fills))) * 8)
    with np.errstate(all="ignore"):
        fill = function(*fills)
    values = function(*(_on(operand, around) for operand in aligned))

    def result(values: np.ndarray, fill: np.ndarray) -> RaggedArray:
        flat = values if np.ndim(values) else np.full(around.total, values)
        wide = build(flat, around, compact(fill))
        if shared.same(around):
            return wide
        narrow = build(_on(wide, shared), shared, wide._fill)
        if alike(_on(narrow, around), wide._samples):
            return narrow
        # One operand's samples met another's padding, and the padded form must show what came of it.
        note_dense(f"{name} of entries that differ in size")
        return build(narrow._samples, shared, np.asarray(wide))

    return tuple(map(result, values, fill)) if isinstance(values, tuple) else result(values, fill)


@handles((np.ufunc, "__call__"))
def _call(ufunc: np.ufunc, *operands: Any, **options: Any) -> Any:
    if ufunc.signature or options.get("where", True) is not True or "out" in options:
        return NotImplemented
    if not any(isinstance(operand, RaggedArray) for operand in operands):
        return NotImplemented
    return apply(ufunc.__name__, partial(ufunc, **options), *operands)


def _sample_by_sample(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    if options.pop("out", None) is not None:
        return NotImplemented
    names = [name for name, value in options.items() if np.ndim(value)]

    def call(*values: Any) -> Any:
        return function(*values[: len(args)], **options | dict(zip(names, values[len(args) :], strict=True)))

    return apply(function.__name__, call, *args, *(options[name] for name in names))


_function: Any
for _function in (np.clip, np.round, np.around, np.real, np.imag, np.angle, np.isclose, np.sinc, np.fix):
    HANDLERS[_function] = partial(_sample_by_sample, _function)


def _choose(condition: Any, *choices: Any) -> np.ndarray:
    """As `numpy.where`, but without a copy when the choice is the same throughout, as for most NaN tests."""
    chosen: Any = choices[0] if np.all(condition) else None if np.any(condition) else choices[1]
    numeric = isinstance(chosen, np.ndarray) and all(np.asarray(c).dtype.kind in "biufc" for c in choices)
    whole = numeric and np.shape(chosen) == np.broadcast_shapes(*map(np.shape, (condition, *choices)))
    if whole and np.asarray(chosen).dtype == np.result_type(*choices):
        return np.asarray(chosen)
    return np.where(condition, *choices)


@handles(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        return NotImplemented
    # The result may share a ragged operand's buffer, but not a dense one's, which its owner may change.
    shares = all(
        isinstance(c, RaggedArray) or unstretched(np.asarray(c), np.ndim(c)).size == 1 for c in choices
    )
    result = apply("where", _choose if shares else np.where, condition, *choices)
    return build(result._samples, result._boxes, result._fill.copy())


@handles(np.nan_to_num)
def _nan_to_num(array: RaggedArray, copy: bool = True, *args: Any, **options: Any) -> Any:
    result = apply("nan_to_num", lambda values: np.nan_to_num(values, True, *args, **options), array)
    if not copy:
        array[...] = result
    return result


@handles(np.isin)
def _isin(element: Any, test_elements: Any, *args: Any, **options: Any) -> Any:
    if isinstance(test_elements, RaggedArray):
        return NotImplemented
    return apply("isin", lambda values: np.isin(values, test_elements, *args, **options), element)


@handles(np.full_like)
def _full_like(array: RaggedArray, fill_value: Any, dtype: Any = None, *, shape: Any = None, **_: Any) -> Any:
    dtype = array.dtype if dtype is None else dtype
    if shape is not None:  # Dask asks for a block of some shape, of whose entries nothing is known
        return np.full(shape, fill_value, dtype)
    if np.ndim(fill_value):
        return NotImplemented
    fill = np.full((1,) * array.ndim, fill_value, dtype)
    return build(np.full(array._boxes.total, fill_value, dtype), array._boxes, fill)


for _function, _value in ((np.zeros_like, 0), (np.empty_like, 0), (np.ones_like, 1)):
    HANDLERS[_function] = partial(lambda value, array, *a, **k: _full_like(array, value, *a, **k), _value)


def _of_description(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call a function that looks only at shapes and types."""
    hollow = (
        np.broadcast_to(np.zeros((), a.dtype), a.shape) if isinstance(a, RaggedArray) else a for a in args
    )
    return function(*hollow, **options)


for _function in (np.shape, np.ndim, np.size, np.result_type, np.can_cast, np.iscomplexobj, np.isrealobj):
    HANDLERS[_function] = partial(_of_description, _function)

HANDLERS[np.copy] = lambda array, *_, **__: array.copy()
HANDLERS[np.astype] = lambda array, dtype, **_: array.astype(dtype)


@handles(operator.setitem)
def _assigned(array: RaggedArray, key: Any, value: Any) -> RaggedArray:
    """Give the array as it is after an assignment."""
    if key is Ellipsis and isinstance(value, RaggedArray) and value.shape == array.shape:
        return value.astype(array.dtype)
    is_mask = getattr(key, "dtype", None) == np.bool_ and key.shape == array.shape
    if (is_mask and not np.ndim(value)) or key is Ellipsis:
        if isinstance(key, RaggedArray) and not key._boxes.same(array._boxes):
            key = np.asarray(key)
        value = np.asarray(value, array.dtype)
        return apply("assignment", np.where, key if is_mask else True, value, array)
    dense = np.asarray(array)
    if array._boxes.padded:
        note_dense("assignment")
    dense[np.asarray(key) if isinstance(key, RaggedArray) else key] = value
    return with_boxes(dense, array._boxes)
