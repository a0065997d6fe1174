"""From CRAB regions to precomputed boxes."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, UnknownError, quoted
from crab_xarray.interop._common import (
    AxisScale,
    Losses,
    Progress,
    field_arrays,
    fixed_lists,
    scales_of,
    stored_text,
)
from crab_xarray.interop.neuroglancer._index import morton, write_index
from crab_xarray.interop.neuroglancer._records import property_dtype
from crab_xarray.interop.neuroglancer._spatial import build_levels
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD, is_list, is_text, valid
from crab_xarray.model.domain import unique_names
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put, staged_folder

SIDECAR = "crab_regions.parquet"
UNITS = ("m", "s", "Hz", "rad/s")
_MOST_RECORD_BYTES = 252  # the viewer lays longer records out differently


def identifier(name: str) -> str:
    plain = re.sub(r"[^a-zA-Z0-9_]", "_", name)
    return plain[0].lower() + plain[1:] if plain[:1].isalpha() else f"p_{plain}"


def _property(name: str, array: pa.Array, losses: Losses) -> tuple[dict[str, Any], np.ndarray] | None:
    kind = array.type
    if is_text(kind):
        labels = sorted(array.drop_null().unique().to_pylist())
        labels = [""] * (array.null_count > 0 and "" not in labels) + labels
        values = pc.index_in(array.fill_null(""), pa.array(labels, kind)).to_numpy()
        width = "uint8" if len(labels) <= 2**8 else "uint16" if len(labels) <= 2**16 else "int32"
        return {"type": width, "enum_values": list(range(len(labels))), "enum_labels": labels}, values
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        losses.add(f"field {name} is of a type that properties lack")
        return None
    values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    # No uint32, which the neuroglancer package's reader aligns wrongly.
    if not pa.types.is_floating(kind) and not array.null_count and np.abs(values).max() < 2**31:
        return {"type": "uint8" if pa.types.is_boolean(kind) else "int32"}, values
    if np.nanmax(np.abs(values), initial=0) > (
        2**24 if pa.types.is_integer(kind) else np.finfo(np.float32).max
    ):
        losses.add(f"field {name} is rounded to float32")
    return {"type": "float32"}, values


def _records(
    boxes: np.ndarray, fields: Mapping[str, pa.Array], losses: Losses
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Give the properties for ``info``, and each annotation's record as a row of bytes."""
    specs: list[dict[str, Any]] = []
    columns = {}
    for (name, array), label in zip(fields.items(), unique_names(map(identifier, fields)), strict=True):
        if found := _property(name, array, losses):
            spec = {"id": label, "description": name, **found[0]}
            if 4 * boxes.shape[1] + property_dtype([*specs, spec]).itemsize > _MOST_RECORD_BYTES:
                losses.add(f"field {name} does not fit in a record")
                continue
            specs.append(spec)
            columns[label] = found[1]
    dtype = property_dtype(specs)
    properties = np.zeros(len(boxes), dtype)
    with np.errstate(over="ignore"):
        for label, values in columns.items():
            properties[label] = values
    packed = np.frombuffer(properties.tobytes(), np.uint8).reshape(len(boxes), dtype.itemsize)
    # Listed as they are laid out, which some readers assume.
    return sorted(specs, key=lambda spec: list(dtype.names or ()).index(spec["id"])), np.hstack(
        [boxes.view(np.uint8), packed]
    )


def _pieces(data: np.ndarray, lengths: np.ndarray) -> pa.Array:
    edges = np.r_[0, np.cumsum(lengths)].astype(np.int64)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(np.ascontiguousarray(data).reshape(-1).view(np.uint8))]
    return pa.Array.from_buffers(pa.large_binary(), len(lengths), buffers)


def _join(*parts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(b"", pa.large_binary()))


def _grouped(
    owners: np.ndarray, annotations: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pa.Array]:
    """Encode the list of each distinct owner; give the owners, a place of each, and the lists."""
    distinct, first, counts = np.unique(owners, return_index=True, return_counts=True)
    rows = annotations[np.argsort(owners, kind="stable")]
    heads = _pieces(counts.astype("<u8"), np.full(len(counts), 8))
    return (
        distinct,
        first,
        _join(
            heads,
            _pieces(records[rows], counts * records.shape[1]),
            _pieces((rows + 1).astype("<u8"), counts * 8),
        ),
    )


def _related(name: str, array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Give the related ids of all annotations, and how many each has."""
    counts = pc.list_value_length(array).fill_null(0).to_numpy() if is_list(array.type) else valid(array)
    values = array.flatten() if is_list(array.type) else array.drop_null()
    try:
        if is_text(values.type) or values.null_count:
            raise pa.ArrowInvalid
        return values.cast(pa.uint64()).to_numpy(), counts.astype(np.int64)
    except pa.ArrowException:
        raise InvalidError(
            f"field {quoted(name)} cannot be a relationship: it must hold integers from 0 up"
        ) from None


def _boxes(
    scales: Sequence[AxisScale], lower: np.ndarray, upper: np.ndarray, losses: Losses
) -> tuple[np.ndarray, np.ndarray]:
    """Give the corners in float32, rounded outward, and the position of the entry's first sample."""
    shift = np.array([scale.origin / scale.step if scale.unit in UNITS else 0 for scale in scales])
    corners = []
    for exact, away in ((lower + shift, -np.inf), (upper + shift, np.inf)):
        near = exact.astype(np.float32)
        corners.append(
            np.where(near > exact if away < 0 else near < exact, np.nextafter(near, np.float32(away)), near)
        )
        if (np.abs(corners[-1] - exact) >= 1).any():
            losses.add("bounds beyond 2**24 samples are widened to float32")
    return np.hstack(corners).astype("<f4"), shift


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    udt: str | bytes,
    sharded: bool = False,
    relationships: Sequence[str] = (),
    limit: int = 1000,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> None:
    """Write one entry's regions as precomputed boxes, numbered from 1, with all three indices.

    Numbers become properties, and text becomes enums. The exact bounds and fields go into
    ``crab_regions.parquet`` beside ``info``, which `to_crab` uses and Neuroglancer ignores.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new or empty folder.
    udt : str or bytes
        The entry.
    sharded : bool, default False
        Write a few shards, not a file for each annotation.
    relationships : list of str, optional
        Fields of integers, or of lists of them, to write as related objects.
    limit : int, default 1000
        About the most annotations in one cell of the spatial index.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the indices done and their total.
    """
    relationships = [relationships] if isinstance(relationships, str) else list(relationships)
    report, steps = progress or (lambda done, total: None), len(relationships) + 2
    regions, (scales,) = dep.select(udt=udt).regions, scales_of(dep, [udt])
    if unknown := set(relationships) - set(regions):
        raise UnknownError(f"entry {udt!s}: its regions have no field {quoted(min(unknown))}")
    if limit < 1 or not scales or (regions["start"].map(len) != len(scales)).any():
        raise InvalidError(
            f"entry {udt!s}: limit must be positive, and the entry must have the axes of its regions"
        )
    with Losses("CRAB to Neuroglancer") as losses, staged_folder(Location.of(target, storage_options)) as out:
        report(0, steps)
        fields = field_arrays(regions, losses)
        lower, upper = (
            np.array(regions[end].tolist(), np.int64).reshape(-1, len(scales)) for end in ("start", "stop")
        )
        boxes, origin = _boxes(scales, lower, upper, losses)
        specs, records = _records(boxes, {n: a for n, a in fields.items() if n not in relationships}, losses)
        dimensions = {}
        for scale, name in zip(scales, unique_names(identifier(scale.name) for scale in scales), strict=True):
            dimensions[name] = [scale.step, scale.unit] if scale.unit in UNITS else [1, ""]
            if scale.irregular or scale.unit not in ("", *UNITS):
                losses.add(f"axis {scale.name} counts samples, since the viewer has no such scale or unit")
        corners = boxes.astype(float).reshape(-1, 2, len(scales))
        ends = np.vstack(
            [origin, origin + [max(scale.size, 1) for scale in scales], *corners.transpose(1, 0, 2)]
        )
        origin, extent = ends.min(axis=0), np.ptp(ends, axis=0)
        info: dict[str, Any] = {"@type": "neuroglancer_annotations_v1", "dimensions": dimensions}
        info |= {"lower_bound": origin.tolist(), "upper_bound": (origin + extent).tolist()}
        info |= {
            "annotation_type": "axis_aligned_bounding_box",
            "properties": specs,
            "relationships": [],
            "spatial": [],
        }

        singles = [_pieces(records, np.full(len(records), records.shape[1]))]
        for done, (name, key) in enumerate(
            zip(relationships, unique_names(map(identifier, relationships)), strict=True)
        ):
            ids, counts = _related(name, fields.get(name, pa.nulls(len(records), pa.uint64())))
            singles += [
                _pieces(counts.astype("<u4"), np.full(len(counts), 4)),
                _pieces(ids.astype("<u8"), counts * 8),
            ]
            owners, _, lists = _grouped(ids, np.repeat(np.arange(len(counts)), counts), records)
            info["relationships"].append(
                {"id": name, **write_index(out, f"rel_{key}", owners, lists, sharded)}
            )
            report(done + 1, steps)
        info["by_id"] = write_index(
            out, "by_id", np.arange(1, len(records) + 1, dtype=np.uint64), _join(*singles), sharded
        )
        report(steps - 1, steps)

        # Lengths compare only within one unit.
        comparable = len({scale.unit for scale in scales}) == 1
        sides = np.array([scale.step if comparable else 1 for scale in scales])
        for number, level in enumerate(
            build_levels(corners[:, 0] - origin, corners[:, 1] - origin, extent, sides, limit)
        ):
            codes, first, lists = _grouped(morton(level.cells, level.grid), level.annotations, records)
            names = None if sharded else ["_".join(map(str, cell)) for cell in level.cells[first].tolist()]
            members = {
                "grid_shape": level.grid,
                "chunk_size": (extent / level.grid).tolist(),
                "limit": level.limit,
            }
            info["spatial"].append(
                write_index(out, f"spatial{number}", codes, lists, sharded, names) | members
            )

        exact = {
            "record": columnar.binary_array(records),
            "start": fixed_lists(lower),
            "stop": fixed_lists(upper),
        }
        table = pa.table(exact | {FIELD + name: array for name, array in fields.items()})
        table = table.replace_schema_metadata(
            {"axes": stored_text(scales), "dimensions": json.dumps(dimensions)}
        )
        pq.write_table(table, sink := pa.BufferOutputStream(), compression="zstd")
        put(out / SIDECAR, sink.getvalue())
        put(out / "info", json.dumps(info).encode())
        report(steps, steps)
