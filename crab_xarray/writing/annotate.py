"""`annotate`: edits that become one new annotation file."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations.raster import label_boxes
from crab_xarray.backend.recordings import all_recordings, factors
from crab_xarray.deposit import access
from crab_xarray.deposit.access import Targets, as_udts
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import ExistsError, InvalidError, UnknownError, quoted
from crab_xarray.model import columnar
from crab_xarray.model.axis_link import reference
from crab_xarray.model.columns import ANNOTATION_SCHEMA, DISCARD, FIELD, NULL_UUID, annotator_fault, plain
from crab_xarray.storage.staging import Staging
from crab_xarray.writing import logrows, repeats
from crab_xarray.writing.bands import warn_of_lost_calls
from crab_xarray.writing.boxes import check_box, check_sel_field, is_selection, selected_box, stored_order
from crab_xarray.writing.frames import RegionFrame
from crab_xarray.writing.moments import with_entries
from crab_xarray.writing.parquet import write_log
from crab_xarray.writing.positions import Beginnings, bare_value
from crab_xarray.writing.write import file_in


@dataclass(eq=False)
class _Region:
    """A box that this block has touched, and what has become of it since."""

    entry_id: int
    bounds: tuple[int, ...]
    origin: tuple[int, ...]
    sha256: bytes | None
    moved_to: _Region | None = None
    deleted: bool = False

    @property
    def place(self) -> tuple[Any, ...]:
        """What makes two boxes one region."""
        return self.entry_id, *repeats.fractions(self.bounds, self.origin)


class AnnotationLog:
    """The edits of one `annotate` block.

    A ``region`` is a UUID, from `add` or from ``Deposit.regions``. A ``box`` maps axis names to half-open
    ``(start, stop)`` sample positions, and covers whole any axis that it leaves out. A ``sel`` maps them to
    slices of the axis's own coordinates, and holds the samples with ``start <= coordinate < stop``. A field
    whose name is taken by a parameter can be given with the prefix ``field_``.
    """

    def __init__(self, deposit: Deposit, schema: Any) -> None:
        self._finder, self._schema = access.target_finder(deposit), schema
        self._recordings = cache(partial(all_recordings, deposit))
        self._latest = self._finder.latest_stamps()
        self._now = 0
        self._rows: list[dict[str, Any]] = []
        self._tables: list[tuple[np.ndarray, dict[str, pa.Array]]] = []
        self._targets: dict[int, Targets] = {}
        self._families: dict[str, str] = {}
        self._by_uuid: dict[bytes, _Region] = {}
        self._by_place: dict[tuple[Any, ...], _Region] = {}
        self._edits: list[bytes] = []  # the rows that change a region, as against adding one
        self._open = True

    def _stamp(self, entry_ids: np.ndarray) -> np.ndarray:
        """Give times after all that these entries' rows have, even if another site's clock ran ahead."""
        if not self._open:
            raise InvalidError("the annotate block has ended, and its file is written")
        self._now = max(time.time_ns() // 1000, self._now + 1)
        self._latest[entry_ids] = stamps = np.maximum(self._latest[entry_ids] + 1, self._now)
        return stamps

    def _target(self, entry_id: int) -> Targets:
        if entry_id not in self._targets:
            self._targets[entry_id] = self._finder.numbered(np.array([entry_id]))
        return self._targets[entry_id]

    def _entry_id(self, udt: Any) -> int:
        (name,) = as_udts(udt)[0]
        entry_id = self._finder.find(name)
        return int(self._finder.named([name]).entry_ids[0]) if entry_id is None else entry_id

    def _at(self, entry_id: int, box: Mapping[str, Any] | None) -> _Region:
        target = self._target(entry_id)
        origin = tuple(target.extents[0, : len(target.dims[0])].tolist())
        region = _Region(entry_id, check_box(target, box), origin, target.sha256[0].as_py())
        known = self._by_place.get(region.place)
        return region if known is None or known.deleted or known.moved_to else known

    def _clock(self, entry_ids: np.ndarray) -> Beginnings:
        def find() -> tuple[np.ndarray, np.ndarray]:
            names = self._finder.names(entry_ids).to_pylist()
            return self._finder.collected(entry_ids), factors(self._recordings(), names)

        return Beginnings(find)

    def _recording_under(self, sel: Any) -> str:
        wanted = sel.get("time", slice(None)) if is_selection(sel) else slice(None)
        span = {"time_start": [bare_value(wanted.start)], "time_stop": [bare_value(wanted.stop)]}
        first, *others = with_entries(pd.DataFrame(span), self._recordings)["udt"]
        if others:
            raise InvalidError(
                f"this time runs from {first} into {others[0]}; add_table puts a region on each"
            )
        return first

    def _selected(self, entry_id: int, box: Any, sel: Mapping[str, slice]) -> tuple[Any, dict[str, float]]:
        return selected_box(self._target(entry_id), box, sel, self._clock(np.array([entry_id])))

    def _look_up(self, name: bytes) -> _Region:
        for entry_ids, columns in self._tables:
            if (row := pc.index(columns["uuid"], name).as_py()) >= 0:
                box = [columns[column][row].as_py() for column in ("extents", "origin_extents", "sha256")]
                return _Region(int(entry_ids[row]), tuple(box[0]), tuple(box[1]), box[2])
        return _Region(*self._finder.region(name))

    def _region(self, given: Any) -> _Region:
        try:
            name = (uuid.UUID(bytes=given) if isinstance(given, bytes) else uuid.UUID(str(given))).bytes
        except ValueError:
            raise InvalidError(f"{quoted(given)} is not the uuid of a region") from None
        if name not in self._by_uuid:
            found = self._look_up(name)
            self._by_uuid[name] = self._by_place.setdefault(found.place, found)
        region = self._by_uuid[name]
        while region.moved_to is not None:
            region = region.moved_to
        if region.deleted:
            raise UnknownError(f"region {uuid.UUID(bytes=name)} was deleted")
        return region

    def _values(self, fields: Mapping[str, Any], complete: bool) -> dict[str, Any]:
        named = {logrows.field_column_name(name): value for name, value in fields.items()}
        if self._schema is not None:
            stored = self._schema._to_stored({n.removeprefix(FIELD): v for n, v in named.items()}, complete)
            return {FIELD + name: value for name, value in stored.items()}
        values = {
            name: plain for name, value in named.items() if (plain := logrows.plain_value(value)) is not None
        }
        for name, value in values.items():
            if not isinstance(value, str | float):
                logrows.to_column(name, [value])
            if self._families.setdefault(name, kind := logrows.family(value)) != kind:
                raise InvalidError(
                    f"field {name.removeprefix(FIELD)!r} holds {self._families[name]}, not {quoted(value)}"
                )
        return values

    def _append(self, region: _Region, more: Mapping[str, Any], added: bool = False) -> str:
        stamp = self._stamp(np.array([region.entry_id]))
        name = logrows.new_uuids(stamp).tobytes()
        self._by_uuid[name] = self._by_place[region.place] = region
        if not added:
            self._edits.append(name)
        row = {
            "uuid": name,
            "last_modified": int(stamp[0]),
            "sha256": region.sha256,
            "entry_id": region.entry_id,
        }
        self._rows.append({**row, "extents": region.bounds, "origin_extents": region.origin, **more})
        return str(uuid.UUID(bytes=name))

    def add(
        self,
        udt: str | bytes | None,
        box: Mapping[str, tuple[int, int]] | None = None,
        *,
        sel: Any = None,
        **fields: Any,
    ) -> str:
        """Add a region. On a box that has one already, this sets its fields.

        Parameters
        ----------
        udt : str, bytes or None
            The entry. None finds the one recording under the datetimes in ``sel``.
        box : dict, optional
            In sample positions. The default is the whole entry.
        sel : dict of slice, optional
            In coordinates, such as ``{"time": slice(5.0, 8.0)}``. On an axis in seconds, a datetime or ISO
            text counts from when the entry was collected. On a recording without a frequency axis,
            ``frequency`` sets ``low_freq_hz`` and ``high_freq_hz``. Any other value is a field named ``sel``.
        **fields
            The fields to set.

        Returns
        -------
        str
            The UUID of the new row, by which the region can be named.
        """
        entry_id = self._entry_id(self._recording_under(sel) if udt is None else udt)
        if is_selection(sel):
            box, band = self._selected(entry_id, box, sel)
            fields = band | fields
        elif sel is not None:
            check_sel_field(self._target(entry_id), sel)
            fields["sel"] = sel
        return self._append(self._at(entry_id, box), self._values(fields, complete=True), added=True)

    def update(self, region: Any, **fields: Any) -> None:
        """Set fields of a region.

        Parameters
        ----------
        region : str, bytes or uuid.UUID
        **fields
            The fields to set. None changes nothing; see `discard_field`.
        """
        self._append(self._region(region), self._values(fields, complete=False))

    def discard_field(self, region: Any, field: str) -> None:
        """Remove a field from a region. Its earlier values stay in the history.

        Parameters
        ----------
        region : str, bytes or uuid.UUID
        field : str
        """
        name = logrows.field_column_name(field).removeprefix(FIELD)
        if self._schema is not None and name in self._schema.fields:
            raise InvalidError(f"field {name!r} cannot be discarded: the schema demands it")
        self._append(self._region(region), {DISCARD + name: True})

    def move(self, region: Any, box: Any = ..., *, sel: Mapping[str, slice] | None = None) -> str:
        """Move a region, with its fields and its history, to another box on its entry.

        Parameters
        ----------
        region : str, bytes or uuid.UUID
        box, sel : dict
            Either or both, as in `add`.

        Returns
        -------
        str
            A UUID that names the region in its new place.
        """
        if box is ... and sel is None:
            raise TypeError("move needs a box or sel")
        if sel is not None and not is_selection(sel):
            raise InvalidError(f"sel must map every axis to a slice, not {quoted(sel)}")
        old = self._region(region)
        box, band = self._selected(old.entry_id, None if box is ... else box, sel or {})
        new = self._at(old.entry_id, box)
        name = self._append(new, self._values(band, complete=False) if band else {})
        if new is not old:
            self._append(old, {"discard_in_favour": uuid.UUID(name).bytes})
            old.moved_to = new
        return name

    def delete(self, region: Any) -> None:
        """Delete a region. Its rows stay in the history.

        Parameters
        ----------
        region : str, bytes or uuid.UUID
        """
        self._append(old := self._region(region), {"discard_in_favour": NULL_UUID})
        old.deleted = True

    def add_table(self, dataframe: pd.DataFrame, *, units: str | None = None) -> pd.Series:
        """Add many regions at once.

        Parameters
        ----------
        dataframe : pandas.DataFrame
            ``udt``; the boxes as ``<axis>_start`` and ``<axis>_stop``, or as tuples in ``start`` and
            ``stop`` as ``Deposit.regions`` has them; and a column for each field. ``Deposit.table()``
            and ``ds.crab.regions`` will do as they are. A row with datetimes in ``time_start`` and
            ``time_stop`` needs no ``udt``: it goes on every recording that it overlaps, of its
            ``instrument`` if that is a column.
        units : {"samples", "coordinates"}, optional
            What ``<axis>_start`` and ``<axis>_stop`` hold; coordinates are read as ``sel`` is in `add`. A
            table from this package knows its own. Any other counts samples, with a `UnitsWarning` if its
            bounds are floats on an axis that has a scale.

        Returns
        -------
        pandas.Series
            The UUID of each new row, under the index of the row that it came from.
        """
        if hasattr(type(dataframe), "compute"):
            raise InvalidError("add_table takes a pandas DataFrame; compute a lazy table first")
        if not len(dataframe):
            self._stamp(np.zeros(0, np.int64))  # an ended block refuses even this
            return pd.Series(index=dataframe.index, dtype=str, name="uuid")
        dataframe = with_entries(dataframe, self._recordings)
        frame = RegionFrame(dataframe, units)
        targets, which = self._finder.named(frame.udts), frame.which
        lower, upper = frame.boxes(targets, lambda places: self._clock(targets.entry_ids[places]))
        found = frame.fields(self._finder.field_types())
        given = {logrows.field_column_name(name): values for name, values in found.items()}
        if self._schema is None:
            columns = {name: logrows.to_column(name, values) for name, values in given.items()}
        else:
            checked = self._schema._to_columns({n.removeprefix(FIELD): values for n, values in given.items()})
            columns = {FIELD + name: column for name, column in checked.items()}
        entry_ids = targets.entry_ids[which]
        columns |= logrows.box_columns(lower, upper, targets.extents[which], targets.ndim[which])
        columns |= {name: getattr(targets, name).take(which) for name in ("udt", "udt_bin", "sha256")}
        columns |= logrows.stamp_columns(self._stamp(entry_ids))
        self._tables.append((entry_ids, columns))
        # These rows may revive a box that was deleted or vacated.
        self._by_place = {p: r for p, r in self._by_place.items() if not (r.deleted or r.moved_to)}
        return columnar.uuid_text(columns["uuid"]).to_pandas().set_axis(dataframe.index).rename("uuid")

    def add_labels(self, udt: str | bytes, label_array: Any, **fields: Any) -> pd.Series:
        """Add the bounding box of each label in a label image.

        Parameters
        ----------
        udt : str or bytes
            The entry.
        label_array : array of int
            In the entry's shape, with 0 for background. It may lack a trailing channel axis, and a
            DataArray may lack any axis, or have one flipped.
        **fields
            Fields to set on every region.

        Returns
        -------
        pandas.Series
            The UUID of each region, indexed by its label. Labels that share a box share a region.
        """
        target, values = self._target(self._entry_id(udt)), np.asarray(label_array)
        sizes = dict(zip(target.dims[0], target.extents[0].tolist(), strict=False))
        dims = getattr(label_array, "dims", target.dims[0][: values.ndim])
        if values.dtype.kind not in "biu" or values.shape != tuple(sizes.get(dim) for dim in dims):
            raise InvalidError(
                f"entry {target.udt[0]}: labels must be integers that fit its axes {sizes}, not {values.dtype} "
                f"of shape {values.shape}; ds.crab.trim() cuts padding away"
            )
        axes, coords = (
            dict(zip(target.dims[0], target.axes[0], strict=True)),
            getattr(label_array, "coords", {}),
        )
        variables = getattr(coords, "variables", {})
        for number, dim in enumerate(dims):
            name = reference(variables, dim)[0] if dim in coords or f"{dim}_stored" in coords else None
            if (
                name
                and variables[name].ndim == 1
                and (order := stored_order(axes[dim], variables[name])) is not None
            ):
                values = values.take(order, number)
        found, lower, upper = label_boxes(values)
        table = {"udt": [target.udt[0].as_py()] * len(found)}
        for axis, dim in enumerate(dims):
            table |= {f"{dim}_start": lower[:, axis], f"{dim}_stop": upper[:, axis]}  # type: ignore[dict-item]
        table |= {logrows.field_column_name(name): [value] * len(found) for name, value in fields.items()}
        return self.add_table(pd.DataFrame(table, index=pd.Index(found, name="label")), units="samples")

    def _parts(self) -> list[dict[str, pa.Array]]:
        parts = [columns for _, columns in self._tables]
        if self._rows:
            finder, entry_ids = self._finder, np.array([row.pop("entry_id") for row in self._rows])
            columns = {"udt": finder.names(entry_ids), "udt_bin": finder.binary_names(entry_ids)}
            types = dict(zip(ANNOTATION_SCHEMA.names, ANNOTATION_SCHEMA.types, strict=True))
            types |= {
                FIELD + n: kind for n, kind in (self._schema._arrow_types() if self._schema else {}).items()
            }
            for name in {name for row in self._rows for name in row}:
                values = [row.get(name) for row in self._rows]
                columns[name] = (
                    plain(pa.array(values, types[name])) if name in types else logrows.to_column(name, values)
                )
            parts.append(columns)
        return parts


@contextmanager
def annotate(
    dep: Deposit,
    target: str | os.PathLike[str],
    annotator: str | None = None,
    software: str | None = None,
    schema: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[AnnotationLog]:
    """Edit annotations in a ``with`` block, which writes one new file and changes no old one.

    Nothing is written if the block raises, or makes no edit. Open the deposit again to see the edits.

    Parameters
    ----------
    dep : Deposit
        The entries and regions to work on.
    target : str or path
        A path or fsspec URL that does not exist yet. In a folder, the file gets a name of its own, so
        many tasks can write there at once.
    annotator : str, optional
        An email address or an ORCID with dashes; None when no person is involved.
    software : str, optional
        A URI for the software that made the annotations. The default names this package.
    schema : optional
        A declaration from ``crab_xarray.interop.beat``, to which fields must conform.
    storage_options : dict, optional
        For fsspec.

    Yields
    ------
    AnnotationLog
        With ``add``, ``update``, ``discard_field``, ``move``, ``delete``, ``add_table`` and ``add_labels``.
    """
    if annotator is not None and (fault := annotator_fault(str(annotator))):
        raise InvalidError(fault)
    name = f"annotations-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex}.parquet"
    place = file_in(target, name, storage_options)
    if place.exists():
        raise ExistsError(
            f"{place.label}: exists, and annotation files are never replaced; choose a new name"
        )
    log = AnnotationLog(dep, schema)
    try:
        yield log
    finally:
        log._open = False
    if parts := log._parts():
        constants = {"annotator": annotator, "annotation_software": software or logrows.SOFTWARE}
        table = logrows.join_rows(parts, constants)
        warn_of_lost_calls(dep, table, log._edits)
        shared = repeats.name_if_unrepeatable(table, dep.__dask_tokenize__()) if place.name == name else None
        place = place.parent / shared if shared else place
        try:
            with Staging() as staging:
                write_log(staging, place, table)
        except FileExistsError:
            if not (shared and place.exists()):  # else another run has written these very edits
                raise
