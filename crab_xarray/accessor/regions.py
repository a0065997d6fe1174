"""Reading regions from a dataset's coordinates, and selecting by them."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import PREFIX, Bounded, between, converted, find_axes, stated_in
from crab_xarray.accessor.probes import check_labels
from crab_xarray.backend.combining import ADVICE
from crab_xarray.backend.regions import ENTRY_COUNT, PLACING
from crab_xarray.errors import AxisChangedWarning, InvalidError, UnknownError, quoted, warn
from crab_xarray.model.axis_link import links_of, reference
from crab_xarray.model.columns import FIELD
from crab_xarray.model.udt import try_binary


def values_of(variable: xr.DataArray | xr.Variable) -> np.ndarray:
    """Give a coordinate's values in one dimension; netCDF and Zarr store missing text as empty text."""
    values = np.atleast_1d(variable.values)
    if values.dtype.kind in "OUT":
        values = values.astype(object)
        values[values == ""] = np.nan
    return values


def has_regions(dataset: xr.Dataset) -> bool:
    if missing := {"region", "region_entry"} - set(dataset.variables):
        bounds = [name for name, link in links_of(dataset.variables).items() if link.whole is not None]
        if bounds and dataset.variables[bounds[0]].size:
            raise InvalidError(
                f"the regions have lost their coordinate {min(missing)!r}; keep it and its name"
            )
    return not missing


def _owners(dataset: xr.Dataset) -> xr.Variable:
    """Give each region's entry."""
    owners = dataset.variables["region_entry"]
    if owners.dims != dataset.variables["region"].dims:
        raise InvalidError(f"the regions of several datasets were concatenated; {ADVICE}")
    return owners


def entry_names(dataset: xr.Dataset) -> xr.Variable | None:
    """Give the entries under the names that their regions know them by."""
    if (name := reference(dataset.variables, "entry")[0]) is None:
        return None
    names, own = dataset.variables[name], dataset.variables.get("entry")
    if name != "entry" and own is not None and has_regions(dataset):
        owners = pd.Index(values_of(_owners(dataset)), dtype=object)
        if not _has_udts(owners) and owners.isin(own.values.ravel()).any():  # they were renamed alike
            return own
    return names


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
    count = dataset.variables["region_entry"].attrs.get(ENTRY_COUNT)
    if (entries := entry_names(dataset)) is not None:
        names = entries.values.ravel()
        stored = dataset.variables.get("entry_stored")
        # No index hears of join="override".
        if (
            count
            and stored is not None
            and stored.size > count
            and pd.Series(stored.values.ravel()).nunique() > count
        ):
            raise InvalidError(f"entries of several datasets were concatenated, and regions lost; {ADVICE}")
        held = table["entry"].astype(object).isin(names)  # Arrow text would loop over the names
        if len(names) and len(table) and not held.any() and _has_udts(table["entry"]) > _has_udts(names):
            raise InvalidError("'entry' no longer holds UDTs; give 'region_entry' the same new names")
        return table[held]
    if count != 0 and table["entry"].nunique() > 1:
        raise InvalidError(
            "the dataset has regions of several entries, but no 'entry' coordinate to tell which it holds"
        )
    if count and count > 1 and len(table):
        warn(
            AxisChangedWarning,
            "no 'entry' coordinate tells whether the regions' entry is the one held; keep it",
        )
    return table


def bounded_axes(dataset: xr.Dataset, table: pd.DataFrame | None = None) -> list[Bounded]:
    """Give the axes that bound regions, after checking that the values still lie where those say."""
    axes = find_axes(dataset)
    check_labels(dataset, region_table(dataset) if table is None else table, axes, entry_names(dataset))
    return axes


def public_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Give the regions with bounds in the dataset's own coordinates, as they are now."""
    table, units = region_table(dataset), "coordinates"
    # Where an axis is gone, its bounds still say where the regions were.
    gone = [
        n
        for n, link in links_of(dataset.variables).items()
        if link.whole is not None and not stated_in(dataset, link)[0]
    ]
    for axis in bounded_axes(dataset.drop_vars(gone), table) if len(table) else ():
        units = (
            "changed" if axis.edited and reference(dataset.variables, axis.name)[0] != axis.name else units
        )
        if axis.along != axis.name and axis.name in dataset.variables:
            bounds = converted(dataset, axis, np.r_[table[axis.start], table[axis.stop]])
            if bounds is None:
                warn(
                    AxisChangedWarning,
                    f"{axis.name!r} was changed, and its bounds are still in {axis.along!r}",
                )
            else:
                table = table.assign(**dict(zip((axis.start, axis.stop), np.split(bounds, 2), strict=True)))
                units = "changed"
    placing = dataset.variables["region_entry"].attrs.get(PLACING, "{}") if has_regions(dataset) else "{}"
    table.attrs = {"crab_units": units} | json.loads(placing)
    return table


def field_of(table: pd.DataFrame, name: str) -> pd.Series:
    if name == "region":
        return table.index.to_series()
    for spelling in (name, FIELD + name, name.removeprefix(FIELD)):
        if spelling in table:
            return table[spelling]
    raise UnknownError(f"the regions have no field {quoted(name)}; they have {list(table)}")


def _select(dataset: xr.Dataset, along: str, positions: range | np.ndarray) -> xr.Dataset:
    coordinate = dataset.variables[along]
    key = slice(positions.start, positions.stop) if isinstance(positions, range) else positions
    return dataset.isel({} if len(positions) == coordinate.size else {coordinate.dims[0]: key})


def true_spans(dataset: xr.Dataset, largest: bool = False) -> list[tuple[str, Any, Any]]:
    """Give, for each padded axis, its coordinate and the bounds of each entry's own samples, or the largest's."""
    found = []
    for name, link in links_of(dataset.variables).items():
        if link.fit is None or not (sizes := dataset.variables[name]).size:
            continue
        along, sure = stated_in(dataset, link)
        if along is None:
            if name.removesuffix("_size") in dataset.dims:
                warn(
                    AxisChangedWarning, f"{link.along!r} is gone, so its padding is not trimmed or told apart"
                )
        elif not sure and link.was_moved(dataset.variables[along].values):
            warn(
                AxisChangedWarning,
                f"{along!r} seems to have been rescaled or shifted, so its padding is not trimmed",
            )
        else:
            counts = np.nan_to_num(sizes.values).astype(np.int64)
            bounds = link.true_span(counts.max() if largest else counts)
            start, stop = (xr.Variable(() if largest else sizes.dims, ends) for ends in bounds)
            found.append((along, start, stop))
    return found


def trim(dataset: xr.Dataset) -> xr.Dataset:
    for along, start, stop in true_spans(dataset, largest=True):
        if dataset.variables[along].ndim == 1:
            dataset = _select(dataset, along, between(dataset, along, start.values, stop.values))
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
    if has_regions(dataset) and (names := entry_names(dataset)) is not None and names.ndim == 1:
        # The entry first, so that the table is not matched against every entry.
        owners = values_of(_owners(dataset).isel(one))
        if len(owners) and len(places := np.flatnonzero(names.values == owners[0])):
            dataset = dataset.isel({names.dims[0]: int(places[0])})
    table = region_table(dataset.isel(one))
    if number not in table.index:
        raise UnknownError(f"region {number} is not on any entry of this dataset")
    box = {name: table[name].to_numpy()[0] for name in table}
    axes, dataset = bounded_axes(dataset), trim(dataset)
    for axis in axes:
        coordinate = dataset.variables[axis.along]
        positions = between(dataset, axis.along, box[axis.start], box[axis.stop])
        if coordinate.ndim == 1:
            positions = _widened(positions, margins.get(coordinate.dims[0], 0), coordinate.size)
            dataset = _select(dataset, axis.along, positions)
        elif coordinate.ndim or not len(positions):
            raise InvalidError(f"region {number} cannot be cropped from the selected {axis.along}")
    return dataset
