"""Checking every row and every byte of a deposit, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.contents import View
from crab_xarray.deposit.verify_data import Problem, Progress, check_data
from crab_xarray.model import columnar
from crab_xarray.model.columnar import sample_bytes
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, LIST_KEYS, annotator_fault, valid

COLUMNS = ["severity", "problem", "file", "udt", "message"]


def _check_footers(view: View) -> Iterator[Problem]:
    contents = view.contents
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
    for severity, kind, marks, message in checks:
        found = replay.naming_row[view.regions[marks]]
        names = zip(
            log.columns["udt"].take(found).to_pylist(),
            columnar.uuid_text(log.columns["uuid"].take(found)),
            strict=True,
        )
        for file, (udt, uuid) in zip(log.file[found], names, strict=True):
            yield severity, kind, log.labels[file], udt, f"region {uuid} {message}"

    codes, annotators = columnar.encode(log.columns["annotator"])
    selected = np.flatnonzero(view.places(view.entry_ids)[contents.log_entry_id] >= 0)
    for row in columnar.first_of(columnar.group([log.file, codes]), rows=selected).tolist():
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
    problems += [*_check_footers(view), *check_data(view, progress), *_check_log(view)]
    columns = list(zip(*problems, strict=True)) or [()] * len(COLUMNS)
    return pa.table([pa.array(column, pa.string()) for column in columns], COLUMNS).to_pandas()
