"""Writing to a folder on Dask, a file a task.

A task writes its file under a hidden name that only it uses, so it can be run twice or killed. The client
gives the files their names once every task has succeeded.
"""

from __future__ import annotations

import itertools
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from crab_xarray.errors import CrabWarning, ExistsError, StorageError, naming, warn
from crab_xarray.model.columns import DATA_SCHEMA
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging
from crab_xarray.writing import parquet
from crab_xarray.writing.labelled import Splitter
from crab_xarray.writing.lineage import Lineage
from crab_xarray.writing.padding import Padding
from crab_xarray.writing.rows import add_described

Notices = dict[type[CrabWarning], str]


def _names_in(folder: Location) -> set[str]:
    with naming(folder.label):
        paths = folder.fs.ls(folder.path, detail=False) if folder.exists() else []
    return {posixpath.basename(path.rstrip("/")) for path in paths}


def _remove(folder: Location, name: str) -> None:
    with naming((folder / name).label), suppress(FileNotFoundError):
        folder.fs.rm_file((folder / name).path)


def _fill(add: Callable[..., Any], hidden: Location, *blocks: Any) -> Any:
    with Staging(overwrite=True) as staging, parquet.data_file(staging, hidden, DATA_SCHEMA) as writer:
        return add(writer, *blocks)


class Series:
    """The files of one write to a folder: ``<stem>.parquet``, or else its numbered parts."""

    def __init__(self, folder: Location, stem: str, staging: Staging) -> None:
        self.folder, self.staging, self._stem = folder, staging, stem
        self.names: set[str] = set()
        self.hidden: dict[int, Location] = {}

    def only(self) -> Location:
        self.names.add(name := f"{self._stem}.parquet")
        return self.folder / name

    def run(self, jobs: Mapping[int, Sequence[Any]]) -> list[Any]:
        """Write each numbered part by ``add(writer, *blocks)``, given as ``(add, *blocks)``; give the results."""
        import dask

        tasks, key = [], f"crab-write-{uuid.uuid4().hex}"
        for number, (add, *blocks) in jobs.items():
            if number not in self.hidden:
                self.names.add(name := f"{self._stem}-part-{number:05}.parquet")
                self.hidden[number] = self.staging.reserve(self.folder / name)
            # Inside a partial, Dask neither searches the arguments nor hashes them.
            work = dask.delayed(partial(_fill, add, self.hidden[number]), name=key, traverse=False)
            tasks.append(work(*blocks, dask_key_name=(key, number)))
        results = dask.compute(*tasks)
        if {place.name for place in self.hidden.values()} - _names_in(self.folder):
            raise StorageError(
                f"{self.folder.label}: what the workers wrote is not here. Give a folder that they share with "
                "this process, or the path of one file"
            )
        return list(results)


@contextmanager
def series(folder: Location, stem: str, overwrite: bool) -> Iterator[Series]:
    """Write files that appear together, and that replace all of an earlier series if they may."""
    pattern = re.compile(rf"{re.escape(stem)}(-part-\d{{5,}})?\.parquet")
    old = set(filter(pattern.fullmatch, _names_in(folder)))
    if old and not overwrite:
        raise ExistsError(f"{(folder / min(old)).label}: exists; pass overwrite=True to replace it")
    files = Series(folder, stem, Staging(overwrite))
    try:
        with files.staging:
            yield files
    finally:
        if files.hidden:  # a killed worker leaves the hidden twin of its hidden file
            ours = {f".{place.name[:80]}" for place in files.hidden.values()}
            with suppress(OSError):
                for name in _names_in(folder):
                    if name.endswith(".partial") and name.rsplit(".", 2)[0] in ours:
                        _remove(folder, name)
    for name in old - files.names:
        _remove(folder, name)


def is_worth_tasks(array: xr.DataArray) -> bool:
    """Tell whether an array is to be written a file a chunk. A small one stays one file, unless on a cluster."""
    if len(array.chunksizes.get("entry", ()) if array.chunks else ()) < 2:
        return False
    from dask.base import get_scheduler

    if not hasattr(array.data, "to_delayed"):
        return False
    on_cluster = hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")
    each = Padding(array, lambda kind, text: None).true_bytes(array.variable)
    return on_cluster or each * array.sizes["entry"] > parquet.GROUP_BYTES


@dataclass(frozen=True, eq=False)
class _Chunk:
    """All of an array but its values, for the entries of one chunk."""

    coords: xr.Dataset
    dims: tuple[Any, ...]
    attrs: Mapping[Any, Any]
    encoding: Mapping[Any, Any]
    dataset_attrs: Mapping[Any, Any]
    lineage: Lineage
    folder: Location

    def add(self, writer: parquet.DataWriter, block: Any) -> tuple[bool, Notices]:
        """Write the entries; tell whether they went back to their stored type, and what the user must hear."""
        array, notices = xr.DataArray(block, self.coords.coords, self.dims, attrs=self.attrs), Notices()
        array.encoding = dict(self.encoding)
        splitter = Splitter(array, None, self.dataset_attrs, self.lineage, notices.__setitem__)
        restored = splitter.settle_type()
        add_described(writer, splitter.entries(), self.folder)
        return restored, notices


def write_chunks(files: Series, array: xr.DataArray, dataset_attrs: Mapping[Any, Any]) -> None:
    """Write a Dask-backed array, with a task for each chunk along ``entry``."""
    lineage, coords = Lineage.of(array), array.coords.to_dataset().drop_vars("sha256", errors="ignore")
    coords = coords.assign_coords({n: v.compute() for n, v in coords.variables.items() if v.chunks})
    if "sha256" in array.coords:  # without its encoding, which speaks of every entry
        coords = coords.assign_coords(sha256=(array["sha256"].dims, array["sha256"].values))
    data = array.data.rechunk({axis: -1 for axis, dim in enumerate(array.dims) if dim != "entry"})
    edges = [0, *itertools.accumulate(array.chunksizes["entry"])]
    spans, blocks = list(map(slice, edges, edges[1:])), data.to_delayed().ravel()

    def jobs(numbers: Sequence[int], encoding: Mapping[Any, Any]) -> dict[int, Sequence[Any]]:
        shared = (array.dims, array.attrs, encoding, dataset_attrs)
        return {
            n: (
                _Chunk(coords.isel(entry=spans[n]), *shared, lineage.part(spans[n]), files.folder).add,
                blocks[n],
            )
            for n in numbers
        }

    numbers = [n for n, span in enumerate(spans) if span.stop > span.start] or [0]
    results = files.run(jobs(numbers, array.encoding))
    restored = [n for n, (went_back, _) in zip(numbers, results, strict=True) if went_back]
    if 0 < len(restored) < len(numbers):  # entries of two types would not stack
        files.run(jobs(restored, {}))
    for kind, text in {kind: text for _, notices in results for kind, text in notices.items()}.items():
        warn(kind, text)
