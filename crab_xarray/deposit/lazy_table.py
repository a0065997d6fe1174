"""The tidy table as a Dask DataFrame, whose columns and types are settled before any partition is loaded."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from crab_xarray.deposit import spans, tidy
from crab_xarray.deposit.catalogue import read_rows
from crab_xarray.deposit.contents import Source
from crab_xarray.deposit.frames import Job, from_jobs
from crab_xarray.deposit.planning import Selected
from crab_xarray.deposit.sweep import lean_view
from crab_xarray.errors import LossWarning, warn
from crab_xarray.model import columnar, extras
from crab_xarray.model import udt as udts
from crab_xarray.model.bounds import bound_types
from crab_xarray.model.columns import DATA_TYPE, plain
from crab_xarray.model.layout import Axis, parse_layout
from crab_xarray.model.limits import MAX_AXES, load_json
from crab_xarray.storage.crabfile import CrabFile

Description = tuple[str | None, str | None, int]  # domain_types, x_xarray and the number of axes


def _stated_domains(file: CrabFile, group: int) -> tuple[str, int] | None:
    """Give the ``domain_types`` of a row group and their number, if statistics show that its rows agree."""
    if (ends := spans.bounds(file, group, "domain_types", str)) and ends[0] == ends[1]:
        with suppress(ValueError):
            if isinstance(listed := load_json(ends[0], "domain_types"), list) and listed:
                return ends[0], len(listed)
    return None


def _descriptions(file: CrabFile, group: int) -> list[Description]:
    stated = _stated_domains(file, group)
    if stated and spans.is_all_null(file, group, "x_xarray"):
        return [(stated[0], None, stated[1])]
    if stated:
        texts = spans.read_standard(file, group, ["x_xarray"], with_udts=False)["x_xarray"]
        return [(stated[0], text, stated[1]) for text in texts.unique().to_pylist()]
    table = read_rows(file, [group], ["domain_types", "x_xarray", "extents"])
    columns = [plain(table["domain_types"]), plain(table["x_xarray"])]
    columns.append(pc.list_value_length(plain(table["extents"])).fill_null(0))
    first = columnar.first_of(columnar.group(columnar.encode(column)[0] for column in columns))
    return list(zip(*(column.take(first).to_pylist() for column in columns), strict=True))


def _most_axes(file: CrabFile, group: int) -> int:
    origins = spans.read_standard(file, group, ["origin_extents"], with_udts=False)["origin_extents"]
    return min(pc.max(pc.list_value_length(origins)).as_py() or 0, MAX_AXES)


def _axes(source: Source, parts: Sequence[Selected]) -> Iterator[Axis]:
    """Give the axes of the data in some partitions, and bare ones if footers show a sample without data."""
    taken = {
        (piece.file.key, g) for partition, _ in parts for piece in partition.pieces for g in piece.groups
    }
    groups = [
        (file, g) for file in source.files for g in file.row_groups if (file.footer.file.key, g) in taken
    ]
    found = spans.each_group(_descriptions, [group for group in groups if group[0].kind == DATA_TYPE])
    seen = set()
    for domains, text, count in itertools.chain.from_iterable(found):
        with suppress(ValueError, TypeError, LookupError, AttributeError, OverflowError):  # a bad row
            stated = extras.loads(text).get("axes", [])
            if (key := (domains, repr(stated), count)) not in seen:
                seen.add(key)
                yield from parse_layout(None, "uint8", domains, None, {"axes": stated}, count).axes
    data = source.of_kind(DATA_TYPE)
    if all(file.samples for file in data):
        held = {udts.seconds(sample) for file in data for sample in file.samples or ()}
        logs = {file for file, _ in groups if file.kind != DATA_TYPE}
        lost = {f for f in logs if not data or not held.issuperset(map(udts.seconds, f.samples or ()))}
        count = max(spans.each_group(_most_axes, [group for group in groups if group[0] in lost]), default=0)
        yield from (Axis(f"dim_{number}", bare=True) for number in range(count))


def _nullable(dtype: Any) -> Any:
    return (
        pd.array(np.zeros(0, dtype)).dtype if isinstance(dtype, np.dtype) and dtype.kind in "iub" else dtype
    )


def _read(job: Job, axes: dict[str, np.dtype], columns: Sequence[str] | None = None) -> pd.DataFrame:
    known = tidy.table_columns(axes, job.partition.field_names)
    roles = [known[label] for label in (known if columns is None else columns)]
    view = lean_view(job.partition, job.queries, [name for role, name in roles if role.endswith("field")])
    view.warn_of_faults()
    frame = tidy.table(view, columns, axes)
    if any(role in ("start", "stop") for role, _ in roles):
        lost = view.regions[view.default_row[view.contents.replay.region_entry_id[view.regions]] < 0]
        if (
            len(lost)
            and (count := view.contents.replay.boxes.ndim[lost].max())
            and f"dim_{count - 1}" not in axes
        ):
            name = view.contents.names(view.contents.replay.region_entry_id[lost[:1]])[0]
            warn(
                LossWarning,
                f"{len(lost):,} regions are on entries without data, such as {name}, and the lazy table has no "
                "columns for their bounds. Deposit.table() and Deposit.regions have them",
            )
    for label, dtype in frame.dtypes.items():  # another partition may lack a value
        if _nullable(dtype) != dtype:
            frame[label] = frame[label].astype(_nullable(dtype))
    return frame


def lazy_table(source: Source, parts: Sequence[Selected], columns: Sequence[str] | None) -> Any:
    axes, nothing = bound_types(_axes(source, parts)), Job(parts[0][0].emptied(), ())
    frame = from_jobs(_read, parts, _read(nothing, axes), "crab-table", axes)
    if columns is None:
        return frame
    return frame[list(tidy.table(nothing.partition.open().view(), columns, axes))]  # which checks the names
