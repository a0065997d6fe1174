"""From selection tables to a row for each selection."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, MissingFileError, UnknownError, quoted
from crab_xarray.interop import _sound, base
from crab_xarray.interop._sound import BAND, COLUMNS, SOURCE
from crab_xarray.model import columnar

BEGIN, END, OFFSET, SAMPLE = "Begin Time (s)", "End Time (s)", "File Offset (s)", "Beg File Samp (samples)"
STANDARD = ("Selection", "View", "Channel", BEGIN, END, "Low Freq (Hz)", "High Freq (Hz)")
FILES = ("Begin Path", "Begin File", "End Path", "End File")
# These say only where a selection is, and would be wrong once its region had moved.
POSITIONS = (BEGIN, END, OFFSET, SAMPLE, "End File Samp (samples)", *FILES)
POSITIONS += ("Begin Sample (samples)", "End Sample (samples)")  # type: ignore[assignment]
LABELS = ("Annotation", "Label", "Species", "Common Name", "Species Code", "Class", "Sound type", "Call type")
LABELS += ("Tag", "Tags", "Prediction/Comments")  # type: ignore[assignment]
ROUNDING = 0.0051  # of an offset that has two decimals or more
_PATTERNS = ("*.txt", "*.tsv", "*.csv")
_OURS = {*COLUMNS, SOURCE, "udt", "frame", "x_start", "x_stop", "y_start", "y_stop", "annotated"}


def _fits(file: base.SourceFile) -> bool:
    return base.is_table(file, [BEGIN, END])


def recognise(files: base.Files) -> str | None:
    tried = files.find(*_PATTERNS), files.find("*.selections.txt")  # a sample of all may miss the few
    return next(filter(None, (_sound.described(some, _fits, "selection table") for some in tried)), None)


def first_given(frame: pd.DataFrame, *names: str) -> pd.Series:
    """Give for each row the first of some columns that it has a value in."""
    found = pd.Series(None, frame.index, object)
    for name in names:
        found = found.where(found.notna(), frame[name].astype(object)) if name in frame else found
    return found


def _label_column(table: base.Table, wanted: str | None, losses: base.Losses) -> str | None:
    if wanted is not None:
        if len(table) and not table.find(wanted):
            raise UnknownError(f"{table.label}: has no column {quoted(wanted)}, only {quoted(table.names)}")
        return table.find(wanted)
    known = [name for name in map(table.find, LABELS) if name]
    if not known and len(table):
        usual = set(map(table.find, (*STANDARD, *POSITIONS)))
        # A measurement has its unit in brackets.
        if free := [name for name in table.names if name not in usual and not name.endswith(")")]:
            what = "selections have no usual label column; choose one with label_column="
            losses.count(what, len(table), quoted(free[0]))
    return next((name for name in known if table.text(name).notna().any()), known[0] if known else None)


def _merge_views(frame: pd.DataFrame, views: np.ndarray) -> pd.DataFrame:
    """Leave one row for each selection and channel. What a later view measures otherwise gets its name."""
    codes = {name: pd.factorize(frame[name])[0] + 1 for name in frame}  # 0 for a blank
    number = columnar.group([codes[name] for name in ("Selection", "channel", BEGIN, END) if name in frame])

    def first(marked: np.ndarray) -> np.ndarray:
        return columnar.first_of(number, int(number.max()) + 1, np.flatnonzero(marked))

    # Tables joined by hand repeat numbers, so rows that differ in one of these are two selections.
    for own in (codes[name] for name in ("file", "label", *BAND)):
        number = columnar.group([number, np.where(own > 0, own, np.r_[own, 0][first(own > 0)][number])])
    if number.max() + 1 == len(frame):
        return frame
    merged, more = {}, {}
    for name, own in codes.items():
        merged[name] = frame[name].array.take(rows := first(own > 0), allow_fill=True)
        differs = (own > 0) & (own != own[rows][number])
        for view in pd.unique(views[differs]):
            more[f"{name} [{view}]"] = frame[name].array.take(
                first(differs & (views == view)), allow_fill=True
            )
    return pd.DataFrame(merged | more)


def _parse(table: base.Table, label_column: str | None, losses: base.Losses) -> pd.DataFrame:
    label = _label_column(table, label_column, losses)
    channel = table.numbers("Channel")
    if len(bad := np.flatnonzero((channel < 1) | (channel > 2**31) | (channel > np.floor(channel)))):
        raise table.fault(bad[0], f"the channel is {channel[bad[0]]:g}, but channels are counted from 1")
    numbers = {n: table.numbers(n, n in (BEGIN, END)) for n in (BEGIN, END, OFFSET, SAMPLE) if table.find(n)}
    others = table.frame(text=FILES, skip=[*STANDARD[1:], *numbers, label])
    spelt = {table.find(name): name for name in ("Selection", *POSITIONS, "annotator", "predicted")}
    others = others.rename(columns=lambda name: spelt.get(name) or ("field_" * (name in _OURS) + name))
    own = {
        "file": first_given(others, *FILES[:2]).map(lambda path: re.split(r"[/\\]", path)[-1], "ignore"),
        "channel": pd.array(channel, "Int64"),
        **{name: table.numbers(theirs) for name, theirs in zip(BAND, STANDARD[5:], strict=True)},
        "label": table.text(label),
    }
    frame = pd.concat([pd.DataFrame(own | numbers), others], axis=1)
    if len(table) and table.find("Selection", "View"):
        frame = _merge_views(frame, table.text("View").fillna("another view").to_numpy(object))
    begin = frame[BEGIN].to_numpy()
    offset = frame[OFFSET].to_numpy() if OFFSET in frame else np.full(len(frame), np.nan)
    # Where the two agree the file was the first that was open, and Begin Time has more digits.
    start = np.where(np.isnan(offset) | (np.abs(begin - offset) < ROUNDING), begin, offset)
    stop = np.where(start == begin, frame[END], start + (frame[END] - begin))
    frame = frame.assign(start_s=start, stop_s=stop)
    return frame[[*COLUMNS, *(name for name in frame if name not in COLUMNS)]]


def read_tables(
    files: base.Files,
    label_column: str | None,
    encoding: str | None,
    decimal: str | None,
    losses: base.Losses,
) -> dict[base.SourceFile, pd.DataFrame]:
    named = set(files.find("*.selections.txt"))
    if not (found := [file for file in files.find(*_PATTERNS) if file in named or _fits(file)]):
        raise MissingFileError(f"{files.label}: holds no table with the columns {BEGIN} and {END}")

    def parsed(file: base.SourceFile, multiline: bool) -> pd.DataFrame:
        table = base.read_table(file, [BEGIN, END], multiline=multiline, encoding=encoding, decimal=decimal)
        # People leave out a last label, but a row that stops before its band was cut.
        blank = table.text(STANDARD[-1]).isna().to_numpy()
        if blank[-1:].any() and not blank.all() and not base.read_text(file, encoding).endswith("\n"):
            raise table.fault(len(table) - 1, "the file ends in the middle of this row; if not, end the line")
        frame = _parse(table, label_column, own := base.Losses())
        losses.update(own)
        return frame

    frames = {}
    for file in found:
        # Raven quotes nothing, so a quote spans lines only if the table makes no sense otherwise.
        try:
            frames[file] = parsed(file, False)
        except InvalidError:
            frames[file] = parsed(file, True)
    return frames


def lacks_offset(frame: pd.DataFrame) -> np.ndarray:
    return frame[OFFSET].isna().to_numpy() if OFFSET in frame else np.ones(len(frame), bool)


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables so that an empty one, or an empty column, changes no column's type."""
    names = list(dict.fromkeys(name for frame in frames for name in frame))
    filled = [frame.dropna(axis=1, how="all") for frame in frames if len(frame)]
    whole = pd.concat(filled, ignore_index=True) if filled else frames[0]
    blank = {
        name: frame[name][:0].reindex(whole.index) for frame in frames for name in frame if name not in whole
    }
    return pd.concat([whole, pd.DataFrame(blank, whole.index)], axis=1)[names]


def read(
    source: str | os.PathLike[str],
    *,
    label_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read selection tables, without their sounds.

    Parameters
    ----------
    source : str or path
        A table, or a folder or zip archive of them.
    label_column : str, optional
        The default is the first of the usual ones that has any text, such as ``Annotation`` or ``Species``.
    encoding : str, optional
        If the text is not Unicode or Windows-1252.
    decimal : {".", ","}, optional
        If the numbers do not show it.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row for each selection and channel, with its views merged: ``file`` (missing if the table names
        none), ``channel`` (from 1), ``start_s`` and ``stop_s`` (within that file), ``low_freq_hz``,
        ``high_freq_hz``, ``label``, every other column, and ``source_file``.
    """
    with base.Losses("Reading Raven") as losses, base.Files(source, storage_options) as files:
        frames = []
        for file, frame in read_tables(files, label_column, encoding, decimal, losses).items():
            if frame["file"].nunique() > 1:
                unknown = lacks_offset(frame) & (frame["file"] != frame["file"].iloc[frame[BEGIN].argmin()])
                frame.loc[unknown, ["start_s", "stop_s"]] = np.nan
                what = f"selections have no {OFFSET}, so only to_crab, which has the sounds, can give start_s"
                losses.count(what, unknown.sum(), file.label)
            frames.append(frame.assign(**{SOURCE: file.path}))
        whole = joined(frames)
        return whole[[*whole.columns.drop(SOURCE), SOURCE]]
