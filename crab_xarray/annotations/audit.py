"""The history of the log, and the fields on which sources disagree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.annotations.replay import Replay
from crab_xarray.model import columnar
from crab_xarray.model.columns import DISCARD, FIELD, valid


def with_fields(columns: dict[str, Any], values: Mapping[str, pa.Array]) -> pd.DataFrame:
    """Make a frame that ends with the fields; a name that is taken keeps its prefix."""
    frame = {name: fields.to_series(c) if isinstance(c, pa.Array) else c for name, c in columns.items()}
    for name, label in field_labels(values, set(frame)).items():
        frame[label] = fields.to_series(values[name])
    return pd.DataFrame(frame, copy=False)


def field_labels(names: Mapping[str, Any] | list[str], taken: set[str]) -> dict[str, str]:
    """Give each field a name of its own."""
    labels, used = {}, taken | set(names)
    for name in names:
        label = name
        if name in taken or not name:
            while label in used:
                label = FIELD + label
        used.add(label)
        labels[name] = label
    return labels


def _named(names: list[str], marks: list[np.ndarray], count: int) -> np.ndarray:
    """Give, for each row, the tuple of the names whose mark is set."""
    patterns = columnar.group([np.zeros(count, np.int64), *marks])
    return columnar.objects(
        tuple(name for name, mark in zip(names, marks, strict=True) if mark[row])
        for row in columnar.first_of(patterns)
    )[patterns]


def history(replay: Replay, steps: np.ndarray) -> pd.DataFrame:
    """Describe what each of these steps did."""
    log, rows = replay.log, replay.rows[steps]
    action = np.full(len(replay.rows), "update", object)
    action[columnar.first_of(replay.life)[replay.life]] = "create"
    action[replay.deletes] = "delete"
    action[replay.moves] = "move"
    action[replay.movers[replay.targets < 0]] = "pending_move"

    box, region = log.boxes[rows], replay.region_of[steps]
    values = {name: log.columns[FIELD + name].take(rows) for name in log.field_names}
    discardable = [name.removeprefix(DISCARD) for name in log.columns if name.startswith(DISCARD)]
    favour = pc.if_else(replay.deletes[steps], None, log.columns["discard_in_favour"].take(rows))
    columns = {
        "udt": log.columns["udt"].take(rows),
        "uuid": columnar.uuid_text(log.columns["uuid"].take(rows)),
        "last_modified": log.time[rows].astype("datetime64[us]"),
        "annotator": log.columns["annotator"].take(rows),
        "software": log.columns["annotation_software"].take(rows),
        "file": columnar.take(pa.array(log.labels, pa.string()), log.file[rows]),
        "action": pa.array(action[steps], pa.large_string()),
        "start": columnar.tuples(box.lower, box.ndim),
        "stop": columnar.tuples(box.upper, box.ndim),
        "origin_extents": columnar.tuples(box.origin, box.ndim),
        "set": _named(list(values), [valid(array) for array in values.values()], len(rows)),
        "discarded": _named(discardable, [log.discards(name)[rows] for name in discardable], len(rows)),
        "moved_to": columnar.uuid_text(favour),
        "region": columnar.uuid_text(
            columnar.take(log.columns["uuid"], np.r_[replay.naming_row, -1][region])
        ),
    }
    return with_fields(columns, values)


def disputes(replay: Replay, field: str) -> tuple[np.ndarray, pa.Array, pa.Array]:
    """Give the region, the source and the latest value for each source on each disputed region."""
    log = replay.log
    sources = pc.coalesce(log.columns["annotator"], log.columns["annotation_software"])
    voices = columnar.group([replay.region_of, columnar.encode(sources)[0][replay.rows]])
    region = replay.region_of[columnar.first_of(voices)]
    rows = replay.latest(field, np.where(replay.region_of >= 0, voices, -1), len(region))
    region, rows = region[rows >= 0], rows[rows >= 0]
    values = log.columns[FIELD + field].take(rows)
    opinions = columnar.first_of(columnar.group([region, fields.ranks(values)]))
    kept = np.flatnonzero(np.bincount(region[opinions], minlength=len(replay))[region] > 1)
    kept = kept[np.argsort(fields.ranks(sources.take(rows[kept])), kind="stable")]
    return region[kept], sources.take(rows[kept]), values.take(kept)
