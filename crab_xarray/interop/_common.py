"""What Onda, Neuroglancer, neurarrow and BEAT share beyond `base`: they have any axes, and no media files."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.annotations.log import Boxes
from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import ForbiddenError, InvalidError, quoted
from crab_xarray.interop.base import Losses
from crab_xarray.interop.base._regions import REGION_COLUMNS
from crab_xarray.model import columnar
from crab_xarray.model.columns import EXTENTS, FIELD, list_array, matrix
from crab_xarray.model.domain import base_unit
from crab_xarray.model.udt import binary_udt
from crab_xarray.storage.sources import Location
from crab_xarray.storage.uris import UriRule, parse_allowed
from crab_xarray.writing import logrows
from crab_xarray.writing.annotate import annotate
from crab_xarray.writing.stated import Statements, write_statements

Progress = Callable[[int, int], None]
Region = tuple[str, Sequence[Sequence[int]], Mapping[str, Any]]  # a UDT; start, stop and extents; fields


def inside(root: Location, path: str, allow_uris: Any = None) -> Location:
    """Follow a path from within a dataset, which must not lead out of it unless that is allowed."""
    rule = UriRule(root / "_", root, parse_allowed(allow_uris) or ())
    place = rule.locate(path)
    if place.store is root.store and root.holds(place):
        return place
    try:
        return rule.resolve(path)
    except ForbiddenError:
        raise ForbiddenError(
            f"{root.label}: the path {quoted(path)} leads out of the dataset; list its prefix in allow_uris to follow it"
        ) from None


@dataclass(frozen=True)
class AxisScale:
    """An entry's axis. Sample i covers ``origin + [i, i + 1) * step``; without a unit, those are positions."""

    name: str
    size: int
    step: float = 1.0
    unit: str = ""
    origin: float = 0.0
    irregular: bool = False

    def positions(self, values: np.ndarray, unit: str) -> np.ndarray:
        """Convert from a base unit to sample positions, ignoring rounding in the last digits."""
        if unit and unit != self.unit:
            raise InvalidError(
                f"axis {self.name} is in {self.unit or 'samples'}, so positions in {unit} cannot be placed on it"
            )
        exact = (values - self.origin) / self.step if unit else values
        return np.where(np.isclose(exact, np.rint(exact), 1e-12, 1e-9), np.rint(exact), exact)


def stored_text(scales: Sequence[AxisScale]) -> str:
    """Spell axes as users' side files hold them."""
    return repr(tuple(scales)).replace("AxisScale(name=", "Ruler(name=")


def scales_of(dep: Deposit, udts: Sequence[Any]) -> list[tuple[AxisScale, ...]]:
    """Describe the axes of entries, with data or without."""
    targets, found = access.target_finder(dep).named(udts), []
    for axes, dims, extents in zip(targets.axes, targets.dims, targets.extents.tolist(), strict=True):
        scales = list(map(AxisScale, dims, extents))
        for number, axis in enumerate(axes):
            scale, (unit, power) = axis.scale, base_unit(axis.unit)
            if axis.values_json is not None or scale.base is not None or scale.stride < 0:
                scales[number] = AxisScale(axis.name, extents[number], irregular=bool(unit))
            elif unit:
                step, origin = (
                    (scale.step or 1) * scale.stride * 10.0**power,
                    float(scale.at(0)) * 10.0**power,
                )
                scales[number] = AxisScale(axis.name, extents[number], step, unit, origin)
        found.append(tuple(scales))
    return found


def outward(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round positions outward to whole samples; a point gets the sample that it is in."""
    return np.floor(low), np.maximum(np.ceil(high), np.floor(low) + 1)


def field_arrays(regions: pd.DataFrame, losses: Losses) -> dict[str, pa.Array]:
    """Give the fields of ``Deposit.regions`` that have any value, under their own names."""
    arrays = {}
    for label in regions.columns[len(REGION_COLUMNS) :]:
        name = label.removeprefix(FIELD) if label.removeprefix(FIELD) in REGION_COLUMNS else label
        try:
            array = pa.array(regions[label], from_pandas=True)
        except (pa.ArrowException, OverflowError):
            losses.add(f"field {name} has values of several types, which became text")
            array = pa.array([None if value is None else str(value) for value in regions[label]])
        if array.null_count < len(array):
            arrays[name] = fields.unify(
                [array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array]
            )
    return arrays


def as_frame(values: Mapping[str, pa.Array]) -> dict[str, Any]:
    return {FIELD + name: pd.arrays.ArrowExtensionArray(array) for name, array in values.items()}


def import_boxes(
    dep: Deposit,
    udt: Any,
    target: Any,
    bounds: Mapping[str, tuple[np.ndarray, np.ndarray]],
    values: Mapping[str, pa.Array],
    losses: Losses,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Write boxes, in whole samples by axis name, as regions of one entry."""
    sizes = {axis_scale.name: axis_scale.size for axis_scale in scales_of(dep, [udt])[0]}
    clipped = {
        name: [np.clip(np.nan_to_num(end, nan=-1), 0, sizes[name]).astype(np.int64) for end in ends]
        for name, ends in bounds.items()
    }
    rows = np.flatnonzero(np.logical_and.reduce([lower < upper for lower, upper in clipped.values()]))
    count = len(next(iter(bounds.values()))[0])
    if count and not len(rows):
        raise InvalidError(
            f"entry {udt!s}: all {count:,} annotations lie outside it; check their units and axes"
        )
    if len(rows) < count:
        losses.add(f"{count - len(rows):,} annotations lie outside the entry and are left out")
    box = columnar.group([end[rows] for ends in clipped.values() for end in ends])
    first = rows[columnar.first_of(box)]
    columns = {name: array.take(first) for name, array in values.items()}
    if len(first) < len(rows):
        # CRAB makes one region of one box, so the others ride along in a field.
        others = np.flatnonzero(rows != first[box])
        shared: dict[int, list[Any]] = {}
        for number, record in zip(
            box[others].tolist(), pa.table(dict(values)).take(rows[others]).to_pylist(), strict=True
        ):
            shared.setdefault(number, []).append(record)
        texts = [
            json.dumps(shared[number], default=str) if number in shared else None
            for number in range(len(first))
        ]
        columns["same_box"] = pa.array(texts, pa.string())
        losses.add(
            f"{len(others):,} annotations share a box with another, and are kept as JSON in its field same_box"
        )
    table: dict[str, Any] = {"udt": np.full(len(first), udt, object)}
    for name, (lower, upper) in clipped.items():
        table |= {f"{name}_start": lower[first], f"{name}_stop": upper[first]}
    add_regions(dep, target, pd.DataFrame(table | as_frame(columns)), losses, storage_options)


def write_regions(
    place: Location,
    regions: Sequence[Region],
    ndim: int,
    digests: Mapping[str, bytes],
    footer: Mapping[bytes, bytes],
) -> None:
    """Write regions whose entries may have no data; ``digests`` are of those that do."""
    names, count = [region[0] for region in regions], len(regions)
    lower, upper, extents = (
        np.array([region[1] for region in regions], np.int64).reshape(-1, 3, ndim).swapaxes(0, 1)
    )
    short, hashes = (pa.array(map(known, names), pa.binary()) for known in (binary_udt, digests.get))
    own = np.arange(count)
    targets = access.Targets(
        own, pa.array(names, pa.string()), short, hashes, extents, np.full(count, ndim), [], []
    )
    values = {
        name: logrows.to_column(name, [region[2].get(name) for region in regions])
        for name in {name for region in regions for name in region[2]}
    }
    about = (
        pa.nulls(count, pa.string()),
        pa.repeat(logrows.SOFTWARE, count),
        np.full(count, time.time_ns() // 1000),
    )
    write_statements(place, targets, [Statements(own, lower, upper, *about, values)], footer)


def kept_in_footers(dep: Deposit, prefix: bytes) -> tuple[list[bytes], bool]:
    """Give what an import kept in the files' footers, and whether the deposit is whole and no selection."""
    return [
        text for key, text in access.footer_items(dep) if key.startswith(prefix)
    ], not access.is_selection(dep)


def name_of(dep: Deposit) -> str:
    return access.label(dep)


def are_entry(dep: Deposit, names: Sequence[Any], udt: Any) -> np.ndarray:
    """Tell which UDTs, in any of their forms, are that of one entry."""
    find = access.target_finder(dep).find
    return np.array([find(name) == find(udt) for name in names], bool)


def rescaled_boxes(
    dep: Deposit, names: pa.Array, which: np.ndarray, ends: Sequence[pa.Array]
) -> dict[str, Any]:
    """Give ``udt``, ``start`` and ``stop`` from boxes and the extents that they were drawn on.

    Each entry may be another rendition by now.
    """
    targets = access.target_finder(dep).named(names.to_pylist())
    (lower, ndim, _), (upper, _, _), (origin, _, _) = (
        matrix(end.cast(EXTENTS), fill) for end, fill in zip(ends, (0, 1, 1), strict=True)
    )
    moved = Boxes(lower, upper, np.maximum(origin, 1), ndim).on(targets.extents[which])
    start, stop = (pd.arrays.ArrowExtensionArray(list_array(end, targets.ndim[which])) for end in moved)
    return {"udt": targets.udt.take(which).to_pandas(), "start": start, "stop": stop}


def add_regions(dep: Deposit, target: Any, table: pd.DataFrame, losses: Losses, storage_options: Any) -> None:
    with annotate(dep, target, storage_options=storage_options) as log:
        if len(table):
            log.add_table(table)
        else:
            losses.add("there are no annotations, so no file was written")


def fixed_lists(rows: np.ndarray) -> pa.Array:
    """Give the rows of a matrix as an Arrow list array."""
    return pa.ListArray.from_arrays(
        np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1], np.ascontiguousarray(rows).ravel()
    )
