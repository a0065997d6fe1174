"""Checking every row and every byte of a deposit, in bounded memory."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.catalogue import sample_bytes
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.entries import Entries
from crab_xarray.deposit.statistics import slabs
from crab_xarray.errors import in_context
from crab_xarray.spec import keys
from crab_xarray.spec.columns import ANNOTATION_TYPE, DATA_TYPE, LIST_KEYS, annotator_fault, valid
from crab_xarray.spec.layout import RAW

Problem = tuple[str, str, str, str | None, str]
Progress = Callable[[int, int], None]
COLUMNS = ["severity", "problem", "file", "udt", "message"]
_BATCH = 4096


def _check_entry(entries: Entries, i: int) -> Iterator[Problem]:
    file, udt = entries.homes[entries.home[i]].file.label, entries.udt[i].as_py()

    def problem(kind: str, error: Exception) -> Problem:
        return "error", kind, file, udt, str(in_context(error, "\0")).partition(": ")[2]

    try:
        blob = entries.blob(i)
        digest = blob._sha256()
    except Exception as error:
        yield problem("unreachable_uri" if entries.uri[i].is_valid else "unreadable_cell", error)
        return
    try:
        entries.check_hash(i, digest)
    except ValueError as error:
        yield problem("wrong_hash", error)
    try:
        decoder = entries.open(i, blob)
        try:
            if entries.layout_of(i).mime_type != RAW:
                for key in slabs([0] * entries.ndim[i], list(entries.shape(i)), 2**25):
                    decoder.read(key)
        finally:
            decoder.close()
    except Exception as error:
        yield problem("wrong_extents" if "extents" in str(error) else "undecodable", error)


def _sound_small_cells(entries: Entries, rows: np.ndarray) -> np.ndarray:
    """Check small raw cells a batch at a time; whatever fails is then looked at alone."""
    sound = np.zeros(len(rows), bool)
    places = np.flatnonzero(entries.is_small(rows))
    digests = entries.sha256.take(rows[places]).to_pylist()
    batches = entries.home[rows[places]] * 2**32 + np.cumsum(entries.size[rows[places]]) // 2**23
    for run in keys.runs(batches):
        some = rows[places[run]]
        chunk, sizes = entries.homes[entries.home[some[0]]].chunk, entries.size[some].tolist()
        assert chunk is not None
        try:
            cells = chunk.read(entries.row[some].tolist(), entries.before[some].tolist(), sizes)
        except (OSError, ValueError):
            continue
        sound[places[run]] = [
            cell is not None and len(cell) == size and digest in (None, hashlib.sha256(cell).digest())
            for cell, size, digest in zip(cells, sizes, digests[run], strict=True)
        ]
    return sound


def _check_data(view: View, progress: Progress) -> Iterator[Problem]:
    contents = view.contents
    entries = replace(contents.catalogue.entries, verify=False)
    # Repeated rows too: any copy may be the damaged one.
    chosen = view.places(view.entities)[contents.entity] >= 0
    chosen[list(contents.catalogue.faults)] = False
    rows = np.flatnonzero(chosen)
    for start in range(0, len(rows), _BATCH):
        some = rows[start : start + _BATCH]
        progress(start, len(rows))
        for place in np.flatnonzero(~_sound_small_cells(entries, some)).tolist():
            yield from _check_entry(entries, some[place])
            progress(start + place + 1, len(rows))
    progress(len(rows), len(rows))


def _check_footers(view: View) -> Iterator[Problem]:
    contents = view.contents
    entries = contents.catalogue.entries
    number = {file.footer.file.key: place for place, file in enumerate(contents.source.files)}
    logs = [number[file.footer.file.key] for file in contents.source.of_kind(ANNOTATION_TYPE)]
    homes = [number[home.file.key] for home in entries.homes]
    owners = np.r_[np.array(homes, np.int64)[entries.home], np.array(logs, np.int64)[contents.log.file]]
    binaries = contents.binaries
    codes, distinct = keys.encode(keys.binary_array(sample_bytes(binaries)))
    present: dict[int, set[bytes]] = {}
    for row in keys.first_of(keys.group([owners, codes]), rows=np.flatnonzero(valid(binaries))).tolist():
        if row >= 0:
            present.setdefault(owners[row], set()).add(distinct[codes[row]].as_py())
    counts = np.bincount(owners, minlength=len(contents.source.files))
    for place, file in enumerate(contents.source.files):
        key, found = LIST_KEYS[file.kind], present.get(place, set())
        listed = file.samples or frozenset()
        if key.encode() not in file.footer.keys:
            continue  # such a file is always searched
        if missing := found - listed:
            yield (
                "error",
                "wrong_footer_list",
                file.label,
                None,
                f"{key} lacks {len(missing)} of its rows' samples",
            )
        elif (spare := listed - found) and counts[place] == file.footer.metadata.num_rows:
            yield (
                "warning",
                "wrong_footer_list",
                file.label,
                None,
                f"{key} lists {len(spare)} samples that no row has",
            )


def _check_log(view: View) -> Iterator[Problem]:
    contents, replay, log = view.contents, view.contents.replay, view.contents.log
    rows = view.default_row[replay.region_entity[view.regions]]
    misfit = np.zeros(len(rows), bool)
    misfit[rows >= 0] = view.misfits(
        view.regions[rows >= 0], contents.catalogue.entries.ndim[rows[rows >= 0]]
    )
    checks = [
        ("warning", "pending_move", replay.pending[view.regions], "moves to a row that no file here holds"),
        ("warning", "region_without_data", rows < 0, "is on an entry that has no data here"),
        ("error", "misfit_region", misfit, "has more axes than its entry"),
    ]
    for severity, kind, marks, message in checks:
        found = replay.founder[view.regions[marks]]
        names = zip(
            log.columns["udt"].take(found).to_pylist(),
            keys.uuid_text(log.columns["uuid"].take(found)),
            strict=True,
        )
        for file, (udt, uuid) in zip(log.file[found], names, strict=True):
            yield severity, kind, log.labels[file], udt, f"region {uuid} {message}"

    codes, annotators = keys.encode(log.columns["annotator"])
    selected = np.flatnonzero(view.places(view.entities)[contents.log_entity] >= 0)
    for row in keys.first_of(keys.group([log.file, codes]), rows=selected).tolist():
        name = annotators[codes[row]].as_py() if row >= 0 else None
        if name is not None and (fault := annotator_fault(name)):
            yield (
                "warning",
                "malformed_annotator",
                log.labels[log.file[row]],
                log.columns["udt"][row].as_py(),
                fault,
            )


def verify(view: View, progress: Progress = lambda done, total: None) -> pd.DataFrame:
    problems: list[Problem] = [
        (
            "error",
            "bad_row" if f.kind == DATA_TYPE else "bad_annotation",
            f.file,
            f.udt,
            f"row {f.row}: {f.cause}",
        )
        for f in view.faults()
    ]
    problems += [*_check_footers(view), *_check_data(view, progress), *_check_log(view)]
    columns = list(zip(*problems, strict=True)) or [()] * len(COLUMNS)
    return pa.table([pa.array(column, pa.string()) for column in columns], COLUMNS).to_pandas()
