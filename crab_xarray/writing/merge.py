"""`merge`: many files as few, with the same entries, regions and history."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.deposit.access import StoredRows, stored_rows
from crab_xarray.deposit.core import open_deposit
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import ExistsError, InvalidError, naming
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_SCHEMA, DATA_TYPE
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.crabfile import CrabFile
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging, staged_folder
from crab_xarray.storage.uris import NEARBY, scheme_of
from crab_xarray.writing.parquet import DataWriter, data_file, write_log

Progress = Callable[[int, int], None]
_OURS = re.compile(r"(data|annotations)(-\d+)?\.parquet")


def _custom_keys(files: Sequence[CrabFile]) -> dict[bytes, bytes]:
    """Gather the ``x_`` keys. Where files disagree, the further values go under numbered keys."""
    kept: dict[bytes, bytes] = {}
    for key, value in sorted(
        {item for file in files for item in file.footer.keys.items() if item[0][:2] == b"x_"}
    ):
        name, count = key, 1
        while kept.setdefault(name, value) != value:
            count += 1
            name = b"%s_%d" % (key, count)
    return kept


def _bring_along(writer: DataWriter, data_rows: DataRows, i: int, uri: str) -> str:
    """Copy a file that a row names by its path, which would not resolve from the new folder."""
    rule = data_rows.row_groups[data_rows.row_group[i]].uris
    with naming(data_rows.where(i)):
        try:
            blob = Blob(rule.resolve(uri).file())
        except OSError:
            if os.path.isabs(uri) or scheme_of(uri):
                return uri
            raise
        return writer.put_beside(blob, blob._sha256(), data_rows.layout_of(i).mime_type)


def _merge_data(stored: StoredRows, staging: Staging, names: Iterator[Location], progress: Progress) -> None:
    data_rows, columns = stored.data_rows, stored.data_columns()
    described = ("mime_type", "numerical_format", "domain_types", "value_domain", "extents", "sha256")
    others = [fields.ranks(column) for name, column in columns.items() if name not in described]
    alike = columnar.group([data_rows.layout, *data_rows.extents.T, *others])
    more, done = _custom_keys(stored.files_of(DATA_TYPE)), 0
    seen: set[tuple[int, bytes | None]] = set()
    for rows, variant in fields.variants(columns):
        table = pa.table(variant)
        schema = pa.schema(
            [*DATA_SCHEMA, *(column for column in table.schema if column.name not in DATA_SCHEMA.names)]
        )
        records = (record for batch in table.to_batches(4096) for record in batch.to_pylist())
        with data_file(staging, next(names), schema, more) as writer:
            for i, row, cell in zip(rows.tolist(), records, stored.cells(rows), strict=True):
                progress(done := done + 1, len(data_rows))
                # By content, so that a damaged copy cannot displace a sound one.
                key = (alike[i], row["sha256"] if cell is None else hashlib.sha256(cell).digest())
                if key not in seen:
                    seen.add(key)
                    if cell is None and row["data_uri"] and scheme_of(row["data_uri"]) in NEARBY:
                        row["data_uri"] = _bring_along(writer, data_rows, i, row["data_uri"])
                    writer.add(row, None if cell is None else Blob(cell))


def _write(
    stored: StoredRows, staging: Staging, name: Callable[[str], Iterator[Location]], progress: Progress
) -> None:
    if len(stored.data_rows):
        _merge_data(stored, staging, name("data"), progress)
    names = name("annotations")
    more = _custom_keys(stored.files_of(ANNOTATION_TYPE))
    for _, variant in fields.variants(stored.log_columns()):
        write_log(staging, next(names), pa.table(variant), more)


def merge_files(
    sources: Any, target: Any, overwrite: bool, options: Mapping[str, Any] | None, progress: Progress
) -> None:
    stored = stored_rows(open_deposit(sources, storage_options=options))
    if stored.faults:
        raise InvalidError(
            f"merging would lose {len(stored.faults):,} bad rows. The first: {stored.faults[0]}"
        )
    place, written = Location.of(target, options), set()

    def into(folder: Location) -> Callable[[str], Iterator[Location]]:
        def names(stem: str) -> Iterator[Location]:
            for number in range(1, 2**31):
                written.add(name := f"{stem}.parquet" if number == 1 else f"{stem}-{number}.parquet")
                yield folder / name

        return names

    def only_file(stem: str) -> Iterator[Location]:
        while not written:
            written.add(stem)
            yield place
        raise InvalidError(
            f"{place.label}: these sources need more than one file; give a folder as the target"
        )

    if place.name.endswith(".parquet") and not place.is_folder():
        with Staging(overwrite) as staging:
            _write(stored, staging, only_file, progress)
    elif not (
        old := [Location(place.store, path) for path in place.fs.ls(place.path, detail=False)]
        if place.exists()
        else []
    ):
        with staged_folder(place) as folder, Staging() as staging:
            _write(stored, staging, into(folder), progress)
    elif not overwrite:
        raise ExistsError(
            f"{place.label}: is not empty; pass overwrite=True to replace the merged files in it"
        )
    else:
        with Staging(overwrite) as staging:
            _write(stored, staging, into(place), progress)
        for stale in old:
            if _OURS.fullmatch(stale.name) and stale.name not in written:
                stale.fs.rm_file(stale.path)


def merge(
    sources: Any,
    target: str | os.PathLike[str],
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Join deposits into as few files as can hold them, laid out for random access.

    Repeated rows are dropped. Unknown columns and ``x_`` footer keys are kept, and files that rows name by
    a relative path are copied along. The sources are not changed.

    Parameters
    ----------
    sources : source or list of them
        As for `open_deposit`.
    target : str or path
        A folder, which gets ``data.parquet`` and ``annotations.parquet``, and numbered files when one
        column has types that cannot share a file. A ``.parquet`` path will do when one file is enough.
    overwrite : bool, default False
        Allow a folder that is not empty, and replace the files of those names in it.
    storage_options : dict, optional
        For fsspec, for the sources and the target alike.
    """
    merge_files(sources, target, overwrite, storage_options, lambda done, total: None)
