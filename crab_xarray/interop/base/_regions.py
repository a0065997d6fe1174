"""A deposit's regions as the tidy table that exports start from."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.access import Targets
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import UnknownError, quoted
from crab_xarray.interop.base._entries import along, roles_of
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._past import RESTATED, Past, tuples_as_matrix
from crab_xarray.interop.base._same_box import ABOUT, SAME_BOX, riders
from crab_xarray.model import columnar
from crab_xarray.model.columns import FIELD, valid

REGION_COLUMNS = ("udt", "uuid", "start", "stop", "has_data", "same_source", "pending_move")
_TYPES = {"integer": "Int64", "floating": float, "mixed-integer-float": float, "boolean": "boolean"}


def _bounds(regions: pd.DataFrame, targets: Targets, which: np.ndarray) -> dict[str, Any]:
    lower, upper = tuples_as_matrix(regions["start"], 0)[0], tuples_as_matrix(regions["stop"], 1)[0]
    when, y, x, channel, rate = (column[which] for column in roles_of(targets))
    extents = targets.extents[which][:, : lower.shape[1]]
    frame = np.where(x >= 0, when, -1)
    channel = np.where(along(upper - lower, channel, 0) < along(extents, channel, 0), channel, -1)
    numbered = {
        "x_start": along(lower, x),
        "x_stop": along(upper, x),
        "y_start": along(lower, y),
        "y_stop": along(upper, y),
        "frame": along(lower, frame),
        "frame_stop": along(upper, frame),
        "channel": along(lower, channel) + 1,
        "channel_stop": along(upper, channel) + 1,
    }
    return {
        "whole": ((lower == 0) & (upper == extents)).all(axis=1),
        **{name: pd.array(values, "Int64") for name, values in numbered.items()},
        "start_s": along(lower, when) / rate,
        "stop_s": along(upper, when) / rate,
    }


def _about(dep: Deposit, targets: Targets, uuids: pd.Series, label_field: str) -> dict[str, Any]:
    """Say who gave each region its label, and when; without a label, who touched it last."""
    past = Past(dep, targets)
    region = pd.Index(uuids.unique()).get_indexer(past.rows["region"])
    own, live = pd.factorize(uuids)[0], region >= 0
    labelled, by_person = live & valid(past.values(label_field)), past.by_person(label_field)
    restated = (past.rows["software"] == RESTATED).to_numpy(bool, na_value=False)

    def last(marked: np.ndarray) -> np.ndarray:
        return columnar.last_of(region, len(uuids), np.flatnonzero(marked))[own]

    row = last(labelled)
    original = last(labelled & by_person & ~restated)
    row = np.where(np.r_[restated, False][row] & (original >= 0), original, row)
    predicted = ~np.r_[by_person, True][row]
    row = np.where(row >= 0, row, last(live))
    return {
        "annotator": columnar.take(past.annotator, row).to_pandas(),
        "annotated": past.micros[row].astype("M8[us]"),
        "predicted": predicted,
    }


def _with_riders(own: pd.DataFrame, values: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a row of its own to each annotation in ``same_box``."""
    lists = values.pop(SAME_BOX).dropna().map(riders)
    if not (records := [record for items in lists for record in items]):
        return own, values
    index = lists.index.repeat(lists.map(len))
    others = pd.DataFrame(records, index=index, dtype=object)
    about = others.reindex(columns=list(ABOUT))
    more = own.loc[index].assign(
        annotator=about["annotator"].to_numpy(object, na_value=None),
        predicted=about["predicted"].isin([True]),
    )
    stamps = pd.to_datetime(about["annotated"], format="ISO8601", errors="coerce").to_numpy("M8[us]")
    more["annotated"] = np.where(np.isnat(stamps), more["annotated"], stamps)
    others = others.drop(columns=list(ABOUT), errors="ignore")
    for name in others:
        with suppress(KeyError, TypeError, OverflowError):
            others[name] = others[name].astype(_TYPES[pd.api.types.infer_dtype(others[name])])
    return pd.concat([own, more]), pd.concat([values, others])


def region_table(
    dep: Deposit,
    entries: pd.DataFrame,
    targets: Targets,
    wanted: np.ndarray,
    label_field: str,
    losses: Losses,
) -> tuple[pd.DataFrame, list[str]]:
    """Give the table that `Export.regions` describes, and the names of its fields."""
    regions = dep.regions
    which = pd.Index(entries["udt"]).get_indexer(regions["udt"])
    if (which < 0).any():
        losses.count(
            "regions have no data, and are left out", (which < 0).sum(), regions["udt"][which < 0].iloc[0]
        )
    kept = np.r_[wanted, False][which]
    regions, which = regions[kept].reset_index(drop=True), which[kept]
    own = pd.DataFrame(
        {
            "udt": regions["udt"],
            "file": entries["file"].to_numpy()[which],
            "uuid": regions["uuid"],
            **_bounds(regions, targets, which),
            **_about(dep, targets, regions["uuid"], label_field),
        }
    )
    values = regions.drop(columns=list(REGION_COLUMNS)).rename(columns={FIELD + n: n for n in REGION_COLUMNS})
    if label_field != "label" and label_field not in values:
        raise UnknownError(
            f"no region has a field {quoted(label_field)}; the fields are {quoted(list(values))}"
        )
    if SAME_BOX in values:
        own, values = _with_riders(own, values)
    order = np.argsort(own.index, kind="stable")
    own, values = (part.iloc[order].reset_index(drop=True) for part in (own, values))
    if "point" in values:  # an instant was stored as the one sample that it is in
        rate = own["udt"].map(entries.set_index("udt")["rate"]).astype(float)
        instant = values["point"].isin([True]) & ((own["stop_s"] - own["start_s"]) * rate < 1.5)
        own["stop_s"] = own["stop_s"].mask(instant, own["start_s"])
    label = values.pop(label_field) if label_field in values else pd.Series(None, own.index, object)
    values = values.dropna(axis=1, how="all")
    values = values.rename(columns={name: FIELD + name for name in (*own, "label")})
    return pd.concat([own, label.rename("label"), values], axis=1), list(values)
