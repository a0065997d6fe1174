"""From precomputed annotations to CRAB regions."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, naming
from crab_xarray.interop._common import (
    AxisScale,
    Losses,
    import_boxes,
    inside,
    outward,
    scales_of,
    stored_text,
)
from crab_xarray.interop.base import Files
from crab_xarray.interop.neuroglancer._export import SIDECAR, identifier
from crab_xarray.interop.neuroglancer._read import Collection
from crab_xarray.interop.neuroglancer._records import GEOMETRY, Batch
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD, matrix, plain
from crab_xarray.model.domain import base_unit

Bounds = dict[str, tuple[np.ndarray, np.ndarray]]
_ALIASES = {"t": "time", "c": "channel"}


def recognise(files: Files) -> str | None:
    info = files.lone or files.get("info")
    ours = info and info.name == "info" and b"neuroglancer_annotations_v1" in info.read(2**20)
    return "precomputed annotations" if ours or (not info and files.get("info.gz")) else None


def _our_own(
    collection: Collection, batch: Batch, scales: Sequence[AxisScale], losses: Losses
) -> tuple[Bounds | None, dict[str, pa.Array]] | None:
    """Give the exact fields of our own export if it is unchanged, and its bounds if the entry is like its own."""
    try:
        content = inside(collection.root, SIDECAR).read()
    except FileNotFoundError:
        return None
    table = pq.read_table(pa.BufferReader(content))
    width = 8 * collection.rank
    records = columnar.byte_matrix(table["record"], width + collection.format.properties.itemsize)
    kept = (
        np.frombuffer(records[:, width:].tobytes(), collection.format.properties, len(records))
        if records.shape[1] > width
        else None
    )
    same = (
        np.array_equal(batch.ids, np.arange(1, len(table) + 1))
        and table.schema.metadata[b"dimensions"].decode() == json.dumps(collection.info["dimensions"])
        and records[:, :width].tobytes() == batch.vectors.flatten().to_numpy().tobytes()
        and (
            kept is None
            or all(kept[n].tobytes() == batch.properties[n].tobytes() for n in kept.dtype.names or ())
        )
    )
    if not same:
        losses.add(f"the annotations changed after {SIDECAR} was written, so its exact values are not used")
        return None
    fields = {
        name.removeprefix(FIELD): plain(table[name]) for name in table.column_names if name.startswith(FIELD)
    }
    if table.schema.metadata[b"axes"].decode() != stored_text(scales) or not len(table):
        return None, fields
    lower, upper = (matrix(table[end].cast(pa.list_(pa.uint64())), 0)[0] for end in ("start", "stop"))
    return {
        axis_scale.name: (lower[:, axis], upper[:, axis]) for axis, axis_scale in enumerate(scales)
    }, fields


def _bounds(collection: Collection, batch: Batch, scales: Sequence[AxisScale], losses: Losses) -> Bounds:
    dimensions = collection.info["dimensions"]
    by_name = {identifier(axis_scale.name): axis_scale for axis_scale in scales}
    plain_names = [name.rstrip("'^").lower() for name in dimensions]
    matched = [by_name.get(name) or by_name.get(_ALIASES.get(name, "")) for name in plain_names]
    if not any(matched) and len(scales) == len(matched):
        matched = list(scales)
        losses.add(f"no dimension names agree, so {list(dimensions)} were taken as {list(by_name)}")
    if not any(matched):
        raise InvalidError(
            f"its dimensions {list(dimensions)} match none of the entry's axes {list(by_name)}"
        )
    low, high = collection.extent(batch.vectors)
    bounds = {}
    for axis, ((name, scale), axis_scale) in enumerate(zip(dimensions.items(), matched, strict=True)):
        if axis_scale is None:
            losses.add(f"the entry has no axis {name}, which stays only in the geometry fields")
            continue
        size, text = scale if isinstance(scale, list) else (1, "")
        unit, power = base_unit(text)
        bounds[axis_scale.name] = outward(
            *(axis_scale.positions(end[:, axis] * size * 10.0**power, unit) for end in (low, high))
        )
    return bounds


def to_crab(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    dep: Deposit,
    udt: str | bytes,
    allow_uris: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write annotations of any geometry as regions on one entry, in a new annotation file.

    Dimensions are matched to axes by name, units are converted, and bounds are rounded outward. The id and
    the exact geometry become the fields ``neuroglancer_id``, ``neuroglancer_point`` and so on. Properties
    and relationships become fields too; an enum gives its label, and its number as ``<property>_value``.

    Parameters
    ----------
    source : str or path
        The folder that holds ``info``.
    target : str or path
        As for ``annotate``.
    dep : Deposit
    udt : str or bytes
        The entry.
    allow_uris : list of str, optional
        Prefixes outside the folder to which ``info`` may point.
    storage_options : dict, optional
        For fsspec.
    """
    collection, (scales,) = Collection(source, allow_uris, storage_options), scales_of(dep, [udt])
    with Losses("Neuroglancer to CRAB") as losses:
        with naming(collection.root.label):
            batch = collection.load(None, losses)
            bounds, fields = _our_own(collection, batch, scales, losses) or (None, None)
            bounds = bounds or _bounds(collection, batch, scales, losses)
            if fields is None:
                fields = collection.columns(batch)
                for item in collection.properties:
                    if item.get("enum_values") and (name := item["id"]) + "_label" in fields:
                        fields[f"{name}_value"], fields[name] = fields[name], fields.pop(f"{name}_label")
                fields |= {
                    f"neuroglancer_{name}": fields.pop(name) for name in ("id", *GEOMETRY[collection.kind])
                }
                for name, text in (
                    ("type", collection.kind),
                    ("dimensions", json.dumps(collection.info["dimensions"])),
                ):
                    fields[f"neuroglancer_{name}"] = pa.repeat(text, len(batch.ids))
        import_boxes(dep, udt, target, bounds, fields, losses, storage_options)
