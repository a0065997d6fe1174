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
    rows, owner, width = view.default_row[entry_ids], replay.region_entry_id, data_rows.extents.shape[1]
    drawn_width, held = replay.log.boxes.origin.shape[1], rows >= 0
    if drawn_width <= width and held.all():
        return data_rows.extents.take(rows, axis=0), data_rows.ndim[rows]
    extents, ndim = np.ones((len(rows), max(width, drawn_width)), np.int64), np.zeros(len(rows), np.int64)
    extents[held, :width], ndim[held] = data_rows.extents[rows[held]], data_rows.ndim[rows[held]]
    if not held.all() and len(owner):
        boxes = replay.boxes
        largest = columnar.last_of(owner, view.contents.count)
        if (boxes.origin != boxes.origin[largest[owner]]).any() or (
            boxes.ndim != boxes.ndim[largest[owner]]
        ).any():
            order = np.lexsort([*boxes.origin.T, boxes.origin.astype(float).prod(axis=1), boxes.ndim])
            largest = order[columnar.last_of(owner[order], view.contents.count)]
        drawn = largest[entry_ids[~held]]
        extents[~held, : boxes.origin.shape[1]], ndim[~held] = boxes.origin[drawn], boxes.ndim[drawn]
    return extents, ndim


def without_misfits(
    view: View, entry_ids: np.ndarray, regions: np.ndarray, entry: np.ndarray, ndim: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop, with a warning, the regions that have more axes than ``entry_ids[entry]``."""
    if not (misfit := view.misfits(regions, ndim[entry])).any():
        return regions, entry
    name = view.contents.names(entry_ids[entry[misfit][:1]])[0]
    warn(
        BadRowWarning,
        f"{misfit.sum():,} regions have more axes than their entry and are left out. The first is on {name}",
    )
    return regions[~misfit], entry[~misfit]


def place(
    view: View, entry_ids: np.ndarray, extents: np.ndarray, ndim: np.ndarray, keep_misfits: bool = False
) -> EntryBoxes:
    """Put the selected regions on entries with these extents. A misfit that is kept stays as it was drawn."""
    replay, regions = view.contents.replay, view.regions
    entry = view.places(entry_ids)[replay.region_entry_id[regions]]
    if (entry[:1] < 0).any() or (entry[1:] < entry[:-1]).any():
        order = np.flatnonzero(entry >= 0)
        order = order[columnar.stable_order(entry[order])]
        regions, entry = regions[order], entry[order]
    if not keep_misfits:
        regions, entry = without_misfits(view, entry_ids, regions, entry, ndim)
    boxes = replay.log.boxes[replay.drawn[regions]].widened(extents.shape[1])
    extents, ndim = extents.take(entry, axis=0), ndim[entry]
    if keep_misfits:
        misfit = view.misfits(regions, ndim)
        extents[misfit], ndim[misfit] = boxes.origin[misfit], boxes.ndim[misfit]
    return EntryBoxes(regions, entry, *boxes.on(extents), ndim)
