"""Checking that each entry's bytes are there, match their hash, and decode as the row declares."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from crab_xarray.deposit.contents import View
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.deposit.statistics import slabs
from crab_xarray.errors import ExtentsError, StorageError, in_context, is_data_fault
from crab_xarray.model import columnar
from crab_xarray.model.layout import RAW

Problem = tuple[str, str, str, str | None, str]
Progress = Callable[[int, int], None]
_BATCH = 4096


def _check_entry(data_rows: DataRows, i: int) -> Iterator[Problem]:
    file, udt = data_rows.row_groups[data_rows.row_group[i]].file.label, data_rows.udt[i].as_py()

    def problem(kind: str, error: Exception) -> Problem:
        if not is_data_fault(error):
            raise error
        return "error", kind, file, udt, str(in_context(error, "\0")).partition(": ")[2]

    unreadable = "unreachable_uri" if data_rows.uri[i].is_valid else "unreadable_cell"
    try:
        blob = data_rows.blob(i)
        digest = blob._sha256()
    except Exception as error:
        yield problem(unreadable, error)
        return
    try:
        data_rows.check_hash(i, digest)
    except ValueError as error:
        yield problem("wrong_hash", error)
    try:
        decoder = data_rows.open(i, blob)
        try:
            if data_rows.layout_of(i).mime_type != RAW:
                for key in slabs([0] * data_rows.ndim[i], list(data_rows.shape(i)), 2**25):
                    decoder.read(key)
            for text in decoder.disagreements(data_rows.layout_of(i).axes):
                yield "warning", "not_as_played", file, udt, text
        finally:
            decoder.close()
    except ExtentsError as error:
        yield problem("wrong_extents", error)
    except StorageError as error:  # the bytes may be sound
        yield problem(unreadable, error)
    except Exception as error:
        yield problem("undecodable", error)


def _sound_small_cells(data_rows: DataRows, rows: np.ndarray) -> np.ndarray:
    """Check small raw cells a batch at a time; whatever fails is then looked at alone."""
    sound = np.zeros(len(rows), bool)
    places = np.flatnonzero(data_rows.is_small(rows))
    digests = data_rows.sha256.take(rows[places]).to_pylist()
    batches = data_rows.row_group[rows[places]] * 2**32 + np.cumsum(data_rows.size[rows[places]]) // 2**23
    for run in columnar.runs(batches):
        some = rows[places[run]]
        chunk, sizes = data_rows.row_groups[data_rows.row_group[some[0]]].chunk, data_rows.size[some].tolist()
        assert chunk is not None
        try:
            cells = chunk.read(data_rows.row[some].tolist(), data_rows.before[some].tolist(), sizes)
        except (OSError, ValueError):
            continue
        sound[places[run]] = [
            cell is not None and len(cell) == size and digest in (None, hashlib.sha256(cell).digest())
            for cell, size, digest in zip(cells, sizes, digests[run], strict=True)
        ]
    return sound


def check_data(view: View, progress: Progress) -> Iterator[Problem]:
    contents = view.contents
    data_rows = replace(contents.catalogue.data_rows, verify=False)
    # Repeated rows too: any copy may be the damaged one.
    chosen = view.places(view.entry_ids)[contents.entry_id] >= 0
    chosen[list(contents.catalogue.faults)] = False
    rows = np.flatnonzero(chosen)
    for start in range(0, len(rows), _BATCH):
        some = rows[start : start + _BATCH]
        progress(start, len(rows))
        for place in np.flatnonzero(~_sound_small_cells(data_rows, some)).tolist():
            yield from _check_entry(data_rows, some[place])
            progress(start + place + 1, len(rows))
    progress(len(rows), len(rows))
