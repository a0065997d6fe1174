"""From a format's table to boxes in whole samples, clipped to their entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.deposit.access import Targets
from crab_xarray.errors import InvalidError
from crab_xarray.interop.base._entries import along, roles_of
from crab_xarray.interop.base._losses import Losses
from crab_xarray.model.columns import FIELD, NO_TIME, annotator_fault, plain, valid
from crab_xarray.model.domain import unique_names

BOUNDS = ("x_start", "x_stop", "y_start", "y_stop", "start_s", "stop_s", "channel", "frame")
RESERVED = ("udt", "file", "annotator", "annotated", "predicted", *BOUNDS)
SAME_BOX = "same_box"
_NOISE = 0.01  # of a pixel: what six decimals of a fraction leave of a whole number, up to 10,000 pixels


@dataclass(frozen=True)
class Layer:
    """Annotations from one source, as columns of one length. Each box lies in the entry ``which``."""

    which: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    annotator: pa.Array
    micros: np.ndarray  # NO_TIME where the source has none
    predicted: np.ndarray
    values: Mapping[str, pa.Array]
    software: str
    label_field: str

    def __len__(self) -> int:
        return len(self.which)

    def take(self, rows: np.ndarray) -> Layer:
        return replace(
            self,
            **{
                name: getattr(self, name)[rows] for name in ("which", "lower", "upper", "micros", "predicted")
            },
            annotator=self.annotator.take(rows),
            values={name: array.take(rows) for name, array in self.values.items()},
        )


def to_array(name: str, column: pd.Series | list[object], losses: Losses) -> pa.Array:
    """Make a field's column, as text if no one type holds it."""
    try:
        return fields.unify([plain(pa.array(column, from_pandas=True))])
    except (pa.ArrowException, OverflowError, TypeError):
        losses.add(f"field {name} has values of several types, which became text")
        missing = pd.isna(pd.Series(column, dtype=object))
        return pa.array([None if none else str(value) for value, none in zip(column, missing, strict=True)])


def _floats(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)


def _spans(table: pd.DataFrame, rate: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give bounds in samples by role, with NaN for a whole axis. An instant or a point gets one sample."""
    spans = {}
    for role in "yx":
        low, high = _floats(table, f"{role}_start"), _floats(table, f"{role}_stop")
        low, high = np.floor(np.minimum(low, high) + _NOISE), np.ceil(np.maximum(low, high) - _NOISE)
        spans[role] = low, np.maximum(high, low + 1)
    frame, channel = np.floor(_floats(table, "frame")), np.floor(_floats(table, "channel"))
    low, high = (np.floor(_floats(table, name) * rate + 0.5) for name in ("start_s", "stop_s"))
    low, high = np.minimum(low, high), np.maximum(low, high)
    low, high = np.where(np.isnan(low), frame, low), np.where(np.isnan(low), frame, high)
    return spans | {"time": (low, np.maximum(high, low + 1)), "channel": (channel - 1, channel)}


def _bounds(
    table: pd.DataFrame, targets: Targets, which: np.ndarray, losses: Losses, name: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the clipped boxes, and which of them touch their entries."""
    roles, extents = roles_of(targets), targets.extents[which]
    lower, upper, rate = np.zeros_like(extents), extents.copy(), roles.rate[which]
    inside = ~(np.isnan(rate) & ~np.isnan(_floats(table, "start_s")))
    cut = np.zeros(len(table), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        spans = _spans(table, rate)
    for role, (low, high) in spans.items():
        axis, given = getattr(roles, role)[which], ~np.isnan(low)
        size = along(extents, axis, 1)
        if role == "time":
            given &= axis >= 0  # a picture in a sequence has a frame number, but no time
            at_end = (low == size) & (_floats(table, "start_s") == _floats(table, "stop_s"))
            low, high = low - at_end, high - at_end
        inside &= ~given | ((low < size) & (high > 0) & ((axis >= 0) | (role == "channel")))
        cut |= given & ((low < -1) | (high > size + 1))
        rows = np.flatnonzero(given & (axis >= 0))
        lower[rows, axis[rows]] = low[rows].clip(0, size[rows])
        upper[rows, axis[rows]] = high[rows].clip(0, size[rows])
    inside &= (lower < upper).all(axis=1)
    for what, marked in (
        ("annotations lie outside their entries and are left out", ~inside),
        ("annotations pass the edge of their entries and are cut there", cut & inside),
    ):
        if marked.any():
            losses.count(what, marked.sum(), name(int(marked.argmax())))
    return lower, upper, inside


def _annotators(table: pd.DataFrame, default: str | None, predicted: np.ndarray) -> tuple[pa.Array, pa.Array]:
    """Give each row's annotator, and the names that CRAB does not accept as one."""
    codes, given = pd.factorize(table["annotator"]) if "annotator" in table else (np.full(len(table), -1), [])
    names = [str(name).strip() for name in given]
    sound = [annotator_fault(name) is None for name in names]
    accepted = [name if ok else default for name, ok in zip(names, sound, strict=True)]
    others = [None if ok else name or None for name, ok in zip(names, sound, strict=True)]
    people = pa.array([*accepted, default, None], pa.string())
    codes = np.where(codes < 0, len(names), codes)
    return people.take(np.where(predicted, len(names) + 1, codes)), pa.array(
        [*others, None], pa.string()
    ).take(codes)


def place(
    table: pd.DataFrame,
    targets: Targets,
    which: np.ndarray,
    annotator: str | None,
    software: str,
    label_field: str,
    losses: Losses,
) -> Layer:
    def name(row: int) -> str:
        box = [f"{n} {table[n].iloc[row]}" for n in BOUNDS if n in table and pd.notna(table[n].iloc[row])]
        return f"{', '.join(box)} on {str(targets.udt[which[row]]).split('__', 5)[-1]}"

    if not table.columns.is_unique:
        raise InvalidError(f"two columns are named {table.columns[table.columns.duplicated()][0]!r}")
    lower, upper, inside = _bounds(table, targets, which, losses, name)
    predicted = _floats(table, "predicted") == 1
    people, others = _annotators(table, annotator, predicted)
    micros = np.full(len(table), NO_TIME)
    if "annotated" in table:
        stamps = pd.to_datetime(table["annotated"], utc=True).dt.tz_localize(None).to_numpy("M8[us]")
        micros = np.where(np.isnat(stamps), NO_TIME, stamps.astype(np.int64))
    # Where two columns would make one field, the label has the first claim, and a prefixed name the last.
    given = [n for n in table if n not in RESERVED and table[n].notna().any()]
    given.sort(key=lambda n: (n != "label", str(n).startswith(FIELD)))
    wanted = (label_field if n == "label" else str(n).removeprefix(FIELD) or str(n) for n in given)
    columns = {name: table[n] for name, n in zip(unique_names(wanted, [SAME_BOX]), given, strict=True)}
    if "frame" in table:
        numbers = table["frame"].astype("Int64").where(roles_of(targets).time[which] < 0)
        columns |= {"frame": numbers} if numbers.notna().any() else {}
    values = {name: to_array(name, column, losses) for name, column in columns.items()}
    values["point"] = values.get("point", pa.nulls(len(table)))
    if (instants := _floats(table, "start_s") == _floats(table, "stop_s")).any():
        values["point"] = pa.array(instants, mask=~instants)
    if valid(others).any():
        values["annotator_name"] = others
    values = {name: array for name, array in values.items() if array.null_count < len(array)}
    layer = Layer(which, lower, upper, people, micros, predicted, values, software, label_field)
    return layer if inside.all() else layer.take(np.flatnonzero(inside))
