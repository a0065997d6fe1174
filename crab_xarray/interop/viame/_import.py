"""Reading and importing VIAME CSV."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, MissingFileError
from crab_xarray.interop import base
from crab_xarray.interop._boxes import incoming
from crab_xarray.interop.viame import _parse

Path = str | os.PathLike[str]
Sheets = dict[base.SourceFile, _parse.Sheet]


def _sheets(files: base.Files, losses: base.Losses, fps: float | None, *spelling: str | None) -> Sheets:
    incoming.check_fps(fps)
    sheets = {}
    for file in files.find("*.csv"):
        if files.lone or _parse.is_viame(file):
            sheets[file] = _parse.parse(file, fps, *spelling)
        else:
            losses.count("CSV files do not start as VIAME's do, and are passed over", 1, file.label)
    for file in [] if files.lone else files.find("*.txt", "*.tsv", "*.xlsx", "*.xls", "*.ods"):
        if not file.name.lower().endswith((".txt", ".tsv")) or _parse.is_viame(file):
            losses.count("tables are not saved as .csv, and are passed over", 1, file.label)
    if not sheets:
        raise MissingFileError(f"{files.label}: holds no VIAME CSV file")
    return sheets


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def read(
    source: Path,
    *,
    fps: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read VIAME CSV files. No picture or video is needed.

    Parameters
    ----------
    source : str or path
        A CSV file, or a folder or zip archive that holds some.
    fps : float, optional
        The rate at which the frames count. The default is the one in the file's comments.
    encoding : str, optional
        The text's encoding, if it is not Unicode or Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row a box: ``file`` (missing where the row names none, as for video), ``frame`` (as the file
        counts), ``track``, ``x_start``, ``x_stop``, ``y_start``, ``y_stop`` (pixels, unrounded), and the
        ``label`` and ``score`` of the track's best class; then ``confidence``, ``length``, ``time_s`` and
        whatever else the rows hold. A track's attributes start with ``track_``. From a folder or an
        archive, ``table`` names each row's CSV file.
    """
    with base.Files(source, storage_options) as files, base.Losses("Reading VIAME") as losses:
        sheets = _sheets(files, losses, fps, encoding, decimal).items()
        return _joined([s.table if files.lone else s.table.assign(table=file.path) for file, s in sheets])


def _films(job: base.Import, sheets: Sheets) -> dict[base.SourceFile, base.SourceFile]:
    """Give a table that names no video the one whose stem starts its name, or else the only one with it."""
    apart = job.media is not job.files
    videos = [job.media.lone] if apart and job.media.lone else job.media.media("video")
    open_ = [file for file, sheet in sheets.items() if sheet.table["file"].isna().any() or sheet.table.empty]
    found = {}
    for file in open_:
        folder, stem = posixpath.dirname(file.path), file.stem.casefold()
        beside = [video for video in videos if posixpath.dirname(video.path) == folder] or videos
        named = [
            v
            for v in beside
            if stem.startswith(own := v.stem.casefold()) and not stem[len(own) :][:1].isalnum()
        ]
        named = [video for video in named if len(video.stem) == max(len(other.stem) for other in named)]
        if not named and len(beside) == 1:
            near = not apart and posixpath.dirname(beside[0].path) == folder
            rivals = [other for other in open_ if not near or posixpath.dirname(other.path) == folder]
            spoken_for = job.files.get(f"{beside[0].stem}.csv", file) is not None
            named = (
                beside
                if len(rivals) == 1 and not spoken_for and (near or apart or not job.files.lone)
                else []
            )
        if len(named) == 1:
            found[file] = named[0]
    return found


def _store(job: base.Import, sheets: Sheets, films: Mapping[base.SourceFile, base.SourceFile]) -> None:
    files = [
        *incoming.named_media(job, {n for s in sheets.values() for n in s.table["file"].dropna()}),
        *films.values(),
    ]
    # The other pictures of a sequence are its negative examples.
    folders = {posixpath.dirname(file.path) for file in files if file.kind == "picture"}
    folders |= {
        posixpath.dirname(file.path)
        for file, sheet in sheets.items()
        if sheet.table.empty and file not in films
    }
    if job.media is job.files or not job.media.lone:
        files += [file for file in job.media.media("picture") if posixpath.dirname(file.path) in folders]
    job.store_media(files=sorted(set(files), key=lambda file: file.path))


def _placed(
    job: base.Import, file: base.SourceFile, sheet: _parse.Sheet, film: base.SourceFile | None
) -> pd.DataFrame:
    table, folder = sheet.table, posixpath.dirname(file.path)
    unnamed = table["file"].isna().to_numpy()
    names = [posixpath.join(folder, name) if isinstance(name, str) else None for name in table["file"]]
    udts = incoming.match(job, names)
    if unnamed.any():
        own = job.match([film.path if film else posixpath.join(folder, file.stem)], prefix=True)
        own = (
            own if own[0] or not folder else job.match([folder])
        )  # DIVE's folders are named for their videos
        udts[unnamed] = own[0] if incoming.kinds_of(job, own)[0] == "video" else None
    rated = job.entries["rate"].where(job.entries["kind"] == "video").reindex(udts).notna().to_numpy()
    if (rated & table["time_s"].isna().to_numpy()).any():
        raise InvalidError(
            f"{file.label}: gives neither a frame rate nor exact times, and its frame numbers need not be the "
            "video's; give the rate at which it was annotated as fps="
        )
    return table.assign(
        udt=udts,
        file=table["file"].mask(unnamed, f"the video of {file.name}"),
        predicted=sheet.by_machine | (table["score"] < 1),
        confidence=table["confidence"].where(table["confidence"] != table["score"]),
    )


def to_crab(
    source: Path,
    target: Path,
    *,
    dep: Deposit | None = None,
    udt: str | bytes | None = None,
    media: Path | None = None,
    fps: float | None = None,
    annotator: str | None = None,
    predicted: bool | None = None,
    label_column: str | None = None,
    label_field: str = "label",
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import VIAME CSV files, with their pictures and videos or onto a deposit.

    Parameters
    ----------
    source : str or path
        A CSV file, or a folder or zip archive that holds some.
    target : str or path
        A deposit's folder or, with ``dep``, a new annotation file.
    dep : Deposit, optional
        The entries that the annotations go on. A video is found by the start of the file's name.
    udt : str or bytes, optional
        The one entry of ``dep`` that they all go on.
    media : str or path, optional
        Where the pictures or videos are, if not with the source.
    fps : float, optional
        The rate at which the frames of a video count. The default is the one in the file's comments.
    annotator : str, optional
        The email address or ORCID of whoever made the annotations.
    predicted : bool, optional
        Whether a machine made them. By default it made a detector's files, and rows that score below 1.
    label_column : str, optional
        The attribute that holds the label.
    label_field : str, default "label"
        The field that gets the label.
    encoding : str, optional
        The text's encoding, if it is not Unicode or Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    options: dict[str, Any] = {
        "annotator": annotator,
        "label_field": label_field,
        "storage_options": storage_options,
    }
    with base.Import(
        "VIAME",
        source,
        target,
        dep=dep,
        udt=udt,
        media=media,
        kinds=incoming.KINDS,
        progress=progress,
        **options,
    ) as job:
        sheets = _sheets(job.files, job.losses, fps, encoding, decimal)
        films = _films(job, sheets) if dep is None else {}
        if dep is None:
            _store(job, sheets, films)
        table = _joined([_placed(job, file, sheet, films.get(file)) for file, sheet in sheets.items()])
        seconds = np.array(table.pop("time_s"), float)
        incoming.add(job, table, label_column=label_column, predicted=predicted, seconds=seconds)
    return job.report
