"""Edits that would do harm if they were written twice, as when Dask runs a task again.

Most can be repeated. But once a block has emptied a box and filled it again, a second copy of its moves and
deletions would act on the newcomer.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from fractions import Fraction

import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.model.columns import NULL_UUID

_TO = "discard_in_favour"


def fractions(bounds: Sequence[int], origin: Sequence[int]) -> tuple[Fraction, ...]:
    """Give what makes two boxes of an entry one region."""
    found = [Fraction(bound, origin[i // 2]) for i, bound in enumerate(bounds)]
    while found[-2:] == [0, 1]:
        del found[-2:]
    return tuple(found)


def _refills(table: pa.Table) -> bool:
    moved = table["udt"].filter(pc.not_equal(table[_TO], NULL_UUID))
    rows = table.select(["udt", "extents", "origin_extents", _TO, "last_modified"])
    rows = rows.filter(pc.is_in(rows["udt"], moved.unique())).sort_by("last_modified")
    emptied = set()
    for udt, bounds, origin, to in zip(*(column.to_pylist() for column in rows.columns[:4]), strict=True):
        if (place := (udt, fractions(bounds, origin))) in emptied:
            return True
        if to:
            emptied.add(place)
    return False


def name_if_unrepeatable(table: pa.Table, token: str) -> str | None:
    """Give the file name that every run of such edits shares. ``token`` names the deposit that they saw."""
    if table[_TO].null_count == len(table) or not _refills(table):
        return None
    # Times and uuids differ from run to run, so a move is told by its target's row.
    targets = pc.index_in(table[_TO], table["uuid"].combine_chunks())
    edits = table.drop_columns(["uuid", "last_modified", _TO])
    edits = edits.append_column(_TO, targets).append_column("ends", table[_TO].is_valid())
    digest = hashlib.sha256(token.encode())
    for batch in edits.combine_chunks().to_batches(4096):
        digest.update(repr(batch.to_pydict()).encode())
    return f"annotations-once-{digest.hexdigest()[:32]}.parquet"
