"""Lazy arrays on xarray's internals, and the shims that make them behave."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from crab_xarray.backend.stack import Stack
from crab_xarray.codecs.base import CHUNKED, Positions
from crab_xarray.errors import naming
from crab_xarray.model.limits import check_allocation

IndexSelResult = indexing.IndexSelResult
Parts = tuple[tuple[Positions, Any], ...]


def _ascending(key: Any, size: int) -> tuple[Positions, Any]:
    """Split an indexer into ascending, distinct positions, and what restores its own order."""
    if isinstance(key, slice | range):
        positions = range(size)[key] if isinstance(key, slice) else key
        return (positions, slice(None)) if positions.step > 0 else (positions[::-1], slice(None, None, -1))
    if np.ndim(key) == 0:
        return range(position := range(size)[key], position + 1), 0
    if len(key) and not -size <= key.min() <= key.max() < size:
        raise IndexError(f"an index is out of bounds for an axis of size {size}")
    distinct, order = np.unique(np.where(key < 0, key + size, key), return_inverse=True)
    return distinct, slice(None) if np.array_equal(distinct, key) else order


def _read(stack: Stack, parts: Parts, label: str) -> np.ndarray:
    """Read an outer selection, whose axes are as `_ascending` gives them."""
    orders = [order for _, order in parts]
    lengths = (len(order if isinstance(order, np.ndarray) else positions) for positions, order in parts)
    with naming(label):
        check_allocation(math.prod(lengths) * stack.dtype.itemsize)
    values = stack.read(tuple(positions for positions, _ in parts))
    for axis, order in enumerate(orders):
        if isinstance(order, np.ndarray):
            values = values.take(order, axis)
    return values[(*(slice(None) if isinstance(order, np.ndarray) else order for order in orders), ...)]


class Task:
    """One chunk of a stack. It takes its own slice of the stack only when it is run or pickled."""

    __slots__ = ("_chunked", "_label", "_parts", "_stack")

    def __init__(self, stack: Stack, parts: Parts, label: str, chunked: bool) -> None:
        self._stack, self._parts, self._label, self._chunked = stack, parts, label, chunked

    def _own(self) -> tuple[Stack, Parts, str]:
        positions, orders = zip(*self._parts, strict=True)
        stack, key = self._stack.subset(positions)
        return stack, tuple(zip(key, orders, strict=True)), self._label

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (*self._own(), self._chunked)

    def __call__(self) -> np.ndarray:
        before = CHUNKED.set(self._chunked)
        try:
            return _read(*self._own())
        finally:
            CHUNKED.reset(before)


class StackArray(BackendArray):
    def __init__(self, stack: Stack, label: str) -> None:
        self.stack, self.label, self.shape, self.dtype = stack, label, stack.shape, stack.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        if isinstance(key, indexing.VectorizedIndexer):
            return indexing.explicit_indexing_adapter(
                key, self.shape, indexing.IndexingSupport.OUTER, self._read
            )
        return self._read(key.tuple)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return _read(self.stack, tuple(map(_ascending, key, self.shape)), self.label)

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
    from dask.base import tokenize

    source: StackArray = data.array
    chunks = da.core.normalize_chunks(chunks, data.shape, dtype=data.dtype)
    name = (
        f"crab-{source.stack.token.partition('-')[0]}-{tokenize(source.stack.token, data.key.tuple, chunks)}"
    )
    edges = iter([0, *itertools.accumulate(sizes)] for sizes in chunks)
    blocks = []
    for key, size in zip(data.key.tuple, source.shape, strict=True):
        key = range(size)[key] if isinstance(key, slice) else key
        dropped = isinstance(key, int | np.integer)
        pieces = [key] if dropped else [key[a:b] for a, b in itertools.pairwise(next(edges))]
        blocks.append([_ascending(piece, size) for piece in pieces])
    places = list(itertools.product(*(range(len(sizes)) for sizes in chunks)))
    graph = {
        (name, *place): (Task(source.stack, parts, source.label, len(places) > 1),)
        for place, parts in zip(places, itertools.product(*blocks), strict=True)
    }
    array = da.Array(graph, name, chunks, meta=np.empty((0,) * data.ndim, data.dtype))
    array._crab_origin = (name, data)
    return array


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
        name, origin = getattr(self._data, "_crab_origin", (None, None))
        # A large selection keeps the old tasks, which it may share with other selections.
        if name is not None and name == self._data.name and result.size * 2 <= self.size:  # type: ignore[union-attr]
            narrowed = xr.Variable(self.dims, origin)[key]
            if isinstance(narrowed._data, indexing.LazilyIndexedArray) and narrowed.dims == result.dims:
                return result._replace(data=_as_dask(narrowed._data, result.chunks))
        return result


def is_as_read(variable: xr.Variable) -> bool:
    """Tell whether a variable is still a lazy selection from a file."""
    if variable.chunks is None:
        return not variable._in_memory
    layers = getattr(getattr(variable.data, "dask", None), "layers", [""])
    return all(str(name).startswith(("crab-data-", "getitem-", "transpose-", "rechunk-")) for name in layers)


class ResidentVariable(xr.Variable):
    """A coordinate that stays in memory when the dataset is opened with chunks.

    xarray would make it a Dask array, and then ``groupby`` and ``where(drop=True)`` raise.
    """

    __slots__ = ()

    @property
    def _in_memory(self) -> bool:
        return self.chunks is None


class AxisVariable(xr.Variable):
    """The lazy coordinate of a long axis, which like any index is never chunked."""

    __slots__ = ()

    def chunk(self, *args: Any, **options: Any) -> Any:
        return self.copy(deep=False)


def assemble(
    data_vars: dict[str, xr.Variable], coords: dict[str, xr.Variable], indexes: dict[str, Any]
) -> xr.Dataset:
    """Make a dataset that keeps these very variables; the constructor would convert them."""
    variables: dict[Any, xr.Variable] = data_vars | coords
    return xr.Dataset._construct_direct(variables, set(coords), indexes=indexes)
