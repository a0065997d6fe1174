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
from crab_xarray.annotations.queries import check_term, check_times
from crab_xarray.deposit import spans
from crab_xarray.deposit.capacity import fits
from crab_xarray.deposit.contents import Contents, Plan, Source, View
from crab_xarray.deposit.partition import PartitionSource
from crab_xarray.deposit.spans import Census, Seconds
from crab_xarray.errors import InvalidError, UnknownError, naming, quoted
from crab_xarray.model import columnar, columns
from crab_xarray.model import udt as udts
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, FIELD, flags
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import concurrently

Udt = str | bytes
Terms = tuple[tuple[str, Any], ...]
_IDENTITY = pa.schema({"udt": pa.string(), "udt_bin": pa.binary()})
FEW = 1000  # with more UDTs than this, searching costs more than it saves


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


def terms_of(source: Source, where: Mapping[str, Any] | None) -> Terms:
    """Give each field of a ``where`` with the values that it accepts, and warn of any that cannot match."""
    if not isinstance(where, Mapping | None):
        raise InvalidError(f"where must be a dict such as {{'score': slice(0.8, 1)}}, not {quoted(where)}")
    terms = []
    for given, wanted in (where or {}).items():
        check_term(name := field_name(source, given), source.field_types(name), wanted)
        terms.append((name, wanted if isinstance(wanted, slice) else list(fields.choices(wanted))))
    return tuple(terms)


@dataclass(frozen=True)
class Query:
    """The arguments of one `Deposit.select`."""

    udts: tuple[Udt, ...] | None = None
    samples: tuple[Udt, ...] | None = None
    collected: tuple[int, int] | None = None
    where: Terms = ()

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
            check_times(ends, start, stop)
            span = (columns.NO_TIME + 1 if start is None else start, 2**63 - 1 if stop is None else stop)
        samples = None if sample is None else tuple(as_udts(sample)[0])
        for item in samples or ():
            udts.binary_udt(item)
        return cls(None if udt is None else tuple(as_udts(udt)[0]), samples, span, terms_of(source, where))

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
        ends = [end for group in file.row_groups[:1] for end in spans.bounds(file, group, "udt", str) or ()]
        return any((compact := udts.try_compact(end)) and compact not in file.samples for end in ends)

    def may_be_in_group(self, file: CrabFile, group: int) -> bool:
        texts, binaries = spans.bounds(file, group, "udt", str), spans.bounds(file, group, "udt_bin", bytes)
        if binaries is None or binaries[1][:1] not in (b"\x02", b"\x03") or (self.texts and texts is None):
            return True
        forms: list[tuple[Any, Any]] = [(texts, text) for text in self.texts]
        forms += [(binaries, binary) for binary in self.binaries]
        forms += [(binaries, b"\x03" + binary[1:]) for binary in self.binaries if self.samples]
        return any(low[: len(value)] <= value <= high for (low, high), value in forms)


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
        file: [g for g in file.row_groups if len(hits.get((file, g), ())) or spans.may_move(file, g)]
        for file in source.files
    }


def seconds_within(start: int, stop: int) -> Seconds:
    """Give the seconds of UDTs whose own time may be in a range of microseconds."""
    return Seconds(((start // 10**6, (stop - 1) // 10**6),) if start < stop else ())


def may_be_collected(file: CrabFile, group: int, start: int, stop: int) -> bool:
    """Tell whether a row group of data may hold an entry of this range of times."""
    if (ends := spans.bounds(file, group, "last_modified", int | datetime.datetime)) is not None:
        return columns.parse_time(ends[0]) < stop and columns.parse_time(ends[1]) >= start
    span = spans.stated_span(file, group) if spans.is_all_null(file, group, "last_modified") else None
    return span is None or bool(seconds_within(start, stop).meet(*span))


def _may_hold(file: CrabFile, group: int, seconds: Seconds) -> bool:
    """Tell whether a row group of the log may have a row of these seconds, or a move."""
    if spans.may_move(file, group):
        return True
    if (span := spans.stated_span(file, group)) is not None:
        return bool(seconds.meet(*span))
    # With several instruments, or text that its writer cut short, the list is believed if statistics fit it.
    texts, binaries = spans.bounds(file, group, "udt", str), spans.bounds(file, group, "udt_bin", bytes)
    if not file.samples or texts is None or binaries is None:
        return True
    ends = {*map(udts.try_compact, binaries), *filter(None, map(udts.try_compact, texts))}
    return not ends <= file.samples or bool(seconds.hold(np.array([*map(udts.seconds, file.samples)])).any())


def _plan_by_time(source: Source, start: int, stop: int) -> tuple[Plan, Seconds]:
    """Find the data of a range of times, and the log of the seconds that its UDTs have."""
    plan = {
        file: [group for group in file.row_groups if may_be_collected(file, group, start, stop)]
        for file in source.of_kind(DATA_TYPE)
    }
    logs, found = source.of_kind(ANNOTATION_TYPE), list(seconds_within(start, stop).spans)
    stated = {(file, g): spans.stated_span(file, g) for file in plan for g in plan[file] if logs}
    found += filter(None, stated.values())
    for census in spans.each_group(Census.of, [group for group, span in stated.items() if span is None]):
        found += [(second, second) for second in np.r_[census.seconds, census.links.ravel()].tolist()]
    seconds = Seconds.covering([low for low, _ in found], [high for _, high in found])
    plan |= {file: [group for group in file.row_groups if _may_hold(file, group, seconds)] for file in logs}
    return plan, seconds


def _strays_from(view: View, seconds: Seconds) -> bool:
    """Tell whether either form of UDT in any row of the selected entries has another second."""
    contents = view.contents
    rows = np.flatnonzero(view.places(view.entry_ids)[contents.entry_ids] >= 0)
    found = spans.binary_seconds(contents.binaries.take(rows)), spans.text_seconds(contents.texts.take(rows))
    return not seconds.hold(np.concatenate(found)).all()


def rows_to_read(source: Source, queries: Sequence[Query]) -> int:
    """Estimate from the footers how many rows `load` reads."""
    first = queries[0] if queries else Query()
    groups = [(file, group) for file, own in source.everything.items() for group in own]
    if first.samples is not None and len(first.samples) <= FEW:
        wanted = _Wanted.of(first.samples, True)
        files = set(filter(wanted.may_be_in, source.files))
        groups = [g for g in groups if (g[0] in files and wanted.may_be_in_group(*g)) or spans.may_move(*g)]
    return sum(spans.rows_in(*group) for group in groups)


def applied(view: View, queries: Sequence[Query]) -> View:
    for query in queries:
        view = query.apply(view)
    return view


def _view(source: Source, plan: Plan, queries: Sequence[Query]) -> View:
    return applied(View.whole(Contents(source, plan)), queries)


def load(source: Source, queries: Sequence[Query]) -> View:
    """Read as little as the first query allows. Whenever that might change the answer, read it all."""
    if isinstance(source, PartitionSource):
        return applied(source.view(), queries)
    first = queries[0] if queries else Query()
    named = first.udts if first.udts is not None else first.samples
    plan = everything = source.everything
    seconds = None
    if sum(map(len, everything.values())) > 1:
        if named is not None and len(named) <= FEW:
            plan = _plan_by_udt(source, _Wanted.of(named, first.udts is None))
        elif first.collected is not None:
            plan, seconds = _plan_by_time(source, *first.collected)
    if plan != everything:
        try:
            view = _view(source, plan, queries)
        except UnknownError:
            if not fits(source.count_rows(everything)):  # else look everywhere: a footer's list may be wrong
                raise
        else:
            partial_log = any(plan[file] != everything[file] for file in source.of_kind(ANNOTATION_TYPE))
            linked = partial_log and (
                view.contents.replay.reaches_beyond(view.places(view.entry_ids) >= 0)
                or (seconds is not None and _strays_from(view, seconds))
            )
            seems_lost = source.of_kind(DATA_TYPE) and (view.default_row[view.entry_ids] < 0).any()
            if not linked and not seems_lost:
                return view
    return _view(source, everything, queries)
