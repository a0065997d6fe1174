"""`merge`: many files as few, with the same entries, regions and history."""

from __future__ import annotations

import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.deposit.access import StoredDeposit, StoredRows, stored_rows
from crab_xarray.deposit.core import open_deposit
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import ExistsError, InvalidError, naming
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_SCHEMA, ANNOTATION_TYPE, DATA_SCHEMA, DATA_TYPE, plain
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging, staged_folder
from crab_xarray.storage.uris import NEARBY, scheme_of
from crab_xarray.writing.parquet import DataWriter, data_file, log_file

Progress = Callable[[int, int], None]
_OURS = re.compile(r"(data|annotations)(-\d+)?\.parquet")
_STEPS = 1000  # of progress, for each partition
_FEWEST_ROWS = 1024  # a row group is not ended early with fewer


def _custom_keys(files: Sequence[CrabFile]) -> dict[bytes, bytes]:
    """Gather the ``x_`` keys. Where files disagree, the further values go under numbered keys."""
    kept: dict[bytes, bytes] = {}
    for key, value in sorted(
        {item for file in files for item in file.footer.keys.items() if item[0][:2] == b"x_"}
    ):
        name, count = key, 1
        while kept.setdefault(name, value) != value:
            count += 1
            name = b"%s_%d" % (key, count)
    return kept


def _bring_along(writer: DataWriter, data_rows: DataRows, i: int, uri: str) -> str:
    """Copy a file that a row names by its path, which would not resolve from the new folder."""
    rule = data_rows.row_groups[data_rows.row_group[i]].uris
    with naming(data_rows.where(i)):
        try:
            blob = Blob(rule.resolve(uri).file())
        except OSError:
            if os.path.isabs(uri) or scheme_of(uri):
                return uri
            raise
        return writer.put_beside(blob, blob._sha256(), data_rows.layout_of(i).mime_type)


def _group_starts(table: pa.Table, enough: float) -> list[int]:
    """Choose where row groups start: at a new sample after ``enough`` rows, and sooner at a new instrument.

    Statistics on UDTs tell times only within one instrument.
    """
    samples = columnar.sample_bytes(plain(table["udt_bin"]))
    changes = samples[1:] != samples[:-1]
    other_instrument, starts = changes[:, :15].any(axis=1), [0]
    for row in np.flatnonzero(changes.any(axis=1)).tolist():
        if row + 1 - starts[-1] >= (_FEWEST_ROWS if other_instrument[row] else enough):
            starts.append(row + 1)
    return starts


class _Merged:
    """The files being written: one for each kind and each set of column types, open until ``stack`` ends."""

    def __init__(
        self,
        stored: StoredDeposit,
        stack: ExitStack,
        staging: Staging,
        name: Callable[[str], Iterator[Location]],
    ) -> None:
        self._stored, self._stack, self._staging = stored, stack, staging
        self._names = {DATA_TYPE: name("data"), ANNOTATION_TYPE: name("annotations")}
        self._writers: dict[tuple[str, pa.Schema], Any] = {}
        logged = sum(file.footer.metadata.num_rows for file in stored.files_of(ANNOTATION_TYPE))
        self._log_rows = min(max(logged // 64, _FEWEST_ROWS), 64 * _FEWEST_ROWS)

    def _writer(self, kind: str, schema: pa.Schema) -> Any:
        if (kind, schema) not in self._writers:
            more, make = (
                _custom_keys(self._stored.files_of(kind)),
                data_file if kind == DATA_TYPE else log_file,
            )
            file: Any = make(self._staging, next(self._names[kind]), schema, more)
            self._writers[kind, schema] = self._stack.enter_context(file)
        return self._writers[kind, schema]

    def ensure_a_file(self) -> None:
        """Let the merger of nothing open as an empty deposit."""
        if not self._writers:
            data = bool(self._stored.files_of(DATA_TYPE))
            self._writer(*((DATA_TYPE, DATA_SCHEMA) if data else (ANNOTATION_TYPE, ANNOTATION_SCHEMA)))

    def add_data(self, stored: StoredRows, progress: Progress) -> None:
        data_rows, columns, done = stored.data_rows, stored.data_columns(), 0
        described = ("mime_type", "numerical_format", "domain_types", "value_domain", "extents", "sha256")
        others = [fields.ranks(column) for name, column in columns.items() if name not in described]
        alike = columnar.group([data_rows.layout[stored.rows], *data_rows.extents[stored.rows].T, *others])
        seen: set[tuple[int, bytes | None]] = set()
        for places, variant in fields.variants(columns):
            table, rows = pa.table(variant), stored.rows[places]
            more = [column for column in table.schema if column.name not in DATA_SCHEMA.names]
            writer = self._writer(DATA_TYPE, pa.schema([*DATA_SCHEMA, *more]))
            records = (record for batch in table.to_batches(4096) for record in batch.to_pylist())
            starts = set(_group_starts(table, np.inf))
            for at, (row, cell) in enumerate(zip(records, stored.cells(rows), strict=True)):
                progress(done := done + 1, len(stored.rows))
                if at in starts:
                    writer.flush()
                # By content, so that a damaged copy cannot displace a sound one.
                key = (alike[places[at]], row["sha256"] if cell is None else hashlib.sha256(cell).digest())
                if key not in seen:
                    seen.add(key)
                    if cell is None and row["data_uri"] and scheme_of(row["data_uri"]) in NEARBY:
                        row["data_uri"] = _bring_along(writer, data_rows, rows[at], row["data_uri"])
                    writer.add(row, None if cell is None else Blob(cell))

    def add_log(self, stored: StoredRows) -> None:
        for _, variant in fields.variants(stored.log_columns()):
            table = pa.table(variant)
            for start, stop in itertools.pairwise([*_group_starts(table, self._log_rows), len(table)]):
                self._writer(ANNOTATION_TYPE, table.schema)(table[start:stop])


def _refuse_faults(stored: StoredDeposit, part: StoredRows, number: int) -> None:
    if part.faults:
        count = len(part.faults) + sum(
            len(stored.load(later).faults) for later in range(number + 1, len(stored))
        )
        raise InvalidError(f"merging would lose {count:,} bad rows. The first: {part.faults[0]}")


def _write(
    stored: StoredDeposit, staging: Staging, name: Callable[[str], Iterator[Location]], progress: Progress
) -> None:
    def add(number: int) -> None:
        _refuse_faults(stored, part := stored.load(number), number)
        if len(part.rows):
            before, total = number * _STEPS, len(stored) * _STEPS
            merged.add_data(part, lambda done, rows: progress(before + done * _STEPS // rows, total))
        merged.add_log(part)

    with ExitStack() as stack:
        merged = _Merged(stored, stack, staging, name)
        for number in range(len(stored)):
            add(number)
            progress((number + 1) * _STEPS, len(stored) * _STEPS)
        merged.ensure_a_file()


def merge_files(
    sources: Any, target: Any, overwrite: bool, options: Mapping[str, Any] | None, progress: Progress
) -> None:
    stored = stored_rows(open_deposit(sources, storage_options=options))
    place, written = Location.of(target, options), set()

    def into(folder: Location) -> Callable[[str], Iterator[Location]]:
        def names(stem: str) -> Iterator[Location]:
            for number in range(1, 2**31):
                written.add(name := f"{stem}.parquet" if number == 1 else f"{stem}-{number}.parquet")
                yield folder / name

        return names

    def only_file(stem: str) -> Iterator[Location]:
        while not written:
            written.add(stem)
            yield place
        raise InvalidError(
            f"{place.label}: these sources need more than one file; give a folder as the target"
        )

    if place.name.endswith(".parquet") and not place.is_folder():
        with Staging(overwrite) as staging:
            _write(stored, staging, only_file, progress)
    elif not (old := [Location(place.store, path) for path in place.children()] if place.exists() else []):
        with staged_folder(place) as folder, Staging() as staging:
            _write(stored, staging, into(folder), progress)
    elif not overwrite:
        raise ExistsError(
            f"{place.label}: is not empty; pass overwrite=True to replace the merged files in it"
        )
    else:
        with Staging(overwrite) as staging:
            _write(stored, staging, into(place), progress)
        for stale in old:
            if _OURS.fullmatch(stale.name) and stale.name not in written:
                stale.remove()


def merge(
    sources: Any,
    target: str | os.PathLike[str],
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Join deposits into as few files as can hold them, laid out for random access.

    Samples are written in order of time, in bounded memory. Repeated rows are dropped. Unknown columns
    and ``x_`` footer keys are kept, and files that rows name by a relative path are copied along. The sources
    are not changed.

    Parameters
    ----------
    sources : source or list of them
        As for `open_deposit`.
    target : str or path
        A folder, which gets ``data.parquet`` and ``annotations.parquet``, and numbered files when one
        column has types that cannot share a file. A ``.parquet`` path will do when one file is enough.
    overwrite : bool, default False
        Allow a folder that is not empty, and replace the files of those names in it.
    storage_options : dict, optional
        For fsspec, for the sources and the target alike.
    """
    merge_files(sources, target, overwrite, storage_options, lambda done, total: None)
