"""The regions that a selection shows: their positions, labels and colours."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor import labelling
from crab_xarray.accessor.axes import PREFIX, Bounded, between, is_long, spans
from crab_xarray.accessor.regions import bounded_axes, field_of, region_table, values_of

TRACK = "track"
_PAUSE = np.timedelta64(1, "s")  # after which the same name in the next recording is another track
# What imports record of a region's origin and shape. Such text is no class, even where there is no other.
_NO_LABEL = re.compile(
    r"(acq|process|sample|gps|img|object_annotation)_.*|object_(id|date|time|link)"
    r"|entry|track|run_type|(valve_)?status|annotator_name|same_box|segmentation|holes|keypoints"
)


def _runs(dataset: xr.Dataset, along: str, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Give each region's first position on an axis, and one past its last."""
    coordinate = dataset.variables[along]
    ordered = is_long(dataset, along)
    if not ordered:
        index = pd.Index(coordinate.values)
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if ordered:
        return np.stack(spans(coordinate, starts, stops), 1)
    found = (between(dataset, along, *bounds) for bounds in zip(starts, stops, strict=True))
    return np.array([(run[0], run[-1] + 1) if len(run) else (0, 0) for run in found], int).reshape(-1, 2)


def label_field(table: pd.DataFrame) -> str | None:
    texts = (
        name
        for name in table
        if not _NO_LABEL.fullmatch(name) and any(isinstance(value, str) for value in table[name][:100])
    )
    usual = (name for name in ("taxon", "label") if name in table and table[name].notna().any())
    return next(usual, None) or next(texts, TRACK if TRACK in table else None)


def _listed(column: pd.Series) -> list[Any]:
    return column.astype(object).where(column.notna(), None).tolist()


@dataclass(frozen=True)
class Outlines:
    """The regions on one entry or timeline. ``runs`` has for each dimension their (first, after) positions."""

    table: pd.DataFrame
    runs: dict[Hashable, np.ndarray]
    axes: list[Bounded]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Outlines:
        table = region_table(dataset)
        axes = bounded_axes(dataset, table) if len(table) else []
        for axis in axes:
            if not (coordinate := dataset.variables[axis.along]).ndim:
                at = coordinate.values[()]
                table = table[(table[axis.start] <= at) & (at < table[axis.stop])]
        runs = {
            dim: np.tile([0, size], (len(table), 1)) for dim, size in dataset.sizes.items() if dim != "region"
        }
        for axis in axes:
            for dim in dataset.variables[axis.along].dims:
                bounds = (table[name].to_numpy() for name in (axis.start, axis.stop))
                runs[dim] = _runs(dataset, axis.along, *bounds)
        return cls(table, runs, axes)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: np.ndarray) -> Outlines:
        return Outlines(self.table.iloc[rows], {dim: run[rows] for dim, run in self.runs.items()}, self.axes)

    def in_view(self, but: tuple[Hashable, ...] = ()) -> Outlines:
        """Keep the regions that hold a selected sample, on all axes but some."""
        held = [run[:, 0] < run[:, 1] for dim, run in self.runs.items() if dim not in but]
        return self[np.flatnonzero(np.logical_and.reduce([np.ones(len(self), bool), *held]))]

    def tracks(self, by: str | None = TRACK) -> list[np.ndarray]:
        """Give the rows of each track. On a timeline, one may run on into the next recording."""
        names = np.zeros(len(self), int) if by is None else pd.factorize(self.table[by])[0]
        rows = pd.DataFrame({"name": names, "part": pd.factorize(self.table["entry"])[0]})
        for axis in self.axes:
            if self.table[axis.start].dtype.kind == "M":
                rows["start"], rows["stop"] = (self.table[end].to_numpy() for end in (axis.start, axis.stop))
                parts = rows.groupby(["name", "part"])
                rows["start"], rows["stop"] = parts["start"].transform("min"), parts["stop"].transform("max")
                rows = rows.sort_values(["name", "start"])
                rows = rows.assign(part=(rows["start"] - rows["stop"].shift() > _PAUSE).cumsum()).sort_index()
        return [own for (name, _), own in rows.groupby(["name", "part"]).indices.items() if name >= 0]

    def labelled(self, dataset: xr.Dataset, by: str | None) -> tuple[list[str | None], list[str]]:
        """Give each region's text and colour. Unless ``by`` is given, the text names the track too."""
        field = label_field(self.table) if by is None else by
        if field is None or not len(self):
            return [None] * len(self), [labelling.UNLABELLED] * len(self)
        names = _listed(column := field_of(self.table, field))
        known = dataset.variables.get(f"{PREFIX}{column.name}")
        colours = labelling.colours_of(names, () if known is None else pd.unique(values_of(known)))
        texts = [None if name is None else labelling.wording(name) for name in names]
        if by is None and TRACK in self.table:
            texts = [
                text if track is None else f"{(field != TRACK and text) or TRACK} {labelling.wording(track)}"
                for text, track in zip(texts, _listed(self.table[TRACK]), strict=True)
            ]
        return texts, [colours[name] for name in names]
