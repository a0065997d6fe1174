"""From a format's boxes to their entries: the picture or the frame, and its own pixels."""

from __future__ import annotations

import math
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, LimitError, UnknownError, quoted
from crab_xarray.interop import base
from crab_xarray.interop._boxes import shapes, views

KINDS = ("picture", "video")
COLUMNS = ("file", "frame", "track", "x_start", "x_stop", "y_start", "y_stop", "label", "score")
# A file's own keys of these names get the prefix OWN, so that none moves a box or names its entry.
TAKEN = (*COLUMNS, "udt", "start_s", "stop_s", "channel", "annotator", "annotated", "predicted", "same_box")
OWN = "own_"
MAX_COLUMNS = 1000
FPS = base.Option("fps", "The annotated frames a second of a video, where the file does not say.", float)
_FRAME = re.compile(r"(?:(.*)_)?frame_(\d{1,12})", re.IGNORECASE)


def check_fps(fps: float | None) -> None:
    if fps is not None and not 0 < fps < math.inf:
        raise InvalidError(f"fps must be a positive number, not {quoted(fps)}")


def stem_of(name: str) -> str:
    """Give a name without its folders, and without the suffix of a picture or video."""
    last = posixpath.basename(name.strip().replace("\\", "/"))
    return re.sub(
        r"(?i)\.(jpe?g|png|tiff?|bmp|gif|jp2|webp|mp4|m4v|mov|mkv|avi|m?2?ts|mpe?g|webm|wmv)$", "", last
    )


def key_of(name: str) -> str:
    """Give a stem in a form that ignores letter case and how accents are spelt."""
    return unicodedata.normalize("NFC", stem_of(name)).casefold()


def frame_in(name: str) -> tuple[str, int] | None:
    """Give the video and the frame that a picture's name stands for, as in ``dive_frame_000012.png``."""
    found = _FRAME.fullmatch(stem_of(name))
    return found and (found[1] or "", int(found[2]))


def named_media(job: base.Import, names: Iterable[str]) -> list[base.SourceFile]:
    """List the media that may be meant by some names."""
    if job.media is not job.files and job.media.lone:
        return [job.media.lone]
    wanted = set(map(key_of, names))
    return [file for file in job.media.media(*KINDS) if key_of(file.name) in wanted]


def _column(values: Sequence[Any]) -> Any:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool}:
        return pd.array(values, "boolean")
    if (
        kinds
        and kinds <= {int, float}
        and all(not abs(value or 0) > 2**53 for value in values if type(value) is int)
    ):
        return pd.array(values, "Int64") if kinds == {int} else np.array(values, float)
    texts = (value if value is None or isinstance(value, str) else shapes.dumps(value) for value in values)
    # JSON can spell half a character, which no table can hold.
    return pd.Series([text and text.encode(errors="replace").decode() for text in texts], dtype=object)


def names_in(records: Sequence[Mapping[str, Any]], label: str) -> list[str]:
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(names) > MAX_COLUMNS:
        raise LimitError(
            f"{label}: its boxes have {len(names):,} kinds of attribute; at most {MAX_COLUMNS:,} are read"
        )
    return names


def as_table(records: Sequence[Mapping[str, Any]], label: str) -> pd.DataFrame:
    """Give records as the table of `read`: the shared columns first, and nested values as JSON."""
    names = dict.fromkeys([*COLUMNS, *names_in(records, label)])
    try:
        table = pd.DataFrame({name: _column([record.get(name) for record in records]) for name in names})
    except RecursionError:
        raise InvalidError(f"{label}: a value is nested too deep") from None
    whole = [name for name in ("frame", "track") if table[name].isna().all()]
    return table.astype(dict.fromkeys(whole, "Int64") | dict.fromkeys([*views.CORNERS, "score"], float))


def match(job: base.Import, names: Sequence[str | None]) -> np.ndarray:
    """Find entries. Of two names in different folders that lead to one picture, only its own finds it."""
    codes, distinct = pd.factorize(pd.Series(names, dtype=object))
    udts, claims = job.match(distinct.tolist()), defaultdict(list)
    for number, udt in enumerate(udts):
        claims[udt].append(number)
    for udt, numbers in claims.items():
        if udt is not None and len(numbers) > 1:
            folder = posixpath.basename(posixpath.dirname(path := udt.split("__", 5)[-1])).casefold()
            paths = {n: "/" + distinct[n].replace("\\", "/").casefold() for n in numbers}
            whole = [n for n in numbers if paths[n].endswith("/" + path.casefold())] if folder else []
            own = whole or [n for n in numbers if folder and paths[n].split("/")[-2] == folder]
            udts[[n for n in numbers if own and n not in own]] = None
    return np.array([*udts, None], object)[codes]


def kinds_of(job: base.Import, udts: np.ndarray) -> np.ndarray:
    return job.entries["kind"].reindex(udts).to_numpy(object, na_value=None)


def frames_at(times: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Give the nearest frames; in a dropout the one still shown, and past the end one that is not there."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1e-3
    frames = np.searchsorted(times, seconds + step * 0.500001, "right") - 1
    return np.where(seconds >= times[-1] + step * 0.999999, len(times), frames)


def _own_frames(job: base.Import, table: pd.DataFrame, seconds: np.ndarray) -> pd.Series:
    frames = np.array(table["frame"].to_numpy(float, na_value=np.nan))
    timed = np.flatnonzero(~np.isnan(seconds) & (kinds_of(job, table["udt"].to_numpy()) == "video"))
    for udt, rows in pd.Series(timed).groupby(table["udt"].to_numpy()[timed]):
        if (times := job.stored.frame_times(str(udt))) is None:
            job.losses.count("videos state no rate, so the file's frame numbers are taken as theirs", 1, udt)
        else:
            frames[rows] = frames_at(times, seconds[rows])
    return pd.array(frames, "Int64")


def _strays(job: base.Import, table: pd.DataFrame) -> np.ndarray:
    """Count and mark the rows whose names lead to an entry that they are not about."""
    stray = np.array(table["udt"].isna())
    stray[stray] = pd.notna(job.match(table["file"][stray]))
    stray |= (kinds_of(job, table["udt"].to_numpy()) == "video") & table["frame"].isna().to_numpy()
    if stray.any():
        job.losses.count("annotations match no entry", stray.sum(), table["file"][stray].iloc[0])
    return stray


def _own_pixels(job: base.Import, table: pd.DataFrame, sizes: np.ndarray, fractions: bool) -> pd.DataFrame:
    changes, kept = [], ~_strays(job, table)
    groups = pd.DataFrame({"udt": table["udt"].to_numpy(), "width": sizes[:, 0], "height": sizes[:, 1]})
    places = groups.fillna({"width": 0, "height": 0}).groupby(list(groups), sort=False).indices
    entries = job.entries
    entries = {entry.Index: entry for entry in entries[entries.index.isin(groups["udt"])].itertuples()}
    for (udt, *stated), rows in places.items():
        if (entry := entries.get(udt)) is None:
            continue
        own, turn = (entry.width, entry.height), views.orientation(job.stored, udt, entry)
        seen = tuple(stated) if min(stated) > 0 else views.turned(own, turn)
        if turn > 4 and not fractions and (seen[0] - seen[1]) * (own[0] - own[1]) > 0:
            turn = 1  # the tool did not heed the tag
        if not fractions and seen != (shown := views.turned(own, turn)):
            example = f"{entry.path}: {seen[0]:g} by {seen[1]:g}, but it is {shown[0]} by {shown[1]}"
            if seen == shown[::-1]:
                job.losses.count("boxes are left out, since their picture was turned", len(rows), example)
                kept[rows] = False
                continue
            job.losses.count(
                "pictures have another size than is stated, so their boxes are scaled", 1, example
            )
        if seen != own or turn != 1:
            changes.append((rows, views.Change(seen, own, turn)))
    if not kept.any():
        raise InvalidError(f"{job.files.label}: nothing could be placed: {'; '.join(job.losses.notes)}")
    return views.apply(table, changes)[kept]


def add(
    job: base.Import,
    table: pd.DataFrame,
    *,
    label_column: str | None,
    predicted: bool | None,
    seconds: np.ndarray | None = None,
    sizes: np.ndarray | None = None,
    fractions: bool = False,
) -> None:
    """Add boxes that have ``udt`` and ``predicted``.

    On a video, ``seconds`` comes before ``frame``. ``sizes`` are the width and height that the coordinates
    are for, where the file says; with ``fractions`` they are 1.
    """
    if not len(table):
        return
    corners = table[views.CORNERS].stack().dropna().abs()
    if not fractions and corners.max() < 1.1 and (corners % 1).any():
        raise InvalidError(
            f"{job.files.label}: every box lies in the first pixel, so they seem to be fractions of their "
            "pictures; multiply them by the width and height"
        )
    if label_column not in (None, "label"):
        if label_column not in table:
            others = [name for name in table if name not in TAKEN]
            raise UnknownError(
                f"{job.files.label}: has no column {quoted(label_column)}, but {quoted(others)}"
            )
        chosen = table[label_column].map(str, na_action="ignore")
        table = table.drop(columns=label_column).assign(source_label=table["label"], label=chosen)
    if predicted is not None:
        table = table.assign(predicted=bool(predicted))
    certain = ~table["predicted"].to_numpy(bool) & (table["score"] == 1).to_numpy()
    if (
        certain.any()
        and job.existing is not None
        and any(n.startswith("predicted_") for n in job.existing.regions)
    ):
        # Tools write 1 for a person's label, which would pass for the score of the machine's guess.
        table = table.assign(score=table["score"].mask(certain))
    if seconds is not None:
        table = table.assign(frame=_own_frames(job, table, seconds))
    sizes = np.full((len(table), 2), float(fractions)) if sizes is None else sizes
    job.add(_own_pixels(job, table, sizes, fractions))
