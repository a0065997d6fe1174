"""Finding the moves that lead from one sample to another."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations.log import Log
from crab_xarray.deposit import spans
from crab_xarray.deposit.spans import RowGroup
from crab_xarray.errors import naming
from crab_xarray.model.columns import ANNOTATION_SCHEMA, NULL_UUID, tidy
from crab_xarray.storage.crabfile import CrabFile

_SOUNDNESS = ["udt", "udt_bin", "uuid", "last_modified", "extents", "origin_extents", "discard_in_favour"]
_FOUND = pa.schema({"uuid": pa.binary(), "udt_bin": pa.binary(), "second": pa.int64()})


def _found(uuids: pa.Array, binaries: pa.Array) -> pa.Table:
    return pa.table([uuids, binaries, spans.binary_seconds(binaries)], _FOUND.names).cast(_FOUND)


def _moves(file: CrabFile, group: int) -> pa.Table:
    """Give the uuid that each move names, with the entry that it starts from."""
    table = spans.read_standard(file, group, ["discard_in_favour"])
    table = table.filter(pc.not_equal(table["discard_in_favour"], NULL_UUID))
    return _found(table["discard_in_favour"], table["udt_bin"])


def _targets(wanted: pa.Array, as_of: int | None, file: CrabFile, group: int) -> pa.Table:
    """Give the rows that have one of these uuids, and that a replay would use."""
    hits = pc.is_in(spans.read_standard(file, group, ["uuid"], with_udts=False)["uuid"], wanted)
    if not pc.any(hits).as_py():
        return _FOUND.empty_table()
    with naming(file.label):
        table = tidy(file.footer.read(_SOUNDNESS, [group]).filter(hits), ANNOTATION_SCHEMA)
    table = table.take(Log([table], [file.label], [np.arange(len(table))]).ordered(as_of))
    return _found(table["uuid"], table["udt_bin"])


def _frame(tables: Sequence[pa.Table]) -> pd.DataFrame:
    return (
        pa.concat_tables([_FOUND.empty_table(), *tables])
        .combine_chunks()
        .to_pandas(types_mapper=pd.ArrowDtype)
    )


def move_links(
    groups: Sequence[RowGroup], lows: np.ndarray, highs: np.ndarray, as_of: int | None
) -> np.ndarray:
    """Give pairs of seconds that a move may link, from a log's row groups and their spans.

    A move prefers a target on its own entry, and most have one. Only for the others is every uuid read.
    """
    moving = [group for group in groups if spans.may_move(*group)]
    moves = _frame(list(spans.each_group(_moves, moving))).drop_duplicates().sort_values("second")
    seconds, uuids = moves["second"].to_numpy(np.int64), pa.array(moves["uuid"])
    starts, stops = np.searchsorted(seconds, lows), np.searchsorted(seconds, highs, "right")
    near = {groups[n]: uuids[starts[n] : stops[n]] for n in np.flatnonzero(starts < stops).tolist()}
    found = spans.each_group(lambda *group: _targets(near[group], as_of, *group), list(near))
    moves = moves.merge(_frame(list(found)).dropna().drop_duplicates(), how="left", indicator=True)
    moves = moves.loc[moves["_merge"] == "left_only", ["uuid", "second"]]
    search = partial(_targets, pa.array(moves["uuid"].unique()), as_of)
    targets = _frame(list(spans.each_group(search, groups if len(moves) else [])))
    pairs = moves.merge(targets[["uuid", "second"]].drop_duplicates(), on="uuid")
    return pairs[["second_x", "second_y"]].to_numpy(np.int64)
