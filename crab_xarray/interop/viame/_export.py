"""Writing VIAME CSV."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from crab_xarray.deposit.core import Deposit
from crab_xarray.interop import base
from crab_xarray.interop._boxes import incoming, outgoing, shapes
from crab_xarray.interop._boxes.outgoing import Box
from crab_xarray.interop.viame._parse import TAKEN, TRACK

_TITLES = (
    "# 1: Detection or Track-id,2: Video or Image Identifier,3: Unique Frame Identifier,"
    "4-7: Img-bbox(TL_x,TL_y,BR_x,BR_y),8: Detection or Length Confidence,9: Target Length (0 or -1 if invalid),"
    "10-11+: Repeated Species,Confidence Pairs or Attributes\n"
)


class _Row(NamedTuple):
    source: str  # the second cell
    frame: int
    sequence: str  # tracks of different sequences are different animals
    box: Box


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _short(value: float) -> float:
    return int(value) if value == int(value) and abs(value) < 1e15 else value


def _pairs(box: Box, own: bool) -> list[tuple[str, float]]:
    """List the classes, the label first. With ``own``, a row's list is given as it came."""
    listed = shapes.loads(box.fields.get("classes"))
    listed = listed if isinstance(listed, dict) and shapes.are_numbers(list(listed.values())) else {}
    guess = box.fields.get("predicted_label")
    if box.label is None or (own and listed and guess is None):
        return list(listed.items())
    # Where a person has overruled a machine, the score is that of the machine's guess.
    score = 1 if box.score is None or (guess is not None and not box.predicted) else box.score
    others = ({} if guess is None or box.score is None else {str(guess): box.score}) | listed
    return [(box.label, score), *((name, min(s, score)) for name, s in others.items() if name != box.label)]


def _shapes(fields: dict[str, Any], source: str, losses: base.Losses) -> Iterator[str]:
    def spelt(values: list[float]) -> str:
        return " ".join(str(_short(value)) for value in values)

    polygons, holes = (
        shapes.rings(shapes.loads(fields.get("segmentation"))),
        shapes.loads(fields.pop("holes", None)),
    )
    if fields.pop("segmentation", None) and not polygons:
        losses.count("masks have no place in it, and only their boxes are written", 1, source)
    for number, ring in enumerate(polygons):
        yield f"(poly) {spelt(ring)}"
        inner = holes[number] if isinstance(holes, list) and number < len(holes) else []
        yield from (f"(hole) {spelt(hole)}" for hole in shapes.rings(inner))
    points = shapes.loads(fields.pop("keypoints", None))
    if shapes.are_numbers(points, 3):
        points = {str(at // 3 + 1): points[at : at + 2] for at in range(0, len(points), 3) if points[at + 2]}
    for name, xy in points.items() if isinstance(points, dict) else ():
        if shapes.are_numbers(xy) and len(xy) == 2:
            yield f"(kp) {name} {spelt(xy)}"


def _attributes(fields: dict[str, Any], losses: base.Losses) -> Iterator[str]:
    for line in str(fields.pop("note", "")).splitlines():
        losses.count("notes have a semicolon in place of a comma", "," in line, line)
        yield f"(note) {line.replace(',', ';')}"
    yield from (f"(mask) {line}" for line in str(fields.pop("mask_file", "")).splitlines())
    for name, value in fields.items():
        bare = name.removeprefix(incoming.OWN)
        tag, name = (
            ("trk-atr", name[len(TRACK) :]) if name.startswith(TRACK) and name != TRACK else ("atr", name)
        )
        name = bare if tag == "atr" and (bare in TAKEN or bare.startswith(TRACK)) else name
        word = re.sub(r"[\s,]+", "_", name)
        losses.count("attributes have underscores in place of spaces or commas", word != name, name)
        if text := (value if isinstance(value, str) else shapes.dumps(value)).strip():
            yield f"({tag}) {word} {text}"


def _cells(track: int, row: _Row, own: bool, losses: base.Losses) -> list[Any]:
    box, pairs = row.box, _pairs(row.box, own)
    fields = {n: v for n, v in box.fields.items() if n not in ("classes", "predicted_label", "field_frame")}
    score = _pairs(box, False)[0][1] if box.label is not None else 1 if box.score is None else box.score
    confidence = fields.pop("confidence") if _is_number(fields.get("confidence")) else score
    length = fields.pop("length") if _is_number(fields.get("length")) else -1
    classes = [cell for name, value in pairs for cell in (name, _short(value))]
    tagged = [*_shapes(fields, row.source, losses), *_attributes(fields, losses)]
    return [track, row.source, row.frame, *box.corners, _short(confidence), _short(length), *classes, *tagged]


def _text(rows: list[_Row], fps: float | None, losses: base.Losses) -> str:
    fresh = count(max((row.box.track or 0 for row in rows), default=0) + 1)
    tracks: dict[int, dict[int, _Row]] = {}
    ids: dict[tuple[str, int], int] = {}
    for row in rows:
        own = row.box.track
        if own is not None and (row.sequence, own) not in ids:
            ids[row.sequence, own] = next(fresh) if own in tracks else own
        track = next(fresh) if own is None else ids[row.sequence, own]
        if row.frame in tracks.get(track, ()):
            losses.count("boxes share a track and a frame with another, and get a new track", 1, row.source)
            track = next(fresh)
        tracks.setdefault(track, {})[row.frame] = row
    lines = []
    for track, frames in sorted(tracks.items()):
        ordered = [frames[frame] for frame in sorted(frames)]
        uniform = len({row.box.label for row in ordered}) == 1
        losses.count(
            "tracks have several labels, of which VIAME takes the last", not uniform, f"track {track}"
        )
        lines += [_cells(track, row, uniform and row is not ordered[-1], losses) for row in ordered]
    rate = f",fps: {_short(fps)}" if fps else ""
    return f'{_TITLES}# metadata{rate},"exported_by: ""crab_xarray"""\n' + base.format_rows(
        lines, ",", losses=losses
    )


def _picture_rows(entries: list[Any], boxes: Mapping[str, list[Box]]) -> list[_Row]:
    """Keep the frame numbers that the pictures came with, if those are one to a picture."""
    entries = sorted(entries, key=lambda entry: entry.file)
    given = {(e.file, str(box.fields.get("field_frame"))) for e in entries for box in boxes[e.Index]}
    numbers = {name: int(frame) for name, frame in given if frame.isdecimal()}
    if len(set(numbers.values())) != len(given):
        numbers = {entry.file: number for number, entry in enumerate(entries)}
    return [
        _Row(e.file, numbers[e.file], posixpath.dirname(e.path), box)
        for e in entries
        for box in boxes[e.Index]
    ]


def _video_rows(
    job: base.Export, entry: Any, boxes: list[Box], fps: float | None
) -> tuple[list[_Row], float | None]:
    if (times := job.stored.frame_times(entry.Index)) is None:
        return [_Row("", box.frame or 0, "", box) for box in boxes], None
    own = entry.rate if np.isfinite(entry.rate) else 1 / max(float(np.median(np.diff([-1, *times]))), 1e-6)
    rate, frames = float(fps or own), np.array([box.frame for box in boxes], np.int64)
    counted = np.round(times[frames] * rate).astype(np.int64)
    kept = incoming.frames_at(times, counted / rate) == frames
    what = f"boxes fall between the frames at {rate:g} a second, and are left out (see fps=)"
    job.losses.count(what, (~kept).sum(), entry.file)
    rows = []
    for box, frame in ((box, int(frame)) for box, frame, ok in zip(boxes, counted, kept, strict=True) if ok):
        minutes, micros = divmod(round(frame / rate * 1e6), 60 * 10**6)
        rows.append(_Row(f"{minutes // 60:02d}:{minutes % 60:02d}:{micros / 1e6:09.6f}", frame, "", box))
    return rows, rate


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    media: bool = True,
    validation: float = 0,
    split_by: str = "sample",
    seed: int = 0,
    fps: float | None = None,
    label_field: str = "label",
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Export the regions of pictures and videos as VIAME CSV.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new folder or ``.zip``, which gets ``annotations.csv`` for the pictures and a file for each video;
        or a ``.csv`` file, if only one of those has boxes.
    media : bool, default True
        Whether a folder gets the pictures and videos.
    validation : float, default 0
        The share of the entries to set aside. The two sides go into ``train/`` and ``val/``.
    split_by : {"sample", "entry"}
        What stays together on one side.
    seed : int, default 0
        Chooses another split.
    fps : float, optional
        The rate at which to count the frames of video. The default is each video's own.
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
    incoming.check_fps(fps)
    options: dict[str, Any] = {
        "label_field": label_field,
        "storage_options": storage_options,
        "progress": progress,
    }
    with base.Export("VIAME", dep, target, kinds=incoming.KINDS, suffixes=[".csv"], **options) as job:
        entries, boxes = outgoing.boxes_of(job)
        sheets: list[tuple[str, list[_Row], float | None]] = []
        paths = []
        for folder, udts in outgoing.sides(job, validation, split_by, seed):
            side = list(entries[entries.index.isin(udts)].itertuples())
            pictures, videos = ([entry for entry in side if entry.kind == kind] for kind in incoming.KINDS)
            if pictures or not videos:
                sheets.append((f"{folder}annotations.csv", _picture_rows(pictures, boxes), None))
            sheets += [(f"{folder}{e.stem}.csv", *_video_rows(job, e, boxes[e.Index], fps)) for e in videos]
            paths += [(entry.Index, folder + entry.file) for entry in side]
        if job.single:
            sheets = [sheet for sheet in sheets if sheet[1]] or sheets[:1]
        for path, rows, rate in sheets:
            job.write(path, _text(rows, rate, job.losses))
        for udt, path in job.steps(paths if media and not job.single else []):
            job.write_media(udt, path)
    return job.report
