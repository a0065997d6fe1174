"""What plots and pages share: which axes to show, and how values become colours."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from crab_xarray.accessor.axes import PREFIX, stated_in
from crab_xarray.accessor.masks import main_array
from crab_xarray.accessor.regions import trim
from crab_xarray.errors import InvalidError
from crab_xarray.model.axis_link import AxisLink
from crab_xarray.model.domain import SPACE_KINDS, Domain, base_unit, parse_domain

_BLOCK = 2**22
_BY_NAME = {"time": "temporal", "x": "spatial", "y": "spatial", "z": "spatial", "channel": "chromatic"}


def domain_of(array: xr.DataArray | xr.Dataset, dim: Hashable) -> Domain:
    text = array[dim].attrs.get("domain_type") if dim in array.coords else None
    return parse_domain(text) if text else Domain(_BY_NAME.get(str(dim), str(dim)))


@dataclass(frozen=True)
class Roles:
    """The axes of a picture. A waveform has only ``columns``, and perhaps ``channel``."""

    columns: Hashable
    rows: Hashable | None = None
    channel: Hashable | None = None
    image: bool = False

    @property
    def dims(self) -> list[Hashable]:
        return [dim for dim in (self.rows, self.columns, self.channel) if dim is not None]


def roles_of(array: xr.DataArray) -> Roles:
    kinds = {dim: domain_of(array, dim).kind for dim in array.dims}
    if not kinds or not array.size:
        raise InvalidError("there is nothing to show: the selection is empty or a single value")
    space = [dim for dim, kind in kinds.items() if kind in SPACE_KINDS]
    space = ["y", "x"] if {"y", "x"} <= set(space) else space
    time = next((dim for dim, kind in kinds.items() if kind == "temporal"), None)
    colour = [d for d, kind in kinds.items() if kind in ("chromatic", "feature") and array.sizes[d] in (3, 4)]
    if len(space) >= 2:
        colour = [dim for dim in colour if kinds[dim] == "chromatic" or dim == array.dims[-1]]
        return Roles(space[-1], space[-2], colour[-1] if colour else None, image=True)
    others = [dim for dim in kinds if dim != time]
    if time is None:
        return (
            Roles(others[-1], others[-2], image=not any(kinds.values()) or str(others[-1]).startswith("dim_"))
            if len(others) > 1
            else Roles(others[0])
        )
    if not others:
        return Roles(time)
    rows = next((dim for dim in others if kinds[dim] == "frequency"), others[0])
    return (
        Roles(time, channel=rows)
        if kinds[rows] != "frequency" and array.sizes[rows] <= 8
        else Roles(time, rows)
    )


def one_entry(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.sizes.get("entry", 1) != 1:
        raise InvalidError(
            f"there are {dataset.sizes['entry']:,} entries; choose one with isel(entry=...), or use gallery()"
        )
    return trim(dataset.isel(entry=0, missing_dims="ignore"))


def first_view(dataset: xr.Dataset) -> tuple[xr.Dataset, Roles]:
    """Give what `one_entry` gave, at the start of every axis that a picture cannot show."""
    array = main_array(dataset)
    roles = roles_of(array)
    return dataset.isel({dim: 0 for dim in array.dims if dim not in roles.dims}), roles


def load(array: xr.DataArray | xr.Variable, dims: list[Hashable]) -> np.ndarray:
    # Transposed after the read, which keeps the read an outer selection.
    values = array.values.transpose([array.dims.index(dim) for dim in dims])
    return np.abs(values) if values.dtype.kind == "c" else values


def thinned(array: xr.DataArray, roles: Roles, most: int) -> xr.DataArray:
    """Skip samples until neither side is over ``most``."""
    sides = [dim for dim in (roles.rows, roles.columns) if dim is not None]
    steps = {dim: -(-array.sizes[dim] // most) for dim in sides}
    return array.isel(
        {dim: slice(None, None, max(steps.values()) if roles.image else steps[dim]) for dim in sides}
    )


def value_range(array: xr.DataArray, values: np.ndarray) -> tuple[float, float]:
    """Give black and white: full scale for 8-bit data, so that pictures compare, and else the values' own."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if (
        np.dtype(array.encoding.get("crab_dtype", array.dtype)) == np.uint8
        and array.attrs.get("bit_depth", 8) == 8
        and low >= 0
        and 1 < high <= 255
    ):
        return 0, 255
    return low, high if high > low else low + 1


def to_bytes(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.nan_to_num(
        np.clip((values.astype(np.float64) - low) * (255 / (high - low)) + 0.5, 0, 255)
    ).astype(np.uint8)


def envelope(array: xr.DataArray, roles: Roles, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give by channel the minimum and maximum of the bins that begin at ``starts``, a block at a time."""
    lows, highs = np.full((2, array.sizes[roles.channel] if roles.channel else 1, len(starts)), np.nan)
    for start in range(0, array.sizes[roles.columns], _BLOCK):
        values = load(array.variable[{roles.columns: slice(start, start + _BLOCK)}], roles.dims)
        channels = np.ascontiguousarray(values.reshape(len(values), -1).T)
        bins = slice(starts.searchsorted(start, "right") - 1, starts.searchsorted(start + len(values)))
        for found, pick in (lows, np.fmin), (highs, np.fmax):
            part = pick.reduceat(channels, np.maximum(starts[bins] - start, 0), axis=1)
            found[:, bins] = pick(found[:, bins], part)
    return lows, highs


def round_length(room: float) -> float:
    """Give the longest scale bar of 1, 2 or 5 times a power of ten that fits."""
    power = 10.0 ** math.floor(math.log10(room))
    return max(n * power for n in (0.5, 1, 2, 5) if n * power <= room)


def pixel_size(dataset: xr.Dataset, dim: Hashable) -> float | None:
    """Give the metres from one sample to the next, if that is known and even."""
    # The user may have rescaled the coordinate, but neither its copy nor the bounds with it.
    along = stated_in(dataset, AxisLink(str(dim)))[0]
    axis = dataset.variables.get(along)
    if axis is None or axis.size < 2 or axis.dtype.kind not in "iuf":
        return None
    gaps, stated = np.abs(np.diff(axis.values.astype(float))), axis
    if (own := dataset.variables.get(f"{dim}_step")) is not None and not own.ndim:
        gaps, stated = gaps * float(own), own
    elif along != dim:
        stated = dataset.variables.get(f"{PREFIX}{dim}_start", axis)
    unit, power = base_unit(str(stated.attrs.get("units", "")))
    even = unit == "m" and gaps[0] > 0 and np.allclose(gaps, gaps[0], 1e-6, 0)
    return float(gaps.mean()) * 10.0**power if even else None
