"""Putting regions on entries: the one step from a box of the log to sample positions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crab_xarray.deposit.contents import View
from crab_xarray.errors import BadRowWarning, warn
from crab_xarray.model import columnar


@dataclass(frozen=True)
class EntryBoxes:
    """Regions in half-open sample positions, sorted by ``entry``, which is a place in a list of entries."""

    regions: np.ndarray
    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ndim: np.ndarray


def extents_of(view: View, entry_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give entries' extents and number of axes; without data, the largest that a region was drawn on."""
    data_rows, replay = view.contents.catalogue.data_rows, view.contents.replay
    rows, boxes, owner = view.default_row[entry_ids], replay.boxes, replay.region_entry_id
    extents = np.ones((len(rows), max(data_rows.extents.shape[1], boxes.origin.shape[1])), np.int64)
    ndim, held = np.zeros(len(rows), np.int64), rows >= 0
    extents[held, : data_rows.extents.shape[1]], ndim[held] = (
        data_rows.extents[rows[held]],
        data_rows.ndim[rows[held]],
    )
    if not held.all() and len(owner):
        largest = columnar.last_of(owner, view.contents.count)
        if (boxes.origin != boxes.origin[largest[owner]]).any() or (
            boxes.ndim != boxes.ndim[largest[owner]]
        ).any():
            order = np.lexsort([*boxes.origin.T, boxes.origin.astype(float).prod(axis=1), boxes.ndim])
            largest = order[columnar.last_of(owner[order], view.contents.count)]
        drawn = largest[entry_ids[~held]]
        extents[~held, : boxes.origin.shape[1]], ndim[~held] = boxes.origin[drawn], boxes.ndim[drawn]
    return extents, ndim


def place(
    view: View, entry_ids: np.ndarray, extents: np.ndarray, ndim: np.ndarray, keep_misfits: bool = False
) -> EntryBoxes:
    """Put the selected regions on entries with these extents. A misfit that is kept stays as it was drawn."""
    replay = view.contents.replay
    entry = view.places(entry_ids)[replay.region_entry_id[view.regions]]
    order = np.flatnonzero(entry >= 0)
    order = order[np.argsort(entry[order], kind="stable")]
    regions, entry = view.regions[order], entry[order]
    if (misfit := view.misfits(regions, ndim[entry])).any() and not keep_misfits:
        name = view.contents.names(entry_ids[entry[misfit][:1]])[0]
        warn(
            BadRowWarning,
            f"{misfit.sum():,} regions have more axes than their entry and are left out. The first is on {name}",
        )
        regions, entry = regions[~misfit], entry[~misfit]
    boxes, extents, ndim = replay.boxes[regions].widened(extents.shape[1]), extents[entry], ndim[entry]
    if keep_misfits:
        extents[misfit], ndim[misfit] = boxes.origin[misfit], boxes.ndim[misfit]
    return EntryBoxes(regions, entry, *boxes.on(extents), ndim)
