"""What a deposit's files hold, once the catalogue and the log are read and joined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations.log import Log, tidy_log
from crab_xarray.annotations.replay import Replay
from crab_xarray.deposit.catalogue import Catalogue, build_catalogue, read_rows, udt_times
from crab_xarray.errors import CrabError, InvalidError, UnknownError, naming, warn
from crab_xarray.spec import keys
from crab_xarray.spec import udt as udts
from crab_xarray.spec.columns import ANNOTATION_TYPE, DATA_TYPE, FIELD, plain, valid
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import MANY_ROWS, concurrently

Plan = Mapping[CrabFile, Sequence[int]]  # the row groups to read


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


@dataclass(frozen=True)
class Fault:
    """A row that cannot be used."""

    file: str
    row: int
    udt: str | None
    cause: str
    kind: str
    entity: int

    def __str__(self) -> str:
        what = f"entry {self.udt}" if self.kind == DATA_TYPE else f"annotation of entry {self.udt}"
        return f"{self.file}: {what} (row {self.row}): {self.cause}"


def read_log_rows(file: CrabFile, groups: Sequence[int]) -> pa.Table:
    with naming(file.label):
        names = [name for name in file.footer.leaves if not name.startswith("__index_level_")]
        return tidy_log(file.footer.read(names, groups))


def _row_numbers(file: CrabFile, groups: Sequence[int]) -> np.ndarray:
    metadata = file.footer.metadata
    counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    return np.flatnonzero(np.repeat(np.isin(np.arange(len(counts)), groups), counts))


class Contents:
    """The rows of a plan. An *entity* is all the rows, of data and of annotation, that share a UDT."""

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source = source
        data = [file for file in source.of_kind(DATA_TYPE) if plan.get(file)]
        logs = source.of_kind(ANNOTATION_TYPE)

        def read(file: CrabFile) -> pa.Table:
            return (read_rows if file.kind == DATA_TYPE else read_log_rows)(file, plan.get(file, []))

        large = any(file.footer.metadata.num_rows > MANY_ROWS for file in plan)
        tables = concurrently(read, data + logs, source.remote or large)
        parts = [(file, plan[file], table) for file, table in zip(data, tables, strict=False)]
        numbers = [_row_numbers(file, plan.get(file, [])) for file in logs]
        self.texts, self.binaries = (
            plain(pa.chunked_array([c for table in tables for c in table[name].chunks], kind))
            for name, kind in (("udt", pa.string()), ("udt_bin", pa.binary()))
        )

        def check() -> None:
            self.catalogue: Catalogue = build_catalogue(parts, source.prefixes, source.verify)
            self.log = Log(tables[len(data) :], [file.label for file in logs], numbers)
            self._ordered = self.log.ordered(source.as_of)

        # Both are long on many rows, and both mostly release the GIL.
        jobs = [partial(keys.identities, self.texts, self.binaries), check]
        self.entities, _ = concurrently(call, jobs, len(self.texts) > MANY_ROWS)
        self.entity, self.log_entity = np.split(self.entities, [len(self.catalogue)])
        self.count = int(self.entities.max(initial=-1)) + 1

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.log, self.log_entity, self._ordered)

    @cached_property
    def usable(self) -> np.ndarray:
        """The sound data rows, with each repeated row once."""
        entries = self.catalogue.entries
        rows = np.delete(np.arange(len(entries)), list(self.catalogue.faults))
        if len(rows) == len(entries) and self.entity.max(initial=-1) + 1 == len(rows):
            return rows
        same = keys.group([self.entity, keys.encode(entries.sha256)[0], entries.layout, *entries.extents.T])
        first = keys.first_of(same, rows=rows)
        # A copy that holds its own data is better than one that points elsewhere.
        held = keys.first_of(same, rows=rows[~valid(entries.uri)[rows]])
        return np.where(held >= 0, held, first)[first >= 0][np.argsort(first[first >= 0])]

    @cached_property
    def _naming_rows(self) -> np.ndarray:
        # Data names an entry. Failing that the log does, in an order that no file name affects.
        found = keys.first_of(self.entities, self.count)
        for rows in (len(self.catalogue) + self._ordered, self.usable):
            first = keys.first_of(self.entities[rows], self.count)
            found[first >= 0] = rows[first[first >= 0]]
        return found

    def names(self, entities: np.ndarray) -> pa.Array:
        """Give the UDT text of entities."""
        return self.texts.take(self._naming_rows[entities])

    def binary_names(self, entities: np.ndarray) -> pa.Array:
        return self.binaries.take(self._naming_rows[entities])

    def udt_times(self, entities: np.ndarray) -> np.ndarray:
        return udt_times(self.binary_names(entities))

    def _index(self, column: pa.Array) -> dict[str | bytes, int]:
        codes, distinct = keys.encode(column)
        return dict(zip(distinct.to_pylist(), self.entities[keys.first_of(codes)].tolist(), strict=True))

    @cached_property
    def _by_text(self) -> dict[str | bytes, int]:
        return self._index(self.texts)

    @cached_property
    def _by_binary(self) -> dict[str | bytes, int]:
        return self._index(self.binaries)

    @cached_property
    def _by_hashed_text(self) -> dict[bytes | None, int]:
        return {udts.try_binary(text): entity for text, entity in self._by_text.items()}

    def find(self, udt: str | bytes) -> int | None:
        """Give the entity that a UDT in any form names."""
        if isinstance(udt, str) and (entity := self._by_text.get(udt)) is not None:
            return entity
        if (binary := udts.try_binary(udt)) is None:
            return None
        entity = self._by_binary.get(binary)
        return self._by_hashed_text.get(binary) if entity is None else entity

    @cached_property
    def faults(self) -> list[Fault]:
        entries, log = self.catalogue.entries, self.log
        found = []
        for i, cause in sorted(self.catalogue.faults.items()):
            home = entries.homes[entries.home[i]]
            row = home.first_row + int(entries.row[i])
            found.append(
                Fault(home.file.label, row, entries.udt[i].as_py(), cause, DATA_TYPE, self.entity[i])
            )
        for i, cause in sorted(log.faults.items()):
            place = (log.labels[log.file[i]], int(log.row[i]), log.columns["udt"][i].as_py())
            found.append(Fault(*place, cause, ANNOTATION_TYPE, self.log_entity[i]))
        return found


@dataclass(frozen=True, eq=False)
class View:
    """A selection from `Contents`: entities in order, with their data rows and their regions."""

    contents: Contents
    entities: np.ndarray
    rows: np.ndarray
    regions: np.ndarray

    @classmethod
    def whole(cls, contents: Contents) -> View:
        with_data = contents.entity[contents.usable]
        with_data = with_data[np.sort((first := keys.first_of(with_data))[first >= 0])]
        others = np.delete(np.arange(contents.count), with_data)
        if len(others):
            others = others[pc.sort_indices(contents.names(others)).to_numpy()]
        everything = cls(contents, others, contents.usable, np.arange(len(contents.replay)))
        return everything.keep(np.r_[with_data, others])

    def places(self, entities: np.ndarray) -> np.ndarray:
        """Give each entity's place in a list, or -1."""
        place = np.full(self.contents.count, -1)
        place[entities] = np.arange(len(entities))
        return place

    def keep(self, entities: np.ndarray, sort_rows: bool = False) -> View:
        """Keep these entities, in this order."""
        place = self.places(entities)

        def kept(items: np.ndarray, owners: np.ndarray, sort: bool) -> np.ndarray:
            rank = place[owners[items]]
            return items[rank >= 0][keys.stable_order(rank[rank >= 0]) if sort else slice(None)]

        rows = kept(self.rows, self.contents.entity, sort_rows)
        return View(
            self.contents, entities, rows, kept(self.regions, self.contents.replay.region_entity, True)
        )

    def ranks(self, groups: np.ndarray | None = None) -> np.ndarray:
        """Rank each row among its entity's renditions, within groups if given; the largest is 0."""
        owner = self.contents.entity[self.rows]
        owner = keys.group([owner] if groups is None else [owner, groups])
        if owner.max(initial=-1) + 1 == len(owner):
            return np.zeros(len(owner), np.int64)
        entries = self.contents.catalogue.entries
        digest = keys.byte_matrix(entries.sha256.take(self.rows), 32).view(">u8")[:, 0]
        samples = entries.extents[self.rows].prod(axis=1)
        order = np.lexsort([digest, -entries.nbytes[self.rows], -samples, owner])
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.arange(len(order)) - keys.first_of(owner[order])[owner[order]]
        return ranks

    @cached_property
    def default_row(self) -> np.ndarray:
        """For each entity of the contents, the row of its largest selected rendition, or -1."""
        rows = self.rows[self.ranks() == 0]
        found = np.full(self.contents.count, -1)
        found[self.contents.entity[rows]] = rows
        return found

    @property
    def default_rows(self) -> np.ndarray:
        return (rows := self.default_row[self.entities])[rows >= 0]

    def misfits(self, regions: np.ndarray, ndim: np.ndarray) -> np.ndarray:
        """Tell which regions are bounded on an axis that their entry does not have."""
        boxes = self.contents.replay.boxes
        if boxes.lower.shape[1] <= ndim.min(initial=boxes.lower.shape[1]):
            return np.zeros(len(regions), bool)
        beyond = np.arange(boxes.lower.shape[1]) >= ndim[:, None]
        return (beyond & ~boxes[regions].whole_axes).any(axis=1)

    def faults(self) -> list[Fault]:
        selected = self.places(self.entities) >= 0
        return [fault for fault in self.contents.faults if selected[fault.entity]]

    def warn_of_faults(self) -> None:
        if faults := self.faults():
            count = "1 bad row is" if len(faults) == 1 else f"{len(faults):,} bad rows are"
            warn(f"{count} left out; Deposit.verify() lists them. The first: {faults[0]}")

    def explain_absence(self, entity: int) -> CrabError:
        """Give the error for an entity that has no usable data row."""
        for fault in self.contents.faults:
            if fault.entity == entity and fault.kind == DATA_TYPE:
                return InvalidError(str(fault))
        name = self.contents.names(np.array([entity]))[0]
        return UnknownError(f"{self.contents.source.label}: entry {name} has annotations but no data here")
