"""Deciding which rows an import adds to the log.

A machine never overwrites a person. A row is not written if it would alter nothing, or if its source has
said just that before, so that importing again never undoes a later edit.
"""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.annotations.log import Boxes
from crab_xarray.annotations.replay import number_boxes
from crab_xarray.deposit.access import Targets
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._past import RESTATED, Past
from crab_xarray.interop.base._placing import Layer
from crab_xarray.interop.base._same_box import IDENTITY, SAME_BOX, Record, fold, riders
from crab_xarray.model import columnar
from crab_xarray.model.columns import NO_TIME, flags, valid
from crab_xarray.writing.logrows import SOFTWARE
from crab_xarray.writing.stated import Statements


def _number_boxes(past: Past, layers: Sequence[Layer], targets: Targets) -> list[np.ndarray]:
    parts = [
        past.boxes,
        *(Boxes(s.lower, s.upper, targets.extents[s.which], targets.ndim[s.which]) for s in layers),
    ]
    parts = [part.widened(max(part.lower.shape[1] for part in parts)) for part in parts]
    joined = (
        np.concatenate([getattr(part, n) for part in parts]) for n in ("lower", "upper", "origin", "ndim")
    )
    box = number_boxes(np.concatenate([past.which, *(layer.which for layer in layers)]), Boxes(*joined))
    return np.split(box, np.cumsum([len(part.ndim) for part in parts])[:-1])


def _with_predictions(layer: Layer) -> Layer:
    name, values = f"predicted_{layer.label_field}", dict(layer.values)
    if layer.label_field in values and layer.predicted.any():
        guess = columnar.take(values[layer.label_field], np.where(layer.predicted, np.arange(len(layer)), -1))
        values[name] = pc.coalesce(guess, values[name].cast(guess.type)) if name in values else guess
    return replace(layer, values=values)


def _one_type(arrays: list[pa.Array], name: str, losses: Losses) -> pa.Array:
    if not fields.is_mixed((joined := fields.unify(arrays)).type):
        return joined
    losses.add(f"field {name} has values of several types, which became text")
    return pa.array([None if value is None else str(value) for value in fields.to_objects(joined)])


class _Regions:
    """The live regions of the past, by the number of their box."""

    def __init__(self, past: Past, box: np.ndarray, count: int) -> None:
        self.past, self.box, self.count = past, box, count
        self.home = np.r_[box, -1][past.naming_row]  # for each row; -1 once deleted
        self.alive = self.last(np.ones(len(past), bool)) >= 0

    def last(self, marked: np.ndarray) -> np.ndarray:
        """Give each region's last marked row, or -1."""
        return columnar.last_of(self.home, self.count, np.flatnonzero(marked & (self.home >= 0)))

    def accepted(self, name: str) -> pa.Array:
        return columnar.take(self.past.values(name), self.last(self.past.touches(name)))


def _fold(regions: _Regions, layers: list[Layer], boxes: list[np.ndarray]) -> None:
    accepted = cache(regions.accepted)

    @cache
    def known(box: int) -> list[Record]:
        if not regions.alive[box]:
            return []
        own = {name: fields.to_objects(accepted(name)[box : box + 1])[0] for name in regions.past.field_names}
        others = riders(own.pop(SAME_BOX, None))
        return [json.loads(json.dumps({k: v for k, v in own.items() if v is not None}, default=str)), *others]

    shared = valid(accepted(SAME_BOX)).copy()
    for number, (layer, box) in enumerate(zip(layers, boxes, strict=True)):
        crowded = shared[box]
        for name in set(IDENTITY) & set(layer.values) if len(regions.past) else ():
            old, new = np.split(fields.ranks(fields.unify([accepted(name).take(box), layer.values[name]])), 2)
            crowded |= (old != new) & (old > 0) & (new > 0)
        layers[number], boxes[number] = layer, box = fold(layer, box, crowded, known)
        if SAME_BOX in layer.values:
            shared[box[valid(layer.values[SAME_BOX])]] = True


class _Rows:
    """All of an import's rows as columns, beside the past. No layer has two on one box."""

    def __init__(
        self, regions: _Regions, layers: list[Layer], boxes: list[np.ndarray], losses: Losses
    ) -> None:
        self.regions, self.past, self.box = regions, regions.past, np.concatenate(boxes)
        self.which, self.lower, self.upper, self.micros, self.predicted = (
            np.concatenate([getattr(layer, name) for layer in layers])
            for name in ("which", "lower", "upper", "micros", "predicted")
        )
        self.layer = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers])
        self.annotator = pa.concat_arrays([layer.annotator for layer in layers])
        self.label_field = layers[0].label_field
        self.software = pa.concat_arrays([_software(layer) for layer in layers])
        self.values = {
            name: _one_type([layer.values.get(name, pa.nulls(len(layer))) for layer in layers], name, losses)
            for name in dict.fromkeys(name for layer in layers for name in layer.values)
        }
        self.by_person = self.past.by_person(self.label_field)
        self.verdicts = self.by_person & self.past.touches(self.label_field)  # of the past
        self.judged = regions.last(self.verdicts) >= 0  # of each box
        self.judges = ~self.predicted & valid(self.values.get(self.label_field, pa.nulls(len(self.box))))

    def protect_people(self) -> None:
        """Where a person has given the label, take from a machine's row each field that a person has set."""
        judged = self.judged.copy()
        judged[self.box[self.judges]] = True
        if not (late := self.predicted & judged[self.box]).any():
            return
        for name in set(self.values) - {f"predicted_{self.label_field}", "score", SAME_BOX}:
            held = self.regions.last(self.by_person & self.past.touches(name)) >= 0
            held[self.box[~self.predicted & valid(self.values[name])]] = True
            own = np.where(late & held[self.box], -1, np.arange(len(late)))
            self.values[name] = columnar.take(self.values[name], own)

    def needed(self) -> np.ndarray:
        """Tell which rows say something new."""
        past, regions, count = self.past, self.regions, len(self.past)
        if not count:
            return np.ones(len(self.box), bool)
        pairs = ((past.annotator, self.annotator), (past.software, self.software))
        voice = columnar.group(
            [np.r_[regions.box, self.box], *(columnar.encode(pa.concat_arrays(pair))[0] for pair in pairs)]
        )
        # By the millisecond, which leaves room to order the versions of a statement that was edited.
        moment = np.unique(np.r_[past.micros, self.micros] // 1000, return_inverse=True)[1]
        dated = columnar.group([voice, moment]) + len(voice)
        own = np.where(self.micros == NO_TIME, voice[count:], dated[count:])

        def last_said(marked: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(marked)
            return np.maximum(
                *(columnar.last_of(key[:count], 2 * len(voice), rows) for key in (voice, dated))
            )[own]

        fresh = (previous := last_said(np.ones(count, bool))) < 0
        edited = ~fresh & (self.micros != NO_TIME)
        self.micros = np.where(edited, np.maximum(self.micros, past.micros[previous] + 1), self.micros)
        alters = ~regions.alive[self.box] | (self.judges & ~self.judged[self.box])
        for name, array in self.values.items():
            old, new = np.split(fields.ranks(fields.unify([past.values(name), array])), [count])
            old, touched = np.r_[old, 0], past.touches(name)
            final = np.r_[new, 0][columnar.last_of(own, 2 * len(voice), np.flatnonzero(new))[own]]
            before = old[last_said(touched)]
            fresh |= (final > 0) & (final != before)
            alters |= (new > 0) & (
                (new != old[regions.last(touched)[self.box]]) | ((before > 0) & (before != new))
            )
        first = columnar.first_of(self.box, regions.count, np.flatnonzero(fresh & alters))[self.box]
        return fresh & (first >= 0) & (first <= np.arange(len(first)))

    def hidden(self, needed: np.ndarray, losses: Losses, targets: Targets) -> np.ndarray:
        """Tell which people's rows are dated before a row that must not win over them."""
        past, regions = self.past, self.regions
        dated = needed & ~self.predicted & (self.micros != NO_TIME)
        micros, hidden = np.r_[past.micros, NO_TIME], np.zeros(len(dated), bool)
        for name, array in self.values.items() if len(past) and dated.any() else ():
            hidden |= (
                dated & valid(array) & (micros[regions.last(past.touches(name))[self.box]] >= self.micros)
            )
        # Sources give whole seconds, so a person's row in the same second is not a later one.
        latest = micros[regions.last(self.verdicts & ~flags(pc.equal(past.software, RESTATED)))[self.box]]
        overruled = hidden & (latest // 10**6 > self.micros // 10**6)
        if len(rows := np.flatnonzero(overruled & self.judges)):
            what = "labels are older than a person's in the deposit, and are only in the history"
            losses.count(what, len(rows), targets.udt[self.which[rows[0]]])
        return hidden & ~overruled

    @cached_property
    def stale_scores(self) -> np.ndarray:
        """The rows that change a prediction and give no score, so that the old score must go."""
        name, box, stale = f"predicted_{self.label_field}", self.box, np.zeros(len(self.box), bool)
        if name not in self.values:
            return stale
        guesses = fields.ranks(fields.unify([self.regions.accepted(name), self.values[name]]))
        held, coming = guesses[: self.regions.count].copy(), guesses[self.regions.count :]
        scored = valid(self.regions.accepted("score")).copy()
        scoring = valid(self.values.get("score", pa.nulls(len(box))))
        for rows in (np.flatnonzero(self.layer == layer) for layer in np.unique(self.layer)):
            at, new = box[rows], coming[rows]
            stale[rows] = (new > 0) & (held[at] > 0) & (new != held[at]) & scored[at] & ~scoring[rows]
            held[at], scored[at] = (
                np.where(new > 0, new, held[at]),
                (scored[at] | scoring[rows]) & ~stale[rows],
            )
        return stale

    def statements(self, rows: np.ndarray, micros: np.ndarray, software: pa.Array) -> Statements:
        values = {name: array.take(rows) for name, array in self.values.items()}
        box = self.which[rows], self.lower[rows], self.upper[rows]
        return Statements(
            *box, self.annotator.take(rows), software, micros, values, {"score": self.stale_scores[rows]}
        )


def _software(layer: Layer) -> pa.Array:
    """Name each row's software so that `Past.by_person` can tell a person without an address from a machine."""
    given = layer.software
    ours = given.startswith(SOFTWARE)
    names = [given, given if ours else f"{SOFTWARE}:import", f"{given}:predicted" if ours else given]
    labelled = valid(layer.values.get(layer.label_field, pa.nulls(len(layer))))
    return pa.array(names).take(np.select([layer.predicted, labelled & ~valid(layer.annotator)], [2, 1], 0))


def reconcile(past: Past, layers: Sequence[Layer], targets: Targets, losses: Losses) -> list[Statements]:
    """Give the rows to write, if any. Each layer lies over those before it."""
    folded = [_with_predictions(layer) for layer in layers]
    old, *boxes = _number_boxes(past, folded, targets)
    regions = _Regions(past, old, max(int(box.max(initial=-1)) for box in (old, *boxes)) + 1)
    _fold(regions, folded, boxes)
    rows = _Rows(regions, folded, boxes, losses)
    rows.protect_people()
    if not len(kept := np.flatnonzero(needed := rows.needed())):
        return []
    # After all that these entries' rows have, even if another site's clock ran ahead.
    now = np.full(len(targets.entry_ids), time.time_ns() // 1000)
    np.maximum.at(now, past.which, past.micros + 1)
    stamps = np.where(rows.micros == NO_TIME, now[rows.which] + rows.layer, rows.micros)
    batches = [rows.statements(kept, stamps[kept], rows.software.take(kept))]
    if len(again := np.flatnonzero(rows.hidden(needed, losses, targets))):
        later = now[rows.which[again]] + len(layers) + rows.layer[again]
        batches.append(rows.statements(again, later, pa.repeat(RESTATED, len(again))))
    return batches
