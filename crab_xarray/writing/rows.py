"""From whatever `write` takes to the rows of a data file."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.codecs.base import Declared
from crab_xarray.codecs.conform import Conformed
from crab_xarray.codecs.declare import check_types, declare, true_type
from crab_xarray.codecs.encode import encode, quality_of
from crab_xarray.codecs.registry import find_codec
from crab_xarray.deposit.access import slabs
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model import extras
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import parse_time
from crab_xarray.model.layout import RAW, SUFFIXES, parse_axes, parse_mime
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.storage.uris import UriRule
from crab_xarray.writing.batches import PlainEntries, RawBatch, check_depth, raw_columns, storable
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.labelled import Described, main_variable, named_array, split
from crab_xarray.writing.parquet import DataWriter

Row = tuple[dict[str, Any], Blob | None]


def _identity(entry: Entry) -> dict[str, Any]:
    binary = udts.binary_udt(entry.udt)
    check_depth(entry.bit_depth)
    return {
        "udt": str(entry.udt) if isinstance(entry.udt, str) else udts.short_udt(binary),
        "udt_bin": binary,
        "last_modified": parse_time(udts.seconds(binary) if entry.collected is None else entry.collected),
        "data_uri": None if entry.data_uri is None else os.fspath(entry.data_uri),
    }


def _encoded(values: np.ndarray, mime_type: str, domain_types: str) -> tuple[Blob, dict[str, Any]]:
    axes = parse_axes(domain_types, values.ndim)
    kinds = tuple(axis.domain.kind for axis in axes)
    step = next((axis.domain.step for axis in axes if axis.domain.kind == "temporal"), None)
    blob = Blob(encode(values, mime_type, kinds, step and 1 / step))
    declared = Declared(parse_mime(mime_type), values.shape, kinds, values.dtype)
    decoder = Conformed(find_codec(declared.mime_type), blob, declared)
    try:
        for key in slabs([0] * values.ndim, list(values.shape)) if quality_of(mime_type) is None else ():
            wanted = values[tuple(slice(k[0], k[-1] + 1) for k in key)]
            if not np.array_equal(decoder.read(key), wanted, equal_nan=True):
                raise InvalidError(f"{declared.mime_type} would not give this array back; store it raw")
        return blob, decoder.hints()
    finally:
        decoder.close()


def _array_row(entry: Entry, described: Described) -> Row:
    values, mime_type = storable(described.values), parse_mime(entry.mime_type)
    depth = described.bit_depth if entry.bit_depth is None else entry.bit_depth
    row = _identity(entry) | dict(
        raw_columns(values.dtype, values.ndim, tuple(described.domain_types), depth or None)
    )
    row |= {
        "mime_type": mime_type,
        "value_domain": described.value_domain,
        "extents": list(values.shape),
    }
    cell = raw = Blob(values.reshape(-1).view(np.uint8).data)
    text = described.extra
    if mime_type != RAW:
        cell, hints = _encoded(values, entry.mime_type or "", row["domain_types"])
        text = extras.dumps(extras.loads(text) | hints) if hints else text
    parent = None
    if described.origin is not None:
        row["sha256"] = hashlib.sha256(cell._buffer()).digest()
        digests, origin = [row["sha256"]], described.origin
        if cell is not raw and quality_of(entry.mime_type or "") is None:
            digests.append(hashlib.sha256(raw._buffer()).digest())
        elif cell is not raw:
            origin = replace(origin, untouched=False)
        parent = origin.derived_from(entry.udt, digests)
    return row | {"x_xarray": extras.marked(text, parent)}, cell


def _media_row(entry: Entry, target: Location) -> Row:
    if (path := entry.data_uri if entry.data is None else entry.data) is None:
        raise InvalidError("it has neither data nor a data_uri")
    if entry.data is None or "://" in os.fspath(path):
        place = UriRule(target, None, None).locate(os.fspath(path))
    else:
        place = Location.of(path)
    mime_type = (
        parse_mime(entry.mime_type)
        if entry.mime_type
        else SUFFIXES.get(os.path.splitext(place.name)[1].lower())
    )
    if mime_type is None:
        raise InvalidError(f"the suffix of {place.label} does not tell its type; give mime_type")
    blob = Blob(place.file())
    with naming(place.label):
        mime_type = mime_type if entry.mime_type else true_type(blob, mime_type)
        row = _identity(entry) | declare(blob, mime_type, entry.domain_types, entry.bit_depth)
    return (row | {"sha256": blob._sha256()}, None) if entry.data is None else (row, blob)


def unmasked(data: Any) -> np.ndarray:
    if np.ma.is_masked(data):
        raise InvalidError("CRAB has no mask for values; fill the masked array first")
    return np.asarray(data)


def entry_row(entry: Entry, target: Location) -> Row:
    data = main_variable(entry.data) if isinstance(entry.data, xr.Dataset) else entry.data
    if data is None or isinstance(data, str | os.PathLike):
        return _media_row(entry, target)
    if isinstance(data, xr.DataArray):
        if "entry" in data.dims:
            raise InvalidError(
                "its array has an entry dimension; select one entry, or pass the array to write"
            )
        check_types(entry.domain_types, data.ndim)
        return _array_row(entry, next(split(data, entry.domain_types)))
    values = unmasked(data)
    check_types(entry.domain_types, values.ndim)
    return _array_row(entry, Described(values, entry.domain_types or [""] * values.ndim))


def _note(described: Described, digest: bytes) -> str | None:
    origin = described.origin
    return extras.marked(described.extra, origin.derived_from(described.udt, [digest]) if origin else None)


def add_described(writer: DataWriter, entries: Iterable[Described], target: Location) -> None:
    """Add the entries that an array was split into."""
    plain = PlainEntries(writer)
    for one in entries:
        entry = Entry(one.udt, one.values, one.domain_types, one.collected, bit_depth=one.bit_depth or None)
        if plain.take(entry, one.value_domain, partial(_note, one)):
            continue
        plain.flush()
        with naming(f"{target.label}: entry {one.udt}"):
            row = _array_row(entry, one)
        writer.add(*row)
    plain.flush()


def add_items(writer: DataWriter, items: Any, target: Location) -> None:
    """Add whatever `write` takes."""
    plain = PlainEntries(writer)
    for item in [items] if isinstance(items, Entry | RawBatch | xr.Dataset | xr.DataArray) else items:
        if isinstance(item, Entry) and plain.take(item):
            continue
        plain.flush()
        if isinstance(item, Entry):
            with naming(f"{target.label}: entry {item.udt!s}"):
                row = entry_row(item, target)
            writer.add(*row)
            del row, item  # or this entry would live on while the next is made
        elif isinstance(item, RawBatch):
            with naming(target.label):
                item.add_to(writer)
        elif isinstance(item, xr.Dataset | xr.DataArray):
            with naming(target.label):
                array, attrs = named_array(item)
            add_described(writer, split(array, None, attrs), target)
        else:
            raise TypeError(f"write takes Entry objects, DataArrays or Datasets, not {type(item).__name__}")
    plain.flush()
