"""What a writer of annotations must know of a deposit's entries and regions."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.deposit.contents import View
from crab_xarray.deposit.placing import extents_of
from crab_xarray.deposit.search import unknown_udt
from crab_xarray.errors import UnknownError
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD
from crab_xarray.model.layout import Axis


@dataclass(frozen=True)
class Targets:
    """Entries as an annotation row must describe them. One without data has bare axes ``dim_0``, ..."""

    entry_ids: np.ndarray
    udt: pa.Array
    udt_bin: pa.Array
    sha256: pa.Array
    extents: np.ndarray  # padded with 1
    ndim: np.ndarray
    axes: list[tuple[Axis, ...]]
    dims: list[tuple[str, ...]]


class TargetFinder:
    """Looks up entries and live regions. Its entry ids mean nothing to another deposit."""

    def __init__(self, view: View) -> None:
        self._view, self._contents = view, view.contents
        self.find, self.names, self.binary_names = (
            view.contents.find,
            view.contents.names,
            view.contents.binary_names,
        )

    def latest_stamps(self) -> np.ndarray:
        """Give the time of each entry's last row in the log, or 0."""
        latest = np.zeros(self._contents.count, np.int64)
        np.maximum.at(latest, self._contents.log_entry_id, self._contents.log.time)
        return latest

    def collected(self, ids: np.ndarray) -> np.ndarray:
        """Give entries' collection times in microseconds; without data, the time in the UDT."""
        rows, times = self._view.default_row[ids], np.empty(len(ids), np.int64)
        times[rows >= 0] = self._contents.catalogue.collected[rows[rows >= 0]]
        if (rows < 0).any():
            times[rows < 0] = self._contents.udt_times(ids[rows < 0])
        return times

    def field_types(self) -> dict[str, pa.DataType]:
        log = self._contents.log
        return {name: log.columns[FIELD + name].type for name in log.field_names}

    def named(self, udts: Sequence[Any]) -> Targets:
        found = [self.find(udt) if isinstance(udt, str | bytes) else None for udt in udts]
        if None in found:
            raise unknown_udt(self._contents.source, udts[found.index(None)])
        return self.numbered(np.array(found, np.int64))

    def numbered(self, ids: np.ndarray) -> Targets:
        view, contents = self._view, self._contents
        data_rows, rows = contents.catalogue.data_rows, view.default_row[ids]
        digests, (extents, ndim) = columnar.take(data_rows.sha256, rows), extents_of(view, ids)
        if (lost := rows < 0).any():
            regions = columnar.first_of(contents.replay.region_entry_id, contents.count, view.regions)[ids]
            if len(absent := ids[lost & (regions < 0)]):
                raise unknown_udt(contents.source, self.names(absent[:1])[0].as_py())
            drawn = np.where(lost, contents.replay.drawn[regions], -1)
            digests = pc.coalesce(digests, columnar.take(contents.log.columns["sha256"], drawn))
        kinds = [tuple(Axis(f"dim_{i}") for i in range(count)) for count in range(extents.shape[1] + 1)]
        kind = ndim.copy()
        kind[~lost] = data_rows.layout[rows[~lost]] + len(kinds)
        kinds += [layout.axes for layout in data_rows.layouts]
        dims = columnar.objects(tuple(axis.name for axis in axes) for axes in kinds)[kind].tolist()
        axes = columnar.objects(kinds)[kind].tolist()
        return Targets(ids, self.names(ids), self.binary_names(ids), digests, extents, ndim, axes, dims)

    @cached_property
    def _regions(self) -> tuple[pd.Index, np.ndarray]:
        replay = self._contents.replay
        live = np.flatnonzero(replay.region_of >= 0)
        names = replay.log.columns["uuid"].take(replay.rows[live])
        return pd.Index(names.to_numpy(zero_copy_only=False), dtype=object), replay.region_of[live]

    def region(self, name: bytes) -> tuple[Any, ...]:
        """Give the entry id, bounds, origin extents and hash of the live region that a row is part of."""
        (index, regions), replay = self._regions, self._contents.replay
        found = np.unique(regions[index.get_loc(name) if name in index else []])
        if len(found) != 1:
            problem = f"{len(found)} regions share" if len(found) else "no live region has"
            raise UnknownError(f"{self._contents.source.label}: {problem} the uuid {uuid.UUID(bytes=name)}")
        row = replay.drawn[found[0]]
        box = [replay.log.columns[column][row].as_py() for column in ("extents", "origin_extents", "sha256")]
        return int(replay.region_entry_id[found[0]]), tuple(box[0]), tuple(box[1]), box[2]
