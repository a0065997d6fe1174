"""The rows of annotation files, checked and put in replay order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.errors import InvalidError
from crab_xarray.model import columnar, columns
from crab_xarray.model.columns import ANNOTATION_SCHEMA, DISCARD, FIELD, flags, joined, plain, valid
from crab_xarray.model.limits import MAX_AXES

REPEATED = ("annotator", "annotation_software")  # columns with few distinct values
_CODED_SCHEMA = pa.schema(
    c.with_type(columns.CODED_TEXT) if c.name in REPEATED else c for c in ANNOTATION_SCHEMA
)


def tidy_log(table: pa.Table, coded: bool = False) -> pa.Table:
    """Give one file's rows in the standard types; if ``coded``, the `REPEATED` columns may keep a dictionary."""
    table = columns.tidy(table, _CODED_SCHEMA if coded else ANNOTATION_SCHEMA)
    for place, name in enumerate(table.column_names):
        if name.startswith(DISCARD):
            try:
                table = table.set_column(place, name, table[name].cast(pa.bool_()))
            except pa.ArrowException:
                raise InvalidError(f"column {name} of type {table[name].type} is not boolean") from None
    return table


@dataclass(frozen=True)
class Boxes:
    """Half-open bounds and the extents that they were drawn on. Unused axes are whole: 0 to 1 of 1."""

    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray
    ndim: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Boxes:
        return Boxes(*(part.take(rows, axis=0) for part in (self.lower, self.upper, self.origin, self.ndim)))

    def widened(self, width: int) -> Boxes:
        pad = ((0, 0), (0, max(width - self.lower.shape[1], 0)))
        if not pad[1][1]:
            return self
        ones = (np.pad(part, pad, constant_values=1) for part in (self.upper, self.origin))
        return Boxes(np.pad(self.lower, pad), *ones, ndim=self.ndim)  # type: ignore[misc]

    @property
    def whole_axes(self) -> np.ndarray:
        return (self.lower == 0) & (self.upper >= self.origin)

    def on(self, extents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale to entries' extents in integers, lower down and upper up, and clip."""
        box, width = self.widened(extents.shape[1]), extents.shape[1]
        origin = box.origin[:, :width]
        lower, upper = np.minimum(box.lower[:, :width], origin), np.minimum(box.upper[:, :width], origin)
        if np.array_equal(origin, extents):
            return lower, upper
        if (origin.astype(float) * extents).max(initial=0) >= 2**62:
            extents = extents.astype(object)
        return (lower * extents // origin).astype(np.int64), (-(-upper * extents // origin)).astype(np.int64)


def _joined_on_demand(
    tables: Sequence[pa.Table], elsewhere: Mapping[str, Callable[[], pa.Array]]
) -> columnar.OnDemand:
    """Give the columns of all files as one. Many uses need only a few, so the others are never copied."""
    present = [dict(zip(table.column_names, table.columns, strict=True)) for table in tables]
    names = [*ANNOTATION_SCHEMA.names, *sorted(set().union(*present) - set(ANNOTATION_SCHEMA.names))]
    sizes = [len(table) for table in tables]
    parts = {name: [own.get(name) for own in present] for name in names if name not in elsewhere}

    def join(name: str) -> pa.Array:
        if name in elsewhere:
            return elsewhere[name]()
        if len(parts[name]) < len(sizes):
            return parts[name][0]
        own = [pa.nulls(sizes[i]) if part is None else plain(part) for i, part in enumerate(parts[name])]
        # The parts are let go. A second thread that comes for them finds the whole.
        parts[name] = [whole := joined(own) if name in ANNOTATION_SCHEMA.names else fields.unify(own)]
        return whole

    return columnar.OnDemand(names, join)


def _present(tables: Sequence[pa.Table], name: str) -> np.ndarray:
    """Tell which rows have a value in a standard column, without joining it."""
    found = [np.zeros(0, bool)]
    for chunk in (chunk for table in tables for chunk in table[name].chunks):
        blanks = isinstance(chunk, pa.DictionaryArray) and chunk.dictionary.null_count
        found.append(valid(plain(chunk) if blanks else chunk))
    return np.concatenate(found)


class Log:
    """The rows of several files as one table, with the reason why each bad row is bad.

    ``elsewhere`` fetches the columns that the caller keeps itself.
    """

    def __init__(
        self,
        tables: Sequence[pa.Table],
        labels: Sequence[str],
        rows: Sequence[np.ndarray],
        elsewhere: Mapping[str, Callable[[], pa.Array]] | None = None,
    ) -> None:
        self.labels = list(labels)
        self.file = np.repeat(np.arange(len(tables), dtype=np.int32), [len(table) for table in tables])
        self.row = np.concatenate([np.zeros(0, np.int64), *rows])
        tables = tables or [ANNOTATION_SCHEMA.empty_table()]
        self.columns = _joined_on_demand(tables, elsewhere or {})
        self._named, self._by_person = (_present(tables, name) for name in ("udt", "annotator"))
        self.time = columns.micros(self.columns["last_modified"])
        self.uuid = columnar.byte_matrix(self.columns["uuid"], 16).view(">u8")
        self.faults: dict[int, str] = {}
        self.boxes = self._check()

    def __len__(self) -> int:
        return len(self.file)

    @property
    def field_names(self) -> list[str]:
        return [name.removeprefix(FIELD) for name in self.columns if name.startswith(FIELD)]

    def discards(self, field: str) -> np.ndarray:
        column = self.columns.get(DISCARD + field)
        return np.zeros(len(self), bool) if column is None else flags(column.cast(pa.bool_()))

    def _check(self) -> Boxes:
        bounds, count, sound_bounds = columns.matrix(self.columns["extents"], 0, 2 * MAX_AXES)
        origin, ndim, sound_origin = columns.matrix(self.columns["origin_extents"], 1)
        width = origin.shape[1]
        if bounds.shape[1] != 2 * width:
            bounds = np.pad(bounds, ((0, 0), (0, 2 * width)))[:, : 2 * width]
        lower, upper = bounds[:, 0::2], bounds[:, 1::2]
        if (ndim != width).any():
            upper = np.where(np.arange(width) < ndim[:, None], upper, 1)
        reversed_bounds, no_origin = np.zeros((2, len(self)), bool)
        for axis in range(width):
            reversed_bounds |= lower[:, axis] > upper[:, axis]
            no_origin |= origin[:, axis] == 0
        length = {name: pc.binary_length(self.columns[name]) for name in ("uuid", "discard_in_favour")}
        checks = {
            "it has no UDT": ~self._named,
            "its uuid is not 16 bytes": ~flags(pc.equal(length["uuid"], 16)),
            "its discard_in_favour is not 16 bytes": flags(pc.not_equal(length["discard_in_favour"], 16)),
            "its last_modified is null or no time": self.time == columns.NO_TIME,
            "its extents or origin_extents are null, negative or absurd": ~(sound_bounds & sound_origin),
            f"it has over {MAX_AXES} axes": ndim > MAX_AXES,
            "its extents hold an odd number of bounds": count % 2 == 1,
            "its extents do not hold two bounds for each origin extent": count != 2 * ndim,
            "its bounds are reversed": reversed_bounds,
            "it has a zero origin extent": no_origin,
        }
        for cause, rows in checks.items():
            for row in np.flatnonzero(rows).tolist():
                self.faults.setdefault(row, cause)
        return Boxes(lower, upper, origin, ndim)

    def ordered(self, as_of: int | None = None) -> np.ndarray:
        """Give the sound, distinct rows in replay order, which depends on their values alone."""
        usable = np.ones(len(self), bool) if as_of is None else self.time <= as_of
        usable[list(self.faults)] = False
        rows = np.flatnonzero(usable)
        time = self.time[rows]
        rank = (valid(self.columns["discard_in_favour"]) * 2 + self._by_person)[rows]
        if len(rows) < 2 or (time[1:] > time[:-1]).all():
            return rows
        time -= time.min()
        moment = (time if (time % 10**6).any() else time // 10**6) * 4 + rank
        # Sorting one integer is far faster than sorting by keys. It holds the moment, the start of the
        # uuid and the row's place; only rows that still tie are looked at again.
        place_bits = len(rows).bit_length()
        if int(moment.max()).bit_length() + place_bits > 55:
            moment = _dense(moment)
        spare = max(63 - int(moment.max()).bit_length() - place_bits, 1)
        key = moment << spare | (self.uuid[:, 0][rows] >> np.uint64(64 - spare)).astype(np.int64)
        key = np.sort(key << place_bits | np.arange(len(rows)))
        rows, tied = rows[key & (1 << place_bits) - 1], np.r_[False, np.diff(key >> place_bits) == 0]
        tied = _refine(rows, tied, lambda some: list(self.uuid[some].T))
        tied = _refine(rows, tied, self._content)
        return rows[~tied]

    def _content(self, rows: np.ndarray) -> list[np.ndarray]:
        box = self.boxes[rows]
        ranked = {
            name: self.discards(name.removeprefix(DISCARD))[rows]
            if name.startswith(DISCARD)
            else fields.ranks(column.take(rows))
            for name, column in self.columns.items()
            if name not in ("uuid", "last_modified", "extents", "origin_extents")
        }
        return [box.ndim, *box.lower.T, *box.upper.T, *box.origin.T, *ranked.values()]


def _dense(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.cumsum(np.r_[False, np.diff(values[order]) != 0])
    return ranks


def _refine(
    rows: np.ndarray, tied: np.ndarray, keys_of: Callable[[np.ndarray], list[np.ndarray]]
) -> np.ndarray:
    """Sort each run of tied rows by further keys, in place; give which still tie with the row before."""
    places = np.flatnonzero(tied | np.r_[tied[1:], False])
    if not len(places):
        return tied
    some = rows[places]
    further = [key for key in keys_of(some) if (key[1:] != key[:-1])[tied[places[1:]]].any()]
    sort_keys = [np.cumsum(~tied[places]), *further]
    order = np.lexsort([some, *sort_keys[::-1]])  # of equal rows, the first file's is kept
    rows[places] = some[order]
    tied = np.zeros(len(rows), bool)
    tied[places[1:]] = np.logical_and.reduce([key[order][1:] == key[order][:-1] for key in sort_keys])
    return tied
