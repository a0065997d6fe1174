"""Writing COCO."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.interop import base
from crab_xarray.interop._boxes import outgoing, shapes
from crab_xarray.interop._boxes.incoming import KINDS
from crab_xarray.interop._boxes.outgoing import Box, Picture
from crab_xarray.interop.coco._parse import IMAGE, IMAGE_KEYS, Record

_OURS = ("id", "image_id", "category_id", "bbox", "score", "track_id", "predicted", "annotator")


def _nested(value: Any) -> Any:
    """Give a list or an object again where an import made it text."""
    parsed = shapes.loads(value)
    return outgoing.plain(parsed) if parsed is not None and shapes.dumps(parsed) == value else value


def _categories(pictures: list[Picture]) -> dict[str | None, Record]:
    above: dict[str | None, Any] = {}
    for box in (box for picture in pictures for box in picture.boxes):
        above[box.label] = above.get(box.label) or box.fields.get("supercategory", "")
    labels = sorted(above, key=lambda label: (label is None, label or ""))
    return {
        label: {"id": number, "name": label, "supercategory": str(above[label])}
        | ({"name": outgoing.UNLABELLED, "unlabelled": True} if label is None else {})
        for number, label in enumerate(labels, 1)
    }


class _Document:
    """One file's lists, as they grow."""

    def __init__(self, job: base.Export, categories: dict[str | None, Record]) -> None:
        self.job, self.categories = job, categories
        self.images: list[Record] = []
        self.annotations: list[Record] = []
        self.videos: dict[str, Record] = {}
        self.licences: dict[str, int] = {}

    def _video(self, entry: Any) -> int:
        if entry.Index not in self.videos:
            video = {
                "id": len(self.videos) + 1,
                "name": entry.file,
                "width": entry.width,
                "height": entry.height,
            }
            times = self.job.stored.frame_times(entry.Index)
            # With uneven frames no rate gives their times, and frame_index is the video's own.
            if times is not None and np.allclose(times * entry.rate, np.arange(len(times)), 0, 0.25):
                video["annotation_fps"] = entry.rate
            self.videos[entry.Index] = video
        return self.videos[entry.Index]["id"]

    def _annotation(self, box: Box, image: Record) -> Record:
        left, top, right, bottom = box.corners
        fields, category = dict(box.fields), self.categories[box.label]
        shape = shapes.loads(fields.get("segmentation")) or fields.get("segmentation")
        record = {
            "id": len(self.annotations) + 1,
            "image_id": image["id"],
            "category_id": category["id"],
            "bbox": [left, top, right - left, bottom - top],
            "area": fields.pop("area") if type(fields.get("area")) in (int, float) else None,
            "iscrowd": int(fields.pop("iscrowd", 0) in (1, "1")),
            "segmentation": [],
        }
        if isinstance(shape, list | dict):
            record["segmentation"] = outgoing.plain(shape)
            del fields["segmentation"]
        if record["area"] is None:
            record["area"] = shapes.area(shape) or (right - left) * (bottom - top)
        record |= {
            key: value for key, value in (("score", box.score), ("track_id", box.track)) if value is not None
        }
        if box.predicted != (box.score is not None and box.score < 1):
            record["predicted"] = box.predicted
        if fields.get("supercategory") == category["supercategory"]:
            del fields["supercategory"]
        if type(fields.get("field_frame")) is int and "video_id" not in image:
            image.setdefault("frame_index", fields.pop("field_frame"))
        for name, value in fields.items():
            if name == "license":
                value = self.licences.setdefault(str(value), len(self.licences) + 1)
            if name in IMAGE_KEYS or name.startswith(IMAGE):
                key = name.removeprefix(IMAGE)
                if key not in ("video_id", "frame_index") and image.setdefault(
                    key, _nested(value)
                ) == _nested(value):
                    continue
            key = outgoing.outer_name(name)
            record[f"field_{name}" if key in record or key in _OURS else key] = _nested(value)
        return record

    def add(self, picture: Picture) -> None:
        entry = picture.entry
        image = {
            "id": len(self.images) + 1,
            "file_name": picture.name,
            "width": entry.width,
            "height": entry.height,
        }
        image["date_captured"] = None if pd.isna(entry.collected) else f"{entry.collected:%Y-%m-%d %H:%M:%S}"
        if picture.frame is not None:
            image |= {"video_id": self._video(entry), "frame_index": picture.frame}
        self.images.append(image)
        for box in picture.boxes:
            self.annotations.append(self._annotation(box, image))

    def text(self) -> str:
        content = {
            "info": {},
            "licenses": [{"id": number, "name": name, "url": ""} for name, number in self.licences.items()],
            "categories": list(self.categories.values()),
            **({"videos": list(self.videos.values())} if self.videos else {}),
            "images": self.images,
            "annotations": self.annotations,
        }
        # ASCII, since pycocotools opens the file in the system's own encoding.
        return json.dumps(content, allow_nan=False) + "\n"


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    media: bool = True,
    validation: float = 0,
    split_by: str = "sample",
    seed: int = 0,
    all_frames: bool = False,
    label_field: str = "label",
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Export pictures, frames of video and their regions as COCO.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new folder or ``.zip``, which gets ``annotations.json`` beside the pictures; or a ``.json`` file.
    media : bool, default True
        Whether a folder gets the pictures.
    validation : float, default 0
        The share of the entries to set aside. The two sides go into ``train/`` and ``val/``.
    split_by : {"sample", "entry"}
        What stays together on one side.
    seed : int, default 0
        Chooses another split.
    all_frames : bool, default False
        Write the frames of video that have no box too.
    label_field : str, default "label"
        The field that holds the category.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    options: Record = {"label_field": label_field, "storage_options": storage_options, "progress": progress}
    with base.Export("COCO", dep, target, kinds=KINDS, suffixes=[".json"], **options) as job:
        pictures = outgoing.pictures_of(job, all_frames)
        categories, paths = _categories(pictures), []
        for folder, udts in outgoing.sides(job, validation, split_by, seed):
            document = _Document(job, categories)
            for picture in pictures:
                if picture.entry.Index in udts:
                    document.add(picture)
                    paths.append((picture, folder + picture.name))
            job.write(f"{folder}annotations.json", document.text())
        if media and not job.single:
            outgoing.write_pictures(job, paths)
    return job.report
