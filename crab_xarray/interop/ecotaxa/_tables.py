"""Finding and reading tables."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, MissingFileError, quoted
from crab_xarray.interop import base
from crab_xarray.interop.ecotaxa._columns import (
    ANNOTATION,
    CATEGORY_ID,
    CLOCK,
    DAY,
    IDS,
    POSITION,
    STATUS,
    column,
)
from crab_xarray.model.ifcb_ids import IfcbId, parse_ifcb_id

_HEADER = ["object_id"]
_TEXT = {*IDS, *ANNOTATION, "img_file_name", "object_link"} - {CATEGORY_ID}
_WHEN = re.compile(r"(object|sample|acq|process)_(annotation_)?(date|time)(_end)?")
_WHOLE = ("img_rank", "objid", CATEGORY_ID)
_DEGREES = re.compile(r"\s*([-+]?)(\d{1,3})\s*°\s*(\d\d?(?:[.,]\d+)?)?['\s]*(\d\d?(?:[.,]\d+)?)?[\"\s]*")
_STATES = {key: state for state in ("predicted", "validated", "dubious") for key in (state, state[0])}
_STATES["discarded"] = "discarded"


def find_tables(files: base.Files, losses: base.Losses) -> list[base.SourceFile]:
    """Give the tables that the server would read; if there is none, any that has an object_id."""
    found = files.find("*.tsv", "*.txt", "*.csv")
    named = [file for file in found if files.lone or file.name.lower().startswith("ecotaxa")]
    others = [file for file in found if file not in named and base.is_table(file, _HEADER)]
    if named and others:
        losses.count("tables are not named ecotaxa*, and are left out", len(others), others[0].label)
    if not named and not others:
        raise MissingFileError(f"{files.label}: holds no table with a column object_id")
    return named or others


def recognise(files: base.Files) -> str | None:
    named = files.find("ecotaxa*.tsv", "ecotaxa*.txt", "ecotaxa*.csv") or files.find("*.tsv")
    if not any(base.is_table(file, _HEADER) for file in islice(named, 3)):
        return None
    return f"{len(named):,} table{'s' * (len(named) > 1)} of objects"


def ifcb_images(ids: pd.Series) -> tuple[list[IfcbId | None], np.ndarray]:
    """Give the sample of each id that is an IFCB image's, and its ROI number."""
    parts = [text.rpartition("_") for text in ids.tolist()]
    samples = {stem: parse_ifcb_id(stem) for stem in {part[0] for part in parts}}
    samples = {stem: name for stem, name in samples.items() if name and name.roi is None}
    roi = [int(n) if stem in samples and re.fullmatch("[0-9]{1,9}", n) else -1 for stem, _, n in parts]
    return [samples[part[0]] if n >= 0 else None for part, n in zip(parts, roi, strict=True)], np.array(roi)


def _degrees(table: base.Table, name: str, decimal: str | None) -> np.ndarray:
    cells = table.text(name).fillna("").tolist()
    found = {text: match for text in set(cells) if (match := _DEGREES.fullmatch(text))}
    if not found:
        return table.numbers(name)
    rows = [
        (int(line), ["" if text in found else text]) for line, text in zip(table.lines, cells, strict=True)
    ]
    values = base.Table(table.label, [name], rows, decimal).numbers(name)
    for row, text in enumerate(cells):
        if match := found.get(text):
            whole, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0")[1:])
            if max(minutes, seconds) > 60:
                raise table.fault(row, f"{quoted(text)} is not degrees, minutes and seconds")
            values[row] = (whole + minutes / 60 + seconds / 3600) * (-1 if match[1] == "-" else 1)
    return values


def _collected(table: base.Table, ids: pd.Series) -> np.ndarray:
    """An IFCB's id settles a time that has lost its zeros, and stands in for one that is not given."""
    times = table.times("object_date", "object_time")
    stated = np.array([name and name.seconds for name in ifcb_images(ids)[0]], "M8[s]").astype("M8[us]")
    seconds = (stated - stated.astype("M8[D]")) / np.timedelta64(1, "s")
    digits = seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60
    given = pd.to_numeric(table.text("object_time"), errors="coerce").to_numpy(float, na_value=np.nan)
    same_day = times.astype("M8[D]") == stated.astype("M8[D]")
    return np.where(np.isnat(times) | (same_day & (given == digits)), stated, times)


def _open(file: base.SourceFile, options: Mapping[str, Any]) -> tuple[base.Table, dict[str, str]]:
    """Give a table, and the types that it declares."""
    types: list[str] = []

    def is_types(cells: list[str]) -> bool:
        if not any("[" in cell for cell in cells[:3]):
            return False
        marks = [cell.strip(' "').lower() for cell in cells]
        if found := 2 * (marks.count("[t]") + marks.count("[f]")) > len(marks) - marks.count(""):
            types[:] = marks
        return found

    table = base.read_table(file, _HEADER, multiline=True, skip=is_types, whole_rows=True, **options)
    while len(types) > len(table.names) and "" in types:  # under columns that have no name
        types.remove("")
    return table, dict(zip(table.names, types, strict=False))


def _name(spelt: str) -> str:
    name = spelt.lower()
    return "_".join(name.split()) if re.match(r"(object|sample|acq|process|img)\s", name) else name


def _typed(
    table: base.Table, types: Mapping[str, str], as_text: set[str], decimal: str | None
) -> pd.DataFrame:
    spelt = {table.find(name): name for name in (*_TEXT, *POSITION, *_WHOLE, "object_date", "object_time")}
    names = {own: spelt.get(own) or _name(own) for own in table.names}
    if len(set(names.values())) < len(names):
        raise InvalidError(f"{table.label}: two columns differ only in letter case")
    columns = {}
    for own, name in names.items():
        # The server holds the columns of samples, acquisitions and processes as text, whatever they are.
        declared = types.get(own) if name.startswith("object_") else None
        if name in POSITION[:2]:
            columns[own] = _degrees(table, own, decimal)
        elif name in POSITION:
            columns[own] = np.where((depth := table.numbers(own)) == 99999, np.nan, depth)
        elif (
            name in _TEXT
            or name in as_text
            or _WHEN.fullmatch(name)
            or (declared == "[t]" and name not in _WHOLE)
        ):
            columns[own] = table.text(own)
        elif declared == "[f]" or name == "img_rank":
            columns[own] = table.numbers(own)
    guessed = table.frame(skip=list(columns))
    for own, values in guessed.items():
        columns[own] = values.astype(float) if values.dtype == "Int64" else values
    frame = pd.DataFrame({name: columns[own] for own, name in names.items()})
    for name in set(_WHOLE) & set(frame):
        if (
            frame[name].dtype == float
            and frame[name].fillna(0).map(lambda n: abs(n) < 2**53 and n % 1 == 0).all()
        ):
            frame[name] = frame[name].astype("Int64")
    if len(rows := np.flatnonzero(frame["object_id"].isna())):
        raise table.fault(rows[0], "object_id is empty")
    if STATUS in frame:
        given = frame[STATUS].str.strip().str.lower()
        given = given.mask(given.isin(["na", "nan"]))
        if len(rows := np.flatnonzero(given.notna() & ~given.isin(list(_STATES)))):
            raise table.fault(
                rows[0], f"{quoted(given[rows[0]])} is not a status such as predicted or validated"
            )
        frame[STATUS] = given.replace(_STATES)
    for name in set(ANNOTATION) & set(frame) - {CATEGORY_ID}:
        frame[name] = frame[name].mask(frame[name].isin(["NA", "NaN", "nan"]))
    frame["object_id"] = frame["object_id"].str.strip()
    times = {"collected": _collected(table, column(frame, "object_id")), "annotated": table.times(DAY, CLOCK)}
    return pd.concat([frame.drop(columns=list(times), errors="ignore"), pd.DataFrame(times)], axis=1)


def read_tables(
    files: Sequence[base.SourceFile], options: Mapping[str, Any]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Give the rows of all tables, and the number of each row's table."""

    def one(file: base.SourceFile, as_text: set[str]) -> pd.DataFrame:
        return _typed(*_open(file, options), as_text, options["decimal"])

    frames = [one(file, set()) for file in files]
    names = list(dict.fromkeys(name for frame in frames for name in frame))
    if len(frames) > 1:
        frames = [frame.dropna(axis=1, how="all") for frame in frames]
        kinds: dict[str, set[str]] = {name: set() for name in names}
        for frame in frames:
            for name, dtype in frame.dtypes.items():
                kinds[name].add(dtype.kind.replace("i", "f"))
        mixed = {name for name, found in kinds.items() if len(found) > 1}
        frames = [
            one(file, mixed).dropna(axis=1, how="all") if mixed & set(frame) else frame
            for file, frame in zip(files, frames, strict=True)
        ]
    names.sort(key=lambda name: name in ("collected", "annotated"))
    rows = pd.concat(frames, ignore_index=True).reindex(columns=names).copy()
    rows = rows.astype({"collected": "M8[us]", "annotated": "M8[us]"})
    return rows, np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])


def read(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read the tables of an archive as one. No images are needed.

    Parameters
    ----------
    source : str or path
        A zip archive, a folder or one table.
    encoding, decimal, dayfirst, storage_options : optional
        As for `to_crab`.

    Returns
    -------
    pandas.DataFrame
        A row for each image, with the columns in lower case. Ids, dates and times are text, positions are
        decimal degrees, and ``collected`` and ``annotated`` are added as times in UTC.
    """
    with base.Files(source, storage_options) as files, base.Losses("Reading EcoTaxa tables") as losses:
        options = {"encoding": encoding, "decimal": decimal, "dayfirst": dayfirst}
        return read_tables(find_tables(files, losses), options)[0]
