"""From a deposit's regions to one box a frame, on the picture as a viewer shows it."""

from __future__ import annotations

import datetime
import math
import posixpath
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crab_xarray.errors import LimitError
from crab_xarray.interop import base
from crab_xarray.interop._boxes import views
from crab_xarray.interop._boxes.incoming import OWN, TAKEN

UNLABELLED = "unlabelled"
MAX_BOXES = 20_000_000
ALL_FRAMES = base.Option("all_frames", "Write the frames of video that have no box too.", bool)


class Box(NamedTuple):
    frame: int | None  # of a video
    track: int | None
    corners: tuple[int, int, int, int]  # left, top, right, bottom
    label: str | None
    score: float | None
    predicted: bool
    fields: dict[str, Any]


class Picture(NamedTuple):
    """A picture, or one frame of a video."""

    entry: Any
    frame: int | None
    name: str
    boxes: list[Box]


def plain(value: Any) -> Any:
    """Give a field's value as one that JSON has."""
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, str | int):
        return value
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if isinstance(value, float) else value.hex() if isinstance(value, bytes) else str(value)


def outer_name(name: str) -> str:
    """Give a field the name that it came with."""
    return name.removeprefix(OWN) if name.removeprefix(OWN) in TAKEN else name


def _regions(job: base.Export) -> pd.DataFrame:
    regions = job.regions
    frames = (regions["frame_stop"] - regions["frame"]).fillna(1)
    named = regions[[name for name in ("label", "track") if name in regions]].notna().any(axis=1)
    bare = regions["whole"] & ~named
    film = regions["whole"] & (frames > 1) & ~bare
    for what, marked in (
        ("regions cover a whole entry but have no label (see label_field=), and are left out", bare),
        ("regions cover a whole video, and are left out", film),
    ):
        if marked.any():
            job.losses.count(what, marked.sum(), regions["file"][marked].iloc[0])
    if (count := frames[~bare & ~film].sum()) > MAX_BOXES:
        raise LimitError(
            f"the regions make {count:,} boxes, and at most {MAX_BOXES:,} are written; select fewer"
        )
    return regions[~bare & ~film].reset_index(drop=True)


def _tracks(regions: pd.DataFrame) -> list[int | None]:
    """Number the tracks that have names, and make a track of each region that lasts several frames."""
    given = [plain(value) for value in regions["track"]] if "track" in regions else [None] * len(regions)
    lasting = (regions["frame_stop"] - regions["frame"]).fillna(1) > 1
    numbers = (track for track in given if isinstance(track, int | float))
    whole: dict[Any, int] = {n: int(n) for n in numbers if 0 <= n < 1e14 and n == int(n)}
    top, tracks = max(whole.values(), default=0), []
    for row, (track, lasts) in enumerate(zip(given, lasting, strict=True)):
        key = (row,) if track is None and lasts else str(track) if isinstance(track, list | dict) else track
        if key is not None and key not in whole:
            whole[key] = top = top + 1
        tracks.append(whole.get(key))
    return tracks


def boxes_of(job: base.Export) -> tuple[pd.DataFrame, dict[str, list[Box]]]:
    """Give the entries with the sizes that they are shown in, and the boxes of each."""
    regions, entries, changes = _regions(job), job.entries.copy(), []
    places = regions.groupby("udt", sort=False).indices
    for entry in entries[entries["mime_type"] == "image/jpeg"].itertuples():
        if (turn := views.orientation(job.stored, entry.Index, entry)) != 1:
            shown = views.turned(own := (entry.width, entry.height), turn)
            entries.loc[entry.Index, ["width", "height"]] = shown
            if entry.Index in places:
                changes.append((places[entry.Index], views.Change(shown, own, turn).back()))
    regions = views.apply(regions, changes)
    fields: list[dict[str, Any]] = [{} for _ in range(len(regions))]
    for name in (*job.fields, "label"):
        column = regions[name].dropna()
        for row, value in zip(column.index.tolist(), map(plain, column.tolist()), strict=True):
            if value is not None:
                fields[row][name] = value
    corners = regions[views.CORNERS].to_numpy(float).round().astype(np.int64).tolist()
    spans = regions[["frame", "frame_stop"]].to_numpy(np.int64, na_value=-1).tolist()
    found: dict[str, list[Box]] = {udt: [] for udt in entries.index}
    columns = regions["udt"].tolist(), spans, _tracks(regions), corners, regions["predicted"].tolist(), fields
    for udt, (first, stop), track, corner, predicted, own_fields in zip(*columns, strict=True):
        label = str(own_fields.pop("label")) if "label" in own_fields else None
        score = own_fields.pop("score") if type(own_fields.get("score")) in (int, float) else None
        if own_fields.get("track") == track:
            own_fields.pop("track", None)
        if predicted and own_fields.get("predicted_label") == label:
            own_fields.pop("predicted_label", None)
        frames = range(first, stop) if first >= 0 else [None]
        found[udt] += [
            Box(frame, track, tuple(corner), label, score, predicted, own_fields) for frame in frames
        ]
    job.report.annotations = len(regions)
    return entries, found


def pictures_of(job: base.Export, all_frames: bool) -> list[Picture]:
    """List every picture, and the frames of video that have a box."""
    entries, boxes = boxes_of(job)
    found = []
    for entry in entries.itertuples():
        if entry.kind == "picture":
            found.append(Picture(entry, None, entry.file, boxes[entry.Index]))
            continue
        frames: dict[int, list[Box]] = {frame: [] for frame in range(entry.length if all_frames else 0)}
        for box in boxes[entry.Index]:
            frames.setdefault(box.frame or 0, []).append(box)
        if not frames:
            job.losses.count("videos have no box, so no frame is written (see all_frames=)", 1, entry.file)
        found += [Picture(entry, n, f"{entry.stem}_frame_{n:06d}.png", frames[n]) for n in sorted(frames)]
    return found


def write_pictures(job: base.Export, paths: list[tuple[Picture, str]]) -> None:
    by_entry: dict[str, dict[Any, str]] = {}
    for picture, path in paths:
        by_entry.setdefault(picture.entry.Index, {})[picture.frame] = path
    for udt, named in job.steps(list(by_entry.items())):
        if None in named:
            job.write_media(udt, named[None])
        else:
            job.write_frames(udt, named)


def split(job: base.Export, validation: float, by: str, seed: int) -> pd.Series:
    """Split the entries, and tell of an animal that is seen on both sides."""
    found, regions = job.split(validation, by, seed), job.regions
    if validation and "track" in regions:
        regions = regions[regions["track"].notna() & regions["frame"].isna()]
        folders = regions["udt"].map(job.entries["path"].map(posixpath.dirname))
        seen = regions["udt"].map(found).groupby([folders, regions["track"].astype(str)]).nunique()
        shared = seen.index[seen > 1]
        if len(shared):
            job.losses.count("tracks are on both sides of the split", len(shared), f"track {shared[0][1]}")
    return found


def sides(job: base.Export, validation: float, by: str, seed: int) -> Iterator[tuple[str, set[str]]]:
    """Give the folder of each side of a split, and its entries. Without a split there is one, at the top."""
    found = split(job, validation, by, seed)
    for side in ("train", "val") if validation else ("train",):
        yield f"{side}/" if validation else "", set(found.index[found == side])
