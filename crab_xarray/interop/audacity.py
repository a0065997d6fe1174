"""Audacity's label files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, MissingFileError, quoted
from crab_xarray.interop import _sound, base
from crab_xarray.interop._sound import BAND, COLUMNS, SOURCE

__all__ = ["from_crab", "read", "to_crab"]

_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[\d.,' \u2019\u00a0\u202f]*(e[-+]?\d+)?\s*", re.IGNORECASE)
_SEPARATORS = "\t;,|"


def _is_label(cells: list[str]) -> bool:
    return len(cells) > 1 and _NUMBER.fullmatch(cells[0]) is not None


def _fits(file: base.SourceFile) -> bool:
    """Tell labels from the other text files in a folder: wider tables, and prose."""
    text = base.read_text(file, limit=2**12)
    for separator in _SEPARATORS:
        rows = [cells for _, cells in base.split_rows(text, separator)][:30]
        labels = [cells for cells in rows if _is_label(cells)]
        narrow = sum(bool("".join(cells[3:]).strip()) for cells in labels) <= len(labels) / 2
        timed = any(_NUMBER.fullmatch(cells[1]) for cells in labels) or (separator == "\t" and labels == rows)
        if labels and narrow and timed and "begin time" not in text[:500].lower().partition("\n")[0]:
            return True
    return False


def _parse(file: base.SourceFile, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    above, rows = base.read_rows(file, _is_label, _SEPARATORS, encoding=encoding)
    # A title or a header may come first, but a damaged label must not pass for one.
    for cells in above:
        if (
            not rows
            or cells[0].strip() == "\\"
            or any(map(_NUMBER.fullmatch, cells[:2] if cells[1:] else []))
        ):
            raise InvalidError(
                f"{file.label}: {quoted(' '.join(cells))} is not a label: a start, an end and a text"
            )
    labels: list[tuple[int, list[str]]] = []
    bands: dict[int, tuple[int, list[str]]] = {}
    for line, cells in rows:
        while len(cells) > 1 and not cells[-1]:
            cells = cells[:-1]
        if cells[0].strip() != "\\":
            labels.append((line, cells))
        elif bands.setdefault(len(labels) - 1, (line, cells[1:]))[0] != line:
            raise InvalidError(f"{file.label}: line {line}: a label has a second line of frequencies")
    # Version 1.2 wrote a time and a text, and that text may be a number.
    old = all(len(cells) < 3 for _, cells in labels) and any(
        len(cells) < 2 or not _NUMBER.fullmatch(cells[1]) for _, cells in labels
    )
    labels = [(line, [cells[0], *cells] if old else cells) for line, cells in labels]
    labels = [(line, [*cells[:2], "\t".join(cells[2:])] if cells[2:] else cells) for line, cells in labels]
    # One table, so that the times and the frequencies show the decimal mark together.
    both = [(line, ["", "", "", *cells]) for line, cells in bands.values()]
    table = base.Table(file.label, ["start", "end", "text", "low", "high"], labels + both, decimal)
    start, stop, low, high = (table.numbers(name) for name in ("start", "end", "low", "high"))
    if len(bad := np.flatnonzero(~np.isfinite(start[: len(labels)]) | ~np.isfinite(stop[: len(labels)]))):
        raise table.fault(bad[0], "a label needs a start and an end")
    band = np.full((2, len(labels)), np.nan)
    band[:, list(bands)] = low[len(labels) :], high[len(labels) :]
    band[band < 0] = np.nan
    columns = {"start_s": start, "stop_s": stop, "label": table.text("text"), SOURCE: file.path}
    frame = pd.DataFrame(columns)[: len(labels)].assign(**dict(zip(BAND, band, strict=True)))
    return frame.assign(file=None, channel=pd.array([None] * len(frame), "Int64"))[[*COLUMNS, SOURCE]]


def _label_files(files: base.Files) -> list[base.SourceFile]:
    found = [
        f for f in files.find("*.txt") if files.lone or _fits(f) or not base.read_text(f, limit=99).strip()
    ]
    if not found:
        raise MissingFileError(f"{files.label}: holds no Audacity label file (*.txt)")
    return found


def read(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read label files, without their sounds.

    Parameters
    ----------
    source : str or path
        A label file, or a folder or zip archive of them.
    encoding : str, optional
        If the text is not Unicode or Windows-1252.
    decimal : {".", ","}, optional
        If the numbers do not show it.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row for each label: ``file`` and ``channel`` (both missing, since a label names neither),
        ``start_s``, ``stop_s``, ``low_freq_hz``, ``high_freq_hz``, ``label`` and ``source_file``.
    """
    with base.Files(source, storage_options) as files:
        return pd.concat([_parse(file, encoding, decimal) for file in _label_files(files)], ignore_index=True)


def to_crab(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    dep: Deposit | None = None,
    udt: str | bytes | None = None,
    media: str | os.PathLike[str] | None = None,
    annotator: str | None = None,
    label_field: str = "label",
    predicted: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import labels onto all channels of the sound with whose stem their file's name starts.

    A label without text gets the field ``source_file``, since its class is often in that name.

    Parameters
    ----------
    source : str or path
        A label file, or a folder or zip archive of them.
    target : str or path
        A deposit's folder or, with ``dep``, a new annotation file.
    dep : Deposit, optional
        The deposit that has the sounds. Without it they are stored too, unchanged.
    udt : str or bytes, optional
        The entry of ``dep`` that all labels go on.
    media : str or path, optional
        The sound, or the folder or archive of the sounds, if they do not lie with the labels.
    annotator : str, optional
        An email address or ORCID.
    label_field : str, default "label"
        The field that gets the text.
    predicted : bool, default False
        A detector made the labels, so they never replace a person's.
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
    options: dict[str, Any] = {"dep": dep, "udt": udt, "media": media, "annotator": annotator}
    options |= {"label_field": label_field, "storage_options": storage_options, "progress": progress}
    with base.Import("Audacity", source, target, kinds=["sound"], **options) as job:
        files = _label_files(job.files)
        tables = [_parse(file, encoding, decimal) for file in job.steps(files)]
        job.store_media([file.path for file in files], prefix=True)
        for number, (file, entry) in enumerate(zip(files, _sound.paired(job, files), strict=True)):
            name = pd.Series(file.name, tables[number].index).where(tables[number]["label"].isna())
            tables[number] = tables[number].assign(
                udt=entry, file=None if udt else file.path, source_file=name
            )
        if udt is None:
            _sound.count_unread(job, files, "hold no labels, or do not end in .txt")
        job.add(pd.concat(tables, ignore_index=True).assign(predicted=predicted), prefix=True)
    return job.report


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    label_field: str = "label",
    media: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Write a label file for each sound that has regions. Channels and other fields are not carried.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new folder or ``.zip``; for one sound, also a ``.txt`` file.
    label_field : str, default "label"
        The field that gives the text.
    media : bool, default False
        Write the sounds too.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the sounds done and their total.

    Returns
    -------
    Report
    """
    options: dict[str, Any] = {
        "label_field": label_field,
        "storage_options": storage_options,
        "progress": progress,
    }
    with base.Export("Audacity", dep, target, kinds=["sound"], suffixes=[".txt"], **options) as job:
        for entry, regions in _sound.by_sound(job, media):
            rows: list[list[Any]] = []
            for start, stop, low, high, label in regions[COLUMNS[2:]].itertuples(index=False):
                rows.append([start, stop, label])
                if low >= 0 or high >= 0:
                    rows.append(["\\", *(end if end >= 0 else -1.0 for end in (low, high))])
            job.write(f"{entry.stem}.txt", base.format_rows(rows, losses=job.losses))
            job.losses.count("labels lose their channel", regions["channel"].count(), entry.file)
        job.count_dropped(BAND)
    return job.report


def _recognise(files: base.Files) -> str | None:
    texts = [file for file in files.find("*.txt") if file.name.lower().endswith(".txt")]
    return _sound.described(texts, _fits, "label file")


FORMAT = base.Format("Audacity", to_crab, from_crab, _recognise)
