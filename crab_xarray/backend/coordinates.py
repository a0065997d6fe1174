"""The coordinates of a stack's axes, and regions' bounds in their units."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from crab_xarray.backend.fit import Fit
from crab_xarray.backend.long_axis import LongAxisIndex
from crab_xarray.backend.shims import ResidentVariable
from crab_xarray.backend.stack import AxisValues
from crab_xarray.errors import UnitsWarning, warn
from crab_xarray.model import columnar, extras
from crab_xarray.model.axis_link import AxisLink, bounds_check, grid_of
from crab_xarray.model.bounds import edges_of
from crab_xarray.model.domain import BANDS, Domain
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES, check_allocation


class Coordinates:
    """The coordinates of one dataset, as they are gathered."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self.indexes: dict[str, Any] = {}

    def add(self, name: str, dims: tuple[str, ...], values: np.ndarray, attrs: Any = None) -> None:
        self.variables[name] = ResidentVariable(dims, values, attrs, fastpath=True)  # no search for dates

    def add_all(self, dim: str, columns: Mapping[str, np.ndarray]) -> None:
        for name, values in columns.items():
            self.add(name, (dim,), values)

    def add_index(
        self, name: str, values: np.ndarray | AxisValues, attrs: Any = None, kind: Any = PandasIndex
    ) -> None:
        index = (
            LongAxisIndex(values, name, name)
            if isinstance(values, AxisValues)
            else kind(values, name, values.dtype)
        )
        self.indexes[name] = index
        self.variables[name] = index.create_variables()[name]
        self.variables[name].attrs = attrs or {}

    def add_axis(
        self, variants: Sequence[Axis], variant: np.ndarray, extents: np.ndarray, length: int, fit: str
    ) -> Axis:
        """Add an axis of which each entry has one of several variants; give the axis that they share."""
        axis, name = variants[variant[extents.argmax()] if len(extents) else 0], variants[0].name
        resized = fit == "resize" and (extents != length).any()
        relabelled = axis.values_json is not None and fit and (extents != length).any()
        if resized or relabelled or not _shared(axis, variants, variant, extents):
            if (
                axis.domain.kind == "temporal"
                and not resized
                and any(one.scale.step or one.measured for one in variants)
            ):
                warn(
                    UnitsWarning,
                    f"the entries differ in their rate or times, so {name!r} counts samples, not seconds: "
                    f"sel({name}=slice(5, 8)) gives samples 5 to 8. Open one entry with udt=..., or entries of one "
                    f"rate; ds.{name} * ds.{name}_step gives seconds",
                )
            self._add_scales(variants, variant, extents / length if resized else None)
            if not fit and any(other.measured for other in variants):
                times = _padded([other.coordinates(length) for other in variants], (length,))[variant]
                times = np.where(np.arange(length) < extents[:, None], times, np.nan)
                self.add(f"frame_{name}", ("entry", name), times, {"units": "s"})
            axis = Axis(name, Domain(axis.domain.kind), text=axis.domain.kind)
        if length > MAX_INDEXED_SAMPLES and axis.values_json is None and not axis.bare:
            self.add_index(name, AxisValues(axis.scale, range(length)), axis.attrs())
        elif not axis.bare:
            self.add_index(name, axis.coordinates(length), axis.attrs())
        if f"{name}_step" in self.variables:
            self.add_copy(name)
        if name == "channel" and axis.domain.kind == "chromatic" and length in (3, 4) and not fit:
            self.add("band", (name,), np.array(BANDS[:length], object))
        if (extents != length).any():
            # With these attrs the size can be found on the axis again after any selection.
            along, edges, regular = name, edges_of(axis, length), axis.values_json is None
            rule: dict[str, Any] = {"scale": "{}"}
            if edges is None or edges(np.zeros(1, int)).dtype.kind in "mM":
                along = self._add_positions(name, length)
            else:
                self.add_copy(name)
                rule = (
                    {"scale": json.dumps(vars(axis.scale))}
                    if regular
                    else {"edges": edges(np.arange(-1, length + 1))}
                )
                rule["grid"] = grid_of(edges, length, regular)
            link = AxisLink(along, length=length, fit=fit or "origin", **rule)
            self.add(f"{name}_size", ("entry",), extents, link.attrs())
        return axis

    def add_copy(self, name: str) -> None:
        """Add ``<name>_stored``, by which regions and sizes are found after the user changes a coordinate."""
        index, attrs = self.indexes[name], AxisLink(name, stored=1).attrs()
        if isinstance(index, LongAxisIndex):
            self.variables[f"{name}_stored"] = index.create_variables()[name]
            self.variables[f"{name}_stored"].attrs = attrs
        else:
            self.add(f"{name}_stored", (name,), self.variables[name].values, attrs)

    def _add_positions(self, name: str, length: int) -> str:
        check_allocation(length * 8)
        self.add(f"{name}_index", (name,), np.arange(length), AxisLink(name).attrs())
        return f"{name}_index"

    def _add_scales(self, variants: Sequence[Axis], variant: np.ndarray, stretch: np.ndarray | None) -> None:
        name = variants[0].name
        linear = all(axis.scale.base is None for axis in variants)
        usable = [axis.values_json is None and (stretch is None or linear) for axis in variants]
        steps = np.array([
            axis.scale.step * (axis.scale.stride if linear else 1) if ok and axis.scale.step else np.nan
            for axis, ok in zip(variants, usable, strict=True)
        ])[variant]  # fmt: skip
        units = {axis.unit for axis in variants if axis.scale.step}
        attrs = AxisLink(name).attrs() | ({"units": unit} if len(units) == 1 and (unit := min(units)) else {})
        self.add(f"{name}_step", ("entry",), steps if stretch is None else steps * stretch, attrs)
        if not linear or len(units) > 1:
            texts = columnar.objects(str(axis.domain) for axis in variants)
            self.add(f"{name}_domain_type", ("entry",), texts[variant], AxisLink(name).attrs())
        if linear and (origins := np.array([float(axis.scale.at(0)) for axis in variants])).any():
            self.add(f"{name}_origin", ("entry",), origins[variant], attrs)

    def add_bounds(self, axis: Axis, length: int, lower: np.ndarray, upper: np.ndarray, whole: bool) -> None:
        """Add bounds such that a sample is inside when ``start <= coordinate < stop``."""
        name, along = axis.name, axis.name
        edges = edges_of(axis, length)
        if edges is None:  # labels or unordered values, which no bounds can describe
            along, edges = self._add_positions(name, length), np.asarray
        else:
            self.add_copy(name)
        first, last = edges(np.array([0, 1]))
        if last < first:
            lower, upper = upper - 1, lower - 1
        unit = axis.attrs().get("units") if along == name else None
        grid = grid_of(edges, length, axis.values_json is None or along != name)
        start, stop = edges(lower), edges(upper)
        attrs = AxisLink(along, grid, int(whole), bounds_check(start, stop)).attrs() | (
            {"units": unit} if unit else {}
        )
        self.add(f"region_{name}_start", ("region",), start, attrs)
        self.add(f"region_{name}_stop", ("region",), stop, attrs)

    def add_stored(
        self, stored: Sequence[Mapping[str, Any]], which: np.ndarray, sizes: Mapping[str, int]
    ) -> None:
        """Add the coordinates that the entries' ``x_xarray`` cells hold, unless the name is in use."""
        for name in dict.fromkeys(name for coords in stored for name in coords):
            specs = [coords.get(name) for coords in stored]
            first = next(spec for spec in specs if spec)
            dims, attrs = tuple(first["dims"]), extras.unpack_attrs(first.get("attrs", {}))
            if (name in self.variables and name != "band") or not set(dims) <= set(sizes):
                continue
            shape = tuple(sizes[dim] for dim in dims)
            arrays = [
                extras.unpack_array(spec)[columnar.corner(shape)]
                if spec and spec["dims"] == first["dims"]
                else None
                for spec in specs
            ]
            if not first.get("per_entry") and all(spec == first for spec in specs):
                self.add(name, dims, _padded(arrays[:1], shape)[0, ...], attrs)
            else:
                self.add(name, ("entry", *dims), _padded(arrays, shape)[which], attrs)


def _shared(axis: Axis, variants: Sequence[Axis], variant: np.ndarray, extents: np.ndarray) -> bool:
    """Tell whether the longest entry's axis gives every other entry its own coordinates."""
    longest = np.zeros(len(variants), np.int64)
    np.maximum.at(longest, variant, extents)
    for other, size in zip(variants, longest.tolist(), strict=True):
        if other.unit != axis.unit:
            return False
        if other.values_json != axis.values_json and not np.array_equal(
            other.coordinates(size), axis.coordinates(size)
        ):
            return False
        # Rules that differ, say in how they round, can agree on a short axis.
        comparable = other.domain == axis.domain and size <= MAX_INDEXED_SAMPLES
        if other.scale != axis.scale and not (
            comparable and (other.coordinates(size) == axis.coordinates(size)).all()
        ):
            return False
    return True


def _padded(arrays: Sequence[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
    """Stack arrays, with NaN where one is absent or short."""
    present = [array for array in arrays if array is not None]
    kinds = {array.dtype.kind for array in present}
    alike = len(kinds) == 1 or kinds <= set("if")
    dtype = np.result_type(*{array.dtype for array in present}) if alike else np.dtype(object)
    gaps = len(present) < len(arrays) or any(array.shape != shape for array in present)
    if gaps and dtype.kind in "biu":
        dtype = np.dtype(
            object if any(np.abs(a.astype(float)).max(initial=0) >= 2**53 for a in present) else float
        )
    check_allocation(len(arrays) * np.prod(shape, dtype=float) * dtype.itemsize)
    out = np.empty((len(arrays), *shape), dtype)
    if gaps:
        out[...] = "NaT" if dtype.kind in "mM" else np.nan
    for place, array in enumerate(arrays):
        if array is not None:
            out[place, *columnar.corner(array.shape)] = array
    return out


def fit_of(fit: Fit, axis: int) -> str:
    return ("resize" if fit.resizes else "pad") if axis in dict(fit.sizes) else ""
