"""From CRAB to Raven."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import _sound, base
from crab_xarray.interop._sound import BAND
from crab_xarray.interop.raven._read import OFFSET, POSITIONS, STANDARD


def _key(name: str) -> str:
    return "".join(name.replace("_", " ").casefold().split())


_TAKEN = set(map(_key, (*STANDARD, *POSITIONS, "predicted", "annotator")))


def _table(entry: Any, regions: pd.DataFrame, label_column: str, fields: Mapping[str, str]) -> pd.DataFrame:
    if "Selection" in regions and pd.api.types.is_numeric_dtype(regions["Selection"]):
        regions = regions.sort_values("Selection", kind="stable")  # so a whole table keeps its numbers
    # A selection has a row for each of its channels.
    first = regions["channel"].fillna(1).to_numpy(int)
    counts = regions["channel_stop"].fillna(entry.channels + 1).to_numpy(int) - first
    number = np.repeat(np.arange(len(regions)), counts)
    channel = first[number] + np.arange(len(number)) - (np.cumsum(counts) - counts)[number]
    rows = regions.iloc[number].reset_index(drop=True)
    band = rows[BAND[0]].fillna(0.0), rows[BAND[1]].fillna(entry.rate / 2)
    standard = number + 1, "Spectrogram 1", channel, rows["start_s"], rows["stop_s"], *band
    columns = dict(zip(STANDARD, standard, strict=True))
    columns |= {"Begin File": entry.file, OFFSET: rows["start_s"], label_column: rows["label"]}
    columns |= {column: rows[name] for name, column in fields.items() if rows[name].notna().any()}
    return pd.DataFrame(columns | ({"predicted": rows["predicted"]} if rows["predicted"].any() else {}))


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    label_field: str = "label",
    label_column: str = "Annotation",
    media: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Write a selection table for each sound that has regions, with every field as a column.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new folder or ``.zip``; for one sound, also a ``.txt`` file.
    label_field : str, default "label"
        The field that gives the label.
    label_column : str, default "Annotation"
        The column that gets it.
    media : bool, default False
        Write the sounds too.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the sounds done and their total.

    Returns
    -------
    Report
    """
    if _key(label_column) in {"", *_TAKEN}:
        raise InvalidError(f"{quoted(label_column)} cannot name the column of labels")
    options: dict[str, Any] = {
        "label_field": label_field,
        "storage_options": storage_options,
        "progress": progress,
    }
    with base.Export("Raven", dep, target, kinds=["sound"], suffixes=[".txt"], **options) as job:
        fields = {
            name: "field_" * (_key(name) in {*_TAKEN, _key(label_column)}) + name
            for name in job.fields
            if name not in (*BAND, "Selection", "point")
        }
        for entry, regions in _sound.by_sound(job, media):
            text = base.format_rows(_table(entry, regions, label_column, fields), losses=job.losses)
            job.write(f"{entry.stem}.Table.1.selections.txt", text)
    return job.report
