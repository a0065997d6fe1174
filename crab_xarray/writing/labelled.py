"""Taking a DataArray apart into entries, without their padding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.backend.shims import is_as_read
from crab_xarray.errors import InvalidError, LossWarning, warn
from crab_xarray.model import extras
from crab_xarray.model.axis_link import links_of
from crab_xarray.model.domain import BANDS, Scale, axis_names, parse_domain, parse_value_domain
from crab_xarray.writing.axes import describe_axis

_BLOCK_BYTES = 32 * 2**20
_IDENTITY = ("entry", "collected", "sample", "instrument", "sha256")


@dataclass(frozen=True)
class Described:
    """An array with all that its row will say about it."""

    values: np.ndarray
    domain_types: Sequence[str]
    extra: dict[str, Any] = field(default_factory=dict)
    value_domain: str = "magnitude"
    bit_depth: int | None = None
    udt: Any = None
    collected: Any = None


def main_variable(dataset: xr.Dataset) -> xr.DataArray:
    """Give the one variable of a dataset that is to be written; masks and labels come from the log."""
    names = [name for name in dataset.data_vars if name not in ("mask", "labels")] or list(dataset.data_vars)
    if len(names) != 1:
        raise InvalidError(
            f"an entry holds one array, but the dataset has {names}; write each as dataset[name]"
        )
    return dataset[names[0]]


def named_array(item: xr.Dataset | xr.DataArray) -> tuple[xr.DataArray, Mapping[Any, Any]]:
    """Give the array to write, with its UDTs along ``entry``, and its dataset's attrs."""
    array, attrs = (main_variable(item), item.attrs) if isinstance(item, xr.Dataset) else (item, {})
    if "entry" not in array.coords or array["entry"].ndim > 1:
        raise InvalidError("the array has no 'entry' coordinate to give its UDT; use Entry(udt, array)")
    if (dims := array["entry"].dims) not in ((), ("entry",)):
        array = array.swap_dims({dims[0]: "entry"})
    return array, attrs


def _value_columns(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Take from attrs what has a column of its own."""
    domain, unit = parse_value_domain(str(attrs.pop("value_domain", "")))
    if (wanted := attrs.get("units", "")) != unit:
        domain, unit = parse_value_domain(f"{domain.split()[0]} 1 {wanted}" if wanted else domain.split()[0])
        domain = domain if wanted == unit else domain.split()[0]
    if wanted and wanted == unit:
        del attrs["units"]
    depth = attrs.pop("bit_depth", None)
    return {"value_domain": domain, "bit_depth": None if depth is None else int(depth)}


def _as_stored(
    values: np.ndarray, encoding: Mapping[Any, Any]
) -> tuple[np.ndarray, tuple[float, float] | None]:
    """Undo the float type that padding or unpacking brought, if not one value changes by it."""
    dtype, packing = np.dtype(encoding.get("crab_dtype", values.dtype)), encoding.get("crab_packing")
    if values.dtype.kind != "f" or (dtype == values.dtype and packing is None):
        return values, None
    with np.errstate(all="ignore"):
        stored = values if packing is None else (values - packing[1]) / packing[0]
        stored = (stored if dtype.kind in "fc" else np.rint(stored)).astype(dtype)
    again = stored if packing is None else stored.astype(np.float64) * packing[0] + packing[1]
    return (stored, packing) if np.array_equal(again, values, equal_nan=True) else (values, None)


def _has_spilled(own: np.ndarray, padded: np.ndarray) -> bool:
    gaps = np.isnan(own).sum() if own.size < padded.size and own.dtype.kind in "fc" else 0
    return bool(gaps and np.isnan(padded).sum() - gaps < padded.size - own.size)


class _Splitter:
    """Gives an array's entries in order, all in one stored type."""

    def __init__(
        self, array: xr.DataArray, given: Sequence[str] | None, dataset_attrs: Mapping[Any, Any]
    ) -> None:
        self.count = array.sizes.get("entry", 1)
        self.array = array
        self.dims = [extras.check_name(dim) for dim in array.dims if dim != "entry"]
        self.given, self.warned = given, False
        self.coords = {str(name): coordinate.variable for name, coordinate in array.coords.items()}
        self.per_entry = {
            name: np.broadcast_to(variable.values, self.count)
            for name, variable in self.coords.items()
            if variable.dims in ((), ("entry",))
        }
        self.axes: dict[Any, tuple[Any, ...]] = {}
        attrs = dict(array.attrs)
        self.columns = _value_columns(attrs)
        self.extra = {
            name: float(attrs.pop(name)) for name in ("scale_factor", "add_offset") if name in attrs
        }
        self.described = {
            "attrs": extras.pack_attrs(attrs),
            "dataset_attrs": extras.pack_attrs(dataset_attrs),
        }
        self.links = derived = links_of(self.coords)
        sizes = {dim: derived[f"{dim}_size"] for dim in self.dims if f"{dim}_size" in derived}
        self.ragged = {d: s for d, s in sizes.items() if s.fit == "origin" and s.along in self.coords}
        for dim, link in self.ragged.items():
            if link.was_moved(self.coords[link.along].values):
                raise InvalidError(
                    f"{dim!r} was rescaled, shifted or resampled, so '{dim}_size' no longer tells where the "
                    f"padding starts. Write with the original {dim!r}, or drop '{dim}_size' to store the padding too"
                )
        # With an axis selected away, padding may remain in some entries, and all must keep one type.
        lost_axis = any(
            name.endswith("_size") and name.removesuffix("_size") not in self.dims for name in derived
        )
        self.encoding = {} if lost_axis else array.encoding
        self.others = [
            extras.check_name(name)
            for name, variable in self.coords.items()
            if name not in (*_IDENTITY, *self.dims, *derived) and not self._is_usual_band(name, variable)
        ]

    def _is_usual_band(self, name: str, variable: xr.Variable) -> bool:
        usual = name == "band" and variable.dims == ("channel",) and variable.size in (3, 4)
        return usual and variable.values.tolist() == list(BANDS[: variable.size]) and not variable.attrs

    def _own(self, dim: str, suffix: str, i: int) -> Any:
        name = f"{dim}_{suffix}"
        if name not in self.per_entry or name not in self.links:
            return None
        value = self.per_entry[name][i]
        return None if value != value else value

    def _axis(self, dim: str, i: int) -> tuple[Any, ...]:
        """Give the samples of an axis that an entry has, their domain type, and its extra members."""
        size, *scaling = (self._own(dim, suffix, i) for suffix in ("size", "step", "origin", "domain_type"))
        if (key := (dim, size, *scaling)) not in self.axes:
            kept: Any = slice(None)
            if size is not None and (link := self.ragged.get(dim)):
                start, stop = link.true_span(np.asarray(size, np.int64))
                values = self.coords[link.along].values
                kept = np.flatnonzero((values >= start) & (values < stop))
                kept = slice(len(kept)) if np.array_equal(kept, np.arange(len(kept))) else kept
            # Entries that start alike describe the whole axis, so that they stack again.
            if not isinstance(kept, slice) or (dim, *scaling) not in self.axes:
                coordinate = self._physical(dim, *scaling)
                coordinate = coordinate if coordinate is None or isinstance(kept, slice) else coordinate[kept]
                described = describe_axis(
                    dim, coordinate, self.given[self.dims.index(dim)] if self.given else None
                )
                if isinstance(kept, slice):
                    self.axes[dim, *scaling] = described
            self.axes[key] = (kept, *(self.axes[dim, *scaling] if isinstance(kept, slice) else described))
        return self.axes[key]

    def _physical(
        self, dim: str, step: float | None, origin: float | None, text: str | None
    ) -> xr.Variable | None:
        """Give an axis that counts samples the scale of one entry."""
        coordinate = self.coords.get(dim)
        if coordinate is None or step is None:
            return coordinate
        domain = parse_domain(text or coordinate.attrs.get("domain_type") or "feature")
        if not text:
            domain = replace(
                domain, step=abs(float(step)), unit=self.coords[f"{dim}_step"].attrs.get("units", "")
            )
        scale = Scale(abs(float(step)), domain.base, stride=1 if step > 0 else -1, origin=float(origin or 0))
        counts = coordinate.values
        values = scale.at(counts) if counts.dtype.kind == "i" else counts * step + scale.origin
        return xr.Variable(
            dim, values, {"domain_type": str(domain)} | ({"units": domain.unit} if domain.unit else {})
        )

    def _coordinate(self, name: str, i: int, kept: Mapping[str, Any]) -> dict[str, Any]:
        variable = self.coords[name]
        packed: dict[str, Any] = {"per_entry": True} if "entry" in variable.dims else {}
        packed |= {"attrs": extras.pack_attrs(variable.attrs)} if variable.attrs else {}
        if name in self.per_entry:
            return extras.pack_array(self.per_entry[name][i, ...]) | packed | {"dims": []}
        picks = {dim: key for dim, key in kept.items() if not isinstance(key, slice)}
        variable = variable.isel({"entry": i, **picks}, missing_dims="ignore")
        return extras.pack_array(variable.values) | packed | {"dims": list(variable.dims)}

    def _unpadded(self, i: int, values: np.ndarray) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
        """Give an entry's own values, and what `_axis` says of each axis."""
        axes = [self._axis(dim, i) for dim in self.dims]
        for number, (kept, _, _) in enumerate(axes):
            values = values[(*[slice(None)] * number, kept)]
        return values, axes

    def _describe(self, i: int, values: np.ndarray) -> Described:
        own, axes = self._unpadded(i, values)
        if not self.warned and _has_spilled(own, values):
            self.warned = True
            warn(
                LossWarning,
                f"entry {i} has gaps, and values in its padding, as after a shift or a roll. What lies beyond "
                "an entry's <axis>_size is not stored; drop those coordinates to store everything",
            )
        values, packing = _as_stored(own, self.encoding)
        texts = [text for _, text, _ in axes]
        usual = axis_names([parse_domain(text).kind for text in texts])
        members = [
            ({} if dim == name else {"name": dim}) | axis[2]
            for dim, name, axis in zip(self.dims, usual, axes, strict=True)
        ]
        kept = {dim: axis[0] for dim, axis in zip(self.dims, axes, strict=True)}
        extra = {
            "axes": members if any(members) else None,
            "coords": {name: self._coordinate(name, i, kept) for name in self.others},
            **self.described,
            **self.extra,
            **dict(zip(("scale_factor", "add_offset"), packing or (), strict=False)),
        }
        udt, collected = (
            self.per_entry[name][i] if name in self.per_entry else None for name in _IDENTITY[:2]
        )
        return Described(
            values,
            texts,
            extra,
            udt=udt,
            collected=None if collected != collected else collected,
            **self.columns,
        )

    def _fit_stored_type(self) -> bool:
        """Tell whether every entry can go back to its stored type; if only some did, they would not stack."""
        nothing = np.zeros(0, self.array.dtype)
        if is_as_read(self.array.variable) or _as_stored(nothing, self.encoding)[0] is nothing:
            return True
        entries = (self._unpadded(i, values)[0] for i, values in self._entries())
        return all(_as_stored(values, self.encoding)[0] is not values for values in entries)

    def __iter__(self) -> Iterator[Described]:
        if self.count > 1 and not self._fit_stored_type():
            self.encoding = {}
        return itertools.starmap(self._describe, self._entries())

    def _entries(self) -> Iterator[tuple[int, np.ndarray]]:
        variable = self.array.variable
        if "entry" not in variable.dims:
            yield 0, variable.values
            return
        axis = variable.dims.index("entry")
        each = math.prod(variable.sizes[dim] for dim in self.dims) * variable.dtype.itemsize
        # Whole chunks, so that none is computed twice.
        sizes = (
            variable.chunks[axis] if variable.chunks else [max(1, _BLOCK_BYTES // max(each, 1))] * self.count
        )
        start = 0
        for stop in np.minimum(np.cumsum(sizes), self.count).tolist():
            if stop > start and ((stop - start) * each >= _BLOCK_BYTES // 4 or stop == self.count):
                step = max(1, 8 * _BLOCK_BYTES // max(each, 1))
                for first in range(start, stop, step):
                    block = np.moveaxis(
                        variable.isel(entry=slice(first, min(first + step, stop))).values, axis, 0
                    )
                    yield from ((first + j, block[j, ...]) for j in range(len(block)))
                start = stop


def split(
    array: xr.DataArray,
    domain_types: Sequence[str] | None = None,
    dataset_attrs: Mapping[Any, Any] | None = None,
) -> Iterator[Described]:
    """Give the entries of an array: one, or one for each label along ``entry``."""
    return iter(_Splitter(array, domain_types, dataset_attrs or {}))
