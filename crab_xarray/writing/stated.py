"""Log rows that state their own annotator, software and time, as imports need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from crab_xarray.deposit.access import Targets
from crab_xarray.model.columns import DISCARD, FIELD
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging
from crab_xarray.writing import logrows
from crab_xarray.writing.parquet import write_log


@dataclass(frozen=True)
class Statements:
    """Columns of one length. ``which`` points into some `Targets`, and the bounds fit those entries."""

    which: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    annotator: pa.Array
    software: pa.Array
    micros: np.ndarray
    values: Mapping[str, pa.Array]
    discards: Mapping[str, np.ndarray] = field(default_factory=dict)  # the rows that discard each field


def write_statements(
    place: Location, targets: Targets, batches: Sequence[Statements], footer: Mapping[bytes, bytes] = {}
) -> None:
    parts = []
    for rows in batches:
        columns = {
            FIELD + name: array for name, array in rows.values.items() if array.null_count < len(array)
        }
        columns |= {DISCARD + n: pa.array(m, mask=~m) for n, m in rows.discards.items() if m.any()}
        columns |= logrows.box_columns(
            rows.lower, rows.upper, targets.extents[rows.which], targets.ndim[rows.which]
        )
        columns |= {name: getattr(targets, name).take(rows.which) for name in ("udt", "udt_bin", "sha256")}
        columns |= {"annotator": rows.annotator, "annotation_software": rows.software}
        parts.append(columns | logrows.stamp_columns(rows.micros))
    with Staging() as staging:
        write_log(staging, place, logrows.join_rows(parts, {}), footer)
