"""`write`: from entries to data files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from crab_xarray.errors import naming
from crab_xarray.model.columns import DATA_SCHEMA
from crab_xarray.storage.sources import Location, StorageOptions
from crab_xarray.storage.staging import Staging
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.labelled import named_array
from crab_xarray.writing.parquet import data_file
from crab_xarray.writing.parts import is_worth_tasks, series, write_chunks
from crab_xarray.writing.rows import add_items


def as_folder(target: Any, options: StorageOptions) -> Location | None:
    """Give the target if it is a folder, or is spelt as one."""
    place = Location.of(target, options)
    return place if os.fspath(target).endswith(("/", os.sep)) or place.is_folder() else None


def file_in(target: Any, name: str, options: StorageOptions) -> Location:
    """Give the target, or the file ``name`` in it if it is a folder."""
    folder = as_folder(target, options)
    return Location.of(target, options) if folder is None else folder / name


def write(
    target: str | os.PathLike[str],
    entries: Iterable[Entry | xr.DataArray] | Entry | xr.Dataset | xr.DataArray,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a CRAB data file.

    Entries are streamed, so memory follows the largest one. The result appears whole or not at all. Changed
    values under the UDT that they were read from are marked as derived, and never displace their original.

    Parameters
    ----------
    target : str or path
        A path or fsspec URL. In a folder, the file is named ``data.parquet``. A Dask-backed array with
        several chunks along ``entry`` goes to ``data-part-00000.parquet`` and so on, a file a task, if it has
        over 32 MiB or a distributed client is in use.
    entries : iterable of Entry, xarray.Dataset or xarray.DataArray
        A dataset or array gives its UDTs in the coordinate ``entry``, and its padding is left out. ``mask``,
        ``labels`` and the regions belong to annotation files, and are not written.
    overwrite : bool, default False
        Replace the target if it exists.
    storage_options : dict, optional
        For fsspec.
    """
    if (folder := as_folder(target, storage_options)) is None:
        write_entries(Location.of(target, storage_options), entries, overwrite)
        return
    with series(folder, "data", overwrite) as files:
        if isinstance(entries, xr.Dataset | xr.DataArray):
            with naming(folder.label):
                array, attrs = named_array(entries)
                chunked = is_worth_tasks(array)
            if chunked:
                write_chunks(files, array, attrs)
                return
        with data_file(files.staging, place := files.only(), DATA_SCHEMA) as writer:
            add_items(writer, entries, place)


def write_entries(place: Location, entries: Any, overwrite: bool = False) -> None:
    with Staging(overwrite) as staging, data_file(staging, place, DATA_SCHEMA) as writer:
        add_items(writer, entries, place)
