"""What the conversions share."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.deposit.access import target_finder
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import ForbiddenError, InvalidError, quoted
from crab_xarray.interop.base import Losses
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD
from crab_xarray.model.domain import base_unit
from crab_xarray.storage.sources import Location
from crab_xarray.storage.uris import UriRule, parse_allowed
from crab_xarray.writing.annotate import annotate

Progress = Callable[[int, int], None]
REGION_COLUMNS = ("udt", "uuid", "start", "stop", "has_data", "same_source", "pending_move")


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
    targets, found = target_finder(dep).named(udts), []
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
    with annotate(dep, target, storage_options=storage_options) as log:
        log.add_table(pd.DataFrame(table | as_frame(columns)))
    if not count:
        losses.add("there are no annotations, so no file was written")


def fixed_lists(rows: np.ndarray) -> pa.Array:
    """Give the rows of a matrix as an Arrow list array."""
    return pa.ListArray.from_arrays(
        np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1], np.ascontiguousarray(rows).ravel()
    )
