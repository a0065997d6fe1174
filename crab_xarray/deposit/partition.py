"""One partition: a small recipe that names its row groups, and the source that reads only its rows."""

from __future__ import annotations

import hashlib
import pickle
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pyarrow as pa

from crab_xarray.annotations.log import REPEATED, tidy_log
from crab_xarray.deposit.catalogue import SMALL_COLUMNS, read_rows
from crab_xarray.deposit.column_types import conformed
from crab_xarray.deposit.contents import Contents, Plan, Source, View
from crab_xarray.deposit.kinds import Kind
from crab_xarray.deposit.sorted_copy import ROW, SortedCopy
from crab_xarray.deposit.spans import Seconds, binary_seconds, rows_in
from crab_xarray.errors import naming
from crab_xarray.model.columns import DATA_TYPE, DISCARD, FIELD
from crab_xarray.model.limits import option
from crab_xarray.storage.cache import Cache
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.files import File
from crab_xarray.storage.parquet import read_footer
from crab_xarray.storage.sources import Location, concurrently

_FOOTER_GROWTH = 8  # parsed bytes for each stored byte
_FOOTERS = Cache(lambda: option("cache_bytes"))


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def source_token(source: Source) -> str:
    """Name all that decides what a source holds."""
    keys = [file.footer.file.key for file in source.files]
    return fingerprint(keys, source.as_of, source.verify, source.prefixes)


@dataclass(frozen=True)
class Piece:
    """What a partition takes from one file. The footer does not travel with it.

    ``shared`` row groups also hold other rows, and ``scattered`` ones those of many partitions. Of all the
    pieces of a file, one ``answers`` for what is wrong with the file as a whole.
    """

    file: File
    kind: str
    place: Location | None
    root: Location | None
    groups: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()
    scattered: tuple[int, ...] = ()
    answers: bool = False
    opened: CrabFile | None = field(default=None, compare=False)

    @classmethod
    def of(cls, file: CrabFile) -> Piece:
        return cls(file.footer.file, file.kind, file.place, file.root, opened=file)

    def __reduce__(self) -> tuple[Any, ...]:
        rows = (self.groups, self.shared, self.scattered, self.answers)
        return Piece, (self.file, self.kind, self.place, self.root, *rows)

    def open(self, whole: str) -> CrabFile:
        """Read the footer, and keep it for the other partitions of the ``whole``."""
        if self.opened is not None:
            return self.opened
        with naming(self.file.label):
            make = partial(read_footer, self.file)
            footer = _FOOTERS.get((whole, self.file.key), make, lambda f: _FOOTER_GROWTH * len(f.raw))
        return CrabFile(footer, self.kind, self.place, self.root)


def _unpack(packed: bytes) -> Partition:
    return Partition(**pickle.loads(zlib.decompress(packed)))


@dataclass(frozen=True, eq=False)
class Partition:
    """All the rows of some seconds. No entry and no move reaches outside them.

    ``whole`` and ``label`` are those of the source that it was cut from, and ``settings`` is that source
    without its files. ``types`` has every open column of the whole log, so all partitions have equal fields.
    ``kinds`` are those that the footers of the whole show.
    """

    whole: str
    label: str
    settings: Source
    types: pa.Schema
    seconds: Seconds
    pieces: tuple[Piece, ...]
    rows: int
    kinds: tuple[Kind, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # Paths repeat nearly all of each other.
        return _unpack, (zlib.compress(cloudpickle.dumps(vars(self))),)

    @property
    def token(self) -> str:
        return fingerprint(self.whole, self.seconds)

    @property
    def field_names(self) -> list[str]:
        return sorted(name.removeprefix(FIELD) for name in self.types.names if name.startswith(FIELD))

    def open(self, skipped: Collection[str] = ()) -> PartitionSource:
        """Read the footers. The ``skipped`` columns will not be read."""
        remote = any(piece.file.remote and piece.opened is None for piece in self.pieces)
        files = tuple(concurrently(lambda piece: piece.open(self.whole), list(self.pieces), remote))
        pieces = dict(zip(files, self.pieces, strict=True))
        how = self.settings.as_of, self.settings.verify, self.settings.prefixes
        return PartitionSource(files, *how, partition=self, pieces=pieces, skipped=frozenset(skipped))

    def all_but(self, fields: Collection[str]) -> set[str]:
        """Name the columns that play no part in which regions there are, nor in these fields."""
        kept = {prefix + name for name in fields for prefix in (FIELD, DISCARD)}
        return {*self.types.names, "sha256", "annotation_software"} - kept

    def emptied(self) -> Partition:
        """Give a partition with the same fields and no rows."""
        bare = [Piece(p.file, p.kind, p.place, p.root, opened=p.opened) for p in self.pieces]
        pieces = tuple({piece.kind: piece for piece in bare}.values())
        return replace(self, seconds=Seconds(()), pieces=pieces, rows=0)


def row_numbers(file: CrabFile, groups: Sequence[int]) -> np.ndarray:
    edges = np.cumsum([0, *(rows_in(file, group) for group in range(max(groups, default=-1) + 1))])
    return np.concatenate([np.zeros(0, np.int64), *(np.arange(edges[g], edges[g + 1]) for g in groups)])


@dataclass(frozen=True, kw_only=True)
class PartitionSource(Source):
    """A partition whose footers are read.

    It gives only its own rows of the log. A row group of data that two partitions share is given whole, since
    the sizes of all its rows tell where each cell lies; `view` leaves the others out.
    """

    partition: Partition
    pieces: dict[CrabFile, Piece]
    skipped: frozenset[str]

    @property
    def label(self) -> str:
        return self.partition.label

    @property
    def field_names(self) -> list[str]:
        return self.partition.field_names

    @property
    def everything(self) -> Plan:
        return {file: list(piece.groups) for file, piece in self.pieces.items()}

    def count_rows(self, plan: Plan) -> int:
        # Of the row groups that it shares, it holds only data that is not scattered in full.
        others = sum(
            rows_in(file, group)
            for file, piece in self.pieces.items()
            if file.kind == DATA_TYPE
            for group in set(piece.shared) - set(piece.scattered)
        )
        return min(super().count_rows(plan), self.partition.rows + others)

    def _numbered(self, file: CrabFile, names: Sequence[str], coded: bool, groups: Sequence[int]) -> pa.Table:
        if file.kind == DATA_TYPE:
            table = read_rows(file, groups, names, coded)
        else:
            with naming(file.label):
                table = tidy_log(file.footer.read(names, groups, REPEATED if coded else ()), coded)
        return table.append_column(ROW, pa.array(row_numbers(file, groups)))

    def rows(
        self, file: CrabFile, groups: Sequence[int], wanted: Collection[str], coded: bool = False
    ) -> tuple[pa.Table, np.ndarray]:
        """Read some columns, tidy, and give each row's number in its file. See `read_rows` for ``coded``."""
        piece, partition = self.pieces[file], self.partition
        names = tuple(
            name for name in file.footer.leaves if name in wanted and not name.startswith("__index_level_")
        )
        scattered = sorted(set(groups) & set(piece.scattered))
        read = partial(self._numbered, file, names, coded and not scattered)
        table = read(sorted(set(groups) - set(scattered)))
        if piece.shared and file.kind != DATA_TYPE:
            table = self._own(table)
        if scattered:
            copy = SortedCopy.of(partition.whole, self.skipped)
            # Threads that start at different row groups share the work of copying.
            turned = np.roll(scattered, hash(partition.seconds) % len(scattered)).tolist()
            parts = [
                copy.rows((piece.file.key, g, names), partial(read, [g]), partition.seconds) for g in turned
            ]
            table = pa.concat_tables([table, self._own(pa.concat_tables(parts))])
            table = table.take(np.argsort(table[ROW].to_numpy()))
        return table.drop_columns(ROW), table[ROW].to_numpy()

    def read(self, file: CrabFile, groups: Sequence[int]) -> tuple[pa.Table, np.ndarray]:
        if file.kind == DATA_TYPE:
            return self.rows(file, groups, set(SMALL_COLUMNS) - self.skipped, coded=True)
        table, numbers = self.rows(file, groups, set(file.footer.leaves) - self.skipped, coded=True)
        return conformed(
            table, pa.schema(c for c in self.partition.types if c.name not in self.skipped)
        ), numbers

    def _own(self, table: pa.Table) -> pa.Table:
        return table.filter(self.partition.seconds.hold(binary_seconds(table["udt_bin"])))

    def view(self) -> View:
        contents = Contents(self, self.everything)
        view = View.whole(contents)
        if not any(piece.shared and piece.kind == DATA_TYPE for piece in self.pieces.values()):
            return view
        own = self.partition.seconds.hold(binary_seconds(contents.binary_names(view.entry_ids)))
        return view.keep(view.entry_ids[own])
