"""`Deposit`, the public face of a set of CRAB files."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.annotations import audit, fields
from crab_xarray.deposit import search, summary, tables, verify
from crab_xarray.deposit.contents import Source, View
from crab_xarray.deposit.data_rows import release
from crab_xarray.deposit.groups import pick_renditions
from crab_xarray.deposit.search import Query, Udt, as_udts, field_name, unknown_udt
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, FIELD, parse_time
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.crabfile import find_files
from crab_xarray.storage.uris import parse_allowed

_SEARCHES = 3  # reads that search before the whole catalogue is loaded instead


class Deposit:
    """A catalogue of entries and an annotation log. Make one with `open_deposit`.

    A deposit holds no file open, and can be pickled. It reads its catalogue when that is first needed.
    """

    def __init__(self, source: Source, queries: tuple[Query, ...] = ()) -> None:
        self._source, self._queries = source, queries
        self._loaded: View | None = None
        self._warned = False
        self._searches = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Deposit, (self._source, self._queries)

    def __dask_tokenize__(self) -> str:
        source = self._source
        parts = (
            [file.footer.file.key for file in source.files],
            source.as_of,
            source.verify,
            source.prefixes,
        )
        return hashlib.sha256(repr((parts, self._queries)).encode()).hexdigest()

    @property
    def _view(self) -> View:
        if self._loaded is None:
            self._loaded = search.load(self._source, self._queries)
        return self._loaded

    def _checked(self) -> View:
        """Give the view, after one warning if it leaves out bad rows."""
        if not self._warned:
            self._warned = True
            self._view.warn_of_faults()
        return self._view

    def __len__(self) -> int:
        return len(self._view.default_rows)

    def __repr__(self) -> str:
        return "<crab_xarray.Deposit>\n" + summary.as_text(summary.summarise(self._view))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.summarise(self._view))

    def __enter__(self) -> Deposit:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the decoders and empty the caches of these files. The deposit stays usable."""
        self._closer()

    @property
    def _closer(self) -> Callable[[], None]:
        return partial(release, frozenset(file.footer.file.key for file in self._source.files))

    @cached_property
    def _entries(self) -> pd.DataFrame:
        return tables.entry_frame(self._checked())

    @cached_property
    def _regions(self) -> pd.DataFrame:
        return tables.region_frame(self._checked())

    @property
    def entries(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each entry that has data, and for each further rendition.

        The columns are ``udt``, ``collected``, ``extents``, ``mime_type``, ``numerical_format``, ``dims``,
        ``domain_types``, ``value_domain``, ``bit_depth``, ``sample``, ``instrument``, ``sha256``,
        ``rendition`` (0 for the largest), ``data_uri`` and ``file``.
        """
        return self._entries.copy()

    @property
    def regions(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each live region.

        The columns are ``udt``, ``uuid``, ``start`` and ``stop`` (sample positions on the largest
        rendition), ``has_data``, ``same_source``, ``pending_move``, and each field.
        """
        return self._regions.copy()

    def select(
        self,
        udt: Udt | Sequence[Udt] | None = None,
        sample: Udt | Sequence[Udt] | None = None,
        collected: tuple[Any, Any] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Deposit:
        """Select entries and regions.

        Parameters
        ----------
        udt : str, bytes or list of them, optional
            These entries, in this order. Any form of UDT will do; an unknown one is an error.
        sample : str, bytes or list of them, optional
            The entries of these samples.
        collected : (start, stop), optional
            Entries with ``start <= collected < stop``. Each end is Unix seconds, a datetime, ISO text
            or None.
        where : dict, optional
            For each field a value, a list of values, or a slice of numbers that includes both ends. The
            regions whose accepted fields all match are kept, with the entries that have one.

        Returns
        -------
        Deposit
        """
        query = Query.of(self._source, udt, sample, collected, where)
        if query == Query():
            return self
        chosen = Deposit(self._source, (*self._queries, query))
        if self._loaded is not None:
            chosen._loaded, chosen._warned = query.apply(self._loaded), self._warned
        elif udt is not None:
            chosen._loaded = chosen._view  # an unknown UDT is reported here, not at some later use
        return chosen

    def _row(self, udt: Udt, sha256: Any = None) -> int:
        """Give the data row that a UDT names."""
        view = self._view
        if (entry_id := view.contents.find(udt)) is None:
            raise unknown_udt(self._source, udt)
        if sha256 is not None:
            rows = pick_renditions(view, view.rows[view.contents.entry_id[view.rows] == entry_id], sha256)
            return int(rows[0])
        if (row := view.default_row[entry_id]) >= 0:
            return row
        if entry_id not in view.entry_ids:
            raise unknown_udt(self._source, udt)
        raise view.explain_absence(entry_id)

    @overload
    def read(self, udt: Udt, sha256: str | bytes | None = None) -> np.ndarray: ...  # type: ignore[overload-overlap]
    @overload
    def read(self, udt: Sequence[Udt], sha256: Any = None) -> list[np.ndarray]: ...
    def read(self, udt: Any, sha256: Any = None) -> Any:
        """Read entries at their true size, in their stored type.

        Parameters
        ----------
        udt : str, bytes or list of them
            In any form.
        sha256 : str, bytes or list of them, optional
            Picks among renditions. The default is the largest.

        Returns
        -------
        numpy.ndarray, or a list of them for a list
        """
        names, single = as_udts(udt)
        if self._loaded is None and self._searches < _SEARCHES and len(self._source.of_kind(DATA_TYPE)) > 1:
            self._searches += 1
            return self.select(udt=names).read(udt, sha256)
        data_rows = self._view.contents.catalogue.data_rows
        if single:
            return data_rows.whole(self._row(names[0], sha256))
        rows = np.array([self._row(name, sha256) for name in names], np.int64)
        with naming(self._source.label):
            check_allocation(data_rows.nbytes[rows].sum())
        arrays: list[Any] = [None] * len(rows)
        for place, values in data_rows.views(rows):
            arrays[place] = values if values.flags.owndata else values.copy()
        return arrays

    def history(
        self, udt: Udt | Sequence[Udt] | None = None, where: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """List the log's rows in replay order, with what each did.

        Parameters
        ----------
        udt : str, bytes or list of them, optional
            Only the rows of these entries.
        where : dict, optional
            As in `select`, but tested on what each row set, accepted today or not.

        Returns
        -------
        pandas.DataFrame
            ``udt``, ``uuid``, ``last_modified``, ``annotator``, ``software``, ``file``, ``action``
            (create, update, move, pending_move or delete), ``start``, ``stop``, ``origin_extents``,
            ``set`` and ``discarded`` (field names), ``moved_to``, ``region`` (the live region that the row
            is now part of), and each field.
        """
        view = self.select(udt=udt)._checked()
        replay = view.contents.replay
        steps = np.flatnonzero(view.places(view.entry_ids)[replay.entry_id] >= 0)
        for name, wanted in (where or {}).items():
            values = replay.log.columns[FIELD + field_name(self._source, name)]
            steps = steps[fields.matches(values.take(replay.rows[steps]), wanted)]
        return audit.history(replay, steps)

    def disputes(self, field: str) -> pd.DataFrame:
        """List the regions on which two sources' latest values of a field differ.

        Parameters
        ----------
        field : str
            The field's name.

        Returns
        -------
        pandas.DataFrame
            ``udt``, ``uuid``, ``source`` (the annotator, else the software) and ``value``, with a row for
            each source on each disputed region.
        """
        view = self._checked()
        replay = view.contents.replay
        regions, sources, values = audit.disputes(replay, field_name(self._source, field))
        place = np.full(len(replay), -1)
        place[view.regions] = np.arange(len(view.regions))
        kept = np.flatnonzero(place[regions] >= 0)
        kept = kept[np.argsort(place[regions[kept]], kind="stable")]
        columns = {
            "udt": view.contents.names(replay.region_entry_id[regions[kept]]),
            "uuid": columnar.uuid_text(replay.log.columns["uuid"].take(replay.naming_row[regions[kept]])),
            "source": sources.take(kept),
            "value": values.take(kept),
        }
        return audit.with_fields(columns, {})

    def map(self, func: Callable[[Any], Any], raw: bool = False) -> xr.Dataset:
        """Apply a function to every entry at its true size.

        The function is tried at once on the smallest entry of each number type, to learn the names and
        types of its results. All else is lazy.

        Parameters
        ----------
        func : callable
            Takes one entry, and returns a scalar or a dict of scalars.
        raw : bool, default False
            Pass stored values as a `numpy.ndarray`, which is much faster than a labelled
            `xarray.DataArray`.

        Returns
        -------
        xarray.Dataset
            Dask-backed, along ``entry``, with the entries' fields as coordinates. A scalar result is named
            ``value``.
        """
        from crab_xarray.deposit.compute import map_entries

        return map_entries(self._checked(), func, raw)

    def measure(self) -> xr.Dataset:
        """Measure every region that has data.

        Returns
        -------
        xarray.Dataset
            Dask-backed, along ``region``. ``count``, ``sum``, ``mean``, ``min``, ``max`` and ``std`` skip
            NaN, and take the magnitude of complex values. ``<axis>_length`` is the extent along each scaled
            axis of space or time, and ``size`` their product, in ``size_units``.
        """
        from crab_xarray.deposit.compute import measure_regions

        return measure_regions(self._checked())

    def to_dataset(self, **options: Any) -> xr.Dataset:
        """Open the selection as a dataset.

        Parameters
        ----------
        **options
            As for ``xarray.open_dataset(..., engine="crab")``, such as ``chunks``, ``udt``, ``group`` and
            ``shape``.

        Returns
        -------
        xarray.Dataset
        """
        return xr.open_dataset(self, engine="crab", **options)  # type: ignore[arg-type]

    def verify(self) -> pd.DataFrame:
        """Read and check everything, in bounded memory.

        Returns
        -------
        pandas.DataFrame
            ``severity`` (error or warning), ``problem``, ``file``, ``udt`` and ``message``; empty when the
            deposit is sound.
        """
        return verify.verify(self._view)


def open_deposit(
    source: Any,
    annotations: Any = None,
    as_of: Any = None,
    verify: bool = False,
    allow_uris: Sequence[str] | bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Deposit:
    """Open CRAB files for search, audit and reading. Only their footers are read now.

    Parameters
    ----------
    source : str, path, file object or list of them
        A file, a folder (searched at any depth), a glob or an fsspec URL. In a folder or glob, files that
        are not CRAB are passed over.
    annotations : source or False, optional
        More annotation files, beside those in ``source``; or False for none at all.
    as_of : float, datetime or str, optional
        Replay only the rows stamped at or before this time: Unix seconds, a datetime or ISO text, in UTC
        when no zone is given.
    verify : bool, default False
        Check each entry's SHA-256 when it is first read.
    allow_uris : list of str or False, optional
        Which ``data_uri`` values are followed. The default is http(s), s3 and gs, and local paths inside
        the folder that was opened. A list allows those prefixes alone, and False allows none.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    Deposit
    """
    files = find_files(source, storage_options)
    if annotations is False:
        files = [file for file in files if file.kind == DATA_TYPE]
        if not files:
            raise InvalidError(
                "the source holds only annotation files, and annotations=False leaves them out"
            )
    elif (
        annotations is not None
        and annotations is not True
        and not (isinstance(annotations, list) and not annotations)
    ):
        found = find_files(annotations, storage_options)
        if not (more := [file for file in found if file.kind == ANNOTATION_TYPE]):
            raise InvalidError(f"{found[0].label}: is a data file, not an annotation file")
        logs = {file.footer.file.key: file for file in more + files if file.kind == ANNOTATION_TYPE}
        files = [file for file in files if file.kind == DATA_TYPE]
        files += sorted(logs.values(), key=lambda file: file.label)
    moment = None if as_of is None else parse_time(as_of)
    return Deposit(Source(tuple(files), moment, bool(verify), parse_allowed(allow_uris)))
