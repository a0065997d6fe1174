"""One instrument's recordings as one dataset along a wall-clock axis."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.annotations.raster import Raster
from crab_xarray.backend import shims
from crab_xarray.backend.coordinates import Coordinates
from crab_xarray.backend.dataset import DatasetOptions
from crab_xarray.backend.recordings import Recordings, factors, time_axis
from crab_xarray.backend.regions import add_region_table
from crab_xarray.backend.stack import CHUNK_BYTES, AxisValues, RegionStack
from crab_xarray.codecs.base import OuterKey, count_below, within
from crab_xarray.deposit.access import Group, listing
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.axis_link import AxisLink, bounds_check
from crab_xarray.model.clock import SECOND, Clock, squeeze
from crab_xarray.model.columns import parse_time
from crab_xarray.model.domain import Domain
from crab_xarray.model.limits import MAX_INDEXED_SAMPLES


@dataclass(frozen=True, eq=False)
class TimelineStack:
    """Recordings end to end, behind an entry axis of one. Row ``k`` holds ``firsts[k]`` to ``stops[k]``."""

    token: str
    shape: tuple[int, ...]
    dtype: np.dtype
    data_rows: DataRows
    axis: int  # of time, among an entry's axes
    firsts: np.ndarray
    stops: np.ndarray
    unpack: bool

    def _touched(self, key: OuterKey) -> np.ndarray:
        if not len(positions := key[self.axis + 1]):
            return np.zeros(0, np.int64)
        near = np.arange(
            self.stops.searchsorted(positions[0], "right"), self.firsts.searchsorted(positions[-1], "right")
        )
        return near[count_below(positions, self.stops[near]) > count_below(positions, self.firsts[near])]

    def subset(self, key: OuterKey) -> tuple[TimelineStack, OuterKey]:
        own = self._touched(key)
        return replace(
            self, data_rows=self.data_rows.take(own), firsts=self.firsts[own], stops=self.stops[own]
        ), key

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        out, touched = (
            np.empty([len(positions) for positions in key], self.dtype),
            self._touched(key).tolist(),
        )
        for i in touched:
            where, own = within(key[self.axis + 1], int(self.firsts[i]), int(self.stops[i]))
            values = self.data_rows.part(i, (*key[1 : self.axis + 1], own, *key[self.axis + 2 :]), chunked)
            values = self.data_rows.layout_of(i).unpack(values) if self.unpack else values
            if len(touched) == 1:
                return np.require(values, self.dtype, "W")[None]
            out[(*[slice(None)] * (self.axis + 1), where)] = values
        return out


def _refuse_mixture(group: Group, found: Recordings, what: str, column: str, keys: Any, names: Any) -> None:
    if len(first := np.sort(np.unique(keys, axis=0, return_index=True)[1])) > 1:
        shown = ", ".join(f"{names(i)} (as in {found.udt[i]})" for i in first[:3])
        raise InvalidError(
            f"{group.label}: one timeline cannot hold {len(first)} {what}: {shown}. Select one, with collected=, or "
            f"with udt=list(e.udt[e.{column} == e.{column}[0]]) for e = open_deposit(source).entries"
        )


def _checked(group: Group, found: Recordings, axis: int) -> Recordings:
    """Refuse recordings that cannot share one axis."""
    assert group.data_rows is not None
    if (untimed := np.isnan(found.step)).any():
        raise InvalidError(
            f"{group.label}: entry {found.udt[untimed][0]} cannot be put on a timeline, which needs a collection "
            "time and a time axis that rises in seconds"
        )
    _refuse_mixture(
        group,
        found,
        "instruments",
        "instrument",
        np.r_[0, np.cumsum(found.instrument[1:] != found.instrument[:-1])],
        found.instrument.__getitem__,
    )
    # A step that was written with fewer digits is the same rate.
    rates = np.round(np.log(found.step / found.step[0]) * 1e5)
    _refuse_mixture(group, found, "rates", "domain_types", rates, lambda i: f"{SECOND / found.step[i]:g} Hz")
    sizes = np.delete(group.extents[found.place], axis, axis=1)
    if (sizes != sizes[0]).any():
        _refuse_mixture(group, found, "sizes", "extents.str[-1]", sizes, lambda i: tuple(sizes[i].tolist()))
    others = [(*layout.axes[:axis], *layout.axes[axis + 1 :]) for layout in group.data_rows.layouts]
    numbers: dict[Any, int] = {}
    kinds = np.array([numbers.setdefault(axes, len(numbers)) for axes in others])[
        group.data_rows.layout[found.place]
    ]
    _refuse_mixture(
        group, found, "scales", "domain_types", kinds, lambda i: [a.text for a in list(numbers)[kinds[i]]]
    )
    more, refused = squeeze(found.start, found.length * found.factor)
    if refused.any():
        i = int(refused.argmax())
        over = (found.length[i] - (found.start[i + 1] - found.start[i])) / SECOND
        raise InvalidError(
            f"{group.label}: entry {found.udt[i]} runs {over:g} s past the start of entry {found.udt[i + 1]}; up to a "
            "second, and 1% of its length, would be taken for drift. Leave one out with udt=, or correct its time"
        )
    return replace(found, factor=found.factor * more)


def _time_chunk(counts: np.ndarray, sample_bytes: int) -> int:
    """Give a chunk length that follows the recordings, if those are alike."""
    room, usual = max(CHUNK_BYTES // max(sample_bytes, 1), 1), int(np.median(counts))
    return usual * (room // usual) if usual <= room else -(-usual // -(-usual // room))


def _add_regions(
    coords: Coordinates,
    group: Group,
    found: Recordings,
    clock: Clock,
    axes: Sequence[Any],
    shape: Sequence[int],
) -> Raster:
    boxes, axis, recording = group.boxes(), time_axis(group), np.full(len(group), -1)
    recording[found.place] = np.arange(len(found))
    kept = np.flatnonzero(recording[boxes.entry] >= 0)
    kept = kept[np.argsort(recording[boxes.entry[kept]], kind="stable")]
    boxes = replace(boxes, **{name: column[kept] for name, column in vars(boxes).items()})
    which, lower, upper = recording[boxes.entry], boxes.lower.copy(), boxes.upper.copy()

    def add_bounds() -> None:
        for number, name in enumerate(group.dims):
            if number != axis:
                whole = (lower[:, number] == 0).all() and (upper[:, number] == shape[number]).all()
                coords.add_bounds(
                    axes[number], shape[number], lower[:, number], upper[:, number], bool(whole)
                )
                continue
            coords.add_copy(name)
            start, stop = (clock.within(which, ends[:, number]) for ends in (lower, upper))
            for ends in lower, upper:
                ends[:, number] += clock.offsets[which]
            stop = np.minimum(stop, clock.at(upper[:, number]))  # rounding must not take in the next sample
            attrs = AxisLink(name, whole=0, check=bounds_check(start, stop)).attrs()
            coords.add(f"region_{name}_start", ("region",), start, attrs)
            coords.add(f"region_{name}_stop", ("region",), stop, attrs)

    add_region_table(coords, group, boxes, found.udt[which], 0, add_bounds)
    return Raster.of(np.zeros(len(which), np.int64), lower, upper)


def _overlapping(found: Recordings, collected: Any) -> Recordings:
    if collected is None:
        return found
    ends = (collected.start, collected.stop) if isinstance(collected, slice) else collected
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InvalidError(f"collected must be (start, stop), not {quoted(collected)}")
    start, stop = (
        default if end is None else parse_time(end)
        for end, default in zip(ends, (-(2**62), 2**62), strict=True)
    )
    last = found.start + np.maximum(
        np.nan_to_num(np.rint(found.length * found.factor)).astype(np.int64) - 1, 0
    )
    return found[(found.start // 1000 < stop) & (last // 1000 >= start)]


def timed_groups(groups: Mapping[str, Group], label: str, collected: Any, tree: bool) -> dict[str, Group]:
    """Keep the groups that can make a timeline; unless ``tree``, there must be just one."""
    timed = {name: group for name, group in groups.items() if time_axis(group) is not None}
    if len(timed) > 1:
        timed = {n: g for n, g in timed.items() if len(_overlapping(Recordings.of(g), collected))} or timed
    if not timed:
        raise InvalidError(
            f"{label}: timeline=True needs entries with a time axis, and no selected entry has one"
        )
    if len(timed) > 1 and not tree:
        raise InvalidError(
            f"{label}: its recordings form {len(timed)} groups that cannot share one timeline: {listing(timed)}. "
            f'Choose one, as with group="{next(iter(timed))}"'
        )
    return timed


def build_timeline(
    group: Group, options: DatasetOptions, everything: Sequence[Recordings] | None, collected: Any
) -> xr.Dataset:
    """Join a group's recordings.

    ``everything`` is the recordings before any selection, so that none changes a sample's time. ``collected``
    keeps those that overlap a range.
    """
    found, axis = Recordings.of(group), time_axis(group)
    assert axis is not None
    assert group.data_rows is not None
    if everything is not None:
        found = replace(found, factor=factors(everything, found.udt.tolist()))
    found = _overlapping(found, collected)
    if not len(found):
        raise InvalidError(
            f"{group.label}: no selected recording holds a sample{' in that range' * (collected is not None)}"
        )
    found = _checked(group, found, axis)
    rows, clock, coords = group.data_rows.take(found.place), found.clock(), Coordinates()
    layout, name, total = rows.layouts[0], group.dims[axis], int(clock.offsets[-1])
    shape = tuple(total if number == axis else size for number, size in enumerate(rows.shape(0)))
    axes = [one.with_log_scale(options.log_scale) for one in layout.axes]
    for number, size in enumerate(shape):
        if number == axis:
            values = (
                AxisValues(clock, range(size)) if size > MAX_INDEXED_SAMPLES else clock.at(np.arange(size))
            )
            coords.add_index(
                name, values, {"domain_type": str(Domain("temporal", found.step[0] / SECOND, "s"))}
            )
        else:
            coords.add_axis([axes[number]], np.zeros(1, np.int64), np.array([size]), size, "")
    coords.add("instrument", (), np.array(found.instrument[0], object))

    token = hashlib.sha256(repr((options, clock, rows.fingerprint())).encode()).hexdigest()
    unpack = options.mask_and_scale and layout.packing is not None
    dtype = layout.unpack(np.zeros(0, layout.dtype)).dtype if unpack else layout.dtype
    chunks = dict(zip(group.dims, shape, strict=True))
    chunks[name] = min(_time_chunk(found.count, math.prod(shape) // total * dtype.itemsize), total)

    def variable(stack: Any, attrs: dict[str, Any], **encoding: Any) -> xr.Variable:
        data = shims.lazy(stack, group.label, True)
        return shims.LazyVariable(group.dims, data, attrs, {"preferred_chunks": dict(chunks), **encoding})

    stack = TimelineStack(
        f"data-{token}", (1, *shape), dtype, rows, axis, clock.offsets[:-1], clock.offsets[1:], unpack
    )
    packing = {} if unpack else dict(zip(("scale_factor", "add_offset"), layout.packing or (), strict=False))
    stored = {"crab_dtype": layout.dtype.name, "crab_packing": layout.packing if unpack else None}
    variables = {"data": variable(stack, layout.data_attrs(rows.bit_depth) | packing, **stored)}
    if group.has_log:
        raster = _add_regions(coords, group, found, clock, axes, shape)
        for kind, cell in ("mask", np.bool_), ("labels", np.int32):
            variables[kind] = variable(
                RegionStack(f"{kind}-{token}", (1, *shape), np.dtype(cell), raster), {}
            )
    return shims.assemble(variables, coords.variables, coords.indexes)
