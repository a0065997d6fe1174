"""Lazy arrays on xarray's internals. No other module uses its private names."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.computation import apply_ufunc, nanops
from xarray.core import _aggregations, common, duck_array_ops, groupby, indexing
from xarray.indexes import PandasIndex
from xarray.namedarray.daskmanager import DaskManager
from xarray.structure import alignment, concat

from crab_xarray.backend.combining import check_alignment, with_copies
from crab_xarray.backend.ragged_stack import RaggedStack
from crab_xarray.backend.selection import Selection
from crab_xarray.backend.stack import Stack, ascending, read_outer
from crab_xarray.ragged.blocks import holds_ragged, made_dense, without_made_up


class StackArray(BackendArray):
    """A stack as xarray's lazy indexing wants it. It never changes, so a copy is itself."""

    def __init__(self, stack: Stack, label: str) -> None:
        self.stack, self.label, self.shape, self.dtype = stack, label, stack.shape, stack.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        if isinstance(key, indexing.VectorizedIndexer):
            return indexing.explicit_indexing_adapter(
                key, self.shape, indexing.IndexingSupport.OUTER, self._read
            )
        return self._read(key.tuple)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return read_outer(self.stack, tuple(map(ascending, key, self.shape)), self.label)

    def __deepcopy__(self, memo: Any) -> StackArray:
        return self

    def __dask_tokenize__(self) -> str:
        return self.stack.token


class _LazyArray(indexing.LazilyIndexedArray):
    """xarray's own class takes an empty reversed slice, such as ``[-9::-1]`` of five, for the whole axis."""

    __slots__ = ()

    def _updated_key(self, new_key: indexing.ExplicitIndexer) -> Any:
        def plain(key: Any, size: int) -> Any:
            return slice(0, 0) if isinstance(key, slice) and not range(size)[key] else key

        keys = indexing.expanded_indexer(new_key.tuple, self.ndim)
        return super()._updated_key(type(new_key)(tuple(map(plain, keys, self.shape))))

    def transpose(self, order: Sequence[int]) -> Any:
        return _Transposed(self, order) if _is_ragged(self) else super().transpose(order)


class _Transposed(indexing.ExplicitlyIndexedNDArrayMixin):
    """A lazy ragged selection whose axes are in another ``order``. xarray would index it point by point."""

    __slots__ = ("array", "order")

    def __init__(self, array: _LazyArray, order: Sequence[int]) -> None:
        self.array, self.order = array, tuple(order)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[axis] for axis in self.order)

    def untransposed(self, items: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(items[place] for place in np.argsort(self.order))

    def get_duck_array(self) -> Any:
        return self.array.get_duck_array().transpose(self.order)

    def transpose(self, order: Sequence[int]) -> _Transposed:
        return _Transposed(self.array, [self.order[axis] for axis in order])

    def _oindex_get(self, indexer: Any) -> Any:
        key = indexing.expanded_indexer(indexer.tuple, self.ndim)
        kept = [axis for axis, part in zip(self.order, key, strict=True) if not isinstance(part, int)]
        array = self.array.oindex[indexing.OuterIndexer(self.untransposed(key))]
        return _Transposed(array, [sorted(kept).index(axis) for axis in kept]) if len(kept) > 1 else array

    __getitem__ = _oindex_get

    def _vindex_get(self, indexer: Any) -> Any:
        return self.array.vindex[indexing.VectorizedIndexer(self.untransposed(indexer.tuple))]


def lazy(stack: Stack, label: str, single: bool = False) -> Any:
    """Wrap a stack for a variable; ``single`` drops the entry axis."""
    array = _LazyArray(StackArray(stack, label))
    return array[indexing.BasicIndexer((0, *[slice(None)] * (len(stack.shape) - 1)))] if single else array


def _unwrap(data: Any) -> Any:
    while isinstance(data, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        data = data.array
    return data


def _selection(data: Any) -> Selection:
    return Selection(data.array.stack, data.key.tuple, data.array.label)


def _as_dask(data: Any, chunks: Any) -> Any:
    return _with_origin(_selection(data).chunked(chunks), data)


def _with_origin(array: Any, origin: Any) -> Any:
    """Note the lazy selection that a Dask array equals. Assigning to the array renames it, which voids that."""
    array._crab_origin = (array.name, origin)
    return array


def _origin(variable: xr.Variable) -> Any:
    name, origin = getattr(variable._data, "_crab_origin", (None, None))
    return origin if name is not None and name == variable.data.name else None


def selection_of(variable: xr.Variable) -> Selection | None:
    """Give the lazy outer selection from a stack that a variable equals, with or without Dask."""
    data = _unwrap(variable._data) if variable.chunks is None else _origin(variable)
    ours = isinstance(data, indexing.LazilyIndexedArray) and isinstance(data.array, StackArray)
    return _selection(data) if ours else None


def is_ragged(variable: xr.Variable) -> bool:
    """Tell whether a variable's values are, or will be once loaded, a `RaggedArray`.

    Under Dask that is "may be": after an integer index, a reduction's blocks can be dense unannounced.
    """
    return _is_ragged(variable._data)


def _is_ragged(data: Any) -> bool:
    while isinstance(data, indexing.ExplicitlyIndexed) and not isinstance(data, StackArray):
        data = (
            None if isinstance(data, indexing.LazilyVectorizedIndexedArray) else getattr(data, "array", None)
        )
    return isinstance(data.stack, RaggedStack) if isinstance(data, StackArray) else holds_ragged(data)


def reduction(name: str) -> Any:
    """Give the function that a method such as ``mean`` hands to ``Variable.reduce``."""
    return getattr(duck_array_ops, name)


class LazyVariable(xr.Variable):
    """A variable that builds its own Dask graph.

    xarray names tasks from the path, its local mtime and the arguments, so a deposit that has gained an
    annotation file would share its tasks with the old one. It also hands every task the whole catalogue,
    and reads a whole chunk to select from it.
    """

    __slots__ = ()

    def chunk(self, chunks: Any = {}, *args: Any, **options: Any) -> Any:  # noqa: B006
        data = _unwrap(self._data)
        ours = isinstance(getattr(data, "array", None), StackArray)
        manager = options.get("chunked_array_type")
        if not ours or not (manager in (None, "dask") or type(manager).__name__ == "DaskManager"):
            return super().chunk(chunks, *args, **options)
        if not isinstance(data, indexing.LazilyIndexedArray):  # transposed or indexed by points
            from dask.base import tokenize

            named = {**(options.get("from_array_kwargs") or {}), "name": f"crab-{tokenize(data, chunks)}"}
            options |= {"name": None, "from_array_kwargs": named}
            return super().chunk(chunks, **options)
        by_name = {dim: options[dim] for dim in self.dims if isinstance(dim, str) and dim in options}
        if isinstance(chunks, dict):
            asked = [(chunks | by_name).get(dim) for dim in self.dims]
            chunks = tuple(
                size if chunk is None else chunk for chunk, size in zip(asked, self.shape, strict=True)
            )
        return self._replace(data=_as_dask(data, chunks))

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        if (origin := _origin(self)) is None or (
            narrowed := xr.Variable(self.dims, origin)[key]
        ).dims != result.dims:
            return result
        # A large selection keeps the old tasks, which it may share with other selections.
        if isinstance(narrowed._data, indexing.LazilyIndexedArray) and result.size * 2 <= self.size:
            return result._replace(data=_as_dask(narrowed._data, result.chunks))
        return result._replace(data=_with_origin(copy.copy(result.data), narrowed._data))

    @property
    def _in_memory(self) -> bool:
        """A ragged array never counts as such; a repr would flatten it."""
        return super()._in_memory and not is_ragged(self)

    @property
    def nbytes(self) -> Any:
        data = _unwrap(self._data)
        selection = _selection(data.array) if isinstance(data, _Transposed) else selection_of(self)
        if selection is not None and isinstance(selection.stack, RaggedStack):
            return int(selection.entry_sizes().sum()) * self.dtype.itemsize
        return data.array.nbytes if holds_ragged(getattr(data, "array", None)) else super().nbytes


def is_as_read(variable: xr.Variable) -> bool:
    """Tell whether a variable is known to be still a lazy selection from a file."""
    if variable.chunks is not None:
        return _origin(variable) is not None
    in_memory: Any = xr.Variable._in_memory  # xarray's own test, which our variables override
    return isinstance(variable._data, indexing.ExplicitlyIndexed) and not in_memory.fget(variable)


def is_whole_as_read(variable: xr.Variable) -> bool:
    """Tell whether a variable is known to hold entries just as they are stored: whole, and not fitted."""
    return (selection := selection_of(variable)) is not None and selection.is_whole()


def closer_of(dataset: xr.Dataset) -> Any:
    return dataset._close


class ResidentVariable(xr.Variable):
    """A coordinate that stays in memory when the dataset is opened with chunks.

    xarray would make it a Dask array, and then ``groupby`` and ``where(drop=True)`` raise.
    """

    __slots__ = ()

    @property
    def _in_memory(self) -> bool:
        return self.chunks is None

    def chunk(self, chunks: Any = {}, *args: Any, **options: Any) -> Any:  # noqa: B006
        asked = chunks.values() if isinstance(chunks, dict) else [chunks]
        if self.dtype == object and any(isinstance(size, str) for size in asked):
            return self.copy(deep=False)  # Dask cannot size chunks of text by bytes
        return super().chunk(chunks, *args, **options)


class AxisVariable(xr.Variable):
    """The lazy coordinate of a long axis, which like any index is never chunked."""

    __slots__ = ()

    def chunk(self, *args: Any, **options: Any) -> Any:
        return self.copy(deep=False)

    def equals(self, other: Any, *args: Any, **options: Any) -> bool:
        """Tell two equal lazy axes without loading them, as arithmetic would."""
        if isinstance(other, AxisVariable) and self.dims == other.dims:
            ours, theirs = selection_of(self), selection_of(other)
            if ours is not None and theirs is not None and ours.same_ranges(theirs):
                return True
        return bool(super().equals(other, *args, **options))


class SourcedIndex(PandasIndex):
    """An index whose ``source`` lasts through selecting, renaming and copying."""

    source: str | None = None

    def _replace(self, *args: Any, **options: Any) -> Any:
        index = super()._replace(*args, **options)
        index.source = self.source
        return index


def assemble(
    data_vars: dict[str, xr.Variable], coords: dict[str, xr.Variable], indexes: dict[str, Any]
) -> xr.Dataset:
    """Make a dataset that keeps these very variables; the constructor would convert them."""
    variables: dict[Any, xr.Variable] = data_vars | coords
    return xr.Dataset._construct_direct(variables, set(coords), indexes=indexes)


def _around(owner: Any, name: str) -> Callable[[Any], Any]:
    """Wrap one of xarray's functions that would mistake our arrays. Other arrays pass through."""

    def install(wrapper: Any) -> Any:
        if (original := getattr(owner, name, None)) is not None:
            setattr(owner, name, functools.wraps(original)(lambda *a, **k: wrapper(original, *a, **k)))
        return wrapper

    return install


@_around(duck_array_ops, "asarray")
@_around(duck_array_ops, "broadcast_to")
def _load_ragged(original: Any, data: Any, *args: Any, **options: Any) -> Any:
    """Concatenating, aligning and broadcasting take a lazy array through `numpy.asarray`."""
    if isinstance(data, indexing.ExplicitlyIndexed) and _is_ragged(data):
        data = data.get_duck_array()
    return original(data, *args, **options)


@_around(DaskManager, "from_array")
def _chunk_ragged(original: Any, manager: Any, data: Any, chunks: Any, **options: Any) -> Any:
    """So does chunking one that is transposed, cached, or in a plain variable."""
    if not isinstance(data, indexing.ImplicitToExplicitIndexingAdapter) or not _is_ragged(data.array):
        return original(manager, data, chunks, **options)
    inner = _unwrap(data.array)
    if isinstance(inner, _Transposed):
        chunks = manager.normalize_chunks(chunks, inner.shape, dtype=inner.dtype)
        return _as_dask(inner.array, inner.untransposed(chunks)).transpose(inner.order)
    if isinstance(inner, _LazyArray):
        return _as_dask(inner, chunks)
    return original(manager, inner.get_duck_array(), chunks, **options)


@_around(_aggregations, "contains_only_chunked_or_numpy")
@_around(groupby, "contains_only_chunked_or_numpy")
def _suits_flox(original: Any, grouped: Any) -> bool:
    """flox needs dense blocks, and xarray keeps other arrays from it only once they are loaded."""
    variables = grouped.variables.values() if isinstance(grouped, xr.Dataset) else [grouped.variable]
    return bool(original(grouped)) and not any(map(is_ragged, variables))


@_around(nanops, "_maybe_null_out")
def _require_count(original: Any, result: Any, axis: Any, mask: Any, min_count: int = 1) -> Any:
    """For ``min_count``, xarray takes the NaNs from the padded size."""
    if not holds_ragged(mask):
        return original(result, axis, mask, min_count)
    return duck_array_ops.where(np.sum(~mask, axis) < min_count, np.nan, result)


@_around(alignment.Aligner, "align")
def _check_alignment(original: Any, aligner: Any) -> None:
    """An index hears of an alignment only if another of the datasets has it too."""
    original(aligner)
    check_alignment(aligner.objects, aligner.results, aligner.exclude_dims)


@_around(concat, "_dataset_concat")
def _concat_entries(original: Any, datasets: Any, *args: Any, **options: Any) -> Any:
    return original(with_copies(list(datasets)), *args, **options)


@_around(common, "_full_like_variable")
def _like_ragged(original: Any, other: xr.Variable, fill_value: Any, *args: Any, **options: Any) -> Any:
    """For chunks, xarray makes a dense array of the shape."""
    result = original(other, fill_value, *args, **options)
    if result.chunks is None or not is_ragged(other):
        return result
    value = original(xr.Variable((), np.zeros((), other.dtype)), fill_value, result.dtype).data[()]
    return result.copy(data=np.full_like(other.chunk(result.chunksizes).data, value, dtype=result.dtype))


@_around(xr.Variable, "_getitem_with_mask")
def _reindex_ragged(original: Any, variable: xr.Variable, key: Any, *args: Any, **options: Any) -> Any:
    """To align, xarray overwrites copies of other positions, which would count as their true samples."""
    result = original(variable, key, *args, **options)
    if result.dims != variable.dims or not isinstance(key, tuple) or not is_ragged(result):
        return result
    for axis, part in enumerate(key):
        if np.ndim(part) == 1 and not (found := np.asarray(part) != -1).all():
            result = result.copy(data=without_made_up(result.data, axis, found))
    return result


@_around(apply_ufunc, "apply_variable_ufunc")
def _vectorize_ragged(original: Any, func: Any, *args: Any, **options: Any) -> Any:
    """`numpy.vectorize` would pad without a word."""

    def dense(item: Any) -> Any:
        ragged = isinstance(item, xr.Variable) and is_ragged(item)
        return item.copy(deep=False, data=made_dense(item.data, "vectorize=True")) if ragged else item

    return original(func, *(map(dense, args) if options.get("vectorize") else args), **options)
