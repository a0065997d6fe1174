"""Taking a DataArray apart into entries, without their padding."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor.axes import PREFIX
from crab_xarray.backend.shims import is_as_read
from crab_xarray.errors import AxisChangedWarning, InvalidError, LossWarning, warn
from crab_xarray.model import extras
from crab_xarray.model.axis_link import PADDED, links_of
from crab_xarray.model.domain import BANDS, Scale, axis_names, parse_domain, parse_value_domain
from crab_xarray.writing.axes import describe_axis
from crab_xarray.writing.lineage import Lineage, Origin
from crab_xarray.writing.padding import Notify, Padding, ends_in_nan, has_spilled

_IDENTITY = ("entry", "collected", "sample", "instrument", "sha256")
_REMEMBERED = 2**24  # characters of x_xarray


@dataclass(slots=True)
class Described:
    """An array with all that its row will say about it."""

    values: np.ndarray
    domain_types: Sequence[str]
    extra: str | None = None  # x_xarray, but for the mark of a derived array
    value_domain: str = "magnitude"
    bit_depth: int | None = None
    udt: Any = None
    collected: Any = None
    origin: Origin | None = None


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
    if values.dtype.kind != "f":
        return values, None
    dtype, packing = np.dtype(encoding.get("crab_dtype", values.dtype)), encoding.get("crab_packing")
    if dtype == values.dtype and packing is None:
        return values, None
    with np.errstate(all="ignore"):
        stored = values if packing is None else (values - packing[1]) / packing[0]
        stored = (stored if dtype.kind in "fc" else np.rint(stored)).astype(dtype)
    again = stored if packing is None else stored.astype(np.float64) * packing[0] + packing[1]
    return (stored, packing) if np.array_equal(again, values, equal_nan=True) else (values, None)


def _shared_times(times: np.ndarray) -> list[Any]:
    """Give None for a missing time, and one object for equal ones, so that it is parsed once."""
    codes, _ = pd.factorize(times)
    codes, first, which = np.unique(codes, return_index=True, return_inverse=True)
    distinct = [None if code < 0 else times[i] for code, i in zip(codes, first, strict=True)]
    return [distinct[number] for number in which.tolist()]


class Splitter:
    """Gives an array's entries in order, all in one stored type. ``given`` domain types replace inferred ones."""

    def __init__(
        self,
        array: xr.DataArray,
        given: Sequence[str | None] | None = None,
        dataset_attrs: Mapping[Any, Any] | None = None,
        lineage: Lineage | None = None,
        notify: Notify = warn,
    ) -> None:
        if "region" in array.coords and "region" not in array.dims:  # selecting one leaves it behind
            array = array.drop_vars([name for name in array.coords if f"{name}_".startswith(PREFIX)])
        self.count = array.sizes.get("entry", 1)
        self.variable, self.lineage = array.variable, lineage or Lineage.of(array)
        self.dims = [extras.check_name(dim) for dim in array.dims if dim != "entry"]
        self.given, self.notify, self.warned = given, notify, False
        self.coords = {str(name): variable for name, variable in array.coords.variables.items()}
        self.per_entry = {
            name: np.broadcast_to(variable.values, self.count)
            for name, variable in self.coords.items()
            if variable.dims in ((), ("entry",))
        }
        self.axes: dict[Any, tuple[Any, ...]] = {}
        self.cells: dict[Any, tuple[list[str], str | None]] = {}
        self.cell_size = 0
        self.shared_axes: list[tuple[Any, ...]] = []
        attrs = dict(array.attrs)
        self.columns = _value_columns(attrs)
        self.extra = {
            name: float(attrs.pop(name)) for name in ("scale_factor", "add_offset") if name in attrs
        }
        self.described: dict[str, Any] = {
            "attrs": extras.pack_attrs(attrs),
            "dataset_attrs": extras.pack_attrs(dataset_attrs or {}),
        }
        self.links = derived = links_of(self.coords)
        self.padding = Padding(array, notify)
        self.unsized = self.lineage.blind and not any(link.fit for link in derived.values())
        # A comparison leaves no NaN by which to know the padding.
        was_padded = self.coords["entry"].encoding.get(PADDED, ()) if "entry" in self.coords else ()
        self.was_padded = not set(was_padded).isdisjoint(self.dims)
        # Where padding may remain in some entries, all must keep one type.
        self.encoding = {} if self.padding.lost_axis else array.encoding
        self.scalings = {dim: self._scaling(dim) for dim in self.dims}
        # Copies of the axes are made again on opening; that of an axis which was selected away cannot be.
        copies = {name: link.along for name, link in derived.items() if link.stored}
        self.described["copies"] = [along for along in copies.values() if along in ("entry", *self.dims)]
        for name, along in copies.items():
            if along != "entry" and name in self.per_entry:
                self.coords[name] = xr.Variable(self.coords[name].dims, self.coords[name].values)
                del derived[name]
        self.others = [
            extras.check_name(name)
            for name, variable in self.coords.items()
            if name not in (*_IDENTITY, *self.dims, *derived) and not self._is_usual_band(name, variable)
        ]
        self.varying = [name for name in self.others if "entry" in self.coords[name].dims]
        self.udts = self.per_entry["entry"].tolist() if "entry" in self.per_entry else [None] * self.count
        self.collected = _shared_times(self.per_entry.get("collected", np.full(self.count, None)))
        self.hashes = self.per_entry["sha256"] if {"sha256", "entry"} <= self.per_entry.keys() else None

    def _is_usual_band(self, name: str, variable: xr.Variable) -> bool:
        usual = name == "band" and variable.dims == ("channel",) and variable.size in (3, 4)
        return usual and variable.values.tolist() == list(BANDS[: variable.size]) and not variable.attrs

    def _scaling(self, dim: str) -> list[str | None]:
        """Name the coordinates that give each entry its scale, on an axis that still counts samples."""
        copies = (
            link.along
            for name, link in self.links.items()
            if link.stored and self.coords[name].dims == (dim,)
        )
        stem = next(copies, dim)  # the dimension's name as it was opened
        names = [f"{stem}_{suffix}" for suffix in ("step", "origin", "domain_type")]
        if names[0] not in self.links:
            return [None] * 3
        counts = self.coords.get(f"{stem}_stored")
        if counts is not None and dim not in self.coords:
            self.coords[dim] = counts
        elif counts is not None and not self.coords[dim].equals(counts):
            self.notify(
                LossWarning,
                f"{dim!r} counted samples and was changed, so it is stored as it is, without each entry's own "
                f"{names[0]!r}. Write with the original {dim!r} to keep those scales, or drop {names[0]!r}",
            )
            return [None] * 3
        return [name if name in self.links and name in self.per_entry else None for name in names]

    def _axis(self, dim: str, i: int) -> tuple[Any, ...]:
        """Give the samples of an axis that an entry has, their domain type, extra members, and a key to both."""
        scaling: list[Any] = self.scalings[dim]
        if scaling[0]:
            own = (name and self.per_entry[name][i] for name in scaling)
            scaling = [None if value != value else value for value in own]
        kept = self.padding.kept(dim, i)
        # Entries that start alike describe the whole axis, so that they stack again.
        if (key := (dim, None if isinstance(kept, slice) else id(kept), *scaling)) not in self.axes:
            coordinate = self._physical(dim, *scaling)
            coordinate = coordinate if coordinate is None or isinstance(kept, slice) else coordinate[kept]
            given = self.given[self.dims.index(dim)] if self.given else None
            self.axes[key] = describe_axis(dim, coordinate, given)
        return kept, *self.axes[key], key

    def _physical(
        self, dim: str, step: float | None, origin: float | None, text: str | None
    ) -> xr.Variable | None:
        """Give an axis that counts samples the scale of one entry."""
        coordinate = self.coords.get(dim)
        if coordinate is None or step is None:
            return coordinate
        domain = parse_domain(text or coordinate.attrs.get("domain_type") or "feature")
        if not text:
            unit = self.coords[str(self.scalings[dim][0])].attrs.get("units", "")
            domain = replace(domain, step=abs(float(step)), unit=unit)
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

    def _is_filler(self, i: int, own: np.ndarray) -> bool:
        """Tell whether xarray made an entry up, so that it would be a rendition of nothing but NaN."""
        digest = "" if self.hashes is None else self.hashes[i]
        return bool(digest != digest and own.size and (own != own).all())

    def _describe(self, i: int, own: np.ndarray, padded: np.ndarray | None) -> Described:
        axes = self.shared_axes or [self._axis(dim, i) for dim in self.dims]
        if self._is_filler(i, own):
            raise InvalidError(
                f"entry {self.per_entry['entry'][i]} has no values, as after a reindex or an outer join; leave it out with "
                "dropna('entry', how='all')"
            )
        if not self.warned and self.unsized and padded is not None and (self.was_padded or ends_in_nan(own)):
            self.warned = True
            self.notify(
                AxisChangedWarning,
                "<axis>_size is gone, as after arithmetic with one entry, so any padding is stored as data. "
                "Put it back with assign_coords(original.coords)",
            )
        if not self.warned and padded is not None and has_spilled(own, padded):
            self.warned = True
            self.notify(
                LossWarning,
                "an entry has values in its padding, as after a shift or a roll. What lies beyond an entry's "
                "<axis>_size is not stored; drop those coordinates to store everything",
            )
        values, packing = _as_stored(own, self.encoding)
        # Bytes tell apart what equality would not, such as 1 and True.
        own_coords = [self.per_entry[n][i, ...].tobytes() if n in self.per_entry else i for n in self.varying]
        key = (packing, *[axis[3] for axis in axes], *own_coords)
        if self.cell_size > _REMEMBERED:
            self.cells, self.cell_size = {}, 0
        if (cell := self.cells.get(key)) is None:
            cell = self.cells[key] = self._cell(i, axes, packing)
            self.cell_size += len(cell[1] or "")
        origin = self.lineage.origin(i)
        return Described(
            values, *cell, udt=self.udts[i], collected=self.collected[i], origin=origin, **self.columns
        )

    def _cell(
        self, i: int, axes: Sequence[tuple[Any, ...]], packing: tuple[float, float] | None
    ) -> tuple[list[str], str | None]:
        """Give an entry's domain types and its ``x_xarray``."""
        texts = [axis[1] for axis in axes]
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
        return texts, extras.dumps(extra)

    def settle_type(self) -> bool:
        """Go back to the stored type only if every entry can, or they would not stack. Tell whether they do."""
        nothing = np.zeros(0, self.variable.dtype)
        if _as_stored(nothing, self.encoding)[0] is nothing:
            return False
        entries = (values for _, values, _ in self.padding.entries(self.variable))
        if is_as_read(self.variable) or all(_as_stored(v, self.encoding)[0] is not v for v in entries):
            return True
        self.encoding = {}
        return False

    def entries(self) -> Iterator[Described]:
        scaled = any(names[0] for names in self.scalings.values())
        if self.count and not scaled and self.padding.leading(self.dims) is not None:
            self.shared_axes = [self._axis(dim, 0) for dim in self.dims]
        return (self._describe(*entry) for entry in self.padding.entries(self.variable))


def split(
    array: xr.DataArray,
    domain_types: Sequence[str | None] | None = None,
    dataset_attrs: Mapping[Any, Any] | None = None,
) -> Iterator[Described]:
    """Give the entries of an array: one, or one for each label along ``entry``."""
    splitter = Splitter(array, domain_types, dataset_attrs)
    if splitter.count > 1:
        splitter.settle_type()
    return splitter.entries()
