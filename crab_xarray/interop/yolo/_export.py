"""Writing YOLO label sets."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

import numpy as np
import yaml

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError
from crab_xarray.interop import base
from crab_xarray.interop._boxes import outgoing, shapes
from crab_xarray.interop._boxes.incoming import KINDS
from crab_xarray.interop._boxes.outgoing import UNLABELLED, Box, Picture
from crab_xarray.interop.yolo import _parse

_SIDES = {"train": "train", "val": "val", "valid": "val", "test": "test"}
_UNREAD = (".gif", ".jp2")  # by the programs that train on YOLO sets


def _polygons(box: Box) -> list[list[float]]:
    return [ring for ring in shapes.rings(shapes.loads(box.fields.get("segmentation"))) if len(ring) >= 6]


def _outline(box: Box, name: str, losses: base.Losses) -> list[float]:
    left, top, right, bottom = box.corners
    if not (polygons := _polygons(box)):
        losses.count("masks are written as their boxes", "segmentation" in box.fields, name)
        return [left, top, right, top, right, bottom, left, bottom]
    if np.abs(np.subtract(shapes.bounds(polygons) or (), box.corners)).max() > 1.5:
        losses.count("boxes differ from their outlines, and only the outline is written", 1, name)
    if len(polygons) == 1:
        return polygons[0]
    losses.count("outlines of several parts are joined by lines", 1, name)
    there = [value for ring in polygons for value in ring + ring[:2]]
    return there + [value for ring in polygons[-2:0:-1] for value in ring[:2]]


def _numbers(box: Box, picture: Picture, task: str, losses: base.Losses) -> list[float]:
    left, top, right, bottom = box.corners
    flat = [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
    flat = _outline(box, picture.name, losses) if task == "segment" else flat
    size = picture.entry.width, picture.entry.height
    return [min(max(value / size[at % 2], 0), 1) for at, value in enumerate(flat)]


def _classes(boxes: list[Box], names: _parse.Names | None, options: Any) -> list[str]:
    given = {} if names is None else _parse.given_classes(names, None, options).names
    if sorted(given) != list(range(len(given))):
        raise InvalidError("names= must number the classes from 0, without gaps")
    labels = {UNLABELLED if box.label is None else box.label for box in boxes}
    return [given[number] for number in range(len(given))] + sorted(labels - set(given.values()))


def _own_side(path: str) -> str:
    """Give the side that a picture was on when it was imported, so that no test picture is trained on."""
    return next((_SIDES[part] for part in path.lower().split("/")[-2::-1] if part in _SIDES), "train")


def _description(sides: set[str], classes: list[str]) -> str:
    folders = {"train": "images/train", "val": "images/val" if "val" in sides else "images/train"}
    folders |= {"test": "images/test"} if "test" in sides else {}
    note = (
        "" if "val" in sides else "# Nothing was set aside: val is the training set, so its scores flatter.\n"
    )
    content = folders | {"nc": len(classes), "names": dict(enumerate(classes))}
    return note + yaml.safe_dump(content, sort_keys=False, allow_unicode=True, width=2**20)


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    media: bool = True,
    validation: float = 0,
    split_by: str = "sample",
    seed: int = 0,
    names: _parse.Names | None = None,
    task: str | None = None,
    scores: bool = False,
    tracks: bool = False,
    all_frames: bool = False,
    label_field: str = "label",
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Export pictures, frames of video and their regions as a YOLO label set.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new folder or ``.zip``, which gets ``data.yaml``, ``images/`` and ``labels/``.
    media : bool, default True
        Whether to write the pictures.
    validation : float, default 0
        The share of the entries to set aside. With 0, pictures that came from a folder called ``val``,
        ``valid`` or ``test`` stay on that side, and the rest are for training.
    split_by : {"sample", "entry"}
        What stays together on one side.
    seed : int, default 0
        Chooses another split.
    names : path, sequence of str or dict, optional
        The classes that get the first numbers, or a ``data.yaml`` or ``classes.txt`` that has them. The
        others follow in alphabetical order.
    task : {"detect", "segment"}, optional
        Whether to write boxes or outlines. The default is outlines if any region has one.
    scores, tracks : bool, default False
        End each line with its confidence, or its track, as a tracker does. Training needs neither.
    all_frames : bool, default False
        Write the frames of video that have no box too.
    label_field : str, default "label"
        The field that holds the class.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    _parse.check_task(task)
    options: dict[str, Any] = {
        "label_field": label_field,
        "storage_options": storage_options,
        "progress": progress,
    }
    with base.Export("YOLO", dep, target, kinds=KINDS, **options) as job:
        split = job.entries["path"].map(_own_side)
        split = outgoing.split(job, validation, split_by, seed) if validation else split
        pictures = outgoing.pictures_of(job, all_frames)
        boxes = [box for picture in pictures for box in picture.boxes]
        classes = _classes(boxes, names, storage_options)
        number = {name: at for at, name in reversed(list(enumerate(classes)))}
        task = task or ("segment" if any(map(_polygons, boxes)) else "detect")
        fresh, paths, side_of = (
            count(max((box.track or 0 for box in boxes), default=0) + 1),
            [],
            split.to_dict(),
        )
        for picture in pictures:
            lines, side = [], side_of[picture.entry.Index]
            for box in picture.boxes:
                job.losses.count(
                    f"boxes have no label, and get the class {UNLABELLED}", box.label is None, picture.name
                )
                values = _numbers(box, picture, task, job.losses)
                values += [1 if box.score is None else min(max(box.score, 0), 1)] if scores else []
                cells = [
                    str(number[UNLABELLED if box.label is None else box.label]),
                    *(f"{v:.8f}" for v in values),
                ]
                cells += [str(next(fresh) if box.track is None else box.track)] if tracks else []
                lines.append(" ".join(cells) + "\n")
            stem, suffix = posixpath.splitext(picture.name)
            job.write(f"labels/{side}/{stem}.txt", "".join(lines))
            paths.append((picture, f"images/{side}/{stem}{'.png' if suffix.lower() in _UNREAD else suffix}"))
        job.write("data.yaml", _description({side_of[picture.entry.Index] for picture in pictures}, classes))
        if media:
            outgoing.write_pictures(job, paths)
        carried = {"score": scores, "track": tracks, "segmentation": task == "segment", "area": True}
        carried["predicted_label"] = not any("predicted_label" in box.fields for box in boxes)
        job.count_dropped([name for name, kept in carried.items() if kept])
    return job.report
