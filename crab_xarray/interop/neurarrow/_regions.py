"""CRAB regions as a neurarrow point cloud, and points or fragments as regions."""

from __future__ import annotations

import os
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, naming, quoted
from crab_xarray.interop._common import (
    Losses,
    add_regions,
    are_entry,
    as_frame,
    field_arrays,
    fixed_lists,
    import_boxes,
    outward,
    rescaled_boxes,
    scales_of,
)
from crab_xarray.interop.neurarrow._schemas import METRES
from crab_xarray.interop.neurarrow._tables import read_table, write_table
from crab_xarray.model import columnar
from crab_xarray.model.columns import EXTENTS, FIELD, matrix
from crab_xarray.model.udt import try_binary
from crab_xarray.storage.sources import Location

OURS = "crab_xarray.regions:"


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write regions as a point cloud, with a point at each centre and a fragment for each entry.

    Positions are in meters when every entry has a spatial scale, and else in samples. Bounds and fields go
    under the extension ``crab_xarray.regions``, from which `to_crab` restores them.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        As for `write`.
    overwrite : bool, default False
        Replace a file that exists.
    storage_options : dict, optional
        For fsspec.
    """
    regions = dep.regions
    fragment, udts = pd.factorize(regions["udt"])
    scales = scales_of(dep, list(udts))
    ends = [pa.array(regions[end].tolist(), EXTENTS) for end in ("start", "stop")]
    lower, upper = (np.pad(matrix(end, 0)[0], ((0, 0), (0, 1))) for end in ends)
    with Losses("CRAB to neurarrow") as losses:
        spatial = [
            {r.name: (axis, r) for axis, r in enumerate(entry) if r.name in ("x", "y", "z")}
            for entry in scales
        ]
        metric = any(spatial) and all(r.unit == "m" for entry in spatial for _, r in entry.values())
        if not metric and any(r.unit for entry in spatial for _, r in entry.values()):
            losses.add("not every entry is scaled in meters, so positions count samples")
        if not all(spatial):
            losses.add("regions on entries without spatial axes lie at the origin")
        columns = {
            "sample_id": pa.array(np.arange(1, len(regions) + 1)),
            "fragment_id": pa.array(fragment + 1),
        }
        for name in "xyz":
            rule = [
                (e[name][0], *((e[name][1].step, e[name][1].origin) if metric else (1, 0)))
                if name in e
                else (-1, 0, 0)
                for e in spatial
            ]
            axis, step, origin = np.array(rule, float).reshape(-1, 3)[fragment].T
            middle = (lower + upper)[np.arange(len(regions)), axis.astype(int)] / 2
            columns[name] = pa.array(origin + middle * step)
        extents = pa.array([[axis_scale.size for axis_scale in entry] for entry in scales], EXTENTS).take(
            fragment
        )
        ours = {
            "udt": pa.array(list(udts), pa.string()).take(fragment),
            "start": ends[0],
            "stop": ends[1],
            "extents": extents,
        }
        ours |= {FIELD + name: array for name, array in field_arrays(regions, losses).items()}
        context = uuid.uuid5(uuid.NAMESPACE_URL, "".join(regions["uuid"])).urn
        metadata = {"context": context, "unit": "meter" if metric else "", f"{OURS}version": "1"}
        metadata |= {"space": udts[0]} if len(udts) == 1 else {}
        columns |= {OURS + name: array for name, array in ours.items()}
        write_table(columns, metadata, Location.of(target, storage_options), None, overwrite)


def _restore(columns: Mapping[str, pa.Array], dep: Deposit, udt: Any, losses: Losses) -> pd.DataFrame | None:
    """Give the regions of our own table that are on an entry, or on any when ``udt`` is None."""
    which, names = columnar.encode(columns[f"{OURS}udt"])
    rows = np.arange(len(which))
    if udt is not None:
        rows = np.flatnonzero(are_entry(dep, names.to_pylist(), udt)[which])
        if len(which) and not len(rows):
            return None
        if len(rows) < len(which):
            losses.add(f"{len(which) - len(rows):,} points are on other entries")
    used, which = np.unique(which[rows], return_inverse=True)
    ends = [columns[OURS + name].take(rows) for name in ("start", "stop", "extents")]
    table = rescaled_boxes(dep, names.take(used), which, ends)
    fields = {
        name.removeprefix(OURS + FIELD): a.take(rows)
        for name, a in columns.items()
        if name.startswith(OURS + FIELD)
    }
    return pd.DataFrame(table | as_frame(fields))


def _point_fields(columns: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
    fields = {
        name.removeprefix(OURS + FIELD).removeprefix("attr:"): a
        for name, a in columns.items()
        if name not in ("x", "y", "z")
    }
    fields = {name: array for name, array in fields.items() if not name.startswith(OURS)}
    return fields | {
        "neurarrow_point": fixed_lists(
            np.stack([columns[n].to_numpy(zero_copy_only=False) for n in "xyz"], axis=1)
        )
    }


def _fragment_fields(ids: pa.Array, counts: np.ndarray, metadata: Mapping[str, str]) -> dict[str, pa.Array]:
    described: dict[str, dict[str, str]] = {}
    for key, value in metadata.items():
        if key.startswith("frag:") and key.count(":") >= 2:
            _, fragment, name = key.split(":", 2)
            described.setdefault(name, {})[fragment] = value
    texts = {
        name: pa.array([values.get(str(i)) for i in ids.to_pylist()], pa.string())
        for name, values in described.items()
    }
    return texts | {"fragment_id": ids, "point_count": pa.array(counts)}


def to_crab(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    dep: Deposit,
    udt: str | bytes | None = None,
    by: str = "fragment",
    allow_other_space: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a table's fragments or points as regions, in a new annotation file.

    A table from `from_crab` gives its regions back as they were.

    Parameters
    ----------
    source : str or path
        As for `read`.
    target : str or path
        As for ``annotate``.
    dep : Deposit
    udt : str or bytes, optional
        The entry. Only a table from `from_crab`, which names its entries, can do without.
    by : {"fragment", "point"}, default "fragment"
        Make a region of each fragment's bounding box, or of the sample that each point is in.
    allow_other_space : bool, default False
        An entry's space is named by its UDT. A table that names another ``space`` is refused without this.
    storage_options : dict, optional
        For fsspec.
    """
    if by not in ("fragment", "point"):
        raise InvalidError(f"by must be 'fragment' or 'point', not {quoted(by)}")
    columns, metadata = read_table(source, storage_options)
    ours = f"{OURS}version" in metadata
    with Losses("neurarrow to CRAB") as losses:
        with naming(Location.of(source, storage_options).label):
            if ours and metadata[f"{OURS}version"].split(".")[0] != "1":
                raise InvalidError(f"its {OURS}version is later than this crab_xarray reads")
            if udt is None and not ours:
                raise InvalidError("give the udt of the entry that it lies on")
            scales = () if udt is None else scales_of(dep, [udt])[0]
            table = _restore(columns, dep, udt, losses) if ours else None
            if table is None:
                space = metadata.get("space")
                foreign = ours or (
                    space is not None and not (try_binary(space) and udt and are_entry(dep, [space], udt)[0])
                )
                if foreign and not allow_other_space:
                    raise InvalidError(
                        f"it is in the space {quoted(space or 'of other entries')}, not that of entry {udt!s}; if the "
                        "two coincide, pass allow_other_space=True"
                    )
                bounds, fields = _overlay(columns, metadata, scales, "point" if ours else by, losses)
        if table is None:
            return import_boxes(dep, udt, target, bounds, fields, losses, storage_options)
        add_regions(dep, target, table, losses, storage_options)


def _overlay(
    columns: Mapping[str, pa.Array], metadata: Mapping[str, str], scales: Any, by: str, losses: Losses
) -> tuple[dict[str, Any], dict[str, pa.Array]]:
    unit, axes = (
        metadata.get("unit", ""),
        [axis_scale for axis_scale in scales if axis_scale.name in ("x", "y", "z")],
    )
    if not set("xyz") <= set(columns) or not axes:
        raise InvalidError(
            "only a table with x, y and z can be laid on an entry, and only on one with such axes"
        )
    if unit not in ("", *METRES):
        raise InvalidError(f"its unit {quoted(unit)} is not known")
    if by == "fragment" and "fragment_id" in columns:
        owner, ids = columnar.encode(columns["fragment_id"])
        fields = _fragment_fields(ids, np.bincount(owner), metadata)
        losses.add("a fragment becomes its bounding box, without its points")
    else:
        owner, fields = np.arange(len(columns["x"])), _point_fields(columns)
    fields["neurarrow_unit"] = pa.repeat(unit, count := int(owner.max(initial=-1)) + 1)
    bounds = {}
    for axis_scale in axes:
        values = columns[axis_scale.name].to_numpy(zero_copy_only=False) * METRES.get(unit, 1)
        starts, stops = outward(*[axis_scale.positions(values, "m" if unit else "")] * 2)
        bounds[axis_scale.name] = low, high = tuple(np.full((2, count), np.nan))
        np.fmin.at(low, owner, starts)
        np.fmax.at(high, owner, stops)
    for name in sorted(set("xyz") - set(bounds)):
        if columns[name].to_numpy(zero_copy_only=False).any():
            losses.add(f"the entry has no axis {name}")
    return bounds, fields
