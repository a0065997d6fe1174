"""What a deposit's log already says about some entries."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.annotations.log import Boxes
from crab_xarray.deposit.access import Targets, target_finder
from crab_xarray.deposit.core import Deposit
from crab_xarray.model import columnar, columns
from crab_xarray.model.columns import FIELD, flags, plain, valid
from crab_xarray.writing.logrows import SOFTWARE

# A person's older statement is made again under this name, where a machine's later row would hide it.
RESTATED = f"{SOFTWARE}:restated"
_OWN = ("udt", "uuid", "last_modified", "annotator", "software", "file", "action", "start", "stop")
_OWN += ("origin_extents", "set", "discarded", "moved_to", "region")  # type: ignore[assignment]


def exact_array(column: pd.Series) -> pa.Array:
    """Give a column of a deposit's frame back its Arrow form, even if it has values of several types."""
    try:
        return plain(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        values = column.tolist()
        kinds = np.array([type(value).__name__ for value in values])
        order = np.argsort(kinds, kind="stable")
        parts = [
            pa.array([v for v, k in zip(values, kinds, strict=True) if k == kind])
            for kind in np.unique(kinds)
        ]
        return fields.unify(parts).take(np.argsort(order))


def tuples_as_matrix(column: pd.Series, fill: int) -> tuple[np.ndarray, np.ndarray]:
    values, ndim, *_ = columns.matrix(pa.array(column.tolist(), columns.EXTENTS), fill)
    return values, ndim


class Past:
    """The rows of some entries in replay order. ``which`` is each row's place among those entries."""

    def __init__(self, dep: Deposit, targets: Targets) -> None:
        finder, rows = target_finder(dep), dep.history()
        codes, names = pd.factorize(rows["udt"])
        ids = np.array([finder.find(name) for name in names.tolist()], np.int64)
        which = pd.Index(targets.entry_ids).get_indexer(ids)[codes]
        self.rows, self.which = rows[which >= 0], which[which >= 0]
        self.annotator, self.software = (
            exact_array(self.rows[name]).cast(pa.string()) for name in ("annotator", "software")
        )
        self.micros = self.rows["last_modified"].to_numpy("M8[us]").astype(np.int64)
        self._values: dict[str, pa.Array] = {}

    def __len__(self) -> int:
        return len(self.which)

    @property
    def field_names(self) -> list[str]:
        return [
            n.removeprefix(FIELD) if n.removeprefix(FIELD) in _OWN else n for n in self.rows if n not in _OWN
        ]

    def values(self, name: str) -> pa.Array:
        if name not in self._values:
            label = FIELD + name if name in _OWN else name
            self._values[name] = exact_array(self.rows[label]) if label in self.rows else pa.nulls(len(self))
        return self._values[name]

    def touches(self, name: str) -> np.ndarray:
        """Tell which rows set or discard a field."""
        codes, kinds = self._discards
        return valid(self.values(name)) | np.array([name in kind for kind in kinds], bool)[codes]

    @cached_property
    def _discards(self) -> tuple[np.ndarray, np.ndarray]:
        return pd.factorize(self.rows["discarded"].to_numpy())

    @cached_property
    def boxes(self) -> Boxes:
        origin, ndim = tuples_as_matrix(self.rows["origin_extents"], 1)
        return Boxes(
            tuples_as_matrix(self.rows["start"], 0)[0],
            tuples_as_matrix(self.rows["stop"], 1)[0],
            origin,
            ndim,
        )

    @cached_property
    def naming_row(self) -> np.ndarray:
        """For each row, the row that names its live region, or -1."""
        codes, names = pd.factorize(pd.concat([self.rows["uuid"], self.rows["region"]]))
        first = columnar.first_of(codes[: len(self)], len(names))
        return np.r_[first, -1][codes[len(self) :]]

    def by_person(self, label_field: str) -> np.ndarray:
        """Tell which rows a person made: those with an annotator, and ours that show no sign of a machine."""
        imported = flags(pc.starts_with(self.software, SOFTWARE + ":"))
        ours = flags(pc.equal(self.software, SOFTWARE)) & ~valid(self.values("score"))
        guessed = valid(self.values(f"predicted_{label_field}")) & ~imported
        machine = flags(pc.ends_with(self.software, ":predicted"))
        return valid(self.annotator) | ((imported | ours) & ~guessed & ~machine)
