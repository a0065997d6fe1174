"""``Dataset.crab.resample``: statistics of time bins, at a cost by the chunk and the bin, not by the sample."""

from __future__ import annotations

import numbers
import re
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray import graphs
from crab_xarray.accessor.axes import spans
from crab_xarray.accessor.masks import main_array, valid
from crab_xarray.accessor.regions import true_spans
from crab_xarray.accessor.spectrogram import chunked
from crab_xarray.accessor.times import TimeAxis, time_dim
from crab_xarray.backend.stack import CHUNK_BYTES
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.axis_link import links_of
from crab_xarray.model.domain import Domain
from crab_xarray.model.limits import check_allocation

_UFUNCS = {"mean": np.add, "power": np.add, "rms": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}
_SLAB = 2**17  # values that are converted at once, and stay in the processor's cache


def _merge(totals: np.ndarray, starts: np.ndarray, axis: int, how: str) -> np.ndarray:
    """Join the pieces of each bin. The last axis holds a statistic and a count."""
    parts = _UFUNCS[how].reduceat(totals[..., 0], starts, axis), np.add.reduceat(totals[..., 1], starts, axis)
    return np.stack(parts, -1)


def _totals(values: np.ndarray, starts: np.ndarray, axis: int, how: str) -> np.ndarray:
    """Give the statistic and the count of each piece of a block, along a new last axis."""
    values, ufunc = np.moveaxis(values, axis, 0), _UFUNCS[how]
    out = np.zeros((len(starts), *values.shape[1:], 2))
    out[..., 0] = 0 if ufunc is np.add else np.nan
    step = max(_SLAB // max(values[:1].size, 1), 1)
    for first in range(0, len(values), step):
        slab = values[first : first + step]
        own = slice(np.searchsorted(starts, first, "right") - 1, np.searchsorted(starts, first + len(slab)))
        cuts = np.maximum(starts[own] - first, 0)
        if how == "power":
            slab = np.exp(
                slab * slab.dtype.type(np.log(10) / 10) if slab.dtype.kind == "f" else slab * np.log(10) / 10
            )
        elif how == "rms":
            slab = np.square(slab, dtype=float)
        out[own, ..., 1] += np.diff(np.r_[cuts, len(slab)]).reshape(-1, *[1] * (slab.ndim - 1))
        if slab.dtype.kind == "f" and (gaps := np.isnan(slab)).any():
            out[own, ..., 1] -= np.add.reduceat(gaps, cuts, dtype=float)
            slab = np.where(gaps, 0, slab) if ufunc is np.add else slab
        found = (
            ufunc.reduce(slab, dtype=float)[None]
            if len(cuts) == 1
            else ufunc.reduceat(slab, cuts, dtype=float)
        )
        out[own, ..., 0] = ufunc(out[own, ..., 0], found)
    return np.moveaxis(out, 0, axis)


def _by_pieces(func: Any, data: Any, axis: int, cuts: np.ndarray, how: str) -> Any:
    """Reduce the pieces that start at ``cuts``, among which is the start of every chunk."""
    firsts = np.cumsum([0, *data.chunks[axis]])
    bounds = np.searchsorted(cuts, firsts)

    def prepare(*place: int) -> tuple[np.ndarray, int, str]:
        own = cuts[bounds[place[axis]] : bounds[place[axis] + 1]]
        return own - own[0], axis, how

    added = [(2,)] if func is _totals else []
    chunks = (*data.chunks[:axis], tuple(np.diff(bounds).tolist()), *data.chunks[axis + 1 :], *added)
    meta = np.empty((0,) * len(chunks))
    return graphs.mapped(how, cuts, data, chunks, meta, func, prepare, data.ndim if added else None)


def _reduced(array: xr.DataArray, dim: str, firsts: np.ndarray, how: str) -> Any:
    """Reduce the bins that start at these positions, none of which is empty."""
    axis, across = array.dims.index(dim), max(array.size // array.sizes[dim], 1)
    data = chunked(
        array,
        dim,
        array.sizes[dim] if array.chunks else max(CHUNK_BYTES // array.dtype.itemsize // across, 1),
    )
    cuts = np.union1d(firsts, np.cumsum([0, *data.chunks[axis][:-1]]))
    pieces, starts = _by_pieces(_totals, data, axis, cuts, how), np.searchsorted(cuts, firsts)
    edges = np.r_[starts[:: max(CHUNK_BYTES // 64 // across, 1)], len(cuts)]
    totals = _by_pieces(_merge, pieces.rechunk({axis: tuple(np.diff(edges).tolist())}), axis, starts, how)
    found, count = totals[..., 0], totals[..., 1]
    found = found / da.where(count > 0, count, np.nan) if how in ("mean", "power", "rms") else found
    return 10 * da.log10(found) if how == "power" else da.sqrt(found) if how == "rms" else found


def _length(every: Any) -> pd.Timedelta:
    # Timedelta would read pandas's "MS", the start of a month, as milliseconds, and "60" as nanoseconds.
    misread = isinstance(every, str) and ("MS" in every or not re.search("[a-zA-Z:]", every))
    counted = isinstance(every, numbers.Real) and not isinstance(every, np.timedelta64)
    try:
        length = pd.NaT if misread else pd.Timedelta(seconds=every) if counted else pd.Timedelta(every)
    except (ValueError, TypeError, OverflowError):
        length = pd.NaT
    if not length > pd.Timedelta(0):
        raise InvalidError(
            f'every must be a fixed length of time, such as "1min", "7D" or 60, not {quoted(every)}'
        )
    return length


def _bin_edges(axis: TimeAxis, every: Any) -> tuple[np.ndarray, float]:
    """Give the edges of the bins, and their length in seconds."""
    length = _length(every)
    first, last = axis.at(np.array([0, axis.edges[-1] - 1]))
    step: Any = length.to_timedelta64()
    if first.dtype.kind in "mM":
        zero = first.astype("M8[D]") if first.dtype.kind == "M" else first * 0  # midnight, as in pandas
    elif axis.unit == axis.unit:
        zero, step = 0, length.total_seconds() / axis.unit
    else:
        raise InvalidError(f"{axis.dim!r} counts samples, not seconds; use coarsen")
    low, high = (int((end - zero) // step) for end in (first, last))
    check_allocation((high - low) * 64)
    edges = zero + np.arange(low - 1, high + 3) * step
    low, high = np.searchsorted(edges, [first, last], "right")  # floor division and products may round apart
    return edges[low - 1 : high + 1].astype(np.result_type(edges, first)), length / pd.Timedelta(seconds=1)


def resample(dataset: xr.Dataset, every: Any, how: str) -> xr.Dataset:
    if how not in _UFUNCS:
        raise InvalidError(f"how must be one of {', '.join(_UFUNCS)}, not {quoted(how)}")
    array, dim = main_array(dataset), time_dim(dataset)
    if not array.size or array.dtype.kind not in "biuf":
        raise InvalidError(
            "there is nothing to resample: the selection is empty, or does not hold real numbers"
        )
    edges, length = _bin_edges(TimeAxis.of(dataset, dim), every)
    first, after = spans(dataset.variables[dim], edges[:-1], edges[1:])
    if true_spans(dataset):
        array = array.copy(data=chunked(array, dim, array.sizes[dim])).where(valid(dataset).variable)
    held = after > first
    data = xr.Variable(array.dims, _reduced(array, dim, first[held], how), array.attrs)
    if not held.all():
        data = data.isel({dim: np.cumsum(held) - 1}).where(xr.Variable(dim, held))
    data.attrs = {name: value for name, value in array.attrs.items() if name != "bit_depth"}
    links = links_of(dataset.variables)
    gone = [
        n
        for n, v in dataset.variables.items()
        if {dim, "region"} & set(v.dims) or (n in links and links[str(n)].along == dim)
    ]
    attrs = dataset.variables[dim].attrs | {"domain_type": str(Domain("temporal", length, "s"))}
    return dataset.drop_vars(gone).assign_coords({dim: (dim, edges[:-1], attrs)}).assign({array.name: data})
