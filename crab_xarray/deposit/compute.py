"""`Deposit.map` and `Deposit.measure`: Dask graphs whose tasks follow bytes, not entries."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from crab_xarray import graphs
from crab_xarray.deposit import statistics, tables
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.deposit.placing import EntryBoxes, place
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar, extras
from crab_xarray.model.domain import BANDS, SPACE_KINDS
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES

TASK_BYTES = 16 * 2**20
_OVERHEAD = 256  # what an entry costs beyond its bytes
_BRIEF = 100e-6  # seconds; threads that make briefer calls lose more in passing the GIL than they gain
_TURN = 512  # calls
_turns: dict[int, threading.Lock] = {}  # by process, since a fork may copy a lock while it is held


def _columns(
    kind: str, content: Any, cost: np.ndarray, dtypes: Mapping[str, Any], run: Any, prepare: Any
) -> dict[str, Any]:
    """Give a Dask array for each item of the dicts that tasks of about `TASK_BYTES` return."""
    if not len(cost):
        return {column: da.empty(0, dtype=dtype, chunks=1) for column, dtype in dtypes.items()}
    cost = np.minimum(cost + _OVERHEAD, TASK_BYTES)
    sizes = tuple(part.stop - part.start for part in columnar.runs((np.cumsum(cost) - cost) // TASK_BYTES))
    results = graphs.blocks(kind, content, (sizes,), np.empty(0, object), run, prepare)
    return {name: results.map_blocks(itemgetter(name), meta=np.empty(0, t)) for name, t in dtypes.items()}


@lru_cache(maxsize=512)
def _axis_coordinates(axis: Axis, size: int) -> xr.Coordinates:
    if axis.bare or size > MAX_INDEXED_SAMPLES:
        return xr.Coordinates()
    coords = {axis.name: (axis.name, axis.coordinates(size), axis.attrs())}
    if axis.name == "channel" and axis.domain.kind == "chromatic" and size in (3, 4):
        coords["band"] = (axis.name, np.array(BANDS[:size], object), {})
    return xr.Coordinates(coords)


def labelled(data_rows: DataRows, i: int, values: np.ndarray, extra: Mapping[str, Any]) -> xr.DataArray:
    layout = data_rows.layout_of(i)
    variables: dict[Any, xr.Variable] = {"entry": xr.Variable((), data_rows.udt[i].as_py())}
    indexes: dict[Any, xr.Index] = {}
    for axis, size in zip(layout.axes, values.shape, strict=True):
        coords = (_axis_coordinates if size <= 4096 else _axis_coordinates.__wrapped__)(axis, size)
        variables.update(coords.variables)
        indexes.update(coords.xindexes)
    for name, stored in extra.get("coords", {}).items():
        variable = xr.Variable(
            stored["dims"], extras.unpack_array(stored), extras.unpack_attrs(stored.get("attrs", {}))
        )
        variables[name] = variable[
            {dim: slice(values.shape[layout.dims.index(dim)]) for dim in variable.dims}
        ]
    attrs = layout.data_attrs(data_rows.bit_depth[i : i + 1]) | extras.unpack_attrs(extra.get("attrs", {}))
    coords = xr.Coordinates(variables, indexes)
    return xr.DataArray(layout.unpack(values), coords, layout.dims, "data", attrs)


def _results(
    data_rows: DataRows, func: Callable[..., Any], extra: list[Any] | None
) -> Iterator[tuple[int, Any]]:
    """Call the function on each entry. While calls are brief, threads take turns at them, and read between."""

    def result(i: int, view: np.ndarray) -> tuple[int, Any]:
        values = view if view.flags.writeable else view.copy()
        try:
            return i, func(values if extra is None else labelled(data_rows, i, values, extra[i]))
        except Exception as error:
            error.add_note(f"raised by the mapped function on {data_rows.where(i)}")
            raise

    everything = np.arange(len(data_rows))
    views, lock = data_rows.views(everything), _turns.setdefault(os.getpid(), threading.Lock())
    count = 4 if data_rows.is_small(everything).all() else 0
    while some := list(islice(views, count)):
        # The wait is bounded, in case the function itself waits for another thread.
        held, start = lock.acquire(timeout=_TURN * _BRIEF), time.perf_counter()
        try:
            found = [result(*item) for item in some]
        finally:
            if held:
                lock.release()
        count = _TURN if time.perf_counter() - start < _BRIEF * max(len(some), 10) else 0
        yield from found
    yield from (result(*item) for item in views)


def _scalar(value: Any, where: str) -> np.ndarray:
    array = np.asarray(np.nan if value is None else value)
    if array.ndim:
        raise InvalidError(f"{where}: the mapped function must return scalars, not shape {array.shape}")
    return array


def _run_map(
    data_rows: DataRows, func: Any, extra: list[Any] | None, dtypes: Mapping[str, np.dtype]
) -> dict[str, Any]:
    results: list[Any] = [None] * len(data_rows)
    for i, result in _results(data_rows, func, extra):
        results[i] = result
    if any(isinstance(result, Mapping) for result in results):
        for i, result in enumerate(results):
            if not isinstance(result, Mapping) or result.keys() != dtypes.keys():
                raise InvalidError(
                    f"{data_rows.where(i)}: the mapped function must always return {list(dtypes)}"
                )
        return {name: _gather([r[name] for r in results], dtype, data_rows) for name, dtype in dtypes.items()}
    return {name: _gather(results, dtype, data_rows) for name, dtype in dtypes.items()}


def _gather(values: list[Any], dtype: np.dtype, data_rows: DataRows) -> np.ndarray:
    """Make a column of the promised type; a value that it would change is an error."""
    kinds = set(map(type, values))
    if (
        len(kinds) == 1
        and issubclass(kinds.pop(), np.floating | float)
        and np.can_cast(type(values[0]), dtype)
    ):
        return np.array(values, dtype)
    out = np.empty(len(values), dtype)
    for i, value in enumerate(values):
        scalar = _scalar(value, data_rows.where(i))
        try:
            with np.errstate(invalid="ignore"):
                out[i] = scalar.item() if dtype.kind == "O" else scalar
            same = out[i] == scalar if dtype.kind in "OmM" else out[i].item() == scalar.item()
            kept = same or (scalar != scalar and out[i] != out[i])
        except (ValueError, TypeError, OverflowError):
            kept = False
        if not kept:
            raise InvalidError(
                f"{data_rows.where(i)}: the mapped function returned {quoted(scalar.item())}, which does not fit "
                f"the {dtype} of its first result; return one type, for example with float()"
            )
    return out


def _result_type(samples: list[np.ndarray]) -> np.dtype:
    if any(sample.dtype.kind in "OUS" for sample in samples):
        return np.dtype(object)
    dtype = np.result_type(*(sample.dtype for sample in samples))
    wide = {
        "i": np.int64,
        "u": np.uint64 if dtype.itemsize == 8 else np.int64,
        "f": np.float64,
        "c": np.complex128,
    }
    return np.result_type(dtype, wide.get(dtype.kind, dtype))


def map_entries(view: View, func: Callable[..., Any], raw: bool) -> xr.Dataset:
    contents, rows = view.contents, view.default_rows
    catalogue = contents.catalogue
    view.warn_if_arbitrary(rows)

    def job(some: np.ndarray) -> tuple[Any, ...]:
        return (
            catalogue.data_rows.take(some),
            func,
            None if raw else [catalogue.extras[e] for e in catalogue.extra[some]],
        )

    # The names and types of the results come from a trial on the smallest entry of each number type.
    nbytes = catalogue.data_rows.nbytes[rows]
    by_size = rows[np.lexsort([nbytes, nbytes == 0])]
    types = np.array([layout.dtype.num for layout in catalogue.data_rows.layouts], np.int64)
    trials = by_size[columnar.first_of(columnar.group([types[catalogue.data_rows.layout[by_size]]]))]
    samples: dict[str, list[np.ndarray]] = {} if len(rows) else {"value": [np.zeros(())]}
    for i, result in _results(*job(trials)):
        for name, value in result.items() if isinstance(result, Mapping) else [("value", result)]:
            samples.setdefault(name, []).append(_scalar(value, catalogue.data_rows.where(trials[i])))
    dtypes = {name: _result_type(found) for name, found in samples.items()}

    content = (catalogue.data_rows.take(rows).fingerprint(), func, raw, dtypes)
    arrays = _columns("map", content, nbytes, dtypes, _run_map, lambda part: (*job(rows[part]), dtypes))
    coords = tables.Identity(contents, contents.entry_id[rows], rows).columns()
    if clash := sorted(set(coords) & set(arrays)):
        raise InvalidError(f"the mapped function cannot name a result {clash[0]!r}: that is a coordinate")
    coords |= tables.entry_fields(tables.entry_values(view, contents.entry_id[rows]), arrays)
    return _along("entry", arrays, coords)


def _along(dim: str, arrays: Mapping[str, Any], coords: Mapping[str, np.ndarray]) -> xr.Dataset:
    variables = {name: xr.Variable(dim, values, fastpath=True) for name, values in coords.items()}
    return xr.Dataset({name: (dim, array) for name, array in arrays.items()}, variables)


def _sizes(data_rows: DataRows, placed: EntryBoxes) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give each region's length on the axes of space and time, and their product with its unit."""
    count = len(placed.regions)
    lengths = {"size": np.full(count, np.nan)}
    units = np.full(count, "", object)
    order = np.argsort(data_rows.layout[placed.entry], kind="stable")
    for run in columnar.runs(data_rows.layout[placed.entry[order]]):
        which, size = order[run], 1.0
        used: list[str] = []
        for number, axis in enumerate(data_rows.layout_of(placed.entry[which[0]]).axes):
            if (
                axis.domain.kind in (*SPACE_KINDS, "temporal")
                and axis.scale.step
                and axis.values_json is None
            ):
                length = np.abs(
                    axis.scale.at(placed.upper[which, number]) - axis.scale.at(placed.lower[which, number])
                )
                lengths.setdefault(f"{axis.name}_length", np.full(count, np.nan))[which] = length
                size, used = size * length, [*used, axis.unit]
        if used:
            lengths["size"][which] = size
            powers = {unit: used.count(unit) for unit in used if unit}
            units[which] = " ".join(
                unit + (str(power) if power > 1 else "") for unit, power in powers.items()
            )
    return lengths, units


def _stream_order(data_rows: DataRows, placed: EntryBoxes) -> np.ndarray:
    """Order the regions of each encoded entry by time, so that it is decoded once and not once for each."""
    times = [
        layout.kinds.index("temporal") if "temporal" in layout.kinds else -1 for layout in data_rows.layouts
    ]
    axis = np.array(times, np.int64)[data_rows.layout[placed.entry]]
    own = np.flatnonzero((axis >= 0) & (data_rows.size[placed.entry] < 0))
    start = np.zeros(len(axis), np.int64)
    start[own] = placed.lower[own, axis[own]]
    return np.lexsort([start, placed.entry]) if start.any() else np.arange(len(start))


def measure_regions(view: View) -> xr.Dataset:
    contents, rows = view.contents, view.default_rows
    data_rows, entry_ids = contents.catalogue.data_rows.take(rows), contents.entry_id[rows]
    placed = place(view, entry_ids, data_rows.extents, data_rows.ndim)
    view.warn_if_arbitrary(rows[placed.entry])
    itemsize = np.array([layout.dtype.itemsize for layout in data_rows.layouts], np.int64)[data_rows.layout]
    order = _stream_order(data_rows, placed)
    owner, lower, upper = placed.entry[order], placed.lower[order], placed.upper[order]

    def job(part: slice) -> tuple[Any, ...]:
        used, entry = np.unique(owner[part], return_inverse=True)
        return data_rows.take(used), entry, lower[part], upper[part]

    content, cost = (
        (data_rows.fingerprint(), owner, lower, upper),
        (upper - lower).prod(axis=1) * itemsize[owner],
    )
    arrays = _columns("measure", content, cost, statistics.DTYPES, statistics.measure, job)
    if (np.diff(order) < 0).any():
        arrays = {name: array.rechunk(-1)[np.argsort(order)] for name, array in arrays.items()}
    lengths, units = _sizes(data_rows, placed)
    arrays |= {
        name: da.from_array(values, chunks=arrays["sum"].chunks, name=False)
        for name, values in lengths.items()
    }

    names = tables.strings(contents.names(entry_ids))
    coords = {
        "region": np.arange(1, len(units) + 1),
        "region_entry": names[placed.entry],
        "size_units": units,
    }
    coords |= (described := tables.region_fields(contents.replay.fields, placed.regions, coords))
    # The bare names too, so that groupby("taxon") reads as it does along entries.
    bare = {name.removeprefix("region_"): values for name, values in described.items()}
    coords = {name: values for name, values in bare.items() if name not in arrays} | coords
    own = tables.entry_fields(tables.entry_values(view, entry_ids), ())
    coords |= {label: own[name][placed.entry] for name, label in tables.entry_labels(own, coords).items()}
    result = _along("region", arrays, coords)
    if len(distinct := set(units)) == 1 and (unit := distinct.pop()):
        result["size"].attrs["units"] = unit
    for name in lengths.keys() - {"size"}:
        found = {a.unit for layout in data_rows.layouts for a in layout.axes if f"{a.name}_length" == name}
        result[name].attrs.update({"units": found.pop()} if len(found) == 1 else {})
    return result
