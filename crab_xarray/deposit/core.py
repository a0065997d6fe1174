"""`Deposit`, the public face of a set of CRAB files."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.deposit import frames, listing, planning, summary, tidy, verify
from crab_xarray.deposit.finding import find_source
from crab_xarray.deposit.lazy_table import lazy_table
from crab_xarray.deposit.search import Query, Udt, as_udts, terms_of
from crab_xarray.deposit.selection import Selection
from crab_xarray.deposit.sweep import Progress, silent


class Deposit(Selection):
    """A catalogue of entries and an annotation log. Make one with `open_deposit`.

    A deposit holds no file open, and can be pickled. It reads its catalogue when that is first needed.
    """

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        return "<crab_xarray.Deposit>\n" + summary.as_text(self._facts)

    def _repr_html_(self) -> str:
        return summary.as_html(self._facts)

    def __enter__(self) -> Deposit:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the decoders and empty the caches of these files. The deposit stays usable."""
        self._closer()

    @property
    def entries(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each entry that has data, and for each further rendition.

        The columns are ``udt``, ``collected``, ``extents``, ``mime_type``, ``numerical_format``, ``dims``,
        ``domain_types``, ``value_domain``, ``bit_depth``, ``sample``, ``instrument``, ``sha256``,
        ``rendition`` (0 for the default), ``data_uri`` and ``file``.
        """
        return self._entries.copy()

    @property
    def regions(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each live region.

        The columns are ``udt``, ``uuid``, ``start`` and ``stop`` (sample positions on the default
        rendition), ``has_data``, ``same_source``, ``pending_move``, and each field.
        """
        return self._regions.copy()

    def table(
        self, columns: Sequence[str] | None = None, *, lazy: bool = False, max_rows: int | None = None
    ) -> Any:
        """Give the tidy table for analysis: a row for each live region.

        Parameters
        ----------
        columns : list of str, optional
            Only these columns, which is faster.
        lazy : bool, default False
            Give a Dask DataFrame with one task for each partition. It reads only the fields that a query
            uses, and its integers and booleans have pandas' nullable types.
        max_rows : int, optional
            As in `partitions`, for a lazy table.

        Returns
        -------
        pandas.DataFrame or dask.dataframe.DataFrame
            ``udt``, ``uuid``, ``instrument``, ``sample`` (the full UDT without its element), ``collected``,
            ``<axis>_start`` and ``<axis>_stop`` (in the axis's coordinates, with
            ``start <= coordinate < stop``; NaN where the entry lacks the axis), each field, and
            ``entry_<field>`` for the fields of the region that covers the whole entry.
        """
        if lazy:
            return lazy_table(self._source, self._tasks(max_rows), columns)
        return tidy.table(self._checked(), columns)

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
        return self._narrowed(Query.of(self._source, udt, sample, collected, where))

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
            Picks among renditions. The default is the largest that is not derived.

        Returns
        -------
        numpy.ndarray, or a list of them for a list
        """
        return self._read(*as_udts(udt), sha256)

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
        return listing.history_frame(self.select(udt=udt)._checked(), terms_of(self._source, where))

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
        return listing.disputes_frame(self._checked(), field)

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

    def transform(
        self,
        func: Callable[[Any], Any],
        target: str | os.PathLike[str],
        element: str | None = None,
        *,
        raw: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Apply a function to every entry at its true size, on Dask, and write the arrays that it returns.

        Each task writes one file. The files appear together once every task has succeeded.

        Parameters
        ----------
        func : callable
            Takes one entry, and returns an array, a `xarray.DataArray`, or None to write nothing for it.
        target : str or path
            A folder, which may be the deposit's own, and which every worker can reach.
        element : str, optional
            A suffix that gives each result a UDT of its own. Without it, a result is a derived rendition
            of its entry, which never displaces the original.
        raw : bool, default False
            Pass stored values as a `numpy.ndarray`, which is much faster than a labelled array.
        overwrite : bool, default False
            Replace what an earlier transform with the same ``element`` wrote to this folder.
        storage_options : dict, optional
            For fsspec, for the target.
        """
        transform = import_module("crab_xarray.writing.transform").transform
        transform(self, func, target, element, raw, overwrite, storage_options)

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

    def partitions(self, *, max_rows: int | None = None) -> Sequence[Deposit]:
        """Cut the selection into deposits of whole samples, without loading a catalogue.

        Together they have the same entries, renditions, regions, history and faults as the whole, each once.

        Parameters
        ----------
        max_rows : int, default 500,000
            The most rows in a partition, counting those of data and of annotations. A sample is never
            split, nor are samples that a move links, so these may exceed it.

        Returns
        -------
        sequence of Deposit
            In order of the time in the UDTs. Each is small to pickle, and loads its catalogue where it is
            used. The sequence keeps nothing that they load.
        """
        return _Partitions(self._plan(max_rows))

    def map_partitions(
        self, func: Callable[[Deposit], Any], meta: Any = None, *, max_rows: int | None = None
    ) -> Any:
        """Apply a function to every partition, on Dask.

        Parameters
        ----------
        func : callable
            Takes a `Deposit`, and returns a `pandas.DataFrame` or a `pandas.Series`.
        meta : pandas.DataFrame, dict or tuple, optional
            The columns and types of a result, as in Dask. Without it, ``func`` is run at once on the first
            partition to learn them.
        max_rows : int, optional
            As in `partitions`.

        Returns
        -------
        dask.dataframe.DataFrame or dask.dataframe.Series
            With one task for each partition.
        """
        return frames.map_partitions(self._tasks(max_rows), Deposit, func, meta)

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
        return self._verify(silent)

    def _verify(self, progress: Progress) -> pd.DataFrame:
        return verify.verify(self._source, bool(self._queries), partial(self._sweep, progress))


class _Partitions(Sequence[Deposit]):
    """Makes each partition's deposit when it is asked for, so that a loop frees one before the next."""

    def __init__(self, parts: Sequence[planning.Selected]) -> None:
        self._parts = parts

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: Any) -> Any:
        return _Partitions(self._parts[index]) if isinstance(index, slice) else Deposit(*self._parts[index])

    def __repr__(self) -> str:
        return f"<{len(self):,} partitions of a crab_xarray.Deposit>"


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
    return Deposit(find_source(source, annotations, as_of, verify, allow_uris, storage_options))
