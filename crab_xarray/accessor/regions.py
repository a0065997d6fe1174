"""Reading regions from a dataset's coordinates, and selecting by them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from crab_xarray.errors import AxisChangedWarning, InvalidError, UnknownError, quoted, warn
from crab_xarray.model.axis_link import AxisLink, links_of
from crab_xarray.model.columnar import bisect
from crab_xarray.model.columns import FIELD
from crab_xarray.model.udt import try_binary

PREFIX = "region_"


def values_of(variable: xr.DataArray | xr.Variable) -> np.ndarray:
    """Give a coordinate's values in one dimension; netCDF and Zarr store missing text as empty text."""
    values = np.atleast_1d(variable.values)
    if values.dtype.kind in "OUT":
        values = values.astype(object)
        values[values == ""] = np.nan
    return values


def has_regions(dataset: xr.Dataset) -> bool:
    return "region_entry" in dataset.variables and "region" in dataset.variables


def _owners(dataset: xr.Dataset) -> xr.Variable:
    """Give each region's entry."""
    owners = dataset.variables["region_entry"]
    if owners.dims != dataset.variables["region"].dims:
        raise InvalidError(
            "the regions of several datasets were concatenated; open their files as one source instead"
        )
    return owners


def _has_udts(names: Iterable[Any]) -> bool:
    return any(try_binary(str(name)) for name in names)


def region_table(dataset: xr.Dataset) -> pd.DataFrame:
    if not has_regions(dataset):
        return pd.DataFrame({"entry": pd.Series(dtype=object)}, index=pd.Index([], np.int64, name="region"))
    dims = _owners(dataset).dims
    named = {str(name): v for name, v in dataset.variables.items() if str(name).startswith(PREFIX)}
    columns = {
        name.removeprefix(PREFIX): values_of(variable)
        for name, variable in named.items()
        if variable.dims == dims
    }
    links = links_of(named)
    order = sorted(columns, key=lambda name: (name != "entry", PREFIX + name not in links, name))
    table = pd.DataFrame(
        {name: columns[name] for name in order}, pd.Index(values_of(dataset["region"]), name="region")
    )
    if "entry" in dataset.variables:
        names = dataset["entry"].values.ravel()
        held = table["entry"].astype(object).isin(names)  # Arrow text would loop over the names
        if len(names) and len(table) and not held.any() and _has_udts(table["entry"]) > _has_udts(names):
            raise InvalidError("'entry' no longer holds UDTs; give 'region_entry' the same new names")
        return table[held]
    if table["entry"].nunique() > 1:
        raise InvalidError(
            "the dataset has regions of several entries, but no 'entry' coordinate to tell which it holds"
        )
    return table


@dataclass(frozen=True)
class Bounded:
    """An axis on which regions have bounds: its columns in the table, and the coordinate that they are in."""

    start: str
    stop: str
    along: str


def _was_moved(dataset: xr.Dataset, link: AxisLink) -> bool:
    return not is_long(dataset, link.along) and link.was_moved(dataset.variables[link.along].values)


def _may_show_padding(dataset: xr.Dataset, stem: str) -> bool:
    """Tell whether a ragged axis that has lost its coordinate is still there, perhaps under another name."""
    axes = {name for name, variable in dataset.variables.items() if "domain_type" in variable.attrs}
    renamed = axes - {link.along for link in links_of(dataset.variables).values()}
    return f"{stem}_size" in dataset.variables and (stem in dataset.dims or bool(renamed))


def bounded_axes(dataset: xr.Dataset) -> list[Bounded]:
    found = []
    for name, link in links_of(dataset.variables).items():
        if name.startswith(PREFIX) and name.endswith("_start"):
            along, stem = link.along, name.removeprefix(PREFIX).removesuffix("_start")
            if along in dataset.variables:
                found.append(Bounded(f"{stem}_start", f"{stem}_stop", along))
                stop = dataset.variables.get(f"{PREFIX}{stem}_stop", dataset.variables[name])
                if _was_moved(dataset, link) and not link.left_grid(values_of(stop)):
                    warn(
                        AxisChangedWarning,
                        f"{along!r} seems to have been rescaled or shifted, but not {name!r} and its stop, so "
                        "regions will be misplaced. Change them alike, or take masks and crops first",
                    )
            elif not link.whole or _may_show_padding(dataset, stem):
                raise InvalidError(
                    f"regions are bounded along {along!r}, but that coordinate is gone. Keep it and its name, "
                    f"or drop {name!r} to count a region wherever it lay on that axis"
                )
    return found


def field_of(table: pd.DataFrame, name: str) -> pd.Series:
    if name == "region":
        return table.index.to_series()
    for spelling in (name, FIELD + name, name.removeprefix(FIELD)):
        if spelling in table:
            return table[spelling]
    raise UnknownError(f"the regions have no field {quoted(name)}; they have {list(table)}")


def is_long(dataset: xr.Dataset, along: str) -> bool:
    """Tell whether a coordinate is a long axis, which is ordered and lazy."""
    index = dataset.xindexes.get(along)
    return index is not None and not isinstance(index, PandasIndex) and dataset.variables[along].ndim == 1


def spans(coordinate: xr.Variable, start: Any, stop: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the runs of an ordered coordinate that lie between bounds, by bisection: it may be long and lazy."""
    count, bounds = coordinate.size, np.r_[start, stop]
    forwards = count < 2 or bool(coordinate[0] <= coordinate[-1])
    below = bisect(
        count, bounds.shape, lambda at: coordinate[at if forwards else count - 1 - at].values < bounds
    )
    first, last = np.split(below, 2)
    return (first, last) if forwards else (count - last, count - first)


def between(dataset: xr.Dataset, along: str, start: Any, stop: Any) -> range | np.ndarray:
    """Give the positions at which ``start <= coordinate < stop``."""
    coordinate = dataset.variables[along]
    if is_long(dataset, along):
        return range(*(int(ends[0]) for ends in spans(coordinate, start, stop)))
    positions = np.flatnonzero((coordinate.values >= start) & (coordinate.values < stop))
    contiguous = len(positions) and positions[-1] - positions[0] + 1 == len(positions)
    return range(positions[0], positions[-1] + 1) if contiguous else positions


def _select(dataset: xr.Dataset, along: str, positions: range | np.ndarray) -> xr.Dataset:
    coordinate = dataset.variables[along]
    key = slice(positions.start, positions.stop) if isinstance(positions, range) else positions
    return dataset.isel({} if len(positions) == coordinate.size else {coordinate.dims[0]: key})


def trim(dataset: xr.Dataset) -> xr.Dataset:
    for name, link in links_of(dataset.variables).items():
        along, sizes = link.along, dataset.variables[name]
        on_axis = along in dataset.variables and dataset.variables[along].ndim == 1
        if not (name.endswith("_size") and sizes.size and on_axis):
            continue
        if _was_moved(dataset, link):
            warn(
                AxisChangedWarning,
                f"{along!r} seems to have been rescaled or shifted, so its padding is not trimmed",
            )
            continue
        start, stop = link.true_span(np.asarray(np.nanmax(sizes.values), np.int64))
        dataset = _select(dataset, along, between(dataset, along, start, stop))
    return dataset


def _widened(positions: range | np.ndarray, margin: int, count: int) -> range | np.ndarray:
    if not len(positions) or not margin:
        return positions
    if isinstance(positions, range):
        return range(max(positions.start - margin, 0), min(positions.stop + margin, count))
    return np.unique(np.clip(np.add.outer(positions, np.arange(-margin, margin + 1)), 0, count - 1))


def crop(dataset: xr.Dataset, region: int, margin: int | Mapping[str, int]) -> xr.Dataset:
    margins: Mapping[Any, int] = (
        margin if isinstance(margin, Mapping) else dict.fromkeys(dataset.dims, margin)
    )
    if set(margins) - set(dataset.dims) or any(size < 0 for size in margins.values()):
        raise InvalidError(f"margin {quoted(margin)} must count samples on the axes {list(dataset.dims)}")
    number = int(region) if int(region) == region else float(region)
    one = {}
    if has_regions(dataset) and "region" in dataset.dims:
        one = {"region": np.flatnonzero(dataset["region"].values == number)}
    if has_regions(dataset) and "entry" in dataset.variables and dataset.variables["entry"].ndim == 1:
        # The entry first, so that the table is not matched against every entry.
        names, owners = dataset.variables["entry"], values_of(_owners(dataset).isel(one))
        if len(owners) and len(places := np.flatnonzero(names.values == owners[0])):
            dataset = dataset.isel({names.dims[0]: int(places[0])})
    table = region_table(dataset.isel(one))
    if number not in table.index:
        raise UnknownError(f"region {number} is not on any entry of this dataset")
    box = {name: table[name].to_numpy()[0] for name in table}
    dataset = trim(dataset)
    for axis in bounded_axes(dataset):
        coordinate = dataset.variables[axis.along]
        positions = between(dataset, axis.along, box[axis.start], box[axis.stop])
        if coordinate.ndim == 1:
            positions = _widened(positions, margins.get(coordinate.dims[0], 0), coordinate.size)
            dataset = _select(dataset, axis.along, positions)
        elif coordinate.ndim or not len(positions):
            raise InvalidError(f"region {number} cannot be cropped from the selected {axis.along}")
    return dataset
