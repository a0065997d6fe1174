"""Checking every row and every byte of a deposit, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.deposit import spans
from crab_xarray.deposit.contents import Contents, Source, View
from crab_xarray.deposit.ordering import Ordering
from crab_xarray.deposit.partition import PartitionSource
from crab_xarray.deposit.sweep import Progress, Sweep
from crab_xarray.deposit.verify_data import Problem, check_data
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model import columnar
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, LIST_KEYS, annotator_fault, plain, valid
from crab_xarray.storage.checksums import check_pages
from crab_xarray.storage.crabfile import CrabFile

COLUMNS = ["severity", "problem", "file", "udt", "message"]
Placed = tuple[Any, Problem]  # with a key that orders it among those of its check, in any partition


def _split_files(source: Source) -> dict[CrabFile, bool]:
    """Give the files of which other partitions have a part, and whether this one answers for each."""
    pieces = source.pieces.items() if isinstance(source, PartitionSource) else ()
    return {file: own.answers for file, own in pieces if own.shared or list(own.groups) != file.row_groups}


def _answers_for(source: Source, file: CrabFile) -> bool:
    return not isinstance(source, PartitionSource) or source.pieces[file].answers


def _check_pages(source: Source) -> Iterator[Problem]:
    for file in source.files:
        with naming(file.label):
            for message in check_pages(file.footer) if _answers_for(source, file) else ():
                yield "error", "wrong_checksum", file.label, None, message


def _check_rows(view: View, ordering: Ordering) -> Iterator[Placed]:
    for fault in view.faults():
        kind = "bad_row" if fault.kind == DATA_TYPE else "bad_annotation"
        problem = ("error", kind, fault.file, fault.udt, f"row {fault.row}: {fault.cause}")
        yield (fault.kind != DATA_TYPE, ordering.row(fault.file, fault.row)), problem


def _loaded_samples(contents: Contents) -> tuple[dict[int, set[bytes]], np.ndarray]:
    """Give the samples that were read from each file, and how many rows."""
    data_rows = contents.catalogue.data_rows
    number = {file.footer.file.key: place for place, file in enumerate(contents.source.files)}
    logs = [number[file.footer.file.key] for file in contents.source.of_kind(ANNOTATION_TYPE)]
    row_groups = [number[row_group.file.key] for row_group in data_rows.row_groups]
    owners = np.r_[
        np.array(row_groups, np.int64)[data_rows.row_group], np.array(logs, np.int64)[contents.log.file]
    ]
    binaries = contents.binaries
    codes, distinct = columnar.encode(columnar.binary_array(sample_bytes(binaries)))
    present: dict[int, set[bytes]] = {}
    for row in columnar.first_of(
        columnar.group([owners, codes]), rows=np.flatnonzero(valid(binaries))
    ).tolist():
        if row >= 0:
            present.setdefault(owners[row], set()).add(distinct[codes[row]].as_py())
    return present, np.bincount(owners, minlength=len(contents.source.files))


def _stored_samples(file: CrabFile) -> set[bytes]:
    found: set[bytes] = set()
    for group in file.row_groups:
        binaries = plain(spans.read_standard(file, group)["udt_bin"]).drop_null()
        found.update(columnar.binary_array(sample_bytes(binaries)).unique().to_pylist())
    return found


def _check_footers(view: View, ordering: Ordering) -> Iterator[Placed]:
    source, (present, counts) = view.contents.source, _loaded_samples(view.contents)
    split = _split_files(source)
    for place, file in enumerate(source.files):
        key, listed = LIST_KEYS[file.kind], file.samples or frozenset()
        if key.encode() not in file.footer.keys:
            continue  # such a file is always searched
        if not _answers_for(source, file):
            continue
        found = _stored_samples(file) if file in split else present.get(place, set())
        if missing := found - listed:
            severity, message = "error", f"{key} lacks {len(missing)} of its rows' samples"
        elif (spare := listed - found) and (file in split or counts[place] == file.footer.metadata.num_rows):
            severity, message = "warning", f"{key} lists {len(spare)} samples that no row has"
        else:
            continue
        yield ordering.row(file.label), (severity, "wrong_footer_list", file.label, None, message)


def _check_entries(view: View, ordering: Ordering, progress: Progress) -> Iterator[Placed]:
    if not (problems := list(check_data(view, progress))):
        return
    data_rows, places = view.contents.catalogue.data_rows, {}
    named = pa.array({problem[3] for problem in problems}, data_rows.udt.type)
    rows = np.flatnonzero(pc.is_in(data_rows.udt, named).to_numpy(zero_copy_only=False))
    for row, place in zip(rows[::-1], ordering.data_rows(view.contents, rows[::-1]).tolist(), strict=True):
        places[data_rows.row_groups[data_rows.row_group[row]].file.label, data_rows.udt[row].as_py()] = place
    # An entry's renditions share a place, so they are listed together in the whole too.
    yield from sorted(((places.get(p[2:4], ordering.row(p[2])), p) for p in problems), key=itemgetter(0))


def _check_regions(view: View, ordering: Ordering) -> Iterator[Placed]:
    contents, replay, log = view.contents, view.contents.replay, view.contents.log
    rows = view.default_row[replay.region_entry_id[view.regions]]
    misfit = np.zeros(len(rows), bool)
    misfit[rows >= 0] = view.misfits(
        view.regions[rows >= 0], contents.catalogue.data_rows.ndim[rows[rows >= 0]]
    )
    checks = [
        ("warning", "pending_move", replay.pending[view.regions], "moves to a row that no file here holds"),
        ("warning", "region_without_data", rows < 0, "is on an entry that has no data here"),
        ("error", "misfit_region", misfit, "has more axes than its entry"),
    ]
    for number, (severity, kind, marks, message) in enumerate(checks):
        found = replay.naming_row[view.regions[marks]]
        for place, file, udt, uuid in zip(
            ordering.regions(view, np.flatnonzero(marks)),
            log.file[found],
            log.columns["udt"].take(found).to_pylist(),
            columnar.uuid_text(log.columns["uuid"].take(found)),
            strict=True,
        ):
            yield (number, place), (severity, kind, log.labels[file], udt, f"region {uuid} {message}")


def _malformed(
    label: str, annotators: pa.Array, udts: pa.Array, places: np.ndarray, rows: np.ndarray
) -> Iterator[Placed]:
    """Report the first of these rows of one file for each malformed annotator."""
    for first in columnar.first_of(columnar.encode(annotators.take(rows))[0]):
        name = annotators[rows[first]].as_py()
        if name is not None and (fault := annotator_fault(name)):
            udt = udts[rows[first]].as_py()
            yield int(places[first]), ("warning", "malformed_annotator", label, udt, fault)


def _check_annotators(view: View, ordering: Ordering, selected: bool) -> Iterator[Placed]:
    contents, log = view.contents, view.contents.log
    files, split = contents.source.of_kind(ANNOTATION_TYPE), {} if selected else _split_files(contents.source)
    rows = np.flatnonzero(view.places(view.entry_ids)[contents.log_entry_id] >= 0)
    places = ordering.log_rows(contents, rows)
    for run in columnar.runs(log.file[rows]):
        if (file := files[log.file[rows[run.start]]]) not in split:
            yield from _malformed(
                file.label, log.columns["annotator"], log.columns["udt"], places[run], rows[run]
            )
    for file in filter(split.get, files):
        start = ordering.row(file.label)
        for group in file.row_groups:
            table = spans.read_standard(file, group, ["annotator"])
            rows = np.arange(len(table))
            yield from _malformed(file.label, table["annotator"], table["udt"], start + rows, rows)
            start += len(table)


def _check(view: View, progress: Progress, ordering: Ordering, selected: bool) -> list[list[Placed]]:
    checks: list[Iterable[Placed]] = [
        _check_rows(view, ordering),
        _check_footers(view, ordering),
        _check_entries(view, ordering, progress),
        _check_regions(view, ordering),
        _check_annotators(view, ordering, selected),
    ]
    return [list(found) for found in checks]


def _check_all(sweep: Sweep, selected: bool) -> Iterator[Problem]:
    check = partial(_check, ordering=Ordering(sweep.source), selected=selected)
    told = set()
    for parts in zip(*sweep.each_with_progress(check), strict=True):
        placed = [item for part in parts for item in part]
        for _, problem in sorted(placed, key=itemgetter(0)) if len(parts) > 1 else placed:
            if problem[1] == "malformed_annotator":  # once for each file
                if (problem[2], problem[4]) in told:
                    continue
                told.add((problem[2], problem[4]))
            yield problem


def verify(source: Source, selected: bool, sweep: Callable[[], Sweep]) -> pd.DataFrame:
    """List the problems. Only of a whole source are the checksums of all pages read."""
    problems = [] if selected else list(_check_pages(source))
    try:
        problems += list(_check_all(sweep(), selected))
    except InvalidError:
        if not problems:  # a page that fails its checksum stops the catalogue from loading
            raise
    columns = list(zip(*problems, strict=True)) or [()] * len(COLUMNS)
    return pa.table([pa.array(column, pa.string()) for column in columns], COLUMNS).to_pandas()
