"""``Dataset.crab.track``: the regions that follow one animal through a video."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import PREFIX
from crab_xarray.accessor.labelling import wording
from crab_xarray.accessor.masks import painted
from crab_xarray.accessor.outlines import TRACK, Outlines
from crab_xarray.accessor.regions import entry_names, field_of, region_table, trim
from crab_xarray.accessor.times import time_dim
from crab_xarray.annotations.fields import SPELT_OUT, from_coordinate, matches
from crab_xarray.errors import InvalidError, UnknownError, quoted


def _members(dataset: xr.Dataset, table: pd.DataFrame, name: Any) -> np.ndarray:
    values = field_of(table, TRACK)
    spelt_out = dataset.variables["region_entry"].attrs.get(SPELT_OUT, column := f"{PREFIX}{values.name}")
    rows = np.flatnonzero(matches(from_coordinate(values.to_numpy(), column in spelt_out.split("/")), name))
    if not len(rows):
        known = [quoted(v) if isinstance(v, str) else wording(v) for v in values.dropna().unique().tolist()]
        listed = ", ".join(known[:10]) + ", ..." * (len(known) > 10)
        raise UnknownError(f"the selection has no track {quoted(name)}; it has {listed or 'none'}")
    return rows


def _refuse_several(table: pd.DataFrame, name: Any, advice: str) -> None:
    if len(owners := table["entry"].unique()) > 1:
        raise InvalidError(
            f"{len(owners):,} entries have a track {quoted(name)}, such as {owners[0]} and {owners[1]}; {advice}"
        )


def track(dataset: xr.Dataset, name: Any, margin: int | Mapping[str, int], crop: bool) -> xr.Dataset:
    time = time_dim(dataset)
    margins: Mapping[Any, int] = (
        margin if isinstance(margin, Mapping) else {dim: margin for dim in dataset.dims if dim != time}
    )
    if not all(d in dataset.dims and isinstance(n, numbers.Integral) and n >= 0 for d, n in margins.items()):
        raise InvalidError(f"margin {quoted(margin)} must count samples on the axes {list(dataset.dims)}")
    if (entries := entry_names(dataset)) is not None and entries.ndim == 1:
        table = region_table(dataset)
        table = table.iloc[_members(dataset, table, name)]
        _refuse_several(table, name, "choose one with sel(entry=...)")
        dataset = dataset.isel({entries.dims[0]: int((entries.values == table["entry"].iloc[0]).argmax())})
    dataset = trim(dataset)
    found = Outlines.of(dataset).in_view()
    found = found[_members(dataset, found.table, name)]
    if len(found.tracks(by=None)) > 1:
        _refuse_several(found.table, name, "select the time of one first")
    key: dict[Any, Any] = {
        dim: slice(max(int(run.min()) - margins.get(dim, 0), 0), int(run.max()) + margins.get(dim, 0))
        for dim, run in found.runs.items()
        if crop or dim == time
    }
    if "region" in dataset.dims:
        key["region"] = np.flatnonzero(np.isin(dataset["region"].values, found.table.index))
    dataset = dataset.isel(key)
    return dataset.assign({n: variable for n, variable in painted(dataset).items() if n in dataset.data_vars})
