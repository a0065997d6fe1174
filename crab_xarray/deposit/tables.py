"""The tables of entries and regions, and the coordinates along them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from operator import call
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.annotations.audit import field_labels, with_fields
from crab_xarray.deposit.contents import Contents, View
from crab_xarray.deposit.placing import extents_of, place
from crab_xarray.model import columnar
from crab_xarray.model import udt as udts
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import valid
from crab_xarray.model.domain import RESERVED
from crab_xarray.storage.sources import MANY_ROWS, concurrently


def strings(array: pa.Array) -> np.ndarray:
    return array.fill_null("").to_numpy(zero_copy_only=False)


def identity(contents: Contents, entry_ids: np.ndarray, rows: np.ndarray | None) -> dict[str, np.ndarray]:
    """Give the UDT, time, sample, instrument and hash of entries; ``rows`` is None for those without data."""
    names, binaries = contents.names(entry_ids), contents.binary_names(entry_ids)
    codes, distinct = columnar.encode(columnar.binary_array(sample_bytes(binaries)))
    codes = np.where(valid(binaries), codes, -1)
    samples = columnar.objects([*map(udts.short_udt, distinct.to_pylist()), ""])
    examples = names.take(
        columnar.first_of(codes, len(distinct), np.flatnonzero(codes >= 0)).clip(0)
    ).to_pylist()
    catalogue = contents.catalogue
    if rows is None:
        collected = contents.udt_times(entry_ids)
        drawn_on = contents.replay.drawn[
            columnar.first_of(contents.replay.region_entry_id, contents.count)[entry_ids]
        ]
        digests = contents.log.columns["sha256"].take(drawn_on)
    else:
        collected, digests = catalogue.collected[rows], catalogue.data_rows.sha256.take(rows)
    return {
        "entry": strings(names),
        "collected": collected.astype("datetime64[us]"),
        "sample": samples[codes],
        "instrument": columnar.objects([*map(udts.instrument, examples), ""])[codes],
        "sha256": strings(columnar.hex_text(digests, 32)),
    }


def entry_frame(view: View) -> pd.DataFrame:
    contents, rows = view.contents, view.rows
    data_rows = contents.catalogue.data_rows
    known = identity(contents, contents.entry_id[rows], rows)

    def per_layout(describe: Any) -> np.ndarray:
        return columnar.objects(map(describe, data_rows.layouts))[data_rows.layout[rows]]

    depth = data_rows.bit_depth[rows]
    columns = {
        "udt": known.pop("entry"),
        "collected": known.pop("collected"),
        "extents": columnar.tuples(data_rows.extents[rows], data_rows.ndim[rows]),
        "mime_type": per_layout(lambda layout: layout.mime_type),
        "numerical_format": per_layout(lambda layout: layout.dtype.name),
        "dims": per_layout(lambda layout: layout.dims),
        "domain_types": per_layout(lambda layout: tuple(axis.text for axis in layout.axes)),
        "value_domain": per_layout(lambda layout: layout.value_domain),
        "bit_depth": pd.arrays.IntegerArray(depth, depth == 0),
        **known,
        "rendition": view.ranks(),
        "data_uri": data_rows.uri.take(rows),
        "file": columnar.objects(row_group.file.label for row_group in data_rows.row_groups)[
            data_rows.row_group[rows]
        ],
    }
    return with_fields(columns, {})


def region_frame(view: View) -> pd.DataFrame:
    contents, replay, regions = view.contents, view.contents.replay, view.regions

    def bounds() -> dict[str, Any]:
        placed = place(view, view.entry_ids, *extents_of(view, view.entry_ids), keep_misfits=True)
        rows = view.default_row[replay.region_entry_id[regions]]
        drawn_on = contents.log.columns["sha256"].take(replay.drawn[regions])
        same = pc.equal(drawn_on, columnar.take(contents.catalogue.data_rows.sha256, rows)).fill_null(True)
        return {
            "start": columnar.tuples(placed.lower, placed.ndim),
            "stop": columnar.tuples(placed.upper, placed.ndim),
            "has_data": rows >= 0,
            "same_source": same.to_numpy(zero_copy_only=False) & (rows >= 0),
            "pending_move": replay.pending[regions],
        }

    def names() -> dict[str, Any]:
        return {
            "udt": contents.names(view.entry_ids).take(
                view.places(view.entry_ids)[replay.region_entry_id[regions]]
            ),
            "uuid": columnar.uuid_text(contents.log.columns["uuid"].take(replay.naming_row[regions])),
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


def entry_fields(view: View, entry_ids: np.ndarray, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Give each entry the fields of its region that covers it whole."""
    replay = view.contents.replay
    entry = view.places(entry_ids)[replay.region_entry_id[view.regions]]
    whole = (entry >= 0) & replay.boxes[view.regions].whole_axes.all(axis=1)
    regions, entry = view.regions[whole], entry[whole]
    found = {}
    for name, label in _storable(replay.fields, {*taken, *RESERVED}).items():
        values = replay.fields[name].take(regions)
        if values.null_count < len(values):
            last = columnar.last_of(entry, len(entry_ids), np.flatnonzero(valid(values)))
            found[label] = fields.to_coordinate(columnar.take(values, last))
    return found


def region_fields(view: View, regions: np.ndarray, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Give the coordinates ``region_<field>``."""
    values: Mapping[str, pa.Array] = view.contents.replay.fields
    used = {name.removeprefix("region_") for name in taken if name.startswith("region_")} | {"entry"}
    labels = _storable(values, used)
    return {
        f"region_{labels[name]}": fields.to_coordinate(array.take(regions)) for name, array in values.items()
    }
