"""The array type. The other modules of this layer register its operations in `HANDLERS`."""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from crab_xarray.errors import InvalidError
from crab_xarray.model.limits import check_allocation
from crab_xarray.ragged.boxes import ENTRY, FULL, RAGGED, Boxes, Window, transfer
from crab_xarray.ragged.dense import compact, note_dense, unstretched

# A handler returns NotImplemented for arguments that only the padded array can serve.
HANDLERS: dict[Any, Callable[..., Any]] = {}
Handler = TypeVar("Handler", bound=Callable[..., Any])
_JOINING = threading.Lock()


def handles(*functions: Any) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def _method(function: Any) -> Callable[..., Any]:
    def method(self: RaggedArray, *args: Any, **options: Any) -> Any:
        return function(self, *args, **options)

    method.__name__, method.__doc__ = function.__name__, f"As `numpy.{function.__name__}`."
    return method


class RaggedArray(NDArrayOperatorsMixin):
    """Entries of different sizes, which behave as their padded stack but cost only their true samples.

    ``xr.open_dataset(..., ragged=True)`` gives these. NumPy's functions and xarray's methods work on them,
    and padding never counts in a reduction. ``np.asarray`` gives the padded stack.

    Parameters
    ----------
    samples : array_like
        The true samples, entry after entry, each in C order. They are not copied.
    extents : array_like of int
        The shape of each entry, a row an entry.
    fill : scalar, default 0
        The value of the padding.
    shape : sequence of int, optional
        The padded shape, with the entry axis first. By default the least that holds every entry.
    starts : array_like of int, optional
        Where each entry begins on each axis, if not at 0.
    ragged_axes : sequence of int, optional
        The axes of ``shape`` that have padding, by default found from ``extents``. The blocks of one Dask
        array should name the same ones. A reduction stays ragged for as long as one of them is left.

    Examples
    --------
    >>> RaggedArray([1, 2, 3, 4, 5], [[2], [3]]).mean(axis=1)
    array([1.5, 4. ])
    """

    __array_priority__ = 20
    __hash__ = None  # type: ignore[assignment]
    # The buffers and the fill are never written to, so arrays share them freely. The fill has as many axes
    # as the array and broadcasts to it: one value, unless an operand varied across the padding.
    _parts: list[np.ndarray]
    _boxes: Boxes
    _fill: np.ndarray

    def __init__(
        self,
        samples: ArrayLike,
        extents: ArrayLike,
        fill: Any = 0,
        *,
        shape: Sequence[int] | None = None,
        starts: ArrayLike | None = None,
        ragged_axes: Sequence[int] | None = None,
    ) -> None:
        flat, boxes = np.ravel(samples), _entry_boxes(extents, shape, starts, ragged_axes)
        if flat.size != boxes.total:
            raise InvalidError(f"the extents hold {boxes.total:,} samples, but {flat.size:,} were given")
        self._parts, self._boxes = [flat], boxes
        self._fill = np.full((1,) * len(boxes.shape), fill, flat.dtype)

    @classmethod
    def from_padded(
        cls,
        padded: ArrayLike,
        extents: ArrayLike,
        fill: Any = 0,
        *,
        starts: ArrayLike | None = None,
        ragged_axes: Sequence[int] | None = None,
    ) -> RaggedArray:
        """Take the true samples from a padded stack, whose first axis is the entries.

        The other arguments are as for the class.
        """
        dense = np.asarray(padded)
        boxes = _entry_boxes(extents, dense.shape, starts, ragged_axes)
        return build(
            np.array(true_samples(dense, boxes)), boxes, np.full((1,) * dense.ndim, fill, dense.dtype)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The padded shape."""
        return self._boxes.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the samples."""
        return self._fill.dtype

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of samples with the padding."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The bytes of the true samples."""
        return self._boxes.total * self.dtype.itemsize

    @property
    def fill(self) -> Any:
        """The value of the padding, or an array that broadcasts to it if it varies."""
        return self._fill.flat[0] if self._fill.size == 1 else self._fill.copy()

    @property
    def _samples(self) -> np.ndarray:
        """Join the buffers at first need, freeing each in turn, so that loading never holds them twice."""
        if len(parts := self._parts) == 1:
            return parts[0]
        with _JOINING:
            if len(parts := self._parts) > 1:
                joined, at = np.empty(self._boxes.total, self.dtype), 0
                for number, part in enumerate(parts):
                    joined[at : at + len(part)] = part
                    parts[number], at = joined[at : at + len(part)], at + len(part)
                self._parts = [joined]
        return self._parts[0]

    def _by_entry(self, axis: int | None) -> Window:
        """Give a box for each position on an axis, which comes first; without an axis, just one."""
        axes: list[int | None] = list(range(self.ndim))
        window = self._boxes.window.rearranged([None if axis is None else axes.pop(axis), *axes])
        if math.prod(window.base.shape[1:]) != 1:
            raise InvalidError("the entries of this ragged array lie along another axis")
        return window.of_kinds(ENTRY + window.boxes.kinds[1:])

    def bounds(self, axis: int | None = 0) -> tuple[np.ndarray, np.ndarray]:
        """Give where each entry's true samples start and stop on the other axes, a row an entry.

        Parameters
        ----------
        axis : int or None, default 0
            The axis of the entries, or None if the array is one entry. An empty entry has only zeros.
        """
        boxes = self._by_entry(axis).boxes
        lower, counts = (c.reshape(-1, len(boxes.shape))[:, 1:] for c in (boxes.lower, boxes.counts))
        return lower.copy(), lower + counts

    def entries(self, axis: int | None = 0) -> Iterator[np.ndarray]:
        """Give each entry's true samples, as a read-only view. ``axis`` is as for `bounds`."""
        window = self._by_entry(axis)
        flat = window.gather(self._samples).view()
        flat.flags.writeable = False
        shapes = window.boxes.counts.reshape(-1, len(window.boxes.shape))[:, 1:].tolist()
        starts, sizes = window.boxes.window.base.ravel().tolist(), window.boxes.sizes.ravel().tolist()
        for start, size, shape in zip(starts, sizes, shapes, strict=True):
            yield flat[start : start + size].reshape(shape if shape or size else 0)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a ragged array cannot be padded without a copy")
        check_allocation(self.size * self.dtype.itemsize)
        out = np.empty(self.shape, self.dtype)
        if self._boxes.padded:
            out[...] = self._fill
        transfer(self._samples, self._boxes.window, out.reshape(-1), self._boxes.in_dense(self.shape))
        return out if dtype is None else out.astype(dtype, copy=False)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if not all(issubclass(kind, RaggedArray | np.ndarray) for kind in types):
            return NotImplemented
        return _run(function.__name__, function, args, options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        for item in (*args, *options.get("out", ())):
            if hasattr(item, "__array_ufunc__") and not isinstance(item, RaggedArray | np.ndarray):
                return NotImplemented
        if method == "at" and isinstance(args[0], RaggedArray):
            return NotImplemented  # it would change a padded copy
        outs = options.pop("out", ())
        if outs and "where" in options:
            options["out"] = tuple(np.array(out) for out in outs)
        result = (
            HANDLERS[np.ufunc, method](ufunc, *args, **options)
            if (np.ufunc, method) in HANDLERS
            else NotImplemented
        )
        if result is NotImplemented:
            name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
            result = on_padded(name, getattr(ufunc, method), args, options)
        if not outs:
            return result
        for out, values in zip(outs, result if len(outs) > 1 else [result], strict=True):
            out[...] = values.astype(out.dtype, casting=options.get("casting", "same_kind"), copy=False)
        return outs if len(outs) > 1 else outs[0]

    def __getitem__(self, key: Any) -> Any:
        return _run("indexing by points", operator.getitem, (self, key), {})

    def __setitem__(self, key: Any, value: Any) -> None:
        changed = HANDLERS[operator.setitem](self, key, value)
        self._parts, self._boxes, self._fill = [changed._samples], changed._boxes, changed._fill

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("the truth value of an array is ambiguous; use any() or all()")
        return bool(np.asarray(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return build, (self._samples, self._boxes, self._fill)

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        boxes = self._boxes
        return tokenize(self._samples, boxes.shape, boxes.kinds, boxes.lower, boxes.counts, self._fill)

    def __repr__(self) -> str:
        fill = self.fill if self._fill.size == 1 else "varying"
        return f"<RaggedArray: shape={self.shape}, dtype={self.dtype}, samples={self._boxes.total:,}, fill={fill}>"

    def _repr_inline_(self, width: int) -> str:
        return f"<RaggedArray: {self._boxes.total:,} samples>"

    def copy(self, order: str = "C") -> RaggedArray:
        """Give an array that assignments to this one do not change."""
        return build(self._samples, self._boxes, self._fill)

    def astype(self, dtype: DTypeLike, **options: Any) -> RaggedArray:
        """As `numpy.ndarray.astype`."""
        options["copy"] = False
        samples = self._samples.astype(dtype, **options)
        with np.errstate(invalid="ignore"):  # NaN padding is not the user's to mend
            return build(samples, self._boxes, self._fill.astype(samples.dtype))

    def transpose(self, *axes: Any) -> Any:
        """As `numpy.ndarray.transpose`."""
        return np.transpose(self, axes[0] if len(axes) == 1 and not np.isscalar(axes[0]) else axes or None)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        """As `numpy.ndarray.reshape`. Unless only axes of length 1 change, the result is dense."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def item(self, *index: Any) -> Any:
        """As `numpy.ndarray.item`."""
        return np.asarray(self).item(*index)

    T = property(_method(np.transpose))
    real, imag = property(_method(np.real)), property(_method(np.imag))
    sum, prod, mean, std, var = map(_method, (np.sum, np.prod, np.mean, np.std, np.var))
    min, max, any, all = map(_method, (np.min, np.max, np.any, np.all))
    argmin, argmax, argsort, cumsum = map(_method, (np.argmin, np.argmax, np.argsort, np.cumsum))
    clip, round, conj, conjugate = map(_method, (np.clip, np.round, np.conj, np.conjugate))
    take, squeeze, swapaxes, ravel = map(_method, (np.take, np.squeeze, np.swapaxes, np.ravel))
    repeat, flatten = map(_method, (np.repeat, np.ravel))


def _entry_boxes(
    extents: ArrayLike, shape: Sequence[int] | None, starts: ArrayLike | None, ragged: Sequence[int] | None
) -> Boxes:
    counts = np.asarray(extents, np.int64)
    if counts.ndim != 2:
        raise InvalidError(f"extents needs a row for each entry, but has the shape {counts.shape}")
    lower = np.zeros_like(counts) if starts is None else np.asarray(starts, np.int64)
    shape = (
        (len(counts), *(lower + counts).max(axis=0, initial=0).tolist()) if shape is None else tuple(shape)
    )
    matching = lower.shape == counts.shape == (shape[0], len(shape) - 1)
    if not matching or ((lower < 0) | (counts < 0) | (lower + counts > shape[1:])).any():
        raise InvalidError(f"the entries do not lie within the shape {shape}")
    if ragged is None:
        ragged = (np.flatnonzero((counts != shape[1:]).any(axis=0)) + 1).tolist()
    kinds = ENTRY + "".join(RAGGED if axis in ragged else FULL for axis in range(1, len(shape)))
    columns = (len(counts), *[1] * (len(shape) - 1), len(shape))
    ones = np.ones((len(counts), 1), np.int64)
    return Boxes.of(
        shape,
        kinds,
        np.hstack([ones - 1, lower]).reshape(columns),
        np.hstack([ones, counts]).reshape(columns),
    )


def build(samples: np.ndarray | list[np.ndarray], boxes: Boxes, fill: np.ndarray) -> RaggedArray:
    """Make an array from one flat buffer, or from several that follow each other."""
    array = RaggedArray.__new__(RaggedArray)
    array._parts = samples if isinstance(samples, list) else [np.ascontiguousarray(samples)]
    array._boxes, array._fill = boxes, fill
    return array


def seen_through(array: RaggedArray, window: Window, fill: np.ndarray) -> RaggedArray:
    return build(window.gather(array._samples), window.boxes, fill)


def of_kinds(array: RaggedArray | np.ndarray, kinds: str) -> RaggedArray:
    """Give an array with these kinds of axis. Every sample of a dense one is true."""
    if isinstance(array, RaggedArray):
        same = array._boxes.kinds == kinds
        return array if same else seen_through(array, array._boxes.window.of_kinds(kinds), array._fill)
    boxes = Boxes.whole(array.shape, kinds)
    return build(np.array(true_samples(array, boxes)), boxes, np.zeros((1,) * array.ndim, array.dtype))


def true_samples(dense: np.ndarray, boxes: Boxes) -> np.ndarray:
    """Take the samples within boxes from an array that broadcasts to their shape."""
    dense = unstretched(dense, len(boxes.shape))
    return boxes.in_dense(dense.shape).gather(dense.ravel())


def with_boxes(dense: np.ndarray, boxes: Boxes) -> RaggedArray:
    """Give the array that equals a dense one, and whose true samples are those within boxes."""
    padding = np.array(build(np.zeros(boxes.total, bool), boxes, np.ones((1,) * dense.ndim, bool)))
    one = compact(dense[padding])
    fill = one.reshape((1,) * dense.ndim) if one.size == 1 else compact(dense)
    return build(true_samples(dense, boxes), boxes, fill)


def on_padded(name: str, function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Call a function with the padded form of its ragged arguments, and warn if there was any padding."""
    padded = []

    def dense(item: Any) -> Any:
        if isinstance(item, RaggedArray):
            padded.append(item._boxes.padded)
            return np.asarray(item)
        return type(item)(map(dense, item)) if type(item) in (list, tuple) else item

    args, options = dense(tuple(args)), {key: dense(value) for key, value in options.items()}
    if any(padded):
        note_dense(name)
    return function(*args, **options)


def _run(name: str, function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    if function in (np.copyto, np.put, np.place, np.putmask) and isinstance(args[0], RaggedArray):
        raise TypeError(f"{name} cannot write into a ragged array; use where")
    if isinstance(options.get("out"), RaggedArray):
        raise TypeError(f"{name} cannot write into a ragged array; leave out `out`")
    result = HANDLERS[function](*args, **options) if function in HANDLERS else NotImplemented
    return on_padded(name, function, args, options) if result is NotImplemented else result
