"""From one VIAME CSV file to its table."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import base
from crab_xarray.interop._boxes import incoming, shapes, views

TRACK = "track_"  # starts the name of a track's attribute
FIELDS = ("confidence", "length", "classes", "segmentation", "holes", "keypoints", "note", "mask_file")
TAKEN = (*incoming.TAKEN, *FIELDS, "time_s")
NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_FIXED = ("track", "image or time", "frame", "left", "top", "right", "bottom", "confidence", "length")
_SEPARATORS = ",;\t|"
_TAG = re.compile(r"\((atr|trk-atr|kp|poly|hole|note|mask)\)\s*(.*)", re.IGNORECASE | re.DOTALL)
_TIME = re.compile(r"(?:(\d{1,4}):)?(\d\d?):(\d\d(?:[.,]\d+)?)( ?[ap]m)?", re.IGNORECASE | re.ASCII)
_FPS = re.compile(r"""(?<![\w-])fps["']?\s*[:=][\s"']*(\d+(?:[.,]\d+)?)""", re.IGNORECASE | re.ASCII)
_DETECTOR = re.compile(r"write_\w+_viame_csv")


class Sheet(NamedTuple):
    table: pd.DataFrame
    by_machine: bool  # its comments say that a detector or tracker wrote it


def _is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith("#")


def _is_data(cells: list[str]) -> bool:
    """This is loose, so that a damaged first row is refused and not taken for a title."""
    return not _is_comment(cells) and sum(bool(NUMBER.fullmatch(cell.strip())) for cell in cells[:9]) >= 4


def _is_row(cells: list[str]) -> bool:
    """This is strict, since other tables start with a number, a word and more numbers too."""
    cells = [cell.strip() for cell in cells]
    if len(cells) < 9 or not all(map(NUMBER.fullmatch, [cells[0], *cells[2:9]])):
        return False
    return not cells[1] or bool(_TIME.fullmatch(cells[1]) or re.search(r"\.[A-Za-z]\w{1,3}$", cells[1]))


def _is_title(cells: list[str]) -> bool:
    return _is_comment(cells) and "track-id" in cells[0].lower()


def is_viame(file: base.SourceFile) -> bool:
    return base.is_table(file, lambda cells: _is_title(cells) or _is_row(cells), _SEPARATORS)


def recognise(files: base.Files) -> str | None:
    tables = files.find("*.csv")
    if not (found := sum(map(is_viame, tables[:20]))):
        return None
    return f"{found}{' or more' * (len(tables) > 20)} VIAME table{'s' * (found > 1)}"


def _floats(text: str, what: str) -> list[float]:
    words = text.split()
    values = [float(w.replace(",", ".").replace("\u2212", "-")) for w in words if NUMBER.fullmatch(w)]
    if not words or len(values) < len(words) or not shapes.are_numbers(values):
        raise InvalidError(f"{what} has {quoted(text)}, which is not a number")
    return values


def _points(text: str, what: str) -> list[float]:
    if len(values := _floats(text, what)) % 2:
        raise InvalidError(f"{what} has an odd count of numbers")
    return [int(value) if value.is_integer() else value for value in values]


def _tagged(tag: str, text: str, own: dict[str, Any], attributes: dict[str, str]) -> None:
    if tag in ("atr", "trk-atr"):
        name, value, *_ = [*text.split(None, 1), "", ""]
        taken = name.removeprefix("field_") in TAKEN or name.startswith(TRACK)
        name = TRACK + name if tag == "trk-atr" else incoming.OWN + name if taken else name
        if name:
            attributes[name] = value or "true"
    elif tag == "kp":
        *words, x, y = ["", "", *text.split()]
        own.setdefault("keypoints", {})[" ".join(words).strip()] = _points(f"{x} {y}", "a key point")
    elif tag == "poly":
        own.setdefault("segmentation", []).append(_points(text, "an outline"))
    elif tag == "hole":
        if "segmentation" not in own:
            raise InvalidError("a hole has no outline before it")
        holes = own.setdefault("holes", [])
        holes += [[] for _ in range(len(own["segmentation"]) - len(holes))]
        holes[-1].append(_points(text, "a hole"))
    else:
        name = "note" if tag == "note" else "mask_file"
        own[name] = f"{own[name]}\n{text}" if name in own else text


def _rest(cells: list[str]) -> tuple[list[tuple[str, float]], dict[str, Any], dict[str, str]]:
    """Read the cells after the ninth: classes with their scores, shapes and notes, and attributes."""
    cells, at = [cell.strip() for cell in cells] + [""], 0
    pairs: list[tuple[str, float]] = []
    own: dict[str, Any] = {}
    attributes: dict[str, str] = {}
    while at < len(cells) - 1:
        cell, after = cells[at : at + 2]
        if (tag := _TAG.fullmatch(cell)) and (own or attributes or not NUMBER.fullmatch(after)):
            _tagged(tag[1].lower(), tag[2], own, attributes)
        elif NUMBER.fullmatch(after):
            pairs += [(cell, _floats(after, "a class's score")[0])] if cell else []
            at += 1
        elif cell:
            raise InvalidError(f"the class {quoted(cell)} has no score after it; is a separator in a text?")
        at += 1
    return pairs, own, attributes


def _fps(comments: list[list[str]], label: str) -> float | None:
    found = (_FPS.search(cell) for cells in comments for cell in cells)
    rates = sorted({float(rate[1].replace(",", ".")) for rate in found if rate} - {0})
    if len(rates) > 1:
        raise InvalidError(
            f"{label}: states both {rates[0]:g} and {rates[1]:g} frames a second; give one as fps="
        )
    return rates[0] if rates else None


def _where(text: str | None) -> tuple[str | None, float]:
    """Read the second cell as a name or as seconds. A time that a spreadsheet has cut short is neither."""
    if not (time := _TIME.fullmatch(text := (text or "").strip())):
        return text or None, np.nan
    exact = time[1] and not time[4] and len(time[3]) > 5
    return None, int(time[1]) * 3600 + int(time[2]) * 60 + float(
        time[3].replace(",", ".")
    ) if exact else np.nan


def _whole(fixed: base.Table, name: str, least: int) -> np.ndarray:
    values = fixed.numbers(name, required=True)
    if len(rows := np.flatnonzero((values % 1 != 0) | (values < least) | (values > 1e15))):
        raise fixed.fault(rows[0], f"the {name} is {values[rows[0]]:g}, and not a whole number from 0")
    return values.astype(np.int64)


def _classes(records: list[dict[str, Any]], lists: list[list[tuple[str, float]]]) -> None:
    """Label each row with the best class of its track's last row that has any."""
    last = {record["track"]: pairs for record, pairs in zip(records, lists, strict=True) if pairs}
    for record, own in zip(records, lists, strict=True):
        pairs = own if record["track"] is None else last.get(record["track"], [])
        record["label"], record["score"] = max(
            pairs, key=lambda pair: pair[1], default=(None, record["confidence"])
        )
        if len(listed := own or pairs) > 1 or listed != pairs:
            record["classes"] = dict(sorted(listed, key=lambda pair: -pair[1]))


def parse(file: base.SourceFile, fps: float | None, encoding: str | None, decimal: str | None) -> Sheet:
    above, rows = base.read_rows(file, _is_data, _SEPARATORS, encoding=encoding)
    for cells in above:
        if not _is_comment(cells) and (
            re.match(r"\s*\d+\s*($|[;\t| ])", cells[0]) and (cells[1:] or not rows)
        ):
            raise InvalidError(
                f"{file.label}: the row {quoted(','.join(cells))} has fewer than VIAME's 9 cells"
            )
    if not rows and not all(map(_is_comment, above)):
        raise InvalidError(f"{file.label}: has no row of VIAME's track, image, frame and corners")
    comments = above + [cells for _, cells in rows if _is_comment(cells)]
    rows = [row for row in rows if not _is_comment(row[1]) and row[1] not in above]
    fixed = base.Table(file.label, _FIXED, [(line, cells[:9]) for line, cells in rows], decimal)
    if short := [row for row, (_, cells) in enumerate(rows) if len(cells) < 9]:
        raise fixed.fault(short[0], f"it has {len(rows[short[0]][1])} cells, but a box needs 9")
    tracks, frames = _whole(fixed, "track", -1), _whole(fixed, "frame", 0)
    corners = {ours: fixed.numbers(name, True) for ours, name in zip(views.CORNERS, _FIXED[3:7], strict=True)}
    confidence, length = fixed.numbers("confidence"), fixed.numbers("length")
    confidence = np.where(np.isfinite(confidence) & (confidence >= 0), confidence, np.nan)
    records, lists, attributes, times = [], [], [], []
    for row, ((_, cells), track, sure) in enumerate(
        zip(rows, tracks.tolist(), confidence.tolist(), strict=True)
    ):
        try:
            pairs, own, named = _rest(cells[9:])
        except InvalidError as error:
            raise fixed.fault(row, str(error)) from None
        name, seconds = _where(cells[1])
        records.append(
            {"file": name, "track": track if track >= 0 else None, "confidence": sure, "length": None} | own
        )
        lists.append(pairs)
        attributes.append(named)
        times.append(seconds)
    _classes(records, lists)
    rate = fps or _fps(comments, file.label)
    table = incoming.as_table(records, file.label).assign(
        frame=pd.array(frames, "Int64"),
        **corners,
        confidence=confidence,
        length=np.where(np.isfinite(length) & (length > 0), length, np.nan),
        time_s=frames / rate if rate else np.array(times, float),
    )
    if names := incoming.names_in(attributes, file.label):
        cells_of = [
            (line, [named.get(n, "") for n in names])
            for (line, _), named in zip(rows, attributes, strict=True)
        ]
        table = pd.concat([table, base.Table(file.label, names, cells_of, decimal).frame()], axis=1)
    return Sheet(table, any(_DETECTOR.search(cell) for cells in comments for cell in cells))
