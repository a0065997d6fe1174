"""The tables of entries and regions, and the coordinates along them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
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
from crab_xarray.model.columns import FIELD, flags
from crab_xarray.model.domain import RESERVED
from crab_xarray.storage.sources import MANY_ROWS, concurrently

_BLOCK = 2**14
UNITS = "crab_units"  # the attr of a frame that says what its bounds count: "coordinates" or "samples"


def strings(array: pa.Array) -> np.ndarray:
    return (array.fill_null("") if array.null_count else array).to_numpy(zero_copy_only=False)


def hex_strings(digests: pa.Array) -> np.ndarray:
    """Spell out hashes a block at a time, so that the text is never held twice."""
    out = np.empty(len(digests), object)
    for start in range(0, len(digests), _BLOCK):
        out[start : start + _BLOCK] = strings(columnar.hex_text(digests[start : start + _BLOCK], 32))
    return out


def samples_of(contents: Contents, entry_ids: np.ndarray) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Number the entries' samples, and give each sample's short UDT, readable UDT and instrument."""
    codes, distinct = columnar.encode_samples(contents.binary_names(entry_ids))
    known = np.flatnonzero(codes >= 0)
    first = columnar.first_of(codes, len(distinct), known)
    examples = contents.names(entry_ids[first]).to_pylist()
    if not all(map(udts.sample_text, examples)):  # another entry may spell the sample out
        full = known[flags(pc.match_substring(contents.names(entry_ids[known]), "__"))]
        better = columnar.first_of(codes, len(distinct), full)
        examples = contents.names(entry_ids[np.where(better < 0, first, better)]).to_pylist()
    short = [*map(udts.short_udt, distinct)]
    described = {
        "short": short,
        "readable": [udts.sample_text(name) or other for name, other in zip(examples, short, strict=True)],
        "instrument": [*map(udts.instrument, examples)],
    }
    return np.where(codes < 0, len(distinct), codes), {k: [*texts, ""] for k, texts in described.items()}


class Identity:
    """The UDT, time, sample, instrument and hash of entries; ``rows`` is None for those without data.

    It does not keep the contents, so they can be freed before the values become Python strings.
    """

    def __init__(self, contents: Contents, entry_ids: np.ndarray, rows: np.ndarray | None) -> None:
        self._codes, self._samples = samples_of(contents, entry_ids)
        self._names, catalogue = contents.names(entry_ids), contents.catalogue
        if rows is None:
            self._collected = contents.udt_times(entry_ids)
            first = columnar.first_of(contents.replay.region_entry_id, contents.count)[entry_ids]
            self._digests = contents.log.columns["sha256"].take(contents.replay.drawn[first])
        else:
            self._collected = catalogue.collected[rows]
            self._digests = columnar.take(catalogue.data_rows.sha256, rows)

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "entry": strings(self._names),
            "collected": self._collected.view("datetime64[us]"),
            "sample": columnar.objects(self._samples["short"])[self._codes],
            "instrument": columnar.objects(self._samples["instrument"])[self._codes],
            "sha256": hex_strings(self._digests),
        }


def entry_frame(view: View) -> pd.DataFrame:
    contents, rows = view.contents, view.rows
    data_rows = contents.catalogue.data_rows
    known = Identity(contents, contents.entry_id[rows], rows).columns()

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
            "udt": contents.names(replay.region_entry_id[regions]),
            "uuid": columnar.uuid_text(contents.log.columns["uuid"].take(replay.naming_row[regions])),
        }

    def accepted() -> dict[str, Any]:
        return {name: columnar.take(values, regions) for name, values in replay.fields.items()}

    named, bounded, values = concurrently(call, [names, bounds, accepted], len(regions) > MANY_ROWS)
    frame = with_fields(named | bounded, values)
    frame.attrs[UNITS] = "samples"
    return frame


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


def entry_labels(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Name the columns ``entry_<field>``; where that is taken, the field keeps its prefix."""
    labels, used = {}, set(taken)
    for name in names:
        stem = name
        while f"entry_{stem}" in used:
            stem = FIELD + stem
        labels[name] = f"entry_{stem}"
        used.add(labels[name])
    return labels


def entry_values(view: View, entry_ids: np.ndarray) -> dict[str, pa.Array | None]:
    """Give each field of the regions that cover entries whole, selected or not; None if none has it."""
    replay, found = view.contents.replay, dict[str, Any]()
    for name, values in replay.fields.items():
        regions = replay.describing(name, entry_ids)
        # With no entry to tell which fields describe whole entries, any of them may.
        found[name] = columnar.take(values, regions) if not len(regions) or regions.max() >= 0 else None
    return found


def entry_fields(values: Mapping[str, pa.Array | None], taken: Collection[str]) -> dict[str, np.ndarray]:
    """Give `entry_values` as coordinates."""
    labels = _storable(values, {*taken, *RESERVED})
    return {labels[name]: fields.to_coordinate(array) for name, array in values.items() if array is not None}


def region_fields(
    values: Mapping[str, pa.Array], regions: np.ndarray, taken: Collection[str]
) -> dict[str, np.ndarray]:
    """Give the coordinates ``region_<field>``, from the fields of a replay."""
    used = {name.removeprefix("region_") for name in taken if name.startswith("region_")} | {"entry"}
    labels = _storable(values, used)
    return {
        f"region_{labels[name]}": fields.to_coordinate(columnar.take(array, regions))
        for name, array in values.items()
    }
