"""Finding, after any xarray operation, the coordinates that regions and sizes are stated in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from crab_xarray.errors import AxisChangedWarning, InvalidError, warn
from crab_xarray.model.axis_link import AxisLink, bounds_check, links_of, reference
from crab_xarray.model.columnar import bisect

PREFIX = "region_"


@dataclass(frozen=True)
class Bounded:
    """An axis on which regions have bounds: its columns in the table, and the coordinate that they are in.

    ``along`` differs from ``name`` when the user has changed or dropped the axis's own coordinate.
    """

    start: str
    stop: str
    along: str
    name: str
    sure: bool = False  # a stored copy of the coordinate vouches for it
    edited: bool = False  # the user has changed the bounds


def is_long(dataset: xr.Dataset, along: str) -> bool:
    """Tell whether a coordinate is a long axis, which is ordered and lazy."""
    index = dataset.xindexes.get(along)
    return index is not None and not isinstance(index, PandasIndex) and dataset.variables[along].ndim == 1


def spans(coordinate: xr.Variable, start: Any, stop: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the runs of an ordered coordinate that lie between bounds, by bisection: it may be long and lazy."""
    count, bounds = coordinate.size, np.r_[start, stop]
    forwards = count < 2 or bool(coordinate[0] <= coordinate[-1])
    below = bisect(
        count, bounds.shape, lambda at: coordinate[at if forwards else count - 1 - at].values < bounds
    )
    first, last = np.split(below, 2)
    return (first, last) if forwards else (count - last, count - first)


def between(dataset: xr.Dataset, along: str, start: Any, stop: Any) -> range | np.ndarray:
    """Give the positions at which ``start <= coordinate < stop``."""
    coordinate = dataset.variables[along]
    if coordinate.dtype.kind in "mM":  # a row of a table holds pandas's own scalars
        start, stop = (pd.Index([end]).to_numpy()[0] for end in (start, stop))
    if is_long(dataset, along):
        return range(*(int(ends[0]) for ends in spans(coordinate, start, stop)))
    positions = np.flatnonzero((coordinate.values >= start) & (coordinate.values < stop))
    contiguous = len(positions) and positions[-1] - positions[0] + 1 == len(positions)
    return range(positions[0], positions[-1] + 1) if contiguous else positions


def stated_in(dataset: xr.Dataset, link: AxisLink) -> tuple[str | None, bool]:
    """Name the coordinate that still has the values that a link speaks of, and say whether that is sure."""
    return (link.along, True) if is_long(dataset, link.along) else reference(dataset.variables, link.along)


def _may_show_padding(dataset: xr.Dataset, stem: str) -> bool:
    """Tell whether a ragged axis that has lost its coordinate is still there, perhaps under another name."""
    axes = {name for name, variable in dataset.variables.items() if "domain_type" in variable.attrs}
    renamed = axes - {link.along for link in links_of(dataset.variables).values()}
    return f"{stem}_size" in dataset.variables and (stem in dataset.dims or bool(renamed))


def _stems(dataset: xr.Dataset) -> dict[str, AxisLink]:
    """Give the link of each pair of bounds. Bounds that have lost their attrs are known by their names."""
    links, found = links_of(dataset.variables), {}
    for name in map(str, dataset.variables):
        stem = name.removeprefix(PREFIX).removesuffix("_start")
        if name == f"{PREFIX}{stem}_start" and f"{PREFIX}{stem}_stop" in dataset.variables:
            along = next((n for n in (f"{stem}_index", stem) if n in dataset.variables), None)
            if link := links.get(name) or (
                along and not name.startswith(f"{PREFIX}field_") and AxisLink(along)
            ):
                found[stem] = link
    pairs = {f"{PREFIX}{stem}_{end}" for stem in found for end in ("start", "stop")}
    for name in (name for name, link in links.items() if link.whole is not None and name not in pairs):
        if not (name.startswith(PREFIX) and name.endswith("_stop")):  # dropping a start frees its axis
            raise InvalidError(f"{name!r} bounds regions; keep it as {PREFIX}<axis>_start and _stop")
    return found


def _were_edited(link: AxisLink, start: np.ndarray, stop: np.ndarray) -> bool:
    if link.check is None or link.check[0] != start.size:
        return link.grid is not None and link.left_grid(stop)
    return not np.allclose(link.check, bounds_check(start, stop), 1e-14, 0)


def _bounded(dataset: xr.Dataset, stem: str, link: AxisLink) -> Bounded | None:
    name, (along, sure) = f"{PREFIX}{stem}_start", stated_in(dataset, link)
    if along is None:
        if link.whole and not _may_show_padding(dataset, stem):
            return None
        raise InvalidError(
            f"regions are bounded along {link.along!r}, but that coordinate is gone. Keep it and its name, "
            f"or drop {name!r} to count a region wherever it lay on that axis"
        )
    start, stop = (
        np.atleast_1d(dataset.variables[f"{PREFIX}{stem}_{end}"].values) for end in ("start", "stop")
    )
    known = ~np.isnan(start)  # reindexing the regions leaves gaps
    edited = _were_edited(link, start[known], stop[known])
    if edited and link.along in dataset.variables:
        along = link.along  # bounds and axis were changed alike
    elif not sure and link.was_moved(dataset.variables[along].values):
        warn(
            AxisChangedWarning,
            f"{along!r} seems to have been rescaled or shifted, but not {name!r} and its stop, so regions will "
            f"be misplaced. Keep the coordinate '{along}_stored', change the bounds alike, or take masks first",
        )
    kinds = {array.dtype.kind for array in (dataset.variables[along], start, stop)}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        raise InvalidError(
            f"{along!r} is now of type {dataset.variables[along].dtype}, and {name!r} of type {start.dtype}. "
            "Convert both bounds as the axis was converted, or take masks and crops first"
        )
    return Bounded(f"{stem}_start", f"{stem}_stop", along, link.along, sure, edited)


def find_axes(dataset: xr.Dataset) -> list[Bounded]:
    return [axis for stem, link in _stems(dataset).items() if (axis := _bounded(dataset, stem, link))]


def converted(dataset: xr.Dataset, axis: Bounded, bounds: np.ndarray) -> np.ndarray | None:
    """Give bounds in the values that the user gave an axis, if those rise with the stored ones."""
    stored, own = (np.atleast_1d(dataset.variables[name].values) for name in (axis.along, axis.name))
    if stored.shape != own.shape or stored.ndim != 1 or own.dtype.kind not in "iufmM":
        return None
    stored, first = np.unique(stored, return_index=True)
    stored, own = stored[stored == stored], own[first][stored == stored]
    if len(own) < 2 or not (own[1:] > own[:-1]).all():
        return None
    # From the sample at or before each bound, so that a bound on a sample gets exactly its value.
    at = np.clip(np.searchsorted(stored, bounds, "right") - 1, 0, len(own) - 1)
    inner = (bounds >= stored[0]) & (bounds < stored[-1])
    low, high = np.where(inner, at, 0), np.where(inner, at + 1, -1)
    share = (bounds - stored[at]) / (stored[high] - stored[low])
    if not inner.all():  # beyond the samples, only a straight line can be continued
        line = (own - own[0]) / (own[-1] - own[0]) - (stored - stored[0]) / (stored[-1] - stored[0])
        if np.abs(line).max() > 0.01 / len(own):
            return None
    return own[at] + (own[high] - own[low]) * share
