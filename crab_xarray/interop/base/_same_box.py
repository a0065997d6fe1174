"""Several annotations on one box. CRAB makes one region of it, so the others ride in the field ``same_box``."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.interop.base._placing import SAME_BOX, Layer
from crab_xarray.model import columnar
from crab_xarray.model.columns import NO_TIME

# Annotations that differ in one of these are two things, and not two opinions of one thing.
IDENTITY = ("low_freq_hz", "high_freq_hz", "track")
Record = dict[str, Any]
ABOUT = ("annotator", "annotated", "predicted")


def riders(text: object) -> list[Record]:
    """Parse a value of ``same_box``; what is not ours counts as none."""
    try:
        found = json.loads(text) if isinstance(text, str) else []
    except (ValueError, RecursionError):
        return []
    return found if isinstance(found, list) and all(isinstance(item, dict) for item in found) else []


def _records(layer: Layer) -> list[Record]:
    about = {
        "annotator": layer.annotator,
        "annotated": pa.array(layer.micros, pa.timestamp("us"), mask=layer.micros == NO_TIME),
        "predicted": pa.array(layer.predicted, mask=~layer.predicted),
    }
    rows = pa.table({**layer.values, **about}).to_pylist()
    return json.loads(
        json.dumps([{k: v for k, v in row.items() if v is not None} for row in rows], default=str)
    )


def _pair(known: list[Record], coming: list[Record], label_field: str) -> list[int]:
    """Give each new annotation the place of the known one that it restates or revises, or a new place."""

    def equal(old: Record, new: Record) -> bool:
        return all(old.get(name) == value for name, value in new.items() if name not in ABOUT)

    def alike(old: Record, new: Record) -> bool:
        return all(old[name] == new[name] for name in IDENTITY if name in old and name in new)

    def named_alike(old: Record, new: Record) -> bool:
        return alike(old, new) and old.get(label_field) == new.get(label_field)

    places, free = [-1] * len(coming), list(range(len(known)))
    for test in (equal, named_alike, alike):
        for number, new in enumerate(coming):
            if (
                places[number] < 0
                and (at := next((i for i in free if test(known[i], new)), None)) is not None
            ):
                places[number] = at
                free.remove(at)
    fresh = iter(range(len(known), len(known) + len(coming)))
    return [at if at >= 0 else next(fresh) for at in places]


def _revise(old: Record, new: Record, label_field: str) -> Record:
    if new.get("predicted") and label_field in old and not old.get("predicted"):
        return (
            new
            | old
            | {n: new[n] for n in (f"predicted_{label_field}", "score") if n in new}
            | {"predicted": False}
        )
    if all(old.get(name) == value for name, value in new.items() if name not in ABOUT):
        return old
    return {name: value for name, value in old.items() if name not in ABOUT} | new


def fold(
    layer: Layer, box: np.ndarray, crowded: np.ndarray, known: Callable[[int], list[Record]]
) -> tuple[Layer, np.ndarray]:
    """Leave one row on each box, and give those boxes.

    ``crowded`` marks rows whose box may hold something else already. ``known`` gives the list of a box's
    annotations, its region's own first, which is brought up to date.
    """
    rows = np.flatnonzero(crowded | (np.bincount(box)[box] > 1))
    if not len(rows):
        return layer, box
    rows = rows[np.lexsort([layer.predicted[rows], box[rows]])]  # a person's goes first
    records = _records(layer.take(rows))
    kept, blank = np.ones(len(layer), bool), np.zeros(len(layer), bool)
    texts: list[str | None] = [None] * len(layer)
    for run in columnar.runs(box[rows]):
        some, held = rows[run], known(int(box[rows[run.start]]))
        places = _pair(held, records[run], layer.label_field)
        for at, record in sorted(zip(places, records[run], strict=True), key=lambda pair: pair[0]):
            held[at : at + 1] = [_revise(held[at], record, layer.label_field) if at < len(held) else record]
        carrier = some[places.index(0)] if 0 in places else some[0]
        kept[some], kept[carrier], blank[carrier] = False, True, 0 not in places
        texts[carrier] = json.dumps(held[1:], sort_keys=True) if held[1:] else None
    own = np.where(blank, -1, np.arange(len(layer)))
    values = {name: columnar.take(array, own) for name, array in layer.values.items()}
    layer = replace(
        layer,
        values=values | {SAME_BOX: pa.array(texts, pa.string())},
        micros=np.where(blank, NO_TIME, layer.micros),
    )
    return layer.take(np.flatnonzero(kept)), box[kept]
