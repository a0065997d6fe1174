"""Reading and importing YOLO label sets."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError
from crab_xarray.interop import base
from crab_xarray.interop._boxes import incoming, views
from crab_xarray.interop.yolo import _parse
from crab_xarray.interop.yolo._parse import Names

Path = str | os.PathLike[str]
_FRACTIONS = ["x_centre", "y_centre", "width", "height"]
_PREDICTED_FRAME = re.compile(r"(.+)_([1-9]\d{0,11})")


def _root(source: Path, names: Names | None) -> tuple[Path, Names | None]:
    """A YAML file stands for its folder, since the paths in it are so often wrong."""
    if _parse.is_yaml(text := os.fspath(source)):
        return os.path.dirname(text) or os.curdir, source if names is None else names
    return source, names


def _boxes(
    files: base.Files,
    names: Names | None,
    task: str | None,
    encoding: str | None,
    options: Any,
    losses: base.Losses,
) -> tuple[list[base.SourceFile], pd.DataFrame]:
    """Give the label files, and their boxes as fractions, with the label file's path as ``file``."""
    _parse.check_task(task)
    given = None if names is None else _parse.given_classes(names, encoding, options)
    declared = {} if given else _parse.classes_by_folder(files, encoding)
    labels, lines = _parse.label_files(files), []
    for file in labels:
        if found := _parse.lines_of(file, encoding):
            classes = given or _parse.classes_for(file, declared)
            lines += [(line, classes) for line in found]
    if lines and not given and not declared:
        losses.add(
            "no data.yaml or classes.txt names the classes, so the labels are their numbers; give names="
        )
    reading = _parse.Reading(lines, task)
    records = [{"file": line.file.path} | reading.record(line, classes) for line, classes in lines]
    return labels, incoming.as_table(records, files.label)


def _pictures(labels: list[base.SourceFile], media: base.Files, own: bool) -> dict[str, base.SourceFile]:
    """Give each label file's picture: the one at its own path, or else the only one that no other has."""
    pictures = [media.lone] if media.lone and not own else media.media("picture")
    by_key = {_parse.key_of(file.path): file for file in pictures}
    found = {file.path: by_key[key] for file in labels if (key := _parse.key_of(file.path)) in by_key}
    taken, free = set(found.values()), {}  # type: ignore[var-annotated]
    for file in pictures:
        if file not in taken:
            free.setdefault(file.stem.casefold(), []).append(file)
    for file in labels:
        fitting = [] if file.path in found else free.get(file.stem.casefold(), [])
        folders = set(file.path.split("/")[:-1]) - {"labels"}
        fitting = [one for one in fitting if folders & set(one.path.split("/"))] if fitting[1:] else fitting
        if len(fitting) == 1:
            found[file.path] = fitting[0]
    return found


def read(
    source: Path,
    *,
    media: Path | None = None,
    names: Names | None = None,
    task: str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a YOLO label set. Only the headers of its pictures are read, for their sizes.

    Parameters
    ----------
    source : str or path
        A folder, a zip archive, a ``data.yaml`` or one label file.
    media : str or path, optional
        Where the pictures are, if not with the source.
    names : path, sequence of str or dict, optional
        The class names, or a ``data.yaml`` or ``classes.txt`` that has them. The default is the set's own.
    task : {"detect", "segment"}, optional
        Whether a line of seven numbers is a tracked box or a triangle, where the set does not show it.
    encoding : str, optional
        The text's encoding, if it is not Unicode or Windows-1252.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row a box: ``file``, ``frame``, ``track``, ``x_start``, ``x_stop``, ``y_start``, ``y_stop``
        (pixels, unrounded), ``label`` and ``score``; then ``class``, any ``segmentation`` or ``keypoints`` as
        JSON text, and the box as fractions: ``x_centre``, ``y_centre``, ``width`` and ``height``. Without
        its picture, a row has the label file as ``file``, and no pixels.
    """
    source, names = _root(source, names)
    with ExitStack() as stack:
        files = stack.enter_context(base.Files(source, storage_options))
        around = files if media is None else stack.enter_context(base.Files(media, storage_options))
        losses = stack.enter_context(base.Losses("Reading YOLO"))
        labels, table = _boxes(files, names, task, encoding, storage_options, losses)
        pictures, changes, sized = _pictures(labels, around, media is None), [], np.zeros(len(table), bool)
        for path, rows in table.groupby("file", sort=False).indices.items():
            found = None
            if path in pictures:
                with pictures[path].open() as handle:
                    found = views.header(handle)
            if found:
                changes.append((rows, views.Change((1, 1), views.turned(*found), 1)))
                sized[rows] = True
            else:
                losses.count(
                    "boxes have no pixels, since no picture gives their size (see media=)", len(rows), path
                )
    low, high = np.split(table[views.CORNERS].to_numpy(), 2, axis=1)
    table = table.assign(
        **dict(zip(_FRACTIONS, np.c_[(low + high) / 2, high - low].round(15).T, strict=True))
    )
    table = views.apply(table, changes)
    for name in {*views.CORNERS, "segmentation", "keypoints"} & set(table):
        table[name] = table[name].where(sized)
    return table.assign(
        file=table["file"].map(lambda path: pictures[path].path if path in pictures else path)
    )


def _frame_of(name: str) -> tuple[str, int] | None:
    """Read ``dive_frame_000012`` as counting from 0, and a predictor's ``dive_13`` as counting from 1."""
    found = _PREDICTED_FRAME.fullmatch(posixpath.basename(name))
    return incoming.frame_in(name) or (found and (found[1], int(found[2]) - 1))


def _places(job: base.Import, names: dict[str, str]) -> pd.DataFrame:
    """Give for each label file the picture, or else the frame of video, that it is about."""
    udts, framed = incoming.match(job, list(names.values())), [_frame_of(name) for name in names.values()]
    films = job.match([named and named[0] for named in framed])
    kinds = zip(incoming.kinds_of(job, udts), incoming.kinds_of(job, films), strict=True)
    rows = [
        (film, *named) if named and kind != "picture" and other == "video" else (udt, name, None)
        for name, udt, film, named, (kind, other) in zip(
            names.values(), udts, films, framed, kinds, strict=True
        )
    ]
    return pd.DataFrame(rows, list(names), ["udt", "file", "frame"], object).astype({"frame": "Int64"})


def to_crab(
    source: Path,
    target: Path,
    *,
    dep: Deposit | None = None,
    udt: str | bytes | None = None,
    media: Path | None = None,
    names: Names | None = None,
    task: str | None = None,
    fps: float | None = None,
    annotator: str | None = None,
    predicted: bool | None = None,
    label_column: str | None = None,
    label_field: str = "label",
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import a YOLO label set, with its pictures or onto a deposit.

    Parameters
    ----------
    source : str or path
        A folder, a zip archive, a ``data.yaml`` or one label file.
    target : str or path
        A deposit's folder or, with ``dep``, a new annotation file.
    dep : Deposit, optional
        The entries that the annotations go on.
    udt : str or bytes, optional
        The one entry of ``dep`` that they all go on.
    media : str or path, optional
        Where the pictures or videos are, if not with the source.
    names : path, sequence of str or dict, optional
        The class names, or a ``data.yaml`` or ``classes.txt`` that has them. The default is the set's own.
    task : {"detect", "segment"}, optional
        Whether a line of seven numbers is a tracked box or a triangle, where the set does not show it.
    fps : float, optional
        The rate at which the frames in the files' names count. The default is the video's own.
    annotator : str, optional
        The email address or ORCID of whoever made the annotations.
    predicted : bool, optional
        Whether a machine made them. By default it made those that have a confidence below 1.
    label_column : str, optional
        ``"class"`` takes the class's number as the label.
    label_field : str, default "label"
        The field that gets the label.
    encoding : str, optional
        The text's encoding, if it is not Unicode or Windows-1252.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    incoming.check_fps(fps)
    source, names = _root(source, names)
    options: dict[str, Any] = {
        "annotator": annotator,
        "label_field": label_field,
        "storage_options": storage_options,
    }
    with base.Import(
        "YOLO",
        source,
        target,
        dep=dep,
        udt=udt,
        media=media,
        kinds=incoming.KINDS,
        progress=progress,
        **options,
    ) as job:
        labels, table = _boxes(job.files, names, task, encoding, storage_options, job.losses)
        pictures = _pictures(labels, job.media, media is None)
        named = {
            f.path: pictures[f.path].path if f.path in pictures else _parse.key_of(f.path) for f in labels
        }
        if dep is None:
            films = incoming.named_media(job, [found[0] for found in map(_frame_of, named.values()) if found])
            # In a set, a picture without a label file is a negative example.
            stills = list(pictures.values()) if job.files.lone else job.media.media("picture")
            stills = [job.media.lone] if media is not None and job.media.lone else stills
            job.store_media(files=list(dict.fromkeys([*stills, *(f for f in films if f.kind == "video")])))
        places = _places(job, named)
        lost = places["file"][places["udt"].isna() & ~places.index.isin(table["file"])]
        if len(lost) == len(places) > 0 and dep is not None:
            raise InvalidError(f"{job.files.label}: none of its label files matches an entry")
        job.losses.count("label files without boxes match no entry", len(lost), min(lost, default=""))
        places = places.loc[table["file"]].reset_index(drop=True)
        table = table.assign(**places, predicted=table["score"] < 1)
        table = table if label_column == "class" else table.drop(columns="class", errors="ignore")
        seconds = table["frame"].to_numpy(float, na_value=np.nan) / (fps or np.nan)
        incoming.add(
            job, table, label_column=label_column, predicted=predicted, seconds=seconds, fractions=True
        )
    return job.report
