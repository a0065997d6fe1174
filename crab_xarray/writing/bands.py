"""Calls at one time in different bands. A band is only a pair of fields, so they make one region."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import LossWarning, warn
from crab_xarray.model.columns import FIELD
from crab_xarray.writing.positions import BAND_FIELDS

_PLACE = ["udt", "box"]


def _bands(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows that have a band, with its ends as ``low`` and ``high``."""
    ends = table.reindex(columns=list(BAND_FIELDS))
    low, high = (pd.to_numeric(ends[name], errors="coerce").astype(float) for name in BAND_FIELDS)
    return table.assign(low=low.fillna(0), high=high.fillna(np.inf))[low.notna() | high.notna()]


def _earlier(dep: Deposit, udts: pd.Series) -> pd.DataFrame | None:
    if not access.target_finder(dep).field_types().keys() & set(BAND_FIELDS):
        return None
    old = dep.regions
    old = _bands(old[old["udt"].isin(udts.unique())])
    pairs = (zip(*ends, strict=True) for ends in zip(old["start"], old["stop"], strict=True))
    return old.assign(box=[",".join(f"{a},{b}" for a, b in box) for box in pairs]) if len(old) else None


def warn_of_lost_calls(dep: Deposit, rows: pa.Table, edits: Collection[bytes]) -> None:
    """Warn if new ``rows`` add one call over another. ``edits`` are the UUIDs of rows that mean to change one."""
    fields = {name: rows[FIELD + name] for name in BAND_FIELDS if FIELD + name in rows.column_names}
    if not fields:
        return
    box = pc.binary_join(rows["extents"].cast(pa.list_(pa.string())), ",")
    new = pa.table({"udt": rows["udt"], "box": box, **fields}).to_pandas()
    if edits:
        new["edited"] = pc.is_in(rows["uuid"], pa.array(list(edits), rows["uuid"].type)).to_numpy()
        new = new[~new.groupby(_PLACE)["edited"].transform("any")]
    new = _bands(new).drop_duplicates([*_PLACE, "low", "high"])
    again = new.duplicated(_PLACE)
    lost = new[again].merge(new[~again], on=_PLACE, suffixes=("", "_old"))
    if (old := _earlier(dep, new["udt"])) is not None:
        both = new[~again].merge(old[[*_PLACE, "low", "high"]], on=_PLACE, suffixes=("", "_old"))
        # A band that overlaps the stored one is taken for a correction of it.
        lost = pd.concat([lost, both[(both["low"] >= both["high_old"]) | (both["high"] <= both["low_old"])]])
    if len(lost):
        one = lost.iloc[0]
        warn(
            LossWarning,
            f"entry {one['udt']}: the calls at {one['low_old']:g} to {one['high_old']:g} Hz and {one['low']:g} to "
            f"{one['high']:g} Hz cover the same samples, so they are one region, with the fields of the later "
            f"({len(lost):,} such in all). To keep both, end one a sample sooner; to change a band, use update",
        )
