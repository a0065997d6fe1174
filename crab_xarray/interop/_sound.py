"""What the formats for sound share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.interop import base

BAND = ["low_freq_hz", "high_freq_hz"]
COLUMNS = ["file", "channel", "start_s", "stop_s", *BAND, "label"]
SOURCE = "source_file"
_SAMPLED = 50
_TABLES = ("*.txt", "*.tsv", "*.csv", "*.xlsx", "*.xls", "*.ods")


def described(
    files: Sequence[base.SourceFile], fits: Callable[[base.SourceFile], bool], noun: str
) -> str | None:
    """Recognise a format from a sample of the files, since a folder may hold thousands."""
    step = len(files) // _SAMPLED + 1
    if not (found := [file for file in files[::step] if fits(file)]):
        return None
    if len(found) == step == 1:
        return f"the {noun} {found[0].name}"
    return f"{f'{len(found)} ' if step == 1 else ''}{noun}s, such as {found[0].name}"


def paired(job: base.Import, files: Sequence[base.SourceFile]) -> list[str | None]:
    """Give the entry that each file is named after. One file goes with one sound given as ``media=``."""
    if len(files) == 1 and job.media is not job.files and job.media.lone:
        return list(job.match([job.media.lone.path]))
    return list(job.match([file.path for file in files], prefix=True))


def count_unread(job: base.Import, read: Collection[base.SourceFile], what: str) -> None:
    """Tell of tables that are named after a sound but were not read, since it would pass for a silent one."""
    others = sorted(set(job.files.find(*_TABLES)) - set(read), key=lambda file: file.path)
    for file, entry in zip(others, job.match([file.path for file in others], prefix=True), strict=True):
        job.losses.count(f"files are named after a sound but {what}", bool(entry), file.label)


def _band(job: base.Export, name: str) -> np.ndarray:
    given = job.regions.get(name, pd.Series(np.nan, job.regions.index))
    values = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if len(bad := given[given.notna() & ~np.isfinite(values)]):
        job.losses.count("frequencies are not numbers, and are left out", len(bad), bad.iloc[0])
    return np.where(np.isfinite(values), values, np.nan)


def by_sound(job: base.Export, media: bool) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Give each annotated entry with its regions in order of time, and write the sounds if they are wanted."""
    regions = job.regions.assign(**{name: _band(job, name) for name in BAND})
    regions = regions.sort_values(["start_s", "stop_s"], kind="stable")
    rows = regions.groupby("udt").indices
    for entry in job.steps(list(job.entries.itertuples())):
        if media:
            job.write_media(entry.Index, entry.file)
        if entry.Index in rows:
            yield entry, regions.iloc[rows[entry.Index]].reset_index(drop=True)
