"""What a deposit's files hold, once the catalogue and the log are read and joined."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations.log import REPEATED, Log, tidy_log
from crab_xarray.annotations.replay import Replay
from crab_xarray.deposit.capacity import check_fit, release_memory
from crab_xarray.deposit.catalogue import Catalogue, build_catalogue, read_rows
from crab_xarray.deposit.names import FORMS, Names
from crab_xarray.errors import (
    BadRowWarning,
    CrabError,
    InvalidError,
    RenditionWarning,
    UnknownError,
    naming,
    warn,
)
from crab_xarray.model import columnar
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, FIELD, joined, valid
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import MANY_ROWS, concurrently

Plan = Mapping[CrabFile, Sequence[int]]  # the row groups to read
_GENERATIONS = 64  # of derived renditions, beyond which they rank alike; it also ends a cycle


@dataclass(frozen=True)
class Source:
    """The files of a deposit, and how they are to be read."""

    files: tuple[CrabFile, ...]
    as_of: int | None = None
    verify: bool = False
    prefixes: tuple[str, ...] | None = None

    def of_kind(self, kind: str) -> list[CrabFile]:
        return [file for file in self.files if file.kind == kind]

    @property
    def remote(self) -> bool:
        return any(file.footer.file.remote for file in self.files)

    @property
    def label(self) -> str:
        labels = sorted(
            {(file.root or file).label if len(self.files) > 1 else file.label for file in self.files}
        )
        return ", ".join(labels[:3]) + (", ..." if len(labels) > 3 else "")

    @property
    def field_names(self) -> list[str]:
        names = {name for file in self.of_kind(ANNOTATION_TYPE) for name in file.footer.leaves}
        return sorted(name.removeprefix(FIELD) for name in names if name.startswith(FIELD))

    @property
    def everything(self) -> Plan:
        return {file: file.row_groups for file in self.files}

    def read(self, file: CrabFile, groups: Sequence[int]) -> tuple[pa.Table, np.ndarray]:
        """Give the tidy rows of these row groups, and the ascending number of each in its file."""
        table = read_rows(file, groups, coded=True) if file.kind == DATA_TYPE else read_log_rows(file, groups)
        return table, _row_numbers(file, groups)

    def count_rows(self, plan: Plan) -> int:
        """Say how many rows `read` will give for a plan."""
        return sum(file.footer.metadata.row_group(g).num_rows for file in plan for g in plan[file])

    def field_types(self, name: str) -> set[pa.DataType]:
        """Give a field's types, leaving out files whose footers show that they have no value of it."""
        column = FIELD + name

        def may_hold(file: CrabFile, group: int) -> bool:
            statistics = file.footer.statistics(group, column)
            return statistics is None or statistics.num_values > 0

        return {
            file.footer.schema.field(column).type
            for file in self.of_kind(ANNOTATION_TYPE)
            if column in file.footer.leaves and any(may_hold(file, group) for group in file.row_groups)
        }

    @cached_property
    def warned(self) -> set[type]:
        """The kinds of warning that have been given, by this deposit or by any selection from it."""
        return set()


@dataclass(frozen=True)
class Fault:
    """A row that cannot be used."""

    file: str
    row: int
    udt: str | None
    cause: str
    kind: str
    entry_id: int

    def __str__(self) -> str:
        what = f"entry {self.udt}" if self.kind == DATA_TYPE else f"annotation of entry {self.udt}"
        return f"{self.file}: {what} (row {self.row}): {self.cause}"


def read_log_rows(file: CrabFile, groups: Sequence[int]) -> pa.Table:
    with naming(file.label):
        names = [name for name in file.footer.leaves if not name.startswith("__index_level_")]
        return tidy_log(file.footer.read(names, groups, REPEATED), coded=True)


def _row_numbers(file: CrabFile, groups: Sequence[int]) -> np.ndarray:
    metadata = file.footer.metadata
    counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    return np.flatnonzero(np.repeat(np.isin(np.arange(len(counts)), groups), counts))


def _read_each(source: Source, files: list[CrabFile], plan: Plan) -> Iterator[tuple[pa.Table, np.ndarray]]:
    def read(file: CrabFile) -> tuple[pa.Table, np.ndarray]:
        return source.read(file, plan.get(file, []))

    # Arrow reads a local file on its own threads, and each further thread would keep a heap of its own.
    return iter(concurrently(read, files)) if source.remote else map(read, files)


class Contents:
    """The rows of a plan: its catalogue and its log.

    Rows that share a UDT, as text or as bytes, share an *entry id*. The ids run from 0 to ``count``.
    """

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source = source
        data = [file for file in source.of_kind(DATA_TYPE) if plan.get(file)]
        logs = source.of_kind(ANNOTATION_TYPE)

        check_fit(source.label, count := source.count_rows(plan))
        found = list(_read_each(source, data, plan))
        names = self._names = Names([table for table, _ in found])
        parts = [
            (file, t.drop_columns(list(FORMS)), rows) for file, (t, rows) in zip(data, found, strict=True)
        ]
        del found
        release_memory(count)
        udt, udt_bin = names.first.values()
        self.catalogue: Catalogue = build_catalogue(parts, udt, udt_bin, source.prefixes, source.verify)
        del parts
        release_memory(count)

        tables, numbers, split = [], [], len(udt)
        for table, rows in _read_each(source, logs, plan):
            names.add(table)
            # The log asks only which rows have a UDT.
            tables.append(
                table.drop_columns(list(FORMS)).append_column(
                    "udt", pc.if_else(table["udt"].is_valid(), True, None)
                )
            )
            numbers.append(rows)

        def order_log() -> tuple[Log, np.ndarray]:
            forms = {form: partial(names.of, form, slice(split, None)) for form in FORMS}
            log = Log(tables, [file.label for file in logs], numbers, forms)
            tables.clear()
            return log, log.ordered(source.as_of)

        # Both are long on many rows, and mostly release the GIL. Beside data, memory matters more than time.
        jobs, threads = [names.ids, order_log], count > MANY_ROWS and not split
        self.entry_ids, (self.log, self._ordered) = concurrently(call, jobs, threads)
        release_memory(count)
        self.entry_id, self.log_entry_id = np.split(self.entry_ids, [len(self.catalogue)])
        self.count = int(self.entry_ids.max(initial=-1)) + 1

    @property
    def texts(self) -> pa.Array:
        """The UDT text of every data row, and then of every row of the log."""
        return self._names.of("udt")

    @property
    def binaries(self) -> pa.Array:
        return self._names.of("udt_bin")

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.log, self.log_entry_id, self._ordered)

    @cached_property
    def usable(self) -> np.ndarray:
        """The sound data rows, with each repeated row once."""
        data_rows = self.catalogue.data_rows
        rows = np.delete(np.arange(len(data_rows)), list(self.catalogue.faults))
        if len(rows) == len(data_rows) and self.entry_id.max(initial=-1) + 1 == len(rows):
            return rows
        same = columnar.group(
            [self.entry_id, columnar.encode(data_rows.sha256)[0], data_rows.layout, *data_rows.extents.T]
        )
        best = first = columnar.first_of(same, rows=rows)
        # A copy that holds its own data is better than one that points elsewhere, and an original better still.
        held, original = ~valid(data_rows.uri)[rows], ~valid(self.catalogue.derived_from)[rows]
        for preferred in (held, original, held & original):
            found = columnar.first_of(same, rows=rows[preferred])
            best = np.where(found >= 0, found, best)
        return best[first >= 0][np.argsort(first[first >= 0])]

    @cached_property
    def generation(self) -> np.ndarray:
        """For each data row, 0 for an original, and else one more than the rendition that it was made from."""
        derived_from, rows = self.catalogue.derived_from, self.usable
        generation = (derived := valid(derived_from)).astype(np.int8)
        rows = rows[derived[rows]]
        rows = rows[np.bincount(self.entry_id[rows])[self.entry_id[rows]] > 1]
        if len(rows):
            own = columnar.hex_text(self.catalogue.data_rows.sha256.take(rows), 32)
            digests = columnar.encode(joined([own, derived_from.take(rows)]))[0]
            pairs = columnar.group([np.tile(self.entry_id[rows], 2), digests])
            parent = columnar.first_of(pairs[: len(rows)], len(pairs))[pairs[len(rows) :]]
            children, parents = rows[parent >= 0], rows[parent[parent >= 0]]
            for _ in range(_GENERATIONS):
                generation[children] = generation[parents] + 1
        return generation

    @cached_property
    def _naming_rows(self) -> np.ndarray:
        # Data names an entry. Failing that the log does, in an order that no file name affects.
        found = columnar.first_of(self.entry_ids, self.count)
        for rows in (len(self.catalogue) + self._ordered, self.usable):
            first = columnar.first_of(self.entry_ids[rows], self.count)
            found[first >= 0] = rows[first[first >= 0]]
        return found

    def names(self, entry_ids: np.ndarray) -> pa.Array:
        """Give the UDT text of entries."""
        return self._names.of("udt", self._naming_rows[entry_ids])

    def binary_names(self, entry_ids: np.ndarray) -> pa.Array:
        return self._names.of("udt_bin", self._naming_rows[entry_ids])

    def udt_times(self, entry_ids: np.ndarray) -> np.ndarray:
        return columnar.udt_times(self.binary_names(entry_ids))

    def _index(self, column: pa.Array) -> dict[str | bytes, int]:
        codes, distinct = columnar.encode(column)
        return dict(zip(distinct.to_pylist(), self.entry_ids[columnar.first_of(codes)].tolist(), strict=True))

    @cached_property
    def _by_text(self) -> dict[str | bytes, int]:
        return self._index(self.texts)

    @cached_property
    def _by_binary(self) -> dict[str | bytes, int]:
        return self._index(self.binaries)

    @cached_property
    def _by_hashed_text(self) -> dict[bytes | None, int]:
        return {udts.try_binary(text): entry_id for text, entry_id in self._by_text.items()}

    def find(self, udt: str | bytes) -> int | None:
        """Give the entry that a UDT in any form names."""
        if isinstance(udt, str) and (entry_id := self._by_text.get(udt)) is not None:
            return entry_id
        if (binary := udts.try_binary(udt)) is None:
            return None
        entry_id = self._by_binary.get(binary)
        return self._by_hashed_text.get(binary) if entry_id is None else entry_id

    @cached_property
    def faults(self) -> list[Fault]:
        data_rows, log = self.catalogue.data_rows, self.log
        found = []
        for i, cause in sorted(self.catalogue.faults.items()):
            row_group = data_rows.row_groups[data_rows.row_group[i]]
            row = row_group.first_row + int(data_rows.row[i])
            found.append(
                Fault(row_group.file.label, row, data_rows.udt[i].as_py(), cause, DATA_TYPE, self.entry_id[i])
            )
        for i, cause in sorted(log.faults.items()):
            place = (log.labels[log.file[i]], int(log.row[i]), log.columns["udt"][i].as_py())
            found.append(Fault(*place, cause, ANNOTATION_TYPE, self.log_entry_id[i]))
        return found


@dataclass(frozen=True, eq=False)
class View:
    """A selection from `Contents`: entry ids in order, with their data rows and their regions."""

    contents: Contents
    entry_ids: np.ndarray
    rows: np.ndarray
    regions: np.ndarray

    @classmethod
    def whole(cls, contents: Contents) -> View:
        with_data = contents.entry_id[contents.usable]
        with_data = with_data[np.sort((first := columnar.first_of(with_data))[first >= 0])]
        others = np.delete(np.arange(contents.count), with_data)
        if len(others):
            others = others[pc.sort_indices(contents.names(others)).to_numpy()]
        everything = cls(contents, others, contents.usable, np.arange(len(contents.replay)))
        view = everything.keep(np.r_[with_data, others])
        release_memory(len(contents.entry_ids))
        return view

    def places(self, entry_ids: np.ndarray) -> np.ndarray:
        """Give each entry's place in a list, or -1."""
        place = np.full(self.contents.count, -1)
        place[entry_ids] = np.arange(len(entry_ids))
        return place

    def keep(self, entry_ids: np.ndarray, sort_rows: bool = False) -> View:
        """Keep these entries, in this order."""
        place = self.places(entry_ids)

        def kept(items: np.ndarray, owners: np.ndarray, sort: bool) -> np.ndarray:
            rank = place[owners[items]]
            return items[rank >= 0][columnar.stable_order(rank[rank >= 0]) if sort else slice(None)]

        rows = kept(self.rows, self.contents.entry_id, sort_rows)
        return View(
            self.contents, entry_ids, rows, kept(self.regions, self.contents.replay.region_entry_id, True)
        )

    def with_regions(self, regions: np.ndarray) -> View:
        return self if regions is self.regions else replace(self, regions=regions)

    def ranks(self, groups: np.ndarray | None = None) -> np.ndarray:
        """Rank each row among its entry's renditions, within groups if given: originals first, by size."""
        owner = self.contents.entry_id[self.rows]
        owner = columnar.group([owner] if groups is None else [owner, groups])
        if owner.max(initial=-1) + 1 == len(owner):
            return np.zeros(len(owner), np.int64)
        data_rows = self.contents.catalogue.data_rows
        digest = columnar.byte_matrix(data_rows.sha256.take(self.rows), 32).view(">u8")[:, 0]
        samples, generation = data_rows.extents[self.rows].prod(axis=1), self.contents.generation[self.rows]
        order = np.lexsort([digest, -data_rows.nbytes[self.rows], -samples, generation, owner])
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.arange(len(order)) - columnar.first_of(owner[order])[owner[order]]
        return ranks

    @cached_property
    def default_row(self) -> np.ndarray:
        """For each entry of the contents, the row of its first selected rendition, or -1."""
        rows = self.rows[self.ranks() == 0]
        found = np.full(self.contents.count, -1)
        found[self.contents.entry_id[rows]] = rows
        return found

    @property
    def default_rows(self) -> np.ndarray:
        return (rows := self.default_row[self.entry_ids])[rows >= 0]

    @cached_property
    def _rival(self) -> np.ndarray:
        """For each data row that is a default, another original of the same shape, or -1."""
        contents, data_rows = self.contents, self.contents.catalogue.data_rows
        default = self.default_row[contents.entry_id[self.rows]]
        others = (default != self.rows) & (contents.generation[self.rows] == 0)
        rows, default = self.rows[others], default[others]
        alike = (data_rows.extents[rows] == data_rows.extents[default]).all(axis=1)
        alike &= data_rows.ndim[rows] == data_rows.ndim[default]
        rival = np.full(len(data_rows), -1)
        rival[default[alike]] = rows[alike]
        return rival

    def warn_if_arbitrary(self, rows: np.ndarray | int) -> None:
        """Warn, once for a deposit, if one of these rows is the default by no more than chance."""
        source, data_rows = self.contents.source, self.contents.catalogue.data_rows
        if len(self.rows) < 2 or RenditionWarning in source.warned or not self._has_rivals:
            return
        rows = np.atleast_1d(rows)
        if len(tied := rows[self._rival[rows] >= 0]):
            pair = np.array([tied[0], self._rival[tied[0]]])
            taken, other = columnar.hex_text(data_rows.sha256.take(pair), 32).to_pylist()
            more = f" (as have {len(tied) - 1:,} more entries)" if len(tied) > 1 else ""
            warn(
                RenditionWarning,
                f"{data_rows.where(tied[0])} has two renditions of one shape{more}, and neither is marked as derived, "
                f"so the default is arbitrary. Choose with sha256={taken!r} (the default) or sha256={other!r}; "
                "Deposit.entries lists them all",
            )
            source.warned.add(RenditionWarning)

    @cached_property
    def _has_rivals(self) -> bool:
        return len(self.default_rows) < len(self.rows) and bool((self._rival >= 0).any())

    def misfits(self, regions: np.ndarray, ndim: np.ndarray) -> np.ndarray:
        """Tell which regions are bounded on an axis that their entry does not have."""
        boxes = self.contents.log.boxes
        if boxes.lower.shape[1] <= ndim.min(initial=boxes.lower.shape[1]):
            return np.zeros(len(regions), bool)
        beyond = np.arange(boxes.lower.shape[1]) >= ndim[:, None]
        return (beyond & ~boxes[self.contents.replay.drawn[regions]].whole_axes).any(axis=1)

    def faults(self) -> list[Fault]:
        selected = self.places(self.entry_ids) >= 0
        return [fault for fault in self.contents.faults if selected[fault.entry_id]]

    def warn_of_faults(self) -> None:
        if faults := self.faults():
            count = "1 bad row is" if len(faults) == 1 else f"{len(faults):,} bad rows are"
            warn(BadRowWarning, f"{count} left out; Deposit.verify() lists them. The first: {faults[0]}")

    def explain_absence(self, entry_id: int) -> CrabError:
        """Give the error for an entry that has no usable data row."""
        for fault in self.contents.faults:
            if fault.entry_id == entry_id and fault.kind == DATA_TYPE:
                return InvalidError(str(fault))
        name = self.contents.names(np.array([entry_id]))[0]
        return UnknownError(f"{self.contents.source.label}: entry {name} has annotations but no data here")
