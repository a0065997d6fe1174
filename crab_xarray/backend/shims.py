"""Lazy arrays on xarray's internals. No other module uses its private names."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from crab_xarray import graphs
from crab_xarray.backend.ragged_stack import RaggedStack
from crab_xarray.backend.stack import Stack, ascending, own_share, read_outer
from crab_xarray.ragged.blocks import holds_ragged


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


def lazy(stack: Stack, label: str, single: bool = False) -> Any:
    """Wrap a stack for a variable; ``single`` drops the entry axis."""
    array = _LazyArray(StackArray(stack, label))
    return array[indexing.BasicIndexer((0, *[slice(None)] * (len(stack.shape) - 1)))] if single else array


def _unwrap(data: Any) -> Any:
    while isinstance(data, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        data = data.array
    return data


def _as_dask(data: Any, chunks: Any) -> Any:
    """Make a Dask array of a lazy selection, named by the files' fingerprint."""
    import dask.array as da

    source: StackArray = data.array
    chunks = da.core.normalize_chunks(chunks, data.shape, dtype=data.dtype)
    keys = [
        range(n)[k] if isinstance(k, slice) else k for k, n in zip(data.key.tuple, source.shape, strict=True)
    ]
    chunked = any(len(sizes) > 1 for sizes in chunks)

    def prepare(*slices: slice) -> tuple[Any, ...]:
        rest = iter(slices)
        key = [k if isinstance(k, int | np.integer) else k[next(rest)] for k in keys]
        return *own_share(source.stack, key), source.label, chunked

    token, meta = source.stack.token, np.empty((0,) * data.ndim, data.dtype)
    if isinstance(source.stack, RaggedStack) and data.ndim:
        meta = source.stack.example(
            [axis for axis, k in enumerate(keys) if not isinstance(k, int | np.integer)]
        )
    array = graphs.blocks(token.partition("-")[0], (token, data.key.tuple), chunks, meta, read_outer, prepare)
    return _with_origin(array, data)


def _with_origin(array: Any, origin: Any) -> Any:
    """Note the lazy selection that a Dask array equals. Assigning to the array renames it, which voids that."""
    array._crab_origin = (array.name, origin)
    return array


def _origin(variable: xr.Variable) -> Any:
    name, origin = getattr(variable._data, "_crab_origin", (None, None))
    return origin if name is not None and name == variable.data.name else None


def _selection(variable: xr.Variable) -> Any:
    """Give the lazy outer selection from a stack that a variable equals, with or without Dask, or None."""
    data = _unwrap(variable._data) if variable.chunks is None else _origin(variable)
    return (
        data if isinstance(data, indexing.LazilyIndexedArray) and isinstance(data.array, StackArray) else None
    )


def is_ragged(variable: xr.Variable) -> bool:
    """Tell whether a variable's values are, or will be once loaded, a `RaggedArray`.

    Under Dask that is "may be": after an integer index, a reduction's blocks can be dense unannounced.
    """
    data = variable._data
    while isinstance(data, indexing.ExplicitlyIndexed) and not isinstance(data, StackArray):
        data = getattr(data, "array", None)
    return isinstance(data.stack, RaggedStack) if isinstance(data, StackArray) else holds_ragged(data)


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


def is_as_read(variable: xr.Variable) -> bool:
    """Tell whether a variable is known to be still a lazy selection from a file."""
    if variable.chunks is not None:
        return _origin(variable) is not None
    return isinstance(variable._data, indexing.ExplicitlyIndexed) and not xr.Variable._in_memory.fget(
        variable
    )  # type: ignore[attr-defined]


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
            ours, theirs = _selection(self), _selection(other)
            if ours is not None and theirs is not None and ours.array.stack == theirs.array.stack:
                keys = (*ours.key.tuple, *theirs.key.tuple)
                if all(isinstance(key, slice) for key in keys) and ours.key.tuple == theirs.key.tuple:
                    return True
        return bool(super().equals(other, *args, **options))


def assemble(
    data_vars: dict[str, xr.Variable], coords: dict[str, xr.Variable], indexes: dict[str, Any]
) -> xr.Dataset:
    """Make a dataset that keeps these very variables; the constructor would convert them."""
    variables: dict[Any, xr.Variable] = data_vars | coords
    return xr.Dataset._construct_direct(variables, set(coords), indexes=indexes)
