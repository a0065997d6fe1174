"""``Dataset.crab.spectrogram``: the lazy windows, their coordinates, and the regions that come along."""

from __future__ import annotations

import json
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from crab_xarray import graphs
from crab_xarray.accessor.axes import PREFIX, spans, stated_in
from crab_xarray.accessor.masks import main_array, painted
from crab_xarray.accessor.regions import bounded_axes, has_regions, true_spans
from crab_xarray.accessor.spectra import Spectra
from crab_xarray.accessor.times import TimeAxis, time_dim
from crab_xarray.backend.coordinates import Coordinates
from crab_xarray.backend.shims import assemble
from crab_xarray.backend.stack import CHUNK_BYTES, AxisValues
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.axis_link import AxisLink, bounds_check, links_of
from crab_xarray.model.domain import Domain, Scale
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES
from crab_xarray.ragged import boxes


@dataclass(frozen=True, eq=False, repr=False)
class Windows:
    """The whole windows in the runs of a time axis, numbered through. It is also the rule of their times."""

    axis: TimeAxis
    size: int
    hop: int
    increasing = True

    @cached_property
    def joins(self) -> np.ndarray:
        """The number of each run's first window, and then the count of all."""
        return np.r_[0, np.cumsum(np.maximum((np.diff(self.axis.edges) - self.size) // self.hop + 1, 0))]

    def __repr__(self) -> str:
        values = self.axis.values
        return f"Windows({tokenize(getattr(values, 'token', values), self.axis.edges, self.size, self.hop)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Windows) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def starts(self, numbers: Any) -> np.ndarray:
        run = np.searchsorted(self.joins[1:-1], numbers, "right")
        return self.axis.edges[run] + (numbers - self.joins[run]) * self.hop

    def before(self, positions: np.ndarray) -> np.ndarray:
        """Count the windows that start before each position."""
        run = np.searchsorted(self.axis.edges[1:-1], positions, "right")
        return np.minimum(
            self.joins[run] - (self.axis.edges[run] - positions) // self.hop, self.joins[run + 1]
        )

    def at(self, numbers: Any) -> np.ndarray:
        """Give the times of the windows' centres."""
        return self.axis.at(self.starts(np.asarray(numbers)) + self.size // 2) + self.axis.span(
            self.size % 2 / 2
        )


def chunked(array: xr.DataArray, dim: str, most: int) -> Any:
    """Give a Dask array of NumPy blocks, none of which is longer than ``most`` along ``dim``."""
    variable, axis = array.variable, array.dims.index(dim)
    if variable.chunks is None:
        sizes = {
            name: size
            for name, size in array.encoding.get("preferred_chunks", {}).items()
            if name in array.dims
        }
        sizes = {name: size if isinstance(size, int) else max(size) for name, size in sizes.items()}
        variable = variable.chunk(sizes | {dim: min(sizes.get(dim, most), most)})
    data = variable.data
    if not isinstance(da.utils.meta_from_array(data), np.ndarray):
        data = data.map_blocks(np.asarray, meta=np.empty((0,) * data.ndim, data.dtype))
    parts = tuple(part for size in data.chunks[axis] if size for part in _parts(size, most))
    return data.rechunk({axis: parts}) if parts and parts != data.chunks[axis] else data


def _parts(size: int, most: int) -> list[int]:
    count = -(-size // most)
    return [size // count + (i < size % count) for i in range(count)]


def _with_seams(data: Any, axis: int, reach: int) -> tuple[Any, np.ndarray]:
    """Put between each two chunks a copy of the samples near their join; give where each piece starts.

    With overlapping chunks, each would stay in memory until Dask happened to read its neighbour.
    """
    firsts, count = np.cumsum([0, *data.chunks[axis][:-1]]), data.numblocks[axis]
    if count == 1:
        return data, firsts

    chunks = (*data.chunks[:axis], (2 * reach,) * count, *data.chunks[axis + 1 :])
    meta, rims = da.utils.meta_from_array(data), np.r_[:reach, -reach:0]
    ends = graphs.mapped("ends", axis, data, chunks, meta, np.take, lambda *_: (rims, axis))
    seams = ends[boxes.along(axis, slice(reach, -reach))].rechunk({axis: 2 * reach})
    order = np.argsort(origins := np.r_[firsts, firsts[1:] - reach])
    return da.concatenate([data, seams], axis).blocks[boxes.along(axis, order)], origins[order]


def _decibels(array: xr.DataArray, windows: Windows, spectra: Spectra) -> Any:
    dim, bins = windows.axis.dim, len(spectra.frequencies)
    axis = array.dims.index(dim)
    if not windows.joins[-1]:
        shape = (*array.shape[:axis], 0, bins, *array.shape[axis + 1 :])
        return da.empty(shape, dtype=spectra.dtype, chunks=-1)
    across = int(np.prod([size for name, size in array.sizes.items() if name not in (dim, "entry")]))
    most = max(2 * CHUNK_BYTES // (bins * across * spectra.dtype.itemsize) * windows.hop, 2 * windows.size)
    data = chunked(array, dim, most)
    data = data.rechunk({axis: da.overlap.ensure_minimum_chunksize(windows.size, data.chunks[axis])})
    data, origins = _with_seams(data, axis, windows.size - 1)
    firsts = np.r_[windows.before(origins), windows.joins[-1]]
    held = np.flatnonzero(counts := np.diff(firsts))
    data = data.blocks[boxes.along(axis, held)]
    origins, firsts, counts = origins[held], firsts[held], counts[held]

    def prepare(*place: int) -> tuple[np.ndarray, int]:
        piece = place[axis]
        return windows.starts(firsts[piece] + np.arange(counts[piece])) - origins[piece], axis

    chunks = (*data.chunks[:axis], tuple(counts.tolist()), (bins,), *data.chunks[axis + 1 :])
    meta, content = np.empty((0,) * len(chunks), spectra.dtype), (repr(windows), repr(spectra), origins)
    return graphs.mapped("spectra", content, data, chunks, meta, spectra, prepare, axis + 1)


def _centres(windows: Windows) -> tuple[Any, Scale | None]:
    """Give the windows' times, and their rule if it is a plain one."""
    axis, count = windows.axis, int(windows.joins[-1])
    plain = count and len(axis.edges) == 2 and axis.values.dtype.kind in "iuf"
    scale = Scale(axis.step * windows.hop, origin=float(windows.at(0))) if plain else None
    # An axis that has no gap may still be uneven.
    if scale and abs(scale.at(count - 1) - windows.at(count - 1)) > axis.step * 1e-3:
        scale = None
    rule: Any = scale or windows
    return AxisValues(rule, range(count)) if count > MAX_INDEXED_SAMPLES else rule.at(np.arange(count)), scale


def _add_band_bounds(coords: Coordinates) -> None:
    """Make regions' bands their bounds on ``frequency``. A missing end is open."""
    dims, ends = tuple(map(str, coords.variables["region"].dims)), []
    for field, default in ("low_freq_hz", -np.inf), ("high_freq_hz", np.inf):
        known = coords.variables.get(
            PREFIX + field, xr.Variable(dims, np.full(coords.variables["region"].shape, np.nan))
        )
        values = np.asarray(pd.to_numeric(known.values.ravel(), errors="coerce"), float)
        ends.append(np.where(np.isnan(values), default, values))
    coords.add_copy("frequency")
    attrs = AxisLink("frequency", whole=int(np.isinf(ends).all()), check=bounds_check(*ends)).attrs()
    for end, values in zip(("start", "stop"), ends, strict=True):
        coords.add(
            f"{PREFIX}frequency_{end}", dims, values if dims else values.reshape(()), attrs | {"units": "Hz"}
        )


def _check(dataset: xr.Dataset, window: Any, overlap: Any, bins_per_octave: Any) -> None:
    if not isinstance(window, numbers.Integral) or window < 2:
        raise InvalidError(
            f"window counts samples, and must be a whole number of 2 or more, not {quoted(window)}"
        )
    if not isinstance(overlap, numbers.Real) or not 0 <= float(overlap) < 1:
        raise InvalidError(f"overlap is a share of the window, from 0 to below 1, not {quoted(overlap)}")
    if bins_per_octave is not None and not (
        isinstance(bins_per_octave, numbers.Real) and 0 < float(bins_per_octave) <= 1000
    ):
        raise InvalidError(
            f"bins_per_octave must be a number above 0 and up to 1000, not {quoted(bins_per_octave)}"
        )
    if "frequency" in dataset.dims or main_array(dataset).dtype.kind not in "biuf":
        raise InvalidError("a spectrogram needs real samples that have no frequency axis yet")


def spectrogram(
    dataset: xr.Dataset, window: int, overlap: float, bins_per_octave: float | None
) -> xr.Dataset:
    _check(dataset, window, overlap, bins_per_octave)
    array, dim = main_array(dataset), time_dim(dataset)
    if regions := has_regions(dataset):
        bounded_axes(dataset)
    # Rate, gaps and bounds all speak of the axis as it was opened.
    along = stated_in(dataset, AxisLink(dim))[0] or dim
    axis, hop = TimeAxis.of(dataset, dim, along), int(window - window * overlap // 1)
    windows, narrow = Windows(axis, int(window), hop), np.result_type(array.dtype, np.float32)
    spectra = Spectra(int(window), axis.rate(dataset), bins_per_octave, np.dtype(narrow))
    dims = tuple(name for own in array.dims for name in ((own, "frequency") if own == dim else (own,)))
    data = xr.Variable(
        dims, _decibels(array, windows, spectra), {"long_name": "power density", "units": "dB"}
    )

    coords, links = Coordinates(), links_of(dataset.variables)
    for name, variable in dataset.variables.items():
        stale = name in links and links[str(name)].along == dim and links[str(name)].fit is not None
        if dim not in variable.dims and name in dataset.coords and not stale:
            coords.variables[str(name)] = variable
    coords.indexes = {
        str(name): index for name, index in dataset.xindexes.items() if name in coords.variables
    }
    centres, scale = _centres(windows)
    timed = (
        {"domain_type": str(Domain("temporal", hop / spectra.rate, "s"))} if axis.unit == axis.unit else {}
    )
    coords.add_index(dim, centres, dataset.variables[dim].attrs | timed)
    coords.add_index("frequency", spectra.frequencies, {"units": "Hz", "domain_type": str(spectra.domain)})
    if any(link.along == dim for link in links.values()):
        coords.add_copy(dim)
    for _, start, stop in (span for span in true_spans(dataset) if span[0] == along):
        first, after = (end.copy(data=_positions(dataset, along, end.values)) for end in (start, stop))
        number = xr.Variable(dim, da.arange(data.sizes[dim], chunks=(data.chunksizes[dim],)))
        low, high = (
            end.copy(data=windows.before(np.maximum(end.values, 0))) for end in (first, after - window + 1)
        )
        data = data.where((number >= low) & (number < high)).transpose(*dims)
        if scale and not low.any():
            link = AxisLink(dim, length=data.sizes[dim], fit="origin", scale=json.dumps(vars(scale)))
            coords.add(f"{dim}_size", high.dims, high.values, link.attrs())
    if regions:
        _add_band_bounds(coords)
    result = assemble({"data": data}, coords.variables, coords.indexes)
    result = result.assign(painted(result)) if regions else result
    if along != dim:
        own = Windows(
            TimeAxis(dim, dataset.variables[dim].values, axis.edges, TimeAxis.of(dataset, dim).step, 1),
            window,
            hop,
        )
        result = result.assign_coords({dim: (dim, own.at(np.arange(data.sizes[dim])), result[dim].attrs)})
    return result.assign_attrs(dataset.attrs)


def _positions(dataset: xr.Dataset, along: str, bounds: np.ndarray) -> np.ndarray:
    """Count the samples before each bound."""
    return spans(dataset.variables[along], bounds.ravel(), bounds.ravel())[0].reshape(bounds.shape)
