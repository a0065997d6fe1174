"""Selections, and ruling out files and row groups before they are read."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.deposit.contents import Contents, Plan, Source, View
from crab_xarray.errors import InvalidError, UnknownError, naming, quoted
from crab_xarray.model import columnar, columns
from crab_xarray.model import udt as udts
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, FIELD, NULL_UUID, flags
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import concurrently

Udt = str | bytes
_IDENTITY = pa.schema({"udt": pa.string(), "udt_bin": pa.binary()})
_FEW = 1000  # with more UDTs than this, searching costs more than it saves


def as_udts(given: Any) -> tuple[list[Udt], bool]:
    """Give one UDT or several as a list, and whether it was one."""
    if isinstance(given, str | bytes):
        return [given], True
    given = given.values if hasattr(given, "values") and not callable(given.values) else given
    given = given.tolist() if hasattr(given, "tolist") else given
    single = isinstance(given, str | bytes | bytearray | memoryview) or not isinstance(given, Iterable)
    items = [given] if single else list(given)
    for item in items:
        if not isinstance(item, str | bytes | bytearray | memoryview):
            raise InvalidError(f"{quoted(item)} is not a UDT; give text or bytes")
    return [item if isinstance(item, str) else bytes(item) for item in items], single


def unknown_udt(source: Source, udt: Udt) -> UnknownError:
    if udts.try_binary(udt) is None:
        return UnknownError(f"{source.label}: unknown UDT {quoted(udt)}, which is in no form of a UDT")
    name = udt if isinstance(udt, str) else udts.short_udt(udt)
    return UnknownError(f"{source.label}: unknown UDT {name}: no entry or annotation here has it")


def field_name(source: Source, name: str) -> str:
    """Give the field that a name means, with or without its prefix."""
    known = source.field_names
    for spelling in (name, name.removeprefix(FIELD)):
        if spelling in known:
            return spelling
    raise UnknownError(f"{source.label}: no field is named {quoted(name)}; the fields are {known}")


@dataclass(frozen=True)
class Query:
    """The arguments of one `Deposit.select`."""

    udts: tuple[Udt, ...] | None = None
    samples: tuple[Udt, ...] | None = None
    collected: tuple[int, int] | None = None
    where: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(
        cls, source: Source, udt: Any, sample: Any, collected: Any, where: Mapping[str, Any] | None
    ) -> Query:
        span = None
        if collected is not None:
            ends = (collected.start, collected.stop) if isinstance(collected, slice) else collected
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InvalidError(f"collected must be (start, stop), not {quoted(collected)}")
            start, stop = (None if end is None else columns.parse_time(end) for end in ends)
            span = (columns.NO_TIME + 1 if start is None else start, 2**63 - 1 if stop is None else stop)
        samples = None if sample is None else tuple(as_udts(sample)[0])
        for item in samples or ():
            udts.binary_udt(item)
        terms = tuple(
            (field_name(source, name), wanted if isinstance(wanted, slice) else fields.choices(wanted))
            for name, wanted in (where or {}).items()
        )
        return cls(None if udt is None else tuple(as_udts(udt)[0]), samples, span, terms)

    def apply(self, view: View) -> View:
        contents = view.contents
        if self.udts is not None:
            selected, found = view.places(view.entry_ids) >= 0, []
            for udt in self.udts:
                if (entry_id := contents.find(udt)) is None or not selected[entry_id]:
                    raise unknown_udt(contents.source, udt)
                found.append(entry_id)
            view = view.keep(np.array(list(dict.fromkeys(found)), np.int64), sort_rows=True)
        if self.samples is not None:
            rows = _Wanted.of(self.samples, True).matches(contents.texts, contents.binaries)
            view = _only(view, contents.entry_ids[rows])
        if self.collected is not None:
            start, stop = self.collected
            times = contents.catalogue.collected[view.rows]
            lost = view.entry_ids[view.default_row[view.entry_ids] < 0]
            guessed = contents.udt_times(lost)
            view = replace(view, rows=view.rows[(times >= start) & (times < stop)])
            view = _only(
                view, np.r_[contents.entry_id[view.rows], lost[(guessed >= start) & (guessed < stop)]]
            )
        if self.where:
            replay, regions = contents.replay, view.regions
            for name, wanted in self.where:
                regions = regions[fields.matches(replay.fields[name].take(regions), wanted)]
            view = _only(replace(view, regions=regions), replay.region_entry_id[regions])
        return view


def _only(view: View, entry_ids: np.ndarray) -> View:
    return view.keep(view.entry_ids[np.isin(view.entry_ids, entry_ids)])


@dataclass(frozen=True)
class _Wanted:
    """UDTs in both forms. As ``samples`` they stand for every element too."""

    texts: frozenset[str]
    binaries: frozenset[bytes]
    samples: bool

    @classmethod
    def of(cls, given: Iterable[Udt], samples: bool) -> _Wanted:
        texts = {udt for udt in given if isinstance(udt, str)}
        binaries = {binary for udt in given if (binary := udts.try_binary(udt))}
        if samples:
            texts, binaries = (
                set(filter(None, map(udts.sample_text, texts))),
                set(map(udts.compact_udt, binaries)),
            )
        return cls(frozenset(texts), frozenset(binaries), samples)

    def matches(self, texts: Any, binaries: Any) -> np.ndarray:
        texts, binaries = columns.plain(texts), columns.plain(binaries)
        if self.samples:
            binaries = columnar.binary_array(sample_bytes(binaries))
            texts = (
                pc.struct_field(pc.extract_regex(texts, udts.SAMPLE_PATTERN), [0]) if self.texts else texts
            )
        by_text = flags(pc.is_in(texts, pa.array(self.texts, pa.string())))
        return by_text | flags(pc.is_in(binaries, pa.array(self.binaries, pa.binary())))

    def may_be_in(self, file: CrabFile) -> bool:
        if file.samples is None or not file.samples.isdisjoint(udts.try_compact(b) for b in self.binaries):
            return True
        # A writer whose hashes disagree with its UDT text has a list that rules nothing out.
        ends = [end for group in file.row_groups[:1] for end in _bounds(file, group, "udt", str) or ()]
        return any((compact := udts.try_compact(end)) and compact not in file.samples for end in ends)

    def may_be_in_group(self, file: CrabFile, group: int) -> bool:
        texts, binaries = _bounds(file, group, "udt", str), _bounds(file, group, "udt_bin", bytes)
        if binaries is None or binaries[1][:1] not in (b"\x02", b"\x03") or (self.texts and texts is None):
            return True
        forms: list[tuple[Any, Any]] = [(texts, text) for text in self.texts]
        forms += [(binaries, binary) for binary in self.binaries]
        forms += [(binaries, b"\x03" + binary[1:]) for binary in self.binaries if self.samples]
        return any(low[: len(value)] <= value <= high for (low, high), value in forms)


def _bounds(file: CrabFile, group: int, name: str, kind: Any) -> tuple[Any, Any] | None:
    """Give a column's least and greatest value, if it has no nulls."""
    statistics = file.footer.statistics(group, name)
    try:
        if statistics is not None and statistics.has_min_max and statistics.null_count == 0:
            ends = (statistics.min, statistics.max)
            return ends if all(isinstance(end, kind) for end in ends) else None
    except (ValueError, OverflowError):
        pass
    return None


def _may_move(file: CrabFile, group: int) -> bool:
    if "discard_in_favour" not in file.footer.leaves:
        return False
    if pa.types.is_null(file.footer.schema.field("discard_in_favour").type):
        return False
    statistics = file.footer.statistics(group, "discard_in_favour")
    if statistics is None:
        return True
    if statistics.null_count == file.footer.metadata.row_group(group).num_rows:
        return False
    return not statistics.has_min_max or statistics.max_raw not in (b"", NULL_UUID)


def _plan_by_udt(source: Source, wanted: _Wanted) -> Plan:
    """Find the row groups with wanted rows, following rows whose other form of UDT leads to more."""
    seen: dict[tuple[CrabFile, int], pa.Table] = {}

    def look(job: tuple[CrabFile, list[int]]) -> None:
        file, groups = job
        with naming(file.label):
            table = columns.tidy(file.footer.read(_IDENTITY.names, groups), _IDENTITY)
        for group in groups:
            count = file.footer.metadata.row_group(group).num_rows
            seen[file, group], table = table.slice(0, count), table.slice(count)

    while True:
        jobs = [
            (file, [g for g in file.row_groups if (file, g) not in seen and wanted.may_be_in_group(file, g)])
            for file in source.files
            if wanted.may_be_in(file)
        ]
        concurrently(look, [job for job in jobs if job[1]], source.remote)
        hits = {
            place: table.filter(wanted.matches(table["udt"], table["udt_bin"]))
            for place, table in seen.items()
        }
        names = [
            name
            for table in hits.values()
            for column in table.columns
            for name in column.unique().to_pylist()
        ]
        wider = _Wanted.of([*wanted.texts, *wanted.binaries, *filter(None, names)], wanted.samples)
        if wider == wanted:
            break
        wanted = wider
    return {
        # A move may come from another entry's row, so rows that move are always read.
        file: [g for g in file.row_groups if len(hits.get((file, g), ())) or _may_move(file, g)]
        for file in source.files
    }


def _plan_by_time(source: Source, start: int, stop: int) -> Plan:
    def overlaps(file: CrabFile, group: int) -> bool:
        ends = (
            _bounds(file, group, "last_modified", int | datetime.datetime) if file.kind == DATA_TYPE else None
        )
        return ends is None or (columns.parse_time(ends[0]) < stop and columns.parse_time(ends[1]) >= start)

    return {file: [group for group in file.row_groups if overlaps(file, group)] for file in source.files}


def _view(source: Source, plan: Plan, queries: Sequence[Query]) -> View:
    view = View.whole(Contents(source, plan))
    for query in queries:
        view = query.apply(view)
    return view


def load(source: Source, queries: Sequence[Query]) -> View:
    """Read as little as the first query allows. Whenever that might change the answer, read it all."""
    first = queries[0] if queries else Query()
    named = first.udts if first.udts is not None else first.samples
    plan = everything = source.everything
    if sum(map(len, everything.values())) > 1:
        if named is not None and len(named) <= _FEW:
            plan = _plan_by_udt(source, _Wanted.of(named, first.udts is None))
        elif first.collected is not None:
            plan = _plan_by_time(source, *first.collected)
    if plan != everything:
        try:
            view = _view(source, plan, queries)
        except UnknownError:
            pass  # a footer's list may be wrong
        else:
            partial_log = any(plan[file] != everything[file] for file in source.of_kind(ANNOTATION_TYPE))
            linked = partial_log and view.contents.replay.reaches_beyond(view.places(view.entry_ids) >= 0)
            seems_lost = source.of_kind(DATA_TYPE) and (view.default_row[view.entry_ids] < 0).any()
            if not linked and not seems_lost:
                return view
    return _view(source, everything, queries)
