"""Numbers, dates and times as spreadsheets spell them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.columns import flags

Fault = Callable[[int, str], Exception]
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_GAP = "[ '\u2019\u00a0\u202f]"
_UNCLEAR = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # a fraction, or thousands
_SPELT = {
    # One number groups its thousands in one way, so the point of 3 402.700 is the decimal mark.
    mark: rf"^[-+]?((\d+|[1-9]\d{{0,2}}(([{other}]\d{{3}})+|({_GAP}\d{{3}})+))([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?$"
    for mark, other in (".,", ",.")
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|[-+]\d\d(?::?\d\d)?)?"


def _has(cells: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(cells, pattern))


def tidy_numbers(cells: pa.Array) -> pa.Array:
    """Trim cells, and make null those that say there is no value."""
    cells = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), "\u2212", "-")
    return pc.if_else(pc.is_in(cells, pa.array(MISSING, cells.type)), None, cells)


def count_marks(cells: pa.Array) -> dict[str, int]:
    """Count the tidy cells that can be read with only one of the decimal marks."""
    point, comma = (_has(cells, _SPELT[mark]) for mark in ".,")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def to_numbers(cells: pa.Array, table_mark: Callable[[], str | None], fault: Fault) -> np.ndarray:
    """Read tidy cells. ``table_mark`` is asked only about cells such as 1,234 that the column leaves open."""
    point, comma = (_has(cells, _SPELT[mark]) for mark in ".,")
    point |= _has(cells, r"^[-+]?inf(inity)?$")
    if len(bad := np.flatnonzero(~point & ~comma & flags(cells.is_valid()))):
        raise fault(bad[0], f"{quoted(cells[bad[0]].as_py())} is not a number")
    by_comma = comma & ~point
    if (unclear := _has(cells, _UNCLEAR)).any():
        shown = [mark for mark, only in ((".", point & ~comma), (",", by_comma)) if only.any()]
        mark = shown[0] if len(shown) == 1 else table_mark()
        doubtful = unclear & _has(cells, ",") if mark is None else np.zeros(len(cells), bool)
        if mark == "," and not _has(cells, ",").any():
            doubtful = unclear
        if len(rows := np.flatnonzero(doubtful)):
            raise fault(
                rows[0],
                f"{quoted(cells[rows[0]].as_py())} may be a fraction or thousands; give the decimal mark as decimal=",
            )
        by_comma |= unclear & (mark == ",")
    return with_marks(cells, by_comma)


def with_marks(cells: pa.Array, by_comma: np.ndarray) -> np.ndarray:
    """Read sound numbers, of which those marked have a decimal comma."""
    if by_comma.any():
        swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        cells = pc.if_else(by_comma, swapped, cells)
    bare = pc.replace_substring_regex(cells, rf",|{_GAP}|^\+", "")
    return np.array(bare.cast(pa.float64()).to_numpy(zero_copy_only=False))


def read_as(cells: pa.Array, mark: str, fault: Fault) -> np.ndarray:
    """Read tidy cells whose decimal mark the user has given."""
    if mark not in _SPELT:
        raise InvalidError(f"decimal must be '.' or ',', not {quoted(mark)}")
    fits = _has(cells, _SPELT[mark] + r"|^[-+]?inf(inity)?$")
    if len(bad := np.flatnonzero(~fits & flags(cells.is_valid()))):
        raise fault(bad[0], f"{quoted(cells[bad[0]].as_py())} is not a number with the decimal mark {mark!r}")
    return with_marks(cells, np.full(len(cells), mark == ","))


def _seconds(text: str, long: bool) -> float:
    """Read a time of day; ``long`` says that bare digits end in seconds even when there are few."""
    if digits := re.fullmatch(r"(\d{1,6})(?:[.,]0+)?z?", text):
        full = digits[1].zfill(6) if long or len(digits[1]) > 4 else digits[1].zfill(4) + "00"
        text = f"{full[:2]}:{full[2:4]}:{full[4:]}"
    if not (clock := re.fullmatch(_CLOCK, text)):
        raise ValueError(text)
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 23) or minute > 59 or second >= 61:
        raise ValueError(text)
    hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] else hour
    zone = (clock[5] or "z").replace(":", "")
    east = int(zone[:3]) * 60 + int(zone[0] + (zone[3:] or "0")) if zone[0] in "+-" else 0
    return (hour * 60 + minute - east) * 60 + second


def _days(text: str) -> dict[bool | None, datetime.date]:
    """Give a date's readings: under None if it is plain, and else by whether the day comes first."""
    orders: dict[bool | None, tuple[str, ...]] = {}
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?|(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        orders[None] = tuple(filter(None, found.groups()))
    elif found := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})", text):
        first, mark, second, year = found.groups()
        orders = {None: (year, second, first)} if mark == "." else {}
        orders = orders or {True: (year, second, first), False: (year, first, second)}
    elif len(words) == 3 and len(named := [word for word in words if word[:3] in _MONTHS]) == 1:
        day, year = sorted((word for word in words if word not in named), key=lambda word: len(word) == 4)
        orders[None] = year, str(_MONTHS.index(named[0][:3]) + 1), day
    elif re.fullmatch(r"[2-6]\d{4}", text):  # a spreadsheet's own count of days
        return {None: datetime.date(1899, 12, 30) + datetime.timedelta(int(text))}
    dates = {}
    for order, (year, month, day) in orders.items():
        try:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            dates[order] = datetime.date(century + int(year), int(month), int(day))
        except (ValueError, OverflowError):
            continue
    return dates


def _distinct(cells: Iterable[object]) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
    return codes, [" ".join(str(text).lower().split()) for text in distinct]


def to_clock(cells: Iterable[object], fault: Fault) -> np.ndarray:
    """Read times of day as timedelta64; NaT where there is none."""
    codes, texts = _distinct(cells)
    long = any(re.fullmatch(r"\d{5,6}([.,]0+)?", text) for text in texts)
    values = np.full(len(texts) + 1, np.timedelta64("NaT"), "m8[us]")
    for number, text in enumerate(texts):
        try:
            if text not in MISSING:
                values[number] = round(_seconds(text, long) * 1e6)
        except ValueError:
            raise fault(int(np.argmax(codes == number)), f"{quoted(text)} is not a time of day") from None
    return values[codes]


def to_dates(cells: Iterable[object], dayfirst: bool | None, fault: Fault) -> np.ndarray:
    """Read dates, each perhaps with a time, as datetime64 in UTC; NaT where there is none."""
    codes, texts = _distinct(cells)
    parts = [re.fullmatch(rf"(.{{1,40}}?)(?:(?:t|,? )({_CLOCK}|\d{{6}}z?))?", text) for text in texts]
    readings = [_days(part[1]) if part else {} for part in parts]
    shown = {order for dates in readings if len(dates) == 1 for order in dates} - {None}
    order = dayfirst if dayfirst is not None or len(shown) != 1 else shown.pop()
    values = np.full(len(texts) + 1, np.datetime64("NaT"), "M8[us]")
    for number, (text, part, dates) in enumerate(zip(texts, parts, readings, strict=True)):
        if text in MISSING:
            continue
        fitting = {date for key, date in dates.items() if order is None or key in (None, order)}
        if part is None or len(fitting) != 1 or (len(shown) > 1 and dayfirst is None and None not in dates):
            cause = (
                "may have the day or the month first; say which with dayfirst="
                if fitting
                else "is not a date"
            )
            raise fault(int(np.argmax(codes == number)), f"{quoted(text)} {cause}")
        try:
            clock = round(_seconds(part[2], True) * 1e6) if part[2] else 0
        except ValueError:
            raise fault(int(np.argmax(codes == number)), f"{quoted(text)} has no sound time of day") from None
        values[number] = np.datetime64(fitting.pop(), "us") + np.timedelta64(clock, "us")
    return values[codes]
