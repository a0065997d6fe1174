"""What a selection is called: the tables of entries and regions, and the coordinates along them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from operator import call
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from crab_xarray.annotations import fields
from crab_xarray.annotations.audit import field_labels, with_fields
from crab_xarray.deposit.catalogue import sample_bytes
from crab_xarray.deposit.contents import Contents, View
from crab_xarray.errors import warn
from crab_xarray.spec import keys
from crab_xarray.spec import udt as udts
from crab_xarray.spec.columns import valid
from crab_xarray.spec.domain import RESERVED
from crab_xarray.spec.layout import Layout
from crab_xarray.storage.sources import MANY_ROWS, concurrently


def strings(array: pa.Array) -> np.ndarray:
    return array.fill_null("").to_numpy(zero_copy_only=False)


def variable(
    dims: tuple[str, ...], values: np.ndarray, attrs: Any = None, kind: Any = xr.Variable
) -> xr.Variable:
    """Make a coordinate without xarray's slow search of object arrays for dates."""
    return kind(dims, values, attrs, fastpath=True)


def data_attrs(layout: Layout, bit_depths: np.ndarray) -> dict[str, Any]:
    attrs: dict[str, Any] = {"bit_depth": int(bit_depths.max(initial=0)) or layout.dtype.itemsize * 8}
    return attrs | {"value_domain": layout.value_domain} | ({"units": layout.units} if layout.units else {})


def identity(contents: Contents, entities: np.ndarray, rows: np.ndarray | None) -> dict[str, np.ndarray]:
    """Give the UDT, time, sample, instrument and hash of entries; ``rows`` is None for those without data."""
    names, binaries = contents.names(entities), contents.binary_names(entities)
    codes, distinct = keys.encode(keys.binary_array(sample_bytes(binaries)))
    codes = np.where(valid(binaries), codes, -1)
    samples = keys.objects([*map(udts.short_udt, distinct.to_pylist()), ""])
    examples = names.take(keys.first_of(codes, len(distinct), np.flatnonzero(codes >= 0)).clip(0)).to_pylist()
    catalogue = contents.catalogue
    if rows is None:
        collected = contents.udt_times(entities)
        drawn_on = contents.replay.drawn[
            keys.first_of(contents.replay.region_entity, contents.count)[entities]
        ]
        digests = contents.log.columns["sha256"].take(drawn_on)
    else:
        collected, digests = catalogue.collected[rows], catalogue.entries.sha256.take(rows)
    return {
        "entry": strings(names),
        "collected": collected.astype("datetime64[us]"),
        "sample": samples[codes],
        "instrument": keys.objects([*map(udts.instrument, examples), ""])[codes],
        "sha256": strings(keys.hex_text(digests, 32)),
    }


def entry_frame(view: View) -> pd.DataFrame:
    contents, rows = view.contents, view.rows
    entries = contents.catalogue.entries
    known = identity(contents, contents.entity[rows], rows)

    def per_layout(describe: Any) -> np.ndarray:
        return keys.objects(map(describe, entries.layouts))[entries.layout[rows]]

    depth = entries.bit_depth[rows]
    columns = {
        "udt": known.pop("entry"),
        "collected": known.pop("collected"),
        "extents": keys.tuples(entries.extents[rows], entries.ndim[rows]),
        "mime_type": per_layout(lambda layout: layout.mime_type),
        "numerical_format": per_layout(lambda layout: layout.dtype.name),
        "dims": per_layout(lambda layout: layout.dims),
        "domain_types": per_layout(lambda layout: tuple(axis.text for axis in layout.axes)),
        "value_domain": per_layout(lambda layout: layout.value_domain),
        "bit_depth": pd.arrays.IntegerArray(depth, depth == 0),
        **known,
        "rendition": view.ranks(),
        "data_uri": entries.uri.take(rows),
        "file": keys.objects(home.file.label for home in entries.homes)[entries.home[rows]],
    }
    return with_fields(columns, {})


@dataclass(frozen=True)
class Placed:
    """Regions in sample positions on a list of entries."""

    regions: np.ndarray
    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def place(view: View, entities: np.ndarray, extents: np.ndarray, ndim: np.ndarray) -> Placed:
    """Put the selected regions on entries with these extents."""
    replay = view.contents.replay
    entry = view.places(entities)[replay.region_entity[view.regions]]
    order = np.flatnonzero(entry >= 0)
    order = order[np.argsort(entry[order], kind="stable")]
    regions, entry = view.regions[order], entry[order]
    if (misfit := view.misfits(regions, ndim[entry])).any():
        name = view.contents.names(entities[entry[misfit][:1]])[0]
        warn(
            f"{misfit.sum():,} regions have more axes than their entry and are left out. The first is on {name}"
        )
        regions, entry = regions[~misfit], entry[~misfit]
    return Placed(regions, entry, *replay.boxes[regions].on(extents[entry]))


def origin_extents(view: View, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give entries without data the largest extents that any of their regions was drawn on."""
    replay = view.contents.replay
    boxes = replay.boxes
    order = np.lexsort([*boxes.origin.T, boxes.origin.astype(float).prod(axis=1), boxes.ndim])
    largest = order[keys.last_of(replay.region_entity[order], view.contents.count)[entities]]
    return boxes.origin[largest], boxes.ndim[largest]


def region_bounds(view: View) -> tuple[np.ndarray, ...]:
    """Give each selected region's bounds, its number of axes, and its entry's default row or -1."""
    contents, replay = view.contents, view.contents.replay
    entries, boxes = contents.catalogue.entries, replay.boxes[view.regions]
    entity = replay.region_entity[view.regions]
    rows = view.default_row[entity]
    boxes = boxes.widened(entries.extents.shape[1])
    extents, ndim = boxes.origin.copy(), boxes.ndim.copy()
    if len(held := np.flatnonzero(rows >= 0)):
        held = held[~view.misfits(view.regions[held], entries.ndim[rows[held]])]
        extents[held, : entries.extents.shape[1]], ndim[held] = (
            entries.extents[rows[held]],
            entries.ndim[rows[held]],
        )
    if (lost := rows < 0).any() and (boxes.origin != boxes.origin[keys.first_of(entity)[entity]])[lost].any():
        largest, ndim[lost] = origin_extents(view, entity[lost])
        extents[lost, : largest.shape[1]] = largest
    return *boxes.on(extents), ndim, rows


def region_frame(view: View) -> pd.DataFrame:
    contents, replay, regions = view.contents, view.contents.replay, view.regions

    def bounds() -> dict[str, Any]:
        lower, upper, ndim, rows = region_bounds(view)
        drawn_on = contents.log.columns["sha256"].take(replay.drawn[regions])
        same = pc.equal(drawn_on, keys.take(contents.catalogue.entries.sha256, rows)).fill_null(True)
        return {
            "start": keys.tuples(lower, ndim),
            "stop": keys.tuples(upper, ndim),
            "has_data": rows >= 0,
            "same_source": same.to_numpy(zero_copy_only=False) & (rows >= 0),
            "pending_move": replay.pending[regions],
        }

    def names() -> dict[str, Any]:
        return {
            "udt": contents.names(view.entities).take(
                view.places(view.entities)[replay.region_entity[regions]]
            ),
            "uuid": keys.uuid_text(contents.log.columns["uuid"].take(replay.founder[regions])),
        }

    def accepted() -> dict[str, Any]:
        return {name: values.take(regions) for name, values in replay.fields.items()}

    named, bounded, values = concurrently(call, [names, bounds, accepted], len(regions) > MANY_ROWS)
    return with_fields(named | bounded, values)


def _storable(names: Collection[str], taken: set[str]) -> dict[str, str]:
    """Name coordinates after fields; netCDF, Zarr and DataTree all refuse a slash."""
    plain = {
        name: "".join(c if c.isprintable() and c != "/" else "_" for c in name).strip() for name in names
    }
    labels = field_labels(list(names), taken)
    used = taken | set(labels.values())
    for name in names:
        if plain[name] != name or not (name[:1].isalnum() or name[:1] == "_"):
            label = plain[name]
            while label in used or not label[:1].isalnum():
                label = "field_" + label
            used.add(label)
            labels[name] = label
    return labels


def entry_fields(view: View, entities: np.ndarray, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Give each entry the fields of its region that covers it whole."""
    replay = view.contents.replay
    entry = view.places(entities)[replay.region_entity[view.regions]]
    whole = (entry >= 0) & replay.boxes[view.regions].whole_axes.all(axis=1)
    regions, entry = view.regions[whole], entry[whole]
    found = {}
    for name, label in _storable(replay.fields, {*taken, *RESERVED}).items():
        values = replay.fields[name].take(regions)
        if values.null_count < len(values):
            last = keys.last_of(entry, len(entities), np.flatnonzero(valid(values)))
            found[label] = fields.to_coordinate(keys.take(values, last))
    return found


def region_fields(view: View, regions: np.ndarray, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Give the coordinates ``region_<field>``."""
    values: Mapping[str, pa.Array] = view.contents.replay.fields
    used = {name.removeprefix("region_") for name in taken if name.startswith("region_")} | {"entry"}
    labels = _storable(values, used)
    return {
        f"region_{labels[name]}": fields.to_coordinate(array.take(regions)) for name, array in values.items()
    }
