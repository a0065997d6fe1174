"""Reading and importing COCO."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, MissingFileError
from crab_xarray.interop import base
from crab_xarray.interop._boxes import incoming
from crab_xarray.interop.coco import _parse
from crab_xarray.interop.coco._parse import Image, Record
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.pack_media import UNKNOWN

Path = str | os.PathLike[str]


class _Set(NamedTuple):
    file: base.SourceFile  # the one that lists the images
    images: list[Image]
    boxes: list[tuple[Image | None, Record]]
    results: bool


def _sets(
    files: base.Files, images: Path | None, encoding: str | None, options: Any, losses: base.Losses
) -> list[_Set]:
    def loaded(source: base.Files) -> list[tuple[base.SourceFile, Any]]:
        found = [(file, _parse.load(file, encoding, bool(source.lone))) for file in source.find("*.json")]
        if not (found := [(file, content) for file, content in found if content is not None]):
            raise MissingFileError(f"{source.label}: holds no COCO file")
        return found

    def listing(found: list[tuple[base.SourceFile, Any]]) -> dict[base.SourceFile, _parse.Lists]:
        whole = [(file, c) for file, c in found if isinstance(c, dict) and "images" in c]
        return {file: _parse.lists_of(content, file.label) for file, content in whole}

    own = lent = listing(contents := loaded(files))
    if images is not None:
        with base.Files(images, options) as others:
            lent = listing(loaded(others))
    sets = []
    for file, content in contents:
        if file not in own and len(lent) != 1:
            raise InvalidError(
                f"{file.label}: lists no images, as with a detector's results; "
                "give the one COCO file that has its images and categories as images="
            )
        home, lists = (file, own[file]) if file in own else next(iter(lent.items()))
        boxes = _parse.boxes_of(content, lists, file.label, losses)
        sets.append(_Set(home, list(lists.images.values()), boxes, isinstance(content, list)))
    return sets


def read(
    source: Path,
    *,
    images: Path | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read the annotations of COCO files. No picture is needed.

    Parameters
    ----------
    source : str or path
        A JSON file, or a folder or zip archive that holds some.
    images : str or path, optional
        For a detector's bare list of results, the COCO file that has their images and categories.
    encoding : str, optional
        The text's encoding, if it is not Unicode or Windows-1252.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row a box: ``file``, ``frame``, ``track``, ``x_start``, ``x_stop``, ``y_start``, ``y_stop``
        (pixels, unrounded), ``label`` and ``score``; then the other keys of the annotation and of its
        image. ``segmentation`` and other nested values are JSON text.
    """
    with base.Files(source, storage_options) as files, base.Losses("Reading COCO") as losses:
        sets = _sets(files, images, encoding, storage_options, losses)
        return incoming.as_table([record for one in sets for _, record in one.boxes], files.label)


def _dating(sets: list[_Set]) -> Callable[[base.SourceFile, Entry], Entry]:
    """Give pictures their ``date_captured``, where all images of that name agree on it."""
    texts: dict[str, set[str]] = {}
    for image in (image for one in sets for image in one.images):
        if re.match(r"(19[7-9]|[2-9]\d\d)\d[-:/]\d\d[-:/]\d\d", date := image.date or ""):
            spelt = re.sub("[:/]", "-", date[:10]) + date[10:]
            texts.setdefault(incoming.key_of(image.name), set()).add(spelt)
    single = pd.Series({stem: min(found) for stem, found in texts.items() if len(found) == 1}, dtype=object)
    dates = pd.to_datetime(single, utc=True, format="ISO8601", errors="coerce").dropna().to_dict()

    def describe(file: base.SourceFile, entry: Entry) -> Entry:
        date = dates.get(incoming.key_of(file.name))
        if date is None or file.kind != "picture" or not str(entry.udt).startswith(UNKNOWN):
            return entry
        udt = f"{UNKNOWN}__{max(int(date.timestamp()), 0)}__{str(entry.udt).split('__', 5)[-1]}"
        return replace(entry, udt=udt, collected=date.to_datetime64())

    return describe


def _places(job: base.Import, sets: list[_Set]) -> dict[int, Record]:
    """Give for each image, by its identity, the picture or else the frame of video that it is."""
    pairs = [(one.file, image) for one in sets for image in one.images]
    names = [(posixpath.dirname(file.path), re.split(r"[_.]", file.stem)[-1], i.name) for file, i in pairs]
    udts = incoming.match(job, [posixpath.join(folder, name) for folder, _, name in names])
    # instances_val.json is about the folder val, where several folders have a picture of one name.
    hinted = incoming.match(job, [f"{split}/{name}" for _, split, name in names])
    taken = set(udts)
    udts = np.array([a or (None if b in taken else b) for a, b in zip(udts, hinted, strict=True)], object)
    framed = [None if image.video else incoming.frame_in(image.name) for _, image in pairs]
    films = job.match(
        [image.video or (named and named[0]) for (_, image), named in zip(pairs, framed, strict=True)]
    )
    kinds = zip(incoming.kinds_of(job, udts), incoming.kinds_of(job, films), strict=True)
    places: dict[int, Record] = {}
    for (_, image), udt, film, named, (kind, other) in zip(pairs, udts, films, framed, kinds, strict=True):
        places[id(image)] = place = {"udt": udt, "file": image.name}
        if kind != "picture" and other == "video" and image.video:
            place |= {"udt": film, "file": image.video}
        elif kind != "picture" and other == "video" and named:
            place |= {"udt": film, "file": named[0], "frame": named[1]}
    return places


def _placed(job: base.Import, sets: list[_Set]) -> pd.DataFrame:
    """Give the boxes with their entries, and with whether a machine made them."""
    places, records = _places(job, sets), []
    for one in sets:
        for image, record in one.boxes:
            score = record["score"]
            guess = {"predicted": one.results or (score is not None and score < 1)}
            records.append(guess | record | places.get(id(image), {"file": f"image id {record['image_id']}"}))
    boxed = {id(image) for one in sets for image, _ in one.boxes}
    if places and not boxed and not any(place["udt"] for place in places.values()):
        raise InvalidError(f"{job.files.label}: none of its images matches an entry")
    lost = [place["file"] for key, place in places.items() if key not in boxed and place["udt"] is None]
    job.losses.count("images without annotations were not found", len(lost), min(lost, default=""))
    table = incoming.as_table(records, job.files.label)
    return table if "udt" in table else table.assign(udt=None)


def _fields(table: pd.DataFrame, wanted: str | None) -> pd.DataFrame:
    """Leave out what an export would make again, so that a trip out and back adds nothing."""
    table = table.drop(columns=[name for name in _parse.STRUCTURE if name != wanted], errors="ignore")
    for name in {"iscrowd", "ignore"} & set(table):
        table[name] = table[name].mask(table[name].isin([0]))
    if "area" in table and pd.api.types.is_numeric_dtype(table["area"]):
        area = table["area"].to_numpy(float, na_value=np.nan)
        box = (table["x_stop"] - table["x_start"]) * (table["y_stop"] - table["y_start"])
        shaped = table["segmentation"].notna() if "segmentation" in table else False
        table["area"] = np.where(shaped | (abs(area - box) > 1 + box / 100), area, np.nan)
    return table


def to_crab(
    source: Path,
    target: Path,
    *,
    dep: Deposit | None = None,
    udt: str | bytes | None = None,
    media: Path | None = None,
    images: Path | None = None,
    fps: float | None = None,
    annotator: str | None = None,
    predicted: bool | None = None,
    label_column: str | None = None,
    label_field: str = "label",
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import COCO annotations, with the pictures that they list or onto a deposit.

    Parameters
    ----------
    source : str or path
        A JSON file, or a folder or zip archive that holds some.
    target : str or path
        A deposit's folder or, with ``dep``, a new annotation file.
    dep : Deposit, optional
        The entries that the annotations go on.
    udt : str or bytes, optional
        The one entry of ``dep`` that they all go on.
    media : str or path, optional
        Where the pictures or videos are, if not with the source.
    images : str or path, optional
        For a detector's bare list of results, the COCO file that has their images and categories.
    fps : float, optional
        The rate at which ``frame_index`` counts. The default is ``annotation_fps``, else the video's own.
    annotator : str, optional
        The email address or ORCID of whoever made the annotations.
    predicted : bool, optional
        Whether a machine made them. By default it made a list of results, and those that score below 1.
    label_column : str, optional
        The column of `read` that holds the label, such as ``"supercategory"``.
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
    options: Record = {"annotator": annotator, "label_field": label_field, "storage_options": storage_options}
    with base.Import(
        "COCO",
        source,
        target,
        dep=dep,
        udt=udt,
        media=media,
        kinds=incoming.KINDS,
        progress=progress,
        **options,
    ) as job:
        sets = _sets(job.files, images, encoding, storage_options, job.losses)
        listed = [image for one in sets for image in one.images]
        if dep is None:
            names = [
                n for i in listed for n in (i.name, i.video, (incoming.frame_in(i.name) or [""])[0]) if n
            ]
            job.store_media(files=incoming.named_media(job, names), describe=_dating(sets))
        table = _placed(job, sets)
        numbers = table.reindex(columns=["frame", "fps", "image_width", "image_height"])
        numbers = numbers.to_numpy(float, na_value=np.nan)
        about: Record = {"seconds": numbers[:, 0] / (fps or numbers[:, 1]), "sizes": numbers[:, 2:]}
        incoming.add(
            job, _fields(table, label_column), label_column=label_column, predicted=predicted, **about
        )
    return job.report
