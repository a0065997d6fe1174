"""From Raven to CRAB."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, UnknownError, quoted
from crab_xarray.interop import _sound, base
from crab_xarray.interop.raven._read import BEGIN, END, FILES, POSITIONS, first_given, joined, read_tables
from crab_xarray.interop.raven._sequence import Sounds

_SCORES = ("score", "confidence", "probability")


def _with_origin(table: pd.DataFrame, predicted: bool) -> pd.DataFrame:
    """Mark what a machine labelled. In a table that we exported, a label that was changed is a person's."""
    marked = pd.Series(predicted, table.index)
    if "predicted" in table and pd.api.types.is_bool_dtype(table["predicted"]):
        guess = first_given(table, "predicted_label", "label").fillna("").astype(str)
        marked |= table["predicted"].fillna(False).astype(bool) & (guess == table["label"].fillna(""))
    elif "predicted" in table:
        table = table.rename(columns={"predicted": "field_predicted"})
    scores = [n for n in table if n.lower() in _SCORES and pd.api.types.is_numeric_dtype(table[n])]
    if predicted and scores and "score" not in table:
        table = table.rename(columns={scores[0]: "score"})
    return table.assign(predicted=marked)


def to_crab(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    dep: Deposit | None = None,
    udt: str | bytes | None = None,
    media: str | os.PathLike[str] | None = None,
    sounds: Sequence[str] = (),
    annotator: str | None = None,
    label_column: str | None = None,
    label_field: str = "label",
    predicted: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import selections as regions, with their band and their other columns as fields.

    A selection goes on the sound that its row names, or else on the one with whose stem the table's name
    starts. One that crosses into the next sound becomes a region on each.

    Parameters
    ----------
    source : str or path
        A table, or a folder or zip archive of them.
    target : str or path
        A deposit's folder or, with ``dep``, a new annotation file.
    dep : Deposit, optional
        The deposit that has the sounds. Without it they are stored too, unchanged.
    udt : str or bytes, optional
        The entry of ``dep`` that all selections go on.
    media : str or path, optional
        The sound, or the folder or archive of the sounds, if they do not lie with the tables.
    sounds : list of str, optional
        The names or UDTs of the sounds that were open together, in order, for tables without offsets.
    annotator : str, optional
        An email address or ORCID, for rows that have none in a column ``Annotator``.
    label_column : str, optional
        As for `read`.
    label_field : str, default "label"
        The field that gets the label.
    predicted : bool, default False
        A detector made the table, so its labels never replace a person's. A column ``Score``,
        ``Confidence`` or ``Probability`` becomes ``score``.
    encoding : str, optional
    decimal : {".", ","}, optional
        As for `read`.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the files done and their total.

    Returns
    -------
    Report
    """
    sounds = [os.fspath(name) for name in ([sounds] if isinstance(sounds, str) else sounds)]
    if sounds and udt is not None:
        raise InvalidError("udt= names one sound and sounds= several; give only one of them")
    options: dict[str, Any] = {"dep": dep, "udt": udt, "media": media, "annotator": annotator}
    options |= {"label_field": label_field, "storage_options": storage_options, "progress": progress}
    with base.Import("Raven", source, target, kinds=["sound"], **options) as job:
        tables = read_tables(job.files, label_column, encoding, decimal, job.losses)
        names = {file: (first_given(t, *FILES[:2]), first_given(t, *FILES[2:])) for file, t in tables.items()}
        stated = [name for pair in names.values() for column in pair for name in column.dropna().unique()]
        unnamed = [file.path for file, (begin, _) in names.items() if begin.isna().any() or begin.empty]
        job.store_media([*sounds, *stated, *unnamed], prefix=True)
        if None in (order := list(job.match(sounds))):
            raise UnknownError(
                f"{job.files.label}: no one sound is named {quoted(sounds[order.index(None)])}"
            )
        own = dict(zip(tables, _sound.paired(job, list(tables)), strict=True))
        known, taken, placed = Sounds(job.entries, job.losses), set(job.match(stated)) | set(own.values()), []
        for file in job.steps(list(tables)):
            begin, end = (
                pd.Series(job.match(column), dtype=object).where(column.notna()) for column in names[file]
            )
            frame = tables[file].assign(udt=begin.where(names[file][0].notna(), own[file]))
            if udt is None:
                frame = known.place(frame, end, order, taken, file.label)
                frame["file"] = first_given(frame, *FILES[:2]).fillna(file.path)
            placed.append(frame.drop(columns=list(POSITIONS), errors="ignore"))
        if udt is None:
            _sound.count_unread(job, tables, f"are no text with the columns {BEGIN} and {END}")
        job.add(_with_origin(joined(placed), predicted))
    return job.report
