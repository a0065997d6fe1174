"""Cutting a deposit into partitions.

Statistics give most row groups a span of seconds. Spans that overlap form a *block*, which is never cut. A
block that is too large falls apart once the UDTs of the row groups across its cuts have been read. Blocks
that a move or a UDT's two forms link stay together.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crab_xarray.deposit import search, spans
from crab_xarray.deposit.column_types import common_types
from crab_xarray.deposit.contents import Source, View
from crab_xarray.deposit.kinds import stated_kinds
from crab_xarray.deposit.move_links import move_links
from crab_xarray.deposit.partition import Partition, PartitionSource, Piece, source_token
from crab_xarray.deposit.search import Query
from crab_xarray.deposit.spans import ALL_SECONDS, NO_SECOND, Census, Seconds
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_SCHEMA, ANNOTATION_TYPE, DATA_TYPE
from crab_xarray.storage.crabfile import CrabFile

MAX_ROWS = 500_000
Selected = tuple[Partition, tuple[Query, ...]]
_LISTED = 256  # a row group with more seconds than this is remembered by its span
_SHARERS = 2  # a row group of more partitions than this is scattered


class _Blocks:
    """A source's row groups in time. Block i holds ``sizes[i]`` rows, from ``firsts[i]`` to ``lasts[i]``.

    Each row group either lies within one block, or was ``counted`` second by second.
    """

    def __init__(self, source: Source, max_rows: int) -> None:
        self.groups = [(file, group) for file, groups in source.everything.items() for group in groups]
        stated = [spans.stated_span(*group) for group in self.groups]
        ends = np.array([span or (0, NO_SECOND) for span in stated], np.int64).reshape(-1, 2)
        self.lows, self.highs = ends.T
        self.rows = np.array([spans.rows_in(*group) for group in self.groups], np.int64)
        self.counted = np.zeros(len(self.groups), bool)
        self.links = [np.zeros((0, 2), np.int64)]
        self._listed: dict[int, np.ndarray] = {}
        self._tally = [np.zeros((2, 0), np.int64)]
        self._count(np.flatnonzero([span is None for span in stated]))
        while len(across := self._across_cuts(max_rows)):
            self._count(across)

    def _count(self, numbers: np.ndarray) -> None:
        found = spans.each_group(Census.of, [self.groups[number] for number in numbers])
        for number, census in zip(numbers.tolist(), found, strict=True):
            self.lows[number], self.highs[number] = census.seconds[[0, -1]]
            if len(census.seconds) <= _LISTED:
                self._listed[number] = census.seconds
            self.links.append(census.links)
            named = census.links[:, 1]  # these may have no row of their own
            self._tally += [np.stack([census.seconds, census.counts]), np.stack([named, 0 * named])]
            if len(self._tally) > 256:
                self._add_up()
        self.counted[numbers] = True
        seconds, counts = self._add_up()
        lows, highs = np.r_[self.lows[~self.counted], seconds], np.r_[self.highs[~self.counted], seconds]
        self.firsts, self.lasts = spans.merged(lows, highs)
        self.sizes = np.bincount(self.at(lows), np.r_[self.rows[~self.counted], counts]).astype(np.int64)

    def _add_up(self) -> np.ndarray:
        seconds, counts = np.concatenate(self._tally, axis=1)
        seconds, which = np.unique(seconds, return_inverse=True)
        self._tally = [np.stack([seconds, np.bincount(which, counts).astype(np.int64)])]
        return self._tally[0]

    def at(self, seconds: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.lasts, seconds)

    def _across_cuts(self, max_rows: int) -> np.ndarray:
        """Give the row groups that hold a large block together at the places where it should be cut."""
        inside = np.flatnonzero(~self.counted)
        inside = inside[self.sizes[self.at(self.lows[inside])] > max_rows]
        inside = inside[np.argsort(self.lows[inside], kind="stable")]
        lows, highs = self.lows[inside], self.highs[inside]
        # Short of the limit, since each stretch also gets rows from the groups across its start.
        cuts = lows[np.diff(np.cumsum(self.rows[inside]) // max(0.8 * max_rows, 1), prepend=0) > 0]
        across = Seconds.covering(cuts, cuts).meet(lows + 1, highs) & (lows < highs)
        return inside[across if across.any() else lows < highs]

    def of_group(self, number: int) -> np.ndarray | slice:
        """Index the blocks in which a row group may have rows."""
        if number in self._listed:
            return self.at(self._listed[number])
        return slice(self.at(self.lows[number]), self.at(self.highs[number]) + 1)

    def families(self, as_of: int | None) -> np.ndarray:
        """Number the sets of blocks that must stay together, in order of time."""
        logs = np.flatnonzero([file.kind == ANNOTATION_TYPE for file, _ in self.groups])
        moves = move_links([self.groups[n] for n in logs], self.lows[logs], self.highs[logs], as_of)
        count, (one, other) = len(self.sizes), self.at(np.concatenate([*self.links, moves])).T
        if (one == other).all():
            return np.arange(count)
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(len(one), bool), (one, other)), (count, count))
        return columnar.group([csgraph.connected_components(graph, directed=False)[1]])

    def wanted_by(self, query: Query, view: View | None) -> list[np.ndarray]:
        """Mark, for each term of a query that can tell, the blocks in which it may find something."""
        named = _named_seconds(query, view).values()
        marks = [Seconds.covering(seconds, seconds).meet(self.firsts, self.lasts) for seconds in named]
        if query.collected is not None:
            marks.append(search.seconds_within(*query.collected).meet(self.firsts, self.lasts))
            for number, (file, group) in enumerate(self.groups):
                if file.kind == DATA_TYPE and search.may_be_collected(file, group, *query.collected):
                    marks[-1][self.of_group(number)] = True
        return marks


def _named_seconds(query: Query, view: View | None) -> dict[str, np.ndarray]:
    """Give the second of each of a query's ``udts`` and ``samples``."""
    found = {}
    if query.samples is not None:
        found["samples"] = np.array([spans.second_of(sample) for sample in query.samples], np.int64)
    if query.udts is not None and view is not None:
        entry_ids = np.array([view.contents.find(udt) for udt in query.udts], np.int64)
        found["udts"] = spans.binary_seconds(view.contents.binary_names(entry_ids))
    return found


def _pack(sizes: np.ndarray, max_rows: int) -> np.ndarray:
    """Number runs of items, each as long as fits."""
    ends, numbers, start = np.cumsum(sizes), np.zeros(len(sizes), np.int64), 0
    while start < len(sizes):
        stop = int(np.searchsorted(ends, ends[start] - sizes[start] + max_rows, "right"))
        start = max(stop, start + 1)
        numbers[start : start + 1] = 1
    return np.cumsum(numbers)


def as_one(source: Source) -> Partition:
    """Give the partition that is all of a source."""
    if isinstance(source, PartitionSource):
        return source.partition
    plan = source.everything
    pieces = tuple(replace(Piece.of(file), groups=tuple(plan[file]), answers=True) for file in source.files)
    types = common_types(source.of_kind(ANNOTATION_TYPE), ANNOTATION_SCHEMA)
    rows = sum(file.footer.metadata.num_rows for file in source.files)
    settings = replace(source, files=())
    return Partition(source_token(source), source.label, settings, types, ALL_SECONDS, pieces, rows)


def _cut(source: Source, whole: Partition, blocks: _Blocks, owner: np.ndarray) -> list[Partition]:
    """Make the partitions. ``owner`` has the partition of each block, or -1."""
    count = int(owner.max(initial=-1)) + 1
    taken: list[dict[CrabFile, list[tuple[int, int, int]]]] = [{} for _ in range(count)]
    for number, (file, group) in enumerate(blocks.groups):
        owners = np.unique(owner[blocks.of_group(number)])
        for partition in (real := owners[owners >= 0].tolist()):
            taken[partition].setdefault(file, []).append((group, len(owners), len(real)))
    first_log = source.of_kind(ANNOTATION_TYPE)[:1]
    first_data = source.of_kind(DATA_TYPE)[:1]
    rowless = [file for file, groups in source.everything.items() if not groups]
    before = dict(zip(source.files, whole.pieces, strict=True))
    rank = {file: place for place, file in enumerate(source.files)}
    owned: list[list[tuple[int, int]]] = [[] for _ in range(count + 1)]
    for run in columnar.runs(owner):
        owned[owner[run.start]].append((int(blocks.firsts[run.start]), int(blocks.lasts[run.stop - 1])))
    sizes, partitions, answered = np.bincount(owner + 1, blocks.sizes)[1:], [], set()
    for number, files in enumerate(taken):
        # With a file of each kind that the whole has, a partition opens as the whole does.
        kinds = {file.kind for file in files}
        more = [file for file in first_log + first_data if file.kind not in kinds] + rowless * (number == 0)
        pieces = []
        for file in sorted({*files, *more}, key=rank.__getitem__):
            piece, own = before[file], files.get(file, [])
            shared, scattered = set(piece.shared), set(piece.scattered)
            pieces.append(
                replace(
                    piece,
                    groups=tuple(group for group, _, _ in own),
                    shared=tuple(g for g, owners, _ in own if owners > 1 or g in shared),
                    scattered=tuple(g for g, _, real in own if real > _SHARERS or g in scattered),
                    answers=piece.answers and file not in answered and bool(own or not piece.groups),
                )
            )
            if pieces[-1].answers:
                answered.add(file)
        seconds = Seconds(tuple(owned[number])) & whole.seconds
        partitions.append(replace(whole, seconds=seconds, pieces=tuple(pieces), rows=int(sizes[number])))
    return partitions


def _narrowed(query: Query, view: View | None, partitions: Sequence[Partition]) -> list[Query]:
    """Give each partition the query with only its own UDTs and samples."""
    queries = [query] * len(partitions)
    for term, seconds in _named_seconds(query, view).items():
        names: Any = columnar.objects(getattr(query, term))
        own: list[dict[str, Any]] = [{term: tuple(names[part.seconds.hold(seconds)])} for part in partitions]
        queries = [replace(query, **terms) for query, terms in zip(queries, own, strict=True)]
    return queries


def plan(
    source: Source,
    queries: Sequence[Query],
    view: View | None,
    max_rows: int | None = None,
    linked: bool = True,
) -> list[Selected]:
    """Cut a selection into partitions, in order of time. ``view`` is needed if a query names UDTs.

    Partitions that are not ``linked`` hold each row once, but may split an entry or a move.
    """
    max_rows = MAX_ROWS if max_rows is None else max_rows
    if not isinstance(max_rows, numbers.Integral) or isinstance(max_rows, bool) or max_rows < 1:
        raise InvalidError(f"max_rows must be a whole number from 1 up, not {quoted(max_rows)}")
    whole = as_one(source)
    if whole.rows <= max_rows and all(query == Query(where=query.where) for query in queries):
        return [(whole, tuple(queries))]
    blocks = _Blocks(source, max_rows)
    family = blocks.families(source.as_of) if linked else np.arange(len(blocks.sizes))
    sizes = np.bincount(family, blocks.sizes)
    kept = sizes > 0
    marks = [whole.seconds.meet(blocks.firsts, blocks.lasts)]
    for wanted in marks + [mark for query in queries for mark in blocks.wanted_by(query, view)]:
        kept &= np.bincount(family, wanted) > 0
    owner = np.full(len(sizes), -1)
    owner[kept] = _pack(sizes[kept], max_rows)
    whole = replace(whole, kinds=whole.kinds or stated_kinds(source))
    partitions = _cut(source, whole, blocks, owner[family])
    narrowed = [_narrowed(query, view, partitions) for query in queries]
    return [(part, tuple(own[number] for own in narrowed)) for number, part in enumerate(partitions)]
