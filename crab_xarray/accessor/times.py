"""A dataset's time axis: its step, and its unbroken runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import PREFIX, is_long
from crab_xarray.errors import InvalidError
from crab_xarray.model.domain import base_unit, parse_domain, whole_rate

_DRIFT = 0.011  # by which a timeline may have squeezed a step


def time_dim(dataset: xr.Dataset) -> str:
    for dim in map(str, dataset.dims):
        coordinate = dataset.variables.get(dim)
        if coordinate is not None and str(coordinate.attrs.get("domain_type", "")).startswith("temporal"):
            return dim
    if "time" in dataset.dims and "time" in dataset.variables:
        return "time"
    raise InvalidError(f"the dataset has no time axis with a coordinate; its axes are {list(dataset.dims)}")


def seconds(spans: Any) -> Any:
    return spans / np.timedelta64(1, "s") if np.asarray(spans).dtype.kind == "m" else spans


@dataclass(frozen=True)
class TimeAxis:
    """A rising time coordinate. Run ``k`` holds positions ``edges[k]`` to ``edges[k + 1]``, and has no gap."""

    dim: str
    values: Any  # an array, or the rule of a long axis
    edges: np.ndarray
    step: float  # in the coordinate's own unit; in seconds for dates
    unit: float  # the seconds in that unit, or NaN

    @classmethod
    def of(cls, dataset: xr.Dataset, dim: str, name: str | None = None) -> TimeAxis:
        """Describe the coordinate ``name``, which lies along ``dim``."""
        name, attrs = name or dim, dataset.variables[dim].attrs
        domain, count = parse_domain(attrs.get("domain_type") or "temporal"), dataset.sizes[dim]
        dated = dataset.variables[name].dtype.kind in "mM"
        if name != dim:  # a stored copy: the axis's own unit may have been changed since
            attrs = getattr(dataset.variables.get(f"{PREFIX}{dim}_start"), "attrs", {})
        symbol, power = base_unit(str(attrs.get("units", domain.unit)))
        unit = 1.0 if dated else 10.0**power if symbol == "s" else np.nan
        nominal = domain.step / unit if domain.step and domain.unit == "s" else np.nan
        if is_long(dataset, name):
            values = dataset.xindexes[name].values  # type: ignore[attr-defined]
            some = np.unique(np.linspace(1, count - 1, 101).astype(np.int64))
            first, stride = values.positions.start, values.positions.step
            after = np.unique(-((first - getattr(values.scale, "joins", some[:0])) // stride))
            after = after[(after > 0) & (after < count)]
            usual, gaps = (seconds(values.at(at) - values.at(at - 1)) for at in (some, after))
        else:
            values, after = dataset.variables[name].values, np.arange(1, count)
            usual = gaps = seconds(np.diff(values))
        if not (usual > 0).all():
            raise InvalidError(f"{dim!r} does not rise from each sample to the next; sort it first")
        # Two samples show no usual step: a gap may lie between them.
        step = float(np.median(usual)) if len(usual) > 1 or (len(usual) and nominal != nominal) else nominal
        multiple = round(step / nominal) if nominal == nominal else 0
        step = multiple * nominal if multiple and abs(step / (multiple * nominal) - 1) < _DRIFT else step
        broken = gaps > step * (1 + _DRIFT) + np.fmin(nominal, step) / 2
        edges = np.r_[0, after[broken], count] if count else np.zeros(1, np.int64)
        return cls(dim, values, edges, step, unit)

    def at(self, positions: Any) -> np.ndarray:
        return self.values[positions] if isinstance(self.values, np.ndarray) else self.values.at(positions)

    def span(self, steps: float) -> Any:
        """Give some steps in the type that can be added to the coordinate."""
        length = np.nan_to_num(self.step) * steps
        return np.timedelta64(round(length * 1e9), "ns") if self.values.dtype.kind in "mM" else length

    def rate(self, dataset: xr.Dataset) -> float:
        """Give the samples in a second."""
        unit = self.unit
        if (own := dataset.variables.get(f"{self.dim}_step")) is not None and unit != unit:
            if len(steps := np.unique(own.values)) > 1:
                raise InvalidError("the entries differ in their rates; choose one with isel(entry=...)")
            symbol, power = base_unit(str(own.attrs.get("units", "")))
            unit = steps[0] * 10.0**power if symbol == "s" else np.nan
        if not (step := self.step * unit) > 0:
            raise InvalidError(f"{self.dim!r} has no step in seconds, so the rate is unknown")
        return whole_rate(step) or 1 / step


def segments(dataset: xr.Dataset) -> pd.DataFrame:
    axis = TimeAxis.of(dataset, time_dim(dataset))
    first, after = axis.edges[:-1], axis.edges[1:]
    last = axis.at(after - 1)
    stop = last + axis.span(1)
    if last.dtype.kind == "M":  # the last recording of a run may itself be squeezed, or its step not whole
        long = after - first > 1
        own = last - axis.at(np.maximum(after - 2, first))
        stop = np.where(long & (own < axis.span(1) - np.timedelta64(1, "ns")), last + own, stop)
        stop = np.where(
            abs(stop - (whole := (stop + np.timedelta64(500, "ns")).astype("M8[us]")))
            <= np.timedelta64(1, "ns"),
            whole,
            stop,
        )
    return pd.DataFrame({"start": axis.at(first), "stop": stop, "samples": after - first})
