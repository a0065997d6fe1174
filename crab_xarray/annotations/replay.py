"""Replaying the log on columns.

The deletions and moves of a box cut its rows into *lives*. A life that ends in a move joins the life that
the target box has at that moment. The regions are the lives that never end, with all that joined them.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations.log import Boxes, Log
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD, NULL_UUID, flags, valid


def number_boxes(entry_id: np.ndarray, boxes: Boxes) -> np.ndarray:
    """Number the boxes that are equal as exact fractions of their origin extents."""
    parts = [entry_id]
    first = columnar.first_of(entry_id)
    for lower, upper, origin in zip(boxes.lower.T, boxes.upper.T, boxes.origin.T, strict=True):
        # Reducing fractions is slow, and needless while an entry's rows share an origin.
        if (origin != origin[:1]).any() and (origin != origin[first][entry_id]).any():
            divisor = np.gcd(np.gcd(lower, upper), origin)
            parts += [lower // divisor, upper // divisor, origin // divisor]
        else:
            parts += [lower, upper]
    return columnar.group(parts)


def _latest(log: Log, rows: np.ndarray, field: str, groups: np.ndarray, count: int) -> np.ndarray:
    discards, column, counted = log.discards(field), log.columns[FIELD + field], groups >= 0
    if column.null_count:
        counted &= (valid(column) | discards)[rows]
    step = columnar.last_of(groups, count, np.flatnonzero(counted))
    found = rows[step]
    return np.where((step < 0) | discards[found], -1, found)


class Replay:
    """The outcome of a log. A *step* is a place in replay order, and ``rows[step]`` its row of the log.

    Regions are numbered in the order of their naming rows. A step is part of at most one.
    """

    def __init__(self, log: Log, entry_id: np.ndarray, rows: np.ndarray) -> None:
        self.log, self.rows, self.entry_id = log, rows, entry_id[rows]
        box = (
            number_boxes(self.entry_id, log.boxes[rows])
            if log.faults
            else number_boxes(entry_id, log.boxes)[rows]
        )
        onto = self._read_deletions_and_moves(box)
        lasting, joined = self._cut_boxes_into_lives(box, onto)
        self._name_regions(box, lasting, self._follow_moves(joined, int(lasting.max(initial=-1)) + 1))
        self.region_entry_id = entry_id[self.drawn]
        # A move to a row that no file holds leaves its region where it is.
        self.pending = np.zeros(len(self), bool)
        waiting = self.region_of[self.movers[self.targets < 0]]
        self.pending[waiting[waiting >= 0]] = True

    def _read_deletions_and_moves(self, box: np.ndarray) -> np.ndarray:
        """Find the steps that delete or move, and give the box that each move leads to."""
        favour = self.log.columns["discard_in_favour"]
        self.deletes = flags(pc.equal(favour, NULL_UUID))[self.rows]
        self.movers = np.flatnonzero(valid(favour)[self.rows] & ~self.deletes)
        self.targets = self._find_targets(favour.take(self.rows[self.movers]))
        real = (self.targets >= 0) & (box[self.targets] != box[self.movers])
        self.moves = self.movers[real]
        return box[self.targets[real]]

    def _cut_boxes_into_lives(self, box: np.ndarray, onto: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number each step's life; give each box's last life, and the life that each move joins."""
        ends, count = np.r_[np.flatnonzero(self.deletes), self.moves], len(box)
        cuts = np.sort(box[ends] * count + ends)
        ended = np.bincount(box[ends], minlength=int(box.max(initial=-1)) + 1)
        first_life = np.cumsum(ended + 1) - ended - 1

        def life_at(which: np.ndarray, when: np.ndarray) -> np.ndarray:
            life, cut = first_life[which], np.flatnonzero(ended[which])
            life[cut] = which[cut] + np.searchsorted(cuts, which[cut] * count + when[cut])
            return life

        self.life = life_at(box, np.arange(count))
        return first_life + ended, life_at(onto, self.moves)

    def _follow_moves(self, joined: np.ndarray, lives: int) -> np.ndarray:
        """Give the life in which each life ends up."""
        root = np.arange(lives)
        root[self.life[self.moves]] = joined
        while len(self.moves) and not np.array_equal(further := root[root], root):
            root = further
        return root

    def _name_regions(self, box: np.ndarray, lasting: np.ndarray, root: np.ndarray) -> None:
        """Make a region of each lasting life, named by its own first row, else by the first that joined it."""
        final = root[self.life]
        oldest = columnar.first_of(final, len(root))[lasting]
        native = columnar.first_of(self.life, len(root))[lasting] if len(self.moves) else oldest
        naming = np.where(native >= 0, native, oldest)
        alive = np.flatnonzero(naming >= 0)
        alive = alive[columnar.stable_order(naming[alive])]
        number = np.full(len(root), -1)
        number[lasting[alive]] = np.arange(len(alive))
        self.region_of = number[final]  # for each step, or -1 once deleted
        self.naming_row = self.rows[naming[alive]]
        drawn = (
            np.where(native >= 0, native, columnar.first_of(box, len(lasting))) if len(self.moves) else naming
        )
        self.drawn = self.rows[drawn[alive]]  # a row that has each region's box

    def _find_targets(self, wanted: pa.Array) -> np.ndarray:
        """Give the step that each move names: the first with that UUID, on the same entry if any is."""
        if not len(wanted):
            return np.zeros(0, np.int64)
        asked, distinct = columnar.encode(wanted)
        offered = pc.index_in(self.log.columns["uuid"], distinct).fill_null(-1).to_numpy()[self.rows]
        steps = np.flatnonzero(offered >= 0)
        anywhere = columnar.first_of(offered, len(distinct), steps)[asked]
        pairs = columnar.group(
            [np.r_[asked, offered[steps]], np.r_[self.entry_id[self.movers], self.entry_id[steps]]]
        )
        nearby = columnar.first_of(pairs[len(asked) :], int(pairs.max()) + 1)[pairs[: len(asked)]]
        return np.where(nearby >= 0, np.r_[steps, -1][nearby], anywhere)

    def __len__(self) -> int:
        return len(self.naming_row)

    @cached_property
    def boxes(self) -> Boxes:
        return self.log.boxes[self.drawn]

    def latest(self, field: str, groups: np.ndarray, count: int) -> np.ndarray:
        """Give, for each group of steps, the row whose value of a field stands, or -1."""
        return _latest(self.log, self.rows, field, groups, count)

    @cached_property
    def fields(self) -> Mapping[str, pa.Array]:
        """Each field's accepted value for each region."""
        log, rows, region_of, count = self.log, self.rows, self.region_of, len(self)
        # The function does not hold the replay, so that no cycle delays freeing it.
        return columnar.OnDemand(
            log.field_names,
            lambda name: columnar.take(log.columns[FIELD + name], _latest(log, rows, name, region_of, count)),
        )

    @cached_property
    def _whole(self) -> np.ndarray:
        return np.logical_and.reduce(list(self.log.boxes.whole_axes.T) or [np.ones(len(self.log), bool)])[
            self.drawn
        ]

    def describing(self, field: str, entry_ids: np.ndarray) -> np.ndarray:
        """Give, for each entry, the region that covers it whole and has this field, or -1."""
        count = int(max(entry_ids.max(initial=-1), self.region_entry_id.max(initial=-1))) + 1
        regions = np.flatnonzero(self._whole & valid(self.fields[field]))
        return columnar.last_of(self.region_entry_id, count, regions)[entry_ids]

    def reaches_beyond(self, entry_ids: np.ndarray) -> bool:
        """Tell whether a move may link these entries with rows of others."""
        source, found = self.entry_id[self.movers], self.targets >= 0
        target = np.where(found, self.entry_id[self.targets], -1)
        return bool(((source != target) & (entry_ids[source] | (found & entry_ids[target]))).any())
